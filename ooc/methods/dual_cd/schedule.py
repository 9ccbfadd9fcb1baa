"""Which pass a block of labels takes next, and when it stops.

Sweeps drop settled rows and estimate the gap. Now and then a sweep takes every row again, since a dropped one may have
come back to the margin. When the estimate is within the tolerance, a check measures the gap itself.

Long rows or a weak penalty make each sweep gain little. Then the duals are extrapolated before each sweep, as in
Nesterov's method, and the table with them. That may take a dual out of its range, but its next step brings it back.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ooc.methods.dual_cd.passes import HINGE, RowDuals
from ooc_ingest.base.jit import lean_kernel

SWEEP_ALL, SWEEP_ACTIVE, CHECK, CONVERGED, STALLED, LIMITED, UNCHECKED = range(7)
SCHEDULE = np.dtype(
    [
        ("next", np.int64),  # a pass, or why there is none
        ("sweeps", np.int64),
        ("checks", np.int64),
        ("most_sweeps", np.int64),
        ("seed", np.int64),
        ("active", np.int64),  # rows
        ("rows", np.int64),  # with a weight
        ("work", np.int64),  # non-zeros read so far
        ("full_work", np.int64),  # by one pass over every row
        ("last_full", np.int64),  # `work` when the last such pass ended
        ("last_check", np.int64),  # `sweeps` at the last check
        ("idle_checks", np.int64),  # in a row, without progress
        ("slow_sweeps", np.int64),  # which set the momentum; 0 for no extrapolation
        ("certifies", np.int64),  # if 0, it stops as UNCHECKED where it would have checked its estimate
        ("pass_rows", np.int64),  # This and the next four are sums over the present pass.
        ("pass_active", np.int64),
        ("pass_work", np.int64),
        ("pass_gap", np.float64),
        ("pass_objective", np.float64),
        ("tol", np.float64),
        ("settled", np.float64),  # see `sweep`
        ("relax", np.float64),  # likewise
        ("momentum", np.float64),
        ("most_momentum", np.float64),  # if it starts at 0, nothing is extrapolated
        ("estimate", np.float64),  # of the gap, by the last sweep
        ("full_estimate", np.float64),  # the same, by the last pass over every row
        ("least_estimate", np.float64),  # by any sweep of every row since the last check
        ("objective", np.float64),  # at the last check
        ("lower_bound", np.float64),
        ("least_gap", np.float64),
    ]
)
# Far from the optimum, the last rows of a sweep leave the weights of frequent columns well off their mean. Shorter
# steps in the last sweep that is allowed leave them nearer.
SHORT_STEP = 0.5
_MOST_IDLE_CHECKS = 6
_WIDEST_MARGIN = 0.5
_SLOW = 0.4  # a sweep that leaves more of the gap than this starts the extrapolation


def new_schedule(loss: int, tol: float, seed: int, most_sweeps: int | None = None) -> Any:
    schedule = np.zeros(1, SCHEDULE)[0]
    schedule["tol"], schedule["seed"], schedule["relax"] = tol, seed % (1 << 31), 1.0
    schedule["most_momentum"], schedule["certifies"] = 0.999, 1
    schedule["most_sweeps"] = (1 << 62) if most_sweeps is None else most_sweeps
    schedule["estimate"] = schedule["full_estimate"] = schedule["least_estimate"] = schedule["least_gap"] = np.inf
    schedule["settled"] = _WIDEST_MARGIN if loss == HINGE else 0.0
    return schedule


@lean_kernel
def after_sweep(schedule: Any, loss: int, active: int, gap: float, objective: float, work: int) -> None:
    schedule.sweeps, schedule.work, schedule.active = schedule.sweeps + 1, schedule.work + work, active
    rising = schedule.sweeps - schedule.last_check > 8 and gap > 30 * schedule.least_estimate
    if schedule.next == SWEEP_ALL:
        schedule.least_estimate = min(gap, schedule.least_estimate)
        schedule.full_work, schedule.last_full, schedule.full_estimate = work, schedule.work, gap
    ratio, objective = gap / max(schedule.estimate, 1e-300), max(objective, schedule.lower_bound, 1e-300)
    schedule.estimate = gap

    # With momentum m the gap falls by at most about m a sweep. While it falls more slowly, m is too low.
    starting = not schedule.slow_sweeps and schedule.sweeps > 2 and ratio > _SLOW and schedule.most_momentum > 0
    if starting or (schedule.slow_sweeps and 1 - ratio < 0.85 * (1 - schedule.momentum)):
        schedule.momentum = 0.0 if starting else min(1 - 3 / (schedule.slow_sweeps + 5), schedule.most_momentum)
        schedule.slow_sweeps += 1
    if schedule.slow_sweeps:
        schedule.relax = 1.0
    else:
        schedule.relax = SHORT_STEP if schedule.sweeps + 1 >= schedule.most_sweeps else 1.25
    if loss == HINGE:
        schedule.settled = min(np.sqrt(gap / objective) / 8, _WIDEST_MARGIN)
    else:  # a row that is dropped must be at rest, and under a log loss none ever is
        schedule.settled = 0.0 if schedule.slow_sweeps else schedule.tol * objective / max(schedule.rows, 1)

    # Each row was measured before its step, so by the end of the sweep the gap has fallen further.
    expected = gap * min(max(ratio, 0.05) * 1.1, 1.0) if schedule.sweeps > 1 else gap
    overdue = schedule.sweeps - schedule.last_check >= max(schedule.sweeps // 4, 32) or rising
    stale = schedule.work - schedule.last_full >= 3 * schedule.full_work or gap < schedule.full_estimate / 100
    if expected <= schedule.tol * objective or schedule.sweeps >= schedule.most_sweeps:
        schedule.next = CHECK if schedule.certifies else UNCHECKED
    elif overdue:
        schedule.next = CHECK
    else:
        schedule.next = SWEEP_ALL if stale or starting else SWEEP_ACTIVE


@lean_kernel
def after_check(schedule: Any, active: int, objective: float, gap: float) -> None:
    bound = objective - max(gap, 0.0)
    idle = bound <= schedule.lower_bound and gap >= schedule.least_gap
    if schedule.slow_sweeps and bound < schedule.lower_bound and schedule.sweeps - schedule.last_check > 8:
        # It has overshot. If that goes on the momentum ends at 0, where every sweep raises the bound.
        schedule.most_momentum = max(1 - 2 * (1 - schedule.momentum), 0.0)
        schedule.slow_sweeps, schedule.momentum = 1, 0.0
    schedule.idle_checks = schedule.idle_checks + 1 if idle else 0
    schedule.checks, schedule.last_check, schedule.active = schedule.checks + 1, schedule.sweeps, active
    schedule.work += schedule.full_work
    schedule.last_full, schedule.full_estimate = schedule.work, gap
    schedule.objective, schedule.lower_bound = objective, max(bound, schedule.lower_bound)
    schedule.least_gap, schedule.least_estimate = min(gap, schedule.least_gap), np.inf
    if objective - schedule.lower_bound <= schedule.tol * objective:
        schedule.next = CONVERGED
    elif schedule.sweeps >= schedule.most_sweeps:
        schedule.next = LIMITED
    elif schedule.idle_checks >= _MOST_IDLE_CHECKS or not np.isfinite(gap):
        schedule.next = STALLED
    else:  # A check drops rows whose duals are 0, but extrapolation may yet move them.
        schedule.next = SWEEP_ALL if schedule.slow_sweeps else SWEEP_ACTIVE


@lean_kernel
def list_weighted(state: RowDuals) -> int:
    """Make every row that has a weight active, and return their count."""
    count = 0
    for row in range(len(state.weights)):
        state.order[count] = row
        count += state.weights[row] > 0
    return count
