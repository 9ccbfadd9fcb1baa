"""The weights of finished label blocks: in memory while they are few, then in a file, and merged by key at the end.

`weights` holds runs of entries, each in order of column. A line of `blocks` names a finished block and its runs, and
is written only once they are on the disk. So what a killed run leaves is whole blocks, and bytes that nothing names.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import threading
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc.data.rows import Columns
from ooc.methods.dual_cd.solver import entry_type
from ooc.methods.label_blocks.task import BlockResult
from ooc.model.weights import WeightBlock
from ooc_ingest.base import system
from ooc_ingest.base.durable import make_folders, write_errors
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store.arrays import checksum

MERGED_WEIGHTS = 1 << 18
_STRIDE = 512
_RUNS_A_RANGE = 256  # with more runs than this, several ranges of features are gathered at once


@dataclass
class _Run:
    count: int
    samples: np.ndarray  # every _STRIDE-th entry's column
    entries: np.ndarray | None  # until it is written
    offset: int = 0
    crc32: int = 0


class FinishedWeights:
    """An entry's column is its feature's rank. A block is known by its first label. Threads may add at once."""

    def __init__(self, folder: Path, columns: Columns, outputs: int, room: int) -> None:
        self.results: list[BlockResult] = []
        self.nonzeros = 0
        self._folder, self._columns, self._outputs, self._room = folder, columns, outputs, room
        self._type = entry_type(columns.scale.dtype)
        self._counts = np.zeros(len(columns.keys), np.int32)  # each feature's weights
        self._runs: dict[int, list[_Run]] = {}
        self._held: list[_Run] = []
        self._held_bytes = self._end = self._listed_bytes = self._saved = 0
        self._lock = threading.Lock()
        with contextlib.suppress(OSError):
            self._restore()

    @property
    def features(self) -> int:
        return int(np.count_nonzero(self._counts))

    def add(self, block: int, entries: np.ndarray) -> None:
        with self._lock:
            self._held.append(self._register(block, entries))
            self._held_bytes += entries.nbytes
            if self._held_bytes > self._room:
                self._write_held()

    def _register(self, block: int, entries: np.ndarray) -> _Run:
        run = _Run(len(entries), entries["column"][::_STRIDE].copy(), entries)
        self._runs.setdefault(block, []).append(run)
        self.nonzeros += len(entries)
        _count(entries, self._counts)
        return run

    @contextlib.contextmanager
    def _appending(self, name: str, offset: int) -> Iterator[BinaryIO]:
        with write_errors(self._folder / name):
            make_folders(self._folder)
            with open(self._folder / name, "ab") as file:
                file.truncate(offset)
                yield file

    def _write_held(self) -> None:
        end = self._end
        with self._appending("weights", end) as file:
            for run in self._held:
                assert run.entries is not None
                data = run.entries.view(np.uint8)
                run.offset, run.crc32, end = end, checksum(data), end + file.write(data.data)
        for run in self._held:
            run.entries = None
        self._held, self._held_bytes, self._end = [], 0, end

    def save(self) -> None:
        """Make the blocks in `results` durable, but for those that a time limit cut short."""
        with self._lock:
            if self._saved == len(self.results):
                return
            self._write_held()
            lines = [self._line(result) for result in self.results[self._saved :] if not result.out_of_time]
        with self._appending("blocks", self._listed_bytes) as file:
            system.sync_file(self._folder / "weights")
            size = file.write(b"".join(lines))
            file.flush()
            system.sync_file(self._folder / "blocks")
            system.sync_directory(self._folder)
        self._saved, self._listed_bytes = len(self.results), self._listed_bytes + size

    def _line(self, result: BlockResult) -> bytes:
        runs = [[run.offset, run.count, run.crc32] for run in self._runs.get(result.labels[0], [])]
        text = json.dumps([asdict(result), runs]).encode()
        return b"%08x %s\n" % (checksum(text), text)

    def _restore(self) -> None:
        """Take the blocks that a killed run listed, up to the first that is damaged."""
        with open(self._folder / "blocks", "rb") as listed, open(self._folder / "weights", "rb") as file:
            for line in listed:
                if line != b"%08x %s\n" % (checksum(line[9:-1]), line[9:-1]):
                    return
                fields, runs = json.loads(line[9:])
                if any(checksum(self._read(file, offset, count).view(np.uint8)) != crc for offset, count, crc in runs):
                    return
                for offset, count, _ in runs:
                    run = self._register(fields["labels"][0], self._read(file, offset, count))
                    run.entries, run.offset = None, offset
                    self._end = max(self._end, offset + count * self._type.itemsize)
                self.results.append(BlockResult(**fields))
                self._saved, self._listed_bytes = self._saved + 1, self._listed_bytes + len(line)

    def _read(self, file: Any, offset: int, count: int) -> np.ndarray:
        entries = np.empty(count, self._type)
        file.seek(offset)
        if file.readinto(entries.view(np.uint8).data) != entries.nbytes:
            raise OSError("the file has been cut short")
        return entries

    def _cuts(self) -> list[int]:
        """Ranks that split the features into ranges of at most MERGED_WEIGHTS, or of one feature."""
        cuts = [0]
        while cuts[-1] < len(self._counts):
            starts = offsets_of(self._counts[cuts[-1] : cuts[-1] + MERGED_WEIGHTS // 4])
            cuts.append(cuts[-1] + max(int(starts.searchsorted(MERGED_WEIGHTS, "right")) - 1, 1))
        return cuts

    def blocks(self) -> Iterator[WeightBlock]:
        """All the weights, as a model holds them. Gathering visits every run, so it is done seldom if there is room."""
        runs, cuts = [run for own in self._runs.values() for run in own], self._cuts()
        taken, waiting = np.zeros(len(runs), np.int64), np.array([run.samples[0] for run in runs], np.int64)
        together = min(
            1 + max(self._room - self._held_bytes, 0) // (48 * MERGED_WEIGHTS), len(runs) // _RUNS_A_RANGE + 1
        )
        path = self._folder / "weights"
        with write_errors(path), open(path, "rb") if self._end else contextlib.nullcontext() as file:
            for group in range(0, len(cuts) - 1, together):
                own = cuts[group : group + together + 1]
                low, high = own[0], own[-1]
                starts = offsets_of(self._counts[low:high])
                ends, outputs, values = starts[:-1].copy(), np.empty(starts[-1], np.uint32), np.empty(starts[-1])
                for number in np.flatnonzero(waiting < high).tolist():
                    run, first = runs[number], int(taken[number])
                    last = min(int(run.samples.searchsorted(np.uint32(high))) * _STRIDE + 1, run.count)
                    if run.entries is None:
                        entries = self._read(file, run.offset + first * self._type.itemsize, last - first)
                    else:
                        entries = run.entries[first:last]
                    used, waiting[number] = _scatter(entries, low, ends, outputs, values)
                    taken[number] += used
                for first, last in itertools.pairwise(own):
                    if (part := slice(starts[first - low], starts[last - low])).start < part.stop:
                        yield self._block(first + np.flatnonzero(self._counts[first:last]), outputs[part], values[part])

    def _block(self, ranks: np.ndarray, outputs: np.ndarray, values: np.ndarray) -> WeightBlock:
        indptr = offsets_of(self._counts[ranks])
        scale = np.broadcast_to(self._columns.model_scale(ranks), len(ranks)).copy()
        spare = np.zeros(self._outputs // 64 + 1, np.uint64), np.empty(self._outputs)
        _sort_and_scale(indptr, outputs, values, scale, *spare)
        return WeightBlock(self._columns.keys[ranks], indptr, outputs, values)


@lean_kernel
def _count(entries: np.ndarray, counts: np.ndarray) -> None:
    for entry in entries:
        counts[entry.column] += 1


@lean_kernel
def _scatter(
    entries: np.ndarray, low: int, ends: np.ndarray, outputs: np.ndarray, values: np.ndarray
) -> tuple[int, int]:
    """Append entries to their columns, while those have an end. Returns how many, and the next one's column."""
    for at, entry in enumerate(entries):
        column = np.uint64(entry.column - low)
        if column >= np.uint64(len(ends)):
            return at, entry.column + 0
        place = np.uint64(ends[column])
        outputs[place], values[place], ends[column] = entry.output, entry.value, place + np.uint64(1)
    return len(entries), 1 << 62


@lean_kernel
def _sort_and_scale(
    indptr: np.ndarray, outputs: np.ndarray, values: np.ndarray, scale: np.ndarray, bits: np.ndarray, dense: np.ndarray
) -> None:
    """Order each feature's weights by output, by way of a dense row and a bit for each output that it has."""
    one = np.uint64(1)
    for feature in range(len(scale)):
        low, high, place = len(bits), 0, np.uint64(indptr[feature])
        for at in range(place, np.uint64(indptr[feature + 1])):
            word = outputs[at] >> 6
            bits[np.uint64(word)] |= one << np.uint64(outputs[at] & 63)
            dense[outputs[at]], low, high = values[at], min(low, word), max(high, word)
        for word in range(low, high + 1):
            rest, bits[word] = bits[word], 0
            while rest:
                output = np.uint64(64 * word) + trailing_zeros(rest)  # type: ignore[call-arg]
                outputs[place], values[place] = output, dense[output] * scale[feature]
                rest, place = rest & (rest - one), place + one
