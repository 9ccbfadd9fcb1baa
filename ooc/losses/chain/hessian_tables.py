"""The chain's Hessian-vector product on whole tables P(i | k): for scores on label pairs, and huge transitions.

The recurrences are in hessian.py. A row of marginals holds p_t, times the sequence's weight, and then the table
if the scores have one too. Otherwise it holds log alpha_{t-1}, and the table is computed again from that.
"""

import numpy as np

from ooc.losses.base import Rows
from ooc.losses.chain.log_domain import step_table
from ooc.simd import LANES, NOTHING, exp, largest, load, maximum, splat, store, total
from ooc_ingest.base.jit import kernel

_conditionals = kernel(step_table.py_func)  # compiled once for its three uses here


@kernel
def prepare_tables(
    scores: np.ndarray, transitions: np.ndarray, padding: np.ndarray, rows: Rows, marginals: np.ndarray
) -> None:
    labels, span = transitions.shape
    width, ends, weights = scores.shape[1], rows.sequence_indptr, rows.weights
    spare, reached = np.empty(labels * span, scores.dtype), np.zeros(span + LANES)
    log_alpha, state = np.empty(span, scores.dtype), np.zeros(span)
    for sequence in range(len(ends) - 1):
        first, stop = ends[sequence] - ends[0], ends[sequence + 1] - ends[0]
        reached[:] = 0
        for row in range(first, stop):
            kept = marginals[row, span:]
            if row > first:
                _conditionals(scores, row, transitions, log_alpha, kept if width > span else spare, reached)
            top = splat(state, NOTHING)
            for k in range(0, span, LANES):
                if width == span:
                    store(kept, k, load(log_alpha, k))
                store(state, k, load(reached, k) + load(scores, row * width + k) + load(padding, k))
                top = maximum(top, load(state, k))
            for k in range(0, span, LANES):
                store(log_alpha, k, load(state, k) - largest(top))

        for k in range(0, span, LANES):
            store(state, k, exp(load(log_alpha, k)))
        for row in range(stop - 1, first - 1, -1):
            mass = 0.0
            for k in range(labels):
                mass += state[k]
            for k in range(0, span, LANES):
                store(log_alpha, k, load(state, k) / mass)
                store(marginals[row], k, load(log_alpha, k) * weights[first])
            if row > first:
                table = marginals[row, span:]
                if width == span:
                    _conditionals(scores, row, transitions, table, spare, reached)
                    table = spare
                for i in range(labels):
                    share = splat(scores, 0.0)
                    for k in range(0, span, LANES):
                        share += load(table, i * span + k) * load(log_alpha, k)
                    state[i] = total(share)


@kernel
def table_product(
    change: np.ndarray, transitions: np.ndarray, moved: np.ndarray, rows: Rows, marginals: np.ndarray, sums: np.ndarray
) -> None:
    # Forward, A_t replaces a row's change. Backward, C_t is summed again from the table, and D_t replaces A_t.
    labels, span = transitions.shape
    width, ends = change.shape[1], rows.sequence_indptr
    spare, reached = np.empty(labels * span, change.dtype), np.zeros(span + LANES)
    links = np.empty(labels * span, change.dtype)  # A_{t-1}[i] + V[i, k]
    carried, later = np.zeros(span, change.dtype), np.zeros(span, change.dtype)
    for sequence in range(len(ends) - 1):
        first, stop = ends[sequence] - ends[0], ends[sequence + 1] - ends[0]
        for visit in range(first, 2 * stop - first):
            row = min(visit, 2 * stop - 1 - visit)
            p, table, own = marginals[row], marginals[row, span:], change[row]
            if row > first and width == span:
                _conditionals(change, row, transitions, table, spare, reached)
                table = spare
            for k in range(0, span, LANES):
                expected = splat(change, 0.0)
                for i in range(labels if row > first else 0):
                    link = splat(change, load(moved, i * span + k)) + change[row - 1, i]
                    if width > span:
                        link += load(own, (i + 1) * span + k)
                    store(links, i * span + k, link)
                    expected += link * load(table, i * span + k)
                store(carried, k, expected)

            if visit < stop:
                mass = moment = splat(change, 0.0)
                for k in range(0, span, LANES):
                    mass += load(p, k)
                    moment += load(p, k) * (load(own, k) + load(carried, k))
                mean = total(moment) / total(mass) if total(mass) > 0 else 0.0
                for k in range(0, span, LANES):
                    store(own, k, load(own, k) + load(carried, k) - mean)
                    store(later, k, load(own, k) * load(p, k))
                continue

            for k in range(0, span, LANES):
                store(own, k, load(later, k))
            for i in range(labels):
                earlier = splat(change, 0.0)
                for k in range(0, span, LANES):
                    at, pair = i * span + k, splat(change, 0.0)
                    if row > first:
                        pair = load(table, at) * (load(own, k) + load(p, k) * (load(links, at) - load(carried, k)))
                    earlier += pair
                    store(sums, at, load(sums, at) + pair)
                    if width > span:
                        store(own, span + at, pair)
                later[i] = total(earlier)
