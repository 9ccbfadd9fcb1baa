"""Joins a store, a loss, a memory plan and a solver."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from ooc.data.centring import Centring
from ooc.data.dataset import Dataset
from ooc.data.scaled_store import pruned, scaled_store, scaling_parts
from ooc.execution.threads import Threads
from ooc.methods.job import Start, Trainer, TrainingJob
from ooc.methods.newton_cg.trainer import DenseTrainer
from ooc.methods.protocol import Iteration, Observer, Solution, Stopping
from ooc.methods.prox_qn.trainer import SparseTrainer
from ooc.model.file import Part
from ooc.model.weights import WeightBlock
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.training.choices import choose_model, choose_solvers, make_problem, samples_leaves
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError, DataError
from ooc_ingest.base.progress import Progress
from ooc_ingest.store import Store

_PRECISE_BELOW = 1e-5  # float32 sums can't be trusted to a finer tolerance
_TREE_PATH_RANGE = 30.0  # no penalty empties a label tree, so its path starts this far above the last


def _own_trainer(job: TrainingJob) -> Trainer | None:
    """Imported only where it is used, as each loads kernels of its own."""
    if job.header.kind == "label-tree":
        return resolve_name("ooc.methods.label_tree.trainer:LabelTreeTrainer")(job)
    if job.solver == "prox-newton":
        return resolve_name("ooc.methods.prox_newton.trainer:ProxNewtonTrainer")(job)
    if job.solver != "dual":
        return None
    name = "dual_chain.trainer:ChainDualTrainer" if job.problem.loss.sequential else "dual_cd.trainer:DualTrainer"
    return resolve_name(f"ooc.methods.{name}")(job)


def centred_start(centring: Centring, start: Start | None) -> Start | None:
    return None if start is None else lambda: centring.from_model(start())


def uncentring_observer(centring: Centring, observer: Observer | None) -> Observer | None:
    """A checkpoint holds the weights of the stored columns, as a model does."""
    if observer is None:
        return None

    def observe(iteration: Iteration) -> None:
        own = iteration.weights
        observer(iteration if own is None else replace(iteration, weights=lambda: centring.to_model(own())))

    return observe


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
        self._columns = ExitStack()
        if not isinstance(store, Dataset):
            store = self._columns.enter_context(Dataset(store, Path(scratch), budget))
        store = store.select(store.choice_for(options))
        model = choose_model(store, options.model)
        problem, header = make_problem(store, model, penalty, options)
        loss, edges = problem.loss, store.edge_features
        by_pair = edges * loss.outputs**2 if loss.sequential else 0
        parameters = (store.features + bool(problem.constant) - edges + loss.transition_rows) * header.outputs + by_pair
        solver = "dual" if model == "label-tree" else options.solver
        if not parameters and penalty.l2 and not penalty.sparse:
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
        self._scaled: Store | None = None
        solvers = choose_solvers(self.job)
        for solver in solvers:
            self.job = replace(self.job, solver=solver)
            with nullcontext() if solver == solvers[-1] else suppress(BudgetError):
                self._trainer: Any = _own_trainer(self.job) or self._by_column_trainer(self.job)
                break

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *_: object) -> None:
        self.job.threads.close()
        self._columns.close()

    def largest_factor(self) -> float:
        """The least multiple of the penalty that gives the zero model. L2 has none, so as much L1 stands in."""
        if self.job.header.kind == "label-tree":
            return _TREE_PATH_RANGE
        trainer, penalty = self._trainer, self.job.penalty
        if not hasattr(trainer, "largest_factor"):
            lasso = penalty if penalty.sparse else Penalty(l1=penalty.l2)
            trainer = self._by_column_trainer(replace(self.job, penalty=lasso, solver="prox-qn"))
        return trainer.largest_factor()

    def solve(
        self,
        penalty: Penalty,
        stopping: Stopping,
        start: Start | None = None,
        observer: Observer | None = None,
        folder: Path | None = None,
    ) -> Solution:
        job = self.job
        folder = folder or job.scratch / secrets.token_hex(8)
        if (centring := job.store.choice.centring) is not None:
            start, observer = centred_start(centring, start), uncentring_observer(centring, observer)
        solution = self._trainer.solve(penalty, stopping, start, observer, folder)

        def weights() -> Iterator[WeightBlock]:
            blocks = solution.weights()
            if job.options.prune and job.solver not in ("dual", "prox-newton"):  # those prune for themselves
                blocks = pruned(blocks, self._trainer.job.store, job.problem, job.options.prune)
            return blocks if centring is None else centring.to_model(blocks)

        def parts() -> Iterator[Part]:
            yield from solution.parts()
            yield from scaling_parts(job.store, job.problem)

        return replace(solution, weights=weights, parts=parts)

    def _by_column_trainer(self, job: TrainingJob) -> Any:
        """It reads a copy of the store, if training changes the rows."""
        if self._scaled is None:
            self._scaled = scaled_store(job.store, job.problem, job.header, job.budget, job.scratch)
            if self._scaled is not job.store.stored:
                self._columns.enter_context(self._scaled)
        job = replace(job, store=self._scaled)
        if samples_leaves(job) and self.shrinking:
            return resolve_name("ooc.methods.prox_qn.sampled.trainer:SampledTrainer")(job)
        if job.penalty.sparse:
            name = "ooc.methods.prox_qn.cluster:SparseClusterTrainer"
            return (SparseTrainer if job.cluster is None else resolve_name(name))(job, self.shrinking)
        name = "ooc.methods.newton_cg.cluster:DenseClusterTrainer"
        return (DenseTrainer if job.cluster is None else resolve_name(name))(job, self.cache_marginals)
