"""Joins a store, a loss and a method."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.centring import Centring
from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.data.scaled_store import pruned, scaled_store, scaling_parts
from ooc.execution.threads import Threads
from ooc.methods.base import Method
from ooc.methods.job import Start, Trainer, TrainingJob
from ooc.methods.protocol import UNCERTIFIED, WIDEST_GAP, Iteration, Observer, Solution, Stopping
from ooc.model.file import Part
from ooc.model.header import ModelHeader
from ooc.model.weights import WeightBlock
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.training.choices import choose_methods, choose_model, make_problem
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError, DataError
from ooc_ingest.base.progress import Progress, begin_stage
from ooc_ingest.store import Store

_PRECISE_BELOW = 1e-5  # float32 sums can't be trusted to a finer tolerance
_WIDEST_ESTIMATED_GAP = 0.8  # a large label tree stops after a few sweeps by design, and then predicts as well


class Engine:
    """Chooses a method that fits in memory, and solves with it for any multiple of the penalty.

    Benchmarks turn `shrinking` and `cache_marginals` off, to measure what each is worth.
    """

    def __init__(
        self,
        store: Store,
        options: TrainOptions,
        budget: Budget,
        scratch: Path,
        threads: int = 1,
        cluster: Any = None,
        progress: Progress | None = None,
        state: Any = None,
        shrinking: bool = True,
        cache_marginals: bool = True,
    ) -> None:
        progress = progress or Progress()
        self._resources = ExitStack()
        self._scaled: Store | None = None
        try:
            begin_stage(progress, "Choosing the features")
            if not isinstance(store, Dataset):
                store = self._resources.enter_context(Dataset(store, Path(scratch), budget))
            store = store.select(store.choice_for(options)) if state is None else state.select(store, options)
            penalty = Penalty(**options.penalty)
            problem, header = make_problem(store, choose_model(store, options.model), penalty, options)
            parameters = _count_parameters(store, problem, header)
            if not parameters and penalty.l2 and not penalty.sparse:
                raise DataError(
                    f"{store.path}: no row has a feature, so there are no weights. Check what was ingested."
                )
            mass, longest = _measure_rows(store, problem)
            self.job = TrainingJob(
                store=store,
                problem=problem,
                header=header,
                penalty=penalty,
                solver=options.solver,
                options=options,
                budget=budget,
                threads=self._resources.enter_context(closing(Threads(threads))),
                scratch=Path(scratch),
                dtype=np.float64 if min(options.tol, options.gap or 1.0) < _PRECISE_BELOW else np.float32,
                parameters=parameters,
                mass=mass,
                longest=longest,
                cluster=cluster,
                progress=progress,
                state=state,
                shrinking=shrinking,
                cache_marginals=cache_marginals,
            )
            self.method, self._trainer = self._first_that_fits(choose_methods(self.job))
        except BaseException:
            self._resources.close()
            raise
        self.job = replace(self.job, solver=self.method.solver, method=self.method)

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def reweigh(self, options: TrainOptions) -> bool:
        """Take options that differ only in the factors of the columns under tf-idf, and in --prune.

        Returns False, having changed nothing, if the method can't do that to the rows that it holds.
        """
        job = self.job
        if not self.method.can_reweigh(self._trainer):
            return False
        store = job.store.select(job.store.choice_for(options))
        try:
            problem, header = make_problem(store, job.header.kind, job.penalty, options)
        except BudgetError:  # there may be room once the rows are freed
            return False
        self.job = replace(job, store=store, problem=problem, header=header, options=options)
        self.method.reweigh(self._trainer, self.job)
        return True

    def largest_factor(self) -> float:
        """The least multiple of the penalty that gives the zero model. L2 has none, so as much L1 stands in."""
        if self.method.finds_largest_factor:
            return self.method.largest_factor(self._trainer)
        penalty = self.job.penalty
        job = replace(self.job, penalty=penalty if penalty.sparse else Penalty(l1=penalty.l2), solver="auto")
        method = next(method for method in choose_methods(job) if method.finds_largest_factor)
        return method.largest_factor(self._trainer_of(method, job))

    def solve(
        self,
        penalty: Penalty,
        stopping: Stopping,
        start: Start | None = None,
        observer: Observer | None = None,
        folder: Path | None = None,
    ) -> Solution:
        """`folder` is for the trainer's own checkpoints."""
        job = self.job
        folder = folder or job.scratch / secrets.token_hex(8)
        if (centring := job.store.choice.centring) is not None:
            start, observer = _centred_start(centring, start), _uncentring_observer(centring, observer)
        begin_stage(job.progress, "Loading the rows")
        solution = self._trainer.solve(penalty, stopping, start, observer, folder)
        return self._as_published(solution)

    def _as_published(self, solution: Solution) -> Solution:
        """The solution with its weights pruned and uncentred, and with the table of idf among its parts."""
        job, centring = self.job, self.job.store.choice.centring

        def weights() -> Iterator[WeightBlock]:
            blocks = solution.weights()
            if job.options.prune and not self.method.prunes:
                store = self._scaled_store() if self.method.reads_columns else job.store
                blocks = pruned(blocks, store, job.problem, job.options.prune)
            return blocks if centring is None else centring.to_model(blocks)

        def parts() -> Iterator[Part]:
            yield from solution.parts()
            if not solution.has_scaling:
                yield from scaling_parts(job.store, job.problem)

        widest_gap = _WIDEST_ESTIMATED_GAP if solution.is_estimate else WIDEST_GAP
        if solution.converged and solution.gap > widest_gap:
            solution = replace(solution, converged=False, stop_reason=UNCERTIFIED)
        early = None if solution.early is None else self._as_published(solution.early)
        return replace(solution, weights=weights, parts=parts, early=early)

    def _first_that_fits(self, methods: list[Method]) -> tuple[Method, Trainer]:
        """Take the first method whose plan fits. If none does, raise the refusal that asks for the least memory."""
        refusals = []
        for method in methods:
            try:
                return method, self._trainer_of(method, self.job)
            except BudgetError as refusal:
                refusals.append(refusal.with_traceback(None))  # whose frames hold the method's arrays
        raise min(refusals, key=lambda refusal: refusal.needed or math.inf)

    def _trainer_of(self, method: Method, job: TrainingJob) -> Trainer:
        job = replace(job, solver=method.solver, method=method, dtype=method.precision(job))
        if method.reads_columns:
            job = replace(job, store=self._scaled_store())
        begin_stage(job.progress, "Planning the memory")
        method.warm_up(job)
        return method.trainer(job)

    def _scaled_store(self) -> Store:
        """A copy of the store, if training changes the rows. It is made once."""
        if self._scaled is None:
            job = self.job
            begin_stage(job.progress, "Scaling the rows")
            self._scaled = scaled_store(job.store, job.problem, job.header, job.budget, job.scratch)
            if self._scaled is not job.store.stored:
                self._resources.enter_context(self._scaled)
        return self._scaled


