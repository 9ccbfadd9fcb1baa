"""Moving a point that is nearly optimal to one whose gradient gives a close lower bound.

The bound loses the share by which the largest gradient passes the penalty. That is on the frequent columns, where a
violation costs the objective next to nothing, so a descent leaves it there while it works along flat directions.
Minimising loss(w + d) + (1 + slack) penalty(d) over the move d mends just that: only weights whose gradient is beyond
the slack move, and at the minimum none is. By the triangle inequality, a d that lowers this lowers the objective too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ooc.methods.protocol import relative_gap
from ooc.methods.prox_qn.descent import Descent, Point
from ooc.methods.prox_qn.optimality import lower_bound
from ooc.methods.prox_qn.protocol import Evaluation
from ooc.penalties.base import Outside, Penalty

_SLACK, _AIM = 0.4, 0.9  # as shares of the gap that is wanted


class _Shifted:
    """A point's loss as a function of the move from it. l2 is no norm, so its cross term counts as loss."""

    def __init__(self, point: Point) -> None:
        objective = self._objective = point.objective
        self.groups, self.units, self.rounding = objective.groups, objective.units, objective.rounding
        self.w, self.pull = point.w, point.penalty.l2 * objective.groups.penalised(point.w) if point.penalty.l2 else 0.0

    def evaluate(self, move: np.ndarray, curvature: bool = False) -> Evaluation:
        loss, gradient, diagonal = self._objective.evaluate(self.w + move, curvature)
        gradient += self.pull
        return Evaluation(loss + (self.pull * move).sum(), gradient, diagonal)


def tighten(point: Point, descent: Descent, gap: float, evaluations: int, out_of_time: Callable[[], bool]) -> bool:
    """Aim for this relative gap on the working set, within about so many evaluations. False if the point stays."""
    least = relative_gap(point.value, lower_bound(point, Outside()))
    if least <= _AIM * gap:
        return False
    shifted: Any = _Shifted(point)
    norms = Penalty(**point.penalty.times(1 + _SLACK * gap).named | {"l2": point.penalty.l2})
    move = replace(point, objective=shifted, penalty=norms, w=np.zeros(len(point.w)), value=point.loss)
    move.gradient, last = point.gradient + shifted.pull, point.evaluations + evaluations
    while least > _AIM * gap and move.evaluations < last and not out_of_time() and descent.step(move):
        loss = move.loss - (shifted.pull * move.w).sum()
        found = replace(point, w=shifted.w + move.w, loss=loss, gradient=move.gradient - shifted.pull)
        value = loss + point.penalty.value(found.w, shifted.groups)
        if (left := relative_gap(value, lower_bound(found, Outside()))) < least:
            least, point.w, point.loss, point.gradient, point.value = left, found.w, loss, found.gradient, value
        del found
    point.evaluations = move.evaluations
    return point.w is not shifted.w
