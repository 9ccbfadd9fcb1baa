"""The lasso: |w|_1."""

import numpy as np

from ooc.penalties.term import Term


class L1(Term, name="l1"):
    """makes single weights zero"""

    def values(self, w: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        return np.abs(w)

    def prox(self, v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return v - np.clip(v, -steps, steps)

    def radius(self, sizes: np.ndarray | int) -> np.ndarray | float:
        return 1.0
