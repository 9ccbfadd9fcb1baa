"""Joins a store, a loss, a memory plan and a solver."""

from __future__ import annotations

import pkgutil
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.objectives.dense.trainer import DenseTrainer
from ooc.objectives.job import Start, Trainer, TrainingJob
from ooc.objectives.scaled_store import pruned, scaled_store
from ooc.objectives.sparse.columns import ColumnPack, plan_beside_scores
from ooc.objectives.sparse.objective import Runner, StoreObjective
from ooc.objectives.sparse.plan import Plan
from ooc.objectives.sparse.shard import Shard
from ooc.objectives.sparse.warm_up import warm_up_kernels
from ooc.objectives.threads import Threads
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.solvers.protocol import Observer, Solution, Stopping
from ooc.solvers.sparse.epochs import Descent, Epochs, largest_factor
from ooc.solvers.sparse.prox_qn import ProxQN
from ooc.training.choices import choose_model, choose_solver, make_problem
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.progress import Progress

if TYPE_CHECKING:
    from ooc_ingest.store.reader import Store


_PRECISE_BELOW = 1e-5  # float32 sums can't be trusted to a finer tolerance
_TREE_PATH_RANGE = 30.0  # no penalty empties a label tree, so its path starts this far above the last


def _by_row_trainer(job: TrainingJob) -> Trainer | None:
    """Imported only where it is used, as each loads kernels of its own."""
    if job.header.kind == "label-tree":
        return pkgutil.resolve_name("ooc.training.label_tree.trainer:LabelTreeTrainer")(job)
    if job.solver != "dual":
        return None
    name = "chain_trainer:ChainDualTrainer" if job.problem.loss.sequential else "trainer:DualTrainer"
    return pkgutil.resolve_name(f"ooc.objectives.by_row.{name}")(job)


