"""The outer loop for a loss whose exact pass is dear: minimise a sampled model of it, then evaluate the result exactly.

The model is convex and has the loss's own gradient, so the way to its minimum leads down, as in proximal Newton.
"""

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ooc.methods.loop import STALLED, Verdict
from ooc.methods.protocol import Solution, relative_gap
from ooc.methods.prox_qn import optimality
from ooc.methods.prox_qn.descent import Point, worth_keeping
from ooc.methods.prox_qn.dual_point import tighten
from ooc.methods.prox_qn.epochs import EpochLoop, fewest_pairs
from ooc.methods.prox_qn.protocol import SparseObjective
from ooc.methods.prox_qn.step.solver import ARMIJO, ProxQN
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Outside, Penalty

OUTGROWN = "the working set has outgrown memory"
_STEPS = 30  # on a model, at most: about the cost of the rest of an epoch
_EARLY_STEPS = 16  # while violators are waiting to enter, since the next scan gains more than further steps do
_FIRST_DAMPING = 0.02  # curvature added to the model, as a share of the penalty's pull on a weight
_CROWDED_EPOCHS = 3  # a support swells before it settles, so one crowded epoch doesn't mean that it won't fit
_REPORT_SECONDS = 3.0  # a long epoch reports its start again, which lets Ctrl-C save a checkpoint
_TIGHTENING_ROUNDS, _TIGHTENING_STEPS = 4, 40
_SLOWEST_FADING = 0.5  # the largest ratio of one epoch's gain to the last at which the gains count as geometric


class SampledModel(Protocol):
    """A convex model of the loss. It also has a SparseObjective's `evaluate`, `units`, `groups` and `rounding`."""

    curvature: np.ndarray  # at its centre

    def propose(self, w: np.ndarray, known: WorkingSet, penalty: Penalty, limit: int) -> Pairs:
        """Likely violators at `w`, outside `known`. This closes the model."""

    def close(self) -> None: ...


class SampledObjective(SparseObjective, Protocol):
    """The exact loss, which can make models of itself. Its `evaluate` gives no curvature."""

    def model(self, point: Point, damping: float) -> SampledModel:
        """A model around the point, with `damping` times each weight's unit added to its curvature."""


