"""What rows that the model has not seen say of it: its probabilities, its threshold and its score."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.options.train import TrainOptions
from ooc.prediction.evaluation import Scores
from ooc.training.auto.choice import Choice
from ooc.training.auto.trials import MOST_ITERATIONS, RoughFitter
from ooc.training.context import Run
from ooc.training.fitting import Fitted
from ooc.training.metric import OF_PROBABILITIES, signed
from ooc.training.pruning import write_pruned
from ooc.training.scoring import Scorer, with_threshold
from ooc.training.validation import calibration_share
from ooc_ingest.base.errors import BudgetError, DataError, StorageError, UsageError
from ooc_ingest.base.progress import begin_stage

_CALIBRATION_FIT_SHARE = 0.1
_LEAST_ROWS_FOR_SLOPES, _LEAST_ROWS_FOR_RECORD = 4000, 500
_RECORD_ITERATION_SHARE, _LEAST_RECORD_ITERATIONS = 0.1, 20


@dataclass(frozen=True)
class Assessment:
    header: ModelHeader  # the one to publish, with its calibrator
    scores: Scores | None = None  # None if no rows were held out
    metric: str | None = None
    score: float | None = None
    score_error: float | None = None
    is_carried: bool = False  # from the old model, and brought up to date by the new rows


def assess(run: Run, choice: Choice, fitted: Fitted) -> Assessment:
    scorer = choice.scorer
    with fitted.model() as model:
        header = with_threshold(model.header, run.given.threshold)
    if scorer.validation is None:
        # Memory or disk may run short, or a sample may lack a column. The default calibrator then serves.
        with contextlib.suppress(BudgetError, DataError, StorageError, UsageError):
            header = _calibrated_cheaply(run, fitted, header)
        return Assessment(header)
    with _stand_in(run, choice, fitted) as stand_in:
        begin_stage(run.progress, "Scoring")
        header = scorer.calibrated(stand_in, header)
        scores = _scores(run, scorer, stand_in, header)
    if fitted.options.refit and not fitted.fit.converged:
        # A fit that stopped early may be worse than its stand-in. It has seen the rows, so they can only flatter it.
        with fitted.model() as model:
            own = _scores(run, scorer, model, header)
        scores = min(scores, own, key=lambda some: signed(scorer.metric, scorer.score_in(some)))
    return Assessment(header, scores, scorer.metric, scorer.score_in(scores), scorer.standard_error(scores))


def _scores(run: Run, scorer: Scorer, model: SavedModel, header: ModelHeader) -> Scores:
    model.header = replace(model.header, calibrator=header.calibrator, threshold=header.threshold)
    return scorer.evaluate(model, probabilities=run.given.report is not None or scorer.metric in OF_PROBABILITIES)


def _stand_in(run: Run, choice: Choice, fitted: Fitted) -> SavedModel:
    """The new model itself if it has not seen the scorer's rows, or else a model like it that has not."""
    if not fitted.options.refit:
        return fitted.model()
    if fitted.options.path:
        return _pruned_alike(run, fitted, fitted.checkpoint.model(fitted.best))
    path: Path | None = fitted.early
    if path is None and fitted.options.min_count == choice.options.min_count:
        path = choice.stand_in
    if path is None:
        with RoughFitter(run, choice.scorer.valid_fraction) as fitter:
            path = fitter.fit(fitted.options, "Fitting without the held-out rows").path
    return _pruned_alike(run, fitted, load_model(path))


def _pruned_alike(run: Run, fitted: Fitted, model: SavedModel) -> SavedModel:
    """As far as --max-size pruned the new model."""
    if not fitted.pruned_at:
        return model
    with model:
        write_pruned(run.scratch / "pruned stand-in", model, fitted.pruned_at, fitted.job)
    return load_model(run.scratch / "pruned stand-in")


def _calibrated_cheaply(run: Run, fitted: Fitted, header: ModelHeader) -> ModelHeader:
    """With no validation rows, a rough fit on a sample gives a hinge its probabilities.

    A log loss keeps its own, and gets only the record that --precision needs.
    """
    is_late = run.given.max_time is not None and not fitted.fit.converged
    if (is_late and fitted.early is None) or not (held_out := calibration_share(run.store)):
        return header
    begin_stage(run.progress, "Calibrating")
    path = fitted.early
    if path is None:
        least_rows = _LEAST_ROWS_FOR_SLOPES if header.loss.link is None else _LEAST_ROWS_FOR_RECORD
        share = max(_CALIBRATION_FIT_SHARE, least_rows / run.store.rows)
        with RoughFitter(run, held_out, share) as fitter:
            options = fitted.options if header.loss.link is None else _for_record(run, fitted.options, fitter)
            path = fitter.fit(options, "Calibrating").path
    with load_model(path) as stand_in:
        return run.scorer(held_out).calibrated(stand_in, header, fits_threshold=header.is_label_tree)


def _for_record(run: Run, options: TrainOptions, fitter: RoughFitter) -> TrainOptions:
    """A log loss's stand-in must be as sure of itself as the model is, so the penalty for each row is the same.

    Its probabilities settle in a solve's first iterations, and the rest only refine the objective.
    """
    iterations = max(int(_RECORD_ITERATION_SHARE * run.work["iterations"]), _LEAST_RECORD_ITERATIONS)
    options = replace(options, max_iter=min(iterations, options.max_iter or MOST_ITERATIONS))
    if not fitter.is_sample or "l2" not in options.strengths:
        return options
    return replace(options, strengths=options.strengths | {"l2": options.strengths["l2"] * fitter.share})
