"""One-dimensional Zarr v3 arrays as plain files, each with a recorded size and checksum.

zarr makes their metadata and numcodecs their compressed chunks. The files are written and read here, since zarr costs
milliseconds a slice, never syncs, and reads a lost chunk as zeros. An uncompressed array is one chunk, unpadded.

Nothing is read unchecked. A large uncompressed array has a checksum for each page, so that a reader checks only the
pages that it uses. Any other file is checked whole, when it is first used.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from ooc_ingest.base import durable, system
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.jit import cached_result
from ooc_ingest.base.ranges import copy_ranges, offsets_of, read_only
from ooc_ingest.base.sizes import KB, MB
from ooc_ingest.store.kernels import CHECKED_BYTES, matches_pages, positions_in, sum_pages

METADATA = "zarr.json"
_PAGE_SUMS = "checksums"
_PAGED_BYTES = 128 * KB  # A smaller array is as quick to check whole.
_COMPRESSED_CHUNK_BYTES = 2 * MB
_WINDOW_BYTES = 8 * MB
_FETCH_BYTES = 128 * KB  # Linux cuts a request to read ahead at the device's limit, which is rarely less than this
_SYNC_THREADS = 8  # They only wait for the disk, so they don't count against --threads.
_ZSTD_LEVEL = 1


def damaged(path: str | Path, problem: str) -> StorageError:
    return StorageError(
        f"{path} {problem}, so the store is damaged. Restore it from a backup, or ingest again with --overwrite."
    )


@contextlib.contextmanager
def read_errors(path: str | Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise damaged(path, "is missing") from None
    except OSError as error:
        raise StorageError(f"{path} can't be read: {error.strerror}. Check its permissions and its disk.") from None


def checksum(data: bytes | np.ndarray) -> int:
    return google_crc32c.value(data)


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def write_file(path: Path, data: bytes | np.ndarray, lasting: bool = True) -> list[int]:
    """Write without syncing, and return [size, checksum]. The disk starts on a `lasting` file at once."""
    with durable.create_file(path) as file:
        file.write(memoryview(data))  # type: ignore[arg-type]
        if lasting and len(data) > _FETCH_BYTES:
            file.flush()
            system.start_writing(file.fileno())
    return [len(data), checksum(data)]


def tree_of(folder: Path) -> list[Path]:
    below = (Path(parent, name) for parent, folders, files in os.walk(folder) for name in (*folders, *files))
    return [folder, *below]


def sync_all(paths: list[Path]) -> None:
    """Sync files and folders. Doing so together, after the last write, lets them share the disk's waits."""

    def sync(first: int) -> None:
        for path in paths[first::_SYNC_THREADS]:
            if path.is_dir():
                system.sync_directory(path, barrier=False)
            else:
                system.sync_file(path)

    with ThreadPoolExecutor(_SYNC_THREADS, "ooc-sync") as pool:
        list(pool.map(sync, range(_SYNC_THREADS)))


@cached_result
def _array_metadata(dtype: str, compressed: bool) -> bytes:
    """The zarr.json of an array of one item. It is cached, since importing zarr adds half to a small ingest."""
    import zarr
    from zarr.codecs import ZstdCodec

    files: dict[str, Any] = {}
    codecs = [ZstdCodec(level=_ZSTD_LEVEL)] * compressed
    names: Any = {"name": "default", "separator": "."}
    zarr.create_array(files, shape=(1,), dtype=dtype, compressors=codecs, chunk_key_encoding=names)
    return files[METADATA].to_bytes()


