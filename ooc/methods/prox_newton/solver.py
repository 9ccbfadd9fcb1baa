"""Proximal Newton for a block of up to 16 one-vs-rest labels, one in each vector lane.

A step minimises the penalty plus the loss's quadratic model by coordinate descent on the working columns, and then
searches along the result (Yuan, Ho and Lin, 2012). The labels share their columns and their passes, and each has its
own momentum, damping, step length and dual point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc.methods.dual_cd.schedule import CONVERGED, LIMITED, STALLED
from ooc.methods.prox_newton import column_passes, row_passes
from ooc.methods.prox_newton.descent import descend
from ooc.methods.prox_newton.row_passes import RowTable, in_lanes
from ooc.methods.prox_newton.working import ColumnReader, WorkingColumns
from ooc.penalties.base import Penalty
from ooc.simd import LANES

RUNNING, CROWDED = -1, -2  # beside the dual solver's outcomes. A crowded block needs more columns than fit
_FEWEST_ENTERING = 400  # a scan may admit as many, or double the working columns
_ENTERS, _STAYS = 0.97, 0.9  # of l1: the gradient with which a column without weights does
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, 1e-3
_ARMIJO, _HALVINGS = 0.1, 30
_SLOWEST_FALL = 0.9  # of one step's gain to the next
_IDLE_STEPS, _STALLED_STEPS = 8, 30


@dataclass(frozen=True)
class Goal:
    tol: float
    gap: float | None = None  # without it, `tol` may be met by an estimate
    most_steps: int | None = None

    @property
    def loosest_gap(self) -> float:
        """What will do once steps gain next to nothing. The true error is about the gap's square."""
        return self.gap or max(min(30 * self.tol, 0.3 * self.tol**0.5), self.tol)


