"""Forward-backward in the log domain, for links so large that the scaled recurrences could underflow."""

import math

import numpy as np

from ooc.losses.chain.label_pairs import Listed
from ooc.losses.chain.lanes import Sequences
from ooc.simd import LANES, NOTHING, exp, largest, load, maximum, splat, store, total
from ooc_ingest.base.jit import helper, inlined, kernel


@inlined
def step_table(
    scores: np.ndarray, row: int, transitions: np.ndarray, before: np.ndarray, table: np.ndarray, reached: np.ndarray
) -> None:
    """From log alpha `before`, fill table[i, k] = P(y_{t-1} = i | y_t = k) and reached[k], the log of its divisor."""
    labels, span = transitions.shape
    width = scores.shape[1]
    for k in range(0, span, LANES):
        top = splat(table, NOTHING)
        for i in range(labels):
            link = splat(table, load(transitions, i * span + k)) + before[i]
            if width > span:
                link += load(scores, row * width + (i + 1) * span + k)
            store(table, i * span + k, link)
            top = maximum(top, link)
        mass = splat(table, 0.0)
        for at in range(k, labels * span, span):
            share = exp(load(table, at) - top)
            store(table, at, share)
            mass += share
        inverse = 1.0 / mass
        for at in range(k, labels * span, span):
            store(table, at, load(table, at) * inverse)
        store(reached, k, top)
        store(reached, span, mass)
        for lane in range(min(LANES, labels - k)):
            reached[k + lane] += math.log(reached[span + lane])


@helper
def _add_listed(transitions: np.ndarray, scores: np.ndarray, row: int, cells: np.ndarray, links: np.ndarray) -> None:
    for at in range(len(cells)):
        i, k = cells[at] // links.shape[1], cells[at] % links.shape[1]
        links[i, k] = transitions[i, k] + scores[row, at]


@kernel
def log_forward_backward(
    scores: np.ndarray,
    padding: np.ndarray,
    transitions: np.ndarray,
    sequences: Sequences,
    sums: np.ndarray,
    listed: Listed | None,
) -> float:
    """Take all the sequences that are left."""
    # Forward, log alpha_t (shifted to a largest entry of 0) replaces the row's scores. Backward needs no beta:
    #   P(y_{t-1} = i, y_t = k) = P(i | k) P(y_t = k), and P(y_{t-1} = i) is its sum over k.
    # Where a row has room for its table P(i | k), the table is kept; otherwise it is computed again.
    (truth, weights, ends, left), (labels, span), width = sequences, transitions.shape, scores.shape[1]
    table, reached = np.empty(labels * span, scores.dtype), np.zeros(span + LANES)
    marginal, earlier = np.zeros(span, scores.dtype), np.zeros(span, scores.dtype)
    value, links = 0.0, transitions
    if listed is not None:
        links = np.zeros((labels, span))
        for at in range(0, labels * span, LANES):
            store(links, at, load(transitions, at))
    for sequence in range(len(ends) - 1):
        if not left[sequence]:
            continue
        first, stop = ends[sequence] - ends[0], ends[sequence + 1] - ends[0]
        weight, loss = weights[first], 0.0
        reached[:] = 0
        for row in range(first, stop):
            loss -= scores[row, truth[row]]
            if row > first:
                if listed is not None:
                    _add_listed(transitions, listed[0], row, listed[1], links)
                loss -= links[truth[row - 1], truth[row]]
                if width > span:
                    loss -= scores[row, (truth[row - 1] + 1) * span + truth[row]]
                step_table(scores, row, links, scores[row - 1], table, reached)
            for at in range(0, width - span, LANES):
                store(scores, row * width + span + at, load(table, at) if row > first else splat(table, 0.0))
            top = splat(reached, NOTHING)
            for k in range(0, span, LANES):
                store(reached, k, load(reached, k) + load(scores, row * width + k) + load(padding, k))
                top = maximum(top, load(reached, k))
            loss += largest(top)
            for k in range(0, span, LANES):
                store(scores, row * width + k, load(reached, k) - largest(top))

        partition = 0.0
        for k in range(0, span, LANES):
            store(marginal, k, exp(load(scores, (stop - 1) * width + k)))
            partition += total(load(marginal, k))
        value += weight * (loss + math.log(partition))
        for k in range(span):
            marginal[k] /= partition

        for row in range(stop - 1, first - 1, -1):
            if row > first:
                if width == span:
                    if listed is not None:
                        _add_listed(transitions, listed[0], row, listed[1], links)
                    step_table(scores, row, links, scores[row - 1], table, reached)
                for i in range(labels):
                    mass = splat(table, 0.0)
                    for k in range(0, span, LANES):
                        at = i * span + k
                        given = load(scores, row * width + span + at) if width > span else load(table, at)
                        pair = given * load(marginal, k)
                        mass += pair
                        store(sums, at, load(sums, at) + pair * weight)
                        if len(sums) > 1:
                            to = labels * span + at
                            store(sums, to, load(sums, to) + maximum(pair - pair * pair, 0.0) * weight)
                        if width > span:
                            store(scores, row * width + span + at, pair * weight)
                    earlier[i] = total(mass)
                sums[0, truth[row - 1], truth[row]] -= weight
                if width > span:
                    scores[row, (truth[row - 1] + 1) * span + truth[row]] -= weight
            if listed is not None:
                for at, cell in enumerate(listed[1]):
                    true = cell == truth[row - 1] * span + truth[row]
                    listed[0][row, at] = (table[cell] * marginal[cell % span] - true) * weight if row > first else 0.0
            partition = 0.0
            for k in range(0, span, LANES):
                store(scores, row * width + k, load(marginal, k) * weight)
                partition += total(load(earlier, k))
            scores[row, truth[row]] -= weight
            for k in range(0, span, LANES):  # rounding would otherwise drift along a long sequence
                store(marginal, k, load(earlier, k) / partition)
    return value
