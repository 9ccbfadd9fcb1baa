"""The results of finished tasks, in one file that outlives a kill.

An entry is a line, and then its arrays' bytes. The line has its own checksum and a JSON list: the entry's name, its
fields, each array's name, type and size, and their checksum. Entries are only appended, so what a kill or a power cut
leaves is whole entries and perhaps a damaged end, which is dropped.
"""

from __future__ import annotations

import contextlib
import json
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from ooc_ingest.base import system
from ooc_ingest.base.durable import create_file, make_folders, write_errors

_CHECKED_BYTES = 1 << 22  # at a time


class _Place(NamedTuple):
    offset: int
    size: int  # in bytes
    dtype: np.dtype


class _Entry(NamedTuple):
    fields: Any
    arrays: dict[str, _Place]


class Journal:
    """Maps a name to one-dimensional arrays, which stay in the file, and to JSON fields. Threads may use it at once.

    A later entry replaces an earlier one of the same name.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries: dict[str, _Entry] = {}
        self._end = 0
        self._lock = threading.Lock()
        with contextlib.suppress(OSError), open(path, "rb") as file:
            while self._restore_entry(file):
                self._end = file.tell()

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def names(self) -> list[str]:
        return list(self._entries)

    def fields(self, name: str) -> Any:
        return self._entries[name].fields

    def put(self, name: str, arrays: Mapping[str, np.ndarray], fields: Any = None) -> None:
        """Append an entry. It outlives a kill at once, and a power cut after `sync`."""
        parts = [np.ascontiguousarray(array).view(np.uint8).data for array in arrays.values()]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        listing = [(key, dtype_to_descr(array.dtype), array.nbytes) for key, array in arrays.items()]
        line = _checked_line(json.dumps([name, fields, listing, checksum]).encode())
        with self._lock, write_errors(self.path):
            if not self._end:
                make_folders(self.path.parent)
            with open(self.path, "ab") if self._end else create_file(self.path) as file:
                if file.tell() != self._end:  # after a kill, or a write that failed
                    file.truncate(self._end)
                file.writelines([line, *parts])
            self._entries[name] = _Entry(fields, _places(listing, self._end + len(line)))
            self._end += len(line) + sum(part.nbytes for part in parts)

    def sync(self) -> None:
        if self._end:
            with write_errors(self.path):
                system.sync_file(self.path)
                system.sync_directory(self.path.parent)

    def get(self, name: str) -> dict[str, np.ndarray] | None:
        """All of an entry's arrays. None if there is no such entry."""
        if name not in self._entries:
            return None
        with self.reading() as read:
            return {array: read(name, array) for array in self._entries[name].arrays}

    def read(self, name: str, array: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The items of one array from `start` to `stop`."""
        with self.reading() as read:
            return read(name, array, start, stop)

    @contextlib.contextmanager
    def reading(self) -> Iterator[Callable[..., np.ndarray]]:
        """Gives a function like `read`, for one thread, that keeps the file open between calls."""

        def read(name: str, array: str, start: int = 0, stop: int | None = None) -> np.ndarray:
            offset, size, dtype = self._entries[name].arrays[array]
            items = np.empty((size // dtype.itemsize if stop is None else stop) - start, dtype)
            file.seek(offset + start * dtype.itemsize)
            if file.readinto(items.view(np.uint8).data) != items.nbytes:
                raise OSError("the checkpoint has been cut short")
            return items

        with write_errors(self.path), open(self.path, "rb") as file:
            yield read

    def _restore_entry(self, file: BinaryIO) -> bool:
        """Take the entry at the file's position. False if it is missing or damaged."""
        line = file.readline(_CHECKED_BYTES)
        text = line.partition(b" ")[2][:-1]
        if line != _checked_line(text):
            return False
        name, fields, listing, expected = json.loads(text)
        places = _places(listing, file.tell())
        checksum, left = 0, sum(place.size for place in places.values())
        while left and (data := file.read(min(left, _CHECKED_BYTES))):
            checksum, left = zlib.crc32(data, checksum), left - len(data)
        if left or checksum != expected:
            return False
        self._entries[name] = _Entry(fields, places)
        return True


def _checked_line(text: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _places(listing: list, offset: int) -> dict[str, _Place]:
    places = {}
    for name, description, size in listing:
        places[name] = _Place(offset, size, descr_to_dtype(description))
        offset += size
    return places
