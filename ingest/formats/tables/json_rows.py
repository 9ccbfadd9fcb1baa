"""JSON objects as a table's rows, whether they came a line each or in an array."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.cells import ColumnCells, Spans, as_list
from ooc_ingest.formats.tables.columns import Schema, folded, named_columns
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.records import (
    TOO_DEEP,
    Sample,
    columns_of,
    inner_cells,
    sample_columns,
    sample_of_columns,
    value_at,
)
from ooc_ingest.formats.tables.settling import open_schema
from ooc_ingest.formats.tables.table import MAX_CELLS, Table

DECODER = json.JSONDecoder(strict=False)  # a raw tab in a string can mean only one thing
TOO_MANY = f"the row has more than the limit of {MAX_CELLS:,} values."
LONG_NUMBER = "has a number with thousands of digits. Put it in quotes."

_AS_WRITTEN = json.JSONDecoder(strict=False, parse_float=str, parse_constant=str)
_MANY_KEYS = 1000
_ONE_A_LINE = "Put one JSON object on each line, or all of them in one array."
_TO_RECORDS = "Save it with to_json(orient='records', lines=True, date_format='iso')."
_KEY = r'\s*"((?:[^"\\]|\\.)*+)"\s*:\s*'
_NUMBERED = re.compile(rf'\s*\{{{_KEY}\{{\s*"[0-9]+"\s*:')
_WRAPPED = re.compile(rf"\s*\{{{_KEY}\[\s*\{{")
_ORIENTS = re.compile(r'\s*\{\s*(?:"columns"\s*:\s*\[[^\]]*+\]\s*,\s*"(?:index|data)"|"schema"\s*:\s*\{\s*"fields")')


class Row(NamedTuple):
    line: int
    written: str
    record: dict[str, Any] | str  # or what is wrong with it


class Rows(NamedTuple):
    """The fields of many a Row. Sound rows may come as columns, in place of records."""

    lines: Sequence[int]
    written: Sequence[str]
    records: Sequence[Any] = ()
    columns: dict[str, ColumnCells] | None = None

    @classmethod
    def of(cls, rows: list[Row]) -> Rows:
        lines, written, records = zip(*rows, strict=True)
        return cls(lines, written, records)


def has_too_many(text: str) -> bool:
    return len(text) > MAX_CELLS and sum(map(text.count, ",[{")) > MAX_CELLS


def parse_row(line: str) -> dict[str, Any] | str:
    """The object, or what is wrong with the line."""
    if has_too_many(line):
        return f"{TOO_MANY} {_ONE_A_LINE}"
    try:
        record = DECODER.decode(line)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").lower()
        return f"{quoted(line)} is not JSON: {cause} at character {error.colno}. {_ONE_A_LINE}"
    except ValueError:
        return f"{quoted(line)} {LONG_NUMBER}"
    except RecursionError:
        return TOO_DEEP
    return record if isinstance(record, dict) else f"{quoted(line)} is not a JSON object. {_ONE_A_LINE}"


def refuse_other_layouts(start: str, source: Source, recipe: Recipe) -> None:
    """Name a file that is one object around a whole table. `start` is its first text, cut anywhere."""
    known = {folded(name) for name in named_columns(recipe)}
    try:
        record, end = DECODER.raw_decode(start.lstrip())
    except json.JSONDecodeError:  # too long for `start`, so only its first keys can tell
        by_column, wrapped = _NUMBERED.match(start), _WRAPPED.match(start)
        by_row = re.match(r'\s*\{\s*"[0-9]+"\s*:\s*\{', start)
        is_table, wrapper = bool(by_column or by_row), wrapped and wrapped[1]
        if re.search(r"\}[ \t\r]*\n\s*\{", start) or len(start) < 1 << 12 or folded(wrapper or "") in known:
            return
    except (ValueError, RecursionError):
        return
    else:
        if not isinstance(record, dict) or start.lstrip()[end:].strip():
            return
        if any(
            value is not None and not isinstance(value, dict) for key, value in record.items() if folded(key) in known
        ):
            return
        inner = [tuple(value) if isinstance(value, dict) else () for value in record.values()]
        is_table = len(set(inner)) == 1 and bool(inner[0]) and not any("." in name for name in known)
        wrapper = next((key for key, value in record.items() if _are_rows(value, known)), None)
    if is_table or _ORIENTS.match(start):
        raise DataError(f"{source.name} is a data frame in one JSON object, as pandas writes by default. {_TO_RECORDS}")
    if wrapper:
        raise DataError(
            f"{source.name} is one JSON object with its rows under {quoted(wrapper)}. Take them out, as in "
            f"jq -c '.[{json.dumps(wrapper[:60])}][]'"
        )


def _are_rows(value: Any, known: set[str]) -> bool:
    first = value[0] if isinstance(value, list) and value else None
    return isinstance(first, dict) and not known.isdisjoint(map(folded, first))


def sample_of(rows: list[Row], source: Source, recipe: Recipe) -> Sample:
    records = [row.record for row in rows if isinstance(row.record, dict)]
    if rows and not records:
        raise DataError(f"{source.name}, line {rows[0].line}: {rows[0].record}")
    columns = columns_of(records) if records and len(records[0]) < _MANY_KEYS else None
    return sample_columns(records, named_columns(recipe)) if columns is None else sample_of_columns(columns, recipe)


def read_rows(
    source: Source, recipe: Recipe, reading: Reading, sample: Sample, chunks: Iterable[Rows]
) -> Iterator[Batch]:
    schema = open_schema(recipe, sample, source, reading, fixed=False)
    return table_batches(map(partial(_table, schema, reading), chunks), recipe.sequences)


def _table(schema: Schema, reading: Reading, rows: Rows) -> Table:
    table = Table(schema, reading, np.array(rows.lines, np.int64))
    table.faults = {row: record for row, record in enumerate(rows.records) if isinstance(record, str)}
    table.add_records([{} if isinstance(record, str) else record for record in rows.records])
    for name, column in (rows.columns or {}).items():
        table.add_column(name, column)
    for name in schema.carried_columns:
        if rows.columns is None:
            cells = [value_at(record, name) for record in rows.records]
        else:
            outer = name if name in rows.columns else name.partition(".")[0]
            cells = list(as_list(inner_cells(rows.columns.get(outer, [None] * len(table)), outer, name)))
        for row in [row for row, cell in enumerate(cells) if type(cell) is float]:
            cells[row] = value_at(_AS_WRITTEN.decode(rows.written[row]), name)
        table.carried[name] = cells
    if reading.echo:
        table.echo = Spans.of([re.sub(r"\s*\n\s*", " ", written) for written in rows.written])
    return table
