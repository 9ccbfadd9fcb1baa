"""The outer loop of the sparse solvers: descend on a shrinking working set, scan for violators, admit them."""

import functools

import numpy as np

from ooc.penalties.base import Penalty
from ooc.solvers.loop import STALLED, Snapshot, SolverLoop, Verdict
from ooc.solvers.protocol import Observer, Solution, SparseObjective, Stopping
from ooc.solvers.sparse.descent import Descent, Point
from ooc.solvers.sparse.working_set import Pairs, WorkingSet

FIRST_PAIRS = 4000
_GROWTH = 2  # a scan admits up to this many times the support
# An epoch ends when the violation falls to this share. A scan costs many steps, so it is low, unless violators wait.
_COOLING, _COOLING_WHILE_INCOMPLETE = 0.04, 0.16
_LEAST_GRACE = 1.0  # seconds
_NEAR = 0.97  # shrinking keeps a zero weight whose gradient is within this share of the penalty


class EpochLoop(SolverLoop):
    """Without `shrinking`, every violator enters and nothing leaves within an epoch."""

    def __init__(self, penalty: Penalty, stopping: Stopping, observer: Observer | None, shrinking: bool = True) -> None:
        super().__init__(stopping, observer)
        self.penalty, self.shrinking = penalty, shrinking
        self._incomplete = True  # whether the last scan had to leave violators out
        self._stalled = False  # whether the last epoch ended because no step helps
        self._hopeful = False  # whether the last scan came near to certifying the gap
        self.values: list[float] = []  # the objective after each iteration

    def minimise(self, objective: SparseObjective, descent: Descent, working: WorkingSet, w: np.ndarray) -> Solution:
        self.objective, self.descent, self.point = objective, descent, Point(objective, self.penalty, working, w)
        # The fewest that a scan may admit. With many outputs, each that has rows needs some weights of its own.
        width = objective.group_size
        self._fewest = max(FIRST_PAIRS, 4 * width * self.penalty.grouped, min(16 * width, objective.rows // 2))
        self._warm = bool(w[: working.feature_pairs].any())
        self._admit(Pairs.none() if self._warm else objective.first_pairs(self.penalty, self._room(self._fewest)))
        return self.run()

    def advance(self) -> Verdict | None:
        # A warm start scans at once: new data brings new features.
        verdict, self._warm = self._scan(False) if self._warm else self._epoch(), False
        if verdict and not self.iterations:
            self.report()
        return verdict

    def totals(self) -> tuple[float, int, int]:
        return self.point.value, self.point.evaluations, self.objective.bytes_read

    def snapshot(self) -> Snapshot:
        working, w = self.point.working, self.point.w
        weights = functools.partial(self.objective.blocks, working, w)
        return Snapshot(int(np.count_nonzero(w)), len(w), working.feature_columns, weights)

    def features_kept(self) -> int:
        return self.point.working.subset(self.point.w != 0).feature_columns

    def _epoch(self) -> Verdict | None:
        self.epochs += 1
        moved = self._descend()
        if self.epochs > 1 and self.out_of_time():  # the last scan's bound must do
            return self.certified() or self.limit()
        if self._needs_precision(moved) and self.objective.switch_to_float64():
            self.point.refresh()
            moved = True
        stuck, self._stalled = self._stalled and not moved, not moved
        return self._scan(stuck)

    def _descend(self) -> bool:
        """Step on the working set. False if it ended because no step helps."""
        point, first = self.point, len(self.values)
        enough = (_COOLING_WHILE_INCOMPLETE if self._incomplete else _COOLING) * np.abs(point.violation()).sum()
        while not self.limit():
            if not len(point.w) or not self.descent.step(point):
                return False
            self.values.append(point.value)
            self.iterations += 1
            self.report()
            steps, violation = len(self.values) - first, point.violation()
            if np.abs(violation).sum() <= enough or steps >= max(30, first // 2):
                break
            if self.stopping.gap is None and self._settled(violation):
                break
            if self.shrinking and steps % 3 == 0:
                near = self.penalty.times(_NEAR).excess(point.gradient, self.objective.groups) != 0
                self._shrink((point.w != 0) | near, 0.95)
        return True

    def _scan(self, stuck: bool) -> Verdict | None:
        """Admit violators, raise the bound, and decide whether to stop."""
        point = self.point
        self._shrink(point.w != 0, 1.0)
        charge = 0.0
        if (
            self.objective.groups.free.any()
        ):  # its bound takes further passes, so only a scan that may be the last has one
            late = self._hopeful or self.limit() or self._settled(point.violation(), stuck)
            charge = point.solve_intercept(self.target, self.out_of_time) if late else np.inf
        wanted = max(self._fewest, int(_GROWTH * len(point.w))) if self.shrinking else self.objective.capacity
        room = self._room(wanted)
        if (scan := self.objective.scan(point.w, self.penalty, room, self._overdue)) is None:
            return self.limit()
        entering, outside = scan
        self._incomplete = len(entering.keys) > 0.9 * room
        self._admit(entering)
        bound = self.penalty.lower_bound(point.loss, point.w, point.gradient, self.objective.groups, outside)
        self.lower_bound = max(self.lower_bound, bound - charge - 4 * self.objective.rounding(point.loss))
        self._hopeful = bound >= (1 - 10 * self.target) * point.value

        crowded = room < wanted and outside.gauge > 1.01
        if verdict := self.certified():
            return verdict
        if crowded and (stuck or room < len(point.w) // 50 or not len(entering.keys)):
            return False, f"{len(point.w):,} weights fill --memory and more should enter: raise it, or the penalty"
        if self.stopping.gap is None and not crowded and self._settled(point.violation(), stuck):
            return True, "within --tol of the optimum, by its progress and gradient"
        return (False, STALLED) if stuck else self.limit()

    def _overdue(self) -> bool:
        """A scan gives the bound, so it may run a little past --max-time."""
        allowed = self.stopping.max_time
        return allowed is not None and self.seconds > allowed + max(allowed / 20, _LEAST_GRACE)

    def _room(self, wanted: int) -> int:
        return max(min(wanted, self.objective.capacity - len(self.point.w)), 0)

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

    def _shrink(self, keep: np.ndarray, worthwhile: float) -> None:
        point = self.point
        keep |= self.objective.groups.free
        keep[point.working.feature_pairs :] = True
        if self.penalty.grouped:
            keep = point.working.whole_columns(keep)
        if keep.sum() < worthwhile * len(keep):
            point.working = point.working.subset(keep)
            point.w, point.gradient, point.curvature = point.w[keep], point.gradient[keep], point.curvature[keep]
            self.objective.narrow(point.working)
            self.descent.follow(np.flatnonzero(keep))

    def _admit(self, entering: Pairs) -> None:
        point = self.point
        point.working, places = WorkingSet.of(Pairs.joined([point.working.pairs(), entering]))
        sources = np.full(len(point.working), -1)
        sources[places[: len(point.w)]] = np.arange(len(point.w))
        point.w = np.append(point.w, 0.0)[sources]
        self.objective.select(point.working)
        point.refresh()
        self.descent.follow(sources)
        self.reported_bytes = self.objective.bytes_read


def largest_factor(objective: SparseObjective, penalty: Penalty, working: WorkingSet, w: np.ndarray) -> float:
    """The least c for which zero is the optimum under c * penalty. `working` holds the weights that no scan sees."""
    objective.select(working)
    point = Point(objective, penalty, working, w)
    if objective.groups.free.any():  # then "zero" is the best model that has only an intercept
        point.refresh()
        point.solve_intercept(1e-6)
    intercept, most = point.w[objective.groups.free], max(FIRST_PAIRS, objective.group_size)
    factor, entering = 0.0, objective.first_pairs(penalty.times(1e-12), min(most, objective.capacity // 2))
    while True:
        chosen = WorkingSet.of(Pairs.joined([working.pairs(), entering]))[0]
        objective.select(chosen)
        groups, w = objective.groups, np.zeros(len(chosen))
        w[groups.free] = intercept
        gradient = groups.penalised(objective.evaluate(w).gradient)
        # A term may give no radius, or have no c at all. It then counts as a group penalty.
        radius = max(penalty.radius(max(len(chosen), 1)), 0 if penalty.fused else sum(penalty.named.values()))
        low, high = 0.0, float(np.linalg.norm(gradient) / radius)
        for _ in range(64):
            middle = (low + high) / 2
            low, high = (middle, high) if penalty.times(middle).excess(gradient, groups).any() else (low, middle)
        if factor and high <= factor:
            return factor
        factor = max(high, 1e-12)
        scan = objective.scan(w, penalty.times(factor), objective.capacity // 2)
        assert scan is not None
        entering = scan.entering
