"""What scores on label pairs add to the pass of lanes.py. A cell is a place previous * span + label in M.

M is 0 at the cells that have scores. Each has instead a factor exp(T + S_t - max T) for every step and lane.
"""

from typing import NamedTuple

import numpy as np

from ooc.simd import LANES, exp, fma, lane_buffer, largest, load, maximum, splat, store, total, transpose
from ooc_ingest.base.jit import helper, kernel, lean_kernel

_MOST_FACTORS = 1 << 15  # vectors


class Group(NamedTuple):
    """Up to 16 sequences, longest first."""

    starts: np.ndarray  # each one's first row
    lengths: np.ndarray
    weights: np.ndarray  # float64 [16]


class CellLanes(NamedTuple):
    scores: np.ndarray  # [rows, cells padded]
    pairs: np.ndarray  # uint32 [cells, 2]: the previous label and the label
    places: np.ndarray  # [previous, label]: its place among the cells, or -1
    base: np.ndarray  # T - max T
    spread: float  # of T
    safe_range: float
    factors: np.ndarray  # [step, cells padded, lane]; after the backward pass, the weighted marginals


@kernel
def cell_lanes(
    scores: np.ndarray, cells: np.ndarray, log_matrix: np.ndarray, spread: float, safe_range: float
) -> CellLanes:
    labels, pairs, base = len(log_matrix), np.empty((len(cells), 2), np.uint32), np.empty(len(cells), scores.dtype)
    span, places = -(-labels // LANES) * LANES, np.empty((labels, labels), np.int64)
    for i in range(labels):
        for k in range(labels):
            places[i, k] = -1
    for at, cell in enumerate(cells):
        i, k = cell // span, cell % span
        pairs[at, 0], pairs[at, 1], places[i, k], base[at] = i, k, at, log_matrix[i, k]
    factors = lane_buffer(scores, _MOST_FACTORS)[: _MOST_FACTORS * LANES]
    return CellLanes(scores, pairs, places, base, spread, safe_range, factors)


@lean_kernel
def load_factors(cells: CellLanes, group: Group, square: np.ndarray) -> bool:
    """Load the factors M_t of a group of sequences.

    False if some step's log M_t spans more than the safe range. Past a sequence's end the scores are 0.
    """
    scores, _, _, base, spread, safe_range, factors = cells
    starts, lengths, _ = group
    width, active, widest = scores.shape[1], len(starts), splat(scores, 0.0)
    for t in range(1, lengths[0]):
        while lengths[active - 1] <= t:
            active -= 1
        for lane in range(active, LANES):
            store(square, lane * LANES, 0.0)
        for k in range(0, width, LANES):
            for lane in range(active):
                store(square, lane * LANES, load(scores, (starts[lane] + t) * width + k))
            transpose(square, (0, LANES, LANES), factors, ((t * width + k) * LANES, LANES, LANES))
        above, below = splat(scores, 0.0), splat(scores, spread)
        for cell in range(len(base)):
            link = load(factors, (t * width + cell) * LANES) + base[cell]
            above, below = maximum(above, link), maximum(below, 0.0 - link)
            store(factors, (t * width + cell) * LANES, exp(link))
        widest = maximum(widest, above + below)
    return max(np.float64(largest(widest)), spread) <= safe_range


@helper
def forward_cells(cells: CellLanes, t: int, alpha: np.ndarray, at: int, carried: np.ndarray) -> None:
    """Add the cells' part of alpha_{t-1} M_t, where alpha_{t-1} starts at `at`."""
    first, pairs = t * cells.scores.shape[1], cells.pairs
    for cell in range(len(pairs)):
        before, to = load(alpha, at + pairs[cell, 0] * LANES), pairs[cell, 1] * LANES
        store(carried, to, fma(before, load(cells.factors, (first + cell) * LANES), load(carried, to)))


@helper
def backward_cells(cells: CellLanes, t: int, alpha: tuple, u: tuple, weights: np.ndarray, carried: np.ndarray) -> None:
    """Add the cells' part of M_t u_t, and keep their marginals. `alpha` and `u` are an array and a state's start."""
    first, pairs, weight = t * cells.scores.shape[1], cells.pairs, splat(carried, load(weights, 0))
    for cell in range(len(pairs)):
        at, to = (first + cell) * LANES, pairs[cell, 0] * LANES
        onward = load(cells.factors, at) * load(u[0], u[1] + pairs[cell, 1] * LANES)
        store(carried, to, load(carried, to) + onward)
        store(cells.factors, at, onward * (load(alpha[0], alpha[1] + to) * weight))


@lean_kernel
def store_residuals(cells: CellLanes, truth: np.ndarray, group: Group, square: np.ndarray, sums: np.ndarray) -> None:
    """Turn the group's scores on cells into residuals, and add the cells' marginals to the transitions' `sums`."""
    scores, pairs, places, _, _, _, marginals = cells
    starts, lengths, weights = group
    width, active = scores.shape[1], len(starts)
    # Step 0 has no marginals, so its room takes their sums.
    for at in range(0, width * LANES, LANES):
        store(marginals, at, 0.0)
    for t in range(lengths[0]):
        while lengths[active - 1] <= t:
            active -= 1
        for at in range(0, len(pairs) * LANES, LANES):
            store(marginals, at, load(marginals, at) + load(marginals, t * width * LANES + at))
        for at in range(len(pairs), width):
            store(marginals, (t * width + at) * LANES, 0.0)
        for k in range(0, width, LANES):
            transpose(marginals, ((t * width + k) * LANES, LANES, LANES), square, (0, LANES, LANES))
            for lane in range(active):
                store(scores, (starts[lane] + t) * width + k, load(square, lane * LANES))
        for lane in range(active if t else 0):
            row = starts[lane] + t
            place = places[truth[row - 1], truth[row]]
            if place >= 0:
                scores[row, place] -= weights[lane]
    per_weight = 1.0 / maximum(splat(scores, load(weights, 0)), 1e-30)
    for cell in range(len(pairs)):
        sums[0, pairs[cell, 0], pairs[cell, 1]] += total(load(marginals, cell * LANES))
        if len(sums) > 1:  # c p (1 - p)
            variance = splat(scores, 0.0)
            for t in range(1, lengths[0]):
                share = load(marginals, (t * width + cell) * LANES)
                variance += maximum(share - share * (share * per_weight), 0.0)
            sums[1, pairs[cell, 0], pairs[cell, 1]] += total(variance)
