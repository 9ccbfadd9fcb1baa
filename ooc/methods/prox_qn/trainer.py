"""Training under a penalty that keeps few weights, on a working set of them."""

from contextlib import closing
from pathlib import Path

import numpy as np

from ooc.methods.intercept_start import with_intercept
from ooc.methods.job import Start, TrainingJob
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.methods.prox_qn.descent import Descent
from ooc.methods.prox_qn.epochs import EpochLoop, largest_factor
from ooc.methods.prox_qn.objective import Runner, StoreObjective
from ooc.methods.prox_qn.passes.shard import Shard
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.warm_up import warm_up_kernels
from ooc.penalties.base import Penalty
from ooc_ingest.base.budget import Budget


class SparseTrainer:
    """Implements Trainer. The kernels for `job.dtype` are loaded already."""

    def __init__(self, job: TrainingJob, descent: type[Descent]) -> None:
        self.job, self._descent = job, descent
        self._warmed_up = {job.dtype}
        self._plan(job.dtype)

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        return self.run(EpochLoop(penalty, stopping, observer, self.job.shrinking), start)

    def run(self, loop: EpochLoop, start: Start | None) -> Solution:
        with closing(self._objective(loop.penalty)) as objective:
            return _minimise(self.job, self._descent, loop, objective, with_intercept(self.job, start))

    def largest_factor(self) -> float:
        """The least multiple of the job's penalty that gives the zero model."""
        penalty, start = self.job.penalty, with_intercept(self.job, None)
        with closing(self._objective(Penalty())) as objective:
            return largest_factor(objective, penalty, *objective.start(start() if start else [], penalty))

    def runner(self, dtype: type) -> tuple[Runner, Plan]:
        job, plan = self.job, self._plan(dtype)
        return Shard(job.store.segments, job.problem, plan, job.threads, job.scratch, dtype), plan

    def _objective(self, penalty: Penalty) -> StoreObjective:
        job = self.job
        return StoreObjective(job.store, job.problem, penalty, self.runner, job.dtype, job.scratch, job.mass)

    def _plan(self, dtype: type) -> Plan:
        """Plan with the memory that is left once the kernels for `dtype` are loaded."""
        job, loss, itemsize = self.job, self.job.problem.loss, np.dtype(dtype).itemsize
        if dtype not in self._warmed_up:
            self._warmed_up.add(dtype)
            warm_up(job, self._descent, dtype)
        least = loss.transition_rows * loss.outputs  # the pairs of the smallest working set
        if job.penalty.grouped:
            least += 4 * loss.width
        if job.problem.constant == "intercept":
            least += 2 * loss.outputs

        def plan(budget: Budget) -> Plan:
            return Plan.make(budget, job.store.segments, loss, job.longest, itemsize, least)

        return self._descent.plan(plan, job, itemsize)


def warm_up(job: TrainingJob, descent: type[Descent], dtype: type) -> None:
    """Take a few steps on a store of four rows."""
    weak = job.penalty.times(0.1 / max(job.penalty.named.values()))
    with warm_up_kernels(job.store, job.problem.loss, weak, dtype, job.scratch) as objective:
        _minimise(job, descent, EpochLoop(weak, Stopping(max_iter=3), None), objective, None)


def _minimise(
    job: TrainingJob, descent: type[Descent], loop: EpochLoop, objective: StoreObjective, start: Start | None
) -> Solution:
    stepper = descent.on(objective, job)
    working, weights = objective.start(start() if start else [], loop.penalty)
    return loop.minimise(objective, stepper, working, weights)
