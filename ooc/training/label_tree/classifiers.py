"""A node's classifiers: one child against the rest under the squared hinge, 16 children at a time, by the dual solver.

The calibration rows wait until the others are nearly solved. The weights of that moment, on those rows' features, make
a second model that has never seen them, at the cost of a sweep or two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc import simd
from ooc.model.nodes import VALUE_BITS, encode_node
from ooc.objectives.spill import SpillArray, SpillBuffer
from ooc.penalties.base import Penalty
from ooc.simd import LANES, unsigned_range
from ooc.solvers.dual.matrix import SparseRows, soft_threshold
from ooc.solvers.dual.passes import BlockWeights, RowDuals, check, sweep, table_penalty
from ooc.solvers.dual.solver import zero_weights
from ooc.training.label_tree.node_rows import LEFT_OUT, NodeRows
from ooc.training.label_tree.routing import truth_bits
from ooc_ingest.base.jit import helper, lean_kernel

_EARLY_GAP = 0.2  # at which the calibration rows come in
_FALL = 0.4  # A sweep measures each row before its step, so by its end the gap is down to about this share.
_SETTLED = 0.2  # a row this far outside the margin waits for the next call
_RELAX = 1.0
_MOST_SWEEPS = 1000
_WORK_A_CALL = 1 << 24  # non-zeros, between looks at the clock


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
    calibration_columns: np.ndarray  # uint32
    most_columns: int
    most_weights: int


class Weights(NamedTuple):
    data: np.ndarray  # as a model file has them
    columns: int
    count: int  # type: ignore[assignment]
    biases: np.ndarray  # float32 [children]


class FittedNode(NamedTuple):
    final: Weights
    early: Weights  # before the calibration rows came in
    objective: float
    gap: float
    sweeps: int
    converged: bool


class NodeSolver:
    """Solves one node after another. `wanted` marks the store's columns that the calibration rows have."""

    def __init__(self, settings: NodeSettings, buffer: SpillBuffer | None) -> None:
        self._settings, self._buffer = settings, buffer
        self._wanted = np.zeros(settings.features, bool)
        self._wanted[settings.calibration_columns] = True

    def fit(
        self, rows: NodeRows, child_of: np.ndarray, children: int, seed: int, go_on: Callable[[float], bool]
    ) -> FittedNode:
        """`go_on` is asked whether there is time for more, given the share of the node that is done by then."""
        settings, groups = self._settings, -(-children // LANES)
        truth = [truth_bits(block.label_indptr, block.labels, child_of, children) for block in rows]
        waiting = any(block.calibrating.any() for block in rows) if len(rows) == 1 else bool(self._wanted.any())
        entries: tuple[list[np.ndarray], ...] = [], []
        biases, totals, converged = np.zeros((2, groups * LANES), np.float32), np.zeros(3), True
        for group in range(groups):
            lanes = _Lanes(
                rows, [bits[group] for bits in truth], min(children - group * LANES, LANES), settings, self._buffer
            )

            def in_time(share: float, group: int = group) -> bool:
                return go_on((group + share) / groups)

            if waiting:
                lanes.ascend(max(settings.gap, _EARLY_GAP), seed, False, lambda: in_time(0.5))
                biases[1, group * LANES :][: lanes.width] = lanes.biases()
                entries[1].extend(lanes.entries(group * LANES, self._wanted))
            objective, gap = lanes.solve(settings.gap, seed, lambda: in_time(1.0))
            totals += objective, gap, lanes.sweeps
            converged &= lanes.converged
            biases[0, group * LANES :][: lanes.width] = lanes.biases()
            entries[0].extend(lanes.entries(group * LANES, self._wanted[:0]))
            if not waiting:
                biases[1] = biases[0]
                entries[1].extend(
                    lanes.entries(group * LANES, self._wanted) if len(settings.calibration_columns) else ()
                )
            del lanes
            if sum(map(len, entries[0] + entries[1])) > settings.most_weights:
                raise TooManyWeightsError
        final, early = (_encoded(some, own[:children]) for some, own in zip(entries, biases, strict=True))
        return FittedNode(final, early, totals[0], totals[1], int(totals[2]), converged)


def _encoded(pieces: list[np.ndarray], biases: np.ndarray) -> Weights:
    entries = pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.uint64), *pieces])
    pieces.clear()
    entries.sort()
    return Weights(*encode_node(entries), len(entries), biases)


