"""An Excel workbook. Its cells are read as the CSV files of its sheets would have them, and its rows are lines."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from itertools import chain, islice

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    IGNORED,
    LABEL,
    MIXED,
    NUMBER,
    WEIGHT,
    Schema,
    check_header,
    folded,
    is_ingest,
    sample_size,
)
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.grid import Head, Records, first_rows, grid_tables
from ooc_ingest.formats.tables.headers import TITLE_LINES, Wanted, header_names
from ooc_ingest.formats.tables.numbers import Decimals, shown_mark
from ooc_ingest.formats.tables.records import Sample
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.table import block_bytes
from ooc_ingest.formats.tables.workbook import SheetRow, Workbook, open_workbook

_SAMPLE_BLOCK = 1 << 15


def resolve(recipe: Recipe, source: Source) -> Recipe:
    with _opened(source, recipe, None) as book:
        if not recipe.column_names:
            tops = (_first_rows(book, sheet, recipe, TITLE_LINES) for sheet in _sheets(book, source, recipe, Reading()))
            rows = [row.cells for row in next(filter(None, tops), [])]
            recipe = replace(recipe, column_names=Wanted(recipe, Reading()).positions(rows) if rows else ())
        sheet, head = next(iter(_heads(book, source, recipe, Reading()).items()), ("", Head([], 0, 0)))
        rows_below = _first_rows(book, sheet, recipe, sample_size(recipe)[0]) if sheet else []
        head, sample = _sample(rows_below, head, recipe, Reading())
        recipe = settle_columns(recipe, sample, source, typed=False)
        return replace(recipe, decimal=recipe.decimal or _text_mark(rows_below, head, recipe))


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    with _opened(source, recipe, reading) as book:
        heads = _heads(book, source, recipe, reading)
        for sheet, head in heads.items():
            top = _first_rows(book, sheet, recipe, sample_size(recipe)[0])
            head, sample = _sample(top, head, recipe, reading)
            schema = open_schema(recipe, sample, source, reading, fixed=True)
            if len(heads) > 1:
                schema.source = f"{source.name}, sheet {quoted(sheet)}"
            decimals = Decimals(_text_mark(top, head, recipe) or recipe.decimal or "point", settled=True)
            rows = (_checked(row, head, schema, reading, decimals) for row in book.rows(sheet))
            records = _records(rows, head, block_bytes(recipe, reading))
            yield from table_batches(
                grid_tables(source, schema, reading, head, sample, decimals, records), recipe, reading
            )


def _opened(source: Source, recipe: Recipe, reading: Reading | None) -> AbstractContextManager[Workbook]:
    return open_workbook(source, reading, padded=recipe.spelling >= spelling.CELLS_AS_SHOWN)


def _sheets(book: Workbook, source: Source, recipe: Recipe, reading: Reading) -> list[str]:
    """The one that --sheet names, or else the visible ones. New rows to predict may stand in a sheet of any name."""
    named = [sheet for sheet in book.sheets if recipe.sheet and folded(sheet) == folded(recipe.sheet)]
    if recipe.sheet and not named and is_ingest(reading):
        listed = ", ".join(map(quoted, book.sheets[:12]))
        raise UsageError(f"{source.name} has no sheet {quoted(recipe.sheet)}; it has {listed}. Name one with --sheet.")
    return named or book.visible_sheets


def _first_rows(book: Workbook, sheet: str, recipe: Recipe, count: int) -> list[SheetRow]:
    """Up to `count` rows that are not empty."""
    found, room = [], sample_size(recipe)[1]
    with closing(book.rows(sheet)) as rows:
        for row in islice((row for row in rows if any(row.cells)), count):
            found.append(row)
            room -= sum(map(len, row.cells)) + len(row.cells)
            if room < 0:
                break
    return found


def _heads(book: Workbook, source: Source, recipe: Recipe, reading: Reading) -> dict[str, Head]:
    """The first sheet whose header has most of the recipe's names, and the others with that header."""
    wanted, found = Wanted(recipe, reading), {}
    for sheet in _sheets(book, source, recipe, reading):
        if top := _first_rows(book, sheet, recipe, TITLE_LINES):
            row = max(top, key=lambda row: wanted.rank(row.cells))
            head = Head(header_names(row.cells), row.number, row.number)
            layout: object = set(map(folded, filter(None, head.names)))
            if recipe.column_names and not wanted.is_header(head.names, row is top[0]):
                layout, layouts = max(len(row.cells) for row in top), wanted.layouts()
                head = Head(next((names for names in layouts if len(names) == layout), layouts[0]), 0, 0)
                if sum(map(bool, top[0].cells)) == 1 < len(head.names):
                    reading.warn(
                        f"{source.name}, line {top[0].number}: only one cell is filled. If it is a title, remove it."
                    )
            found[sheet] = head, layout, wanted.rank(head.names)[0]
    if not found:
        return {}
    _, first_layout, best_rank = max(found.values(), key=lambda item: item[2])
    heads = {sheet: head for sheet, (head, layout, _) in found.items() if layout == first_layout and head.names}
    for sheet, (head, _, rank) in found.items():
        if sheet in heads:
            check_header(head.names, f"{source.name}, line {head.line}" if head.line else "--columns")
        elif rank == best_rank and heads:
            reading.warn(
                f"{source.name}: the sheet {quoted(sheet)} has another header than {quoted(next(iter(heads)))}, and "
                "was left out. To read it, give it the same header, or name it with --sheet."
            )
    return heads