class SampledLoop(EpochLoop):
    """An iteration is an epoch: a model's steps, an estimated scan, and an exact evaluation."""

    objective: SampledObjective
    point: Point
    usual_evaluations, fewest_judged = 25, 1
    _reported = 0.0

    def descend_from(self, objective: SampledObjective, seed: int, working: WorkingSet, w: np.ndarray) -> Solution:
        self.objective, self._fewest = objective, fewest_pairs(objective, self.penalty)
        self._prox_qn, self._damping, self._scanned = ProxQN(seed), _FIRST_DAMPING, False
        self._rounds = self._crowded = 0
        self._gains: list[float] = []  # of each epoch
        zeros = np.zeros(len(w))
        self.point = Point(objective, self.penalty, working, w, gradient=zeros, curvature=zeros, map=objective.map)
        objective.select(working)
        self._evaluate(w)
        return self.run()

    def advance(self) -> Verdict | None:
        verdict = self._epoch()
        if verdict and verdict[1] != OUTGROWN and not self.iterations:
            self.report()
        return verdict

    def report(self) -> None:
        super().report()
        self._reported = self.seconds

    def _epoch(self) -> Verdict | None:
        if self.out_of_time():
            return self.limit()
        if self.limit():
            return self._scan(False) or self.limit()
        point, first = self.point, not self._scanned  # any start scans at once: new data brings new features
        self.epochs, self._scanned = self.epochs + (not first), True
        self._narrow(worth_keeping(point.working, point.w, point.gradient, self._near, self.objective.groups))
        model, ahead = self._model()
        before, estimates = point.value, [] if first else self._minimise_model(ahead)
        wanted = max(self._fewest, int(np.count_nonzero(ahead.w)) // 2)
        target, expected = self._keep(ahead)
        room, in_time = self._room(wanted), not self.out_of_time()
        entering = model.propose(ahead.w, point.working, self.penalty, room) if in_time else Pairs.none()
        model.close()
        del model, ahead
        self._incomplete = len(entering.keys) >= 0.9 * room
        self._crowded = self._crowded + 1 if self._incomplete and room < min(wanted, len(point) // 3) else 0
        if moved := self._move(target, expected, entering) and bool(estimates):
            # The stopping rule goes by steps. Each gets its share of the real gain.
            share = (before - point.value) / max(before - estimates[-1], 1e-300)
            self.values[-1:] = [before - share * (before - value) for value in estimates]
            self._gains.append(before - point.value)
        if self._crowded >= _CROWDED_EPOCHS:
            return False, OUTGROWN
        if first or self.out_of_time():
            return None
        if self._needs_precision(moved) and self.objective.switch_to_float64():
            self._evaluate(point.w)
            moved = True
        stuck, self._stalled = self._stalled and not moved, not moved
        hopeful = relative_gap(point.value, optimality.lower_bound(point, Outside())) <= self.target
        seems_settled = self.stopping.gap is None and (self._gains_fade() or self._settled())
        return self._scan(stuck) if stuck or hopeful or seems_settled else None

    def _gains_fade(self) -> bool:
        """Whether the epochs' gains fall geometrically, and would add up to under a third of `tol` if they went on."""
        gains = self._gains[-3:]
        if self._incomplete or len(gains) < 3 or min(gains) <= 0:
            return False
        ratio = max(gains[1] / gains[0], gains[2] / gains[1])
        if ratio > _SLOWEST_FADING:
            return False
        return gains[2] * max(3 * ratio / (1 - ratio), 1) <= self.stopping.tol * self.point.value

    def _model(self) -> tuple[Any, Point]:
        """A model of the loss on the working set, and a point on it."""
        point = self.point
        model: Any = self.objective.model(point, self._damping * self.penalty.l1)
        point.curvature = model.curvature
        return model, replace(point, objective=model, evaluations=0)

    def _minimise_model(self, ahead: Point) -> list[float]:
        """Returns the model's objective after each step."""
        enough = self._enough(ahead)
        most = _EARLY_STEPS if self._incomplete else max(_STEPS, len(self.values) // 6)
        values: list[float] = []
        while len(values) < most and len(ahead) and not self.out_of_time() and self._prox_qn.step(ahead):
            values.append(ahead.value)
            if self.iterations and self.seconds > self._reported + _REPORT_SECONDS:
                self.report()
            if optimality.violation(ahead).total <= enough:
                break
        return values

    def _keep(self, ahead: Point) -> tuple[np.ndarray, float]:
        """Drop what neither point needs. Returns the new weights and the model's value there."""
        keep = worth_keeping(ahead.working, ahead.w, ahead.gradient, self._near, self.objective.groups)
        keep |= self.point.w != 0
        self.point.curvature = ahead.curvature
        self._narrow(keep)
        return ahead.w[keep], ahead.value

    def _move(self, target: np.ndarray, expected: float, entering: Pairs) -> bool:
        """Admit `entering` and go to `target`, or as much of the way as helps. False if none does."""
        point, groups = self.point, self.objective.groups
        promised = point.gradient @ (target - point.w) + self.penalty.change(point.w, target, groups)
        if len(entering.keys):
            target = np.append(target, 0.0)[self._enter(entering)]
        w, loss, gradient, value, groups = point.w, point.loss, point.gradient, point.value, self.objective.groups
        length = 1.0
        while promised < 0 and length > 1e-3:
            self._evaluate(x := target if length == 1 else w + length * (target - w))
            change = point.loss - loss + self.penalty.change(w, x, groups)
            if abs(change) <= self.objective.rounding(loss):  # rounding hides the change; the slopes don't
                change = (point.gradient + gradient) @ (x - w) / 2 + self.penalty.change(w, x, groups)
            elif length == 1:
                self._adapt(change / min(expected - value, -1e-300))
            if change <= ARMIJO * length * promised:
                self._count_iteration()
                return True
            if self.out_of_time():
                point.w, point.loss, point.gradient, point.value = w, loss, gradient, value
                return False
            length *= min(max(-promised * length / (2 * (change - promised * length)), 0.1), 0.5)
        self._evaluate(w)
        return False

    def _adapt(self, gained: float) -> None:
        """Change the damping by the share of the model's gain that was real, as Levenberg and Marquardt do."""
        if gained < 0.5:
            self._damping = max(4 * self._damping, _FIRST_DAMPING)
        elif gained > 0.95:
            self._damping /= 3

    def _evaluate(self, w: np.ndarray) -> None:
        point = self.point
        point.w, (point.loss, point.gradient, _) = w, self.objective.evaluate(w)
        point.value = point.loss + self.penalty.value(w, self.objective.groups)
        point.evaluations += 1

    def _scan(self, stuck: bool) -> Verdict | None:
        """The exact scan: admit violators, raise the bound, and decide whether to stop."""
        point = self.point
        # Before the first scan, one round will do: the weights that the scan admits will open the gap again.
        self._close_gap(_TIGHTENING_ROUNDS if self.lower_bound else self._rounds + 1)
        charge = point.solve_intercept(self.target, self.out_of_time) if point.has_intercept else 0.0
        room = self._room(max(self._fewest, len(point)))
        if (scan := self.objective.scan(point.w, self.penalty, room, self._overdue)) is None:
            return self.limit()
        if len(scan.entering.keys):
            self._enter(scan.entering)
            self._evaluate(point.w)
        bound = optimality.lower_bound(point, scan.outside)
        self.lower_bound = max(self.lower_bound, bound - charge - 4 * self.objective.rounding(point.loss))
        self._incomplete = len(scan.entering.keys) > 0.9 * room
        if verdict := self.certified():
            return verdict
        crowded = self._incomplete and scan.outside.gauge > 1.01
        if self.stopping.gap is None and not crowded and self._settled(stuck=stuck or self._gains_fade()):
            if self._is_loose(self.lower_bound) and self._close_gap(_TIGHTENING_ROUNDS):
                return self._scan(stuck)
            if verdict := self.settled("within --tol of the optimum, by its progress and gradient"):
                return verdict
        return (False, STALLED) if stuck else self.limit()

    def _is_loose(self, bound: float) -> bool:
        return relative_gap(self.point.value, bound) > math.sqrt(self.stopping.tol)

    def _close_gap(self, last_round: int) -> bool:
        """Work on the models towards a certified gap of sqrt(tol). True if the working set then has it."""
        point, moved = self.point, False
        while self._is_loose(optimality.lower_bound(point, Outside())):
            if self.stopping.gap is not None or self._rounds >= last_round or self.limit():
                return False
            self._rounds += 1
            model, ahead = self._model()
            found = tighten(ahead, self._prox_qn, math.sqrt(self.stopping.tol) / 2, _TIGHTENING_STEPS, self.out_of_time)
            model.close()
            if not found or not self._move(ahead.w, ahead.value, Pairs.none()):
                return False
            moved = True
        return moved

    def _narrow(self, keep: np.ndarray) -> None:
        self.point.narrow(keep)
        self._prox_qn.follow(np.flatnonzero(keep))

    def _enter(self, entering: Pairs) -> np.ndarray:
        """Returns each pair's old place, or -1. The gradient of the new ones is not yet known."""
        point = self.point
        point.working, sources = point.working.merged(WorkingSet.of(entering)[0])
        point.w, point.gradient, point.curvature = (
            np.append(array, 0.0)[sources] for array in (point.w, point.gradient, point.curvature)
        )
        self.objective.select(point.working)
        self._prox_qn.follow(sources)
        return sources
