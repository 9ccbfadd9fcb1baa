"""Arrays that stay in memory while there is room, and go to scratch files after that."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ooc.simd import aligned_zeros
from ooc_ingest.base.durable import write_errors


@dataclass
class Record:
    size: int
    layout: list[tuple[tuple[int, ...], np.dtype]]
    held: Sequence[np.ndarray] | None = None
    path: Path | None = None

    def get(self) -> Sequence[np.ndarray]:
        """A file is read into fresh arrays rather than mapped: what is resident is then just what is in use."""
        if self.held is not None:
            return self.held
        assert self.path is not None
        arrays = [aligned_zeros(shape, dtype) for shape, dtype in self.layout]
        with write_errors(self.path), open(self.path, "rb") as file:
            for array in arrays:
                if file.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
                    raise OSError("the scratch file has been cut short")
        return arrays


class Spool:
    def __init__(self, folder: Path, room: int) -> None:
        self.folder, self.room = folder, room
        self.held_bytes = 0
        self._records: dict[int, Record] = {}
        self._lock = threading.Lock()

    def put(self, arrays: Sequence[np.ndarray]) -> Record:
        """Keep contiguous arrays. One that is a view keeps the whole of its base alive."""
        record = Record(sum(array.nbytes for array in arrays), [(array.shape, array.dtype) for array in arrays])
        with self._lock:
            self._records[id(record)] = record
            if self.held_bytes + record.size <= self.room:
                self.held_bytes += record.size
                record.held = arrays
                return record
        with write_errors(self.folder):
            descriptor, name = tempfile.mkstemp(dir=self.folder)
            record.path = Path(name)
            with os.fdopen(descriptor, "wb") as file:
                for array in arrays:
                    file.write(array.reshape(-1).view(np.uint8).data)
        return record

    def drop(self, record: Record) -> None:
        with self._lock:
            del self._records[id(record)]
            if record.held is not None:
                self.held_bytes -= record.size
        record.held = None
        if record.path is not None:
            record.path.unlink(missing_ok=True)

    def clear(self) -> None:
        for record in list(self._records.values()):
            self.drop(record)
