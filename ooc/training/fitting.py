"""The fit that gives the model to publish: one penalty, or a path of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ooc.model.file import no_names, write_model
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.options.train import TrainOptions, penalty_flags
from ooc.training.auto.choice import Choice
from ooc.training.checkpoint import Checkpoint
from ooc.training.context import Run
from ooc.training.defaults import completed
from ooc.training.engine import Engine
from ooc.training.path import PathSolver, path_penalties
from ooc.training.result import Fit, best_step
from ooc.training.scoring import Scorer
from ooc.training.warm_start import shared_labels
from ooc_ingest.base import clock
from ooc_ingest.base.sizes import format_size


@dataclass(frozen=True)
class Fitted:
    """The new model, which waits in the checkpoint until it is published."""

    options: TrainOptions  # with every default filled in
    solver: str
    parameters: int
    penalties: list[dict[str, float]]
    checkpoint: Checkpoint
    best: int  # the step of the path that scored best
    step: int  # the step that holds the model: the best, or the refit after the last
    fit: Fit

    def model(self) -> SavedModel:
        """The caller closes it. Its features have no names yet."""
        return self.checkpoint.model(self.step, self.fit.threshold)

    def model_before_refit(self) -> SavedModel:
        return self.checkpoint.model(self.best, self.fit.threshold)


def fit_model(run: Run, choice: Choice) -> Fitted:
    options = completed(choice.options, run.store)
    scorer = choice.scorer if options.validates else replace(choice.scorer, valid_fraction=0.0, validation=None)
    with run.engine(options) as engine:
        job = engine.job
        _try_scoring(run, scorer, job.header)
        penalties = path_penalties(options, engine.largest_factor()) if options.path else [options.penalty]
        settings = options.deciding() | {
            "store": run.store.fingerprint,
            "solver": job.solver,
            "penalties": penalties,
            "validation": scorer.validation.digest if scorer.validation and options.path else None,
        }
        checkpoint = Checkpoint(run.output, job.header, settings, run.progress)
        _announce(run, engine, penalties, scorer, checkpoint.resumed)
        path = PathSolver(
            engine=engine,
            penalties=penalties,
            options=options,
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
    fitted = Fitted(options, job.solver, int(job.parameters), penalties, checkpoint, best, best, checkpoint.fits[best])
    if not options.refit:
        return fitted
    run.progress.note(f"Fitting {penalty_flags(fitted.fit.penalty)} on every row.")
    on_every_row = replace(options, valid_fraction=None, refit=False, path=None, min_score=None)
    with run.engine(on_every_row) as path.engine:
        return replace(fitted, step=len(penalties), fit=path.refit(best))


def _try_scoring(run: Run, scorer: Scorer, header: ModelHeader) -> None:
    """Score a model with no weights, so that rows which can't be scored are met now, and not after hours."""
    if scorer.validation is None:
        return
    write_model(run.scratch / "empty", replace(header, kind=header.loss.name), [], no_names)
    with load_model(run.scratch / "empty") as model:
        unseen = scorer.evaluate(model).scores["unseen_labels"]
    if unseen:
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
        source = "held out of training" if scorer.valid_fraction else "of validation data"
        note(f"Scoring on {scorer.validation.rows:,} rows {source}.")
    if resumed:
        note("Resuming from the checkpoint of an interrupted run.")
    elif run.warm is not None:
        shared = shared_labels(run.warm.header, job.header)
        if not shared:
            run.progress.warn(f"--warm-start {run.given.warm_start} has none of the store's labels.")
        note(f"Warm start from {run.given.warm_start}: {run.warm.nonzeros:,} weights, {shared:,} shared labels.")
