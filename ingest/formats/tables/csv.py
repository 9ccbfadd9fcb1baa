"""CSV and TSV with a header, as spreadsheets, databases and pandas save them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, compress, pairwise
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import Block, head_text, text_blocks
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    IGNORED,
    LABEL,
    MIXED,
    NUMBER,
    SAMPLE_BYTES,
    SAMPLE_ROWS,
    WEIGHT,
    Schema,
    check_header,
    folded,
    named_columns,
    settle_columns,
)
from ooc_ingest.formats.tables.csv_records import Records, csv, quoting_reader, split_records
from ooc_ingest.formats.tables.numbers import Decimals
from ooc_ingest.formats.tables.table import MAX_CELLS, Cells, Table, block_bytes, objects

_DELIMITERS = "\t,;|"
_TITLE_LINES = 50
_TOTALS = ("total", "totals", "grand total", "sum")


class _Head(NamedTuple):
    delimiter: str
    header: list[str]  # a name is empty where a column has none
    line: int  # the header's first
    last_line: int
    sample: dict[str, list[str]]


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    return settle_columns(recipe, _read_head(source, recipe).sample, source.name, typed=False)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    head = _read_head(source, recipe)
    if not head.header:
        return
    schema = Schema(recipe, head.sample, source.name)
    schema.check(reading, fixed=True)
    numeric = (cells for name, cells in head.sample.items() if schema[name].kind in (NUMBER, MIXED, WEIGHT))
    usual = "comma" if head.delimiter == ";" else "point"
    decimals = Decimals.of(map(str.strip, chain.from_iterable(numeric)), recipe.decimal, usual)
    blocks = _below(text_blocks(source, recipe.encoding, reading, size=block_bytes(recipe, reading)), head.last_line)
    rows = (_data_rows(records, head.header) for records in split_records(blocks, head.delimiter, len(head.header)))
    to_the_end = reading.byte_range is None or reading.byte_range.stop == source.size
    for records, following in pairwise(chain((records for records in rows if records.cells), [None])):
        assert records is not None
        table = Table(schema, reading, np.array(records.lines, np.int64), decimals)
        _fill(table, records, head)
        if following is None and to_the_end and _is_total(records.cells[-1], head, schema):
            table.refuse(
                len(records.cells) - 1, "the last row looks like a total. Remove it, or move it up if it is data."
            )
        yield table.batch(records.written if reading.echo else None)


def _is_total(row: list[str], head: _Head, schema: Schema) -> bool:
    """Whether the row holds the word Total, which other rows don't, and numbers, and nothing else."""
    filled = [(name, cell) for name, cell in zip(head.header, row, strict=False) if name and cell.strip()]
    others = [(name, cell) for name, cell in filled if schema[name].kind not in (NUMBER, WEIGHT)]
    if len(others) != 1 or len(filled) == 1:
        return False
    name, cell = others[0]
    return folded(cell).rstrip(":") in _TOTALS and head.sample[name].count(cell) < 2


def _read_head(source: Source, recipe: Recipe) -> _Head:
    """The header is the line near the top, and the delimiter the one, that give most of the recipe's names."""
    text = head_text(source, recipe.encoding, SAMPLE_BYTES)
    wanted = set(map(folded, named_columns(recipe)))
    top = text.lstrip("\n").split("\n", _TITLE_LINES)[:_TITLE_LINES]
    blank = len(text) - len(text.lstrip("\n"))
    best, chosen = (-1, False, 0, 0), None
    for index in range(len(top)):
        if best[:2] == (len(wanted), True):
            break
        for delimiter in _DELIMITERS:
            if not (delimiter != "\t") <= top[index].count(delimiter) < MAX_CELLS:
                continue
            reader = quoting_reader(top, index, delimiter)
            try:
                names = [" ".join(name.split()) for name in next(reader)]
            except csv.Error:
                continue
            named = set(map(folded, filter(None, names)))
            rank = (len(wanted & named), len(named) > 1, -index, len(names))
            if named and rank > best:
                while not names[-1]:
                    names.pop()
                best, chosen = rank, _Head(delimiter, names, blank + index + 1, blank + index + reader.line_num, {})
    if chosen is None:
        return _Head("\t", [], 0, 0, {})
    check_header(chosen.header, f"{source.name}, line {chosen.line}")
    blocks = _below(iter([Block(text.encode(), 1)]), chosen.last_line)
    rows = []
    for records in split_records(blocks, chosen.delimiter, len(chosen.header)):
        records = _data_rows(records, chosen.header)
        rows += [row for index, row in enumerate(records.cells[:SAMPLE_ROWS]) if index not in records.faults]
    return chosen._replace(sample={name: [row[i] for row in rows] for i, name in enumerate(chosen.header) if name})


def _below(blocks: Iterator[Block], last_line: int) -> Iterator[Block]:
    for block in blocks:
        above = last_line + 1 - block.first_line
        if above <= 0:
            yield block
        elif data := b"".join(block.data.split(b"\n", above)[above:]):
            yield Block(data, last_line + 1)


def _data_rows(records: Records, header: list[str]) -> Records:
    """Without empty rows and repeats of the header. A row that is not as wide as the header gets a fault."""
    width, cells, faults = len(header), records.cells, records.faults
    suspects = "", header[-1]
    keep = [True] * len(cells)
    for index in [index for index, row in enumerate(cells) if len(row) != width or row[-1].strip() in suspects]:
        row = [cell.strip() for cell in cells[index]]
        if index in faults:
            continue
        if not any(row):
            keep[index] = width == 1 and '"' in records.written[index]  # how an only cell is written when empty
        elif len(row) < width or any(row[width:]):
            remedy = (
                "Put a cell that holds the delimiter in quotes" if len(row) > width else "Give every row all of them"
            )
            faults[index] = f"{quoted(records.written[index])} has {len(row)} cells, and the header {width}. {remedy}."
        else:
            keep[index] = width == 1 or row[:width] != header
        cells[index] = (cells[index] or [""])[:width]
    if all(keep):
        return records
    position = np.cumsum(keep) - 1
    return Records(
        list(compress(cells, keep)),
        list(compress(records.lines, keep)),
        list(compress(records.written, keep)),
        {int(position[index]): fault for index, fault in faults.items()},
    )


def _fill(table: Table, records: Records, head: _Head) -> None:
    whole = np.ones(len(records.cells), np.bool_)
    for row, fault in records.faults.items():
        table.refuse(row, fault)
        whole[row] = False
    rows = np.flatnonzero(whole)
    grid = objects(list(chain.from_iterable(compress(records.cells, whole)))).reshape(len(rows), len(head.header))
    taken = []
    for index, name in enumerate(head.header):
        if not name:
            # A first column without a name holds the row numbers of pandas or R.
            for row, cell in zip(rows.tolist(), grid[:, index], strict=True) if index else ():
                if cell.strip():
                    table.refuse(row, f"column {index + 1} has no name in the header on line {head.line}. Give it one.")
        elif table.schema[name].kind == LABEL:
            labels = np.full(len(whole), None)
            labels[rows] = grid[:, index]
            table.labels = labels.tolist()
        elif table.schema[name].kind != IGNORED:
            taken.append(index)
    fields = np.array([table.field(head.header[index]) for index in taken], np.int64)
    table.add_strings(Cells(np.repeat(rows, len(taken)), np.tile(fields, len(rows)), grid[:, taken].ravel()))
