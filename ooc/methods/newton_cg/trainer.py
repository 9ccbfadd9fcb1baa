"""Training under a pure L2 penalty, where every weight is in play and the vectors may outgrow the memory."""

import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.spill import SpillBuffer
from ooc.losses.base import Loss, Rows
from ooc.methods.intercept_start import with_intercept
from ooc.methods.job import Start, TrainingJob
from ooc.methods.loop import STALLED
from ooc.methods.newton_cg.descent import SmoothDescent, SmoothLoop
from ooc.methods.newton_cg.plan import DensePlan, DenseSizes
from ooc.methods.newton_cg.products import load_product_kernels
from ooc.methods.newton_cg.shard import DenseShard
from ooc.methods.newton_cg.vectors import DenseLayout
from ooc.methods.newton_cg.weights import count_features, load_weights, weight_blocks
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc.simd import LANES, aligned_zeros
from ooc_ingest.base.errors import BudgetError, StorageError
from ooc_ingest.base.sizes import format_size

_PRECISION = {4: 1e-7, 8: 1e-14}  # of an objective, by item size; its terms are summed in float64


class DenseObjective:
    """Implements SmoothObjective. `runner` makes the passes: a DenseShard, or the sum of a cluster's."""

    def __init__(self, job: TrainingJob, runner: Any, layout: DenseLayout, plan: DensePlan, itemsize: int) -> None:
        self._job, self._runner, self._layout, self._plan = job, runner, layout, plan
        self._epsilon = _PRECISION[itemsize]
        self.columns, self.parameters, self.intercept = job.store.features, job.parameters, layout.intercept
        self.evaluate, self.multiply = runner.evaluate, runner.multiply
        self.blocks = partial(weight_blocks, layout)
        self.features_kept = partial(count_features, layout)

    @property
    def bytes_read(self) -> int:
        return self._runner.bytes_read

    def sweep(self, task: Callable[[int], Sequence[float]]) -> np.ndarray:
        results = self._job.threads.map(task, range(len(self._layout.blocks)), self._plan.threads)
        return sum(map(np.array, results), np.zeros(1))

    def rounding(self, value: float) -> float:
        return self._epsilon * (value + self._job.mass / 16)


class DenseTrainer:
    """Implements Trainer. The kernels for `job.dtype` are loaded already."""

    holds_marginals = True  # in this process

    def __init__(self, job: TrainingJob, descent: type[SmoothDescent]) -> None:
        self.job, self._descent = job, descent
        self._plan(job.dtype)

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        loop, dtype = SmoothLoop(penalty.l2, stopping, observer), self.job.dtype
        start = with_intercept(self.job, start)
        solution = self._minimise(loop, dtype, start() if start else [])
        if solution.stop_reason == STALLED and dtype is np.float32:
            loop.earlier_bytes = solution.bytes_read
            warm_up(self.job, self._descent, np.float64)
            with suppress(BudgetError):
                return self._minimise(loop, np.float64, solution.weights())
        return solution

    def runner(self, layout: DenseLayout, plan: DensePlan, sizes: DenseSizes, dtype: type) -> Any:
        job = self.job
        return DenseShard(job.store.segments, job.problem, layout, plan, job.threads, job.scratch, dtype)

    def _plan(self, dtype: type) -> tuple[DenseSizes, DensePlan]:
        job, descent = self.job, self._descent
        others, busy = descent.vectors(job.parameters)
        sizes = DenseSizes(
            parameters=job.parameters,
            columns=job.store.features,
            longest=job.longest,
            itemsize=np.dtype(dtype).itemsize,
            vectors=others + 1,
            busy_vectors=busy,
            products=descent.products,
            cache_marginals=job.cache_marginals and self.holds_marginals,
        )
        plan = DensePlan.make(job.budget, job.store.segments, job.problem.loss, sizes, job.threads.count)
        vector_bytes = sizes.parameters * sizes.itemsize
        spilled = sizes.vectors * vector_bytes - plan.vector_room // vector_bytes * vector_bytes
        if spilled > 0 and spilled > (free := shutil.disk_usage(job.scratch).free):
            raise StorageError(
                f"a dense model of {job.parameters:,} weights needs {format_size(spilled)} of scratch files, but the "
                f"disk of {job.scratch} has {format_size(free)} free. Give --scratch a larger disk, or add --l1, "
                "which keeps only the weights in use."
            )
        return sizes, plan

    def _minimise(self, loop: SmoothLoop, dtype: type, start: Iterable[WeightBlock]) -> Solution:
        job, (sizes, plan) = self.job, self._plan(dtype)
        layout = DenseLayout(job.store, job.problem, SpillBuffer(job.scratch, plan.index_room // 6))
        spill = SpillBuffer(job.scratch, plan.vector_room)
        *others, w = (layout.vector(spill, dtype) for _ in range(sizes.vectors))
        load_weights(layout, start, w)
        with closing(self.runner(layout, plan, sizes, dtype)) as runner:
            objective = DenseObjective(job, runner, layout, plan, sizes.itemsize)
            return loop.minimise(objective, self._descent(loop, others), w)


def warm_up(job: TrainingJob, descent: type[SmoothDescent], dtype: type) -> None:
    load_pass_kernels(job.problem.loss, dtype, descent.products)
    descent.load_kernels(np.zeros(LANES, dtype))


def load_pass_kernels(loss: Loss, dtype: type, products: bool) -> None:
    """Run a row through every kernel that a pass may call, so that compiling is over before memory is planned."""
    load_product_kernels(dtype)
    ends = np.arange(2)
    label_indptr, labels = loss.encode(ends, np.zeros(1, np.int32))
    rows = Rows(label_indptr, labels.astype(np.int32), np.ones(1), ends)
    for spread in (0.0, 1e3):  # a chain has other kernels for huge transitions
        scores, marginals = aligned_zeros((1, loss.width), dtype), aligned_zeros((1, loss.marginal_width), dtype)
        transitions, sums = np.zeros((2, 2, loss.transition_rows, loss.span))
        transitions[:, :, 0] = spread
        if products:
            loss.prepare(scores, rows, transitions[0], marginals)
            loss.multiply(scores, rows, transitions, marginals, sums)
        loss.curvature(scores, rows)
        loss.evaluate(scores, rows, transitions[0], sums)
