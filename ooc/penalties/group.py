"""The group lasso: sum_j |W_j|_2."""

import numpy as np

from ooc.penalties.term import Term


class GroupLasso(Term, name="group"):
    """drops whole features"""

    def values(self, w: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(w * w, indptr[:-1]))

    def prox(self, v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return v * (1 - steps / np.maximum(np.repeat(self.values(v, indptr), np.diff(indptr)), steps))

    def change(self, w: np.ndarray, x: np.ndarray, indptr: np.ndarray) -> float:
        lengths = np.maximum(self.values(w, indptr) + self.values(x, indptr), 1e-300)
        return (np.add.reduceat((x - w) * (x + w), indptr[:-1]) / lengths).sum()

    def radius(self, sizes: np.ndarray | int) -> np.ndarray | float:
        return 1.0
