"""The outer loop of the sparse solvers: descend on a shrinking working set, scan for violators, admit them."""

from __future__ import annotations

import functools
import time
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ooc.penalties.base import Outside, Penalty
from ooc.solvers.protocol import Iteration, Observer, Solution, SparseObjective, Stopping, relative_gap
from ooc.solvers.sparse.working_set import Pairs, WorkingSet

FIRST_PAIRS = 4000
_GROWTH = 2  # a scan admits up to this many times the support
# An epoch ends when the violation falls to this share. A scan costs many steps, so it is low, unless violators wait.
_COOLING, _COOLING_WHILE_INCOMPLETE = 0.04, 0.16
_NEAR = 0.97  # shrinking keeps a zero weight whose gradient is within this share of the penalty
_FLOOR = 0.1  # of curvature, as a share of the penalty's pull on a weight


@dataclass
class Point:
    """Where a solver stands. The arrays are over the working set."""

    objective: SparseObjective
    penalty: Penalty
    working: WorkingSet
    w: np.ndarray
    loss: float = 0.0
    value: float = 0.0  # with the penalty
    gradient: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curvature: np.ndarray = field(default_factory=lambda: np.zeros(0))
    evaluations: int = 0

    def refresh(self) -> None:
        """Evaluate at w."""
        self.loss, self.gradient, curvature = self.objective.evaluate(self.w, True)
        assert curvature is not None
        self.curvature, self.value = curvature, self.loss + self.penalty.value(self.w, self.working.indptr)
        self.evaluations += 1

    def violation(self) -> np.ndarray:
        return self.penalty.violation(self.w, self.gradient, self.working.indptr)

    def stiffness(self) -> np.ndarray:
        """The Hessian's diagonal, with a floor: where the loss is flat now, it won't be once a weight has moved."""
        penalty, sizes = self.penalty, self.working.sizes
        pull: float | np.ndarray = penalty.l1
        if penalty.grouped:
            pull = np.repeat(penalty.l1 + penalty.group / np.sqrt(sizes) + penalty.linf / sizes, sizes)
        return self.curvature + _FLOOR * pull * self.objective.units


class Descent(Protocol):
    """A method that lowers the objective on a fixed working set."""

    def step(self, point: Point) -> bool:
        """Move the point, and bring its loss, value and gradient up to date. False if no step helps."""

    def follow(self, point: Point, sources: np.ndarray) -> None:
        """The working set has changed: pair i was pair sources[i], or is new where that is -1."""


