"""The chain's Hessian-vector product: the dynamic programme of Tsuboi, Unno, Kashima and Okazaki (2011).

With v the change of the scores and V that of the transitions, let A_t[k] be the expected change of a path's score up
to t, given y_t = k, and D_t the change of the marginals p_t. With P(i | k) = P(y_{t-1} = i | y_t = k):

    C_t[k] = sum_i P(i | k) (A_{t-1}[i] + V[i, k]),  A_t = C_t + v_t,  D_last = p_last (A_last - its mean)
    change of P(y_{t-1} = i, y_t = k) = P(i | k) (D_t[k] + p_t[k] (A_{t-1}[i] + V[i, k] - C_t[k]))

and D_{t-1}[i] is the sum of that over k. A constant added to A_t cancels, so A is kept near 0 along a long sequence.
P(i | k) = alpha_{t-1}[i] M[i, k] / (alpha_{t-1} M)[k], so three vectors a row stand for its pair marginals.
"""

import math

import numpy as np

from ooc.losses.base import Rows
from ooc.losses.chain.matrices import add_outer_products, times_matrix
from ooc.losses.softmax import shift_and_exp
from ooc.simd import LANES, lane_buffer, load, splat, store, total, where_positive
from ooc_ingest.base.jit import kernel, lean_kernel

# Called, not inlined: numba would compile it again at each of its six uses.
_times_matrix = lean_kernel(times_matrix.py_func)


@lean_kernel
def _normalise(source: np.ndarray, mass: float, tiny: float, target: np.ndarray, start: int, span: int) -> None:
    """Scale `source` to sum to `mass`. Shares under `tiny` become 0: products of them would be slow denormals."""
    sums = splat(source, 0.0)
    for k in range(0, span, LANES):
        sums += load(source, k)
    inverse = 1 / total(sums) if total(sums) > 0 else 0.0
    for k in range(0, span, LANES):
        share = load(source, k) * inverse
        store(target, start + k, where_positive(share - tiny, share * mass, 0.0))


@kernel
def prepare_vectors(
    scores: np.ndarray, links: np.ndarray, padding: np.ndarray, rows: Rows, marginals: np.ndarray
) -> None:
    # A row of `marginals` holds alpha_t, 1 / (alpha_{t-1} M), and p_t times the sequence's weight.
    span, labels, ends, weights = len(padding), 0, rows.sequence_indptr, rows.weights
    for pad in padding:
        labels += pad == 0
    flat, matrix, reverse = marginals.reshape(-1), links[0], links[1]
    state, carried = lane_buffer(scores, span // LANES), lane_buffer(scores, span // LANES)
    tiny = math.exp(-56.0 if scores.itemsize == 4 else -500.0)
    for sequence in range(len(ends) - 1):
        first, stop = ends[sequence] - ends[0], ends[sequence + 1] - ends[0]
        carried[:] = 1
        for row in range(first, stop):
            at = row * 3 * span
            for k in range(0, span, LANES):
                store(state, k, load(scores, row * span + k))
            shift_and_exp(state, 0, padding)
            for k in range(0, span, LANES):
                reach = load(carried, k)
                store(state, k, load(state, k) * reach)
                store(flat, at + span + k, where_positive(reach, 1.0 / reach, 0.0))
            _normalise(state, 1.0, tiny, flat, at, span)
            _times_matrix(flat, at, matrix, labels, span, carried, 0)
        carried[:] = 1
        for row in range(stop - 1, first - 1, -1):
            at = row * 3 * span
            for k in range(0, span, LANES):
                store(state, k, load(flat, at + k) * load(carried, k))
            _normalise(state, 1.0, tiny, state, 0, span)
            for k in range(0, span, LANES):
                store(flat, at + 2 * span + k, load(state, k) * weights[first])
                store(state, k, load(state, k) * load(flat, at + span + k))
            _times_matrix(state, 0, reverse, labels, span, carried, 0)


@kernel
def vector_product(
    change: np.ndarray, links: np.ndarray, labels: int, rows: Rows, marginals: np.ndarray, pairs: np.ndarray
) -> None:
    # With r_t = 1 / (alpha_{t-1} M), u_t = r_t p_t and w_t = r_t (D_t - p_t C_t), the change of a pair's marginal is
    #   M[i, k] (alpha_{t-1}[i] w_t[k] + (alpha A)_{t-1}[i] u_t[k])  +  (M * V)[i, k] alpha_{t-1}[i] u_t[k]
    # pairs[0] and pairs[1] collect the two sums of outer products. Until D_t is known, `change` holds A_t.
    span, longest, ends = change.shape[1], 0, rows.sequence_indptr
    for sequence in range(len(ends) - 1):
        longest = max(longest, ends[sequence + 1] - ends[sequence])
    size = (longest + 1) * span // LANES
    alpha, weighted = lane_buffer(change, size), lane_buffer(change, size)
    u, w = lane_buffer(change, size), lane_buffer(change, size)  # w holds C_t on the way forward
    by_state, by_link = lane_buffer(change, span // LANES), lane_buffer(change, span // LANES)
    matrix, reverse, moved, moved_reverse = links[0], links[1], links[2], links[3]
    for sequence in range(len(ends) - 1):
        first, length = ends[sequence] - ends[0], ends[sequence + 1] - ends[sequence]
        for k in range(0, span, LANES):
            store(by_state, k, 0.0)
            store(by_link, k, 0.0)
        mean = splat(change, 0.0)
        for t in range(length):
            row, moment = (first + t) * span, splat(change, 0.0)
            for k in range(0, span, LANES):
                carried = (load(by_state, k) + load(by_link, k)) * load(marginals, 3 * row + span + k)
                state, expected = load(marginals, 3 * row + k), carried + (load(change, row + k) - mean)
                store(w, t * span + k, carried)
                store(change, row + k, expected)
                store(alpha, t * span + k, state)
                store(weighted, t * span + k, state * expected)
                moment += state * expected
            mean = splat(change, total(moment))
            if t < length - 1:
                _times_matrix(alpha, t * span, moved, labels, span, by_link, 0)
                _times_matrix(weighted, t * span, matrix, labels, span, by_state, 0)

        # Each D_t sums to 0. Taking the last step's rounding out as a mean keeps it from building up.
        mass = splat(change, 0.0)
        for k in range(0, span, LANES):
            mass += load(marginals, (3 * first + 2) * span + k)
            store(by_state, k, 0.0)
            store(by_link, k, 0.0)
        per_mass = 1 / total(mass) if total(mass) > 0 else 0.0
        for t in range(length - 1, -1, -1):
            row, moment = (first + t) * span, splat(change, 0.0)
            for k in range(0, span, LANES):
                p, inverse = load(marginals, 3 * row + 2 * span + k), load(marginals, 3 * row + span + k)
                later = load(alpha, t * span + k) * (load(by_state, k) + load(by_link, k))
                result = p * (load(change, row + k) - mean) + later
                moment += result
                store(change, row + k, result)
                store(u, t * span + k, inverse * p)
                store(w, t * span + k, inverse * (result - p * load(w, t * span + k)))
            mean = splat(change, total(moment)) * per_mass
            if t:
                _times_matrix(u, t * span, moved_reverse, labels, span, by_link, 0)
                _times_matrix(w, t * span, reverse, labels, span, by_state, 0)
        for left, right, table in ((alpha, w, 0), (weighted, u, 0), (alpha, u, 1)):
            add_outer_products(left, right[span:], length - 1, 1.0, pairs[table])
