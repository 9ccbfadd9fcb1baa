"""Ridge: |w|_2^2 / 2."""

import numpy as np

from ooc.penalties.term import Term


class L2(Term, name="l2"):
    """keeps weights small; alone, it gives a dense model"""

    def values(self, w: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        return w * w / 2

    def prox(self, v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return v / (1 + steps)

    def change(self, w: np.ndarray, x: np.ndarray, indptr: np.ndarray) -> float:
        return (x - w) @ (x + w) / 2