def _sample(rows: list[SheetRow], head: Head, recipe: Recipe, reading: Reading) -> tuple[Head, Sample]:
    return first_rows(_records(rows, head, _SAMPLE_BLOCK), head, recipe, reading, len(rows))


def _text_mark(rows: list[SheetRow], head: Head, recipe: Recipe) -> str | None:
    """The decimal mark of the numbers that were typed as text."""
    schema = Schema(recipe, head.names, "")
    numeric = [column for column, name in enumerate(head.names) if name and schema[name].kind in (NUMBER, WEIGHT)]
    cells = (row.cells[at] for row in rows for at in set(numeric).difference(row.numbers) if at < len(row.cells))
    return shown_mark(cells, recipe.decimal or "point")


def _checked(row: SheetRow, head: Head, schema: Schema, reading: Reading, decimals: Decimals) -> SheetRow:
    """The row with the fault of a cell that matters, and with its numbers written as those in its text are."""

    def kind_of(column: int) -> str:
        return schema[head.names[column]].kind if column < len(head.names) and head.names[column] else IGNORED

    for column in row.numbers if decimals.mark == "comma" else ():
        if kind_of(column) in (NUMBER, MIXED, WEIGHT):
            row.cells[column] = row.cells[column].replace(".", ",")
    for column in row.unsaved:
        if kind_of(column) != IGNORED:
            problem = "has a formula without its result. Open the workbook in Excel, and save it."
            return row._replace(fault=f"column {column + 1} {problem}")
    for column in row.errors if reading.labels_required else ():
        if kind_of(column) == LABEL:
            return row._replace(fault=f"the label is the error {quoted(row.cells[column])}. Correct its formula.")
    return row


def _records(rows: Iterable[SheetRow], head: Head, size: int) -> Iterator[Records]:
    """The rows below the header. One that the sheet leaves out is an empty line."""
    held: list[SheetRow] = []
    filled, last = 0, head.last_line
    for given in rows:
        if given.number <= head.last_line:
            continue
        for row in chain((SheetRow(number, [], [], [], []) for number in range(last + 1, given.number)), [given]):
            held.append(row)
            filled += sum(map(len, row.cells)) + max(len(row.cells), len(head.names)) + 8
            if filled >= size:
                yield _as_records(held, len(head.names))
                held, filled = [], 0
        last = given.number
    if held:
        yield _as_records(held, len(head.names))


def _as_records(rows: list[SheetRow], width: int) -> Records:
    cells = [row.cells and row.cells + [""] * (width - len(row.cells)) for row in rows]
    written = ['""' if row == [""] else "\t".join(row) for row in cells]
    faults = {index: row.fault for index, row in enumerate(rows) if row.fault}
    return Records.of(cells, [row.number for row in rows], written, faults, width)
