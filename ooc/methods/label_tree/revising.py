"""Bringing one node's kept weights and duals up to date, by sweeps of just the rows that an update visits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc.methods.dual_cd.passes import HINGE, BlockWeights, check
from ooc.methods.dual_cd.revising import take_out
from ooc.methods.dual_cd.schedule import new_schedule
from ooc.methods.dual_cd.solver import zero_weights
from ooc.methods.label_tree.listing import Entries, Pruning, constant_weights
from ooc.methods.label_tree.node_ascent import HeldAscent
from ooc.methods.label_tree.node_columns import find_column
from ooc.methods.label_tree.node_rows import NodeBlock, NodeRows, truth_bits
from ooc.model.nodes import CHILD_BITS, LAST_BIT, VALUE_BITS
from ooc.penalties.base import Penalty
from ooc.prediction.beam_kernels import UNKNOWN
from ooc.simd import LANES
from ooc_ingest.base.jit import helper, lean_kernel

SWEEPS = 3
_HALF = np.uint64(32)


class Kept(NamedTuple):
    """A node's weights or duals, as `Forest.weights` gives them. A column that has gone is UNKNOWN."""

    columns: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Revision:
    """What all the nodes of an update share."""

    penalty: Penalty
    pruning: Pruning
    numbers: np.ndarray  # uint32: the number of the column of each rank
    in_turn: np.ndarray  # bool, by the rows' numbers: the old rows that are a fair sample of all
    seed: int


class RevisedNode(NamedTuple):
    weights: np.ndarray  # ascending entries, of the visited rows' columns
    duals: np.ndarray  # likewise, of the visited rows
    gap: float  # of the rows in turn, before the update
    sweeps: int


