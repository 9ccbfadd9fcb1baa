"""What every term of the penalty offers."""

from abc import ABC, abstractmethod

import numpy as np

from ooc.registry import PENALTIES, Registered


class Term(Registered, ABC):
    """A convex function of each feature's weights W_j, summed over the features. It is 0 at zero, and never negative.

    Methods are for a strength of 1. `w` holds the features' weights end to end, and `indptr` delimits them. The first
    line of a subclass's docstring is the help of its flag.
    """

    registry = PENALTIES

    @abstractmethod
    def values(self, w: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        """The term's summands: one for each feature, or one for each weight."""

    @abstractmethod
    def prox(self, v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """argmin_w sum_k (w_k - v_k)^2 / (2 steps_k) + term(w), as a new array. A feature's weights share one step."""

    def change(self, w: np.ndarray, x: np.ndarray, indptr: np.ndarray) -> float:
        """term(x) - term(w), without the rounding of two large sums."""
        return (self.values(x, indptr) - self.values(w, indptr)).sum()

    def radius(self, sizes: np.ndarray | int) -> np.ndarray | float:
        """An r with term(W_j) >= r |W_j|_2, for features of these sizes. Without one, only l2 gives a lower bound."""
        return 0.0
