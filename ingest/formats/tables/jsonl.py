"""JSON Lines: an object a line, whose keys are a table's columns. Any row may lack any key."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import head_text, text_blocks
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import SAMPLE_BYTES, SAMPLE_ROWS, Schema, named_columns, settle_columns
from ooc_ingest.formats.tables.records import TOO_DEEP, Flattener, sample_columns
from ooc_ingest.formats.tables.table import MAX_CELLS, Table, block_bytes

_ONE_A_LINE = "Put one JSON object on each line; for an array, `jq -c '.[]'` does it."
_DECODER = json.JSONDecoder(strict=False)  # a raw tab in a string can mean only one thing


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    return settle_columns(recipe, _sample(source, recipe), source.name, typed=True)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    schema = Schema(recipe, _sample(source, recipe), source.name)
    if schema.header:
        schema.check(reading, fixed=False)
    for block in text_blocks(source, recipe.encoding, reading, size=block_bytes(recipe, reading)):
        lines = {
            number: line
            for number, line in enumerate(block.data.decode().split("\n"), block.first_line)
            if line.strip()
        }
        if not lines:
            continue
        table = Table(schema, reading, np.array(list(lines), np.int64))
        cells = Flattener(table)
        for row, record in enumerate(map(_parse, lines.values())):
            if isinstance(record, str):
                table.refuse(row, record)
            else:
                for name, value in record.items():
                    cells.add(row, name, value)
        cells.finish()
        yield table.batch(list(lines.values()) if reading.echo else None)


def _parse(line: str) -> dict[str, Any] | str:
    """The object, or what is wrong with the line."""
    if len(line) > MAX_CELLS and sum(map(line.count, ",[{")) > MAX_CELLS:
        return f"the row has more than the limit of {MAX_CELLS:,} values. {_ONE_A_LINE}"
    try:
        record = _DECODER.decode(line)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").lower()
        return f"{quoted(line)} is not JSON: {cause} at character {error.colno}. {_ONE_A_LINE}"
    except ValueError:
        return f"{quoted(line)} has a number with thousands of digits. Put it in quotes."
    except RecursionError:
        return TOO_DEEP
    return record if isinstance(record, dict) else f"{quoted(line)} is not a JSON object. {_ONE_A_LINE}"


def _sample(source: Source, recipe: Recipe) -> dict[str, list[Any]]:
    numbered = enumerate(head_text(source, recipe.encoding, SAMPLE_BYTES).split("\n"), 1)
    parsed = {
        number: _parse(line) for number, line in islice((pair for pair in numbered if pair[1].strip()), SAMPLE_ROWS)
    }
    records = [record for record in parsed.values() if isinstance(record, dict)]
    if parsed and not records:
        raise DataError(f"{source.name}, line {min(parsed)}: {parsed[min(parsed)]}")
    return sample_columns(records, named_columns(recipe))
