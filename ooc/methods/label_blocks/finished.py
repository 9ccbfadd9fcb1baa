"""The weights of finished label blocks: held while they are few, then in the journal, and merged by key at the end.

A block's weights are runs of entries, each in order of column. The journal's entry for a block names its runs, and
follows them. So what a killed run leaves is whole blocks, and runs that nothing names.
"""

from __future__ import annotations

import contextlib
import itertools
import secrets
import threading
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc.data.rows import Columns
from ooc.execution.journal import Journal
from ooc.methods.label_blocks.task import BlockResult
from ooc.model.weights import WeightBlock
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of

MERGED_WEIGHTS = 1 << 18
_STRIDE = 512
_RUNS_A_RANGE = 256  # with more runs than this, several ranges of features are gathered at once


@dataclass
class _Run:
    count: int
    samples: np.ndarray  # every _STRIDE-th entry's column
    entries: np.ndarray | None  # until it is written
    name: str = ""  # of the journal's entry that then holds it


class FinishedWeights:
    """An entry's column is its feature's rank. A block is known by its first label. Threads may add at once.

    `room` is the bytes of entries that may stay in memory. `results` starts with the blocks that the journal has.
    """

    def __init__(self, journal: Journal, columns: Columns, outputs: int, room: int) -> None:
        self.results: list[BlockResult] = []
        self.nonzeros = 0
        self._journal, self._columns, self._outputs, self._room = journal, columns, outputs, room
        self._counts = np.zeros(len(columns.keys), np.int32)  # each feature's weights
        self._runs: dict[int, list[_Run]] = {}
        self._held: list[_Run] = []
        self._held_bytes = 0
        self._unsaved: list[BlockResult] = []
        self._lock = threading.Lock()
        for name in journal.names():
            if name.startswith("block"):
                self._restore(*journal.fields(name))

    @property
    def features(self) -> int:
        return int(np.count_nonzero(self._counts))

    def add(self, block: int, entries: np.ndarray) -> None:
        with self._lock:
            self._held.append(self._register(block, entries))
            self._held_bytes += entries.nbytes
            if self._held_bytes > self._room:
                self._write_held()

    def finish(self, result: BlockResult, is_final: bool) -> None:
        """Count in a block whose weights have all been added. Only a final one is saved for a run that resumes."""
        self.results.append(result)
        if is_final:
            self._unsaved.append(result)

    def discard(self, block: int) -> None:
        """Forget the weights that were added for a block."""
        with self._lock:
            for run in self._runs.pop(block, []):
                entries = run.entries
                if entries is None:
                    entries = self._journal.read(run.name, "entries")
                _count(entries, self._counts, -1)
                self.nonzeros -= run.count

    def save(self) -> None:
        """Make the final blocks durable."""
        if not self._unsaved:
            return
        with self._lock:
            self._write_held()
        while self._unsaved:
            result = self._unsaved[-1]
            runs = [run.name for run in self._runs.get(result.labels[0], [])]
            self._journal.put(f"block {result.labels[0]}", {}, [asdict(result), runs])
            self._unsaved.pop()
        self._journal.sync()

    def _register(self, block: int, entries: np.ndarray) -> _Run:
        run = _Run(len(entries), entries["column"][::_STRIDE].copy(), entries)
        self._runs.setdefault(block, []).append(run)
        self.nonzeros += len(entries)
        _count(entries, self._counts, 1)
        return run

    def _write_held(self) -> None:
        while self._held:
            run = self._held[-1]
            assert run.entries is not None
            name = f"run {secrets.token_hex(8)}"
            self._journal.put(name, {"entries": run.entries})
            self._held_bytes -= run.entries.nbytes
            run.name, run.entries = name, None
            self._held.pop()

    def _restore(self, fields: dict[str, Any], names: list[str]) -> None:
        result = BlockResult(**fields)
        for name in names:
            run = self._register(result.labels[0], self._journal.read(name, "entries"))
            run.name, run.entries = name, None
        self.results.append(result)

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
        is_written = any(run.entries is None for run in runs)
        with self._journal.reading() if is_written else contextlib.nullcontext() as read:
            for group in range(0, len(cuts) - 1, together):
                own = cuts[group : group + together + 1]
                low, high = own[0], own[-1]
                starts = offsets_of(self._counts[low:high])
                ends, outputs, values = starts[:-1].copy(), np.empty(starts[-1], np.uint32), np.empty(starts[-1])
                for number in np.flatnonzero(waiting < high).tolist():
                    run, first = runs[number], int(taken[number])
                    last = min(int(run.samples.searchsorted(np.uint32(high))) * _STRIDE + 1, run.count)
                    if run.entries is None:
                        assert read is not None
                        entries = read(run.name, "entries", first, last)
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
        bits, dense = np.zeros(self._outputs // 64 + 1, np.uint64), np.empty(self._outputs)
        _sort_and_scale(indptr, outputs, values, scale, bits, dense)
        return WeightBlock(self._columns.keys[ranks], indptr, outputs, values)


@lean_kernel
def _count(entries: np.ndarray, counts: np.ndarray, change: int) -> None:
    for entry in entries:
        counts[entry.column] += change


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
