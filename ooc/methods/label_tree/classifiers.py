"""A node's classifiers: one child against the rest under the squared hinge, 16 children at a time, by the dual solver.

The calibration rows wait until the others are nearly solved. The weights of that moment, on those rows' features, make
a second model that has never seen them, at the cost of a sweep or two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.data.sparse_rows import SparseRows
from ooc.data.spill import SpillArray
from ooc.methods.dual_cd.passes import BlockWeights, RowDuals, check, constant_gap, sweep, table_penalty
from ooc.methods.dual_cd.schedule import list_weighted
from ooc.methods.dual_cd.solver import constant_damping, zero_weights
from ooc.methods.label_tree.node_kernels import FALL, ROUNDING, Limits, Pruning, list_weights, solve_node
from ooc.methods.label_tree.node_rows import NodeBlock, NodeRows
from ooc.methods.label_tree.routing import truth_bits
from ooc.model.nodes import encode_node
from ooc.penalties.base import Penalty
from ooc.simd import LANES, aligned_zeros
from ooc_ingest.base import clock

SMALL_NODE = 1 << 20  # non-zeros times groups of children, up to which a node is solved in one call
_EARLY_GAP = 0.1
_SETTLED = 0.2
_MOST_SWEEPS = 1000
_HELD_BLOCKS = 2  # With more, the duals are in scratch files.


class TooManyWeightsError(Exception):
    """A node has more weights than there is room to sort."""


@dataclass(frozen=True)
class NodeSettings:
    """What every node of a solve is trained with. It goes to dask's workers."""

    features: int
    labels: int
    penalty: Penalty
    prune: float
    gap: float  # relative, at which a node stops
    most_sweeps: int | None
    seed: int
    scale: np.ndarray  # float32 [features], folded into the weights; empty for ones
    calibration_columns: np.ndarray  # those that the calibration rows have
    most_columns: int
    most_weights: int


class NodeBytes(NamedTuple):
    data: np.ndarray  # as a model file has them
    columns: int
    weights: int
    biases: np.ndarray  # float32 [children]


class FittedNode(NamedTuple):
    final: NodeBytes
    early: NodeBytes  # before the calibration rows came in
    objective: float
    gap: float
    sweeps: int
    converged: bool


class NodeSolver:
    """Solves one node after another. `tick` is called between long steps."""

    def __init__(self, settings: NodeSettings, scratch: Path | None, tick: Callable[[], None]) -> None:
        self._settings, self._scratch, self._tick = settings, scratch, tick
        self._wanted = np.zeros(settings.features, bool)
        self._wanted[settings.calibration_columns] = True
        self._entries = np.empty((2, 0), np.uint64)
        self._seconds, self._work = 1e-4, 1e4  # of the small nodes so far, from a guess

    def fit(self, rows: NodeRows, child_of: np.ndarray, children: int, seed: int, deadline: float) -> FittedNode:
        """Each group of children gets a sweep or two, even after the deadline."""
        settings, first = self._settings, next(iter(rows))
        truth = [truth_bits(block.label_indptr, block.labels, child_of, children) for block in rows]
        sweeps = settings.most_sweeps or _MOST_SWEEPS
        limits = Limits(settings.gap, max(settings.gap, _EARLY_GAP), _SETTLED, sweeps, seed)
        pruning = Pruning(rows.ids, self._wanted, settings.scale, settings.prune)
        damping = constant_damping("ovr-hinge", first.matrix(len(rows.ids)), first.weights, settings.penalty.l2)
        block = zero_weights("ovr-hinge", min(children, LANES), len(rows.ids), settings.penalty, np.float32, 0, damping)
        biases = np.zeros((2, children), np.float32)
        if len(rows) == 1 and len(first.columns) * len(truth[0]) <= SMALL_NODE:
            return self._fit_small(first, block, truth[0], limits, pruning, biases, deadline)
        waiting = first.calibrating.any() if len(rows) == 1 else len(settings.calibration_columns) > 0
        del first
        entries: tuple[list[np.ndarray], ...] = [], []
        totals, converged, began = np.zeros(3), True, clock.now()
        for group in range(len(truth[0])):
            share = (deadline - began) / len(truth[0])
            block.table[:], block.held_back[:], block.live[:] = 0, 0, group * LANES + np.arange(LANES) < children
            ascent = _Ascent(rows, block, [bits[group] for bits in truth], limits, self._scratch, self._tick)
            if waiting:
                ascent.sweep(False, began + share * (group + 0.5))
                self._list(ascent, pruning, 1, group, biases, entries)
            objective, gap, solved = ascent.solve(began + share * (group + 1))
            totals, converged = totals + np.array([objective, gap, ascent.sweeps]), converged and solved
            for kind in range(1 if waiting else 2):
                self._list(ascent, pruning, kind, group, biases, entries)
            del ascent
        del block
        final, early = (_encoded(_joined(some), own) for some, own in zip(entries, biases, strict=True))
        return FittedNode(final, early, totals[0], totals[1], int(totals[2]), converged)

    def _fit_small(
        self,
        rows: NodeBlock,
        block: BlockWeights,
        truth: np.ndarray,
        limits: Limits,
        pruning: Pruning,
        biases: np.ndarray,
        deadline: float,
    ) -> FittedNode:
        began, count, size = clock.now(), len(rows.weights), len(rows.columns)
        affordable = (deadline - began) * self._work / (self._seconds * size * len(truth))
        limits = limits._replace(sweeps=int(max(min(limits.sweeps, affordable), 1)))
        duals = aligned_zeros((count * block.width + LANES,), np.float32)
        state = RowDuals(truth[0], rows.weights, duals, np.empty(count, np.int32))
        early_weights = rows.weights * ~rows.calibrating if rows.calibrating.any() else rows.weights[:0]
        if (room := min(size * biases.shape[1], self._settings.most_weights) + LANES) > self._entries.shape[1]:
            self._entries = np.empty((2, room), np.uint64)  # of which little is ever resident
        matrix = rows.matrix(len(pruning.ids))
        found = solve_node(matrix, block, state, early_weights, truth, limits, pruning, biases, self._entries)
        if min(found[:2]) < 0:
            raise TooManyWeightsError
        self._seconds, self._work = self._seconds + clock.now() - began, self._work + size * found[4]
        final, early = (_encoded(self._entries[kind, : found[kind]], biases[kind]) for kind in range(2))
        return FittedNode(final, early, *found[2:])

    def _list(
        self, ascent: _Ascent, pruning: Pruning, kind: int, group: int, biases: np.ndarray, entries: tuple[list, ...]
    ) -> None:
        """Add a group's weights to the final (0) or the early (1) entries."""
        for matrix, state in ascent.blocks(True):
            room = self._settings.most_weights - sum(map(len, entries[0] + entries[1]))
            some = np.empty(min((len(pruning.ids) + len(matrix.columns)) * LANES, room) + LANES, np.uint64)
            count = list_weights(matrix, ascent.block, state.duals, pruning, kind, group * LANES, biases[kind], some, 0)
            if not 0 <= count <= room:
                raise TooManyWeightsError
            some.resize(count, refcheck=False)
            entries[kind].append(some)
            pruning = pruning._replace(ids=pruning.ids[:0])  # the other blocks add only their singletons


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    entries = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    pieces.clear()
    return entries


