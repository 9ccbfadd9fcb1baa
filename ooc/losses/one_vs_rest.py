"""What the losses share that judge each label alone."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc_ingest.base.jit import kernel


class OneVsRest(Loss):
    """A sum over labels of f(-y_k s_k), with y_k = +1 or -1. Two classes take one output, which scores the second."""

    multilabel = one_vs_rest = True
    slope_at_zero = 1.0  # of f

    def __init__(self, labels: int, multilabel: bool) -> None:
        self.two_classes = labels == 2 and not multilabel
        super().__init__(1 if self.two_classes else labels)

    @classmethod
    def from_store(cls, store: Any, tree: Any, l1_alone: bool) -> Loss:
        return cls(len(store.labels), store.multilabel)

    @abstractmethod
    def elementwise(self, z: np.ndarray, weights: np.ndarray) -> float:
        """Return the sum of weights[row] f(z[row, k] + padding[k]), and turn `z` into its derivative."""

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        _flip_true(scores, rows.label_indptr, rows.labels)
        value = self.elementwise(scores, rows.weights)
        _flip_true(scores, rows.label_indptr, rows.labels)
        return value

    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        """The Hessian is diagonal, and is kept whole. So `curvature` must be exact."""
        marginals[:] = scores
        self.evaluate(marginals, rows, transitions, transitions[None])
        self.curvature(marginals, rows)

    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        change *= marginals

    def encode(self, label_indptr: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.two_classes:
            return label_indptr, labels
        positives = np.concatenate([[0], np.cumsum(labels, dtype=np.int64)])
        return positives, np.zeros(positives[-1], np.int32)

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        return self.slope_at_zero * (label_sums.sum(axis=1, keepdims=True) - 2 * label_sums[:, -self.outputs :])


@kernel
def _flip_true(scores: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray) -> None:
    for row in range(len(label_indptr) - 1):
        for at in range(label_indptr[row], label_indptr[row + 1]):
            scores[row, labels[at]] = -scores[row, labels[at]]