def _count_parameters(store: Store, problem: Problem, header: ModelHeader) -> int:
    loss = problem.loss
    on_labels = store.features - store.edge_features + bool(problem.constant) + loss.transition_rows
    on_label_pairs = store.edge_features if loss.sequential else 0
    return on_labels * header.outputs + on_label_pairs * loss.outputs**2


def _measure_rows(store: Store, problem: Problem) -> tuple[float, int]:
    """The rows' total weight, and the length of the longest sequence."""
    mass, longest = 0.0, 0
    for segment in store.segments:
        rows = problem.rows(segment)
        mass += float(rows.weights.sum())
        longest = max(longest, int(np.diff(rows.sequence_indptr).max(initial=0)))
    if not mass:
        raise DataError(f"{store.path}: every row has weight 0 or is held out. Add rows, or hold out fewer.")
    return mass, longest


def _centred_start(centring: Centring, start: Start | None) -> Start | None:
    return None if start is None else lambda: centring.from_model(start())


def _uncentring_observer(centring: Centring, observer: Observer | None) -> Observer | None:
    """A checkpoint holds the weights of the stored columns, as a model does."""
    if observer is None:
        return None

    def observe(iteration: Iteration) -> None:
        own = iteration.weights
        observer(iteration if own is None else replace(iteration, weights=lambda: centring.to_model(own())))

    return observe