def revise_node(
    revision: Revision, rows: NodeRows, child_of: np.ndarray, weights: Kept, biases: np.ndarray, duals: Kept
) -> RevisedNode:
    """Late rows are taken out, and the others are swept. It sets the `biases`.

    `duals` are those of at least the visited rows.
    """
    dual_starts = np.append(0, np.flatnonzero(duals.weights & LAST_BIT) + 1)

    def kept_ascent(part: NodeBlock, block: BlockWeights, first_child: int) -> HeldAscent:
        truth = truth_bits(part.truth.label_indptr, part.truth.labels, child_of, len(biases))[first_child // LANES]
        ascent = HeldAscent(part, truth, block, _schedule(revision.seed), lambda: None)
        _fill_duals(
            duals,
            dual_starts,
            duals.columns.searchsorted(part.numbers),
            part.numbers,
            first_child,
            block.width,
            ascent.state.duals,
        )
        return ascent

    new_weights, new_duals, pruning = Entries(math.inf), Entries(math.inf), revision.pruning
    numbers, gap, sweeps = rows.columns.numbers(), 0.0, 0
    for first_child in range(0, len(biases), LANES):
        own_biases, sample = biases[first_child : first_child + LANES], rows.sample
        block = zero_weights("ovr-hinge", len(own_biases), sample.rows, sample.truth.weights, revision.penalty)
        _fill_table(weights, revision.numbers, rows.columns.bits, pruning.scale, first_child, block)
        block.table[block.constant * block.width :][: len(own_biases)] = own_biases
        gap += _gap_in_turn(revision, rows, kept_ascent(sample, block, first_child))
        for part in rows:
            ascent = kept_ascent(part, block, first_child)
            take_out(part.rows, np.flatnonzero(part.late), block, ascent.state.duals)
            ascent.run(math.inf)
            new_duals.add_duals(
                ascent.state.duals[:-LANES].reshape(-1, block.width), part.numbers, pruning, first_child
            )
            sweeps += int(ascent.schedule["sweeps"])
            del ascent, part
        own_biases[:] = constant_weights(block, len(own_biases))
        new_weights.add_table(block, numbers, pruning, first_child)
        del block
    return RevisedNode(new_weights.sorted(), new_duals.sorted(), gap, sweeps)


def merged(kept: Kept, is_replaced: np.ndarray, entries: np.ndarray, places: np.ndarray) -> Kept:
    """The kept columns that aren't replaced, with new entries. `places` has each child's new place, or -1."""
    size = len(kept.weights) + len(entries)
    out = Kept(np.empty(len(kept.columns) + len(entries), np.uint32), np.empty(size, np.uint32))
    columns, weights = _merge(kept, is_replaced, entries, places, out)
    return Kept(out.columns[:columns], out.weights[:weights])


def _schedule(seed: int) -> np.void:
    """Momentum would also extrapolate the kept weights from 0."""
    schedule = new_schedule(HINGE, 0.0, seed, SWEEPS)
    schedule["most_momentum"] = schedule["certifies"] = 0
    return schedule


def _gap_in_turn(revision: Revision, rows: NodeRows, ascent: HeldAscent) -> float:
    """Estimated from the rows' sample, which the ascent is on."""
    sample = rows.sample
    state = ascent.state._replace(weights=ascent.state.weights * revision.in_turn[sample.numbers])
    factor = sum(block.counts.rows for block in rows.blocks) / len(sample.numbers)
    return factor * check(sample.rows, ascent.block, state, 0.0)[2]


@helper
def _spread(weights: np.ndarray, at: int, first_child: int, factor: float, lanes: np.ndarray) -> None:
    """Put in `lanes` those of a column's packed weights, which start at `at`, that are for a group of children."""
    while True:
        lane = np.int64(weights[at] & CHILD_BITS) - first_child
        if 0 <= lane < LANES:
            lanes[lane] = np.uint32(weights[at] & VALUE_BITS).view(np.float32) * factor
        if weights[at] & LAST_BIT:
            return
        at += 1


@lean_kernel
def _fill_table(
    kept: Kept, numbers: np.ndarray, bits: np.ndarray, scale: np.ndarray, first_child: int, block: BlockWeights
) -> None:
    at = 0
    for rank in kept.columns:
        if rank != UNKNOWN:
            is_there, column = find_column(bits, numbers[rank])
            if is_there:
                factor = 1 / scale[numbers[rank]] if len(scale) else 1.0
                _spread(kept.weights, at, first_child, factor, block.table[np.int64(column) * block.width :])
        while not kept.weights[at] & LAST_BIT:
            at += 1
        at += 1


@lean_kernel
def _fill_duals(
    kept: Kept,
    starts: np.ndarray,
    places: np.ndarray,
    numbers: np.ndarray,
    first_child: int,
    width: int,
    duals: np.ndarray,
) -> None:
    """`places` has where each of the rows' numbers is among the kept columns, or would be."""
    for row in range(len(numbers)):
        if places[row] < len(kept.columns) and kept.columns[places[row]] == numbers[row]:
            _spread(kept.weights, starts[places[row]], first_child, 1.0, duals[row * width :])


@helper
def _append(out: Kept, columns: int, weights: int, column: int, weight: int, places: np.ndarray) -> tuple[int, int]:
    """Add a weight to those that `out` has, unless its child has gone. Returns the new counts."""
    place = places[weight & CHILD_BITS]
    if place < 0:
        return columns, weights
    if columns and out.columns[columns - 1] == column:
        out.weights[weights - 1] ^= LAST_BIT
    else:
        out.columns[columns] = column
        columns += 1
    out.weights[weights] = weight & VALUE_BITS | LAST_BIT | place
    return columns, weights + 1


@lean_kernel
def _merge(kept: Kept, is_replaced: np.ndarray, entries: np.ndarray, places: np.ndarray, out: Kept) -> tuple[int, int]:
    columns = weights = at = entry = 0
    for place in range(len(kept.columns) + 1):
        stays = place < len(kept.columns) and kept.columns[place] != UNKNOWN and not is_replaced[kept.columns[place]]
        limit = np.int64(kept.columns[place]) if stays else 0 if place < len(kept.columns) else UNKNOWN
        while entry < len(entries) and np.int64(entries[entry] >> _HALF) < limit:
            column, weight = np.int64(entries[entry] >> _HALF), np.int64(np.uint32(entries[entry]))
            columns, weights = _append(out, columns, weights, column, weight, places)
            entry += 1
        is_last = place == len(kept.columns)
        while not is_last:
            if stays:
                columns, weights = _append(out, columns, weights, limit, np.int64(kept.weights[at]), places)
            is_last, at = kept.weights[at] & LAST_BIT != 0, at + 1
    return columns, weights
