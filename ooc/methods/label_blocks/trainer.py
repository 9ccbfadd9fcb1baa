"""The trainer of the methods that solve for a block of labels at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from ooc.data.rows import Columns
from ooc.execution.runner import Tick
from ooc.methods.job import Start, TrainingJob
from ooc.methods.label_blocks.plan import BlockPlan
from ooc.methods.label_blocks.solve import BlockSolve
from ooc.methods.label_blocks.task import BlockResult, BlockSource, Loader
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.penalties.base import Penalty
from ooc_ingest.base.budget import Budget


class BlockTrainer(ABC):
    """Implements Trainer. The data is loaded by the first solve, and serves the later ones."""

    columns: Columns
    plan: BlockPlan
    cost_exponent = 1.0  # a block's cost grows as this power of its labels' rows

    def __init__(self, job: TrainingJob) -> None:
        self.job, self.loss, self.outputs = job, job.header.kind, job.problem.loss.outputs
        self._source: BlockSource | None = None

    @abstractmethod
    def loader(self) -> Loader: ...

    def source(self, tick: Tick) -> BlockSource:
        if self._source is None:
            job = self.job
            self._source = self.loader().load(job.store, self.columns, job.scratch, job.threads, tick)
        return self._source

    def bytes_read(self) -> int:
        return 0 if self._source is None else self._source.bytes_read

    def working_columns(self, results: list[BlockResult]) -> int:
        return len(self.columns.keys)

    def _number_columns(self, dtype: Any, fold: bool) -> tuple[Budget, int]:
        """Set `columns`. Returns the budget of a process that solves, and what it had free before them."""
        job, cluster = self.job, self.job.cluster
        budget = job.budget if cluster is None else cluster.own_budget
        free = budget.free()
        if (shortfall := Columns.bytes_for(job.store) - free) > 0:
            raise budget.refusal(shortfall, f"for --solver {job.solver} on this store", "another --solver")
        self.columns = Columns.of(job.store, job.problem, dtype, fold=fold)
        if cluster is not None:
            return cluster.worker_budget, cluster.worker_budget.for_data(on_worker=True)
        return budget, free

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        return BlockSolve(self, penalty, stopping, observer, folder).run(start)
