"""Typed and nested values as a table's cells: JSON objects, Python dicts, and the columns of Parquet and frames."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.formats.tables.columns import CATEGORY, IGNORED, LABEL, LIST, NESTED, TEXT
from ooc_ingest.formats.tables.labels import LISTS, as_text
from ooc_ingest.formats.tables.lists import UNREADABLE, parse_nested, spark_vector
from ooc_ingest.formats.tables.table import Cells, Table, objects

Sample = dict[str, list[Any]]  # the first cells of each column

MAX_DEPTH = 100
TOO_DEEP = f"the row is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it."

_TOKENS = "tokens"  # in place of a kind, for the cells of a sequence, which are kept whole
_SAMPLED_COLUMNS, _SAMPLED_NAME = 2000, 1000
_NESTED_NAME_BYTES = 8 << 20  # each name repeats the keys above it, so a short row can spell a great deal


class Flattener:
    """Adds values to a table. `{"a": {"b": 1}}` is the column `a.b`; a list of strings is several cells of one
    column; a list of numbers is a vector, in the columns `a.0`, `a.1` and so on."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._numbers: list[Any] = []  # row, field, value, row, field, value, ...
        self._strings: list[Any] = []
        self._labels: list[Any] = [None] * len(table.lines)
        self._places: dict[str, tuple[int, str, bool]] = {}  # field, kind, and whether a string may spell a list
        self._is_new = table.schema.recipe.spelling > 1
        self._name_bytes = 0

    def add(self, row: int, name: str, value: Any, depth: int = 1) -> None:
        field, kind, printed = self._places.get(name) or self._place(name, row if depth > 1 else None)
        if kind == LABEL:
            self._labels[row] = value
        elif value is None or kind == IGNORED:
            pass
        elif kind == _TOKENS:
            self.table.tokens[self.table.columns[field].name][row] = value
        elif type(value) is str:
            if printed and depth == 1 and (parsed := parse_nested(value)) is not None:
                self.add(row, name, parsed, depth + 1)
            elif printed and depth == 1 and value.lstrip().startswith(("[", "{")):
                self.table.refuse(row, f"{quoted(value)} in the column {quoted(name)} {UNREADABLE}.")
            else:
                self._strings += row, field, value
        elif type(value) in (float, int) and kind != TEXT and kind != CATEGORY:
            self._numbers += row, field, math.inf if abs(value) > 1e300 else value
        elif depth > MAX_DEPTH:
            self.table.refuse(row, TOO_DEEP)
        elif isinstance(value, Mapping):
            vector = spark_vector(value) if self._is_new else None
            for key, item in value.items() if vector is None else vector:
                self.add(row, f"{name}.{key}", item, depth + 1)
        elif isinstance(value, LISTS):
            for index, item in enumerate(value):
                in_vector = _is_number(item) and kind != TEXT and kind != CATEGORY
                self.add(row, f"{name}.{index}" if in_vector else name, item, depth + 1)
        elif _is_number(value) and kind != TEXT and kind != CATEGORY:
            self._numbers += row, field, float(value)
        elif not (self._is_new and isinstance(value, float | np.floating) and value != value):  # pandas' missing text
            self._strings += row, field, as_text(value)

    def add_column(self, name: str, values: np.ndarray, present: np.ndarray) -> None:
        """A whole column, of which `values` are the cells where `present`. Plain ones take no Python step a cell."""
        field, kind, printed = self._place(name)
        rows = np.flatnonzero(present)
        if kind == IGNORED:
            return
        if kind == LABEL:
            labels = np.full(len(present), None)
            narrow = self._is_new and values.dtype == np.float32  # as a float64, 0.1 would gain digits
            labels[rows] = objects(list(map(as_text, values))) if narrow else values
            self._labels = labels.tolist()
        elif kind == _TOKENS or (printed and values.dtype.kind == "O"):
            for row, value in zip(rows.tolist(), values, strict=True):
                self.add(row, name, value)
        elif values.dtype.kind in "iuf" and kind not in (TEXT, CATEGORY):
            self.table.add_numbers(Cells(rows, np.full(len(rows), field), values.astype(np.float64)))
        elif values.dtype.kind in "iufb":
            distinct, which = np.unique(values, return_inverse=True)
            cells = objects([as_text(value) for value in distinct])[which]
            self.table.add_strings(Cells(rows, np.full(len(rows), field), cells))
        elif set(map(type, values)) <= {str}:
            self.table.add_strings(Cells(rows, np.full(len(rows), field), values))
        else:
            for row, value in zip(rows.tolist(), values, strict=True):
                self.add(row, name, value)

    def add_block(self, names: list[str], numbers: np.ndarray) -> None:
        """Many columns of numbers at once, as float64 [rows, names]. NaN is a missing cell."""
        fields = np.array(list(map(self.table.field, names)), np.int64)
        rows, columns = np.nonzero((numbers != 0) & ~np.isnan(numbers))
        self.table.add_numbers(Cells(rows, fields[columns], numbers[rows, columns]))

    def add_vectors(self, name: str, rows: np.ndarray, positions: np.ndarray, values: np.ndarray) -> bool:
        """Many vectors' entries at once. False if the recipe gives the column or one of its parts another use."""
        used, which = np.unique(positions, return_inverse=True)
        places = [self._place(f"{name}.{position}", 0) for position in used.tolist()]
        if any(kind in (TEXT, CATEGORY, LABEL, _TOKENS) for _, kind, _ in [self._place(name), *places]):
            return False
        fields = np.array([field for field, _, _ in places], np.int64)
        self.table.add_numbers(Cells(rows, fields[which], values.astype(np.float64)))
        return True

    def finish(self) -> None:
        if all(label is None for label in self.table.labels):  # none came beside the rows
            self.table.labels = self._labels
        self.table.add_numbers(_cells(self._numbers, np.array(self._numbers[2::3], np.float64)))
        self.table.add_strings(_cells(self._strings, objects(self._strings[2::3])))

    def _place(self, name: str, nested_in: int | None = None) -> tuple[int, str, bool]:
        self._name_bytes += 0 if nested_in is None else len(name)
        if self._name_bytes > _NESTED_NAME_BYTES:
            where = f"{self.table.schema.source}, line {self.table.lines[nested_in]}"
            raise DataError(f"{where}: the names of nested values pass the limit of 8 MB. Shorten their keys.")
        field = self.table.field(name)
        spelt, kind, form = self.table.columns[field]
        if self.table.schema.recipe.sequences and kind in (TEXT, CATEGORY):
            kind = _TOKENS
            self.table.tokens.setdefault(spelt, [None] * len(self._labels))
        place = self._places[name] = field, kind, form in (LIST, NESTED)
        return place


