"""The compiled loops that solve a small node whole, and that list a node's pruned weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooc import simd
from ooc.data.sparse_rows import SparseRows, soft_threshold
from ooc.methods.dual_cd.passes import BlockWeights, RowDuals, check, constant_gap, sweep, table_penalty
from ooc.methods.dual_cd.schedule import list_weighted
from ooc.methods.label_tree.node_rows import LEFT_OUT
from ooc.model.nodes import VALUE_BITS
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel

FALL = 0.25  # A sweep measures each row before its step, so by its end the gap is down to about this share.
ROUNDING = 1e-6  # a relative gap that float32 may not get below
_LANE_BITS = 2 ** np.arange(LANES, dtype=np.float32)


class Limits(NamedTuple):
    gap: float  # relative, at which a node stops
    early_gap: float  # at which the calibration rows come in
    settled: float  # A row this far outside the margin is left out of the sweeps until the next check.
    sweeps: int
    seed: int


class Pruning(NamedTuple):
    ids: np.ndarray  # the store's number for each of the node's columns
    wanted: np.ndarray  # bool, by the store's columns: those that the calibration rows have
    scale: np.ndarray  # float32 likewise, which is folded into the weights; empty for ones
    least: float  # only larger weights are kept


@lean_kernel
def solve_node(
    rows: SparseRows,
    block: BlockWeights,
    state: RowDuals,
    early_weights: np.ndarray,
    truth: np.ndarray,
    limits: Limits,
    pruning: Pruning,
    biases: np.ndarray,
    entries: np.ndarray,
) -> tuple[int, int, float, float, int, bool]:
    """What `NodeSolver` does with a large node, in one call. `biases` and `entries` are [final or early, any].

    Returns the counts of both kinds of entry (negative if they don't fit), the objective, its gap, the sweeps made,
    and whether it converged.
    """
    final = early = total_sweeps = 0
    total = total_gap = 0.0
    converged = True
    for group in range(len(truth)):
        first = group * LANES
        for array in (block.table, block.held_back, state.duals):
            for at in range(len(array)):
                array[at] = 0
        for lane in range(LANES):
            block.live[lane] = first + lane < biases.shape[1]
        sweeps, waiting, least = 0, len(early_weights) > 0, np.inf
        while True:
            own = RowDuals(truth[group], early_weights if waiting else state.weights, state.duals, state.order)
            active, target = list_weighted(own), limits.early_gap if waiting else limits.gap
            while True:
                sweeps += 1
                active, gap, objective, _ = sweep(rows, block, own, active, limits.seed + sweeps, limits.settled, 1.0)
                if gap * FALL <= target * objective or sweeps >= limits.sweeps:
                    break
            last = False
            if not waiting:
                _, loss, gap = check(rows, block, own, 0.0)
                objective, gap = loss + table_penalty(block), gap + constant_gap(block)
                solved = gap <= limits.gap * objective or least <= gap < ROUNDING * objective
                last, least = solved or sweeps >= limits.sweeps, min(gap, least)
                if last:
                    total, total_gap, converged = total + objective, total_gap + gap, converged and solved
            for kind in range(2):
                if last if kind == 0 else waiting or (last and len(early_weights) == 0):
                    count = early if kind else final
                    count = list_weights(
                        rows, block, state.duals, pruning, kind, first, biases[kind], entries[kind], count
                    )
                    final, early = (final, count) if kind else (count, early)
            if last or final < 0 or early < 0:
                break
            waiting = False
        total_sweeps += sweeps
        if final < 0 or early < 0:
            break
    return final, early, total, total_gap, total_sweeps, converged


@helper
def _add_entries(
    weights: simd.Vector,
    column: int,
    pruning: Pruning,
    first_child: int,
    spare: np.ndarray,
    entries: np.ndarray,
    count: int,
) -> int:
    lanes = np.int64(
        simd.total(simd.where_positive(simd.absolute(weights) - pruning.least, simd.load(_LANE_BITS, 0), 0.0))
    )
    simd.store(spare, 0, weights * pruning.scale[column] if len(pruning.scale) else weights)
    while lanes:
        lane = (np.int64(np.float32(lanes & -lanes).view(np.uint32)) >> 23) - 127  # the lowest bit's exponent
        bits = (np.int64(np.float32(spare[lane]).view(np.uint32)) + 0x80) & VALUE_BITS
        entries[np.uint64(count)] = np.int64(column) << 32 | bits | (first_child + lane)
        count, lanes = count + 1, lanes & (lanes - 1)
    return count


@lean_kernel
def list_weights(
    rows: SparseRows,
    block: BlockWeights,
    duals: np.ndarray,
    pruning: Pruning,
    only_wanted: int,
    first_child: int,
    biases: np.ndarray,
    entries: np.ndarray,
    count: int,
) -> int:
    """Set the biases, and add to the `count` entries as `encode_node` takes them. Returns -1 if they don't fit."""
    live, room, ids = simd.load(block.live, 0), len(entries) - LANES, pruning.ids
    simd.store(block.scores, 0, soft_threshold(simd.load(block.table, 0), block.threshold))
    for child in range(first_child, min(first_child + LANES, len(biases))):
        biases[child] = block.scores[child - first_child]
    for place in unsigned_range(1, len(ids)):
        if not only_wanted or pruning.wanted[ids[place]]:
            if count > room:
                return -1
            weights = soft_threshold(simd.load(block.table, np.int64(place) * block.width), block.threshold) * live
            count = _add_entries(weights, ids[place], pruning, first_child, block.scores, entries, count)
    for row in range(len(rows.ends)):  # a singleton's weight is its value times its row's dual
        own = simd.load(duals, row * block.width) * live * (1 / block.l2)
        largest = simd.largest(simd.absolute(own))
        if largest * largest * rows.squares[row, 1] > pruning.least * pruning.least:
            for at in unsigned_range(rows.ends[row], rows.indptr[row + 1]):
                column, value = rows.columns[at], rows.values[at]
                if abs(value) * largest > pruning.least and column < LEFT_OUT:
                    if count > room:
                        return -1
                    if not only_wanted or pruning.wanted[column]:
                        count = _add_entries(own * value, column, pruning, first_child, block.scores, entries, count)
    return count
