"""`--solver prox-newton`: one-vs-rest models under L1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.data.problem import Problem
from ooc.data.rows import Columns
from ooc.execution.threads import Threads
from ooc.methods.job import TrainingJob
from ooc.methods.label_blocks.task import BlockResult
from ooc.methods.label_blocks.trainer import BlockTrainer
from ooc.methods.prox_newton import column_passes, row_passes
from ooc.methods.prox_newton.plan import ColumnPlan, plan_columns
from ooc.methods.prox_newton.solver import Goal
from ooc.methods.prox_newton.source import ColumnSource
from ooc.simd import LANES

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset

_FLOAT32_NOISE = 5e-7  # of a column's length: the most that rounding may add to its gradient


class ProxNewtonTrainer(BlockTrainer):
    plan: ColumnPlan

    def __init__(self, job: TrainingJob) -> None:
        super().__init__(job)
        budget, free = self._number_columns(job.dtype, fold=False)
        self.plan = plan_columns(job.store, self.outputs, bool(job.penalty.l2), job.dtype, budget, free)

    def loader(self) -> ColumnLoader:
        job = self.job
        return ColumnLoader(job.problem, bool(job.penalty.l2), job.dtype, self.plan, job.options.seed)

    def working_columns(self, results: list[BlockResult]) -> int:
        return max((result.active for result in results), default=0)


@dataclass(frozen=True)
class ColumnLoader:
    """Loads the store by column, in this process or in a dask worker. Implements Loader."""

    problem: Problem
    elastic: bool
    dtype: type
    plan: ColumnPlan
    seed: int

    def columns(self, store: Dataset) -> Columns:
        warm_up(self.dtype)
        return Columns.of(store, self.problem, self.dtype, fold=False)

    def load(
        self, store: Dataset, columns: Columns, scratch: Path, threads: Threads, tick: Callable[[], None]
    ) -> ColumnSource:
        return ColumnSource(store, self.problem, columns, self.plan, self.elastic, self.seed, scratch, tick)


def precision(job: TrainingJob) -> type:
    """float64 where the longest column's gradient would be too rough in float32 for the gap that is wanted."""
    problem, options = job.problem, job.options
    heaviest = 1.0 if problem.label_weights is None else float(problem.label_weights.max())
    squares = job.mass if problem.scales_rows else problem.column_squares(job.store)[1]
    length = (squares * heaviest * job.mass / job.store.rows) ** 0.5
    length = max(length, job.mass / job.store.rows**0.5) if problem.constant else length
    wanted = Goal(options.tol, options.gap).loosest_gap * (job.penalty.l1 + job.penalty.l2)
    return np.float64 if _FLOAT32_NOISE * length > wanted or not 1e-8 < length < 1e12 else job.dtype


def warm_up(dtype: Any) -> None:
    """Load or compile the kernels, so that a plan can count what they take."""
    lanes, none, values = np.zeros(3 * LANES), np.zeros(0, np.int64), np.zeros(0, dtype)
    table = row_passes.RowTable(False, 1, np.zeros(LANES, dtype), np.zeros(0, np.uint16), *[values] * 5)
    run = column_passes.ColumnRun(none, np.zeros(0, np.uint32), values)
    own = column_passes.Coordinates(none, *[np.zeros((0, 1))] * 6)
    row_passes.evaluate(table, lanes, lanes, lanes)
    row_passes.take_step(table, lanes)
    row_passes.extrapolate(table, lanes)
    row_passes.dual_value(table, lanes, lanes)
    column_passes.differentiate(run, own, table, lanes)
    column_passes.scan(run, table, 1.0, np.zeros(0, np.float32), np.zeros((2, LANES)))
    column_passes.sweep(run, own, table, none, 1.0, 0.0, lanes, np.zeros((2, 1)), np.zeros((3, 1)))
    column_passes.add_scores(run, own, table, lanes)
