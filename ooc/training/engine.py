"""Joins a store, a loss, a memory plan and a solver."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from ooc.objectives.dense.trainer import DenseTrainer
from ooc.objectives.job import Start, TrainingJob
from ooc.objectives.sparse.trainer import SparseTrainer
from ooc.objectives.threads import Threads
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.solvers.protocol import Observer, Solution, Stopping
from ooc.training.choices import choose_model, choose_solver, make_problem
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.progress import Progress
from ooc_ingest.store import Store

_PRECISE_BELOW = 1e-5  # float32 sums can't be trusted to a finer tolerance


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
        by_pair = edges * loss.outputs**2 if loss.sequential else 0
        parameters = (store.features - edges + loss.transition_rows) * header.outputs + by_pair
        solver = choose_solver(options.solver, loss, penalty, cluster is not None, budget.size / max(parameters, 1))
        if not parameters and not penalty.sparse:
            raise DataError(f"{store.path}: no row has a feature, so there are no weights. Check what was ingested.")
        store.verify(progress)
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
        self._trainer = self._sparse_trainer(self.job) if penalty.sparse else self._dense_trainer()

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *_: object) -> None:
        self.job.threads.close()

    def largest_factor(self) -> float:
        """The least multiple of the penalty that gives the zero model. L2 has none, so as much L1 stands in."""
        if isinstance(self._trainer, SparseTrainer):
            return self._trainer.largest_factor()
        lasso = replace(self.job, penalty=Penalty(l1=self.job.penalty.l2), solver="prox-qn")
        return self._sparse_trainer(lasso).largest_factor()

    def solve(
        self,
        penalty: Penalty,
        stopping: Stopping,
        start: Start | None = None,
        observer: Observer | None = None,
        folder: Path | None = None,
    ) -> Solution:
        return self._trainer.solve(penalty, stopping, start, observer, folder or self.job.scratch / "solve")

    def _sparse_trainer(self, job: TrainingJob) -> SparseTrainer:
        name = "ooc.cluster.sparse:SparseClusterTrainer"
        return (SparseTrainer if job.cluster is None else resolve_name(name))(job, self.shrinking)

    def _dense_trainer(self) -> DenseTrainer:
        name = "ooc.cluster.dense:DenseClusterTrainer"
        return (DenseTrainer if self.job.cluster is None else resolve_name(name))(self.job, self.cache_marginals)