def _encoded(entries: np.ndarray, biases: np.ndarray) -> NodeBytes:
    entries.sort()
    return NodeBytes(*encode_node(entries), len(entries), biases)


class _Ascent:
    """Dual ascent for one group of a large node's children, a block of rows at a time."""

    def __init__(
        self,
        rows: NodeRows,
        block: BlockWeights,
        truth: list[np.ndarray],
        limits: Limits,
        scratch: Path | None,
        tick: Callable[[], None],
    ) -> None:
        self.block, self.sweeps = block, 0
        self._rows, self._truth, self._limits, self._tick = rows, truth, limits, tick
        folder = scratch if len(rows) > _HELD_BLOCKS else None
        self._duals = [SpillArray(len(bits) * block.width + LANES, np.float32, folder) for bits in truth]
        self._orders = [np.empty(len(bits), np.int32) for bits in truth]

    def blocks(self, every_row: bool, numbers: Iterable[int] | None = None) -> Iterator[tuple[SparseRows, RowDuals]]:
        for at in range(len(self._rows)) if numbers is None else numbers:
            rows, truth, duals, order = self._rows[at], self._truth[at], self._duals[at], self._orders[at]
            weights = rows.weights if every_row else rows.weights * ~rows.calibrating
            with duals.edit(0, len(truth) * self.block.width + LANES) as values:
                yield rows.matrix(len(self._rows.ids)), RowDuals(truth, weights, values, order)
            self._tick()

    def sweep(self, every_row: bool, deadline: float) -> None:
        """Once, and then until the gap seems small enough or a limit is reached."""
        limits, active = self._limits, dict[int, int]()
        while True:
            self.sweeps, gap, objective = self.sweeps + 1, 0.0, 0.0
            # In one fixed order, the blocks' steps on the frequent features chase each other for many sweeps.
            numbers = np.random.default_rng(limits.seed + self.sweeps).permutation(len(self._rows)).tolist()
            for at, (matrix, state) in zip(numbers, self.blocks(every_row, numbers), strict=True):
                count = active[at] if at in active else list_weighted(state)
                # Each call releases a share of the constant's held-back steps. That must be once a sweep in all.
                waiting = self.block.held_back * np.float32(1 - 1 / len(numbers))
                self.block.held_back[:] -= waiting
                found = sweep(matrix, self.block, state, count, limits.seed + self.sweeps, limits.settled, 1.0)
                self.block.held_back[:] += waiting
                active[at], gap, objective = found[0], gap + found[1], objective + found[2]
            if gap * FALL <= (limits.gap if every_row else limits.early_gap) * objective or self._is_over(deadline):
                return

    def solve(self, deadline: float) -> tuple[float, float, bool]:
        """The objective, its duality gap, and whether that is small enough."""
        least = np.inf
        while True:
            self.sweep(True, deadline)
            objective, gap = table_penalty(self.block), constant_gap(self.block)
            for matrix, state in self.blocks(True):
                _, loss, part = check(matrix, self.block, state, 0.0)
                objective, gap = objective + loss, gap + part
            solved, least = gap <= self._limits.gap * objective or least <= gap < ROUNDING * objective, min(gap, least)
            if solved or self._is_over(deadline):
                return objective, gap, solved

    def _is_over(self, deadline: float) -> bool:
        return self.sweeps >= self._limits.sweeps or clock.now() >= deadline
