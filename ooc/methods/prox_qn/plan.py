"""The memory plan: turns a budget into sizes, and decides what is held, spilled or recomputed.

Tile sizes, which set the order of sums, follow from the data alone. The budget decides only where things are kept,
how many tiles are in hand at once, and how large a working set may grow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ooc.losses.base import Loss
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import LANES
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.sizes import MB
from ooc_ingest.store.segment import Segment

SLAB = 4 * LANES  # positions that a scan takes at once
TILE_NONZEROS = 1 << 20
SPILLED_SLABS = 8 * MB  # of one segment's residuals, that a scan may gather before it spills them
_BLOCK_SCORES = 1 << 17  # scores that go through product, loss and gradient together, while they are in cache
_FEW_ROWS = 128
_PAIR_BYTES = 280  # a weight in the working set: 128 of L-BFGS history, the solver's vectors, its place in the pack
_COLUMN_BYTES = 80
_RUN_PAIR_BYTES = 80  # a weight on scratch, while its run of columns is in memory
_VIOLATOR_BYTES = 110  # for each that a scan may admit
_DENSE_SHARE = 10
_LEAST_PAIRS = 20_000
_LEAST_SCAN = 12 * MB


def block_rows(width: int, sequential: bool = False) -> int:
    """Few rows have few non-zeros, and their calls would be short. So wide rows may take twice the scores."""
    rows = _BLOCK_SCORES // width
    return max((rows if sequential else max(rows, min(2 * rows, _FEW_ROWS))) // LANES, 1) * LANES


def slab_starts(loss: Loss, key: int) -> range:
    """The first position of each slab that a column with this key has weights in."""
    return range(0, loss.span, SLAB) if key < EDGE else range(loss.span, loss.width, SLAB)


def is_dense(sizes: np.ndarray, span: int) -> np.ndarray:
    """Whether a column with so many weights gets a row of a table, rather than a list.

    A vector instruction costs little more than a scalar one, and a short list costs a mispredicted branch.
    """
    return (span <= 2 * LANES) | (sizes * _DENSE_SHARE >= span)


@dataclass(frozen=True)
class Plan:
    """The memory plan of a solver on a working set. Each quantity but `capacity` is in bytes."""

    room: int  # for the working set, its pack and a scan together
    capacity: int  # pairs in a working set in memory, if their columns took no room
    thread_room: int  # for the threads' own buffers
    tile_bytes: int  # one thread's scores and spilled tile
    scan_floor: int
    span: int = LANES
    itemsize: int = 4

    @classmethod
    def make(
        cls, budget: Budget, segments: Sequence[Segment], loss: Loss, longest: int, itemsize: int, least_pairs: int = 0
    ) -> Plan:
        """`longest` is the longest sequence, and `least_pairs` what the smallest working set must hold."""
        entry_bytes = 8 if any(segment.has_values for segment in segments) else 4
        rows = max((segment.rows for segment in segments), default=0)
        nonzeros = max((segment.nonzeros for segment in segments), default=0)
        columns = max((segment.columns for segment in segments), default=0)
        # Packing holds a segment's chosen columns and their transpose; a scan its columns and a slab of residuals.
        slab_bytes = min(loss.width, SLAB) * itemsize
        in_transit = 48 * columns + 48 * rows + nonzeros * entry_bytes
        in_transit += max(nonzeros * entry_bytes, rows * slab_bytes, SPILLED_SLABS)
        scored_rows = block_rows(loss.width, loss.sequential) + longest
        scores = scored_rows * (loss.width + 2 * loss.span) + 2 * LANES * loss.span
        if loss.sequential:  # a chain has longer blocks, and buffers for its label pairs
            scores += 8 * _BLOCK_SCORES
        tile_bytes = (
            scores * itemsize + min(nonzeros, TILE_NONZEROS) * entry_bytes + 64 * loss.transition_rows * loss.span
        )

        least_pairs = max(least_pairs, _LEAST_PAIRS)
        least = least_pairs * (_PAIR_BYTES + 30 * itemsize)  # with tables
        free = budget.free() - in_transit - tile_bytes
        needed = (least + _LEAST_SCAN) * 8 // 7
        if free < needed:
            raise budget.refusal(needed - free, "to train on this store")
        room = free * 7 // 8
        scan_floor = max(_LEAST_SCAN, min(room // 5, room - least))
        capacity = (room - scan_floor) // _PAIR_BYTES
        return cls(
            room=room,
            capacity=capacity,
            thread_room=tile_bytes + free // 8,
            tile_bytes=tile_bytes,
            scan_floor=scan_floor,
            span=loss.span,
            itemsize=itemsize,
        )

    @classmethod
    def ample(cls) -> Plan:
        """A plan for data that is too small to need one."""
        return cls(room=1 << 40, capacity=1 << 30, thread_room=1, tile_bytes=1, scan_floor=1 << 30)

    def _column_bytes(self, working: WorkingSet) -> int:
        """What the columns take, with their tables of weights, gradient and curvature."""
        dense = np.count_nonzero(is_dense(working.sizes[: working.feature_columns], self.span))
        return len(working.keys) * _COLUMN_BYTES + 3 * int(dense) * self.span * self.itemsize

    def pairs_left(self, working: WorkingSet) -> int:
        """How many more pairs like its own a working set has room for. Below 0 if it doesn't fit."""
        share = 1 + self._column_bytes(working) / (max(len(working), 1) * _PAIR_BYTES)
        return int(self.capacity / share) - len(working)

    @property
    def spilled_share(self) -> int:
        """Once the working set is on scratch: for a band's scores, for a run of columns, and for a scan's violators."""
        return self.capacity * _PAIR_BYTES // 4

    def run_bytes(self, working: WorkingSet) -> int:
        return len(working) * _RUN_PAIR_BYTES + self._column_bytes(working)

    def pack_room(self, pairs: int) -> int:
        """What a pack may hold in memory. The rest of it is read from scratch files at each evaluation."""
        cells = self.span if self.span <= 2 * LANES else _DENSE_SHARE  # in the tables for a pair, at most
        each = _PAIR_BYTES + 3 * cells * self.itemsize + 2 * _VIOLATOR_BYTES
        return max(self.room - pairs * each - self.scan_floor, 0)

    def tiles_at_once(self, buffer_bytes: int) -> int:
        """How many threads can work, if each also has buffers of this size. One's are counted with the pairs."""
        return 1 + (self.thread_room - self.tile_bytes) // (self.tile_bytes + buffer_bytes)

    @property
    def screened_room(self) -> int:
        """The bytes for the list of columns that screening leaves. As many again go to their places in the segments."""
        return self.scan_floor // 8

    def scan_columns(self, slab_bytes: int) -> int:
        """The columns whose gradient a scan sums at once."""
        return self.scan_floor * 3 // 4 // (slab_bytes + 64)

    def residual_room(self, pairs: int, pack_bytes: int) -> int:
        """What a scan may hold of the residuals. It computes them again for each part that fits."""
        return max(self.pack_room(pairs) - pack_bytes, 0)
