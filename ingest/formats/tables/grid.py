"""Rows of untyped cells under a header, as CSV and spreadsheets have them, to tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.cells import Spans
from ooc_ingest.formats.tables.columns import IGNORED, LIST, NESTED, NUMBER, WEIGHT, Schema, folded
from ooc_ingest.formats.tables.headers import starts_with_header
from ooc_ingest.formats.tables.numbers import Decimals
from ooc_ingest.formats.tables.records import Sample
from ooc_ingest.formats.tables.table import Table

_TOTALS = ("total", "totals", "grand total", "sum")
_EMPTY_CELLS_A_BATCH = 1 << 16
_MOST_PADDING = 40  # spaces around a name, where a header is repeated


@dataclass
class Records:
    cells: Spans  # [rows, the header's width]
    lines: np.ndarray  # int64: where each row starts
    written: Spans  # an empty line is written as nothing
    uneven: dict[int, list[str]]  # by row: all the cells of a row that has another width
    faults: dict[int, str]

    @classmethod
    def of(
        cls, rows: Sequence[list[str]], lines: Sequence[int], written: Sequence[str], faults: dict[int, str], width: int
    ) -> Records:
        uneven = {index: row for index, row in enumerate(rows) if len(row) != width}
        if uneven:
            rows = [(row + [""] * (width - len(row)))[:width] for row in rows]
        flat = Spans.of(list(chain.from_iterable(rows)))
        cells = Spans(flat.data, flat.starts.reshape(-1, width), flat.stops.reshape(-1, width))
        return cls(cells, np.array(lines, np.int64), Spans.of(written), uneven, faults)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        return self.uneven[index] if index in self.uneven else self.cells[index].tolist()

    def line(self, index: int) -> str:
        return self.written[index : index + 1].tolist()[0]

    def where(self, kept: np.ndarray) -> Records:
        if kept.all():
            return self
        places = (np.cumsum(kept) - 1).tolist()
        uneven = {places[index]: row for index, row in self.uneven.items() if kept[index]}
        faults = {places[index]: fault for index, fault in self.faults.items() if kept[index]}
        return Records(self.cells[kept], self.lines[kept], self.written[kept], uneven, faults)


class Head(NamedTuple):
    names: list[str]  # a name is empty where a column has none
    line: int  # the header's first; 0 if the names were given
    last_line: int  # the rows start below it
    delimiter: str = ""  # none in a sheet
    escapes: bool = False  # a quote inside quotes is written \"


def first_rows(
    all_records: Iterable[Records], head: Head, recipe: Recipe, reading: Reading, count: int
) -> tuple[Head, Sample]:
    """Up to `count` cells of each column. Where --columns gave the names, the head grows by a header of others."""
    sample: Sample = {name: [] for name in head.names if name}
    lines: list[int] = []
    for records in all_records if head.names else ():
        records = _data_rows(records, head, keep_empty=False)
        sound = np.setdiff1d(np.arange(min(len(records), count - len(lines))), list(records.faults))
        lines += records.lines[sound].tolist()
        cells = Spans(*records.cells[sound].arrays()).tolist()
        for index, name in enumerate(head.names):
            sample.get(name, []).extend(cells[index :: len(head.names)])
        if len(lines) >= count:
            break
    if not head.line and reading.labels_required and starts_with_header(sample, recipe):
        first_cell = next(iter(sample.values()))[0]
        reading.warn(f"the first row, which starts {quoted(first_cell)}, was taken for a header, and left out.")
        return head._replace(last_line=lines[0]), {name: cells[1:] for name, cells in sample.items()}
    return head, sample


def grid_tables(
    source: Source,
    schema: Schema,
    reading: Reading,
    head: Head,
    sample: Sample,
    decimals: Decimals,
    all_records: Iterable[Records],
) -> Iterator[Table]:
    if reading.labels_required:
        rows: Iterable[Records] = (_data_rows(records, head, keep_empty=False) for records in all_records)
    else:
        rows = _every_row(all_records, head, source, reading)
    held = None  # rows whose last is a total unless more follow
    for records in filter(len, rows):
        if held is not None:
            yield held
        held = _table(records, head, schema, reading, decimals)
        if reading.live or not _is_total(records.row(len(records) - 1), head, sample, schema):
            yield held
            held = None
    if held is not None:
        if reading.byte_range is None or reading.byte_range.stop == source.size:
            held.faults[len(held) - 1] = "the last row looks like a total. Remove it, or move it up if it is data."
        yield held


def _table(records: Records, head: Head, schema: Schema, reading: Reading, decimals: Decimals) -> Table:
    table = Table(schema, reading, records.lines, decimals)
    table.faults = dict(records.faults)
    table.echo = records.written if reading.echo else None
    carried, cells = schema.carried_columns, records.cells
    blocks: dict[tuple[str, str | None], list[int]] = {}  # the plain columns of each kind and form
    is_index = True  # the first columns without a name hold the row numbers of pandas or R
    for index, name in enumerate(head.names):
        column, is_index = schema[name], is_index and not name
        if name in carried:
            table.carried[name] = cells[:, index]
        if not name:
            if head.line and not is_index:
                _refuse_filled(
                    table, cells[:, index], f"column {index + 1} has no name in the header on line {head.line}"
                )
        elif table.keeps_whole(column) or column.form in (LIST, NESTED):
            table.add_column(name, cells[:, index])
        elif column.kind != IGNORED:
            blocks.setdefault((column.kind, column.form), []).append(index)
    for indices in blocks.values():
        block = Spans(cells.data, cells.starts.T[indices], cells.stops.T[indices])
        table.add_strings([head.names[index] for index in indices], block)
    return table


def _refuse_filled(table: Table, cells: Spans, problem: str) -> None:
    filled = np.flatnonzero(cells.lengths)
    for row, cell in zip(filled.tolist(), cells[filled].tolist(), strict=True):
        if cell.strip():
            table.faults.setdefault(row, f"{problem}. Give it one.")


def _is_total(row: list[str], head: Head, sample: Sample, schema: Schema) -> bool:
    """Whether the row holds the word Total, which other rows don't, and numbers, and nothing else."""
    filled = [(name, cell) for name, cell in zip(head.names, row, strict=False) if name and cell.strip()]
    others = [(name, cell) for name, cell in filled if schema[name].kind not in (NUMBER, WEIGHT)]
    if len(others) != 1 or len(filled) == 1:
        return False
    name, cell = others[0]
    return folded(cell).rstrip(":") in _TOTALS and sample[name].count(cell) < 2


