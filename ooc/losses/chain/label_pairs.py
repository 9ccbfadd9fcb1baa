"""The scaled forward-backward pass where each step has its own scores on label pairs.

It is that of `_one_by_one` in loss.py, with a matrix for each step: M_t = exp(T + S_t - max T). A cell is a place
previous * span + label in that matrix. Only the cells that have scores are exponentiated; the rest stay exp(T - max T).
"""

import math

import numpy as np

from ooc.losses.chain.lanes import Sequences
from ooc.losses.chain.matrices import times_matrix
from ooc.losses.softmax import shift_and_exp
from ooc.simd import LANES, exp, fma, lane_buffer, largest, load, maximum, splat, store, total, unsigned_range
from ooc_ingest.base.jit import helper, kernel

_RUN = 64  # steps whose pair marginals are summed in the scores' precision

# The rows' scores on label pairs, and the cell of each. With no cells, a whole table follows each row's own scores.
Listed = tuple[np.ndarray, np.ndarray]


@helper
def _expand(source: np.ndarray, start: int, cells: np.ndarray, size: int, table: np.ndarray) -> None:
    """Copy a row's numbers into their cells of `table`. With no `cells`, the row has the whole table."""
    for at in unsigned_range(0, len(cells)):
        table[cells[at]] = source[np.uint64(start) + at]
    for k in range(0, 0 if len(cells) else size, LANES):
        store(table, k, load(source, start + k))


@helper
def _compress(table: np.ndarray, cells: np.ndarray, size: int, target: np.ndarray, start: int) -> None:
    """The reverse of `_expand`."""
    for at in unsigned_range(0, len(cells)):
        target[np.uint64(start) + at] = table[cells[at]]
    for k in range(0, 0 if len(cells) else size, LANES):
        store(target, start + k, load(table, k))


@kernel
def scaled_with_pairs(
    scores: np.ndarray,
    padding: np.ndarray,
    transitions: np.ndarray,
    sequences: Sequences,
    sums: np.ndarray,
    listed: Listed,
    safe_range: float,
) -> float:
    """Take the sequences that are left, unless some step's log M_t spans more than `safe_range`."""
    truth, weights, ends, left = sequences
    (pair_scores, cells), (labels, span), width = listed, transitions.shape, scores.shape[1]
    flat, stride, offset = pair_scores.reshape(-1), pair_scores.shape[1], 0 if len(cells) else span
    size, area, longest = stride - offset, labels * span, 0
    for sequence in range(len(left)):
        longest = max(longest, (ends[sequence + 1] - ends[sequence]) * left[sequence])
    if not longest:
        return 0.0
    room = lane_buffer(scores, (2 * size + span * span + 3 * area + (longest + 2) * span) // LANES)
    room[:] = 0
    base, live, room = room[:size], room[size : 2 * size], room[2 * size :]  # T - max T, and 1 where a score counts
    pair, run, matrix, room = room[:area], room[area : 3 * area], room[3 * area :], room[3 * area + span * span :]
    carried, u, alpha, inverse = room[:span], room[span : 2 * span], room[2 * span :], np.empty(longest, scores.dtype)

    top = bottom = transitions[0, 0]
    for i in range(labels):
        for k in range(labels):
            top, bottom = max(top, transitions[i, k]), min(bottom, transitions[i, k])
    for i in range(labels):
        for k in range(labels):
            matrix[i * span + k] = math.exp(transitions[i, k] - top)
    for at in range(len(cells) if len(cells) else size):
        cell = np.int64(cells[at]) if len(cells) else at
        if cell % span < labels:
            base[at], live[at] = transitions[cell // span, cell % span] - top, 1

    value = 0.0
    for sequence in range(len(left)):
        first, length = ends[sequence] - ends[0], ends[sequence + 1] - ends[sequence]
        if not left[sequence]:
            continue
        spread = top - bottom
        for row in range(first + 1, first + length):
            above, below = splat(scores, 0.0), splat(scores, top - bottom)
            for k in range(0, size, LANES):
                link = fma(load(flat, row * stride + offset + k), load(live, k), load(base, k))
                above, below = maximum(above, link), maximum(below, 0.0 - link)
            spread = max(spread, np.float64(largest(above) + largest(below)))
        left[sequence] = spread > safe_range
        if left[sequence]:
            continue

        weight, loss, product = weights[first], 0.0, 1.0
        for k in range(0, size, LANES):
            store(flat, first * stride + offset + k, 0.0)
        for row in range(first, first + length):
            gold = np.float64(scores[row, truth[row]])
            loss += shift_and_exp(scores, row * width, padding) - gold
            for k in range(0, size if row > first else 0, LANES):
                at = row * stride + offset + k
                store(flat, at, exp(fma(load(flat, at), load(live, k), load(base, k))) * load(live, k))

        for k in range(0, span, LANES):
            store(carried, k, 1.0)
        for t in range(length):
            row, mass = first + t, splat(scores, 0.0)
            if t + 1 < length:  # early, so that the stores are done when the product needs them
                _expand(flat, (row + 1) * stride + offset, cells, size, matrix)
            for k in range(0, span, LANES):
                state = load(carried, k) * load(scores, row * width + k)
                store(alpha, t * span + k, state)
                mass += state
            inverse[t] = np.float32(1) / total(mass)
            for k in range(0, span, LANES):
                store(alpha, t * span + k, load(alpha, t * span + k) * inverse[t])
            product *= total(mass)
            if t + 1 < length:
                product /= matrix[truth[row] * span + truth[row + 1]]
                times_matrix(alpha, t * span, matrix, labels, span, carried, 0)
            if not 1e-30 < product < 1e30:
                loss, product = loss + math.log(product), 1.0
        value += weight * (loss + math.log(product))

        per_weight = splat(scores, 1 / weight if weight > 0 else 0.0)
        for k in range(0, span, LANES):
            store(carried, k, 1.0)
        for t in range(length - 1, -1, -1):
            row = first + t
            for k in range(0, span, LANES):
                at, beta = row * width + k, load(carried, k)
                store(u, k, beta * (load(scores, at) * inverse[t]))
                store(scores, at, load(alpha, t * span + k) * beta * weight)
            scores[row, truth[row]] -= weight
            if not t:
                break
            for i in unsigned_range(0, labels):
                before, mass = splat(scores, alpha[np.uint64((t - 1) * span) + i]) * weight, splat(scores, 0.0)
                for k in range(0, span, LANES):
                    at = np.int64(i) * span + k
                    onward = load(matrix, at) * load(u, k)
                    mass += onward
                    store(pair, at, onward * before)
                    store(run, at, fma(onward, before, load(run, at)))
                carried[i] = total(mass)
            for k in range(0, area * (len(sums) - 1), LANES):  # c p (1 - p)
                share = load(pair, k)
                store(run, area + k, load(run, area + k) + maximum(share - share * (share * per_weight), 0.0))
            if t > 1:
                _expand(flat, (row - 1) * stride + offset, cells, size, matrix)
            pair[truth[row - 1] * span + truth[row]] -= weight
            sums[0, truth[row - 1], truth[row]] -= weight
            _compress(pair, cells, size, flat, row * stride + offset)
            if t % _RUN == 1:
                for k in range(0, area * len(sums), LANES):
                    store(sums, k, load(sums, k) + load(run, k))
                    store(run, k, 0.0)
    return value
