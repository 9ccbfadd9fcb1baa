"""The L1/L-infinity penalty: sum_j |W_j|_inf."""

import numpy as np

from ooc.penalties.term import Term
from ooc_ingest.base.jit import kernel


class LInfinity(Term, name="linf"):
    """drops whole features, and caps those that stay"""

    def values(self, w: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(np.abs(w), indptr[:-1])

    def prox(self, v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> np.ndarray:
        w = v.copy()
        _clip_groups(w, indptr, steps)
        return w

    def radius(self, sizes: np.ndarray | int) -> np.ndarray | float:
        return 1 / np.sqrt(sizes)


@kernel
def clip(v: np.ndarray, step: float) -> None:
    """Clip at the level with sum (|v| - level)+ = step. Newton's method from below ends on it exactly."""
    level, above = 0.0, -1
    while True:
        mass, count = 0.0, 0
        for value in v:
            if abs(value) > level:
                mass, count = mass + abs(value), count + 1
        if count in (above, 0) or mass <= step:
            break
        level, above = max(level, (mass - step) / count), count
    for k in range(len(v)):
        v[k] = min(max(v[k], -level), level)


@kernel
def _clip_groups(v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> None:
    for j in range(len(indptr) - 1):
        clip(v[indptr[j] : indptr[j + 1]], steps[indptr[j]])
