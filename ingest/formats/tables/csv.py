"""CSV and TSV, as spreadsheets, databases, pandas and R save them."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.limits import MAX_LINE_BYTES
from ooc_ingest.base.reading import Reading
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import Block, head_text, text_blocks
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    MIXED,
    NUMBER,
    SAMPLE_BYTES,
    SAMPLE_ROWS,
    SETTLING_BYTES,
    SETTLING_ROWS,
    WEIGHT,
    Schema,
    check_header,
)
from ooc_ingest.formats.tables.csv_records import long_cells, quoting_reader, split_records
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.grid import Head, Records, first_rows, grid_tables
from ooc_ingest.formats.tables.headers import TITLE_LINES, Wanted, header_names
from ooc_ingest.formats.tables.numbers import Decimals, shown_mark, usual_mark
from ooc_ingest.formats.tables.records import Sample
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.table import MAX_CELLS, block_bytes

_DELIMITERS = "\t,;|"
_SAMPLE_BLOCK = 1 << 17


def resolve(recipe: Recipe, source: Source) -> Recipe:
    text, reading = head_text(source, recipe.encoding, SETTLING_BYTES), Reading()
    top, wanted = _top(text)[1], Wanted(recipe, reading)
    if not recipe.column_names and any(map(str.isdecimal, wanted.names)):
        rows = max((_rows(top, delimiter) for delimiter in _DELIMITERS), key=_evenness)
        rows = rows if any(_evenness(rows)) else _rows(top, " ")
        recipe = replace(recipe, column_names=wanted.positions(rows) if rows else ())
    head, sample = _head_and_sample(text, source, recipe, reading, SETTLING_ROWS)
    recipe = settle_columns(replace(recipe, delimiter=head.delimiter), sample, source, typed=False)
    numerals = _numerals(Schema(recipe, sample, source.name), sample)
    return replace(recipe, decimal=recipe.decimal or shown_mark(numerals, usual_mark(head.delimiter)))


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    head, sample = _head_and_sample(
        head_text(source, recipe.encoding, SAMPLE_BYTES), source, recipe, reading, SAMPLE_ROWS
    )
    if not head.names:
        return iter(())

    def doubt(line: int) -> None:
        reading.warn(
            f"{source.name}, line {line}: a quote here may start a cell of several lines, but each of them has all "
            "the columns, so they were read as rows. If that is wrong, save the table with commas."
        )

    schema = open_schema(recipe, sample, source, reading, fixed=True)
    decimals = Decimals.for_file(_numerals(schema, sample), recipe, head.delimiter)
    blocks = text_blocks(source, recipe.encoding, reading, size=block_bytes(recipe, reading))
    records = _records(blocks, head, source.limits.line_bytes, None if reading.labels_required else doubt)
    return table_batches(grid_tables(source, schema, reading, head, sample, decimals, records), recipe, reading)


def _head_and_sample(text: str, source: Source, recipe: Recipe, reading: Reading, rows: int) -> tuple[Head, Sample]:
    with long_cells():
        head = _find_head(text, recipe, reading)
    check_header(head.names, f"{source.name}, line {head.line}" if head.line else "--columns")
    return first_rows(_records(_sample_blocks(text), head), head, recipe, reading, rows)


def _numerals(schema: Schema, sample: Sample) -> Iterator[str]:
    columns = (cells[:SAMPLE_ROWS] for name, cells in sample.items() if schema[name].kind in (NUMBER, MIXED, WEIGHT))
    return chain.from_iterable(columns)


def _top(text: str) -> tuple[int, list[str]]:
    """How many empty lines the text starts with, and the lines after them that could be a header."""
    blank, lines, at = 0, [], 0
    while at < len(text) and len(lines) < TITLE_LINES:
        end = text.index("\n", at)
        if lines or end > at:
            lines.append(text[at:end] if end - at <= 16 * MAX_CELLS else "")
        blank, at = blank + (not lines), end + 1
    return blank, lines


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):
        lines = [
            line.strip(" ").replace('\\"', "") for line in lines if line.count(delimiter) < MAX_CELLS // TITLE_LINES
        ]
        rows += filter(None, quoting_reader(lines, 0, delimiter))
    return rows


def _evenness(rows: list[list[str]]) -> tuple[float, int]:
    """The share of rows that have the usual number of cells, if that is several, and the number."""
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    return (count / len(rows), width) if width > 1 else (0, 0)


def _find_head(text: str, recipe: Recipe, reading: Reading) -> Head:
    """The header is the line near the top, and the delimiter the one, that give most of the recipe's names."""
    (blank, top), wanted = _top(text), Wanted(recipe, reading)
    head = _best_head(top, _DELIMITERS, wanted)
    matched = wanted.rank(head.names)[0]
    if not matched or not wanted.has_features(head.names):
        spaced = _best_head(top, " ", wanted)
        below = _rows(top[spaced.last_line :], " ")
        even = not below or (_evenness(below)[0] >= 0.5 and _evenness(below)[1] - len(spaced.names) in (0, 1))
        head = spaced if even and wanted.rank(spaced.names)[0] > matched else head
    if recipe.column_names and top and not wanted.is_header(head.names, head.line == 1):
        head = _given_head(top, recipe, wanted)
    elif head.names:
        head = _with_row_names(head, top[head.last_line :])
        head = head._replace(line=blank + head.line, last_line=blank + head.last_line)
    return head._replace(
        escapes=recipe.spelling >= spelling.BACKSLASH_QUOTES and bool(head.names) and _has_escapes(text, head)
    )


