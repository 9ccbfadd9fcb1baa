"""The scaled forward-backward pass for 16 sequences side by side, a sequence in each lane.

One sequence alone waits for each step before the next, and wastes the lanes that pad its labels. Here a step is 16
independent ones. The recurrences and names are those of `_one_by_one` in loss.py; a state is [label, lane].
"""

import math
from typing import NamedTuple

import numpy as np

from ooc.losses.chain.cell_lanes import CellLanes, Group, backward_cells, forward_cells, load_factors, store_residuals
from ooc.losses.chain.matrices import add_link
from ooc.simd import LANES, NOTHING, exp, fma, lane_buffer, load, maximum, splat, store, total, transpose
from ooc_ingest.base.jit import kernel, lean_kernel

# Within these, the buffers take about two blocks of scores, which is what the plan allows a chain.
MOST_LABELS, _MOST_STEPS = 64, 128
_FEWEST_LANES = 7  # in use, on average, for a group to be quicker than its sequences one by one

Links = tuple[np.ndarray, np.ndarray, np.ndarray]  # M = exp(T - max T), its transpose, and log M
# The rows' labels and weights, the sequences' ends, and a mask of those still to do. A kernel clears those it takes.
Sequences = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class _Buffers(NamedTuple):
    alpha: np.ndarray  # a state for each step, `stride` apart
    u: np.ndarray  # likewise. It holds e / z until the backward pass
    stride: int
    carried: np.ndarray  # alpha M, or beta
    by_row: np.ndarray  # [16, 16]
    by_label: np.ndarray  # [span, 16]
    spare: np.ndarray  # two vectors
    losses: np.ndarray  # float64 [2, 16]: each lane's loss so far, and a product whose log is still to be added


@lean_kernel
def _times_matrix(states: np.ndarray, start: int, matrix: np.ndarray, labels: int, span: int, out: np.ndarray) -> None:
    """out[k] = the sum of states[i] * matrix[i, k], for four k at a time."""
    for k in range(0, labels, 4):
        a = b = c = d = splat(states, 0.0)
        for i in range(labels):
            state, at = load(states, start + i * LANES), np.uint64(i * span + k)
            a, b = fma(state, matrix[at], a), fma(state, matrix[at + np.uint64(1)], b)
            c, d = fma(state, matrix[at + np.uint64(2)], c), fma(state, matrix[at + np.uint64(3)], d)
        store(out, k * LANES, a)
        store(out, (k + 1) * LANES, b)
        store(out, (k + 2) * LANES, c)
        store(out, (k + 3) * LANES, d)


@lean_kernel
def _forward(
    scores: np.ndarray, links: Links, truth: np.ndarray, group: Group, buffers: _Buffers, cells: CellLanes | None
) -> float:
    """The group's loss. A lane whose sequence has ended runs on with old scores, and nothing is read from it."""
    alpha, u, stride, carried, by_row, _, spare, losses = buffers
    (starts, lengths, weights), (matrix, _, log_matrix) = group, links
    labels, span, active = len(log_matrix), scores.shape[1], len(starts)
    size = labels * LANES
    store(losses, 0, 0.0)
    store(losses, LANES, 1.0)
    for k in range(0, size, LANES):
        store(carried, k, 1.0)
    for t in range(lengths[0]):
        while lengths[active - 1] <= t:
            active -= 1
        at, top, mass = t * stride, splat(scores, NOTHING), splat(scores, 0.0)
        for k in range(0, span, LANES):
            for lane in range(active):
                store(by_row, lane * LANES, load(scores, (starts[lane] + t) * span + k))
            transpose(by_row, (0, LANES, LANES), u, (at + k * LANES, LANES, LANES))
        for k in range(at, at + size, LANES):
            top = maximum(top, load(u, k))
        for k in range(0, size, LANES):
            emission = exp(load(u, at + k) - top)
            store(u, at + k, emission)
            mass = fma(load(carried, k), emission, mass)
        store(spare, 0, top)
        store(spare, LANES, mass)
        inverse = 1.0 / mass
        for k in range(0, size, LANES):
            emission = load(u, at + k) * inverse
            store(u, at + k, emission)
            store(alpha, at + k, load(carried, k) * emission)
        if t + 1 < lengths[0]:
            _times_matrix(alpha, at, matrix, labels, span, carried)
            if cells is not None:
                forward_cells(cells, t + 1, alpha, at, carried)
        for lane in range(active):
            row = np.uint64(starts[lane] + t)
            label = np.uint32(truth[row])
            loss, product = np.float64(spare[lane]) - scores[row, label], losses[1, lane] * spare[LANES + lane]
            if t:
                previous = np.uint32(truth[row - np.uint64(1)])
                link = log_matrix[previous, label]
                if cells is not None:
                    place = cells.places[previous, label]
                    link = np.float64(cells.scores[row, place] + cells.base[place]) if place >= 0 else link
                loss -= link
            if not 1e-150 < product < 1e150:
                loss, product = loss + math.log(product), 1.0
            losses[0, lane], losses[1, lane] = losses[0, lane] + loss, product
    value = 0.0
    for lane in range(len(starts)):
        value += weights[lane] * (losses[0, lane] + math.log(losses[1, lane]))
    return value


