"""The outer loop of the sparse solvers: descend on a shrinking working set, scan for violators, admit them."""

import functools
import math

import numpy as np

from ooc.methods.loop import STALLED, Snapshot, SolverLoop, Verdict
from ooc.methods.protocol import Observer, Solution, Stopping, relative_gap
from ooc.methods.prox_qn import optimality
from ooc.methods.prox_qn.blocks import Block
from ooc.methods.prox_qn.descent import Descent, Point, worth_keeping
from ooc.methods.prox_qn.dual_point import tighten
from ooc.methods.prox_qn.protocol import SparseObjective, SpilledObjective
from ooc.methods.prox_qn.spilled.point import SpilledPoint
from ooc.methods.prox_qn.step import inner
from ooc.methods.prox_qn.step.solver import ProxQN
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Penalty
from ooc_ingest.base.keys import TRANSITION

FIRST_PAIRS = 4000
_GROWTH = 2  # a scan admits up to this many times the support
# An epoch ends when the violation falls to this share. A scan costs many steps, so it is low, unless violators wait.
_COOLING, _COOLING_WHILE_INCOMPLETE = 0.04, 0.16
# While the support is far short of its size, the next scan gains more than further steps do. It then admits more, and
# comes once three steps have gained under this share of what the epoch has, or most of the violation is outside.
_FAST_GROWTH, _TRICKLE = 4, 0.1
_LEAST_GRACE = 1.0  # seconds
_NEAR = 0.97  # shrinking keeps a zero weight whose gradient is within this share of the penalty
# What a closer bound may cost: this share of the other evaluations, and this many further scans.
_TIGHTENING_SHARE, _TIGHTENING_SCANS = 0.3, 2


