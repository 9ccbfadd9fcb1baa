"""The true labels of a batch's rows, in the model's numbering."""

from __future__ import annotations

import numpy as np

from ooc.model.header import ModelHeader
from ooc.prediction.tiles import Predictions, Tile, row_place
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError

MAX_UNSEEN_LABELS = 100_000


class TrueLabels:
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


def true_pairs(predictions: Predictions, true_labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tile's (row, true label) pairs."""
    batch, start, stop, _ = predictions.tile
    indptr = batch.label_indptr[start : stop + 1]
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)), true_labels[indptr[0] : indptr[-1]]


def row_weights(tile: Tile) -> np.ndarray:
    weights = tile.batch.weights
    return np.ones(tile.rows) if weights is None else weights[tile.start : tile.stop].astype(np.float64)
