"""JSON Lines: an object a line, whose keys are a table's columns. Any row may lack any key."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import msgspec

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import Block, first_characters, head_text, text_blocks
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables import json as json_array
from ooc_ingest.formats.tables.columns import sample_size
from ooc_ingest.formats.tables.json_rows import Row, Rows, parse_row, read_rows, refuse_other_layouts, sample_of
from ooc_ingest.formats.tables.records import Sample
from ooc_ingest.formats.tables.settling import settle_columns
from ooc_ingest.formats.tables.table import MAX_CELLS, block_bytes

_DECODER = msgspec.json.Decoder(dict)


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
            return Rows(
                range(block.first_line, block.first_line + len(lines)), lines, list(map(_DECODER.decode, lines))
            )
    rows = list(_rows(block))
    return Rows.of(rows) if rows else None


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
