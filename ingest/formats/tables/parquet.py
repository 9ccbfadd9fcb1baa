"""Parquet, through pyarrow, a slice of a row group at a time. Messages count its rows as lines, from 1."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    SETTLING_BYTES,
    SETTLING_ROWS,
    check_header,
    named_columns,
)
from ooc_ingest.formats.tables.records import Flattener, Sample, id_of, sample_columns, value_at
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.table import Table, block_bytes, objects

MAX_COLUMNS = 10_000  # pyarrow holds about 12 KB for each

_FIRST_ROWS = 64


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    with _opened(source, None) as file:
        index = saved_index(file.schema_arrow)
        return settle_columns(recipe, _sample(file, recipe, source.name), source, typed=True, index=index)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    with _opened(source, reading) as file:
        if file.metadata.num_rows == 0:
            return
        sample, index = _sample(file, recipe, source.name), saved_index(file.schema_arrow)
        counted = _counted_index(file.schema_arrow, reading.id) if reading.id not in sample else None
        counted = counted if counted and len(counted) == file.metadata.num_rows else None
        sample |= {} if counted is None else {str(reading.id): []}
        schema = open_schema(recipe, sample, source, reading, fixed=True, index=index)
        own = _column_names(file)
        carried = {name: name if name in own else name.partition(".")[0] for name in schema.carried_columns}
        names = [name for name in own if schema[name].kind != IGNORED]
        numeric = [name for name in _numeric_names(file) if schema[name].kind in (NUMBER, MIXED)]
        done, read = 0, [name for name in own if name in carried.values() or schema[name].kind != IGNORED]
        for rows in _slices(file, read, numeric, block_bytes(recipe, reading)):
            table = Table(schema, reading, np.arange(done + 1, done + 1 + rows.num_rows))
            _fill(table, rows, names, numeric)
            for name, outer in carried.items():
                if outer in own:
                    table.carried[name] = [id_of(value_at(record, name)) for record in _records(rows.select([outer]))]
                elif counted is not None:
                    table.carried[name] = list(map(str, counted[done : done + rows.num_rows]))
            done += rows.num_rows
            echo = None
            if reading.echo:
                echo = [json.dumps(record, ensure_ascii=False, default=str) for record in _records(rows)]
            yield from table.batches(echo)


def saved_index(schema: Any) -> list[str]:
    """The columns in which pandas saved a frame's index."""
    try:
        return [name for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)]
    except (AttributeError, TypeError, KeyError, ValueError):
        return []


def _counted_index(schema: Any, name: str | None) -> range | None:
    """An index of this name that rises evenly, of which pandas saves only the ends."""
    with suppress(AttributeError, TypeError, KeyError, ValueError):
        for index in schema.pandas_metadata["index_columns"] if name else ():
            if isinstance(index, dict) and index["name"] == name:
                return range(index["start"], index["stop"], index["step"])
    return None


def _fill(table: Table, rows: Any, names: list[str], numeric: list[str]) -> None:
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
            entries = _vector_entries(rows.column(name)) if table.schema.recipe.spelling > 1 else None
            if entries is None or not cells.add_vectors(name, *entries):
                cells.add_column(name, *_cells(rows.column(name)))
    cells.finish()


def _vector_entries(column: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The rows, positions and values in a column of plain vectors: lists of numbers, or Spark's structs."""
    import pyarrow

    tests, indices = pyarrow.types, None
    if tests.is_struct(column.type) and [field.name for field in column.type] == ["type", "size", "indices", "values"]:
        is_sparse, _, indices, column = column.flatten()
        if not tests.is_integer(is_sparse.type) or not tests.is_list(indices.type) or is_sparse.null_count:
            return None
        is_sparse = is_sparse.to_numpy() == 0
    if not (tests.is_list(column.type) or tests.is_large_list(column.type) or tests.is_fixed_size_list(column.type)):
        return None
    values = column.flatten()
    if values.null_count or not (tests.is_integer(values.type) or tests.is_floating(values.type)):
        return None
    lengths = column.value_lengths().fill_null(0).to_numpy().astype(np.int64)
    rows = np.repeat(np.arange(len(column)), lengths)
    positions = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    if indices is not None:
        given = indices.flatten()
        if given.null_count or not tests.is_integer(given.type):
            return None
        if (indices.value_lengths().fill_null(0).to_numpy() != lengths * is_sparse).any():
            return None
        positions[is_sparse[rows]] = given.to_numpy()
    return rows, positions, values.to_numpy()


@contextmanager
def _opened(source: Source, reading: Reading | None) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UsageError(f"{source.name} is Parquet, which needs pyarrow: pip install 'ooc[parquet]'") from None
    # A buffer size makes pyarrow stream pages, where it would otherwise load a whole row group.
    options = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
    with source.open_seekable(reading) as stream:
        try:
            with pyarrow.parquet.ParquetFile(stream, **options) as file:
                yield file
        except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
            cause = str(error).strip().partition("\n")[0]
            if isinstance(error, NotImplementedError) or "encrypt" in cause.lower():
                raise DataError(
                    f"{source.name} is Parquet that pyarrow can't read ({cause!r}). Save it another way."
                ) from None
            raise DataError(f"{source.name} is damaged or is not Parquet ({cause!r}). Copy it again.") from None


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


def _sample(file: Any, recipe: Recipe, source: str) -> Sample:
    if file.metadata.num_columns > MAX_COLUMNS:
        raise DataError(
            f"{source} has {file.metadata.num_columns:,} columns, more than the limit of {MAX_COLUMNS:,} for Parquet. "
            "Put the numbers in one column of lists, or save it as CSV."
        )
    names, numeric = _column_names(file), set(_numeric_names(file))
    check_header(names, source)
    others = names if len(names) < 500 else [name for name in names if name not in numeric]
    first = next(_slices(file, others, [], SETTLING_BYTES), None) if others else None
    records = [] if first is None else _records(first[: SETTLING_ROWS if recipe.columns is None else 100])
    found = sample_columns(records, [*others, *named_columns(recipe)])
    sample: Sample = {name: [0.0] * (name in numeric) for name in names}
    return sample | {name: cells for name, cells in found.items() if name not in numeric or any(cells)}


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
        return _times(column)
    try:
        values = column.to_pylist()
    except (OverflowError, ValueError, LookupError):  # a nested time that Python's own types can't hold
        values = column.cast(_without_times(column.type)).to_pylist()
    return [value and dict(value) for value in values] if pyarrow.types.is_map(column.type) else values


def _times(column: Any) -> list[Any]:
    import pyarrow

    try:
        return column.cast(pyarrow.string()).to_pylist()
    except pyarrow.ArrowInvalid:  # a year that has no text, or a time zone that this machine lacks
        if pyarrow.types.is_timestamp(column.type) and column.type.tz:
            return _times(column.cast(pyarrow.timestamp(column.type.unit)))
        counts = column.view(pyarrow.int64() if column.type.bit_width == 64 else pyarrow.int32())
        return counts.cast(pyarrow.string()).to_pylist()


def _without_times(kind: Any) -> Any:
    """The type with each date and time as text."""
    import pyarrow

    tests = pyarrow.types
    if tests.is_struct(kind):
        return pyarrow.struct([field.with_type(_without_times(field.type)) for field in kind])
    if tests.is_map(kind):
        return pyarrow.map_(_without_times(kind.key_type), _without_times(kind.item_type))
    if tests.is_nested(kind):
        return pyarrow.large_list(_without_times(kind.value_type))
    return pyarrow.string() if tests.is_temporal(kind) else kind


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
