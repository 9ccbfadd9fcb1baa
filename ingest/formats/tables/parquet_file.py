"""A Parquet file as Arrow record batches, in bounded memory."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.system import temporary_folder
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.arrow import cells_of
from ooc_ingest.formats.tables.cells import Spans
from ooc_ingest.formats.tables.parquet_layout import footer_bytes, footer_parts, pages_of, row_group_places

MAX_COLUMNS = 10_000  # pyarrow holds about 12 KB for each

# A buffer size makes pyarrow stream pages, where it would otherwise load a whole row group.
_OPTIONS = {"buffer_size": 1 << 14, "pre_buffer": False, "page_checksum_verification": True}
_FOOTER_GROWTH = 9
_BATCH_BYTES = 8 << 20
_CODED_BYTES = 4 << 20  # of a column that is left as codes, since pyarrow adds any plain value to its dictionary
_ROW_GROUP_PLACES: WeakKeyDictionary[Source, list[int]] = WeakKeyDictionary()  # an ingest opens its first input twice


class _Plan(NamedTuple):
    """How to read a row group."""

    column_sets: list[list[str]]  # the pages of each set fit in memory together
    row_bytes: float  # the most that a row is expected to take
    coded: list[str]  # columns of few distinct strings, which are left as codes


class ParquetFile:
    def __init__(self, source: Source, stream: IO[bytes]) -> None:
        self._source, self._stream = source, stream
        # What pages may take together: half of what a decompressor may have.
        self._room = (source.limits.window or 1 << 40) // 2
        length = footer_bytes(stream)
        if length > self._room:
            raise self._too_large("its footer", length, "larger row groups")
        self._footers: Iterator[bytes] = iter(())
        if _FOOTER_GROWTH * length > self._room // 2:
            if source not in _ROW_GROUP_PLACES:
                _ROW_GROUP_PLACES[source] = row_group_places(stream)
            self._footers = footer_parts(stream, _ROW_GROUP_PLACES[source])
        self._file = self._opened(next(self._footers, None))
        self.schema = self._file.schema_arrow
        if self._file.metadata.num_columns > MAX_COLUMNS:
            raise DataError(
                f"{source.name} has {self._file.metadata.num_columns:,} columns, more than the limit of "
                f"{MAX_COLUMNS:,} for Parquet. Put the numbers in one column of lists, or save it as CSV."
            )
        self.rows = self._file.metadata.num_rows
        owners = [field.name for field in self.schema for _ in range(_leaf_count(field.type))]
        self._leaves: dict[str, list[int]] = {name: [] for name in owners}  # the stored columns of each of ours
        for leaf, name in enumerate(owners):
            self._leaves[name].append(leaf)

    def first_rows(self, names: Sequence[str], count: int) -> Iterator[Any]:
        """Up to `count` rows, as batches that each have some of the columns."""
        for group in range(self._file.num_row_groups):
            rows = self._file.metadata.row_group(group).num_rows
            if rows and count > 0:
                column_sets, row_bytes, _ = self._plan(group, names, count)
                wanted = max(min(count, int(_BATCH_BYTES / row_bytes)), 1)
                for columns in column_sets:
                    yield next(self._file.iter_batches(wanted, [group], columns, use_threads=False))
                count = count - rows if wanted >= rows else 0

    def batches(self, names: Sequence[str], cells: int) -> Iterator[Any]:
        """Every row, in batches of at most `cells` cells. It can be called only once."""
        while True:
            for group in range(self._file.num_row_groups):
                if self._file.metadata.row_group(group).num_rows:
                    yield from self._group_batches(group, names, max(cells // max(len(names), 1), 1))
            if (footer := next(self._footers, None)) is None:
                return
            self._file = self._opened(footer)

    def _opened(self, footer: bytes | None) -> Any:
        metadata = None if footer is None else pq.read_metadata(pa.BufferReader(footer))
        return pq.ParquetFile(self._stream, metadata=metadata, **_OPTIONS)

    def _with_dictionaries(self, paths: list[str]) -> Any:
        return pq.ParquetFile(self._stream, metadata=self._file.metadata, read_dictionary=paths, **_OPTIONS)

    def _group_batches(self, group: int, names: Sequence[str], count: int) -> Iterator[Any]:
        """If the columns' pages don't fit together, each set of columns is first decoded to a temporary file."""
        column_sets, row_bytes, coded = self._plan(group, names, count)
        count = max(min(count, int(_BATCH_BYTES / row_bytes)), 1)
        if len(column_sets) == 1:
            file = self._with_dictionaries(coded) if coded else self._file
            yield from file.iter_batches(count, [group], column_sets[0], use_threads=False)
            return
        with ExitStack() as stack:
            readers = []
            for columns in column_sets:
                file = stack.enter_context(tempfile.TemporaryFile(dir=temporary_folder()))
                with pa.ipc.new_stream(file, pa.schema(map(self.schema.field, columns))) as writer:
                    for batch in self._file.iter_batches(count, [group], columns, use_threads=False):
                        writer.write_batch(batch.select(columns))
                file.seek(0)
                readers.append(pa.ipc.open_stream(file))
            for parts in zip(*readers, strict=True):
                arrays = [array for part in parts for array in part.columns]
                yield pa.RecordBatch.from_arrays(arrays, [name for part in parts for name in part.schema.names])

    def _plan(self, group: int, names: Sequence[str], count: int) -> _Plan:
        stored = self._file.metadata.row_group(group)
        column_sets: list[list[str]] = [[]]
        held, row_bytes, coded = 0, 1.0, []
        for name in names:
            own = 0
            for leaf in self._leaves[name]:
                chunk = stored.column(leaf)
                pages = pages_of(self._stream, chunk)
                if pages.value_bytes > self._source.limits.line_bytes:
                    raise DataError(
                        f"{self._source.name}: a cell of the column {name!r} passes the limit of "
                        f"{self._source.limits.line_bytes >> 20} MB. Split it.{self._source.limits.remedy}"
                    )
                value_bytes = max(pages.value_bytes, 8)
                may_swell = chunk.total_uncompressed_size * min(count, stored.num_rows) * len(names) > _BATCH_BYTES
                if may_swell and chunk.physical_type == "BYTE_ARRAY" and "DICTIONARY" in "".join(chunk.encodings):
                    lengths = self._entry_lengths(group, chunk.path_in_schema)
                    value_bytes = max(value_bytes, int(lengths.max(initial=0)))
                    is_only_codes = chunk.total_uncompressed_size <= min(2 * chunk.num_values, _CODED_BYTES)
                    if is_only_codes and 2 * len(lengths) <= count and chunk.path_in_schema == name:
                        coded.append(name)
                row_bytes += value_bytes * chunk.num_values / stored.num_rows
                own += pages.held_bytes
            if own > self._room:
                raise self._too_large(f"a page of the column {name!r}", own, "smaller row groups")
            if held + own > self._room // 2 and column_sets[-1]:
                column_sets.append([])
                held = 0
            column_sets[-1].append(name)
            held += own
        return _Plan(column_sets, row_bytes, coded)

    def _entry_lengths(self, group: int, path: str) -> np.ndarray:
        """Of a column's dictionary. Any number of rows may have an entry, though it is stored once."""
        array = next(self._with_dictionaries([path]).iter_batches(16, [group], [path], use_threads=False)).column(0)
        while pa.types.is_nested(array.type):
            array = array.field(0) if pa.types.is_struct(array.type) else array.values
        entries = cells_of(array.dictionary, rules=0) if pa.types.is_dictionary(array.type) else []
        return entries.lengths if isinstance(entries, Spans) else np.array(list(map(len, entries)))  # type: ignore[arg-type]

    def _too_large(self, what: str, size: int, otherwise: str) -> DataError:
        enough = -(-6 * size // (64 << 20)) * 64
        return DataError(
            f"{self._source.name}: {what} takes {size >> 20:,} MB, which is too much for this --memory. "
            f"Use --memory {enough}MB, or save the file with {otherwise}."
        )


def _leaf_count(kind: Any) -> int:
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(index).type) for index in range(kind.num_fields)) or 1
