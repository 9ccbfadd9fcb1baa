"""Training a softmax or a tree with many outputs under L1, on samples of its leaves."""

import functools
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.problem import Problem
from ooc.execution.threads import Threads
from ooc.methods.intercept_start import with_intercept
from ooc.methods.job import Start, TrainingJob
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.methods.prox_qn.epochs import EpochLoop
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.sampled.objective import LeafObjective
from ooc.methods.prox_qn.sampled.plan import SampledPlan
from ooc.methods.prox_qn.sampled.shard import LeafShard
from ooc.methods.prox_qn.sampled.solver import OUTGROWN, SampledLoop
from ooc.methods.prox_qn.step.solver import ProxQN
from ooc.methods.prox_qn.trainer import SparseTrainer
from ooc.methods.prox_qn.trainer import warm_up as warm_up_sparse
from ooc.methods.prox_qn.warm_up import TinyStore
from ooc.penalties.base import Penalty


class SampledTrainer:
    """Implements Trainer. What doesn't fit its plan is left to SparseTrainer, which can work from scratch files."""

    def __init__(self, job: TrainingJob) -> None:
        self.job, self._warmed_up = job, {job.dtype}
        if not SampledPlan(self._plan(job.dtype), job.store.rows).fits:
            self.sparse = _sparse_trainer(job)

    @functools.cached_property
    def sparse(self) -> SparseTrainer:
        return _sparse_trainer(self.job)

    def largest_factor(self) -> float:
        return self.sparse.largest_factor()

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        job, loop = self.job, SampledLoop(penalty, stopping, observer)
        if (found := self._minimise(loop, with_intercept(job, start))) is None:
            return self.sparse.solve(penalty, stopping, start, observer, folder)
        if found.stop_reason != OUTGROWN:
            return found
        weights, following = list(found.weights()), EpochLoop(penalty, stopping, observer)
        following.continue_from(loop)
        evaluations, bytes_read = found.evaluations, found.bytes_read
        del loop, found
        last = self.sparse.run(following, lambda: weights)
        return replace(last, evaluations=last.evaluations + evaluations, bytes_read=last.bytes_read + bytes_read)

    def _minimise(self, loop: SampledLoop, start: Start | None) -> Solution | None:
        """Run the sampled solver. Returns None if the start doesn't fit its plan."""
        job = self.job
        objective = LeafObjective(job.store, job.problem, loop.penalty, self.runner, job.dtype, job.scratch, job.mass)
        with closing(objective):
            if not objective.runner.plan.fits:
                return None
            working, w = objective.start(start() if start else [], loop.penalty)
            if objective.spilled is not None or objective.room(working) < len(working) // 3:
                return None
            return loop.descend_from(objective, job.options.seed, working, w)

    def runner(self, dtype: type) -> tuple[Any, Plan]:
        job, plan = self.job, self._plan(dtype)
        return LeafShard(job.store.segments, job.problem, plan, job.threads, job.scratch, dtype), plan

    def _plan(self, dtype: type) -> Plan:
        """Plan with the memory that is left once the kernels for `dtype` are loaded."""
        job, loss = self.job, self.job.problem.loss
        if dtype not in self._warmed_up:
            self._warmed_up.add(dtype)
            warm_up(job, dtype)
        return Plan.make(job.budget, job.store.segments, loss, 0, np.dtype(dtype).itemsize)


def warm_up(job: TrainingJob, dtype: type) -> None:
    """Take a step on a store of four rows."""
    tiny: Any = TinyStore(job.store)
    problem, plan = Problem(job.problem.loss), Plan.ample()
    weak = job.penalty.times(0.1 / job.penalty.l1)
    shard: Any = LeafShard(tiny.segments, problem, plan, Threads(1), job.scratch, dtype)
    with closing(LeafObjective(tiny, problem, weak, lambda _: (shard, plan), dtype, job.scratch, 0)) as objective:
        SampledLoop(weak, Stopping(max_iter=1), None).descend_from(objective, 0, *objective.start([], weak))


def _sparse_trainer(job: TrainingJob) -> SparseTrainer:
    warm_up_sparse(job, ProxQN, job.dtype)
    return SparseTrainer(job, ProxQN)