def fewest_pairs(objective: SparseObjective, penalty: Penalty) -> int:
    """The fewest that a scan may admit. With many outputs, each that has rows needs some weights of its own."""
    width = objective.group_size
    return max(FIRST_PAIRS, 4 * width * penalty.grouped, min(16 * width, objective.rows // 2))


class EpochLoop(SolverLoop):
    """Chooses the working sets of one solve, and decides when to stop.

    Without `shrinking`, every violator enters and nothing leaves within an epoch.
    """

    def __init__(self, penalty: Penalty, stopping: Stopping, observer: Observer | None, shrinking: bool = True) -> None:
        super().__init__(stopping, observer)
        self.penalty, self.shrinking = penalty, shrinking
        self._incomplete = True  # whether the last scan had to leave violators out
        self._growing = False  # whether it did so although nearly every weight admitted before had stayed
        self._admitted = 0  # the working set's size after it
        self._waiting = 0.0  # the sum of squared violations that it left out
        self._stalled = False  # whether the last epoch ended because no step helps
        self._hopeful = False  # whether the last scan came near to certifying the gap
        self._tightening, self._further_scans = 0, 0  # evaluations and scans spent on a closer bound
        self.values: list[float] = []  # the objective after each iteration

    def minimise(self, objective: SparseObjective, descent: Descent, working: WorkingSet, w: np.ndarray) -> Solution:
        """Start from `w`, or from the objective's spilled weights if it has them."""
        self.objective, self.descent = objective, descent
        self.point: Point | SpilledPoint = Point(objective, self.penalty, working, w, map=objective.map)
        # Whatever the descent, it is Prox-QN that tightens the bound and that goes on from scratch files.
        self._prox_qn = descent if type(descent) is ProxQN else ProxQN(0)
        inner.load_kernels(self.penalty.grouped)
        self._fewest = fewest_pairs(objective, self.penalty)
        self._warm = objective.spilled is not None or bool(w[: working.feature_pairs].any())
        if objective.spilled is not None:
            self._go_on_from(objective.spilled)
        else:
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
        point = self.point
        if isinstance(point, SpilledPoint):
            nonzeros = sum(int(np.count_nonzero(block["w"])) for block in point.blocks)
            columns = sum(int(np.count_nonzero(block["keys"] < TRANSITION)) for block in point.blocks)
            return Snapshot(nonzeros, len(point), columns, point.objective.weights)
        weights = functools.partial(self.objective.blocks, point.working, point.w)
        return Snapshot(int(np.count_nonzero(point.w)), len(point), point.working.feature_columns, weights)

    def features_kept(self) -> int:
        def kept(block: Block) -> int:
            return block.working.subset(block["w"] != 0).feature_columns

        point = self.point
        return point.working.subset(point.w != 0).feature_columns if isinstance(point, Point) else sum(point.each(kept))

    def _epoch(self) -> Verdict | None:
        self.epochs += 1
        moved = self._descend()
        if self.epochs > 1 and self.out_of_time():  # the last scan's bound must do
            return self.certified() or self.limit()
        if self._needs_precision(moved) and self.point.objective.switch_to_float64():
            self.point.refresh()
            moved = True
        stuck, self._stalled = self._stalled and not moved, not moved
        if not self._incomplete and self._may_tighten() and self._settled():
            self._tighten()
        return self._scan(stuck)

    def _descend(self) -> bool:
        """Step on the working set. False if it ended because no step helps."""
        point, first, before = self.point, len(self.values), self.point.value
        enough = self._enough(point)
        while not self.limit():
            if not len(point) or not self._step():
                return False
            self._count_iteration()
            steps, violation = len(self.values) - first, optimality.violation(point)
            if violation.total <= enough or steps >= max(30, first // 2):
                break
            if violation.squares <= self.penalty.l2 * self.target * point.value:  # the gap is about squares / (2 l2)
                break
            trickling = steps > 5 and self.values[-4] - point.value < _TRICKLE * (before - point.value)
            if self._growing and (trickling or (steps > 2 and violation.squares < self._waiting / 2)):
                break
            if self.stopping.gap is None and self._settled(violation):
                break
            if self.shrinking and steps % 3 == 0:
                self._shrink(self._near, 0.95)
        return True

    def _enough(self, point: optimality.Evaluated) -> float:
        """The violation at which steps from this point may end."""
        return (_COOLING_WHILE_INCOMPLETE if self._incomplete else _COOLING) * optimality.violation(point).total

    @property
    def _near(self) -> Penalty:
        return self.penalty.times(_NEAR)

    def _step(self) -> bool:
        if isinstance(self.point, Point):
            return self.descent.step(self.point)
        changed, self.point.changed = self.point.changed, False
        return self._prox_qn.step_blocks(self.point, changed)

    def _count_iteration(self) -> None:
        self.values.append(self.point.value)
        self.iterations += 1
        self.report()

    def _scan(self, stuck: bool) -> Verdict | None:
        """Admit violators, raise the bound, and decide whether to stop."""
        self._shrink(None, 1.0)
        growing = self._incomplete and self.snapshot().nonzeros > max(0.9 * self._admitted, 4 * self._fewest)
        growth = _FAST_GROWTH if growing else _GROWTH
        wanted = max(self._fewest, growth * len(self.point)) if self.shrinking else self.objective.capacity
        if (
            isinstance(self.point, Point)
            and self._incomplete
            and self._room(wanted) < min(wanted, len(self.point) // 3)
        ):
            self._go_on_from(self._spill(self.point.working, self.point.w))
        point, charge, room = self.point, 0.0, self._room(wanted)
        if point.has_intercept:  # its bound takes further passes, so only a scan that may be the last has one
            late = self._hopeful or self.limit() or self._settled(stuck=stuck)
            charge = point.solve_intercept(self.target, self.out_of_time) if late else np.inf
        if isinstance(point, Point):
            scan = self.objective.scan(point.w, self.penalty, room, self._overdue)
        else:
            scan = point.objective.scan(self.penalty, room, self._overdue)
        if scan is None:
            return self.limit()
        entering, outside = scan
        crowded = room < wanted and outside.gauge > 1.01
        stuck &= self._incomplete or not crowded  # or more room may help
        self._incomplete = crowded or len(entering.keys) > 0.9 * room
        self._growing = growing and self._incomplete
        # Unless l2 leads, most of those violators would go once the weights inside were solved for.
        self._waiting = outside.squares if 2 * self.penalty.l2 > sum(self.penalty.named.values()) else 0.0
        self._admit(entering)
        self._admitted = len(self.point)
        del scan, entering
        point = self.point
        bound = optimality.lower_bound(point, outside)
        self.lower_bound = max(self.lower_bound, bound - charge - 4 * self.objective.rounding(point.loss))
        self._hopeful = bound >= (1 - 10 * self.target) * point.value

        if verdict := self.certified():
            return verdict
        if self.stopping.gap is None and not crowded and self._settled(stuck=stuck):
            loose = relative_gap(point.value, self.lower_bound) > math.sqrt(self.stopping.tol)
            if loose and self._further_scans < _TIGHTENING_SCANS and self._may_tighten() and self._tighten():
                self._further_scans += 1
                return self._scan(stuck)
            if verdict := self.settled("within --tol of the optimum, by its progress and gradient"):
                return verdict
            if self.point.objective.switch_to_float64():  # rounding in the gradient may be what keeps the gap wide
                self.point.refresh()
                stuck = self._stalled = False
        return (False, STALLED) if stuck else self.limit()

    def _may_tighten(self) -> bool:
        return self.stopping.gap is None and self.penalty.fused and self._spare_evaluations() > 0 and not self.limit()

    def _spare_evaluations(self) -> int:
        return int(_TIGHTENING_SHARE * (self.point.evaluations - self._tightening)) - self._tightening

    def _tighten(self) -> bool:
        """Work towards a certified gap of sqrt(tol): a gradient's error is the root of the objective's."""
        point, before = self.point, self.point.evaluations
        if not isinstance(point, Point):
            return False
        moved = tighten(point, self._prox_qn, math.sqrt(self.stopping.tol), self._spare_evaluations(), self.out_of_time)
        self._tightening += point.evaluations - before
        if self._prox_qn is not self.descent:
            self._prox_qn.follow(np.zeros(0, np.int64))
        if moved:
            self._count_iteration()
        return moved

    def _overdue(self) -> bool:
        """A scan gives the bound, so it may run a little past --max-time."""
        allowed = self.stopping.max_time
        return allowed is not None and self.seconds > allowed + max(allowed / 20, _LEAST_GRACE)

    def _room(self, wanted: int) -> int:
        point = self.point
        return max(
            min(wanted, self.objective.room(point.working) if isinstance(point, Point) else self.objective.capacity), 0
        )

    def _settled(self, violation: optimality.Violation | None = None, stuck: bool = False) -> bool:
        """Whether the objective seems to be within `tol` of the working set's optimum.

        No weight may gain much by moving alone. Then either estimate will do. The error is at most
        sum |violation| |w - optimum|, for which |w| stands in. And it is below what the last third of the run has
        gained if it falls as 1 / iterations^2 or faster; a shorter window would mistake a plateau for the end.
        """
        point, window = self.point, max(len(self.values) // 3, 50)
        allowed = self.stopping.tol * point.value
        gained = self.values[-1 - window] - point.value if len(self.values) > window else np.inf
        if not stuck and gained > 0.6 * allowed and (violation or optimality.violation(point)).weighted > allowed:
            return False
        return optimality.separate_gains(point) <= allowed / 8

    def _needs_precision(self, moved: bool) -> bool:
        """The reported objective should hold to 1e-6, and a certificate needs a finer gradient than `tol` does."""
        violation = optimality.violation(self.point)
        if violation.total and (self.stopping.gap is not None if self._settled(violation) else not moved):
            return True
        return self.objective.rounding(self.point.loss) > 1e-6 * self.point.value

    def _shrink(self, bar: Penalty | None, worthwhile: float) -> None:
        """Drop the zeros whose gradient doesn't pass `bar`. On scratch they wait for the next admission."""
        point = self.point
        if not isinstance(point, Point):
            return
        keep = worth_keeping(point.working, point.w, point.gradient, bar, self.objective.groups)
        if self.penalty.grouped:
            keep = point.working.whole_columns(keep)
        if keep.sum() < worthwhile * len(keep):
            point.narrow(keep)
            self.descent.follow(np.flatnonzero(keep))

    def _admit(self, entering: Pairs) -> None:
        point = self.point
        if isinstance(point, SpilledPoint):
            point.admit(entering, _NEAR)
        else:
            point.gradient = point.curvature = np.zeros(0)
            point.working, sources = point.working.merged(WorkingSet.of(entering)[0])
            point.w = np.append(point.w, 0.0)[sources]
            if self.objective.room(point.working) < 0:  # the new pairs need more tables than the old did
                return self._go_on_from(self._spill(point.working, point.w))
            self.objective.select(point.working)
            point.refresh()
            self.descent.follow(sources)
        self.reported_bytes = self.objective.bytes_read

    def _spill(self, working: WorkingSet, w: np.ndarray) -> SpilledObjective:
        self.descent.follow(np.zeros(0, np.int64))  # frees what it holds
        return self.objective.spill(working, w)

    def _go_on_from(self, spilled: SpilledObjective) -> None:
        self.point = SpilledPoint(spilled, self.penalty, self.point.evaluations)
        spilled.select(spilled.blocks)
        self.point.refresh()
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
