"""JSON objects as a table's rows, a line each or in an array. Any row may lack any key."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.cells import ColumnCells, Spans, as_list
from ooc_ingest.formats.tables.columns import Schema, folded, named_columns, sample_size
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.json_texts import (
    AS_RECORDS,
    DECODER,
    TOO_MANY,
    RowTexts,
    fault_of,
    has_too_many,
    row_texts,
)
from ooc_ingest.formats.tables.records import (
    Sample,
    columns_of,
    inner_cells,
    sample_columns,
    sample_of_columns,
    value_at,
)
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.table import MAX_CELLS, Table, block_bytes

_AS_WRITTEN = json.JSONDecoder(strict=False, parse_float=str, parse_constant=str)
_MANY_KEYS = 1000
_PIECE_ROWS = 256


def resolve(recipe: Recipe, source: Source) -> Recipe:
    return settle_columns(recipe, _sample(source, recipe), source, typed=True)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    schema = open_schema(recipe, _sample(source, recipe), source, reading, fixed=False)
    chunks = row_texts(source, recipe.encoding, reading, block_bytes(recipe, reading))
    return table_batches((_table(rows, schema, reading) for rows in chunks), recipe, reading)


def _sample(source: Source, recipe: Recipe) -> Sample:
    count, size = sample_size(recipe)
    with closing(row_texts(source, recipe.encoding, Reading(), size, peek=True)) as chunks:
        lines, texts = next(chunks, ([], []))
    parsed = list(map(_record, texts[:count]))
    records = [record for record in parsed if isinstance(record, dict)]
    if parsed and not records:
        raise DataError(f"{source.name}, line {lines[0]}: {parsed[0]}")
    if len(parsed) == 1:
        _refuse_whole_table(records[0], source, recipe)
    columns = columns_of(records) if records and len(records[0]) < _MANY_KEYS else None
    return sample_columns(records, named_columns(recipe)) if columns is None else sample_of_columns(columns, recipe)


def _refuse_whole_table(record: dict[str, Any], source: Source, recipe: Recipe) -> None:
    """Stop if a file's only object is not a row, but holds all of them."""
    known = {folded(name) for name in named_columns(recipe)}
    if any(folded(key) in known and not isinstance(value, dict | None) for key, value in record.items()):
        return
    inner_keys = {tuple(value) if isinstance(value, dict) else () for value in record.values()}
    is_grid = len(inner_keys) == 1 and all(inner_keys) and not any("." in name for name in known)
    if is_grid or ("data" in record and ("columns" in record or "schema" in record)):
        raise DataError(f"{source.name} is a data frame in one JSON object, as pandas writes by default. {AS_RECORDS}")
    for key, value in record.items():
        first = value[0] if isinstance(value, list) and value else None
        if isinstance(first, dict) and not known.isdisjoint(map(folded, first)):
            raise DataError(
                f"{source.name} is one JSON object with its rows under {quoted(key)}. Take them out, as in "
                f"jq -c '.[{json.dumps(key[:60])}][]'"
            )


def _table(rows: RowTexts, schema: Schema, reading: Reading) -> Table:
    table = Table(schema, reading, np.array(rows.lines, np.int64))
    columns = _columns(rows.texts)
    records = list(map(_record, rows.texts)) if columns is None else []
    table.faults = {row: record for row, record in enumerate(records) if isinstance(record, str)}
    table.add_records([{} if isinstance(record, str) else record for record in records])
    for name, column in (columns or {}).items():
        table.add_column(name, column)
    for name in schema.carried_columns:
        if columns is None:
            cells = [value_at(record, name) for record in records]
        else:
            outer = name if name in columns else name.partition(".")[0]
            cells = list(as_list(inner_cells(columns.get(outer, [None] * len(table)), outer, name)))
        for row in [row for row, cell in enumerate(cells) if type(cell) is float]:
            cells[row] = value_at(_AS_WRITTEN.decode(rows.texts[row]), name)
        table.carried[name] = cells
    if reading.echo:
        table.echo = Spans.of([re.sub(r"\s*[\r\n]\s*", " ", text) for text in rows.texts])
    return table


def _record(text: str) -> dict[str, Any] | str:
    """The object, or what is wrong with the text. Python's json module takes more than msgspec does, such as NaN."""
    if has_too_many(text):
        return TOO_MANY
    try:
        try:
            record = msgspec.json.decode(text)
        except msgspec.DecodeError:
            record = DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        return fault_of(error)
    return record if isinstance(record, dict) else f"{quoted(text)} is not a JSON object. {AS_RECORDS}"


def _columns(texts: list[str]) -> dict[str, ColumnCells] | None:
    """The rows by column, if all are sound objects that have many of the first rows' keys, and no others.

    A few rows are decoded at a time, and their strings joined while they are in the cache. That is three times as fast.
    """
    if max(map(len, texts)) > MAX_CELLS:
        return None
    with suppress(ValueError, TypeError, RecursionError):
        names = tuple(dict.fromkeys(chain.from_iterable(map(msgspec.json.decode, texts[: len(texts) // 50 + 1]))))
        if len(names) <= _MANY_KEYS and 4 * len(names) * len(texts) <= sum(map(len, texts)):
            decode, pieces = _decoder(names).decode, []
            for start in range(0, len(texts), _PIECE_ROWS):
                rows = map(msgspec.structs.astuple, map(decode, texts[start : start + _PIECE_ROWS]))
                pieces.append(list(map(_joined, zip(*rows, strict=True))))
            return dict(zip(names, map(_column, zip(*pieces, strict=True)), strict=True))
    return None


@lru_cache(maxsize=4)
def _decoder(names: tuple[str, ...]) -> msgspec.json.Decoder[Any]:
    """It makes no dict of a row, and no string of a key."""
    keys = {f"field{number}": name for number, name in enumerate(names)}
    fields = [(field, Any, None) for field in keys]
    return msgspec.json.Decoder(msgspec.defstruct("Row", fields, rename=keys, forbid_unknown_fields=True, gc=False))


def _joined(cells: Sequence[Any]) -> str | Sequence[Any]:
    """If they are all strings without NUL, one string that has NUL after each."""
    with suppress(TypeError):
        joined = "\0".join(cells) + "\0"
        return joined if joined.count("\0") == len(cells) else cells
    return cells


def _column(pieces: Sequence[Any]) -> ColumnCells:
    if all(isinstance(piece, str) for piece in pieces):
        return Spans.of_ended("".join(pieces))
    return list(chain.from_iterable(piece.split("\0")[:-1] if isinstance(piece, str) else piece for piece in pieces))
