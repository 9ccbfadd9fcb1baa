"""The outer loop of dual coordinate ascent, for flat models and for a label tree's nodes.

A pass is `begin_pass`, then `visit` on each load of rows, then `end_pass`. The schedule says what kind of pass it is.
`ascend` takes such passes over rows that are all in memory. The ascent goes on from whatever duals it is given, so long
as the table is their sum.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc.data.sparse_rows import SparseRows
from ooc.methods.dual_cd.passes import (
    BlockWeights,
    RowDuals,
    check,
    constant_gap,
    release_constant,
    sweep,
    table_penalty,
)
from ooc.methods.dual_cd.schedule import CHECK, SWEEP_ALL, after_check, after_sweep, list_weighted
from ooc_ingest.base.jit import lean_kernel


class PreviousWeights(NamedTuple):
    """A block's weights before the last sweep. Their pages are touched only once there is momentum."""

    table: np.ndarray
    held_back: np.ndarray

    @classmethod
    def of(cls, block: BlockWeights) -> PreviousWeights:
        return cls(np.zeros(block.table.shape, block.table.dtype), np.zeros_like(block.held_back))


@lean_kernel
def _extrapolate(values: np.ndarray, previous: np.ndarray, momentum: float) -> None:
    """A value that is moving never lands on 0, where its row would be taken for settled."""
    factor, tiny = values.dtype.type(momentum), values.dtype.type(1e-12)
    for at in range(len(values)):
        value = values[at]
        moved = value + factor * (value - previous[at])
        values[at] = moved if moved != 0 else value * tiny
        previous[at] = value


@lean_kernel
def begin_pass(block: BlockWeights, previous: PreviousWeights, schedule: Any) -> None:
    schedule.pass_rows = schedule.pass_active = schedule.pass_work = 0
    schedule.pass_gap = schedule.pass_objective = 0.0
    if schedule.slow_sweeps and schedule.next != CHECK:
        _extrapolate(block.table, previous.table, schedule.momentum)
        _extrapolate(block.held_back, previous.held_back, schedule.momentum)


@lean_kernel
def visit(
    rows: SparseRows,
    block: BlockWeights,
    state: RowDuals,
    previous_duals: np.ndarray,
    active: int,
    schedule: Any,
    load: int,
    loads: int,
) -> int:
    """Take the present pass over some rows, whose order starts with `active` active ones. Returns their new count.

    `load` is any number that differs among the pass's `loads`. `previous_duals` is used only once there is momentum.
    """
    if schedule.next == CHECK:
        active, objective, gap = check(rows, block, state, schedule.settled)
    else:
        if schedule.next == SWEEP_ALL:
            active = list_weighted(state)
            schedule.pass_rows += active
        if schedule.slow_sweeps:
            _extrapolate(state.duals, previous_duals, schedule.momentum)
        release_constant(block, 1 / loads)
        seed = ((schedule.seed << 31) + schedule.sweeps + 1) ^ (load << 40)
        active, gap, objective, work = sweep(rows, block, state, active, seed, schedule.settled, schedule.relax)
        schedule.pass_work += work
    schedule.pass_active += active
    schedule.pass_gap += gap
    schedule.pass_objective += objective
    return active


@lean_kernel
def end_pass(block: BlockWeights, schedule: Any) -> None:
    active, gap, objective = schedule.pass_active, schedule.pass_gap, schedule.pass_objective
    if schedule.next == CHECK:
        after_check(schedule, active, objective + table_penalty(block), gap + constant_gap(block))
        return
    if schedule.next == SWEEP_ALL:
        schedule.rows = schedule.pass_rows
    after_sweep(schedule, block.loss, active, gap, objective, schedule.pass_work + 1)


@lean_kernel
def ascend(
    rows: SparseRows,
    block: BlockWeights,
    state: RowDuals,
    previous: PreviousWeights,
    previous_duals: np.ndarray,
    schedule: Any,
    work: int,
) -> None:
    """Take passes over rows in memory until the block has finished, or has read `work` more non-zeros."""
    limit = schedule.work + work
    while schedule.next <= CHECK and schedule.work < limit:
        begin_pass(block, previous, schedule)
        visit(rows, block, state, previous_duals, schedule.active, schedule, 0, 1)
        end_pass(block, schedule)
