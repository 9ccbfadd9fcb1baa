"""The fit that gives the model to publish: one penalty, or a path of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from ooc.methods.job import TrainingJob
from ooc.model.file import no_names, write_model
from ooc.model.header import ModelHeader
from ooc.model.inspection import count_features
from ooc.model.saved import SavedModel, load_model
from ooc.model.scaling import with_constant_name
from ooc.options.train import TrainOptions, penalty_flags
from ooc.registry import LABEL_TREE
from ooc.training.auto.choice import Choice
from ooc.training.auto.cost import Costs
from ooc.training.auto.features import can_drop_features, with_fewer_features
from ooc.training.checkpoint import Checkpoint
from ooc.training.context import Run
from ooc.training.defaults import completed
from ooc.training.engine import Engine
from ooc.training.metric import OF_PROBABILITIES
from ooc.training.path import PathSolver, path_penalties
from ooc.training.pruning import shrink
from ooc.training.result import Fit, best_step
from ooc.training.scoring import Scorer
from ooc.training.validation import calibration_share
from ooc.training.warm_start import shared_labels
from ooc_ingest.base import clock
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.progress import begin_stage
from ooc_ingest.base.sizes import format_size


@dataclass(frozen=True)
class Fitted:
    """The new model, which waits in the checkpoint until it is published."""

    options: TrainOptions  # with every default filled in
    job: TrainingJob
    penalties: list[dict[str, float]]
    checkpoint: Checkpoint
    best: int  # the step of the path that scored best
    step: int  # the step that holds the model: the best, or the refit after the last
    fit: Fit
    early: Path | None = None  # the model before the held-out rows joined it, if its method adds them last
    shrunk: Path | None = None  # the model as --max-size left it
    pruned_at: float = 0.0  # by --max-size

    def model(self) -> SavedModel:
        """The caller closes it. Its features may have no names yet."""
        if self.shrunk is None:
            return self.checkpoint.model(self.step, self.fit.threshold)
        return load_model(self.shrunk)


def fit_model(run: Run, choice: Choice) -> Fitted:
    """Under --auto, a fit that memory can't hold is tried again with fewer features."""
    options = completed(choice.options, run.store)
    while True:
        try:
            fitted = _fit(run, choice, options)
        except BudgetError:
            if not (choice.is_tuned and can_drop_features(options, run.given, Costs(run.dataset))):
                raise
            options = with_fewer_features(options)
            run.progress.note(f"That needs more memory than there is. Trying --min-count {options.min_count}.")
        else:
            return fitted if options.max_size is None else _shrunk(run, fitted, options.max_size)


def _fit(run: Run, choice: Choice, options: TrainOptions) -> Fitted:
    scorer = choice.scorer
    on_every_row = replace(options, valid_fraction=None, refit=False, path=None, min_score=None, metric=None)
    first = options
    if options.refit and not options.path:  # a stand-in is scored, so one fit is enough
        first = replace(on_every_row, late_fraction=scorer.valid_fraction)
    elif options.model == LABEL_TREE and scorer.validation is None:
        first = replace(options, late_fraction=calibration_share(run.store))
    with run.engine(first) as engine:
        job = engine.job
        if run.valid_sources or not choice.trials:
            _try_scoring(run, scorer, job.header)
        penalties = path_penalties(options, engine.largest_factor()) if options.path else [options.penalty]
        settings = options.deciding() | {
            "store": run.store.fingerprint,
            "solver": job.solver,
            "penalties": penalties,
            "validation": [scorer.validation.digest, scorer.metric] if scorer.validation and options.path else None,
        }
        checkpoint = Checkpoint(run.output, job.header, settings, run.progress)
        _announce(run, engine, penalties, scorer, checkpoint.resumed)
        path = PathSolver(
            engine=engine,
            penalties=penalties,
            options=first,
            checkpoint=checkpoint,
            warm=run.warm,
            scorer=scorer,
            monitor=run.monitor,
            progress=run.progress,
            deadline=choice.deadline or (options.max_time and clock.now() + options.max_time),
            work=run.work,
        )
        path.run()
    best = best_step(checkpoint.fits)
    fitted = Fitted(options, job, penalties, checkpoint, best, best, checkpoint.fits[best], path.early)
    if not first.refit:
        return fitted
    del engine, path.engine  # which hold the rows
    run.progress.note(f"Fitting {penalty_flags(fitted.fit.penalty)} on every row.")
    with run.engine(on_every_row) as path.engine:
        return replace(fitted, step=len(penalties), fit=path.refit(best))


def _shrunk(run: Run, fitted: Fitted, limit: int) -> Fitted:
    begin_stage(run.progress, "Pruning to --max-size")
    path = run.scratch / "shrunk"
    with fitted.model() as model:
        least = shrink(path, model, limit, fitted.job, with_constant_name(run.dataset.names, model.header))
    with load_model(path) as model:
        fit = replace(fitted.fit, nonzeros=model.nonzeros, features_kept=count_features(model))
    return replace(fitted, fit=fit, shrunk=path, pruned_at=least)


def can_start_from(warm: SavedModel, job: TrainingJob) -> bool:
    """A label tree's weights belong to its nodes, and mean nothing to a flat model."""
    return warm.header.is_label_tree == job.header.is_label_tree


def _try_scoring(run: Run, scorer: Scorer, header: ModelHeader) -> None:
    """Score a model with no weights, so that rows which can't be scored are met now, and not after hours."""
    if scorer.validation is None:
        return
    write_model(run.scratch / "empty", replace(header, kind=header.loss.name), [], no_names)
    with load_model(run.scratch / "empty") as model:
        scores = scorer.evaluate(model, probabilities=scorer.metric in OF_PROBABILITIES)
    scorer.score_in(scores)
    if unseen := scores.scores["unseen_labels"]:
        run.progress.warn(
            f"labels in the validation data that the store lacks count as errors: {len(unseen):,}, "
            f"such as {next(iter(unseen))[:60]!r}."
        )


def _announce(run: Run, engine: Engine, penalties: list[dict[str, float]], scorer: Scorer, resumed: bool) -> None:
    store, job, note = run.store, engine.job, run.progress.note
    first, last = penalty_flags(penalties[0]), penalty_flags(penalties[-1])
    note(
        f"Training the {job.header.kind} model with {first if first == last else f'{first} down to {last}'} by "
        f"{job.solver}: {store.rows:,} rows, {store.features:,} features, {len(store.labels):,} labels, "
        f"{int(job.parameters):,} parameters, in {format_size(run.budget.stated)}."
    )
    if scorer.validation is not None:
        source = "that are held out" if scorer.valid_fraction else "of validation data"
        note(f"Scoring by {scorer.metric} on {scorer.validation.rows:,} rows {source}.")
    if resumed:
        note("Resuming from the checkpoint of an interrupted run.")
    elif run.warm is not None and not can_start_from(run.warm, job):
        kinds = run.warm.header.kind, job.header.kind
        note(f"{run.given.warm_start} is a {kinds[0]} model, which can't start a {kinds[1]} one. This is a cold start.")
    elif run.warm is not None:
        shared, name = shared_labels(run.warm.header, job.header), run.given.warm_start or run.output
        if not shared:
            run.progress.warn(f"--warm-start {name} has none of the store's labels.")
        note(f"Warm start from {name}: {run.warm.nonzeros:,} weights, {shared:,} shared labels.")