def _unusual_rows(records: Records, head: Head) -> list[int]:
    """The rows of another width, and those whose first and last cells may be blank or the header's."""
    may_be_blank, may_be_header = np.ones((2, len(records)), np.bool_)
    for index in (0, -1):
        cells, name = records.cells[:, index], head.names[index].encode()
        lengths, first_bytes = cells.lengths, cells.data[cells.starts]
        is_spaced = (lengths == 0) | (first_bytes <= ord(" ")) | (first_bytes == 0xC2)  # as a no-break space starts
        may_be_blank &= is_spaced
        may_be_header &= (lengths >= len(name)) & (lengths <= len(name) + _MOST_PADDING)
        may_be_header &= is_spaced | (first_bytes == (name or b" ")[0])
    return sorted({*np.flatnonzero(may_be_blank | may_be_header).tolist(), *records.uneven})


def _data_rows(records: Records, head: Head, keep_empty: bool) -> Records:
    """Without empty rows and repeats of the header. A row that is not as wide as the header gets a fault."""
    width, kept = len(head.names), np.ones(len(records), np.bool_)
    for index in _unusual_rows(records, head):
        row = [cell.strip() for cell in records.row(index)]
        if index in records.faults:
            continue
        if not any(row):
            # An only cell is written "" when it is empty.
            kept[index] = keep_empty or (width == 1 and '"' in records.line(index))
        elif len(row) < width or any(row[width:]):
            remedy = (
                "Put a cell that holds the delimiter in quotes" if len(row) > width else "Give every row all of them"
            )
            has = f"has {len(row)} cells, and {'the header' if head.line else '--columns names'} {width}"
            records.faults[index] = f"{quoted(records.line(index))} {has}. {remedy if head.delimiter else 'Name each'}."
        else:
            kept[index] = width == 1 or not head.line or row[:width] != head.names
    return records.where(kept)


def _every_row(all_records: Iterable[Records], head: Head, source: Source, reading: Reading) -> Iterator[Records]:
    """For prediction. An empty line is a row where it can be one, in a single column or a sheet, if a row follows."""
    width = len(head.names)
    empty_lines_are_rows = width == 1 or not head.delimiter
    waiting = range(0)  # the empty lines since the last row
    has_warned = False
    bare_from = 0  # the line at which the last rows without any value start
    for records in all_records:
        is_empty = records.written.lengths == 0
        for index in () if empty_lines_are_rows else records.uneven:
            is_empty[index] = not records.line(index).strip(" ")
        count = int(np.flatnonzero(~is_empty).max(initial=-1)) + 1  # up to the last row
        if empty_lines_are_rows and count < len(records) and source.is_waiting():
            count = len(records)
        if count:
            if empty_lines_are_rows:
                yield from _empty_rows(waiting, width)
            is_row = (np.arange(len(records)) < count) & (empty_lines_are_rows | ~is_empty)
            rows = _data_rows(records.where(is_row), head, keep_empty=True)
            lost = [] if empty_lines_are_rows else list(waiting[:1])
            lost += np.setdiff1d(records.lines[:count], rows.lines).tolist() if len(rows) < count else []
            if lost and not has_warned:
                has_warned = True
                reading.warn(
                    f"{source.name}, line {lost[0]}: an empty line or a repeated header is no row, and gets no answer."
                )
            bare_from = _bare_from(rows, bare_from) if width > 1 else 0
            waiting = range(0)
            yield rows
        if count < len(records):
            waiting = range(waiting.start or records.lines[count], records.lines[-1] + 1)
    if bare_from and not reading.live:
        reading.warn(
            f"{source.name}, line {bare_from}: from here to the end the cells are empty. Each row has an answer."
        )


def _empty_rows(lines: range, width: int) -> Iterator[Records]:
    step = _EMPTY_CELLS_A_BATCH // width + 1
    for start in range(0, len(lines), step):
        some = lines[start : start + step]
        yield Records.of([[""] * width] * len(some), some, [""] * len(some), {}, width)


def _bare_from(rows: Records, before: int) -> int:
    """The line at which the run of rows without any value at the end starts, or 0."""
    if not len(rows):
        return before
    if rows.cells[-1].lengths.any():
        return 0
    start = int(np.flatnonzero(rows.cells.lengths.any(axis=1)).max(initial=-1)) + 1
    return before if start == 0 and before else int(rows.lines[start])
