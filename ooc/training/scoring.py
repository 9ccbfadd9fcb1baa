"""Running a model over the validation rows or the store's rows, inside the budget."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.model.scaling import IdfTable, idf_of
from ooc.options.train import TrainOptions
from ooc.prediction.evaluation import Scores, evaluate, fit_threshold
from ooc.training.calibration import fit_calibrator
from ooc.training.metric import OF_PROBABILITIES
from ooc.training.validation import ValidationSet, segment_bytes, spare_memory, stored_rows
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import UsageError
from ooc_ingest.store import Store

Result = TypeVar("Result")


@dataclass(frozen=True)
class Scorer:
    store: Store
    valid_fraction: float  # the share of the store that `validation` holds; 0 if it is not from the store
    validation: ValidationSet | None
    budget: Budget
    given: TrainOptions
    metric: str

    @property
    def idf_ceiling(self) -> float:
        """The idf counts held-out rows. A feature that only one of them has would be unknown in a new row."""
        return float(idf_of(np.float64(1.5), self.store.rows)) if self.valid_fraction else math.inf

    def evaluate(self, model: SavedModel, probabilities: bool = False) -> Scores:
        """On the validation rows, each counted by its weight, or without any on the training rows."""
        measure = functools.partial(evaluate, weighted=True, probabilities=probabilities)
        if self.validation is not None:
            return self.on_validation(measure, model)
        with spare_memory(self.budget, segment_bytes(self.store)) as memory:
            return measure(model, stored_rows(self.store), memory)

    def score(self, model: SavedModel) -> float:
        """The metric on the validation rows. If that depends on the calibrator, the model is given one first."""
        needs_probabilities = self.metric in OF_PROBABILITIES
        if needs_probabilities or (model.header.multilabel and "_at_" not in self.metric):
            model.header = self.calibrated(model, model.header)
        return self.score_in(self.evaluate(model, needs_probabilities))

    def score_in(self, scores: Scores) -> float:
        known = [name for name, value in scores.scores.items() if isinstance(value, float)]
        if self.metric in known:
            return scores.scores[self.metric]
        raise UsageError(
            f"--metric {self.metric} can't be computed for this model on the validation rows. "
            f"Choose from {', '.join(known)}."
        )

    def standard_error(self, scores: Scores) -> float | None:
        """Of the accuracy on held-out rows. Rows that share a draw belong together, and are right or wrong together."""
        if self.metric != "accuracy" or not self.valid_fraction or scores.rows is None:
            return None
        every = (segment.targets().draws for segment in self.store.segments)
        draws = np.concatenate([own[own < self.valid_fraction] for own in every])
        weights, is_right = scores.rows
        deviations = weights * (is_right - scores.scores["accuracy"]) / (weights.sum() or 1.0)
        return float(np.linalg.norm(np.bincount(np.unique(draws, return_inverse=True)[1], deviations)))

    def calibrated(self, stand_in: SavedModel, header: ModelHeader, fits_threshold: bool = True) -> ModelHeader:
        """`header` with a calibrator, fitted on a model like its own that has not seen the validation rows.

        Under a named penalty a log loss keeps its exact probabilities. So it does for label sets, whose threshold must
        mean the same when the chosen flags are given alone.
        """
        fits_threshold &= header.multilabel and self.given.threshold is None and stand_in.header.labels == header.labels
        fit = functools.partial(
            fit_calibrator,
            label_counts=self.store.label_counts if fits_threshold else None,
            exact=bool(self.given.strengths or self.given.path or header.multilabel or not self.given.auto),
        )
        return with_threshold(replace(header, calibrator=self.on_validation(fit, stand_in)), self.given.threshold)

    def score_threshold(self, model: SavedModel) -> float:
        """The ranking hinge only orders the labels. Without held-out rows, the training rows say where to cut."""
        if self.validation is not None or not (model.header.loss.fits_threshold and model.header.multilabel):
            return 0.0
        with spare_memory(self.budget, segment_bytes(self.store)) as memory:
            return fit_threshold(model, stored_rows(self.store), memory)

    def on_validation(self, measure: Callable[[SavedModel, Iterable[Batch], int], Result], model: SavedModel) -> Result:
        assert self.validation is not None
        own = model.idf
        if own is not None and self.valid_fraction:
            model.idf = IdfTable(model.file, self.idf_ceiling)
        try:
            with spare_memory(self.budget) as memory:
                return measure(model, self.validation, memory)
        finally:
            model.idf = own


def with_threshold(header: ModelHeader, threshold: float | None) -> ModelHeader:
    """With --threshold, if that is given, in place of a fitted one."""
    if threshold is None:
        return header
    return replace(header, calibrator=replace(header.calibration, threshold=threshold, shift=0.0, label_counts=()))
