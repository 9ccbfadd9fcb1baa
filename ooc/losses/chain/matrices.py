"""Products with a [span, span] table of label pairs."""

import numpy as np

from ooc.simd import LANES, fma, load, splat, store
from ooc_ingest.base.jit import helper, inlined


@inlined
def times_matrix(
    vector: np.ndarray, start: int, matrix: np.ndarray, labels: int, span: int, out: np.ndarray, out_start: int
) -> None:
    """out = vector @ matrix, a [span, span] table. Rows go in pairs to keep four sums in flight; padding is 0."""
    for k in range(0, span - LANES, 2 * LANES):
        low = high = odd_low = odd_high = splat(matrix, 0.0)
        for i in range(0, labels, 2):
            even, odd, at = vector[np.uint64(start + i)], vector[np.uint64(start + i + 1)], i * span + k
            low, high = fma(load(matrix, at), even, low), fma(load(matrix, at + LANES), even, high)
            odd_low = fma(load(matrix, at + span), odd, odd_low)
            odd_high = fma(load(matrix, at + span + LANES), odd, odd_high)
        store(out, out_start + k, low + odd_low)
        store(out, out_start + k + LANES, high + odd_high)
    if span % (2 * LANES):
        last = splat(matrix, 0.0)
        for i in range(labels):
            last = fma(load(matrix, (i + 1) * span - LANES), vector[np.uint64(start + i)], last)
        store(out, out_start + span - LANES, last)


@inlined
def add_outer_products(left: np.ndarray, right: np.ndarray, steps: int, weight: float, out: np.ndarray) -> None:
    """out [span, span] += weight * sum_t outer(left[t], right[t]), for the rows that `out` has, four at a time."""
    rows, span = out.shape
    for first in range(0, steps, 256):  # short runs keep float32 sums accurate
        for i in range(0, rows, 4):
            for k in range(0, span, LANES):
                a = b = c = d = splat(left, 0.0)
                for t in range(first, min(first + 256, steps)):
                    vector, at = load(right, t * span + k), np.uint64(t * span + i)
                    a, b = fma(vector, left[at], a), fma(vector, left[at + np.uint64(1)], b)
                    c, d = fma(vector, left[at + np.uint64(2)], c), fma(vector, left[at + np.uint64(3)], d)
                for row, part in enumerate((a, b, c, d)):
                    to = (i + row) * span + k
                    store(out, to, fma(splat(out, part), weight, load(out, to)))


@helper
def add_link(sums: np.ndarray, i: int, k: int, link: float, products: float, squares: float) -> None:
    """Add a pair's marginals, and perhaps p (1 - p), from M[i, k] and the sums of alpha[i] u[k] and of its square."""
    sums[0, i, k] += np.float64(products) * link
    if len(sums) > 1:
        sums[1, i, k] += max(0.0, (products - np.float64(squares) * link) * link)
