"""Which pass a block of labels takes next, and when it stops.

Sweeps drop settled rows and estimate the gap. Now and then a sweep takes every row again, since a dropped one may have
come back to the margin. When the estimate is within the tolerance, a check measures the gap itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ooc.solvers.dual.matrix import SparseRows
from ooc.solvers.dual.passes import HINGE, BlockWeights, RowDuals, check, sweep, table_penalty
from ooc_ingest.base.jit import lean_kernel

SWEEP_ALL, SWEEP_ACTIVE, CHECK, CONVERGED, STALLED, LIMITED = range(6)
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
        ("idle_checks", np.int64),  # in a row, without progress
        ("tol", np.float64),
        ("settled", np.float64),  # see `sweep`
        ("relax", np.float64),  # the multiple of the exact step that the hinge takes
        ("estimate", np.float64),  # of the gap, by the last sweep
        ("full_estimate", np.float64),  # the same, by the last pass over every row
        ("objective", np.float64),  # at the last check
        ("lower_bound", np.float64),
        ("least_gap", np.float64),
    ]
)
_MOST_IDLE_CHECKS = 8


def new_schedule(loss: int, tol: float, seed: int, most_sweeps: int | None = None) -> Any:
    schedule = np.zeros(1, SCHEDULE)[0]
    schedule["tol"], schedule["seed"], schedule["relax"] = tol, seed % (1 << 31), 1.0
    schedule["most_sweeps"] = (1 << 62) if most_sweeps is None else most_sweeps
    schedule["estimate"] = schedule["full_estimate"] = schedule["least_gap"] = np.inf
    schedule["settled"] = 0.5 if loss == HINGE else 0.0
    return schedule


@lean_kernel
def after_sweep(schedule: Any, loss: int, active: int, gap: float, objective: float, work: int) -> None:
    full = schedule.next == SWEEP_ALL
    schedule.sweeps, schedule.work, schedule.active = schedule.sweeps + 1, schedule.work + work, active
    if full:
        schedule.full_work, schedule.last_full, schedule.full_estimate = work, schedule.work, gap
    objective = max(objective, schedule.lower_bound)
    # Each row was measured before its step, so by the end of the sweep the gap has fallen further.
    expected = gap * min(max(gap / schedule.estimate, 0.1), 1.0) if schedule.sweeps > 1 else gap
    schedule.estimate = gap
    if loss == HINGE:
        schedule.settled = min(np.sqrt(gap / max(objective, 1e-300)), 0.5)
    else:
        schedule.settled = schedule.tol * objective / max(schedule.rows, 1)
    since_full = schedule.work - schedule.last_full
    overdue = schedule.sweeps % 32 == 0
    if expected <= schedule.tol * objective or schedule.sweeps >= schedule.most_sweeps or overdue:
        schedule.next = CHECK
    elif since_full >= 4 * schedule.full_work or gap < 1e-3 * schedule.full_estimate:
        schedule.next = SWEEP_ALL
    else:
        schedule.next = SWEEP_ACTIVE


@lean_kernel
def after_check(schedule: Any, active: int, objective: float, gap: float) -> None:
    bound = objective - max(gap, 0.0)
    idle = bound <= schedule.lower_bound and gap >= schedule.least_gap
    schedule.idle_checks = schedule.idle_checks + 1 if idle else 0
    schedule.checks, schedule.active = schedule.checks + 1, active
    schedule.work += schedule.full_work
    schedule.last_full, schedule.full_estimate = schedule.work, gap
    schedule.objective, schedule.lower_bound = objective, max(bound, schedule.lower_bound)
    schedule.least_gap = min(gap, schedule.least_gap)
    if gap <= schedule.tol * objective:
        schedule.next = CONVERGED
    elif schedule.sweeps >= schedule.most_sweeps:
        schedule.next = LIMITED
    elif schedule.idle_checks >= _MOST_IDLE_CHECKS or not np.isfinite(gap):
        schedule.next = STALLED
    else:
        schedule.next = SWEEP_ACTIVE


@lean_kernel
def sweep_seed(schedule: Any) -> int:
    return (schedule.seed << 31) + schedule.sweeps + 1


@lean_kernel
def list_weighted(state: RowDuals) -> int:
    """Make every row that has a weight active, and return their count."""
    count = 0
    for row in range(len(state.weights)):
        state.order[count] = row
        count += state.weights[row] > 0
    return count


@lean_kernel
def ascend(rows: SparseRows, block: BlockWeights, state: RowDuals, schedule: Any, work: int) -> None:
    """Take passes over rows in memory until the block has finished, or has read `work` more non-zeros."""
    limit = schedule.work + work
    while schedule.next <= CHECK and schedule.work < limit:
        if schedule.next == CHECK:
            active, loss, gap = check(rows, block, state, schedule.settled)
            after_check(schedule, active, loss + table_penalty(block), gap)
            continue
        if schedule.next == SWEEP_ALL:
            schedule.active = schedule.rows = list_weighted(state)
        seed = sweep_seed(schedule)
        active, gap, objective, read = sweep(
            rows, block, state, schedule.active, seed, schedule.settled, schedule.relax
        )
        after_sweep(schedule, block.loss, active, gap, objective, read)
