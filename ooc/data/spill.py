"""Arrays that stay in memory while there is room, and go to scratch files after that.

A file is read and written rather than mapped, so only the ranges in use are resident, and a full disk is an error
rather than a signal. It is deleted with the object that owns it.
"""

import contextlib
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ooc.simd import aligned_empty, aligned_zeros
from ooc_ingest.base.durable import write_errors
from ooc_ingest.base.ranges import joined_ranges, offsets_of


class SpillArray:
    """A vector of zeros, in memory or else in a file in `folder`. Threads may work on different ranges at once."""

    def __init__(self, length: int, dtype: Any, folder: Path | None) -> None:
        self.dtype = np.dtype(dtype)
        self._held = aligned_zeros((length,), dtype) if folder is None else None
        if folder is not None:
            with write_errors(folder):
                descriptor, name = tempfile.mkstemp(dir=folder)
                os.close(descriptor)
                self._path = Path(name)
                self.delete = weakref.finalize(self, self._path.unlink, missing_ok=True)
                os.truncate(name, length * self.dtype.itemsize)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return a range. It may be a view, so don't change it."""
        if self._held is not None:
            return self._held[start:stop]
        values = aligned_empty((stop - start,), self.dtype)
        with write_errors(self._path), open(self._path, "rb") as file:
            file.seek(start * self.dtype.itemsize)
            if file.readinto(values.data) != values.nbytes:
                raise OSError("the scratch file has been cut short")
        return values

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return a copy of some ranges, one after another."""
        starts, stops = starts * self.dtype.itemsize, stops * self.dtype.itemsize
        if self._held is not None:
            return joined_ranges(self._held.view(np.uint8), starts, stops)[0].view(self.dtype)
        offsets = offsets_of(stops - starts).tolist()
        data = np.empty(offsets[-1], np.uint8).data
        with write_errors(self._path), open(self._path, "rb") as file:
            for start, (first, last) in zip(starts.tolist(), pairwise(offsets), strict=True):
                file.seek(start)
                if file.readinto(data[first:last]) != last - first:
                    raise OSError("the scratch file has been cut short")
        return np.frombuffer(data, self.dtype)

    def write(self, start: int, values: np.ndarray) -> None:
        if self._held is not None:
            self._held[start : start + len(values)] = values
            return
        with write_errors(self._path), open(self._path, "r+b") as file:
            file.seek(start * self.dtype.itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).data)

    @contextlib.contextmanager
    def edit(self, start: int, stop: int, keep: bool = True) -> Iterator[np.ndarray]:
        """Lend a range to change. Without `keep`, its content is arbitrary and all of it must be set."""
        values = self.read(start, stop) if keep or self._held is not None else np.empty(stop - start, self.dtype)
        yield values
        if self._held is None:
            self.write(start, values)


class Record:
    """Contiguous arrays that are stored and fetched together, in memory or else in a file in `folder`."""

    def __init__(self, arrays: Sequence[np.ndarray], folder: Path | None = None) -> None:
        ends = np.cumsum([0, *(array.nbytes for array in arrays)]).tolist()
        self.size, self.held = ends[-1], arrays if folder is None else None
        self._layout = [(ends[at], ends[at + 1], array.dtype, array.shape) for at, array in enumerate(arrays)]
        if folder is not None:
            self.file = SpillArray(self.size, np.uint8, folder)
            for start, array in zip(ends, arrays, strict=False):
                self.file.write(start, array.reshape(-1).view(np.uint8))

    def get(self) -> Sequence[np.ndarray]:
        if self.held is not None:
            return self.held
        return [self.file.read(start, stop).view(dtype).reshape(shape) for start, stop, dtype, shape in self._layout]


class SpillBuffer:
    """Makes records and arrays: in memory while `room` bytes last, and in files in `folder` after that."""

    def __init__(self, folder: Path, room: int) -> None:
        self.folder, self.room, self.held_bytes = folder, room, 0
        self._records: set[Record] = set()
        self._lock = threading.Lock()

    def reserve(self, size: int) -> bool:
        """Take `size` bytes of the room, if they fit."""
        with self._lock:
            fits = self.held_bytes + size <= self.room
            if fits:
                self.held_bytes += size
        return fits

    def release(self, size: int) -> None:
        with self._lock:
            self.held_bytes -= size

    def _folder_for(self, size: int) -> Path | None:
        """None if `size` bytes can be kept in memory, which they then take."""
        return None if self.reserve(size) else self.folder

    def array(self, length: int, dtype: Any) -> SpillArray:
        return SpillArray(length, dtype, self._folder_for(length * np.dtype(dtype).itemsize))

    def put(self, arrays: Sequence[np.ndarray]) -> Record:
        """Store arrays until they are dropped. One that is a view keeps the whole of its base alive."""
        record = Record(arrays, self._folder_for(sum(array.nbytes for array in arrays)))
        self._records.add(record)
        return record

    def drop(self, record: Record) -> None:
        with self._lock:
            if record not in self._records:  # an error cleared it under a suspended generator
                return
            self._records.remove(record)
            if record.held is None:
                record.file.delete()
            else:
                self.held_bytes, record.held = self.held_bytes - record.size, None

    def clear(self) -> None:
        """Drop every record."""
        for record in list(self._records):
            self.drop(record)
