"""One training run, from taking the model's lock to publishing the model or refusing it."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

from ooc import __version__
from ooc.model.file import no_names, write_model
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.model.scaling import with_constant_name
from ooc.options.train import FilePath, TrainOptions, penalty_flags
from ooc.prediction.evaluation import Scores
from ooc.training.auto.search import CHOICES, Choice, choose, held_out_share
from ooc.training.auto.trials import Trials
from ooc.training.checkpoint import Checkpoint
from ooc.training.choices import choose_model
from ooc.training.defaults import completed
from ooc.training.destinations import check_destinations, check_model_path
from ooc.training.engine import Engine
from ooc.training.monitor import TrainingMonitor
from ooc.training.path import PathSolver, path_penalties
from ooc.training.report.page import write_report
from ooc.training.report.summary import ModelSummary, summarise_model
from ooc.training.result import Fit, ModelRefused, TrainResult, best_step
from ooc.training.scoring import Scorer
from ooc.training.scratch import check_scratch
from ooc.training.validation import hold_out, read_validation, segment_bytes, spare_memory
from ooc.training.warm_start import open_warm_start, shared_labels
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import scratch_directory, writer_lock
from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.escaping import shell_words
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import format_size
from ooc_ingest.base.system import peak_resident_bytes
from ooc_ingest.formats import Source, expand_inputs
from ooc_ingest.store import Store, open_store

_SOLVING_SHARE = 0.85  # of --max-time under --auto; the rest is for writing the model


def run_training(
    store: FilePath, output: FilePath, options: TrainOptions, budget: Budget, threads: int, progress: Progress
) -> TrainResult:
    """Train on a store and atomically replace the model at `output`, unless it scores below `min_score`."""
    with ExitStack() as stack:
        opened = stack.enter_context(open_store(store))
        sources = [] if options.valid is None else expand_inputs(options.valid, opened.recipe)
        check_destinations(store, output, options, [source.path for source in sources if source.path])
        stack.enter_context(writer_lock(output))
        run = _Run(opened, output, options, budget, threads, progress, stack)
        run.solve(sources)
        return run.conclude()


class _Run:
    def __init__(
        self,
        store: Store,
        output: FilePath,
        options: TrainOptions,
        budget: Budget,
        threads: int,
        progress: Progress,
        stack: ExitStack,
    ) -> None:
        self.started = clock.now()
        self.store, self.output, self.options = store, output, options
        self.budget, self.threads, self.progress = budget, threads, progress
        # Beside the model, not in the system's temporary folder, which is often kept in memory.
        self.scratch = stack.enter_context(scratch_directory(options.scratch or Path(os.path.realpath(output)).parent))
        self.warned_of_scratch = False
        self.warm: SavedModel | None = None
        if options.warm_start is not None and (warm := open_warm_start(options.warm_start, output, progress)):
            self.warm = stack.enter_context(warm)
        self.given = options
        self.choice: Choice | None = None
        self.held_out: Scores | None = None  # of a model like the last, on rows that the last one trains on too
        self.deadline: float | None = None
        self.work: Any = Counter(dict.fromkeys(("epochs", "iterations", "evaluations", "bytes_read"), 0))
        self.monitor = stack.enter_context(closing(TrainingMonitor(options, progress)))

    def solve(self, sources: list[Source]) -> None:
        self.store.verify(self.progress)
        with self._cluster() as cluster:
            budget = self.budget if cluster is None else cluster.own_budget
            resources = {"budget": budget, "scratch": self.scratch, "threads": self.threads, "cluster": cluster}
            make_engine = functools.partial(self._engine, **resources)
            if self.options.auto:
                self._tune(sources, budget, make_engine)
            else:
                self.scorer = self._scorer(sources, budget, self.options.valid_fraction or 0.0)
            self.options = completed(self.options, self.store)
            self._fit(make_engine)
            self.workers_peak = 0 if cluster is None else cluster.local_peaks()

    def _engine(self, options: TrainOptions, **resources: Any) -> Engine:
        with ExitStack() as stack:
            engine = stack.enter_context(Engine(self.store, options, progress=self.progress, **resources))
            if (doubt := check_scratch(engine.job)) and not self.warned_of_scratch:
                self.progress.warn(doubt)
                self.warned_of_scratch = True
            stack.pop_all()
        return engine

    def _tune(self, sources: list[Source], budget: Budget, make_engine: Callable[[TrainOptions], Engine]) -> None:
        """Replace the options by those that --auto chooses. Here --max-time covers the whole run."""
        given, store = self.options, self.store
        choose_model(store, given.model)  # refuses a store that no choice could mend
        self.deadline = None if given.max_time is None else self.started + _SOLVING_SHARE * given.max_time
        self.scorer = self._scorer(sources, budget, 0.0 if sources else given.valid_fraction or held_out_share(store))
        if given.min_score is not None and self.scorer.validation is None:
            raise UsageError(f"--min-score needs rows to score on, and {store.path} has too few. Add --valid FILE.")
        earlier = None if self.warm is None else self.warm.header.training.get("choices")
        with closing(Trials(make_engine, self.scorer, self.scratch, self.progress)) as trials:
            self.choice = choose(
                store, given, earlier, trials if self.scorer.validation else None, self.deadline, self.progress
            )
        self.options = self.choice.options
        self.progress.note(f"Chose {shell_words(*self.choice.flags)}")
        if self.choice.scores is None and given.min_score is not None and not sources:  # the last fit must be scored
            self.options = dataclasses.replace(self.options, valid_fraction=self.scorer.valid_fraction)
        elif not sources:
            self.scorer, self.held_out = Scorer(store, 0.0, None, budget), self.choice.scores

    def _fit(self, make_engine: Callable[[TrainOptions], Engine]) -> None:
        options = self.options
        with make_engine(options) as engine:
            self.header, self.solver, self.parameters = engine.job.header, engine.job.solver, int(engine.job.parameters)
            self.metric = self._try_scoring(self.header)
            self.penalties = path_penalties(options, engine.largest_factor()) if options.path else [options.penalty]
            validation = self.scorer.validation
            job = options.deciding() | {
                "store": self.store.fingerprint,
                "solver": self.solver,
                "penalties": self.penalties,
                "validation": validation.digest if validation and options.path else None,
            }
            self.checkpoint = Checkpoint(self.output, self.header, job, self.progress)
            self._announce()
            deadline = self.deadline or (options.max_time and clock.now() + options.max_time)
            helpers = self.checkpoint, self.warm, self.scorer, self.monitor, self.progress
            path = PathSolver(engine, self.penalties, options, *helpers, deadline, self.work)
            path.run()
        self.best = self.step = best_step(self.checkpoint.fits)
        self.fit = self.checkpoint.fits[self.best]
        if self.held_out is not None:
            self.metric, self.fit = (
                self.held_out.main_metric,
                dataclasses.replace(self.fit, score=self.held_out.main_score),
            )
        if options.refit:
            with self.checkpoint.model(self.best, self.fit.threshold) as model:
                self.held_out = self.scorer.evaluate(model) if options.report else None
            self.progress.note(f"Fitting {penalty_flags(self.fit.penalty)} on every row.")
            with make_engine(
                dataclasses.replace(options, valid_fraction=None, refit=False, path=None, min_score=None)
            ) as path.engine:
                self.step, self.fit = len(self.penalties), path.refit(self.best)

    def _scorer(self, sources: list[Source], budget: Budget, fraction: float) -> Scorer:
        validation = None
        if sources:
            validation = read_validation(self.store, sources, self.scratch, self.progress)
        elif fraction:
            with spare_memory(budget, segment_bytes(self.store)):
                validation = hold_out(self.store, fraction, self.scratch)
        return Scorer(self.store, fraction, validation, budget)

    def _cluster(self) -> AbstractContextManager[Any]:
        if not (self.options.workers or self.options.scheduler):
            return nullcontext()
        from ooc.execution.dask.connection import open_cluster

        return open_cluster(self.options.workers, self.options.scheduler, self.budget, self.threads)

    def _try_scoring(self, header: ModelHeader) -> str | None:
        """The metric's name. Scoring the empty model meets rows that can't be scored now, and not after hours."""
        if self.scorer.validation is None:
            return None
        kind = "logistic" if header.kind == "label-tree" else header.kind  # which has no empty model
        write_model(self.scratch / "empty", dataclasses.replace(header, kind=kind), [], no_names)
        with load_model(self.scratch / "empty") as model:
            evaluation = self.scorer.evaluate(model)
        if unseen := evaluation.scores["unseen_labels"]:
            self.progress.warn(
                f"labels in the validation data that the store lacks count as errors: {len(unseen):,}, "
                f"such as {next(iter(unseen))[:60]!r}."
            )
        return evaluation.main_metric

    def _announce(self) -> None:
        store, note = self.store, self.progress.note
        first, last = penalty_flags(self.penalties[0]), penalty_flags(self.penalties[-1])
        note(
            f"Training the {self.header.kind} model with {first if first == last else f'{first} down to {last}'} by "
            f"{self.solver}: {store.rows:,} rows, {store.features:,} features, {len(store.labels):,} labels, "
            f"{self.parameters:,} parameters, in {format_size(self.budget.stated)}."
        )
        if self.scorer.validation is not None:
            held = "held out of training" if self.options.valid_fraction else "of validation data"
            note(f"Scoring by {self.metric} on {self.scorer.validation.rows:,} rows {held}.")
        if self.checkpoint.resumed:
            note("Resuming from the checkpoint of an interrupted run.")
        elif self.warm is not None:
            shared = shared_labels(self.warm.header, self.header)
            if not shared:
                self.progress.warn(f"--warm-start {self.options.warm_start} has none of the store's labels.")
            note(
                f"Warm start from {self.options.warm_start}: {self.warm.nonzeros:,} weights, {shared:,} shared labels."
            )

    def conclude(self) -> TrainResult:
        options, fit = self.given, self.fit
        passes = options.min_score is None or (fit.score or 0.0) >= options.min_score
        with self.checkpoint.model(self.step, fit.threshold) as model:
            summary = None if options.report is None else self._summary(model)
            if self.warm is not None:
                self.warm.close()  # it may be the output, and Windows can't replace an open file
            if passes:
                check_model_path(self.output)
                header = dataclasses.replace(model.header, training=self._provenance(fit))
                write_model(
                    self.output, header, model.blocks(), with_constant_name(self.store.names, header), model.parts()
                )
        self.checkpoint.remove()
        self._warn()
        result = self._result(passes)
        if summary is not None:
            write_report(self.given, result, summary, self.monitor.history, self.budget.stated)
        if not passes:
            left = f"{self.output} is left as it was" if os.path.exists(self.output) else "No model was written"
            raise ModelRefused(
                f"the new model's {self.metric} is {fit.score:.4f}, below --min-score {options.min_score:g}. {left}. "
                f"If new data is to blame, find its batch with ooc-inspect {self.store.path} and remove it with "
                "ooc-ingest --drop-batch.",
                result,
            )
        return result

    def _summary(self, model: SavedModel) -> ModelSummary | None:
        try:
            return summarise_model(model, self.warm, self.scorer, self.held_out)
        except BudgetError as error:  # no reason to lose the model
            self.progress.warn(f"{self.options.report} is not written. {error}")
            return None

    def _warn(self) -> None:
        fits, warn = self.checkpoint.fits, self.progress.warn
        fit = self.fit
        if len(fits) < len(self.penalties):
            warn(f"--max-time ended the path after {len(fits)} of its {len(self.penalties)} penalties.")
        elif len(fits) > 1 and self.best == len(fits) - 1:
            self.progress.note("The smallest penalty scored best. Name a smaller one, and the path goes down to it.")
        if not fit.converged:
            warn(f"stopped before converging ({fit.stop_reason}), with the best model so far. --warm-start can go on.")
        elif self.options.intercept and self.options.scale == "standard" and fit.gap > 0.9:
            warn(
                "the result is not certified. A column whose values lie far from 0 beside their spread, as Unix times "
                "do, can stop training early. If there is one, subtract its usual value."
            )
        elif not fit.nonzeros and self.options.prune:
            warn(f"no weight is above --prune {self.options.prune:g}. Lower that, or the penalty.")
        elif not fit.nonzeros:
            warn(f"every weight is zero at {penalty_flags(fit.penalty)}. Lower the penalty, or let --path choose it.")

    def _provenance(self, fit: Fit) -> dict[str, Any]:
        fields = self.options.deciding() | {"solver": self.solver, "metric": self.metric, "version": __version__}
        if self.choice is not None:
            fields |= {
                "chosen": self.choice.flags,
                "choices": {name: getattr(self.choice.options, name) for name in CHOICES},
            }
        fields |= {"rows": self.store.rows, "store": self.store.fingerprint}
        fields |= {
            name: getattr(fit, name) for name in ("penalty", "objective", "lower_bound", "gap", "converged", "score")
        }
        return {
            name: value
            for name, value in fields.items()
            if value is not None and (value is not False or name == "converged")
        }

    def _result(self, published: bool) -> TrainResult:
        fits, fit = self.checkpoint.fits, self.fit
        columns = ("penalty", "objective", "converged", "nonzeros", "features_kept", "score")
        path = [{name: getattr(other, name) for name in columns} | {"kept": other is fits[self.best]} for other in fits]
        return TrainResult(
            model=os.fsdecode(self.output),
            published=published,
            kind=self.header.kind,
            solver=self.solver,
            penalty=fit.penalty,
            objective=fit.objective,
            lower_bound=fit.lower_bound,
            gap=fit.gap,
            converged=fit.converged and len(fits) == len(self.penalties),
            parameters=self.parameters,
            nonzeros=fit.nonzeros,
            features=self.store.features,
            features_kept=min(fit.features_kept, self.store.features),
            working_columns=min(fit.working_columns, self.store.features),  # less the constant
            resumed=self.checkpoint.resumed,
            warm_started=self.warm is not None,
            metric=self.metric,
            score=fit.score,
            path=path if self.options.path else [],
            seconds=clock.now() - self.started,
            peak_memory_bytes=peak_resident_bytes() + self.workers_peak,
            chosen=self.choice.flags if self.choice else None,
            trials=self.choice.trials if self.choice else None,
            **self.work,
        )
