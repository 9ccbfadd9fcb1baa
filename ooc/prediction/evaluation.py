"""A model's quality on labelled batches."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.prediction.chunks import are_chunk_tags
from ooc.prediction.metrics import ChunkTally, Tally, TreeTally, ratio
from ooc.prediction.predictor import Predictions, Predictor, row_place
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError

RANKS = (1, 3, 5)
MAX_UNSEEN_LABELS = 100_000
_BIN_SHIFT = 14  # the threshold's histogram keeps a float32's sign, exponent and 9 more bits


@dataclass(frozen=True)
class Scores:
    """`scores` is what `ooc-eval --json` prints."""

    scores: dict[str, Any]

    @property
    def main_metric(self) -> str:
        return next(name for name in ("chunk_f1", "micro_f1", "accuracy") if name in self.scores)

    @property
    def main_score(self) -> float:
        return self.scores[self.main_metric]


def evaluate(model: SavedModel, batches: Iterable[Batch], memory: int, legal_tags: bool = False) -> Scores:
    """Every row counts once, whatever its weight. `memory` is what this may add to the process."""
    predictor = Predictor(model, memory, top=max(RANKS) if model.header.multilabel else 0, legal_tags=legal_tags)
    scorecard = _Scorecard(model.header)
    for batch in batches:
        true = scorecard.labels.of(batch)
        for predictions in predictor.predict(batch):
            scorecard.add(predictions, true)
    return Scores(scorecard.scores())


def fit_threshold(model: SavedModel, batches: Iterable[Batch], memory: int) -> float:
    """The score above which a multilabel model's label sets have the highest micro F1 on these rows."""
    bins = 1 << (32 - _BIN_SHIFT)
    predicted, correct, true = np.zeros(bins, np.int64), np.zeros(bins, np.int64), 0
    predictor, numbering = Predictor(model, memory // 2), _TrueLabels(model.header)
    for batch in batches:
        true_labels = numbering.of(batch)
        for predictions in predictor.predict(batch):
            assert predictions.scores is not None
            bits = (predictions.scores + 0.0).astype(np.float32).view(np.int32)
            binned = (_flip_negatives(bits) >> _BIN_SHIFT) + bins // 2
            rows, labels = _true_pairs(predictions, true_labels)
            known = labels < binned.shape[1]
            np.add.at(predicted, binned.ravel(), 1)
            np.add.at(correct, binned[rows[known], labels[known]], 1)
            true += len(labels)
    used = np.flatnonzero(predicted)[::-1]
    if not len(used):
        return 0.0
    best = int(np.argmax(np.cumsum(correct[used]) / (np.cumsum(predicted[used]) + true)))
    # Halfway between the lowest bin that is kept and the next one that holds a score.
    below = used[best + 1] + 1 if best + 1 < len(used) else used[best]
    edges = (np.array([used[best], below], np.int32) - bins // 2) << _BIN_SHIFT
    return float(_flip_negatives(edges - 1).view(np.float32).astype(np.float64).mean() - np.finfo(np.float32).tiny)


def _flip_negatives(bits: np.ndarray) -> np.ndarray:
    """Between a float32's bits and an int32 that sorts as the float does, either way."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


class _TrueLabels:
    """Numbers labels as the model's outcomes, and any others after those."""

    def __init__(self, header: ModelHeader) -> None:
        self.names = list(header.outcomes)
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._limit = len(self.names) + MAX_UNSEEN_LABELS
        self._multilabel = header.multilabel

    def of(self, batch: Batch) -> np.ndarray:
        counts = np.diff(batch.label_indptr)
        if not self._multilabel and (counts != 1).any():
            row = int(np.argmax(counts != 1))
            raise DataError(
                f"{row_place(batch, row)}: the row has {counts[row] or 'no'} labels, and the model predicts exactly "
                "one. Give each row its one true label, or use ooc-predict for rows without."
            )
        numbers = np.zeros(len(batch.label_names), np.int64)
        for index in np.flatnonzero(np.bincount(batch.labels)).tolist():
            name = batch.label_names[index]
            numbers[index] = self._numbers.setdefault(name, len(self.names))
            if len(self._numbers) > len(self.names):
                self.names.append(name)
        if len(self.names) > self._limit:
            raise DataError(
                f"{batch.source}: over {MAX_UNSEEN_LABELS:,} different labels that the model has never seen, such as "
                f"{self.names[-1][:60]!r}. Check that the labels stand where they did in the training data."
            )
        return numbers[batch.labels]


def _true_pairs(predictions: Predictions, true_labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tile's (row, true label) pairs."""
    indptr = predictions.batch.label_indptr[predictions.start : predictions.stop + 1]
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)), true_labels[indptr[0] : indptr[-1]]


class _Scorecard:
    def __init__(self, header: ModelHeader) -> None:
        self.labels = _TrueLabels(header)
        self._header = header
        self._rows = self._sequences = self._right_rows = 0
        self._hits = np.zeros(max(RANKS), np.int64)  # true labels at each rank
        self._tally = Tally()
        self._chunks = ChunkTally() if are_chunk_tags(header.labels) and not header.multilabel else None
        self._tree = None if header.tree is None else TreeTally(header.tree, header.recipe.label_path)

    def add(self, predictions: Predictions, true_labels: np.ndarray) -> None:
        rows, true = _true_pairs(predictions, true_labels)
        self._rows += predictions.stop - predictions.start
        if predictions.sequence_indptr is not None:
            self._sequences += len(predictions.sequence_indptr) - 1
        if self._header.multilabel:
            self._add_sets(predictions, rows, true)
            return
        right = predictions.labels == true
        self._right_rows += int(right.sum())
        self._tally.add(true[right], predictions.labels, true)
        if self._chunks is not None and predictions.sequence_indptr is not None:
            self._chunks.add_tags(self.labels.names, predictions.labels, true, predictions.sequence_indptr)
        if self._tree is not None:
            self._tree.add(self.labels.names, predictions.labels, true)

    def _add_sets(self, predictions: Predictions, rows: np.ndarray, true: np.ndarray) -> None:
        scores, top, indptr = predictions.scores, predictions.top, predictions.label_indptr
        assert scores is not None and top is not None and indptr is not None
        found = true < scores.shape[1]
        found[found] = scores[rows[found], true[found]] > self._header.threshold
        self._tally.add(true[found], predictions.labels, true)
        right = np.bincount(rows[found], minlength=len(scores))
        self._right_rows += int(
            ((right == np.diff(indptr)) & (right == np.bincount(rows, minlength=len(scores)))).sum()
        )
        self._hits[: top.shape[1]] += (top[rows] == true[:, None]).sum(axis=0)

    def scores(self) -> dict[str, Any]:
        if not self._rows:
            raise DataError("There are no rows to evaluate on. Check that the input isn't empty.")
        scores: dict[str, Any] = {"rows": self._rows}
        if self._sequences:
            scores["sequences"] = self._sequences
        scores |= {"accuracy": ratio(self._right_rows, self._rows), "macro_f1": self._tally.macro_f1()}
        per_label = self._tally.per_class(self.labels.names)
        trained = set(self._header.labels)
        unseen = {name: row["support"] for name, row in per_label.items() if row["support"] and name not in trained}
        if self._header.multilabel:
            scores["micro_f1"] = self._tally.micro()[2]
            scores |= {f"precision_at_{k}": ratio(self._hits[:k].sum(), k * self._rows) for k in RANKS}
        elif self._tree is not None:
            scores |= self._tree.scores()
        if self._chunks is not None and self._sequences:
            scores |= zip(("chunk_precision", "chunk_recall", "chunk_f1"), self._chunks.micro(), strict=True)
            per_label = dict(sorted(self._chunks.per_class(list(self._chunks.kinds)).items()))
        return scores | {"per_label": per_label, "unseen_labels": unseen}
