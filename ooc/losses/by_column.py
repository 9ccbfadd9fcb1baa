"""What block coordinate descent needs of a loss: its terms along one column, from the scores of the column's rows.

A loss's `derivatives` kernel adds the column's gradient and the Hessian's diagonal to a scratch table. Its `remainder`
kernel returns how far the loss after a step lies above its tangent. That is summed row by row without subtracting one
loss from another, so a line search can trust it in float32 however small the step.
"""

import numpy as np

from ooc.losses.base import Loss
from ooc.simd import maximum
from ooc_ingest.base.jit import inlined, kernel

# A log loss's third derivative is at most its second times the spread r of the change in scores. So up to this
# spread the remainder is at most (1/2 + r/4) times the second derivative along the step.
SMALL_SPREAD = 0.5

Column = tuple[np.ndarray, np.ndarray]  # a column's rows and values
Packed = tuple[np.ndarray, np.ndarray, np.ndarray]  # compressed columns or rows: indptr, indices and values
RowTargets = tuple[np.ndarray, np.ndarray, np.ndarray]  # label_indptr, labels and row weights


class ColumnLoss(Loss):
    largest_curvature: float  # of one row's loss, along any direction of its scores

    def lipschitz_constants(self, packed: Packed, truth: RowTargets) -> np.ndarray:
        """For each unscaled column, a bound on the loss's curvature along any direction of its weights."""
        return self.largest_curvature * _weighted_squares(packed, truth[2])


@kernel
def _weighted_squares(packed: Packed, weights: np.ndarray) -> np.ndarray:
    indptr, rows, values = packed
    squares = np.zeros(len(indptr) - 1)
    for column in range(len(squares)):
        for p in range(indptr[column], indptr[column + 1]):
            squares[column] += weights[rows[p]] * values[p] * values[p]
    return squares


@inlined
def hinge_remainder(margin: float, change: float) -> float:
    before, after = maximum(margin, 0.0), maximum(margin + change, 0.0)
    return (after - before) * (after - before) + (before + before) * (after - (margin + change))
