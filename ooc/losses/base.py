"""What every loss offers, and the rows that it is evaluated on."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ooc.registry import LOSSES, Registered
from ooc.simd import LANES, NOTHING, absolute, load, maximum, padded, store
from ooc_ingest.base.jit import kernel


class Rows(NamedTuple):
    """The truth about a run of rows. `label_indptr` and `sequence_indptr` need not start at 0."""

    label_indptr: np.ndarray  # int64 [rows + 1]
    labels: np.ndarray  # int32: positions in a row of scores
    weights: np.ndarray  # float64 [rows]
    sequence_indptr: np.ndarray  # int64 [sequences + 1]; empty unless the loss is a chain

    @property
    def truth(self) -> np.ndarray:
        """The labels of these rows, end to end."""
        return self.labels[self.label_indptr[0] : self.label_indptr[-1]]

    def cuts(self, starts: np.ndarray) -> list[int]:
        """Places that split the rows: these, each moved on to the next end of a sequence, and the last row's end."""
        if len(self.sequence_indptr):
            ends = self.sequence_indptr - self.sequence_indptr[0]
            starts = ends[np.searchsorted(ends, starts)]
        return sorted({*starts.tolist(), len(self.weights)})

    def copy(self) -> Rows:
        """The same rows, in arrays of their own that count from 0."""
        ends = self.sequence_indptr - self.sequence_indptr[:1]
        return Rows(self.label_indptr - self.label_indptr[0], self.truth.copy(), self.weights.copy(), ends)

    def part(self, start: int, stop: int) -> Rows:
        """Rows from `start` to `stop`, both at sequence ends."""
        ends = self.sequence_indptr
        if len(ends):
            origin = int(ends[0])
            first, last = ends.searchsorted((origin + start, origin + stop)).tolist()
            ends = ends[first : last + 1]
        return Rows(self.label_indptr[start : stop + 1], self.labels, self.weights[start:stop], ends)


class Loss(Registered, ABC):
    """A convex, differentiable loss that is never negative.

    Kernels take a row of `outputs` scores padded to `span`, and a chain's label pairs may follow, up to `width`.
    Scores are float32 or float64, and their padding holds arbitrary numbers.
    """

    registry = LOSSES
    # The data that it needs.
    sequential = False  # rows in sequences
    hierarchical = False  # a taxonomy
    multilabel = False  # whether a row may have several labels, or none
    # How its scores are read. `link(scores [rows, outcomes], multilabel)` returns probabilities, if it has them.
    link: ClassVar[Any] = None
    one_vs_rest = False  # each label is judged alone, not against the others
    fits_threshold = False  # it only orders labels, so where a label set ends is fitted after training

    parents: np.ndarray | None = None  # of a softmax over a tree's leaves: each node's, or -1, in preorder
    transition_rows = 0  # rows of the [previous label, span] table of weights that need no feature
    # Bounds on the largest entry, length and absolute sum of one row's residual. They screen columns.
    residual_bounds = (math.inf, math.inf, math.inf)

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs
        self.span = self.width = self.marginal_width = padded(outputs)
        self.is_outcome = np.ones(outputs, np.bool_)  # whether an output can be a row's truth
        self.padding = np.where(np.arange(self.span) < outputs, 0, NOTHING).astype(np.float32)

    @classmethod
    def from_store(cls, store: Any, tree: Any, l1_alone: bool) -> Loss:
        """The loss for a store's labels. `tree` is their Hierarchy, if the loss is hierarchical."""
        return cls(len(store.labels))

    @abstractmethod
    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        """Return the weighted loss, and turn `scores` [rows, width] into its derivative, 0 in the padding.

        `transitions` is float64 [transition_rows, span]. Their gradient is added to `sums[0]`, of the same
        shape, and their curvature to `sums[1]` if there is one.
        """

    @abstractmethod
    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        """Turn a residual into the second derivative by each score, or an estimate of it."""

    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        """Fill `marginals` [rows, marginal_width] with what `multiply` needs to know of these scores."""
        np.add(scores, self.padding, out=marginals)

    @abstractmethod
    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        """The Hessian product: turn a change of the scores into that of the residual, 0 in the padding.

        `transitions[0]` are the weights that `prepare` saw, and `transitions[1]` is their change. The change of their
        gradient is added to `sums[0]`.
        """

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        """Estimate the gradient [columns, outputs] from each column's sum by label, to pick the first working set."""
        return label_sums.mean(axis=1, keepdims=True) - label_sums

    def first_intercept(self, shares: np.ndarray) -> np.ndarray:
        """The best intercept without features, or a guess, from the share of the rows that each output is true of."""
        return np.zeros(self.outputs)

    def encode(self, label_indptr: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A store's labels as positions in a row of scores."""
        return label_indptr, labels

    def to_model(self, keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The model's output for each (key, position)."""
        return positions

    def from_model(self, keys: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """The position for each of a model's (key, output). Several may share one, and then add up."""
        return outputs


class LogLoss(Loss):
    """The negative log-likelihood of the truth. Its residual is c (p - truth), for a row of weight c."""

    @staticmethod
    def link(scores: np.ndarray, multilabel: bool) -> np.ndarray:
        shares = scores - scores.max(axis=1, keepdims=True)
        np.exp(shares, out=shares)
        return np.divide(shares, shares.sum(axis=1, keepdims=True), out=shares)

    def curvature(self, residual: np.ndarray, rows: Rows) -> None:
        _bernoulli_variance(residual, rows.weights)

    def first_intercept(self, shares: np.ndarray) -> np.ndarray:
        logs = np.log(shares)
        return np.where(self.is_outcome, logs - np.median(logs[self.is_outcome]), 0.0)

    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        """Keep c p: the residual, with the truth added back."""
        marginals[:] = scores
        self.evaluate(marginals, rows, transitions, transitions[None])
        marginals[np.arange(len(scores)), rows.truth] += rows.weights


@kernel
def _bernoulli_variance(residual: np.ndarray, weights: np.ndarray) -> None:
    # c p (1 - p) = |r| (1 - |r| / c), whichever the truth is.
    width = residual.shape[1]
    for row in range(len(weights)):
        inverse = 1 / weights[row] if weights[row] > 0 else 0.0
        for at in range(row * width, (row + 1) * width, LANES):
            size = absolute(load(residual, at))
            store(residual, at, maximum(size - size * (size * inverse), 0.0))
