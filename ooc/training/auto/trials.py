"""Rough fits without the held-out rows. They compare settings, and stand in for the last fit when it is scored."""

from __future__ import annotations

import functools
import secrets
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from ooc.data.dataset import Dataset
from ooc.methods.job import TrainingJob
from ooc.methods.protocol import Solution, Stopping
from ooc.model.file import no_names, write_model
from ooc.model.header import ModelHeader
from ooc.options.train import ROW_SCALES, TrainOptions
from ooc.penalties.base import Penalty
from ooc.training.auto.sample import sample_store
from ooc.training.context import Run
from ooc.training.defaults import completed
from ooc.training.engine import Engine
from ooc.training.monitor import show_iteration
from ooc_ingest.base import clock
from ooc_ingest.base.progress import begin_stage

MOST_ITERATIONS = 100
_LEAST_SAVED = 0.4  # the share of the rows that a sample must leave out to be worth writing


@dataclass(frozen=True)
class RoughModel:
    path: Path
    nonzeros: int
    seconds: float
    cut_short: bool  # by the time limit, so that its score says little


class RoughFitter:
    """Trains on about `share` of the store, and never on the rows whose draw is below `held_out`."""

    def __init__(self, run: Run, held_out: float, share: float = 1.0) -> None:
        self._run, self._held_out, self._dataset = run, held_out, run.dataset
        self._sample_files, self._engine_files = ExitStack(), ExitStack()
        self._latest: Engine | None = None
        self.solved: tuple[TrainingJob, Solution] | None = None
        self.is_sample = False
        if share < 1 - held_out - _LEAST_SAVED and (sample := sample_store(run, held_out, share)):
            self._sample_files.enter_context(sample)
            self._dataset = self._sample_files.enter_context(Dataset(sample, run.scratch, run.budget))
            self.is_sample = True
        self.share = self._dataset.rows / run.store.rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
        self._sample_files.close()

    def release(self) -> None:
        """Free the rows that the last fit loaded."""
        self._latest = self.solved = None
        self._engine_files.close()

    def fit(self, options: TrainOptions, stage: str, seconds: float | None = None) -> RoughModel:
        """The model is left in the run's scratch folder."""
        began = clock.now()
        model = self.solve(options, stage, seconds)
        self.save(model)
        return replace(model, seconds=clock.now() - began)

    def solve(self, options: TrainOptions, stage: str, seconds: float | None = None) -> RoughModel:
        """The model has no file until it is saved. `solved` has its job and its weights until the next solve."""
        began, path = clock.now(), self._run.scratch / f"rough-{secrets.token_hex(8)}"
        begin_stage(self._run.progress, stage)
        options, self.solved = self._rough(options), None
        engine = self._engine(options)

        observe = functools.partial(show_iteration, self._run.progress, stage)
        stopping = Stopping(options.tol, None, options.max_iter or MOST_ITERATIONS, seconds)
        solution = engine.solve(Penalty(**options.penalty), stopping, None, observe, path.with_suffix(".work"))
        cut_short = seconds is not None and not solution.converged and clock.now() - began >= seconds
        self.solved = engine.job, solution
        return RoughModel(path, solution.nonzeros, clock.now() - began, cut_short)

    def save(self, model: RoughModel) -> None:
        """Write the last solve's model, unless that is done, and free its weights."""
        if self.solved is not None:
            job, solution = self.solved
            write_solution(model.path, job.header, solution)
            self.solved = None

    def _rough(self, options: TrainOptions) -> TrainOptions:
        """A log loss is mostly made of what no model could explain, so it must be solved more closely than a hinge."""
        tol = 3e-3 if options.model in ("logistic", "softmax") or options.intercept else 0.03
        options = replace(options, valid=None, refit=False, path=None, min_score=None, tol=tol, gap=None, metric=None)
        options = replace(options, auto=False, max_size=None, trees=None)
        if not self.is_sample:
            return replace(options, valid_fraction=self._held_out or None)
        return replace(self._for_sample(options), valid_fraction=None)

    def _for_sample(self, options: TrainOptions) -> TrainOptions:
        """Fewer rows have each feature, and the gradient that a sparse penalty must hold back is smaller."""
        shrunk = {name: value * self.share**0.5 for name, value in options.strengths.items() if name != "l2"}
        count = options.min_count or 1
        options = replace(options, strengths=options.strengths | shrunk)
        options = replace(options, min_count=max(round(count * self.share), min(count, 2)))
        if not isinstance(options.class_weight, dict):
            return options
        labels, spelling = set(self._dataset.labels), self._dataset.recipe.label_name
        present = {name: weight for name, weight in options.class_weight.items() if {name, spelling(name)} & labels}
        return replace(options, class_weight=present or None)

    def _engine(self, options: TrainOptions) -> Engine:
        """The last one serves again, with the rows that it has loaded, if it can be brought to these options."""
        options = completed(options, self._dataset)
        if self._latest is not None and _without_factors(self._latest.job.options) == _without_factors(options):
            is_same = replace(self._latest.job.options, strengths=options.strengths) == options
            if is_same or self._latest.reweigh(options):
                return self._latest
        self.release()
        self._latest = self._engine_files.enter_context(self._run.engine(options, self._dataset))
        return self._latest


def _without_factors(options: TrainOptions) -> TrainOptions:
    """The options without the penalty's strength, the pruning, and the factors of the columns under tf-idf."""
    options = replace(options, strengths=dict.fromkeys(options.strengths, 1.0))
    if options.scale not in ROW_SCALES:
        return options
    dropped = {name: 0.0 for name, weight in (options.feature_weight or {}).items() if not weight}
    return replace(options, prune=None, scale="tfidf", feature_weight=dropped or None)


def held_out_model(run: Run, options: TrainOptions, fold: tuple[float, float]) -> Path:
    """A rough fit, in the run's scratch folder, without the rows whose draw is from `fold[0]` up to `fold[1]`."""
    with RoughFitter(run, 0.0) as fitter:
        return fitter.fit(replace(options, fold=fold), "Fitting without a fold").path


def write_solution(path: Path, header: ModelHeader, solution: Solution) -> None:
    header = replace(header, extra=solution.extra or {})
    write_model(path, header, solution.weights(), no_names, solution.parts(), durable=False)