def write_array(folder: Path, array: np.ndarray, compressed: bool = False, lasting: bool = True) -> dict[str, Any]:
    """Write an array, and return the record that StoredArray takes."""
    array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
    chunk = max(min(len(array), _COMPRESSED_CHUNK_BYTES // array.itemsize) if compressed else len(array), 1)
    metadata = json.loads(_array_metadata(array.dtype.name, compressed))
    metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"] = [len(array)], [chunk]
    folder.mkdir()
    files = {METADATA: write_file(folder / METADATA, json.dumps(metadata).encode())}
    for number, start in enumerate(range(0, len(array), chunk)):
        data = array[start : start + chunk].view(np.uint8)
        stored = _zstd().encode(data.tobytes().ljust(chunk * array.itemsize, b"\0")) if compressed else data
        files[f"c.{number}"] = write_file(folder / f"c.{number}", stored, lasting)
    if not compressed and array.nbytes > _PAGED_BYTES:
        sums = np.empty(-(-array.nbytes // CHECKED_BYTES), "<u4")
        sum_pages(read_only(array.view(np.uint8)), np.uint32(files["c.0"][1]), sums)
        files[_PAGE_SUMS] = write_file(folder / _PAGE_SUMS, sums.view(np.uint8))
    return {"type": array.dtype.name, "length": len(array), "chunk": chunk, "compressed": compressed, "files": files}


def _zstd() -> Any:
    from numcodecs import Zstd

    return Zstd(_ZSTD_LEVEL)


class StoredArray:
    """Reads one array. It keeps no file open, so any number of them may be used, from any thread."""

    def __init__(self, folder: str | Path, record: dict[str, Any]) -> None:
        self._folder = os.fspath(folder)  # as text, since making Paths would be most of the time that opening takes
        self._first_chunk, self._page_sums = self._path("c.0"), self._path(_PAGE_SUMS)
        self._chunk: int = record["chunk"]
        self._compressed: bool = record["compressed"]
        self._files: dict[str, list[int]] = record["files"]
        self.dtype = np.dtype(record["type"])
        self.length: int = record["length"]
        self.stored_bytes = sum(size for size, _ in self._files.values())
        self._is_paged = _PAGE_SUMS in self._files
        self._is_checked = False  # whether its one chunk has been checked whole

    def _path(self, name: str) -> str:
        return self._folder + os.sep + name

    def check_sizes(self) -> None:
        for name, (expected, _) in self._files.items():
            path = self._path(name)
            try:
                size = os.stat(path).st_size
            except OSError:
                with read_errors(path):  # which costs more than the call, for each of a store's files
                    raise
            if size != expected:
                raise damaged(path, f"has {size:,} bytes where {expected:,} were written")

    def verify(self) -> None:
        self.check_sizes()
        for name in self._files:
            self._verify_file(name)

    def _verify_file(self, name: str) -> None:
        path, (size, expected) = self._path(name), self._files[name]
        found = 0
        for start in range(0, size, MB):
            found = google_crc32c.extend(found, _read_bytes(path, start, min(start + MB, size)))
        if found != expected:
            raise damaged(path, "doesn't match its checksum")

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.length if stop is None else stop
        if self._compressed:
            return self.gather(np.array([start]), np.array([stop]))
        self._check_range(start, stop)
        if start == stop:
            return np.empty(0, self.dtype)
        start, stop = int(start) * self.dtype.itemsize, int(stop) * self.dtype.itemsize
        size, expected = self._files["c.0"]
        if self._is_paged:
            low, high = start & -CHECKED_BYTES, min((stop + CHECKED_BYTES - 1) & -CHECKED_BYTES, size)
            data = _read_bytes(self._first_chunk, low, high)
            self._check_pages(read_only(data), low, np.array([0]), np.array([high - low]))
            return data[start - low : stop - low].view(self.dtype)
        if stop - start < size:
            self._check_whole()
        data = _read_bytes(self._first_chunk, start, stop)
        if stop - start == size and checksum(data) != expected:
            raise damaged(self._first_chunk, "doesn't match its checksum")
        return data.view(self.dtype)

    def take(self, indices: np.ndarray) -> np.ndarray:
        """The items at ascending places."""
        if not len(indices):
            return np.empty(0, self.dtype)
        if self._is_paged and indices[-1] - indices[0] < CHECKED_BYTES * len(indices):
            return self.read(indices[0], indices[-1] + 1)[indices - indices[0]]
        if self._is_paged or self._compressed:
            distinct, places = np.unique(indices, return_inverse=True)
            return self.gather(distinct, distinct + 1)[places]
        return self._searched()[indices]

    def span(self, low: np.uint64, high: np.uint64) -> tuple[int, int]:
        """Where the items from `low` to `high` of an ascending array start and stop."""
        items = self._searched()
        return int(items.searchsorted(low)), int(items.searchsorted(high, "right"))

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each of the sorted keys in an ascending array, or -1."""
        return positions_in(self._searched(), keys)

    def _searched(self) -> np.ndarray:
        """All of an uncompressed array. A large one is mapped, until the last view of it goes."""
        if self.length * self.dtype.itemsize <= _PAGED_BYTES:
            return self.read()
        self._check_whole()
        return self._map(0, self.length * self.dtype.itemsize, None).view(self.dtype)

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Ascending ranges, joined. Only the pages or compressed chunks that they touch are read."""
        width = self.dtype.itemsize
        starts, stops = (ends * width for ends in check_ranges(starts, stops))
        offsets = offsets_of(stops - starts)
        result = np.empty(offsets[-1], np.uint8)
        if not len(result):
            return result.view(self.dtype)
        self._check_range(starts[0] // width, stops[-1] // width)
        step = self._chunk * width if self._compressed else _WINDOW_BYTES
        for low in range(starts[0] // step * step, stops[-1], step):
            first, last = np.searchsorted(stops, low, "right"), np.searchsorted(starts, low + step)
            if first < last:
                begins, ends = np.maximum(starts[first:last] - low, 0), np.minimum(stops[first:last] - low, step)
                target = result[offsets[first] + max(low - starts[first], 0) :]
                if self._compressed:
                    copy_ranges(self._decompress(low // step), begins, ends, target)
                else:
                    copy_ranges(self._checked_window(low, begins, ends), begins, ends, target)
        return result.view(self.dtype)

    def _checked_window(self, low: int, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Map the file from `low` on, and check the pages under these ranges."""
        length = min((int(ends[-1]) + CHECKED_BYTES - 1) & -CHECKED_BYTES, self._files["c.0"][0] - low)
        window = self._map(low, length, _page_runs(begins, ends))
        if self._is_paged:
            self._check_pages(window, low, begins, ends)
        else:
            self._check_whole()
        return window

    def _check_pages(self, data: np.ndarray, low: int, begins: np.ndarray, ends: np.ndarray) -> None:
        """`data` is whole pages from `low` on. Those under the ranges are checked."""
        first, stop = low // CHECKED_BYTES, -(-(low + len(data)) // CHECKED_BYTES)
        sums = _read_bytes(self._page_sums, 4 * first, 4 * stop).view(np.uint32)
        if not matches_pages(data, np.uint32(self._files["c.0"][1]), begins, ends, sums):
            self.verify()  # which tells whether it is the chunk or its checksums
            raise damaged(self._first_chunk, "doesn't match its checksum")

    def _check_whole(self) -> None:
        if not self._is_checked:
            self._verify_file("c.0")
            self._is_checked = True

    def _check_range(self, start: int, stop: int) -> None:
        if not 0 <= start <= stop <= self.length:
            raise IndexError(f"{self._folder} has no positions {start} to {stop}.")

    def _map(self, start: int, length: int, wanted: list[tuple[int, int]] | None) -> np.ndarray:
        with read_errors(self._first_chunk), open(self._first_chunk, "rb", buffering=0) as file:
            try:
                return np.frombuffer(system.map_window(file.fileno(), start, length, wanted), np.uint8)
            except ValueError:
                raise damaged(self._first_chunk, "was cut short") from None

    def _decompress(self, number: int) -> np.ndarray:
        path, (size, expected) = self._path(f"c.{number}"), self._files[f"c.{number}"]
        data = _read_bytes(path, 0, size)
        if checksum(data) != expected:
            raise damaged(path, "doesn't match its checksum")
        return read_only(np.frombuffer(_zstd().decode(data), np.uint8))


def check_ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the ranges that are not empty, as int64."""
    starts, stops = np.asarray(starts, np.int64), np.asarray(stops, np.int64)
    if (starts > stops).any() or (starts[1:] < stops[:-1]).any():
        raise ValueError("The ranges must ascend without overlapping.")
    filled = starts < stops
    return (starts, stops) if filled.all() else (starts[filled], stops[filled])


def _read_bytes(path: str, start: int, stop: int) -> np.ndarray:
    rest = data = np.empty(stop - start, np.uint8)
    with read_errors(path), open(path, "rb", buffering=0) as file:
        file.seek(start)
        while len(rest):
            if not (count := file.readinto(rest.data)):
                raise damaged(path, "was cut short")
            rest = rest[count:]
    return data


def _page_runs(begins: np.ndarray, ends: np.ndarray) -> list[tuple[int, int]]:
    """The runs of whole pages under ascending byte ranges, as (offset, length)."""
    lows, highs = begins & -system.PAGE_BYTES, (ends + system.PAGE_BYTES - 1) & -system.PAGE_BYTES
    gaps = np.flatnonzero(lows[1:] > highs[:-1])
    runs = zip(lows[np.append(0, gaps + 1)].tolist(), highs[np.append(gaps, -1)].tolist(), strict=True)
    return [(start, min(_FETCH_BYTES, high - start)) for low, high in runs for start in range(low, high, _FETCH_BYTES)]