class Engine:
    """`shrinking` and `cache_marginals` are there to measure what each is worth."""

    def __init__(
        self,
        store: Store,
        options: TrainOptions,
        budget: Budget,
        scratch: Path,
        threads: int = 1,
        cluster: Any = None,
        progress: Progress | None = None,
        shrinking: bool = True,
        cache_marginals: bool = True,
    ) -> None:
        self.shrinking, self.cache_marginals = shrinking, cache_marginals
        penalty, progress = Penalty(**options.penalty), progress or Progress()
        model = choose_model(store, options.model)
        problem, header = make_problem(store, model, penalty, options)
        loss, edges = problem.loss, store.edge_features
        by_pair = edges * loss.outputs**2 if model == "chain" else 0
        parameters = (store.features + bool(problem.constant) - edges + loss.transition_rows) * header.outputs + by_pair
        solver = choose_solver(options.solver, model, penalty, cluster is not None, budget.size / max(parameters, 1))
        if not parameters and not penalty.sparse:
            raise DataError(f"{store.path}: no row has a feature, so there are no weights. Check what was ingested.")
        mass, longest = 0.0, 0
        for segment in store.segments:
            rows = problem.rows(segment)
            mass += float(rows.weights.sum())
            longest = max(longest, int(np.diff(rows.sequence_indptr).max(initial=0)))
        if not mass:
            raise DataError(f"{store.path}: every row has weight 0 or is held out. Add rows, or hold out fewer.")
        dtype = np.float64 if min(options.tol, options.gap or 1.0) < _PRECISE_BELOW else np.float32
        resources = budget, Threads(threads), Path(scratch), dtype
        self.job = TrainingJob(
            store, problem, header, penalty, solver, options, *resources, parameters, mass, longest, cluster, progress
        )
        self._warmed_up: set[type] = set()
        self._by_row, self._columns = _by_row_trainer(self.job), ExitStack()
        if self._by_row is not None:
            return
        self._scale_store()
        if penalty.sparse:
            self._prepare(dtype)
        else:
            self._dense = self._dense_trainer()

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *_: object) -> None:
        self.job.threads.close()
        self._columns.close()

    def _scale_store(self) -> None:
        """The solvers that go by column read a copy of the store, if training changes its rows."""
        job = self.job
        if (store := scaled_store(job.store, job.header, job.budget, job.scratch)) is not job.store:
            self.job = replace(job, store=self._columns.enter_context(store))

    def largest_factor(self) -> float:
        """The least multiple of the penalty that gives the zero model. L2 has none, so as much L1 stands in."""
        if self.job.header.kind == "label-tree":
            return _TREE_PATH_RANGE
        if self._by_row is not None:
            self._scale_store()
        penalty = self.job.penalty if self.job.penalty.sparse else Penalty(l1=self.job.penalty.l2)
        with closing(self._objective(Penalty())) as objective:
            return largest_factor(objective, penalty, *objective.start([], penalty))

    def solve(
        self,
        penalty: Penalty,
        stopping: Stopping,
        start: Start | None = None,
        observer: Observer | None = None,
        folder: Path | None = None,
    ) -> Solution:
        if self._by_row is not None:
            return self._by_row.solve(penalty, stopping, start, observer, folder or Path(mkdtemp(dir=self.job.scratch)))
        solution, job = self._solve_by_column(penalty, stopping, start, observer), self.job
        if not (least := job.options.prune):
            return solution
        return replace(solution, weights=lambda: pruned(solution.weights(), job.store, job.problem, least))

    def _solve_by_column(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None
    ) -> Solution:
        if not penalty.sparse:
            return self._dense.solve(penalty.l2, stopping, start and start(), observer)
        began = time.perf_counter()
        with closing(self._objective(penalty)) as objective:
            epochs = Epochs(objective, self._descent(objective), penalty, stopping, observer, began, self.shrinking)
            return epochs.run(*objective.start(start() if start else [], penalty))

    def _dense_trainer(self) -> DenseTrainer:
        resources = self.job.budget, self.job.threads, self.job.scratch, self.job.dtype
        sizes = self.job.parameters, self.job.mass, self.job.longest
        arguments = self.job.store, self.job.problem, self.job.solver, *resources, *sizes, self.cache_marginals
        if self.job.cluster is not None:
            from ooc.cluster.dense import DenseClusterTrainer

            return DenseClusterTrainer(*arguments, training=self.job)
        return DenseTrainer(*arguments)

    def _prepare(self, dtype: type) -> Plan:
        """Load the kernels, then plan with the memory that is left."""
        loss = self.job.problem.loss
        if dtype not in self._warmed_up:
            self._warmed_up.add(dtype)
            self._warm_up(dtype)
        least = loss.transition_rows * loss.outputs + (4 * loss.width if self.job.penalty.grouped else 0)
        itemsize = np.dtype(dtype).itemsize

        def plan(budget: Budget) -> Plan:
            return Plan.make(budget, self.job.store.segments, loss, self.job.longest, itemsize, least)

        if self.job.solver.startswith("bcd"):
            return plan_beside_scores(plan, self.job.budget, self.job.store, loss, itemsize)
        return plan(self.job.budget)

    def _warm_up(self, dtype: type) -> None:
        penalty = self.job.penalty.times(0.1 / max(self.job.penalty.strengths))
        with warm_up_kernels(self.job.store, self.job.problem.loss, penalty, dtype, self.job.scratch) as objective:
            epochs = Epochs(objective, self._descent(objective), penalty, Stopping(max_iter=3), None, 0.0)
            epochs.run(*objective.start([], penalty))

    def _runner(self, dtype: type) -> tuple[Runner, Plan]:
        plan = self._prepare(dtype)
        return Shard(self.job.store.segments, self.job.problem, plan, self.job.threads, self.job.scratch, dtype), plan

    def _objective(self, penalty: Penalty) -> StoreObjective:
        if self.job.cluster is not None:
            from ooc.cluster.sparse import ClusterObjective

            return ClusterObjective(self.job, penalty, self._prepare)
        return StoreObjective(
            self.job.store, self.job.problem, penalty, self._runner, self.job.dtype, self.job.scratch, self.job.mass
        )

    def _descent(self, objective: StoreObjective) -> Descent:
        if self.job.solver.startswith("bcd"):
            from ooc.solvers.sparse.bcd import BlockDescent

            return BlockDescent(
                ColumnPack(objective, self.job.scratch), self.job.solver == "bcd", self.job.options.seed
            )
        return ProxQN(self.job.options.seed)