@lean_kernel
def _backward(
    scores: np.ndarray,
    reverse: np.ndarray,
    truth: np.ndarray,
    group: Group,
    buffers: _Buffers,
    sums: np.ndarray,
    cells: CellLanes | None,
) -> None:
    """Turn the scores into residuals, and leave alpha times the weight. beta is 1 at a sequence's end and 0 past it."""
    alpha, u, stride, carried, by_row, by_label, ending, _ = buffers
    starts, lengths, weights = group
    labels, span, active = sums.shape[1], scores.shape[1], 0
    for k in range(0, labels * LANES, LANES):
        store(carried, k, 0.0)
    for t in range(lengths[0] - 1, -1, -1):
        store(ending, 0, 0.0)
        while active < len(starts) and lengths[active] > t:
            ending[active] = 1
            active += 1
        at, last, weight = t * stride, load(ending, 0), splat(scores, load(weights, 0))
        for k in range(0, labels * LANES, LANES):
            beta, state = load(carried, k) + last, load(alpha, at + k) * weight
            store(u, at + k, load(u, at + k) * beta)
            store(alpha, at + k, state)
            store(by_label, k, state * beta)
        if t:
            _times_matrix(u, at, reverse, labels, span, carried)
            if cells is not None:
                backward_cells(cells, t, (alpha, at - stride), (u, at), weights, carried)
        for k in range(0, span, LANES):
            transpose(by_label, (k * LANES, LANES, LANES), by_row, (0, LANES, LANES))
            for lane in range(active):
                store(scores, (starts[lane] + t) * span + k, load(by_row, lane * LANES))
        for lane in range(active):
            row = np.uint64(starts[lane] + t)
            scores[row, np.uint32(truth[row])] -= weights[lane]
            if t:
                sums[0, np.uint32(truth[row - np.uint64(1)]), np.uint32(truth[row])] -= weights[lane]


@lean_kernel
def _add_pairs(alpha: np.ndarray, u: np.ndarray, steps: int, stride: int, even: int, out: np.ndarray, at: int) -> None:
    """out[i, k] += the sum of alpha[t - 1, i] * u[t, k], lane by lane. `even` is the label count, rounded up."""
    for i in range(0, even, 2):
        for k in range(0, even, 2):
            top, below = at + (i * even + k) * LANES, at + ((i + 1) * even + k) * LANES
            a, b, c, d = load(out, top), load(out, top + LANES), load(out, below), load(out, below + LANES)
            left, right = i * LANES, stride + k * LANES
            for _ in range(steps - 1):
                x, y = load(u, right), load(u, right + LANES)
                a, b = fma(load(alpha, left), x, a), fma(load(alpha, left), y, b)
                c, d = fma(load(alpha, left + LANES), x, c), fma(load(alpha, left + LANES), y, d)
                left, right = left + stride, right + stride
            store(out, top, a)
            store(out, top + LANES, b)
            store(out, below, c)
            store(out, below + LANES, d)