def _best_head(top: list[str], delimiters: str, wanted: Wanted) -> Head:
    best, chosen = (-1, False, 0, 0), Head([], 0, 0, "\t")
    for index in range(len(top)):
        if best[:2] == (len(wanted.names), True) or (index == 1 and wanted.settles(chosen.names)):
            break
        for delimiter in delimiters:
            if not (delimiter != "\t") <= top[index].count(delimiter) < MAX_CELLS:
                continue
            reader = quoting_reader(top, index, delimiter)
            try:
                cells = next(reader)
            except (csv.Error, StopIteration):
                continue
            names = header_names(cells)
            rank = (*wanted.rank(names), -index, len(cells))
            if names and rank > best:
                best, chosen = rank, Head(names, index + 1, index + reader.line_num, delimiter)
    return chosen


def _given_head(top: list[str], recipe: Recipe, wanted: Wanted) -> Head:
    """For a file without a header: the delimiter, and as many of the recipe's names as its rows have cells."""
    layouts, found = wanted.layouts(), []
    for delimiter in dict.fromkeys((recipe.delimiter or "") + _DELIMITERS + " "):
        widths = list(map(len, _rows(top, delimiter)))
        for names in layouts:
            share = widths.count(len(names)) / max(len(widths), 1)
            # Bare texts may be meant, and those have commas and spaces by chance.
            by_chance = len(layouts[-1]) == 1 and delimiter != "\t"
            sure = share == 1 and (delimiter == recipe.delimiter or (len(widths) >= 5 and delimiter != " "))
            sure |= delimiter == recipe.delimiter and len(widths) > 3 and share > 0.7  # the rest are bad rows
            if len(names) > 1 and share and (sure or not by_chance):
                found.append((share, Head(names, 0, 0, delimiter)))
    if found:
        return max(found, key=lambda pair: pair[0])[1]
    if len(layouts[-1]) == 1:
        return Head(layouts[-1], 0, 0, "\t")
    return Head(layouts[0], 0, 0, max(_DELIMITERS, key=lambda delimiter: _evenness(_rows(top, delimiter))))


def _with_row_names(head: Head, below: list[str]) -> Head:
    """R's write.table starts each row with its name, and gives that column none in the header."""
    lines = [line for line in below if line.strip()]
    rows = _rows(lines, head.delimiter)
    rows = rows[:-1] if len(below) > TITLE_LINES // 2 else rows  # the last may be cut short
    if not rows or any(len(row) != len(head.names) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return head
    names = {row[0] for row in rows}
    like_names = (
        len(rows) >= 20 or lines[0].startswith('"') or (head.delimiter in "\t " and all(map(str.isdecimal, names)))
    )
    return head._replace(names=["", *head.names]) if len(names) == len(rows) and like_names else head


def _has_escapes(text: str, head: Head) -> bool:
    """Whether a quote inside quotes is written with a backslash, as R and Spark do, and is not doubled."""
    if '\\"' not in text:
        # Then only the writer can tell. Of those that quote their header, write.table alone is known by its delimiter.
        return head.delimiter == " " and text.startswith('"')
    faults = [
        sum(
            len(records.faults.keys() | {index for index, row in records.uneven.items() if _is_misfit(row, head)})
            for records in islice(_records(_sample_blocks(text), head._replace(escapes=escapes)), 100)
        )
        for escapes in (False, True)
    ]
    return faults[1] < faults[0] or (faults == [0, 0] and head.delimiter in "\t " and text.startswith('"'))


def _is_misfit(row: list[str], head: Head) -> bool:
    return 1 < len(row) < len(head.names) or any(row[len(head.names) :])


def _sample_blocks(text: str) -> Iterator[Block]:
    at, line = 0, 1
    while at < len(text):
        end = text.find("\n", at + _SAMPLE_BLOCK) + 1 or len(text)
        yield Block(text[at:end].encode(), line)
        at, line = end, line + text.count("\n", at, end)


def _records(
    blocks: Iterator[Block], head: Head, longest: int = MAX_LINE_BYTES, doubt: Callable[[int], None] | None = None
) -> Iterator[Records]:
    blocks = _below(blocks, head.last_line)
    if head.escapes:
        blocks = (Block(_doubled(block.data), block.first_line) for block in blocks)
    return split_records(blocks, head.delimiter, len(head.names), longest, doubt)


def _doubled(data: bytes) -> bytes:
    """Spark escapes a backslash too. No line holds NUL, which stands in for a pair of them meanwhile."""
    return data.replace(b"\\\\", b"\0").replace(b'\\"', b'""').replace(b"\0", b"\\\\")


def _below(blocks: Iterator[Block], last_line: int) -> Iterator[Block]:
    for block in blocks:
        above = last_line + 1 - block.first_line
        if above <= 0:
            yield block
        elif data := b"".join(block.data.split(b"\n", above)[above:]):
            yield Block(data, last_line + 1)
