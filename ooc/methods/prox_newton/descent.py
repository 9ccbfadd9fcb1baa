"""Finding a Newton step: coordinate descent on the penalty plus the loss's quadratic model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ooc.methods.prox_newton.column_passes import ALONG, GAIN, VIOLATION, sweep
from ooc.methods.prox_newton.row_passes import RowTable, extrapolate, in_lanes
from ooc.methods.prox_newton.working import WorkingColumns
from ooc.penalties.base import Penalty
from ooc.simd import LANES

_COOLING = 0.2  # the sweeps end when one gains this share of what the first did
_CANCELLATION = 64  # roundings that centring may take from a column's curvature


def descend(
    working: WorkingColumns,
    table: RowTable,
    penalty: Penalty,
    random: np.random.Generator,
    fine: float,
    most_sweeps: int,
    overdue: Callable[[], bool],
) -> int:
    """Set `working.moved` and `table.change`, and return the sweeps taken. A violation below `fine` doesn't matter.

    Sweeps take the columns in random order and are joined by momentum. A label's momentum starts again when a sweep
    goes against it.
    """
    table.change[:] = table.residual[:] = 0
    working.moved[:] = working.previous[:] = working.weights
    intercept, free = np.zeros((2, table.width)), np.flatnonzero(working.penalised == 0)
    if len(free):
        curvature = working.curvature[free[0]]
        np.divide(1, curvature, out=intercept[1], where=curvature > 0)
        intercept[0] = -working.gradient[free[0]] * intercept[1]
        working.curvature *= 1 + _CANCELLATION * float(np.finfo(table.scores.dtype).eps)
    l1, l2, lanes = float(penalty.l1), float(penalty.l2), np.empty(2 * LANES)
    aligned, previous, first = np.zeros(table.width), intercept[0].copy(), 0.0
    for sweeps in range(1, most_sweeps + 1):
        progress = np.zeros((3, table.width))
        for number in random.permutation(len(working.parts)).tolist():
            load, own, penalised = working.parts[number]
            sweep(load(), own, table, random.permutation(penalised), l1, l2, lanes, intercept, progress)
        gain = progress[GAIN].sum()
        first = first or gain
        close = sweeps > 1 and progress[VIOLATION].sum() < fine * table.width
        if gain <= _COOLING * first or close or sweeps == most_sweeps or overdue():
            break
        aligned = np.where(progress[ALONG] > 0, aligned + (sweeps > 1), 0)
        momentum = aligned / (aligned + 1)
        extrapolate(table, in_lanes(momentum))
        for now, before in ((working.moved, working.previous), (intercept[0], previous)):
            ahead = momentum * (now - before)
            before[:] = now
            now += ahead
    if len(free):
        working.moved[free[0]] += intercept[0]
        table.change[:-LANES].reshape(-1, table.width)[:] += intercept[0].astype(table.change.dtype)
    return sweeps