class Epochs:
    def __init__(
        self,
        objective: SparseObjective,
        descent: Descent,
        penalty: Penalty,
        stopping: Stopping,
        observer: Observer | None,
        began: float,
        shrinking: bool = True,
    ) -> None:
        self.objective, self.descent, self.penalty, self.stopping = objective, descent, penalty, stopping
        self.observer, self.began, self.shrinking = observer, began, shrinking
        self.epoch = self._bytes_seen = 0
        # The fewest that a scan may admit. With many outputs, each that has rows needs some weights of its own.
        width = objective.group_size
        self._fewest = max(FIRST_PAIRS, 4 * width * penalty.grouped, min(16 * width, objective.rows // 2))
        self._incomplete = True  # whether the last scan had to leave violators out
        self.lower_bound = 0.0
        self.values: list[float] = []  # the objective after each iteration

    def run(self, working: WorkingSet, w: np.ndarray) -> Solution:
        self.point = point = Point(self.objective, self.penalty, working, w)
        cold = not w[: working.feature_pairs].any()
        self._admit(self.objective.first_pairs(self.penalty, self._room(self._fewest)) if cold else Pairs.none())
        # A warm start scans at once: new data brings new features.
        stalled, converged, reason = False, False, None if cold else self._scan(False)[1]
        while not reason:
            self.epoch += 1
            moved = self._descend()
            if self.epoch > 1 and (reason := self.stopping.limit_reached(0, time.perf_counter() - self.began)):
                break  # out of time: the last scan's bound must do
            if self._needs_precision(moved) and self.objective.switch_to_float64():
                point.refresh()
                moved = True
            converged, reason = self._scan(stalled and not moved)
            stalled = not moved
        if not self.values:
            self._report()
        support = point.working.subset(point.w != 0)
        return Solution(
            objective=point.value,
            lower_bound=min(self.lower_bound, point.value),
            converged=converged or self._certified(),
            stop_reason=reason,
            nonzeros=len(support),
            features_kept=support.feature_columns,
            working_columns=point.working.feature_columns,
            epochs=self.epoch,
            iterations=len(self.values),
            evaluations=point.evaluations,
            bytes_read=self.objective.bytes_read,
            weights=functools.partial(self.objective.blocks, point.working, point.w),
        )

    def _descend(self) -> bool:
        """One epoch. False if it ended because no step helps."""
        point, first = self.point, len(self.values)
        enough = (_COOLING_WHILE_INCOMPLETE if self._incomplete else _COOLING) * np.abs(point.violation()).sum()
        while not self._limit():
            if not len(point.w) or not self.descent.step(point):
                return False
            self.values.append(point.value)
            self._report()
            steps, violation = len(self.values) - first, point.violation()
            if np.abs(violation).sum() <= enough or steps >= max(30, first // 2):
                break
            if self.stopping.gap is None and self._settled(violation):
                break
            if self.shrinking and steps % 3 == 0:
                self._shrink((point.w != 0) | self._violates(self.penalty.times(_NEAR)), 0.95)
        return True

    def _scan(self, stuck: bool) -> tuple[bool, str | None]:
        """Admit violators and raise the bound. Returns whether the run has converged, and why it stops, if it does."""
        point = self.point
        self._shrink(point.w != 0, 1.0)
        wanted = max(self._fewest, int(_GROWTH * len(point.w))) if self.shrinking else self.objective.capacity
        room = self._room(wanted)
        entering, outside = self.objective.scan(point.w, self.penalty, room)
        self._incomplete = len(entering.keys) > 0.9 * room
        self._admit(entering)
        self._raise_bound(outside)

        crowded = room < wanted and outside.gauge > 1.01
        if self._certified():
            return True, "the certified gap is small enough"
        if crowded and (stuck or room < len(point.w) // 50 or not len(entering.keys)):
            return False, f"{len(point.w):,} weights fill --memory and more should enter: raise it, or the penalty"
        if self.stopping.gap is None and not crowded and self._settled(point.violation(), stuck):
            return True, "within --tol of the optimum, by its progress and gradient"
        return False, "rounding keeps it from going further" if stuck else self._limit()

    def _room(self, wanted: int) -> int:
        return max(min(wanted, self.objective.capacity - len(self.point.w)), 0)

    def _limit(self) -> str | None:
        return self.stopping.limit_reached(len(self.values), time.perf_counter() - self.began)

    def _certified(self) -> bool:
        aim = self.stopping.tol if self.stopping.gap is None else self.stopping.gap
        return relative_gap(self.point.value, self.lower_bound) <= aim

    def _settled(self, violation: np.ndarray, stuck: bool = False) -> bool:
        """Whether the objective seems to be within `tol` of the working set's optimum.

        No weight may gain much by moving alone. Then either estimate will do. The error is at most
        sum |violation| |w - optimum|, for which |w| stands in. And it is below what the last third of the run has
        gained if it falls as 1 / iterations^2 or faster; a shorter window would mistake a plateau for the end.
        """
        point, window = self.point, max(len(self.values) // 3, 50)
        allowed = self.stopping.tol * point.value
        gained = self.values[-1 - window] - point.value if len(self.values) > window else np.inf
        if not stuck and gained > 0.6 * allowed and np.abs(violation) @ np.abs(point.w) > allowed:
            return False
        return violation @ (violation / point.stiffness()) <= allowed / 8

    def _needs_precision(self, moved: bool) -> bool:
        """The reported objective should hold to 1e-6, and a certificate needs a finer gradient than `tol` does."""
        violation = self.point.violation()
        if violation.any() and (self.stopping.gap is not None if self._settled(violation) else not moved):
            return True
        return self.objective.rounding(self.point.loss) > 1e-6 * self.point.value

    def _raise_bound(self, outside: Outside) -> None:
        point = self.point
        bound = self.penalty.lower_bound(point.loss, point.w, point.gradient, point.working.indptr, outside)
        self.lower_bound = max(self.lower_bound, bound - 4 * self.objective.rounding(point.loss))

    def _violates(self, penalty: Penalty) -> np.ndarray:
        return penalty.excess(self.point.gradient, self.point.working.indptr) != 0

    def _shrink(self, keep: np.ndarray, worthwhile: float) -> None:
        point = self.point
        keep[point.working.feature_pairs :] = True
        if self.penalty.grouped:
            keep = point.working.whole_columns(keep)
        if keep.sum() < worthwhile * len(keep):
            sources = np.flatnonzero(keep)
            point.working = point.working.subset(keep)
            point.w, point.gradient, point.curvature = point.w[keep], point.gradient[keep], point.curvature[keep]
            self.objective.narrow(point.working)
            self.descent.follow(point, sources)

    def _admit(self, entering: Pairs) -> None:
        point = self.point
        point.working, places = WorkingSet.of(Pairs.joined([point.working.pairs(), entering]))
        sources = np.full(len(point.working), -1)
        sources[places[: len(point.w)]] = np.arange(len(point.w))
        point.w = np.append(point.w, 0.0)[sources]
        self.objective.select(point.working)
        point.refresh()
        self.descent.follow(point, sources)
        self._bytes_seen = self.objective.bytes_read

    def _report(self) -> None:
        point, read = self.point, self.objective.bytes_read
        if self.observer is not None:
            self.observer(
                Iteration(
                    seconds=time.perf_counter() - self.began,
                    epoch=self.epoch,
                    iteration=len(self.values),
                    objective=point.value,
                    nonzeros=int(np.count_nonzero(point.w)),
                    working_set=len(point.w),
                    working_columns=point.working.feature_columns,
                    bytes_read=read - self._bytes_seen,
                    lower_bound=self.lower_bound,
                    weights=functools.partial(self.objective.blocks, point.working, point.w),
                )
            )
        self._bytes_seen = read


def largest_factor(objective: SparseObjective, penalty: Penalty, working: WorkingSet, w: np.ndarray) -> float:
    """The least c for which zero is the optimum under c * penalty. `working` holds the weights that no scan sees."""
    most = max(FIRST_PAIRS, objective.group_size)
    factor, entering = 0.0, objective.first_pairs(penalty.times(1e-12), min(most, objective.capacity // 2))
    while True:
        chosen = WorkingSet.of(Pairs.joined([working.pairs(), entering]))[0]
        objective.select(chosen)
        gradient = objective.evaluate(np.zeros(len(chosen))).gradient
        low, high = 0.0, float(np.linalg.norm(gradient) / penalty.radius(max(len(chosen), 1)))
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if penalty.times(middle).excess(gradient, chosen.indptr).any() else (low, middle)
        if factor and high <= factor:
            return factor
        factor = max(high, 1e-12)
        entering = objective.scan(np.zeros(len(chosen)), penalty.times(factor), objective.capacity // 2).entering