def _cells(triples: list[Any], values: np.ndarray) -> Cells:
    return Cells(np.array(triples[0::3], np.int64), np.array(triples[1::3], np.int64), values)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def value_at(record: Any, name: str) -> Any:
    """A record's value for a column, which may be a nested one such as `shop.id`."""
    if not isinstance(record, Mapping):
        return None
    if name in record or "." not in name:
        return record.get(name)
    outer, _, inner = name.partition(".")
    return value_at(record.get(outer), inner)


def id_of(value: Any) -> str:
    """A typed id as its file or its frame shows it."""
    if value is None or isinstance(value, bool | np.bool_ | bytes):
        return "" if value is None else as_text(value)
    text = str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


def sample_columns(records: Iterable[Mapping[str, Any]], wanted: Iterable[str]) -> Sample:
    """The cells of some records by column. Rows of many rare keys give only their first keys, and those `wanted`."""
    sample: dict[str, list[Any]] = {}
    wanted = {name.casefold() for name in wanted}
    for record in records:
        for name, value in _leaves("", record, 0):
            if name in sample or len(sample) < _SAMPLED_COLUMNS or name.casefold() in wanted:
                sample.setdefault(name, []).append(value)
    return sample


def _leaves(prefix: str, record: Mapping[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in record.items() if len(prefix) < _SAMPLED_NAME else ():
        name = f"{prefix}{key}"
        if type(value) in (str, int, float):
            yield name, value
        elif isinstance(value, Mapping) and spark_vector(value) is not None:
            yield name, []
        elif isinstance(value, Mapping) and depth < MAX_DEPTH:
            yield name, {}
            yield from _leaves(f"{name}.", value, depth + 1)
        elif isinstance(value, LISTS):
            yield name, value
            for item in value if not isinstance(value, np.ndarray) or value.dtype.kind == "O" else ():
                if isinstance(item, Mapping) and depth < MAX_DEPTH:
                    yield from _leaves(f"{name}.", item, depth + 1)
        else:
            yield name, (int(value) if isinstance(value, np.integer) else float(value)) if _is_number(value) else value
