"""Rows of untyped cells under a header, as CSV and spreadsheets have them, to batches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    IGNORED,
    LABEL,
    LIST,
    MIXED,
    NESTED,
    NUMBER,
    SAMPLE_ROWS,
    WEIGHT,
    Schema,
    folded,
    is_ingest,
)
from ooc_ingest.formats.tables.numbers import Decimals
from ooc_ingest.formats.tables.records import Flattener, Sample
from ooc_ingest.formats.tables.settling import open_schema
from ooc_ingest.formats.tables.table import Cells, Table, objects

_TOTALS = ("total", "totals", "grand total", "sum")
_EMPTY_ROWS_A_BATCH = 10_000


class Records(NamedTuple):
    """An empty line is written as nothing."""

    cells: list[list[str]]
    lines: list[int]  # where each starts
    written: list[str]
    faults: dict[int, str]  # by record


class Head(NamedTuple):
    names: list[str]  # a name is empty where a column has none
    line: int  # the header's first; 0 if the names were given
    last_line: int
    delimiter: str = ""  # none in a sheet
    escapes: bool = False  # a quote inside quotes is written \"


def sample_of(records: Iterable[Records], head: Head, count: int = SAMPLE_ROWS) -> Sample:
    rows: list[list[str]] = []
    for some in records:
        some = _data_rows(some, head, keep_empty=False)
        rows += [row for index, row in enumerate(some.cells[:count]) if index not in some.faults]
        if len(rows) >= count:
            break
    columns = zip(*rows[:count], strict=True) if rows else [()] * len(head.names)
    return {name: list(cells) for name, cells in zip(head.names, columns, strict=True) if name}


def read_grid(
    source: Source, recipe: Recipe, reading: Reading, head: Head, sample: Sample, records: Iterable[Records]
) -> Iterator[Batch]:
    schema = open_schema(recipe, sample, source, reading, fixed=True)
    if not head.line and is_ingest(reading):
        _doubt_first_row(schema, sample, reading)
    numeric = (cells for name, cells in sample.items() if schema[name].kind in (NUMBER, MIXED, WEIGHT))
    usual = "comma" if head.delimiter == ";" else "point"
    decimals = Decimals("point", True)
    if head.delimiter:
        decimals = Decimals.of(map(str.strip, chain.from_iterable(numeric)), recipe.decimal, usual)
    if reading.labels_required:
        rows = (_data_rows(some, head, keep_empty=False) for some in records)
    else:
        rows = _every_row(records, head, source, reading)  # type: ignore[assignment]

    def batches(some: Records, ends_with_total: bool = False) -> Iterator[Batch]:
        table = Table(schema, reading, np.array(some.lines, np.int64), decimals)
        _fill(table, some, head)
        if ends_with_total:
            table.refuse(
                len(some.cells) - 1, "the last row looks like a total. Remove it, or move it up if it is data."
            )
        return table.batches(some.written if reading.echo else None)

    held = None  # rows whose last is a total unless more follow
    for some in rows:
        if some.cells:
            if held:
                yield from batches(held)
            held = some if not reading.live and _is_total(some.cells[-1], head, sample, schema) else None
            if not held:
                yield from batches(some)
    if held:
        yield from batches(held, reading.byte_range is None or reading.byte_range.stop == source.size)


def _doubt_first_row(schema: Schema, sample: Sample, reading: Reading) -> None:
    for name, cells in sample.items():
        if schema[name].kind == LABEL and len(cells) >= 4 * len(set(cells)) > 0 and cells.count(cells[0]) == 1:
            reading.warn(
                f"{schema.source}: no other row near the top has the first one's label, {quoted(cells[0])}. If that "
                "row is a header, name the columns as it does, and leave out --columns."
            )


def _is_total(row: list[str], head: Head, sample: Sample, schema: Schema) -> bool:
    """Whether the row holds the word Total, which other rows don't, and numbers, and nothing else."""
    filled = [(name, cell) for name, cell in zip(head.names, row, strict=False) if name and cell.strip()]
    others = [(name, cell) for name, cell in filled if schema[name].kind not in (NUMBER, WEIGHT)]
    if len(others) != 1 or len(filled) == 1:
        return False
    name, cell = others[0]
    return folded(cell).rstrip(":") in _TOTALS and sample[name].count(cell) < 2


