"""Joins a store, a loss, a memory plan and a solver."""

from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.model.weights import WeightBlock
from ooc.objectives.dense.trainer import DenseTrainer
from ooc.objectives.sparse.columns import ColumnPack, plan_beside_scores
from ooc.objectives.sparse.objective import Runner, StoreObjective
from ooc.objectives.sparse.plan import Plan
from ooc.objectives.sparse.shard import Shard
from ooc.objectives.sparse.warm_up import warm_up_kernels
from ooc.objectives.threads import Threads
from ooc.penalties.base import Penalty
from ooc.solvers.protocol import Observer, Solution, Stopping
from ooc.solvers.sparse.epochs import Descent, Epochs, largest_factor
from ooc.solvers.sparse.prox_qn import ProxQN
from ooc.training.choices import choose_model, choose_solver, make_problem
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.progress import Progress

if TYPE_CHECKING:
    from ooc_ingest.store.reader import Store


class Engine:
    """`penalty` gives the kind of penalty; each solve may use any multiple of it.

    `shrinking` and `cache_marginals` are there to measure what each is worth.
    """

    def __init__(
        self,
        store: Store,
        *,
        penalty: Penalty,
        memory: int,
        scratch: Path,
        model: str = "auto",
        scale: str = "none",
        class_weight: str | None = None,
        solver: str = "auto",
        valid_fraction: float = 0.0,
        threads: int = 1,
        seed: int = 0,
        precise: bool = False,
        cluster: Any = None,
        progress: Progress | None = None,
        shrinking: bool = True,
        cache_marginals: bool = True,
    ) -> None:
        self.store, self.penalty, self.memory, self.scratch, self.seed = store, penalty, memory, Path(scratch), seed
        self.cluster, self.shrinking, self.cache_marginals = cluster, shrinking, cache_marginals
        if cluster is not None:
            self.memory = cluster.claim_memory()
        self.progress = progress or Progress()
        self.dtype: type = np.float64 if precise else np.float32
        model = choose_model(store, model)
        self.problem, self.header = make_problem(store, model, penalty, scale, class_weight, valid_fraction)
        loss, edges = self.problem.loss, store.edge_features
        by_pair = edges * loss.outputs**2 if model == "chain" else 0
        self.parameters = (store.features - edges + loss.transition_rows) * self.header.outputs + by_pair
        self.solver = choose_solver(solver, model, penalty, cluster is not None, self.memory / max(self.parameters, 1))

        if not self.parameters and not penalty.sparse:
            raise DataError(f"{store.path}: no row has a feature, so there are no weights. Check what was ingested.")

        store.verify(self.progress)
        self.mass, self.longest = 0.0, 0  # the rows' total weight, and the longest sequence
        for segment in store.segments:
            rows = self.problem.rows(segment)
            self.mass += float(rows.weights.sum())
            self.longest = max(self.longest, int(np.diff(rows.sequence_indptr).max(initial=0)))
        if not self.mass:
            raise DataError(f"{store.path}: every row has weight 0 or is held out. Add rows, or hold out fewer.")
        self.threads = Threads(threads)
        self._warmed_up: set[type] = set()
        if penalty.sparse:
            self._prepare(self.dtype)
        else:
            self._dense = self._dense_trainer()

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *_: object) -> None:
        self.threads.close()

    def largest_factor(self) -> float:
        """The least multiple of the penalty that gives the zero model. L2 has none, so as much L1 stands in."""
        penalty = self.penalty if self.penalty.sparse else Penalty(l1=self.penalty.l2)
        with closing(self._objective(Penalty())) as objective:
            return largest_factor(objective, penalty, *objective.start([], penalty))

    def solve(
        self,
        penalty: Penalty,
        stopping: Stopping,
        start: Iterable[WeightBlock] | None = None,
        observer: Observer | None = None,
    ) -> Solution:
        if not penalty.sparse:
            return self._dense.solve(penalty.l2, stopping, start, observer)
        began = time.perf_counter()
        with closing(self._objective(penalty)) as objective:
            epochs = Epochs(objective, self._descent(objective), penalty, stopping, observer, began, self.shrinking)
            return epochs.run(*objective.start(start or [], penalty))

    def _dense_trainer(self) -> DenseTrainer:
        resources = self.memory, self.threads, self.scratch, self.dtype
        sizes = self.parameters, self.mass, self.longest
        arguments = self.store, self.problem, self.solver, *resources, *sizes, self.cache_marginals
        if self.cluster is not None:
            from ooc.cluster.dense import DenseClusterTrainer

            return DenseClusterTrainer(*arguments, engine=self)
        return DenseTrainer(*arguments)

    def _prepare(self, dtype: type) -> Plan:
        """Load the kernels, then plan with the memory that is left."""
        loss = self.problem.loss
        if dtype not in self._warmed_up:
            self._warmed_up.add(dtype)
            self._warm_up(dtype)
        least = loss.transition_rows * loss.outputs + (4 * loss.width if self.penalty.grouped else 0)
        itemsize = np.dtype(dtype).itemsize

        def plan(budget: int) -> Plan:
            return Plan.make(budget, self.store.segments, loss, self.longest, itemsize, least)

        if self.solver.startswith("bcd"):
            return plan_beside_scores(plan, self.memory, self.store, loss, itemsize)
        return plan(self.memory)

    def _warm_up(self, dtype: type) -> None:
        penalty = self.penalty.times(0.1 / max(self.penalty.strengths))
        with warm_up_kernels(self.store, self.problem.loss, penalty, dtype, self.scratch) as objective:
            epochs = Epochs(objective, self._descent(objective), penalty, Stopping(max_iter=3), None, 0.0)
            epochs.run(*objective.start([], penalty))

    def _runner(self, dtype: type) -> tuple[Runner, Plan]:
        plan = self._prepare(dtype)
        return Shard(self.store.segments, self.problem, plan, self.threads, self.scratch, dtype), plan

    def _objective(self, penalty: Penalty) -> StoreObjective:
        if self.cluster is not None:
            from ooc.cluster.sparse import ClusterObjective

            return ClusterObjective(self, penalty, self._prepare)
        return StoreObjective(self.store, self.problem, penalty, self._runner, self.dtype, self.scratch, self.mass)

    def _descent(self, objective: StoreObjective) -> Descent:
        if self.solver.startswith("bcd"):
            from ooc.solvers.sparse.bcd import BlockDescent

            return BlockDescent(ColumnPack(objective, self.scratch), self.solver == "bcd", self.seed)
        return ProxQN(self.seed)
