"""The proximal quasi-Newton step: an L-BFGS model, its penalised minimum, and an Armijo line search."""

from typing import Any

import numpy as np

from ooc.solvers.sparse import inner
from ooc.solvers.sparse.curvature import RANK, History, QuadraticModel
from ooc.solvers.sparse.descent import Descent, Point

_ARMIJO = 1e-4
_CURVATURE_AGE = 12  # steps after which the Hessian's diagonal is computed again
_LONGEST_MOVE = 8.0  # of a typical score, by one weight: no quadratic model of these losses holds further


class ProxQN(Descent, name="prox-qn"):
    def __init__(self, seed: int, source: Any = None) -> None:
        super().__init__(seed)
        self._history, self._age = History(), 0

    def follow(self, sources: np.ndarray) -> None:
        self._history.follow(sources)

    def step(self, point: Point) -> bool:
        if self._line_search(point, self._target(point)):
            return True
        remembered = bool(self._history.slots)
        self._history.forget()
        return remembered and self._line_search(point, self._target(point))

    def _target(self, point: Point) -> np.ndarray:
        shape, working = point.stiffness(), point.working
        if point.penalty.grouped:
            shape = np.repeat(np.add.reduceat(shape, working.indptr[:-1]) / working.sizes, working.sizes)
        model = self._history.model(shape)
        if model is None:  # features add up in a score, so a first step is a fraction of what each would take alone
            moves = np.abs(point.violation() / shape * point.objective.units)
            model = QuadraticModel(shape * max(4 * moves.max(), 4), np.zeros((len(shape), RANK), np.float32))
        return inner.minimise(model, point.w, point.gradient, point.penalty, point.objective.groups, self.random)

    def _line_search(self, point: Point, target: np.ndarray) -> bool:
        w, penalty, groups = point.w, point.penalty, point.objective.groups
        direction = target - w
        promised = point.gradient @ direction + penalty.change(w, target, groups)
        if not promised < 0:
            return False
        length = min(1.0, _LONGEST_MOVE / np.abs(direction * point.objective.units).max())
        self._age += 1
        for _ in range(25):
            x = target if length == 1 else w + length * direction
            loss, gradient, curvature = point.objective.evaluate(x, self._age >= _CURVATURE_AGE)
            point.evaluations += 1
            loss_change, step = loss - point.loss, x - w
            if abs(loss_change + penalty.change(w, x, groups)) <= point.objective.rounding(loss):
                loss_change = (gradient + point.gradient) @ step / 2  # rounding hides the change; the slopes don't
            change = loss_change + penalty.change(w, x, groups)
            if change <= _ARMIJO * length * promised:
                self._history.add(step, gradient - point.gradient)
                point.w, point.loss, point.gradient, point.value = x, loss, gradient, loss + penalty.value(x, groups)
                if curvature is not None:
                    point.curvature, self._age = curvature, 0
                return True
            # To the minimum of the parabola through what is known, within reason.
            shorter = -promised * length / (2 * (change - promised * length))
            length *= min(max(shorter, 0.1), 0.5) if np.isfinite(shorter) else 0.1
        return False