def _data_rows(records: Records, head: Head, keep_empty: bool) -> Records:
    """Without empty rows and repeats of the header. A row that is not as wide as the header gets a fault."""
    width, cells, faults = len(head.names), records.cells, records.faults
    suspects = "", head.names[-1]
    keep = [True] * len(cells)
    for index in [index for index, row in enumerate(cells) if len(row) != width or row[-1].strip() in suspects]:
        row = [cell.strip() for cell in cells[index]]
        if index in faults:
            continue
        if not any(row):
            # An only cell is written "" when it is empty.
            keep[index] = keep_empty or (width == 1 and '"' in records.written[index])
            cells[index] = cells[index] + [""] * width if keep[index] else []
        elif len(row) < width or any(row[width:]):
            remedy = (
                "Put a cell that holds the delimiter in quotes" if len(row) > width else "Give every row all of them"
            )
            has = f"has {len(row)} cells, and {'the header' if head.line else '--columns names'} {width}"
            faults[index] = f"{quoted(records.written[index])} {has}. {remedy if head.delimiter else 'Name each'}."
        else:
            keep[index] = width == 1 or not head.line or row[:width] != head.names
        cells[index] = cells[index][:width]
    return _kept(records, keep)


def _kept(records: Records, keep: list[bool]) -> Records:
    if all(keep):
        return records
    position = np.cumsum(keep) - 1
    return Records(
        list(compress(records.cells, keep)),
        list(compress(records.lines, keep)),
        list(compress(records.written, keep)),
        {int(position[index]): fault for index, fault in records.faults.items() if keep[index]},
    )


def _every_row(records: Iterable[Records], head: Head, source: Source, reading: Reading) -> Iterator[Records]:
    """For prediction. An empty line is a row where it can be one, in a single column or a sheet, if a row follows."""
    are_rows = len(head.names) == 1 or not head.delimiter
    waiting = range(0)  # the empty lines since the last row
    passed = bare = 0  # the first line that got no answer; where the last rows without a value start
    for some in records:
        empty = [not line or (not are_rows and not line.strip(" ")) for line in some.written]
        filled = len(empty) - (empty[::-1].index(False) if False in empty else len(empty))
        if are_rows and filled < len(empty) and source.is_waiting():
            filled = len(empty)
        if filled:
            for start in range(0, len(waiting) * are_rows, _EMPTY_ROWS_A_BATCH):
                lines = list(waiting[start : start + _EMPTY_ROWS_A_BATCH])
                yield Records([[""] * len(head.names)] * len(lines), lines, [""] * len(lines), {})
            keep = [index < filled and (are_rows or not blank) for index, blank in enumerate(empty)]
            rows = _data_rows(_kept(some, keep), head, keep_empty=True)
            lost = [] if are_rows else list(waiting[:1])
            lost += sorted(set(some.lines[:filled]) - set(rows.lines)) if len(rows.lines) < filled else []
            if lost and not passed:
                passed = lost[0]
                reading.warn(
                    f"{source.name}, line {passed}: an empty line or a repeated header is no row, and gets no answer."
                )
            bare = _bare_from(rows, bare) if len(head.names) > 1 else 0
            waiting = range(0)
            yield rows
        if filled < len(empty):
            waiting = range(waiting.start or some.lines[filled], some.lines[-1] + 1)
    if bare and not reading.live:
        reading.warn(f"{source.name}, line {bare}: from here to the end the cells are empty. Each row has an answer.")


def _bare_from(rows: Records, before: int) -> int:
    """The line at which the run of rows without any value at the end starts, or 0."""
    start = len(rows.cells)
    while start and not any(rows.cells[start - 1]):
        start -= 1
    return 0 if start == len(rows.cells) else (start == 0 and before) or rows.lines[start]


def _fill(table: Table, records: Records, head: Head) -> None:
    whole = np.ones(len(records.cells), np.bool_)
    for row, fault in records.faults.items():
        table.refuse(row, fault)
        whole[row] = False
    rows, schema = np.flatnonzero(whole), table.schema
    cells = compress(records.cells, whole) if records.faults else records.cells
    grid = np.fromiter(chain.from_iterable(cells), object, len(rows) * len(head.names)).reshape(-1, len(head.names))

    def every_row(index: int, missing: str | None) -> list[str]:
        column = objects([missing] * len(whole))
        column[rows] = grid[:, index]
        return column.tolist()

    taken, nested = [], Flattener(table)
    for index, name in enumerate(head.names):
        if name in schema.carried_columns:
            table.carried[name] = every_row(index, "")
        if not name:
            # The first columns without a name hold the row numbers of pandas or R.
            for row, cell in (
                zip(rows.tolist(), grid[:, index], strict=True) if head.line and any(head.names[:index]) else ()
            ):
                if cell.strip():
                    table.refuse(row, f"column {index + 1} has no name in the header on line {head.line}. Give it one.")
        elif schema[name].kind == LABEL:
            table.labels = every_row(index, None)
        elif schema[name].form in (LIST, NESTED) or schema.recipe.sequences:
            nested.add_column(name, grid[:, index], whole)
        elif schema[name].kind != IGNORED:
            taken.append(index)
    nested.finish()
    fields = np.array([table.field(head.names[index]) for index in taken], np.int64)
    table.add_strings(Cells(np.repeat(rows, len(taken)), np.tile(fields, len(rows)), grid[:, taken].ravel()))
