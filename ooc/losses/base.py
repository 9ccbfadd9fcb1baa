"""What every loss offers, and the rows that it is evaluated on."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ooc.simd import LANES, NOTHING, absolute, load, maximum, padded, store
from ooc_ingest.base.jit import kernel


class Rows(NamedTuple):
    """The truth about a run of rows. `label_indptr` and `sequence_indptr` need not start at 0."""

    label_indptr: np.ndarray  # int64 [rows + 1]
    labels: np.ndarray  # int32: positions in a row of scores
    weights: np.ndarray  # float64 [rows]
    sequence_indptr: np.ndarray  # int64 [sequences + 1]; empty unless the loss is a chain

    def part(self, start: int, stop: int) -> Rows:
        """Rows from `start` to `stop`, both at sequence ends."""
        ends = self.sequence_indptr
        if len(ends):
            origin = int(ends[0])
            first, last = ends.searchsorted((origin + start, origin + stop)).tolist()
            ends = ends[first : last + 1]
        return Rows(self.label_indptr[start : stop + 1], self.labels, self.weights[start:stop], ends)


class Loss(ABC):
    """A row of scores has `outputs` numbers, padded to `span`; a chain's label pairs may follow, up to `width`."""

    transition_rows = 0  # rows of the [previous label, span] table of weights that need no feature
    sequential = False
    # Bounds on the largest entry, length and absolute sum of one row's residual. They screen columns.
    residual_bounds = (math.inf, math.inf, math.inf)

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        self.span = self.width = padded(outputs)
        self.padding = np.where(np.arange(self.span) < outputs, 0, NOTHING).astype(np.float32)

    @abstractmethod
    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        """Return the weighted loss, and turn `scores` [rows, width] into its derivative, 0 in the padding.

        `transitions` is float64 [transition_rows, span]. Their gradient is added to `sums[0]`, of the same
        shape, and their curvature to `sums[1]` if there is one.
        """

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        """[columns, outputs] from each column's sum over each label's rows. Approximate for multilabel data.

        This is for a loss that finds all labels equally likely at zero.
        """
        return label_sums.mean(axis=1, keepdims=True) - label_sums

    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        """Turn a residual into the second derivative by each score."""
        _bernoulli_variance(residual, rows.weights)

    def encode(self, label_indptr: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A store's labels as positions in a row of scores."""
        return label_indptr, labels

    def to_model(self, keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The model's output for each (key, position)."""
        return positions

    def from_model(self, keys: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The position for each of a model's (key, output). Several may share one, and then add up."""
        return outputs


@kernel
def _bernoulli_variance(residual: np.ndarray, weights: np.ndarray) -> None:
    # A log loss has residual c (p - truth), so c p (1 - p) = |r| (1 - |r| / c) whichever the truth is.
    width = residual.shape[1]
    for row in range(len(weights)):
        inverse = 1 / weights[row] if weights[row] > 0 else 0.0
        for at in range(row * width, (row + 1) * width, LANES):
            size = absolute(load(residual, at))
            store(residual, at, maximum(size - size * (size * inverse), 0.0))
