"""Training under a pure L2 penalty, where every weight is in play and the vectors may outgrow the memory."""

from __future__ import annotations

import dataclasses
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc.losses.hessians import hessian_of
from ooc.model.weights import WeightBlock
from ooc.objectives.dense import products as dense_products
from ooc.objectives.dense.plan import Demand, DensePlan
from ooc.objectives.dense.shard import DenseShard
from ooc.objectives.dense.vectors import DenseLayout
from ooc.objectives.dense.weights import count_features, load_weights, weight_blocks
from ooc.objectives.problem import Problem
from ooc.objectives.spill import SpillBuffer
from ooc.objectives.threads import Threads
from ooc.simd import LANES, aligned_zeros
from ooc.solvers.protocol import Observer, Solution, Stopping
from ooc.solvers.smooth import search as smooth
from ooc.solvers.smooth.lbfgs import LBFGS
from ooc.solvers.smooth.newton_cg import NewtonCG
from ooc.solvers.smooth.search import STALLED, BlockVector, Search
from ooc_ingest.base.errors import BudgetError, StorageError
from ooc_ingest.base.sizes import format_size

if TYPE_CHECKING:
    from ooc_ingest.store.reader import Store


_PRECISION = {4: 1e-7, 8: 1e-14}  # of an objective, by item size; its terms are summed in float64


class DenseRunner(Protocol):
    """Runs passes over the whole store: a DenseShard here, or the sum of one on each of a cluster's workers."""

    bytes_read: int

    def evaluate(self, w: BlockVector, gradient: BlockVector, diagonal: BlockVector | None) -> float: ...
    def multiply(self, w: BlockVector, direction: BlockVector, product: BlockVector) -> None: ...
    def close(self) -> None: ...


@dataclasses.dataclass
class DenseObjective:
    """Implements SmoothObjective."""

    runner: DenseRunner
    layout: DenseLayout
    threads: Threads
    at_once: int
    epsilon: float
    mass: float
    columns: int
    parameters: int

    @property
    def bytes_read(self) -> int:
        return self.runner.bytes_read

    def sweep(self, task: Callable[[int], Sequence[float]]) -> np.ndarray:
        return sum(map(np.array, self.threads.map(task, range(len(self.layout.blocks)), self.at_once)), np.zeros(1))

    def evaluate(self, w: BlockVector, gradient: BlockVector, diagonal: BlockVector | None) -> float:
        return self.runner.evaluate(w, gradient, diagonal)

    def multiply(self, w: BlockVector, direction: BlockVector, product: BlockVector) -> None:
        self.runner.multiply(w, direction, product)

    def rounding(self, value: float) -> float:
        return self.epsilon * (value + self.mass / 16)

    def blocks(self, w: BlockVector) -> Iterator[WeightBlock]:
        return weight_blocks(self.layout, w)


@dataclasses.dataclass
class DenseTrainer:
    """Making one loads the kernels, and refuses a job that the memory or the scratch disk can't hold."""

    store: Store
    problem: Problem
    solver: str
    memory: int
    threads: Threads
    scratch: Path
    dtype: type
    parameters: int
    mass: float  # the rows' total weight
    longest: int  # sequence
    cache_marginals: bool = True

    def __post_init__(self) -> None:
        self._method = NewtonCG if self.solver == "newton-cg" else LBFGS
        self._plan(self.dtype)

    def solve(
        self, l2: float, stopping: Stopping, start: Iterable[WeightBlock] | None, observer: Observer | None
    ) -> Solution:
        search = Search(l2, stopping, observer)
        solution = self._minimise(search, self.dtype, self._plan(self.dtype), start or [])
        if solution.stop_reason == STALLED and self.dtype is np.float32:
            try:
                plan = self._plan(np.float64)
            except BudgetError:
                return solution
            return self._minimise(search, np.float64, plan, solution.weights())
        return solution

    def runner(self, layout: DenseLayout, plan: DensePlan, demand: Demand, dtype: type) -> DenseRunner:
        return DenseShard(self.store.segments, self.problem, layout, plan, self.threads, self.scratch, dtype)

    def _demand(self, dtype: type) -> Demand:
        others, busy = self._method.vectors(self.parameters)
        sizes = self.parameters, self.store.features, self.longest, np.dtype(dtype).itemsize
        return Demand(*sizes, others + 1, busy, self._method.products, self.cache_marginals)

    def _plan(self, dtype: type) -> DensePlan:
        demand = self._demand(dtype)
        load_pass_kernels(self.problem.loss, dtype, demand.products)
        for load in (smooth.load_kernels, self._method.load_kernels):
            load(np.zeros(LANES, dtype))
        plan = DensePlan.make(self.memory, self.store.segments, self.problem.loss, demand, self.threads.count)
        vector_bytes = demand.parameters * demand.itemsize
        spilled = demand.vectors * vector_bytes - plan.vector_room // vector_bytes * vector_bytes
        if spilled > 0 and spilled > (free := shutil.disk_usage(self.scratch).free):
            raise StorageError(
                f"a dense model of {self.parameters:,} weights needs {format_size(spilled)} of scratch files, but the "
                f"disk of {self.scratch} has {format_size(free)} free. Give --scratch a larger disk, or add --l1, "
                "which keeps only the weights in use."
            )
        return plan

    def _minimise(self, search: Search, dtype: type, plan: DensePlan, start: Iterable[WeightBlock]) -> Solution:
        demand = self._demand(dtype)
        layout = DenseLayout(self.store, self.problem, SpillBuffer(self.scratch, plan.index_room // 6))
        spill = SpillBuffer(self.scratch, plan.vector_room)
        *others, w = (layout.vector(spill, dtype) for _ in range(demand.vectors))
        load_weights(layout, start, w)
        with closing(self.runner(layout, plan, demand, dtype)) as runner:
            facts = _PRECISION[demand.itemsize], self.mass, self.store.features, self.parameters
            objective = DenseObjective(runner, layout, self.threads, plan.threads, *facts)
            point, converged, reason = search.run(objective, self._method(search, w, others))
        best = point.w
        return Solution(
            objective=point.value,
            lower_bound=min(search.lower_bound, point.value),
            converged=converged,
            stop_reason=reason,
            nonzeros=point.nonzeros,
            features_kept=count_features(layout, best),
            working_columns=self.store.features,
            epochs=search.iterations,
            iterations=search.iterations,
            evaluations=search.passes,
            bytes_read=search.bytes_read,
            weights=lambda: weight_blocks(layout, best),
        )


def load_pass_kernels(loss: Loss, dtype: type, products: bool) -> None:
    """Run a row through every kernel that a pass may call, so that compiling is over before memory is planned."""
    dense_products.load_kernels(dtype)
    hessian, ends = hessian_of(loss), np.arange(2)
    label_indptr, labels = loss.encode(ends, np.zeros(1, np.int32))
    rows = Rows(label_indptr, labels.astype(np.int32), np.ones(1), ends)
    for spread in (0.0, 1e3):  # a chain has other kernels for huge transitions
        scores, marginals = aligned_zeros((1, loss.width), dtype), aligned_zeros((1, hessian.width), dtype)
        transitions, sums = np.zeros((2, 2, loss.transition_rows, loss.span))
        transitions[:, :, 0] = spread
        if products:
            hessian.prepare(scores, rows, transitions[0], marginals)
            hessian.multiply(scores, rows, transitions, marginals, sums)
            loss.curvature(scores, rows)
        loss.evaluate(scores, rows, transitions[0], sums)
