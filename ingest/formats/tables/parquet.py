"""Parquet, through pyarrow. Messages count its rows as lines, from 1."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.cells import Spans, as_list
from ooc_ingest.formats.tables.columns import IGNORED, Schema, check_header, sample_rows
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.records import Sample, sample_of_columns
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.slicing import HeldColumn, sliced_tables
from ooc_ingest.formats.tables.table import Table

if TYPE_CHECKING:
    from ooc_ingest.formats.tables.parquet_file import ParquetFile


def resolve(recipe: Recipe, source: Source) -> Recipe:
    with _opened(source, None) as file:
        from ooc_ingest.formats.tables.arrow import class_names, saved_index

        index = [name for name in saved_index(file.schema) if isinstance(name, str)]
        recipe = settle_columns(recipe, _sample(file, recipe, source), source, typed=True, index=index)
        return replace(recipe, class_names=class_names(file.schema, recipe.label))


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    with _opened(source, reading) as file:
        from ooc_ingest.formats.tables.arrow import class_names, saved_index

        if file.rows == 0:
            return
        if recipe.class_names:
            recipe = replace(recipe, class_names=class_names(file.schema, recipe.label) or recipe.class_names)
        index = saved_index(file.schema)
        counted = _counted_indexes(index, file)
        sample: Sample = {name: [] for name in counted if name in (reading.id, *reading.carried)}
        sample |= _sample(file, recipe, source)
        stored_index = [name for name in index if isinstance(name, str)]
        schema = open_schema(recipe, sample, source, reading, fixed=True, index=stored_index)
        yield from table_batches(_tables(file, schema, reading, counted), recipe, reading)


def _tables(file: ParquetFile, schema: Schema, reading: Reading, counted: dict[str, range]) -> Iterator[Table]:
    from ooc_ingest.formats.tables.arrow import integers

    own = _column_names(file)
    carried = {name if name in own else name.partition(".")[0] for name in schema.carried_columns}
    names = [name for name in own if schema[name].kind != IGNORED or name in carried]
    added = [name for name in names if schema[name].kind != IGNORED]
    done = 0
    for batch in file.batches(names, reading.batch_nonzeros):
        lines = range(done + 1, done + 1 + batch.num_rows)
        for name in schema.carried_columns:
            if name in counted and name not in own:
                batch = batch.append_column(name, integers(counted[name][done : done + len(lines)]))
        columns = _columns(batch, schema.recipe)
        for table, part in sliced_tables(columns, added, len(names), lines, schema, reading):
            if reading.echo:
                rows = zip(*(as_list(columns[name].cells(part)) for name in names), strict=True)
                records = (dict(zip(names, row, strict=True)) for row in rows)
                table.echo = Spans.of([json.dumps(record, ensure_ascii=False, default=str) for record in records])
            yield table
        done += len(lines)


def _columns(batch: Any, recipe: Recipe) -> dict[str, HeldColumn]:
    from ooc_ingest.formats.tables.arrow import ArrowColumn

    pairs = zip(batch.schema, batch.columns, strict=True)
    return {field.name: ArrowColumn(array, field, recipe.spelling, nan_is_missing=False) for field, array in pairs}


def _counted_indexes(index: list[Any], file: ParquetFile) -> dict[str, range]:
    """The indexes that rise evenly, of which pandas saves only the ends."""
    try:
        found = {it["name"]: range(it["start"], it["stop"], it["step"]) for it in index if isinstance(it, dict)}
    except (TypeError, KeyError, ValueError):
        return {}
    return {name: values for name, values in found.items() if name and len(values) == file.rows}


def _column_names(file: ParquetFile) -> list[str]:
    """Without the row numbers that pandas adds."""
    return [name for name in file.schema.names if not name.startswith("__index_level_")]


def _sample(file: ParquetFile, recipe: Recipe, source: Source) -> Sample:
    """Once the recipe is settled, only nested columns, dates and what may be an index are looked at."""
    names = _column_names(file)
    check_header(names, source.name)
    schema = Schema(recipe, names, source.name)
    columns: dict[str, list[Any]] = {name: [] for name in names}
    wanted = [name for name in names if schema.needs_sample(name) or file.schema.field(name).type.num_fields]
    for batch in file.first_rows(wanted, sample_rows(recipe, len(wanted))) if wanted else ():
        for name, column in _columns(batch, recipe).items():
            columns[name] += as_list(column.cells(slice(None)))
    return sample_of_columns(columns, recipe)


@contextmanager
def _opened(source: Source, reading: Reading | None) -> Iterator[ParquetFile]:
    if "pyarrow" not in sys.modules:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own allocator keeps 50 MB that it has freed
    try:
        import pyarrow
    except ImportError:
        raise UsageError(f"{source.name} is Parquet, which needs pyarrow: pip install 'ooc[parquet]'") from None
    from ooc_ingest.formats.tables.parquet_file import ParquetFile

    with source.open_seekable(reading) as stream:
        try:
            yield ParquetFile(source, stream)
        except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            if isinstance(error, NotImplementedError) or "encrypt" in cause.lower():
                raise DataError(
                    f"{source.name} is Parquet that pyarrow can't read ({cause!r}). Save it another way."
                ) from None
            raise DataError(f"{source.name} is damaged or is not Parquet ({cause!r}). Copy it again.") from None
