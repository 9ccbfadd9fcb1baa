"""`--solver dual` for the flat models."""

from __future__ import annotations

from ooc.methods.dual_cd.plan import plan_dual
from ooc.methods.dual_cd.source import RowLoader
from ooc.methods.job import TrainingJob
from ooc.methods.label_blocks.trainer import BlockTrainer


class DualTrainer(BlockTrainer):
    cost_exponent = 0.25  # its first sweeps visit every row, however rare the labels

    def __init__(self, job: TrainingJob) -> None:
        super().__init__(job)
        budget, free = self._number_columns(job.dtype, fold=not job.penalty.l1)
        self.plan = plan_dual(job.store, self.loss, self.outputs, self.columns.shared, job.dtype, budget, free)

    def loader(self) -> RowLoader:
        job = self.job
        return RowLoader(job.problem, self.loss, not job.penalty.l1, job.dtype, self.plan, job.options.seed)
