"""Some rows of a table, gathered as cells and turned into a batch. CSV, JSON, Parquet and Python rows all end here."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_FEATURES, MAX_NAME_BYTES, RowLimits
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.families import HASH_BITS
from ooc_ingest.features.labels import normal_categories, normal_label, normal_time
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.text.interning import intern_terms
from ooc_ingest.features.text.words import Terms, features_per_byte, whole_cells, words
from ooc_ingest.features.vocabulary import contents, new_vocabulary
from ooc_ingest.formats.numbers import FLOAT32_MAX
from ooc_ingest.formats.tables.columns import (
    CATEGORY,
    CODE,
    DATE,
    FLAG,
    IGNORED,
    LABEL,
    MIXED,
    NOT_FINITE,
    NUMBER,
    PLACEHOLDERS,
    SAMPLE_ROWS,
    TEXT,
    WEIGHT,
    Column,
    Schema,
    column_families,
    is_ingest,
)
from ooc_ingest.formats.tables.labels import RowLabels, row_labels
from ooc_ingest.formats.tables.numbers import Decimals
from ooc_ingest.formats.tables.tokens import TokenRows

MAX_CELLS = 250_000  # in one row of a file

BAD_WEIGHT = "the weight is missing, negative or not finite. Give the row a weight of 0 or more."

_IS_SET = dict.fromkeys(("1", "true", "yes", "y", "t", "x"), 1.0) | dict.fromkeys(
    ("0", "false", "no", "n", "f", ""), 0.0
)


class Cells(NamedTuple):
    rows: np.ndarray  # int64
    fields: np.ndarray  # int64
    values: Any  # an array of float64, or of strings as objects

    def where(self, mask: np.ndarray) -> Cells:
        return self if mask.all() else Cells(self.rows[mask], self.fields[mask], self.values[mask])


def objects(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def block_bytes(recipe: Recipe, reading: Reading) -> int:
    """How much text gives a batch of about the size wanted, and no more than twice it."""
    return min(int(reading.batch_nonzeros / features_per_byte(recipe.ngrams, recipe.chars)) + 1, 1 << 20)


def bad_weights(weights: np.ndarray | None) -> list[int]:
    return [] if weights is None else np.flatnonzero(~((weights >= 0) & (weights <= FLOAT32_MAX))).tolist()


class Table:
    """`decimals` is None for an input with types, in which a string is a number only if its column must hold one."""

    def __init__(self, schema: Schema, reading: Reading, lines: np.ndarray, decimals: Decimals | None = None) -> None:
        self.schema, self.reading, self.lines = schema, reading, lines
        self.labels: Sequence[Any] = [None] * len(lines)
        self.weights: np.ndarray | None = None  # if they come beside the rows and not in a column
        self.columns: list[Column] = []
        self.carried: dict[str, list[str]] = {}  # the cells of `Schema.carried`, by the input's names
        self.tokens: dict[str, list[Any]] = {}  # if the rows are sequences: the cells of each column, whole
        self.numbered: dict[int, int] = {}  # fields that are numbered features, as in libsvm
        self.limits = RowLimits.within(reading.memory)
        self._decimals = decimals
        self._fields: dict[str, int] = {}
        self._numbers: list[Cells] = []
        self._strings: list[Cells] = []
        self._problems: dict[int, str] = {}

    def field(self, name: str) -> int:
        """The number under which a column's cells are added."""
        field = self._fields.setdefault(name, len(self.columns))
        if field == len(self.columns):
            self.columns.append(self.schema[name])
        return field

    def add_numbers(self, cells: Cells) -> None:
        self._numbers.append(cells)

    def add_strings(self, cells: Cells) -> None:
        self._strings.append(cells)

    def refuse(self, row: int, problem: str) -> None:
        self._problems.setdefault(row, problem)

    def batches(self, echo: Sequence[str] | None = None) -> Iterator[Batch]:
        """The finished table: one batch, or as many as its sequences need."""
        if not self.schema.recipe.sequences:
            yield self.batch(echo)
            return
        self._add_partition()
        rows = TokenRows(self, self._split_weights(self._sorted_cells()[0])[1])
        yield from rows.batches(self._good_rows())

    def batch(self, echo: Sequence[str] | None = None) -> Batch:
        self._add_partition()
        if self.schema.recipe.label_columns and all(label is None for label in self.labels):
            labels = self._flagged_labels()
        else:
            labels = row_labels(self.labels, self.schema.recipe.label_sep, self.schema.recipe)
        numbers, categories, texts = self._sorted_cells()
        numbers, weights = self._split_weights(numbers)
        if not is_ingest(self.reading):
            self._count_categories(categories)
        if self.reading.labels_required:
            self._problems = labels.problems() | self._problems
        recipe = self.schema.recipe
        parts = [
            (categories, whole_cells(categories.values.tolist())),
            (texts, words(texts.values.tolist(), recipe.ngrams, recipe.chars, recipe.spelling)),
        ]
        rows = np.concatenate([numbers.rows, categories.rows, texts.rows])
        sizes = np.concatenate([np.ones(len(numbers.rows), np.int64), *(terms.features for _, terms in parts)])
        row_sizes = np.bincount(rows, sizes, len(self.lines)).astype(np.int64)
        for row in np.flatnonzero(row_sizes > self.limits.nonzeros).tolist():
            self.refuse(row, f"the row has more than the limit of {self.limits.nonzeros:,} features. {self._remedy}")
        good = self._good_rows()
        columns, values, keys, names = self._features(numbers, parts, rows, sizes * good[rows])
        return Batch(
            np.concatenate(([0], np.cumsum(row_sizes[good]))),
            columns,
            values,
            keys,
            names,
            np.concatenate(([0], np.cumsum(labels.counts[good]))),
            labels.labels[np.repeat(good, labels.counts)],
            labels.names,
            weights=None if weights is None else weights[good].astype(np.float32),
            source=self.schema.source,
            lines=self.lines[good],
            text=None if echo is None else pack(list(compress(echo, good))),
            **self.carried_fields(np.flatnonzero(good)),
        )

    def carried_fields(self, rows: np.ndarray) -> dict[str, Any]:
        """The fields `ids` and `cells` of a batch of these rows."""
        cells = {
            name: Strings.of(list(map(self.carried[spelt].__getitem__, rows.tolist())))
            for name, spelt in self.schema.carried.items()
        }
        return {"ids": cells.get(self.reading.id or ""), "cells": {name: cells[name] for name in self.reading.carried}}

    @property
    def _remedy(self) -> str:
        return f"Split it, or lower --ngrams{' or --chars' * bool(self.schema.recipe.chars)}.{self.limits.remedy}"

    def _good_rows(self) -> np.ndarray:
        good = np.ones(len(self.lines), np.bool_)
        for row, problem in sorted(self._problems.items()):
            self.reading.reject(self.schema.source, int(self.lines[row]), problem)
            good[row] = False
        return good

    def _add_partition(self) -> None:
        count = len(self.lines)
        for name, value in self.schema.partition.items():
            if name in self.schema.carried.values():
                self.carried[name] = [value] * count
            if self.schema[name].kind == LABEL:
                self.labels = [value] * count
            elif self.schema[name].kind != IGNORED:
                self.add_strings(Cells(np.arange(count), np.full(count, self.field(name)), objects([value] * count)))

    def _flagged_labels(self) -> RowLabels:
        """The names of each row's 0/1 columns that are set."""
        numbers, strings = _joined(self._numbers, np.float64), _joined(self._strings, object)
        numbers, strings = numbers.where(self._of_kind(numbers, FLAG)), strings.where(self._of_kind(strings, FLAG))
        cells = strings.values.tolist()
        meaning = {cell: _IS_SET.get(normal_label(cell).lower(), np.nan) for cell in set(cells)}
        values = np.concatenate((numbers.values, np.fromiter(map(meaning.__getitem__, cells), np.float64, len(cells))))
        rows, fields = np.concatenate((numbers.rows, strings.rows)), np.concatenate((numbers.fields, strings.fields))
        for at in np.flatnonzero((values != 0) & (values != 1)).tolist() if self.reading.labels_required else ():
            cell = f"{values[at]:g}" if at < len(numbers.rows) else cells[at - len(numbers.rows)]
            self._refuse_cell(rows[at], fields[at], cell, "is not 0 or 1, as each of several --label columns must be")
        names, faults = [column.name for column in self.columns], np.zeros(len(self.lines), np.int8)
        return RowLabels.of_pairs(rows[values == 1], fields[values == 1], names, faults)

    def _count_categories(self, cells: Cells) -> None:
        if self.reading.rows_counted < SAMPLE_ROWS:
            first = cells.where(
                self._of_kind(cells, CATEGORY, MIXED) & (cells.rows < SAMPLE_ROWS - self.reading.rows_counted)
            )
            self.reading.rows_counted += len(self.lines)
            for (field, cell), count in Counter(zip(first.fields.tolist(), first.values.tolist(), strict=True)).items():
                self.reading.categories.setdefault(self.columns[field].name, Counter())[cell] += count

    def _of_kind(self, cells: Cells, *kinds: str) -> np.ndarray:
        return np.array([column.kind in kinds for column in self.columns], np.bool_)[cells.fields]

    def _sorted_cells(self) -> tuple[Cells, Cells, Cells]:
        """Numbers (weights among them), categories and texts, whatever type they came as."""
        weight = [WEIGHT] * is_ingest(self.reading)
        numbers = _joined(self._numbers, np.float64)
        strings = _joined(self._strings, object)
        numeric = [NUMBER, *weight] + [MIXED] * (self._decimals is not None)
        parsed, unparsed = self._parse(strings.where(self._of_kind(strings, *numeric)))
        numbers = _joined([numbers.where(self._of_kind(numbers, NUMBER, MIXED, *weight)), parsed], np.float64)
        for row, field, value in zip(*numbers.where(~(np.abs(numbers.values) <= FLOAT32_MAX)), strict=True):
            self._refuse_cell(
                row, field, str(value), "is not a finite number under 3.4e38. Correct it, or leave it empty"
            )
        named = strings.where(self._of_kind(strings, CATEGORY, *[MIXED] * (self._decimals is None)))
        categories = _joined([named, unparsed], object)
        cells = list(map(str.strip, categories.values.tolist()))
        categories = categories._replace(values=self._spelt(cells, categories.fields))
        return numbers, categories.where(categories.values != ""), strings.where(self._of_kind(strings, TEXT))

    def _spelt(self, cells: list[str], fields: np.ndarray) -> np.ndarray:
        """One spelling for each category, but codes stay as written."""
        spelt, forms = objects(normal_categories(cells, self.schema.recipe.spelling)), [c.form for c in self.columns]
        if CODE in forms:
            spelt = np.where(np.array([form == CODE for form in forms])[fields], objects(cells), spelt)
        if DATE in forms:
            dates = np.flatnonzero(np.array([form == DATE for form in forms])[fields])
            written = spelt[dates].tolist()
            spelt[dates] = objects(list(map({cell: _date(cell) for cell in set(written)}.__getitem__, written)))
        return spelt

    def _parse(self, cells: Cells) -> tuple[Cells, Cells]:
        """The cells that are numbers, and those that stay text."""
        decimals = self._decimals or Decimals(self.schema.recipe.decimal or "point", bool(self.schema.recipe.decimal))
        cells = cells.where(cells.values != "")
        values = decimals.parse(cells.values.tolist())
        is_number, is_text = ~np.isnan(values), np.zeros(len(values), np.bool_)
        parse_odd = cache(decimals.parse_odd)
        for index in np.flatnonzero(~is_number).tolist():
            row, field, cell = cells.rows[index], cells.fields[index], cells.values[index].strip()
            value, kind = parse_odd(cell), self.columns[field].kind
            if value is not None and not math.isnan(value):
                values[index], is_number[index] = value, True
            elif value is not None and decimals.settled:
                self._refuse_cell(
                    row, field, cell, f"is no number with a decimal {decimals.mark}. Write all numbers alike"
                )
            elif value is not None:
                self._refuse_cell(
                    row, field, cell, "has a decimal or a thousands mark. Say which with --decimal point|comma"
                )
            elif kind != MIXED and NOT_FINITE.fullmatch(cell):
                self._refuse_cell(row, field, cell, "is not a finite number. Correct it, or leave the cell empty")
            elif kind == MIXED or (kind == NUMBER and cell.lower() in PLACEHOLDERS):
                is_text[index] = True
            elif cell:
                remedy = ", or read the column as categories with --category and its name" * (kind == NUMBER)
                self._refuse_cell(row, field, cell, f"is not a number. Correct it{remedy}")
        return cells._replace(values=values).where(is_number), cells.where(is_text)

    def _refuse_cell(self, row: int, field: int, cell: str, problem: str) -> None:
        self.refuse(int(row), f"{quoted(cell)} in the column {quoted(self.columns[field].name)} {problem}.")

    def _split_weights(self, numbers: Cells) -> tuple[Cells, np.ndarray | None]:
        is_weight, weights = self._of_kind(numbers, WEIGHT), self.weights
        if weights is None and self.schema.recipe.weight and is_ingest(self.reading):
            weights = np.full(len(self.lines), np.nan)
            weights[numbers.rows[is_weight]] = numbers.values[is_weight]
        for row in bad_weights(weights):
            self.refuse(row, BAD_WEIGHT)
        return numbers.where(~is_weight & (numbers.values != 0)), weights

    def _features(
        self, numbers: Cells, parts: list[tuple[Cells, Terms]], rows: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, Any]:
        """Columns, values, keys and names. `rows` and `sizes` are of all cells: the numbers, then the parts."""
        order = np.argsort(rows, kind="stable")
        at = np.empty(len(rows), np.int64)
        at[order] = np.cumsum(sizes[order]) - sizes[order]
        at[sizes == 0] = -1
        number_at, *part_at = np.split(at, np.cumsum([len(numbers.rows), len(parts[0][0].rows)]))
        total, fields = int(sizes.sum()), np.arange(len(self.columns))
        # The rows share one vocabulary, so an ordinary batch must fit even where the limits of a row are cut.
        most = min(max(self.limits.features, 3 * self.reading.batch_nonzeros), MAX_FEATURES)
        name_bytes = min(max(self.limits.name_bytes, 256 * self.reading.batch_nonzeros), MAX_NAME_BYTES)
        vocabulary = new_vocabulary(min(total, most) + len(fields), name_bytes)
        columns, column_of_field = np.empty(total, np.uint32), np.zeros(len(fields), np.uint32)
        # A number's feature is its column's name, with nothing after it.
        used = np.where(np.bincount(numbers.fields, minlength=len(fields)) > 0, fields, -1)
        names = pack([column.name for column in self.columns])
        fits = intern_terms(vocabulary, whole_cells([""] * len(fields)), names, fields, used, column_of_field)
        prefixes = pack([column.name + "=" for column in self.columns])
        for (cells, terms), positions in zip(parts, part_at, strict=True):
            fits = fits and intern_terms(vocabulary, terms, prefixes, cells.fields, positions, columns)
        if not fits:
            line = self.lines[np.bincount(rows, sizes).argmax()]
            raise DataError(
                f"{self.schema.source}, line {line}: the row passes the limit of {most:,} different features "
                f"or {name_bytes >> 20} MB of names. {self._remedy}"
            )
        numbers, number_at = numbers.where(number_at >= 0), number_at[number_at >= 0]
        columns[number_at] = column_of_field[numbers.fields]
        values = None
        if (numbers.values != 1).any():
            values = np.ones(total, np.float32)
            values[number_at] = numbers.values
        keys, names = contents(vocabulary)
        self._move_to_families(keys, columns, numbers, number_at, parts[0][0], part_at[0])
        for field, key in self.numbered.items():
            if used[field] >= 0:
                keys[column_of_field[field]] = key
        return columns, values, keys, names

    def _move_to_families(
        self, keys: np.ndarray, columns: np.ndarray, numbers: Cells, number_at: np.ndarray, cells: Cells, at: np.ndarray
    ) -> None:
        families = column_families(self.schema.recipe)
        first_keys = np.array([families.get(column.name, 0) for column in self.columns], np.uint64)
        for fields, places in ((numbers.fields, number_at), (cells.fields[at >= 0], at[at >= 0])):
            moved = first_keys[fields] > 0
            own = columns[places[moved]]
            keys[own] = first_keys[fields[moved]] + (keys[own] & np.uint64((1 << HASH_BITS) - 1))


def _date(cell: str) -> str:
    """pandas' JSON has dates as milliseconds since 1970, unless it is told otherwise."""
    is_epoch = 11 <= len(cell) <= 14 and cell.isascii() and cell.removeprefix("-").isdigit()
    return normal_time(str(np.datetime64(int(cell), "ms"))) if is_epoch else cell


def _joined(parts: list[Cells], dtype: Any) -> Cells:
    empty = Cells(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, dtype))
    return Cells(*map(np.concatenate, zip(empty, *parts, strict=True)))
