"""Some rows of a table, gathered by column. CSV, JSON, Parquet, sheets, frames and Python rows all end here."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from types import NoneType
from typing import Any

import numpy as np

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.cells import features_per_byte
from ooc_ingest.formats.tables.cells import LISTS, Cells, Coded, ColumnCells, Numbers, Spans, as_list, as_spans, as_text
from ooc_ingest.formats.tables.columns import CATEGORY, FLAG, IGNORED, LABEL, LIST, NESTED, TEXT, TIME, Column, Schema
from ooc_ingest.formats.tables.lists import UNREADABLE, parse_nested, spark_vector
from ooc_ingest.formats.tables.numbers import Decimals
from ooc_ingest.formats.tables.records import MAX_DEPTH, TOO_DEEP, columns_of, is_map, is_number

MAX_CELLS = 250_000  # in one row of a file

_NESTED_NAME_BYTES = 8 << 20  # each name repeats the keys above it, so a short row can spell a great deal
_CELLS_PER_BYTE = 0.3
_FEW_ROWS = 8  # which are added sooner a value at a time than by column


def nonzeros_per_byte(recipe: Recipe) -> float:
    """About the most that a byte of a table's file gives."""
    return max(features_per_byte(recipe) if recipe.text else 0, _CELLS_PER_BYTE)


def block_bytes(recipe: Recipe, reading: Reading) -> int:
    """How much of a file gives a batch of about the size wanted."""
    return min(int(reading.batch_nonzeros / nonzeros_per_byte(recipe)) + 1, 2 << 20)


