"""The table in which a loss's terms along a column are summed. Each row has a number for each output."""

import numpy as np

from ooc.simd import fma, load, store
from ooc_ingest.base.jit import inlined

# Sums for a row's true labels are apart: a vector load stalls after a scalar store.
GRADIENT, CURVATURE, TRUE_GRADIENT, TRUE_CURVATURE, STEP, PADDING, SIGNS, SHARES = range(8)
SCRATCH_ROWS = 8


@inlined
def accumulate(scratch: np.ndarray, at: int, vector: float, factor: float) -> None:
    store(scratch, at, fma(vector, factor, load(scratch, at)))


@inlined
def mark(scratch: np.ndarray, which: int, labels: np.ndarray, start: int, stop: int, value: float) -> None:
    for at in range(start, stop):
        scratch[which, np.uint32(labels[at])] = value