class ProxNewton:
    """Solves one block of labels. Its working columns may have `capacity` weights, zero or not."""

    def __init__(
        self, reader: ColumnReader, table: RowTable, penalty: Penalty, goal: Goal, capacity: int, seed: int
    ) -> None:
        self._reader, self.table, self._penalty, self._goal = reader, table, penalty, goal
        self._capacity, self._random = capacity // table.width, np.random.default_rng(seed)
        self._epsilon = float(np.finfo(table.scores.dtype).eps)
        self._lanes, self._damping = np.zeros(3 * LANES), np.full(LANES, _FIRST_DAMPING)
        self._scanned = reader.reach > penalty.l1
        self._scanned[reader.intercept] &= reader.intercept < 0
        self._scan_work = int(reader.lengths @ self._scanned) + 4 * int(np.count_nonzero(self._scanned))
        self._work = np.inf  # non-zeros swept since the last scan
        self._values: list[float] = []  # the objective before each step
        self._violations: list[float] = []  # and what keeps its gap open
        self.bounds, self.steps, self.scans = np.zeros(table.width), 0, 0

    @property
    def objective(self) -> float:
        return float(self.objectives.sum())

    @property
    def lower_bound(self) -> float:
        return float(np.minimum(self.bounds, self.objectives).sum())

    def start(self, columns: np.ndarray, weights: np.ndarray, scores: np.ndarray | None = None) -> None:
        """Begin at these weights. `scores` [rows] saves finding them, if every label has the same."""
        self.working, table = WorkingColumns(self._reader, self._penalty, columns, weights), self.table
        table.change[:] = 0
        if scores is None:
            table.scores[:] = 0
            for load, own, _ in self.working.parts:
                column_passes.add_scores(load(), own, table, self._lanes)
        else:
            table.scores[:-LANES].reshape(-1, table.width)[:], table.scores[-LANES:] = scores[:, None], 0
        self.objectives = self._evaluate(np.zeros(table.width)) + self.working.penalty(weights)

    def shrink_start(self) -> None:
        """Move each label to the best of a few multiples of its start."""
        table, working = self.table, self.working
        table.change[:], shares = table.scores, np.array([0.0, -0.4, -0.65, -0.8, -1.0])
        tried = [
            self._evaluate(np.full(table.width, s)) + working.penalty((1 + s) * working.weights) for s in shares[1:]
        ]
        best = shares[np.argmin([self.objectives, *tried], axis=0)]
        working.weights *= 1 + best
        self.objectives = self._evaluate(best) + working.penalty(working.weights)
        row_passes.take_step(table, in_lanes(best))

    def advance(self, overdue: Callable[[], bool]) -> int:
        """Decide whether to stop, and if not take a step. Once `overdue`, a step is cut short and no scan is begun."""
        limited = self._goal.most_steps is not None and self.steps >= self._goal.most_steps
        if self.steps and overdue():
            return LIMITED
        self._values.append(self.objective)
        outcome = self._examine(limited or self._work > self._scan_work - self.working.nonzeros, limited)
        if outcome != RUNNING or limited:
            return LIMITED if limited and outcome != CONVERGED else outcome
        working = self.working
        keep = (np.abs(working.gradient) > _STAYS * self._penalty.l1) | (working.weights != 0)
        keep = keep.any(axis=1) | (working.penalised == 0)
        if np.count_nonzero(keep) < 0.98 * len(keep):
            self.working = working.subset(keep)
        del working
        # The gap is about the largest violation times the weights' size.
        wanted = self._goal.loosest_gap * self.objective
        fine = min(0.5 * wanted / max(np.abs(self.working.weights).sum(), 1e-100), 0.01 * self._penalty.l1)
        most_sweeps = 30 + 2 * self.steps
        sweeps = descend(self.working, self.table, self._penalty, self._random, fine, most_sweeps, overdue)
        self._work += sweeps * self.working.nonzeros
        self._search()
        self.steps += 1
        return RUNNING

    def _evaluate(self, shares: np.ndarray) -> np.ndarray:
        losses = np.empty(LANES)
        row_passes.evaluate(self.table, in_lanes(shares), self._damping, losses)
        return losses[: self.table.width]

    def _scan(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each wanted column's largest |gradient|, and the two sums of `column_passes.scan`."""
        sizes, sums = wanted.astype(np.float32) - 1, np.zeros((2, LANES))
        for among, run in self._reader.runs(wanted):
            column_passes.scan(run, self.table, float(self._penalty.l1), sizes[among], sums)
        return sizes, sums[:, : self.table.width]

    def _admit(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Scan the other columns, and let the strongest in. Returns those and the scan's sums, or None if crowded."""
        held, others = len(self.working.columns), self._scanned.copy()
        others[self.working.columns] = False
        sizes, sums = self._scan(others)
        self.scans, self._work = self.scans + 1, 0
        entering = np.flatnonzero(sizes > _ENTERS * self._penalty.l1)
        most = min(len(entering), max(held, _FEWEST_ENTERING))
        if (room := self._capacity - held) < most:
            if self.table.width > 1 and room < min(most, held // 8 + 1):
                return None
            most = room if self.table.width > 1 else min(most, max(room, _FEWEST_ENTERING))
        if most < len(entering):
            entering = entering[np.argpartition(-sizes[entering], most)[:most]]
        if most:
            self.working = self.working.joined(entering)
        return entering, sums

    def _examine(self, scanning: bool, last: bool) -> int:
        """Find the derivatives. After a scan, raise the bounds and say whether the block is done."""
        found = self._admit() if scanning else (np.zeros(0, np.int64), np.zeros((2, self.table.width)))
        if found is None:
            return CROWDED
        (entered, (largest, squares)), working, goal = found, self.working, self._goal
        for load, own, _ in working.parts:
            column_passes.differentiate(load(), own, self.table, self._lanes)
        sizes = np.abs(working.gradient) * working.penalised[:, None]
        sizes[working.columns.searchsorted(entered)] = 0  # the scan has counted them
        largest = np.maximum(largest, sizes.max(axis=0, initial=0))
        if self._penalty.l2:
            squares = squares + (np.maximum(sizes - self._penalty.l1, 0) ** 2).sum(axis=0)

        allowed = (goal.loosest_gap if goal.gap or self._settled() else goal.tol) * self.objective
        least_gap, excess = self._least_gap(largest, squares), np.maximum(largest / self._penalty.l1 - 1, 0)
        self._violations[self.steps :] = [least_gap if self._penalty.l2 else float(self.objectives @ excess)]
        idle = goal.gap is None and goal.tol > self._epsilon and self._gained(_IDLE_STEPS) <= goal.tol / 10
        idle = idle and not self._violation_falls(_IDLE_STEPS // 2, 0.5)
        stalled = self._gained(_STALLED_STEPS) <= 8 * self._epsilon and not self._violation_falls(_STALLED_STEPS, 0.9)
        ending = least_gap <= allowed or idle or stalled
        if not scanning:
            return self._examine(True, last) if ending else RUNNING
        if ending or last or self.scans % 5 == 0:
            self._raise_bounds(largest, squares)
        if self.objective - self.lower_bound <= allowed or idle:
            return CONVERGED
        return STALLED if stalled else RUNNING

    def _settled(self) -> bool:
        """Whether little is left to gain, if gains go on falling as slowly as they have in the last steps.

        At best Newton's method squares the ratio of one gain to the next. A sharper fall means a poor step.
        """
        gains = np.maximum(-np.diff(self._values[-4:]), self._epsilon * self.objective + 1e-300)
        if not len(gains):
            return False
        ratios = np.minimum(gains[1:] / gains[:-1], _SLOWEST_FALL) if len(gains) > 1 else np.array([_SLOWEST_FALL])
        last = max(gains[-1], gains[-2] * ratios[0] ** 2) if len(gains) > 2 else gains[-1]
        return last * max(3 * ratios.max() / (1 - ratios.max()), 0.5) <= self._goal.tol * self.objective

    def _gained(self, steps: int) -> float:
        """The share of the objective that the last steps took off."""
        if len(self._values) <= steps:
            return np.inf
        return (self._values[-1 - steps] - self._values[-1]) / max(self._values[-1], 1e-300)

    def _violation_falls(self, steps: int, share: float) -> bool:
        return min(self._violations[-steps:]) < share * min(self._violations[:-steps])

    def _least_gap(self, largest: np.ndarray, squares: np.ndarray) -> float:
        """The penalty's part of the duality gap, which needs no pass over the rows."""
        working, l1, l2 = self.working, self._penalty.l1, self._penalty.l2
        slope = working.penalised @ (working.gradient * working.weights)
        gaps = slope * l1 / np.maximum(largest, l1)
        if l2:
            gaps = np.minimum(gaps, slope + squares / (2 * l2))
        return float((working.penalty(working.weights) + gaps).sum())

    def _raise_bounds(self, largest: np.ndarray, squares: np.ndarray) -> None:
        """A label's dual point is its residual, shrunk until no column's gradient is above l1. L2 needs no shrinking.

        Under an intercept the residuals must also sum to 0. Making them do so changes every gradient.
        """
        table, l1, l2 = self.table, self._penalty.l1, self._penalty.l2
        if self._reader.intercept >= 0:
            row_passes.balance(table, self._lanes)
            largest, squares = self._scan(self._scanned)[1]
        noise = 4 * self._epsilon * np.sqrt(self.working.curvature.max(axis=0, initial=0) * table.weights.max())
        candidates = [(l1 / np.maximum(largest + noise, l1), 0.0)]
        if l2:
            candidates.append((np.ones(table.width), squares / (2 * l2)))
        for scales, charge in candidates:
            row_passes.dual_value(table, in_lanes(scales), self._lanes)
            values = self._lanes[: table.width] * (1 - 4 * self._epsilon) - charge
            self.bounds = np.maximum(self.bounds, values)

    def _search(self) -> None:
        """Halve each label's step until it gains enough. One that had to be halved is damped more in future."""
        working, width = self.working, self.table.width
        step = working.moved - working.weights
        promised = np.einsum("ij,ij->j", working.gradient, step)
        promised += working.penalty(working.moved) - working.penalty(working.weights)
        shares, damping = (promised < 0).astype(np.float64), self._damping[:width]
        before = damping.copy()
        np.maximum(0.4 * damping, _LEAST_DAMPING, out=damping)
        for halving in range(_HALVINGS + 1):
            weights = working.weights + shares * step
            objectives = self._evaluate(shares) + working.penalty(weights)
            poor = objectives > self.objectives * (1 + 2 * self._epsilon) + _ARMIJO * shares * promised
            if not (poor := poor & (shares > 0)).any():
                break
            shares[poor] *= 0.5 if halving < _HALVINGS - 1 else 0.0
            damping[poor] = np.minimum(4 * np.maximum(damping, before)[poor], 1.0)
        row_passes.take_step(self.table, in_lanes(shares))
        working.weights[:], self.objectives = weights, objectives