class _Lanes:
    """Up to 16 children's weights, and the duals of each block of rows."""

    def __init__(
        self, rows: NodeRows, truth: list[np.ndarray], count: int, settings: NodeSettings, buffer: SpillBuffer | None
    ) -> None:
        self._rows, self._truth, self._settings = rows, truth, settings
        self._block = zero_weights("ovr-hinge", count, len(rows.ids), settings.penalty, np.float32)
        self.width, self.sweeps, self.converged = count, 0, False
        folder = buffer.folder if buffer is not None and len(rows) > 2 else None
        self._duals = [SpillArray(len(bits) * self._block.width + LANES, np.float32, folder) for bits in truth]

    def _blocks(self, every_row: bool) -> Iterator[tuple[SparseRows, RowDuals]]:
        for block, truth, duals in zip(self._rows, self._truth, self._duals, strict=True):
            weights = block.weights if every_row else block.weights * ~block.calibrating
            with duals.edit(0, len(truth) * self._block.width + LANES) as values:
                yield (
                    block.matrix(len(self._rows.ids)),
                    RowDuals(truth, weights, values, np.empty(len(truth), np.int32)),
                )

    def ascend(self, target: float, seed: int, every_row: bool, go_on: Callable[[], bool]) -> bool:
        """Sweep at least once, and until the relative gap seems within `target`. False if a limit ended it first."""
        limit = self._settings.most_sweeps or _MOST_SWEEPS
        while True:
            gap = objective = 0.0
            for matrix, state in self._blocks(every_row):
                most = 1 if len(self._rows) > 1 else min(limit - self.sweeps, _WORK_A_CALL // (len(matrix.columns) + 1))
                found = _sweeps(matrix, self._block, state, seed + self.sweeps, most, target, _SETTLED, _RELAX)
                gap, objective = gap + found[1], objective + found[2]
                in_time = go_on()
            self.sweeps += found[0]
            if gap * _FALL <= target * objective:
                return True
            if self.sweeps >= limit or not in_time:
                return False

    def solve(self, target: float, seed: int, go_on: Callable[[], bool]) -> tuple[float, float]:
        """The objective and its duality gap."""
        least = np.inf
        while True:
            unlimited = self.ascend(target, seed, True, go_on)
            objective, gap = table_penalty(self._block), 0.0
            for matrix, state in self._blocks(True):
                _, loss, part = check(matrix, self._block, state, 0.0)
                objective, gap = objective + loss, gap + part
            stalled = gap < 1e-6 * objective and gap >= least  # on float32's rounding
            self.converged, least = gap <= target * objective or stalled, min(gap, least)
            if self.converged or not unlimited or self.sweeps >= (self._settings.most_sweeps or _MOST_SWEEPS):
                return objective, gap

    def biases(self) -> np.ndarray:
        sums = self._block.table[: self.width]
        return np.sign(sums) * np.maximum(np.abs(sums) - self._block.threshold, 0)

    def entries(self, first_child: int, wanted: np.ndarray) -> Iterator[np.ndarray]:
        """The pruned weights of the `wanted` columns (or, if it is empty, all), as `encode_node` takes them."""
        ids, settings = self._rows.ids, self._settings
        for number, (matrix, state) in enumerate(self._blocks(True)):
            shared = 0 if number else len(ids)
            most = (shared + len(matrix.columns)) * self.width
            entries = np.empty(min(most, settings.most_weights) + LANES, np.uint64)
            columns = ids[:shared], wanted, settings.scale
            count = _list_weights(matrix, self._block, state.duals, columns, settings.prune, first_child, entries)
            if count < 0:
                raise TooManyWeightsError
            entries.resize(count, refcheck=False)
            yield entries


@lean_kernel
def _sweeps(
    rows: SparseRows,
    block: BlockWeights,
    state: RowDuals,
    seed: int,
    most: int,
    target: float,
    settled: float,
    relax: float,
) -> tuple[int, float, float]:
    """Returns the sweeps made, and the last one's estimates of the gap and the objective."""
    active = done = 0
    for row in range(len(state.weights)):
        state.order[active] = row
        active += state.weights[row] > 0
    while True:
        active, gap, objective, _ = sweep(rows, block, state, active, seed + done + 1, settled, relax)
        done += 1
        if done >= most or gap * _FALL <= target * objective:
            return done, gap, objective


@helper
def _entry(column: int, weight: float, child: int) -> int:
    bits = (np.int64(np.float32(weight).view(np.uint32)) + 0x80) & VALUE_BITS
    return np.int64(column) << 32 | bits | child


@lean_kernel
def _list_weights(
    rows: SparseRows,
    block: BlockWeights,
    duals: np.ndarray,
    columns: tuple,
    prune: float,
    first_child: int,
    entries: np.ndarray,
) -> int:
    """Returns their count, or -1 if they don't fit."""
    ids, wanted, scale = columns
    live, lanes, count = simd.load(block.live, 0), np.int64(simd.total(simd.load(block.live, 0))), 0
    for place in range(1, len(ids)):
        column = ids[place]
        if len(wanted) and not wanted[column]:
            continue
        weights = soft_threshold(simd.load(block.table, place * block.width), block.threshold) * live
        if simd.largest(simd.absolute(weights)) > prune:
            if count + LANES > len(entries):
                return -1
            simd.store(block.scores, 0, weights)
            factor = scale[column] if len(scale) else np.float32(1)
            for lane in range(lanes):
                entries[np.uint64(count)] = _entry(column, block.scores[lane] * factor, first_child + lane)
                count += abs(block.scores[lane]) > prune
    for row in range(len(rows.ends)):  # a singleton's weight is its value times its row's dual
        for lane in range(lanes):
            dual = duals[row * block.width + lane] / block.l2
            if dual * dual * rows.squares[row, 1] <= prune * prune:
                continue
            for at in unsigned_range(rows.ends[row], rows.indptr[row + 1]):
                column, weight = rows.columns[at], dual * rows.values[at]
                if abs(weight) > prune and column < LEFT_OUT and (len(wanted) == 0 or wanted[column]):
                    if count == len(entries):
                        return -1
                    entries[count] = _entry(column, weight * (scale[column] if len(scale) else 1), first_child + lane)
                    count += 1
    return count
