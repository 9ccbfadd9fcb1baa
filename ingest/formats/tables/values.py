"""A table's cells as numbers, categories, texts and weights, whatever type they came as."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.escaping import quoted
from ooc_ingest.formats.numbers import FLOAT32_MAX
from ooc_ingest.formats.tables.cells import Cells, Spans, encode
from ooc_ingest.formats.tables.columns import (
    CATEGORY,
    MIXED,
    NOT_FINITE,
    NUMBER,
    PLACEHOLDERS,
    TEXT,
    TIME,
    WEIGHT,
    is_ingest,
)
from ooc_ingest.formats.tables.numbers import Decimals
from ooc_ingest.formats.tables.table import Table
from ooc_ingest.formats.tables.times import seconds_of, time_parts

BAD_WEIGHT = "the weight is missing, negative or not finite. Give the row a weight of 0 or more."

_NO_NUMBERS = Cells(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float64))


class Values(NamedTuple):
    numbers: Cells  # float32, none of them zero
    categories: list[Cells]
    texts: list[tuple[str, Cells]]  # each of one column
    weights: np.ndarray | None  # float32 [rows]
    faults: dict[int, str]  # of the weights, by row


def bad_weights(weights: np.ndarray | None) -> list[int]:
    return [] if weights is None else np.flatnonzero(~((weights >= 0) & (weights <= FLOAT32_MAX))).tolist()


def values_of(table: Table) -> Values:
    """A cell that doesn't suit its column is refused."""
    numbers, categories, texts = [_NO_NUMBERS, *table.numbers], [], []
    numeric = [NUMBER, MIXED] + [WEIGHT] * is_ingest(table.reading)
    for cells in table.strings:
        _, kind, form = table.columns[cells.fields[0]]
        if kind == TEXT:
            texts += _by_column(table, cells)
        elif form == TIME:
            formats = dict(table.schema.recipe.time_formats)
            for name, own in _by_column(table, cells):
                categories += time_parts(own, formats.get(name))
        elif kind == CATEGORY or (kind == MIXED and table.decimals is None):
            categories.append(cells)
        elif kind in numeric:
            parsed, others = _parse(table, cells, kind)
            numbers.append(parsed)
            categories += others
    if len(texts) > len(dict(texts)):
        texts = [(name, _joined([cells for other, cells in texts if other == name])) for name in dict(texts)]
    joined = Cells(*map(np.concatenate, zip(*numbers, strict=True)))
    joined = joined.where(np.array([column.kind in numeric for column in table.columns], np.bool_)[joined.fields])
    if table.nan_is_missing:
        joined = joined.where(~np.isnan(joined.values))
    fits = np.abs(joined.values) <= FLOAT32_MAX
    for row, field, value in zip(*joined.where(~fits), strict=True):
        _refuse(table, row, field, str(value), "is not a finite number under 3.4e38. Correct it, or leave it empty")
    joined, weights = _without_weights(table, joined.where(fits))
    faults = dict.fromkeys(bad_weights(weights), BAD_WEIGHT)
    if weights is not None:
        weights = np.minimum(np.abs(weights), FLOAT32_MAX).astype(np.float32)
    joined = joined._replace(values=joined.values.astype(np.float32))
    return Values(joined.where(joined.values != 0), categories, texts, weights, faults)


def _by_column(table: Table, cells: Cells) -> list[tuple[str, Cells]]:
    fields = np.flatnonzero(np.bincount(cells.fields)).tolist()
    return [(table.columns[field].name, cells.where(cells.fields == field)) for field in fields]


def _joined(parts: list[Cells]) -> Cells:
    strings = Spans.of([cell for part in parts for cell in part.values.tolist()])
    return Cells(np.concatenate([part.rows for part in parts]), np.concatenate([p.fields for p in parts]), strings)


def _without_weights(table: Table, numbers: Cells) -> tuple[Cells, np.ndarray | None]:
    if not (table.schema.recipe.weight and is_ingest(table.reading)):
        return numbers, table.weights
    is_weight = np.array([column.kind == WEIGHT for column in table.columns], np.bool_)[numbers.fields]
    weights = np.full(len(table), np.nan)
    weights[numbers.rows[is_weight]] = numbers.values[is_weight]
    return numbers.where(~is_weight), weights if table.weights is None else table.weights


def _parse(table: Table, cells: Cells, kind: str) -> tuple[Cells, list[Cells]]:
    """The cells that are numbers, and those that are categories, such as `NA`."""
    decimals = table.decimals or Decimals.for_types(table.schema.recipe.decimal)
    values = decimals.parse(cells.values)
    odd = np.flatnonzero(np.isnan(values) & (cells.values.lengths > 0))
    others = []
    if len(odd):
        odd_cells = Cells(cells.rows[odd], cells.fields[odd], cells.values[odd])
        strings, _, (codes,) = encode([odd_cells])
        written = list(map(str.strip, strings.tolist()))
        outcomes = [_odd_number(cell, kind, decimals, is_ingest(table.reading)) for cell in written]
        values[odd] = np.array([outcome if isinstance(outcome, float) else np.nan for outcome in outcomes])[codes]
        others.append(odd_cells.where(np.array([outcome is None for outcome in outcomes])[codes]))
        for at in np.flatnonzero(np.array([isinstance(outcome, str) for outcome in outcomes])[codes]).tolist():
            _refuse(table, odd_cells.rows[at], odd_cells.fields[at], written[codes[at]], str(outcomes[codes[at]]))
    return cells._replace(values=values).where(~np.isnan(values)), others


def _odd_number(cell: str, kind: str, decimals: Decimals, ingesting: bool) -> float | str | None:
    """The number in a cell that is not a plain one, or its fault, or None if it is a category. NaN if it is blank."""
    if not cell:
        return math.nan
    if (outcome := decimals.parse_odd(cell)) is not None:
        return outcome
    if kind == MIXED or (kind == NUMBER and cell.lower() in PLACEHOLDERS):
        return None
    if NOT_FINITE.fullmatch(cell):
        return "is not a finite number. Correct it, or leave the cell empty"
    if (seconds := seconds_of(cell)) is not None:
        return seconds
    remedy = ", or give a new store --category and the column's name" if kind == NUMBER and ingesting else ""
    return f"is not a number. Correct it{remedy}"


def _refuse(table: Table, row: int, field: int, cell: str, problem: str) -> None:
    table.refuse_cell(int(row), f"{quoted(cell)} in the column {quoted(table.columns[field].name)} {problem}.")
