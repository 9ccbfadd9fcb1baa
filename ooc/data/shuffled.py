"""Rows beyond memory: dealt at random into blocks, so that each block is a fair sample of the store."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.packed_rows import ENTRIES, PackedRows, RowCounts, RowHeads, pack_segment
from ooc.data.problem import Problem
from ooc.data.rows import Columns
from ooc.data.spill import SpillBuffer
from ooc.execution.threads import Threads
from ooc_ingest.base.durable import write_errors
from ooc_ingest.base.ranges import offsets_of

DealtRows = list[tuple[int, PackedRows]]  # a segment's rows in pieces, each with the number of its block


class RowFile:
    """Packed rows that are added a piece at a time. Pieces wait in memory while the buffer has room for them."""

    def __init__(self, buffer: SpillBuffer) -> None:
        self.counts = RowCounts()
        self.written_words = 0
        self._buffer = buffer
        self._held: list[np.ndarray] = []
        self._path: Path | None = None

    def append(self, rows: PackedRows) -> None:
        self.counts = RowCounts.total([self.counts, rows.counts])
        if self._buffer.reserve(rows.words.nbytes):
            self._held.append(rows.words if rows.words.base is None else rows.words.copy())
            return
        with write_errors(self._buffer.folder):
            if self._path is None:
                descriptor, name = tempfile.mkstemp(dir=self._buffer.folder)
                os.close(descriptor)
                self._path = Path(name)
            with open(self._path, "ab") as file:
                for words in (*self._held, rows.words):
                    file.write(words.data)
                    self.written_words += len(words)
        self._release()

    def read(self) -> PackedRows:
        words = np.empty(self.written_words + sum(map(len, self._held)), np.uint32)
        if self._path is not None:
            with write_errors(self._path), open(self._path, "rb") as file:
                if file.readinto(words[: self.written_words].data) != 4 * self.written_words:
                    raise OSError("the scratch file has been cut short")
        if self._held:
            np.concatenate(self._held, out=words[self.written_words :])
        return PackedRows(words, self.counts)

    def delete(self) -> None:
        self._release()
        if self._path is not None:
            self._path.unlink(missing_ok=True)
            self._path = None

    def _release(self) -> None:
        self._buffer.release(sum(words.nbytes for words in self._held))
        self._held = []


def append_rows(files: list[RowFile], rows: PackedRows, buffer: SpillBuffer, block_size: int) -> None:
    """Add rows to the last of the files, or to a new one if they would take it past `block_size`."""
    if not rows.counts.rows:
        return
    if not files or files[-1].counts.size + rows.counts.size > block_size:
        files.append(RowFile(buffer))
    files[-1].append(rows)


def shuffle_rows(
    store: Dataset,
    problem: Problem,
    columns: Columns,
    blocks: int,
    buffer: SpillBuffer,
    seed: int,
    tick: Callable[[float], None],
) -> list[RowFile]:
    """Up to `blocks` blocks of the rows that `deal_rows` gives."""
    return fill_blocks(deal_rows(store, problem, columns, blocks, seed, tick, Threads(1)), buffer)


def fill_blocks(dealt: Iterable[DealtRows], buffer: SpillBuffer) -> list[RowFile]:
    files: dict[int, RowFile] = {}
    for pieces in dealt:
        for number, piece in pieces:
            files.setdefault(number, RowFile(buffer)).append(piece)
    return [files[number] for number in sorted(files)]


def deal_rows(
    store: Dataset,
    problem: Problem,
    columns: Columns,
    blocks: int,
    seed: int,
    tick: Callable[[float], None],
    threads: Threads,
    at_once: int = 1,
    late_fraction: float = 0.0,
) -> Iterator[DealtRows]:
    """The rows that have a weight, a segment at a time. A row's number is its place in the store.

    `at_once` segments are read at a time, and `tick` is given the share that have been. Rows whose draws are
    below `late_fraction` are marked as late.
    """
    first_rows = offsets_of(np.array([segment.rows for segment in store.segments], np.int64))

    def deal(number: int) -> DealtRows:
        segment, random = store.segments[number], np.random.default_rng([seed, number])
        truth = problem.rows(segment.stored)
        chosen = random.permutation(np.flatnonzero(truth.weights))
        if not len(chosen):
            return []
        late = segment.targets().draws[chosen] < late_fraction
        heads = pack_segment(segment, truth, columns, chosen, first_rows[number] + chosen, late)
        places = random.permutation(blocks).tolist()
        return [
            (place, piece) for place, piece in zip(places, cut_rows(heads, blocks), strict=True) if piece.counts.rows
        ]

    numbers = range(len(store.segments))
    dealt = threads.map(deal, numbers, at_once) if at_once > 1 else threads.map_ahead(deal, numbers)
    for number, pieces in enumerate(dealt):
        yield pieces
        tick((number + 1) / len(store.segments))


def cut_rows(heads: RowHeads, pieces: int) -> Iterator[PackedRows]:
    """Consecutive pieces with equal numbers of rows."""
    nonzeros, labels = offsets_of(heads.field(ENTRIES)), heads.labels()[0]
    cuts = (np.arange(pieces + 1) * (len(heads.starts) - 1) // pieces).tolist()
    for first, stop in pairwise(cuts):
        counts = RowCounts(stop - first, int(nonzeros[stop] - nonzeros[first]), int(labels[stop] - labels[first]))
        yield PackedRows(heads.words[heads.starts[first] : heads.starts[stop]], counts)
