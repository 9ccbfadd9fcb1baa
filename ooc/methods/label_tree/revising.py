"""Bringing one node's kept weights and duals up to date, by sweeps of just the rows that an update visits."""

from __future__ import annotations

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
from ooc.model.nodes import CHILD_BITS, VALUE_BITS, values_of
from ooc.penalties.base import Penalty
from ooc.simd import LANES
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges

SWEEPS = 3
_HALF = np.uint64(32)
_ANY_NUMBER = 1 << 62


@dataclass(frozen=True)
class Revision:
    """What all the nodes of an update share."""

    penalty: Penalty
    pruning: Pruning
    numbers: np.ndarray  # uint32: the number of the column of each rank
    in_turn: np.ndarray  # bool, by the rows' numbers: the old rows that are a fair sample of all
    seed: int


class RevisedNode(NamedTuple):
    weights: np.ndarray  # ascending entries
    duals: np.ndarray  # likewise, of the visited rows only
    gap: float  # of the rows in turn, before the update
    sweeps: int


def revise_node(
    revision: Revision, rows: NodeRows, child_of: np.ndarray, weights: np.ndarray, biases: np.ndarray, duals: np.ndarray
) -> RevisedNode:
    """Late rows are taken out, and the others are swept. It overwrites `weights`, and sets the `biases`.

    `duals` are the kept entries of at least the visited rows.
    """

    def kept_ascent(part: NodeBlock, block: BlockWeights, first_child: int) -> HeldAscent:
        truth = truth_bits(part.truth.label_indptr, part.truth.labels, child_of, len(biases))[first_child // LANES]
        ascent = HeldAscent(part, truth, block, _schedule(revision.seed), lambda: None)
        _fill_duals(ascent.state.duals[:-LANES].reshape(-1, block.width), duals, part.numbers, first_child)
        return ascent

    new_weights, new_duals = Entries(_ANY_NUMBER), Entries(_ANY_NUMBER)
    numbers, gap, sweeps = rows.columns.numbers(), 0.0, 0
    for first_child in range(0, len(biases), LANES):
        own_biases, sample = biases[first_child : first_child + LANES], rows.sample
        block = zero_weights("ovr-hinge", len(own_biases), sample.rows, sample.truth.weights, revision.penalty)
        left = _move_to_table(weights, revision.numbers, rows.columns.bits, revision.pruning.scale, first_child, block)
        weights = weights[:left]
        block.table[block.constant * block.width :][: len(own_biases)] = own_biases
        gap += _gap_in_turn(revision, rows, kept_ascent(sample, block, first_child))
        for part in rows:
            ascent = kept_ascent(part, block, first_child)
            take_out(part.rows, np.flatnonzero(part.late), block, ascent.state.duals)
            ascent.run(np.inf)
            new_duals.add_duals(ascent.state.duals[:-LANES].reshape(-1, block.width), part.numbers, first_child)
            sweeps += int(ascent.schedule["sweeps"])
            del ascent
        own_biases[:] = constant_weights(block, len(own_biases))
        new_weights.add_table(block, numbers, revision.pruning, first_child)
        del block
    return RevisedNode(merged(weights, new_weights.sorted()), new_duals.sorted(), gap, sweeps)


def merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two ascending arrays as one."""
    joined = np.concatenate([first, second])
    joined.sort(kind="stable")  # which finds the two runs
    return joined


def entries_of_rows(entries: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries whose columns are these numbers, one number's after another's, and each number's count."""
    firsts = numbers.astype(np.uint64) << _HALF
    starts, stops = entries.searchsorted(firsts), entries.searchsorted(firsts + (np.uint64(1) << _HALF))
    return joined_ranges(entries.view(np.uint8), 8 * starts, 8 * stops)[0].view(np.uint64), stops - starts


def _schedule(seed: int) -> np.void:
    """Momentum would also extrapolate the kept weights from 0."""
    schedule = new_schedule(HINGE, 0.0, seed, SWEEPS)
    schedule["most_momentum"] = schedule["certifies"] = 0
    return schedule


def _fill_duals(table: np.ndarray, entries: np.ndarray, numbers: np.ndarray, first_child: int) -> None:
    found, counts = entries_of_rows(entries, numbers)
    packed = found.astype(np.uint32)
    lanes = (packed & CHILD_BITS).astype(np.int64) - first_child
    own = (lanes >= 0) & (lanes < LANES)
    table[np.repeat(np.arange(len(numbers)), counts)[own], lanes[own]] = values_of(packed[own])


def _gap_in_turn(revision: Revision, rows: NodeRows, ascent: HeldAscent) -> float:
    """Estimated from the rows' sample, which the ascent is on."""
    sample = rows.sample
    state = ascent.state._replace(weights=ascent.state.weights * revision.in_turn[sample.numbers])
    factor = sum(block.counts.rows for block in rows.blocks) / len(sample.numbers)
    return factor * check(sample.rows, ascent.block, state, 0.0)[2]


@lean_kernel
def _move_to_table(
    entries: np.ndarray, numbers: np.ndarray, bits: np.ndarray, scale: np.ndarray, first_child: int, block: BlockWeights
) -> int:
    """Put in the table the entries of its columns and children. The others move to the front: returns their count."""
    left = 0
    for entry in entries:
        number, lane = numbers[entry >> _HALF], np.int64(entry & np.uint64(CHILD_BITS)) - first_child
        is_there, column = find_column(bits, number)
        if is_there and 0 <= lane < LANES:
            value = np.uint32(entry & np.uint64(VALUE_BITS)).view(np.float32)
            block.table[np.int64(column) * block.width + lane] = value / scale[number] if len(scale) else value
        else:
            entries[left] = entry
            left += 1
    return left