class Table:
    """Takes cells in any form, and keeps them by what their column is for.

    Nested values are flattened: `{"a": {"b": 1}}` is the column `a.b`, a list of strings is several cells of one
    column, and a list of numbers is a vector, in the columns `a.0`, `a.1` and so on.

    `decimals` is None for an input with types, in which a string is a number only if its column must hold one.
    """

    def __init__(self, schema: Schema, reading: Reading, lines: np.ndarray, decimals: Decimals | None = None) -> None:
        self.schema, self.reading, self.lines, self.decimals = schema, reading, lines, decimals
        self.columns: list[Column] = []  # by field
        self.strings: list[Cells] = []  # each part's columns are all of one kind and form
        self.numbers: list[Cells] = []
        self.whole: dict[str, ColumnCells] = {}  # the columns of labels and of tokens, by the recipe's names
        self.carried: dict[str, ColumnCells] = {}  # the cells of `Schema.carried`, by the input's names
        self.labels: ColumnCells | None = None  # if they come beside the rows and not in a column
        self.weights: np.ndarray | None = None  # likewise
        self.echo: Spans | None = None  # each row as it was written
        self.numbered: dict[int, int] = {}  # fields that are numbered features, as in libsvm
        self.faults: dict[int, str] = {}  # of rows as a whole
        self.cell_faults: dict[int, str] = {}
        self.has_repeats = False  # a row may have several cells in one column
        self.nan_is_missing = False  # among numbers, where it is otherwise a fault
        self._all_rows = np.arange(len(lines), dtype=np.int32)
        self._fields: dict[str, int] = {}
        self._number_values: list[Any] = []  # row, field, value, row, field, value, ...
        self._string_values: list[Any] = []
        self._name_bytes = 0

    def __len__(self) -> int:
        return len(self.lines)

    def field(self, name: str) -> int:
        """The number under which a column's cells are kept."""
        field = self._fields.setdefault(name, len(self.columns))
        if field == len(self.columns):
            self.columns.append(self.schema[name])
        return field

    def refuse_cell(self, row: int, problem: str) -> None:
        """Of several faults in a row, the same one is named in whatever order they are found."""
        self.cell_faults[row] = min(problem, self.cell_faults.get(row, problem))

    def keeps_whole(self, column: Column) -> bool:
        return column.kind in (LABEL, FLAG) or (self.schema.recipe.sequences and column.kind in (TEXT, CATEGORY))

    def add_column(self, name: str, cells: ColumnCells) -> None:
        """One cell for each row."""
        column = self.schema[name]
        if column.kind == IGNORED:
            return
        field, takes_numbers = self.field(name), column.kind not in (TEXT, CATEGORY)
        if self.keeps_whole(column):
            self.whole[column.name] = cells
            return
        if column.form in (LIST, NESTED) and not isinstance(cells, Numbers):
            cells = as_list(cells)
        elif isinstance(cells, list):
            cells = _as_plain(cells, takes_numbers)
        fields = np.full(len(self), field, np.int32)
        if isinstance(cells, list):
            for row, value in enumerate(cells):
                self.add_value(row, name, value)
        elif isinstance(cells, Numbers) and takes_numbers and cells.values.dtype.kind != "b":
            self.numbers.append(Cells(self._all_rows, fields, cells.values.astype(np.float64)).where(cells.present))
        else:
            self.strings.append(Cells(self._all_rows, fields, as_spans(cells)))

    def add_coded(self, name: str, strings: Spans, codes: np.ndarray) -> None:
        """A column whose cells are strings[codes]. If it holds categories, each string is looked at only once."""
        column = self.schema[name]
        is_plain = column.kind == CATEGORY and column.form not in (LIST, TIME) and not self.keeps_whole(column)
        if is_plain and len(strings) <= len(self):
            cells = Coded(strings.emptied(np.bincount(codes, minlength=len(strings)) == 0), codes)
            self.strings.append(Cells(self._all_rows, np.full(len(self), self.field(name), np.int32), cells))
        else:
            self.add_column(name, strings[codes])

    def add_strings(self, names: Sequence[str], cells: Spans) -> None:
        """Many columns of one kind and form at once, as [names, rows]."""
        fields = np.array(list(map(self.field, names)), np.int32)
        rows = np.tile(self._all_rows, len(names))
        self.strings.append(Cells(rows, np.repeat(fields, len(self)), Spans(*cells.arrays())))

    def add_numbers(self, names: Sequence[str], numbers: np.ndarray) -> None:
        """Many columns of numbers at once, as float64 [rows, names]. NaN is a missing cell."""
        fields = np.array(list(map(self.field, names)), np.int32)
        rows, columns = np.nonzero((numbers != 0) & ~np.isnan(numbers))
        self.numbers.append(Cells(rows.astype(np.int32), fields[columns], numbers[rows, columns]))

    def add_vectors(self, name: str, rows: np.ndarray, positions: np.ndarray, values: np.ndarray) -> bool:
        """Many vectors' entries at once. False if the recipe gives the column or one of its parts another use."""
        used, codes = np.unique(positions, return_inverse=True)
        fields = np.array([self._nested_field(f"{name}.{position}", 0) for position in used.tolist()], np.int32)
        if any(self.columns[field].kind in (TEXT, CATEGORY, LABEL, FLAG) for field in [self.field(name), *fields]):
            return False
        self.numbers.append(Cells(rows.astype(np.int32), fields[codes], values.astype(np.float64)))
        self.has_repeats = True
        return True

    def add_records(self, records: Sequence[dict[str, Any]]) -> None:
        """One dict for each row. They are taken by column, unless most rows lack most keys."""
        if len(records) > _FEW_ROWS and (columns := columns_of(records)) is not None:
            for name, cells in columns.items():
                self.add_column(name, cells)
            return
        for row, record in enumerate(records):
            for name, value in record.items():
                self.add_value(row, name, value)

    def add_value(self, row: int, name: str, value: Any, depth: int = 1) -> None:
        field = self._fields.get(name)
        if field is None:
            field = self._nested_field(name, row) if depth > 1 else self.field(name)
        column = self.columns[field]
        takes_numbers = column.kind != TEXT and column.kind != CATEGORY
        if value is None or column.kind == IGNORED:
            pass
        elif self.keeps_whole(column):
            self._keep(row, column, value)
        elif type(value) is str:
            if column.form is not None and depth == 1 and column.form in (LIST, NESTED):
                self._add_printed(row, name, value)
            else:
                self._string_values += row, field, value
        elif type(value) in (float, int) and takes_numbers:
            self._number_values += row, field, math.inf if abs(value) > 1e300 else value
        elif depth > MAX_DEPTH:
            self.refuse_cell(row, TOO_DEEP)
        else:
            self._add_other(row, name, value, depth, takes_numbers)

    def finish(self) -> Table:
        """Add the values that came one at a time, and the columns that the input's folders give."""
        for name, value in self.schema.partition.items():
            cells = Spans.of([value])[np.zeros(len(self), np.int64)]
            self.carried[name] = cells
            self.add_column(name, cells)
        if self._number_values:
            self.numbers.append(_cells(self._number_values, np.array(self._number_values[2::3], np.float64)))
        if self._string_values:
            strings = _cells(self._string_values, Spans.of(self._string_values[2::3]))
            roles: dict[tuple[str, str | None], int] = {}
            role_of_field = np.array([roles.setdefault(column[1:], len(roles)) for column in self.columns])
            role_of_cell = role_of_field[strings.fields]
            self.strings += [strings.where(role_of_cell == role) for role in set(role_of_cell.tolist())]
        self.has_repeats |= bool(self._number_values or self._string_values)
        self._number_values, self._string_values = [], []
        return self

    def _keep(self, row: int, column: Column, value: Any) -> None:
        cells: Any = self.whole.get(column.name) or self.whole.setdefault(column.name, [None] * len(self))
        if column.kind == LABEL and self.schema.recipe.label_form == "objects":
            value = [*(cells[row] or ()), *(value if isinstance(value, LISTS) else [value])]
        cells[row] = value

    def _add_printed(self, row: int, name: str, cell: str) -> None:
        if (parsed := parse_nested(cell)) is not None:
            self.add_value(row, name, parsed, depth=2)
        elif cell.lstrip().startswith(("[", "{")):
            self.refuse_cell(row, f"{quoted(cell)} in the column {quoted(name)} {UNREADABLE}.")
        else:
            self.add_value(row, name, cell, depth=2)

    def _add_other(self, row: int, name: str, value: Any, depth: int, takes_numbers: bool) -> None:
        rules = self.schema.recipe.spelling
        if rules >= spelling.MAPS_AND_DURATIONS and is_map(value):
            value = dict(value)
        elif rules >= spelling.MAPS_AND_DURATIONS and isinstance(value, timedelta):
            value = value.total_seconds()
        elif rules >= spelling.MAPS_AND_DURATIONS and isinstance(value, datetime) and value != value:  # pandas' NaT
            return
        if isinstance(value, Mapping):
            vector = spark_vector(value) if rules >= spelling.VECTORS else None
            for key, item in value.items() if vector is None else vector:
                self.add_value(row, f"{name}.{key}", item, depth + 1)
        elif isinstance(value, LISTS):
            for index, item in enumerate(value):
                in_vector = takes_numbers and is_number(item)
                self.add_value(row, f"{name}.{index}" if in_vector else name, item, depth + 1)
        elif takes_numbers and is_number(value):
            self._number_values += row, self.field(name), float(value)
        elif not (rules >= spelling.NAN_IS_MISSING and isinstance(value, float | np.floating) and value != value):
            self._string_values += row, self.field(name), as_text(value)

    def _nested_field(self, name: str, row: int) -> int:
        self._name_bytes += len(name)
        if self._name_bytes > _NESTED_NAME_BYTES:
            place = f"{self.schema.source}, line {self.lines[row]}"
            raise DataError(f"{place}: the names of nested values pass the limit of 8 MB. Shorten their keys.")
        return self.field(name)


def _cells(triples: list[Any], values: Any) -> Cells:
    return Cells(np.array(triples[0::3], np.int32), np.array(triples[1::3], np.int32), values)


def _as_plain(values: list[Any], takes_numbers: bool) -> ColumnCells:
    """The values as Spans or Numbers, if all that are there have one plain type."""
    with suppress(TypeError):
        return Spans.of(values)
    types = set(map(type, values))
    if types <= {str, NoneType}:
        return Spans.of([value or "" for value in values])
    present = np.ones(len(values), np.bool_)
    given = values
    if NoneType in types:
        present = np.array([value is not None for value in values])
        given = [0 if value is None else value for value in values]
    with suppress(OverflowError):
        if types <= {bool, NoneType}:
            return Numbers(np.array(given, np.bool_), present)
        if types <= {int, float, NoneType} and (takes_numbers or float not in types):
            return Numbers(np.array(given, np.float64 if takes_numbers else np.int64), present)
    return values