@kernel
def _longest_first(ends: np.ndarray, most_steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers, first rows and lengths of the sequences of up to `most_steps` rows, by a counting sort."""
    places = np.zeros(most_steps + 2, np.int64)
    for sequence in range(len(ends) - 1):
        if 0 < ends[sequence + 1] - ends[sequence] <= most_steps:
            places[most_steps + 1 - ends[sequence + 1] + ends[sequence]] += 1
    for at in range(most_steps + 1):
        places[at + 1] += places[at]
    found = np.empty((3, places[most_steps + 1]), np.int64)
    for sequence in range(len(ends) - 1):
        length = ends[sequence + 1] - ends[sequence]
        if 0 < length <= most_steps:
            at = places[most_steps - length]
            found[0, at], found[1, at], found[2, at] = sequence, ends[sequence] - ends[0], length
            places[most_steps - length] += 1
    return found[0], found[1], found[2]


@kernel
def side_by_side(
    scores: np.ndarray, links: Links, sequences: Sequences, sums: np.ndarray, cells: CellLanes | None
) -> float:
    """Take those of the sequences that fill groups well. With `cells`, M is 0 at each of them."""
    (truth, weights, ends, left), labels, span, most_steps = sequences, len(links[2]), scores.shape[1], _MOST_STEPS
    if cells is not None:
        most_steps = min(most_steps, len(cells.factors) // (max(cells.scores.shape[1], 1) * LANES))
    numbers, starts, lengths = _longest_first(ends, most_steps)
    if labels > MOST_LABELS or len(lengths) < _FEWEST_LANES:
        return 0.0
    even = labels + labels % 2
    stride = (even + 1) * LANES  # an odd number of vectors spreads the steps over the cache's sets
    vectors = lengths[0] * (even + 1) + span
    alpha, u, by_pair = _zeros(scores, vectors), _zeros(scores, vectors), _zeros(scores, len(sums) * even * even)
    small = _zeros(scores, span), _zeros(scores, LANES), _zeros(scores, span), _zeros(scores, 2)
    buffers = _Buffers(alpha, u, stride, small[0], small[1], small[2], small[3], np.empty((2, LANES)))
    lane_weights = np.zeros(LANES)

    value, first = 0.0, 0
    while first < len(lengths):
        steps, stop, items = lengths[first], min(first + LANES, len(lengths)), 0
        for sequence in range(first, stop):
            items += lengths[sequence]
            lane_weights[sequence - first] = weights[starts[sequence]]
        if items < _FEWEST_LANES * steps:
            first += 1
            continue
        group, taken, first = Group(starts[first:stop], lengths[first:stop], lane_weights), numbers[first:stop], stop
        if cells is not None and not load_factors(cells, group, buffers.by_row):
            continue
        value += _forward(scores, links, truth, group, buffers, cells)
        _backward(scores, links[1], truth, group, buffers, sums, cells)
        if cells is not None:
            store_residuals(cells, truth, group, buffers.by_row, sums)
        for power in range(len(sums)):
            if power:  # of both, but alpha has the weight in it, which must stay single
                weight = maximum(splat(scores, load(lane_weights, 0)), 1e-30)
                for k in range(0, steps * stride, LANES):
                    store(alpha, k, load(alpha, k) * (load(alpha, k) / weight))
                    store(u, k, load(u, k) * load(u, k))
            _add_pairs(alpha, u, steps, stride, even, by_pair, power * even * even * LANES)
        for sequence in taken:
            left[sequence] = False

    for i in range(labels):
        for k in range(labels):
            at, last = (i * even + k) * LANES, (len(sums) - 1) * even * even * LANES
            add_link(sums, i, k, links[0][i * span + k], total(load(by_pair, at)), total(load(by_pair, last + at)))
    return value


@kernel
def _zeros(like: np.ndarray, vectors: int) -> np.ndarray:
    buffer = lane_buffer(like, vectors)
    for at in range(0, vectors * LANES, LANES):
        store(buffer, at, 0.0)
    return buffer
