"""Forward-backward for one sequence whose transitions have just changed, with the labels in the vector lanes.

A sequence's *table* has a row of `span` scores for each item. With features on label pairs, each item's row is followed
by one for each previous label. The transitions, if the chain has them, come last. Residuals have the same shape.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ooc.losses.chain.log_domain import log_forward_backward
from ooc.losses.chain.loss import add_outer_products, times_matrix
from ooc.simd import (
    LANES,
    NOTHING,
    aligned_zeros,
    exp,
    largest,
    load,
    maximum,
    splat,
    store,
    total,
    transpose,
    where_positive,
)
from ooc_ingest.base.jit import kernel, lean_kernel

TINY = 1e-16  # Smaller marginals become 0: their products would be slow denormals.


class ChainBuffers(NamedTuple):
    """Room for the longest sequence. Unless noted, flat and in the working precision."""

    scores: np.ndarray  # a table
    residuals: np.ndarray  # a table, and the transitions' rows even if the chain has none
    by_column: np.ndarray  # [a sequence's columns, span]: their weights, and later their step
    alpha: np.ndarray  # [items, span]
    u: np.ndarray  # [items, span]
    inverses: np.ndarray  # [items]
    matrix: np.ndarray  # [span, span]: exp(transitions - their largest)
    reverse: np.ndarray  # its transpose
    pairs: np.ndarray  # of shape [labels rounded up to 4, span]
    carried: np.ndarray  # [span]
    padding: np.ndarray  # [span]: NOTHING past the labels

    @classmethod
    def make(cls, labels: int, span: int, items: int, rows: int, columns: int, dtype: type) -> ChainBuffers:
        sizes = rows + span, rows + span, columns + 1, items + 1, items + 1, items, span, span
        buffers = [aligned_zeros((size * span,), dtype) for size in sizes]
        padding: np.ndarray = np.where(np.arange(span) < labels, 0, NOTHING).astype(dtype)
        pairs, carried = aligned_zeros(((labels + 3) // 4 * 4, span), dtype), aligned_zeros((span,), dtype)
        return cls._make([*buffers, pairs, carried, padding])


@lean_kernel
def forward(buffers: ChainBuffers, truth: np.ndarray, labels: int, safe_range: float) -> float:
    """The loss, or NaN if the transitions span more than `safe_range`. The recurrences are those of the chain loss."""
    scores, emissions, _, alpha, _, inverses, matrix, _, _, carried, padding = buffers
    span, length = len(padding), len(truth)
    if safe_range < 0:
        return math.nan
    links = length * span
    high, low = splat(scores, NOTHING), splat(scores, NOTHING)
    for i in range(labels):
        for k in range(0, span, LANES):
            link = load(scores, links + i * span + k)
            high, low = maximum(high, link + load(padding, k)), maximum(low, load(padding, k) - link)
    top = largest(high)
    if top + largest(low) > safe_range:
        return math.nan
    for i in range(labels):
        for k in range(0, span, LANES):
            store(matrix, i * span + k, exp(load(scores, links + i * span + k) + load(padding, k) - top))

    loss = 0.0
    for t in range(length):
        high = splat(scores, NOTHING)
        for k in range(0, span, LANES):
            high = maximum(high, load(scores, t * span + k) + load(padding, k))
        shift = largest(high)
        for k in range(0, span, LANES):
            store(emissions, t * span + k, exp(load(scores, t * span + k) + load(padding, k) - shift))
        loss += np.float64(shift) - scores[t * span + truth[t]]

    # alpha is stored before its division by z, so that the division overlaps the next product.
    product, factor = 1.0, splat(scores, 1.0)
    for k in range(0, span, LANES):
        store(carried, k, 1.0)
    for t in range(length):
        mass = splat(scores, 0.0)
        for k in range(0, span, LANES):
            state = load(carried, k) * factor * load(emissions, t * span + k)
            store(alpha, t * span + k, state)
            mass += state
        z = total(mass)
        inverses[t] = np.float32(1) / z
        factor = splat(scores, inverses[t])
        product *= z
        if t:  # the true link as it was rounded, so that the rounding cancels
            product /= matrix[truth[t - 1] * span + truth[t]]
        if not 1e-30 < product < 1e30:
            loss, product = loss + math.log(product), 1.0
        if t + 1 < length:
            times_matrix(alpha, t * span, matrix, labels, span, carried, 0)
    return loss + math.log(product)


@lean_kernel
def backward(buffers: ChainBuffers, truth: np.ndarray, labels: int) -> None:
    """After `forward`, fill the residuals: the marginals less the truth, summed along the sequence for transitions."""
    _, residuals, _, alpha, u, inverses, matrix, reverse, pairs, carried, padding = buffers
    span, length = len(padding), len(truth)
    for i in range(0, span, LANES):
        for k in range(0, span, LANES):
            transpose(matrix, (i * span + k, span, LANES), reverse, (k * span + i, span, LANES))
        store(carried, i, 1.0)
    for t in range(length - 1, -1, -1):
        for k in range(0, span, LANES):
            at, beta = t * span + k, load(carried, k)
            state = load(alpha, at) * inverses[t]
            store(u, at, beta * (load(residuals, at) * inverses[t]))
            store(alpha, at, state)
            store(residuals, at, where_positive(state * beta - TINY, state * beta, 0.0))
        if t:
            times_matrix(u, t * span, reverse, labels, span, carried, 0)
    for at in range(0, pairs.size, LANES):
        store(pairs, at, 0.0)
    add_outer_products(alpha, u[span:], length - 1, 1.0, pairs)
    for at in range(0, labels * span, LANES):
        share = load(pairs, at) * load(matrix, at)
        store(residuals, length * span + at, where_positive(share - TINY, share, 0.0))
    for t in range(length):
        residuals[t * span + truth[t]] -= 1
        if t:
            residuals[(length + truth[t - 1]) * span + truth[t]] -= 1


@kernel
def in_log_domain(buffers: ChainBuffers, truth: np.ndarray, labels: int, depth: int) -> float:
    """Fill the residuals and return the loss, for transitions of any size. An item has `depth` rows of the table."""
    scores, residuals, span, length = buffers.scores, buffers.residuals, len(buffers.padding), len(truth)
    links = length * depth * span
    transitions, sums, ends = np.empty((labels, span)), np.zeros((1, labels, span)), np.zeros(2, np.int64)
    ends[1] = length
    for at in range(0, links, LANES):
        store(residuals, at, load(scores, at))
    for at in range(0, labels * span, LANES):
        store(transitions, at, load(scores, links + at))
    items = residuals[:links].reshape((length, depth * span))
    sequences = truth, np.ones(1), ends, np.ones(1, np.bool_)
    loss = log_forward_backward(items, buffers.padding, transitions, sequences, sums, None)
    for at in range(0, labels * span, LANES):
        store(residuals, links + at, load(sums, at))
    return loss
