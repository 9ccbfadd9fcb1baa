"""An Excel workbook. Its cells are read as the CSV file of the same sheet would have them, and its rows are lines."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import SAMPLE_BYTES, check_header
from ooc_ingest.formats.tables.grid import Head, Records, read_grid, sample_of
from ooc_ingest.formats.tables.headers import TITLE_LINES, Wanted, header_names
from ooc_ingest.formats.tables.records import Sample
from ooc_ingest.formats.tables.settling import settle_columns
from ooc_ingest.formats.tables.table import block_bytes
from ooc_ingest.formats.tables.workbook import SheetRow, Workbook, open_workbook

_SAMPLE_BLOCK = 1 << 15


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    with open_workbook(source, None) as book:
        if not recipe.column_names:
            rows = next(filter(None, ([row.cells for row in _top(book, sheet)] for sheet in book.sheets)), [])
            recipe = replace(recipe, column_names=Wanted(recipe, Reading()).positions(rows) if rows else ())
        sheet, head = _find_head(book, source, recipe, Reading())
        return settle_columns(recipe, _sample(book, sheet, head), source, typed=False)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    with open_workbook(source, reading) as book:
        sheet, head = _find_head(book, source, recipe, reading)
        if head.names:
            records = _records(book.rows(sheet), head, block_bytes(recipe, reading))
            yield from read_grid(source, recipe, reading, head, _sample(book, sheet, head), records)


def _top(book: Workbook, sheet: str) -> list[SheetRow]:
    with closing(book.rows(sheet)) as rows:
        return list(islice((row for row in _first_bytes(rows) if any(row.cells)), TITLE_LINES))


def _first_bytes(rows: Iterable[SheetRow]) -> Iterator[SheetRow]:
    size = 0
    for row in rows:
        yield row
        size += sum(map(len, row.cells)) + len(row.cells) + 1
        if size > SAMPLE_BYTES:
            return


def _find_head(book: Workbook, source: Source, recipe: Recipe, reading: Reading) -> tuple[str, Head]:
    """The first sheet whose header has most of the recipe's names."""
    wanted, found = Wanted(recipe, reading), []
    for sheet in book.sheets:
        if top := _top(book, sheet):
            row = max(top, key=lambda row: wanted.rank(row.cells))
            head = Head(header_names(row.cells), row.number, row.number)
            if recipe.column_names and not wanted.is_header(head.names, row is top[0]):
                width, layouts = max(len(row.cells) for row in top), wanted.layouts()
                head = Head(next((names for names in layouts if len(names) == width), layouts[0]), 0, 0)
                if sum(map(bool, top[0].cells)) == 1 < len(head.names):
                    reading.warn(
                        f"{source.name}, line {top[0].number}: only one cell is filled. If it is a title, remove it."
                    )
            found.append((wanted.rank(head.names)[0], sheet, head))
    best = [(sheet, head) for rank, sheet, head in found if rank == max(item[0] for item in found)]
    if not best:
        return "", Head([], 0, 0)
    sheet, head = best[0]
    check_header(head.names, f"{source.name}, line {head.line}" if head.line else "--columns")
    if len(best) > 1:
        reading.warn(
            f"{source.name}: only the sheet {quoted(sheet)} was read, though {quoted(best[1][0])} has such columns "
            "too. To read both, save each as a file of its own."
        )
    return sheet, head


def _sample(book: Workbook, sheet: str, head: Head) -> Sample:
    if not head.names:
        return {}
    with closing(book.rows(sheet)) as rows:
        return sample_of(_records(_first_bytes(rows), head, _SAMPLE_BLOCK), head)


def _records(rows: Iterable[SheetRow], head: Head, size: int) -> Iterator[Records]:
    """The rows below the header. One that the sheet leaves out is an empty line."""
    records, filled, last, width = Records([], [], [], {}), 0, head.last_line, len(head.names)
    for given in rows:
        if given.number <= head.last_line:
            continue
        for row in chain((SheetRow(number, [], "") for number in range(last + 1, given.number)), [given]):
            if row.fault:
                records.faults[len(records.cells)] = row.fault
            cells = row.cells and row.cells + [""] * (width - len(row.cells))
            records.cells.append(cells)
            records.lines.append(row.number)
            records.written.append('""' if cells == [""] else "\t".join(cells))
            filled += len(records.written[-1]) + 8
            if filled >= size:
                yield records
                records, filled = Records([], [], [], {}), 0
        last = given.number
    if records.cells:
        yield records
