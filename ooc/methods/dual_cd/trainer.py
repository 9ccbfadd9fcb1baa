"""`--solver dual` for the flat models."""

from __future__ import annotations

from ooc.data.rows import Columns
from ooc.methods.dual_cd.in_memory import MemoryRows
from ooc.methods.dual_cd.plan import DualPlan, plan_dual
from ooc.methods.dual_cd.source import RowLoader
from ooc.methods.job import TrainingJob
from ooc.methods.label_blocks.trainer import BlockTrainer

_BRIEF_TOL = 0.01  # which takes a few sweeps


class DualTrainer(BlockTrainer):
    plan: DualPlan
    cost_exponent = 0.25  # its first sweeps visit every row, however rare the labels

    def __init__(self, job: TrainingJob) -> None:
        super().__init__(job)
        budget, free = self._number_columns(job.dtype, fold=not job.penalty.l1)
        options, shared = job.options, self.columns.shared
        starts_warm = options.warm_start or options.update or options.path
        is_brief = min(options.tol, options.gap or 1.0) >= _BRIEF_TOL and not starts_warm
        self.plan = plan_dual(job.store, self.loss, self.outputs, shared, job.dtype, budget, free, is_brief)

    def loader(self) -> RowLoader:
        job = self.job
        return RowLoader(job.problem, self.loss, not job.penalty.l1, job.dtype, self.plan, job.options.seed)

    def can_reweigh(self) -> bool:
        has_room = Columns.bytes_for(self.job.store) <= self.job.budget.left(release=False) // 2
        return isinstance(self._source, MemoryRows) and has_room

    def reweigh(self, job: TrainingJob) -> None:
        assert isinstance(self._source, MemoryRows)
        earlier, self.job = self.columns.scale, job
        self.columns = Columns.of(job.store, job.problem, job.dtype, fold=not job.penalty.l1)
        self._source.reweigh(earlier, self.columns)
