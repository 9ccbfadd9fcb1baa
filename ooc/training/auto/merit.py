"""Comparing two trials on the same held-out rows, and knowing how much of their difference is chance.

Accuracy counts only the few rows on which two models disagree, so it is a noisy guide. Unless --metric names it,
trials are compared by a smoothed accuracy, in which a row that is barely right counts for little more than one that is
barely wrong. Each row has a value, so the standard error of a difference comes from the rows' own differences.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ooc.methods.job import TrainingJob
from ooc.methods.protocol import Solution
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.predictor import Predictor
from ooc.prediction.request import has_two_classes
from ooc.prediction.tiles import Predictions
from ooc.prediction.truth import TrueLabels, row_weights, true_pairs
from ooc.training.auto.held_rows import HeldRows, held_bytes
from ooc.training.metric import signed
from ooc.training.scoring import Scorer
from ooc_ingest.base.batch import Batch

_LISTED = 5  # of each row's best labels
_SOFTNESS = 0.25  # the width of the smoothed step, as a share of the median margin
_DISCOUNTS = 1 / np.log2(np.arange(2, _LISTED + 2))
MOST_SCORED_ROWS, _MOST_ROWS_FOR_AUC = 8000, 200_000  # about. The others are left for the last score


@dataclass(frozen=True)
class Merit:
    """Higher is better. Without `rows`, only the number of examples says how far `value` can be trusted."""

    value: float
    score: float  # what is shown: the metric, or for label sets the precision at 1
    examples: int
    rows: np.ndarray | None = None  # each row's value
    shares: np.ndarray | None = None  # each row's part in the mean. With the AUC they sum to 1 in each class

    def lead_over(self, other: Merit) -> tuple[float, float]:
        """The difference, and its standard error."""
        lead = self.value - other.value
        if self.rows is None or other.rows is None or self.shares is None:
            # Two models err on much the same rows, so their difference has about half the standard error of either.
            size = min(abs(self.value), 1.0)
            return lead, 0.5 * math.sqrt(max(size * (1 - size), 0.01) / self.examples)
        return lead, float(np.linalg.norm(self.shares * (self.rows - other.rows - lead)))


class Judge:
    """Gives trials their merits on the scorer's rows.

    If every trial `is_logistic`, each cuts between two classes where it should. Then the AUC is a surer guide.
    """

    def __init__(self, scorer: Scorer, is_logistic: bool = False) -> None:
        assert scorer.validation is not None
        self._scorer, self._validation, self._is_logistic = scorer, scorer.validation, is_logistic
        self._held: HeldRows | None = None

    def of_model(self, model: SavedModel) -> Merit:
        scorer, validation = self._scorer, self._validation
        if not self._goes_by_rows(model.header):
            score = scorer.score(model)
            return Merit(signed(scorer.metric, score), score, validation.sequences or validation.rows)
        return self._merit(model.header, *scorer.on_validation(partial(_row_outcomes, step=self._step), model))

    def of_solution(self, job: TrainingJob, solution: Solution) -> Merit | None:
        """The merit of its model, without writing that. None unless the model is flat and the rows are few."""
        header, validation = job.header, self._validation
        derived_a_row = max(job.store.nonzeros - job.store.stored.nonzeros, 0) // job.store.rows
        nonzeros = validation.nonzeros + derived_a_row * validation.rows
        needed = held_bytes(nonzeros, validation.rows, header.outputs) // self._step
        fits = needed <= min(job.budget.size // 4, job.budget.left(release=False) // 2)
        if header.is_label_tree or not self._goes_by_rows(header) or not fits:
            return None
        if self._held is None:
            self._held = HeldRows(list(itertools.islice(validation, 0, None, self._step)), self._scorer.idf_ceiling)
        true_labels = TrueLabels(header).of(self._held.batch)
        predictions = self._held.predict(job, solution.weights(), top=min(_LISTED, len(header.outcomes)))
        return self._merit(header, *_tile_outcomes(predictions, true_labels, has_costs=False))

    @property
    def _step(self) -> int:
        """One batch in so many is scored."""
        return -(-self._validation.rows // (_MOST_ROWS_FOR_AUC if self._scorer.metric == "auc" else MOST_SCORED_ROWS))

    def _goes_by_rows(self, header: ModelHeader) -> bool:
        """Whether each row has a value of its own."""
        metric = self._scorer.metric
        is_smoothed = self._scorer.given.metric is None and metric in ("accuracy", "micro_f1")
        return not header.loss.sequential and (is_smoothed or (metric == "auc" and has_two_classes(header)))

    def _merit(
        self, header: ModelHeader, margins: np.ndarray, gains: np.ndarray, weights: np.ndarray, first_labels: np.ndarray
    ) -> Merit:
        if self._scorer.metric == "auc":
            return _area_under_curve(margins, first_labels == 1, weights)
        shares = weights / (weights.sum() or 1.0)
        accuracy = float(shares @ (margins > 0))
        if self._is_logistic and has_two_classes(header) and not self._scorer.given.class_weight:
            return replace(_area_under_curve(margins, first_labels == 1, weights), score=accuracy)
        finite = np.abs(margins[np.isfinite(margins)])
        width = _SOFTNESS * float(np.median(finite)) if len(finite) else 0.0
        values = (1 + np.tanh(margins / (2 * max(width, 1e-30)))) / 2
        if header.multilabel:
            values = (values + gains) / 2
        return Merit(float(shares @ values), accuracy, len(values), values, shares)


def _row_outcomes(model: SavedModel, batches: Iterable[Batch], memory: int, step: int) -> list[np.ndarray]:
    """Of every batch, or of one in `step`."""
    predictor, numbering = Predictor(model, memory), TrueLabels(model.header)
    request = PredictOptions(top=min(_LISTED, len(model.header.outcomes)))
    tiles = []
    for batch in itertools.islice(batches, 0, None, step):
        true_labels = numbering.of(batch)
        for predictions in predictor.predict(batch, request):
            tiles.append(_tile_outcomes(predictions, true_labels, model.header.is_label_tree))
    return [np.concatenate(arrays) for arrays in zip(*tiles, strict=True)]


def _tile_outcomes(predictions: Predictions, true_labels: np.ndarray, has_costs: bool) -> tuple[np.ndarray, ...]:
    """For each row: how far its best true label leads the best false one, its nDCG, its weight and its first label."""
    assert predictions.top is not None and predictions.top_scores is not None
    top, (rows, true) = predictions.top, true_pairs(predictions, true_labels)
    scores = np.where(top < 0, -np.inf, -predictions.top_scores if has_costs else predictions.top_scores)
    pairs, ranks = np.nonzero(top[rows] == true[:, None])
    is_true = np.zeros(top.shape, bool)
    is_true[rows[pairs], ranks] = True
    best_true = np.where(is_true, scores, -np.inf).max(axis=1)
    best_false = np.where(is_true, -np.inf, scores).max(axis=1)
    margins = np.subtract(best_true, best_false, out=np.full(len(top), -np.inf), where=np.isfinite(best_true))
    sizes = np.bincount(rows, minlength=len(top))
    gains = is_true @ _DISCOUNTS[: top.shape[1]] / np.cumsum(_DISCOUNTS)[np.clip(sizes, 1, _LISTED) - 1]
    first_labels = np.append(true, -1)[np.cumsum(sizes) - sizes]
    return margins, gains, row_weights(predictions.tile), first_labels


def _area_under_curve(margins: np.ndarray, is_second: np.ndarray, weights: np.ndarray) -> Merit:
    """A row's value is the share of the other class that it is ranked rightly against (DeLong and others, 1988)."""
    values, shares = np.zeros(len(margins)), np.zeros(len(margins))
    for own in (is_second, ~is_second):
        shares[own] = weights[own] / (weights[own].sum() or 1.0)
    for own in (is_second, ~is_second):
        order = np.argsort(-margins[~own])
        against, below = -margins[~own][order], np.append(0.0, np.cumsum(shares[~own][order]))
        with_ties = below[against.searchsorted(margins[own], "right")]
        values[own] = (below[against.searchsorted(margins[own])] + with_ties) / 2
    area = float(shares @ values) / 2
    return Merit(area, area, len(values), values, shares)
