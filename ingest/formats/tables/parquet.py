"""Parquet, through pyarrow, a slice of a row group at a time. Messages count its rows as lines, from 1."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    IGNORED,
    MIXED,
    NUMBER,
    SAMPLE_BYTES,
    SAMPLE_ROWS,
    Schema,
    check_header,
    named_columns,
    settle_columns,
)
from ooc_ingest.formats.tables.records import Flattener, sample_columns
from ooc_ingest.formats.tables.table import Table, block_bytes, objects

MAX_COLUMNS = 10_000  # pyarrow holds about 12 KB for each

_FIRST_ROWS = 64


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    with _opened(source, None) as file:
        return settle_columns(recipe, _sample(file, recipe, source.name), source.name, typed=True)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    with _opened(source, reading) as file:
        if file.metadata.num_rows == 0:
            return
        schema = Schema(recipe, _sample(file, recipe, source.name), source.name)
        schema.check(reading, fixed=True)
        names = [name for name in _column_names(file) if schema[name].kind != IGNORED]
        numeric = [name for name in _numeric_names(file) if schema[name].kind in (NUMBER, MIXED)]
        done = 0
        for rows in _slices(file, names, numeric, block_bytes(recipe, reading)):
            table = Table(schema, reading, np.arange(done + 1, done + 1 + rows.num_rows))
            cells, taken = Flattener(table), set()
            if numeric:
                part = rows.select(numeric)
                numbers = part.to_tensor(null_to_nan=True).to_numpy().astype(np.float64)
                nans = np.count_nonzero(np.isnan(numbers))
                if nans == 0 or nans == sum(column.null_count for column in part.columns):  # a true NaN is a fault
                    cells.add_block(numeric, numbers)
                    taken = set(numeric)
            for name in names:
                if name not in taken:
                    cells.add_column(name, *_cells(rows.column(name)))
            cells.finish()
            done += rows.num_rows
            echo = None
            if reading.echo:
                echo = [json.dumps(record, ensure_ascii=False, default=str) for record in _records(rows)]
            yield table.batch(echo)


@contextmanager
def _opened(source: Source, reading: Reading | None) -> Iterator[Any]:
    """Without a `reading`, a pipe is not used up."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UsageError(f"{source.name} is Parquet, which needs pyarrow: pip install 'ooc[parquet]'") from None
    with ExitStack() as stack:
        if source.path is None or source.size is None or source.compression:
            if reading is None and source.size is None:
                raise UsageError(f"Parquet keeps its index at its end, so {source.name} can't be a pipe. Give a file.")
            stream: Any = stack.enter_context(tempfile.TemporaryFile())
            with source.open(reading) as plain:
                shutil.copyfileobj(plain, stream)
        else:
            stream = str(source.path)
        try:
            # A buffer size makes pyarrow stream pages, where it would otherwise load a whole row group.
            options = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
            yield stack.enter_context(pyarrow.parquet.ParquetFile(stream, **options))
        except (pyarrow.ArrowException, OSError, UnicodeDecodeError, OverflowError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise DataError(f"{source.name} is damaged or is not Parquet ({cause!r}). Copy it again.") from None
        if reading and reading.on_bytes and isinstance(stream, str):
            reading.on_bytes(source.size or 0)


def _column_names(file: Any) -> list[str]:
    """Without the row numbers that pandas adds."""
    return [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]


def _numeric_names(file: Any) -> list[str]:
    import pyarrow

    numeric = {
        field.name
        for field in file.schema_arrow
        if pyarrow.types.is_integer(field.type) or field.type in (pyarrow.float32(), pyarrow.float64())
    }
    return [name for name in _column_names(file) if name in numeric]


def _sample(file: Any, recipe: Recipe, source: str) -> dict[str, list[Any]]:
    if file.metadata.num_columns > MAX_COLUMNS:
        raise DataError(
            f"{source} has {file.metadata.num_columns:,} columns, more than the limit of {MAX_COLUMNS:,} for Parquet. "
            "Put the numbers in one column of lists, or save it as CSV."
        )
    names, numeric = _column_names(file), set(_numeric_names(file))
    check_header(names, source)
    others = [name for name in names if name not in numeric]
    first = next(_slices(file, others, [], SAMPLE_BYTES), None) if others else None
    records = [] if first is None else _records(first[:SAMPLE_ROWS])
    sample: dict[str, list[Any]] = {name: [0.0] * (name in numeric) for name in names}
    return sample | sample_columns(records, [*others, *named_columns(recipe)])


def _slices(file: Any, names: list[str], numeric: list[str], size: int) -> Iterator[Any]:
    """Record batches that would take about `size` bytes as text.

    Sizes in the file say little of that, since repeated values are stored once. So the first rows are measured too.
    """
    others = set(names) - set(numeric)
    for group in range(file.num_row_groups):
        stored = file.metadata.row_group(group)
        if stored.num_rows == 0:
            continue
        row_bytes = max(stored.total_byte_size / stored.num_rows - 8 * len(numeric), 8)
        if others:
            first = next(file.iter_batches(_FIRST_ROWS, [group], sorted(others), use_threads=False))
            row_bytes = max(row_bytes, first.nbytes / first.num_rows)
        count = max(1, int(size / (row_bytes + 3 * len(numeric))))
        for rows in file.iter_batches(count, [group], names, use_threads=False):
            step = max(1, rows.num_rows * 2 * size // max(rows.select(list(others)).nbytes, 1))
            yield from (rows[start : start + step] for start in range(0, rows.num_rows, step))


def _records(rows: Any) -> list[dict[str, Any]]:
    columns = [_python_values(column) for column in rows.columns]
    return [dict(zip(rows.schema.names, values, strict=True)) for values in zip(*columns, strict=True)]


def _python_values(column: Any) -> list[Any]:
    import pyarrow

    if pyarrow.types.is_temporal(column.type):
        column = column.cast(pyarrow.string())
    values = column.to_pylist()
    return [value and dict(value) for value in values] if pyarrow.types.is_map(column.type) else values


def _cells(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are not null, and where they are."""
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    present, kind = column.is_valid().to_numpy(zero_copy_only=False), column.type
    column = column.drop_null()
    tests = pyarrow.types
    if any(
        test(kind)
        for test in (tests.is_integer, tests.is_floating, tests.is_boolean, tests.is_string, tests.is_large_string)
    ):
        return column.to_numpy(zero_copy_only=False), present
    return objects(_python_values(column)), present
