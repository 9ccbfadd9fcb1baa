"""JSON Lines: an object a line, whose keys are a table's columns. Any row may lack any key."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import msgspec

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import Block, first_characters, head_text, text_blocks
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables import json as json_array
from ooc_ingest.formats.tables.cells import ColumnCells, Spans
from ooc_ingest.formats.tables.columns import sample_size
from ooc_ingest.formats.tables.json_rows import Row, Rows, parse_row, read_rows, refuse_other_layouts, sample_of
from ooc_ingest.formats.tables.records import Sample, columns_of
from ooc_ingest.formats.tables.settling import settle_columns
from ooc_ingest.formats.tables.table import MAX_CELLS, block_bytes

_DECODER = msgspec.json.Decoder(dict)
_PIECE_ROWS, _MOST_NEW_KEYS = 256, 4


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    if _is_indented(source, recipe):
        return json_array.resolve(recipe, source)
    return settle_columns(recipe, _sample(source, recipe), source, typed=True)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    if _is_indented(source, recipe) and reading.byte_range is None:
        return json_array.read(source, recipe, reading)
    blocks = text_blocks(source, recipe.encoding, reading, size=block_bytes(recipe, reading))
    return read_rows(source, recipe, reading, _sample(source, recipe), _chunks(blocks, source, reading))


def _is_indented(source: Source, recipe: Recipe) -> bool:
    """Whether the objects take several lines each, as jq prints them. It refuses a table in one object."""
    start = first_characters(source, recipe.encoding)
    refuse_other_layouts(start, source, recipe)
    return start.lstrip().partition("\n")[0].strip() == "{"


def _rows(block: Block) -> Iterator[Row]:
    lines = enumerate(block.data.decode().split("\n"), block.first_line)
    return (Row(number, line, parse_row(line)) for number, line in lines if line.strip())


def _sample(source: Source, recipe: Recipe) -> Sample:
    count, size = sample_size(recipe)
    block = Block(head_text(source, recipe.encoding, size).encode(), 1)
    return sample_of(list(islice(_rows(block), count)), source, recipe)


def _parsed(block: Block) -> Rows | None:
    """msgspec reads a block of sound objects. Python's json module takes a little more, and says what is wrong."""
    lines = block.data.decode().split("\n")[:-1]
    if max(map(len, lines)) <= MAX_CELLS:
        with suppress(ValueError, RecursionError):
            numbers, columns = range(block.first_line, block.first_line + len(lines)), _columns(lines)
            return Rows(numbers, lines, list(map(_DECODER.decode, lines)) if columns is None else (), columns)
    rows = list(_rows(block))
    return Rows.of(rows) if rows else None


def _columns(lines: list[str]) -> dict[str, ColumnCells] | None:
    """None if most rows lack most keys.

    A few rows are decoded at a time, and their strings joined while they are in the cache. That is three times as fast.
    """
    pieces: list[tuple[int, dict[str, str | list[Any]]]] = []
    for start in range(0, len(lines), _PIECE_ROWS):
        records = list(map(_DECODER.decode, lines[start : start + _PIECE_ROWS]))
        columns = columns_of(records)
        if columns is None or (pieces and len(columns.keys() - pieces[0][1].keys()) > _MOST_NEW_KEYS):
            return None
        pieces.append((len(records), {name: _joined(cells) for name, cells in columns.items()}))
    names = dict.fromkeys(name for _, piece in pieces for name in piece)
    return {name: _column([piece.get(name) or [None] * count for count, piece in pieces]) for name in names}


def _joined(cells: list[Any]) -> str | list[Any]:
    """If they are all strings without NUL, one string that has NUL after each."""
    with suppress(TypeError):
        joined = "\0".join(cells) + "\0"
        return joined if joined.count("\0") == len(cells) else cells
    return cells


def _column(pieces: list[Any]) -> ColumnCells:
    if all(isinstance(piece, str) for piece in pieces):
        return Spans.of_ended("".join(pieces))
    return list(chain.from_iterable(piece.split("\0")[:-1] if isinstance(piece, str) else piece for piece in pieces))


def _chunks(blocks: Iterable[Block], source: Source, reading: Reading) -> Iterator[Rows]:
    expected, warned = None, reading.labels_required
    for rows in filter(None, map(_parsed, blocks)):
        expected = expected or rows.lines[0]
        if not warned and rows.lines[-1] - expected >= len(rows.lines):
            line = next(line for line, found in enumerate(rows.lines, expected) if found != line)
            reading.warn(f"{source.name}, line {line}: an empty line is no row, and gets no answer. Write one as {{}}.")
            warned = True
        expected = rows.lines[-1] + 1
        yield rows
