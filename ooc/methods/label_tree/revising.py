"""Bringing one node's kept weights and duals up to date, by sweeps of just the rows that an update visits.

The other rows' duals stay as they are, so nothing would hold the weights of frequent features where those rows want
them, and the visited rows would fit them to a small sample. So a column's steps are damped by the curvature that the
other rows add, as a Newton step would be, and the rows take only a few short steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc.data.packed_rows import NUMBER
from ooc.data.sparse_rows import SparseRows
from ooc.methods.dual_cd.passes import HINGE, BlockWeights, check
from ooc.methods.dual_cd.revising import sweep_taking_out
from ooc.methods.dual_cd.schedule import SHORT_STEP, new_schedule
from ooc.methods.dual_cd.solver import zero_weights
from ooc.methods.label_tree.listing import Entries, Pruning, constant_weights
from ooc.methods.label_tree.node_ascent import HeldAscent
from ooc.methods.label_tree.node_columns import find_column
from ooc.methods.label_tree.node_rows import NodeBlock, NodeRows, truth_bits
from ooc.model.nodes import CHILD_BITS, LAST_BIT, VALUE_BITS, NodeBytes
from ooc.penalties.base import Penalty
from ooc.prediction.beam_kernels import UNKNOWN
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import lean_kernel

SWEEPS, SWEEPS_OF_EVERY_ROW = 2, 4
_FREQUENT_ROWS = 4  # of a block, that a column must have for its curvature to be estimated
_CURVATURE = 0.03  # of a row's loss for one child, on average: it is 2 within the margin, where few rows are
_GAP_ROWS = 500  # of a block, that estimate its gap
_PIECE = 1 << 19  # weights
_HELD_ENTRIES = 1 << 20
_NO_SCALE = np.empty(0, np.float32)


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
    revisited: float  # the share of the old rows that are in turn
    sweeps: int
    seed: int
    scratch: Path


class RevisedNode(NamedTuple):
    weights: NodeBytes
    duals: NodeBytes
    gap: float  # of the rows in turn, before the update
    sweeps: int


class NodeReviser:
    """Takes a node's late rows out, and sweeps the others. `child_of` gives the child that a label is under."""

    def __init__(self, revision: Revision, rows: NodeRows, child_of: np.ndarray, weights: Kept, duals: Kept) -> None:
        self._revision, self._rows, self._child_of = revision, rows, child_of
        self._weights, self._duals = weights.weights, duals.weights
        self._new_weights = Entries(math.inf, revision.scratch, _HELD_ENTRIES)
        self._new_duals = Entries(math.inf, revision.scratch, _HELD_ENTRIES)
        self._gap, self._sweeps = 0.0, 0
        self._random = np.random.default_rng(revision.seed)

        self._table_rows = np.empty(len(weights.columns), np.uint32)
        _find_table_rows(weights.columns, revision.numbers, rows.columns.bits, self._table_rows)
        add_kept(self._new_weights, weights, self._table_rows == UNKNOWN)

        self._visited = np.concatenate([block.read().heads().field(NUMBER) for block in rows.blocks])
        places = np.full(len(revision.in_turn), UNKNOWN, np.uint32)
        places[self._visited] = np.arange(len(self._visited))
        self._dual_rows = places[duals.columns]
        add_kept(self._new_duals, duals, self._dual_rows == UNKNOWN)

        self._damping = self._column_damping()
        self._constant_damping, self._damping[-1] = float(self._damping[-1]) ** 2, 1  # The solver damps that itself.

    def _column_damping(self) -> np.ndarray:
        """Multiplying a column's values by this, and dividing its weights, leaves it the right share of each step."""
        revision, part = self._revision, self._rows.block(0)
        counts, squares = np.zeros(self._rows.width, np.int32), np.zeros(self._rows.width, np.float32)
        _sum_squares(part.rows, part.truth.weights * revision.in_turn[part.numbers], counts, squares)
        unvisited = len(self._visited) / len(part.numbers) * (1 / revision.revisited - 1)  # for each of those rows
        curvatures = squares * (counts >= _FREQUENT_ROWS) * np.float32(_CURVATURE * unvisited / revision.penalty.l2)
        return 1 / np.sqrt(1 + curvatures)

    def revise(self, biases: np.ndarray, old_children: int, lanes: int) -> RevisedNode:
        """Works on `lanes` children at a time, and sets their `biases`.

        Those after the `old_children` are new. No row holds their weights yet, so they are not damped.
        """
        cuts = sorted({*range(0, len(biases), lanes), old_children, len(biases)})
        for first, stop in pairwise(cuts):
            self._revise_group(first, biases[first:stop], len(biases), is_damped=first < old_children)
        del self._weights, self._duals, self._table_rows, self._dual_rows
        return RevisedNode(self._new_weights.encoded(), self._new_duals.encoded(), self._gap, self._sweeps)

    def _revise_group(self, first_child: int, biases: np.ndarray, children: int, is_damped: bool) -> None:
        revision, sample, numbers = self._revision, self._rows.sample, self._rows.columns.numbers()
        pruning = revision.pruning
        block = zero_weights("ovr-hinge", len(biases), sample.rows, sample.truth.weights, revision.penalty)
        table = block.table[:-LANES].reshape(-1, block.width)
        duals = np.zeros((len(self._visited) + 1, block.width), np.float32)
        damped = np.flatnonzero(self._damping < 1) if is_damped else np.empty(0, np.int64)
        if is_damped:
            block = block._replace(damping=min(block.damping, self._constant_damping))
            factors = 1 / pruning.scale[numbers] if len(pruning.scale) else _NO_SCALE
            _spread(self._weights, self._table_rows, factors, first_child, block.width, block.table)
            _spread(self._duals, self._dual_rows, _NO_SCALE, first_child, block.width, duals.reshape(-1))
            table[block.constant, : len(biases)] = biases
        table[damped] /= self._damping[damped, None]
        first_row = 0
        for part in self._rows:
            truth = truth_bits(part.truth.label_indptr, part.truth.labels, self._child_of, children)
            own_truth = truth[first_child // LANES] >> first_child % LANES
            own_duals = duals[first_row : first_row + len(part.numbers)]
            self._sweep(self._damped(part) if is_damped else part, own_truth, block, own_duals)
            first_row += len(part.numbers)
            del part
        table[damped] *= self._damping[damped, None]
        self._new_duals.add_duals(duals[:-1], self._visited, pruning, first_child)
        self._new_weights.add_table(block, numbers, pruning, first_child)
        biases[:] = constant_weights(block, len(biases))

    def _damped(self, part: NodeBlock) -> NodeBlock:
        rows = part.rows._replace(values=np.empty_like(part.rows.values), squares=part.rows.squares.copy())
        _scale_columns(part.rows.values, self._damping, rows)
        return part._replace(rows=rows)

    def _sweep(self, part: NodeBlock, truth: np.ndarray, block: BlockWeights, duals: np.ndarray) -> None:
        schedule = new_schedule(HINGE, 0.0, self._revision.seed, self._revision.sweeps - 1)
        schedule["relax"], schedule["certifies"] = SHORT_STEP, 0
        schedule["most_momentum"] = 0  # which would also extrapolate the kept weights from 0
        ascent = HeldAscent(part, truth, block, schedule, lambda: None)
        state = ascent.state
        state.duals[: duals.size] = duals.reshape(-1)
        step = len(duals) // _GAP_ROWS + 1
        is_measured = self._revision.in_turn[part.numbers] & (np.arange(len(duals)) % step == 0)
        self._gap += step * check(part.rows, block, state._replace(weights=state.weights * is_measured), 0.0)[2]
        sweep_taking_out(part.rows, np.flatnonzero(part.late), block, state, self._random)
        ascent.run(math.inf)
        duals[:] = state.duals[: duals.size].reshape(duals.shape)
        self._sweeps += 1 + int(schedule["sweeps"])


def add_kept(entries: Entries, kept: Kept, wanted: np.ndarray) -> None:
    """Add the entries of the kept columns that a mask marks, but for columns that have gone."""
    piece, column = np.empty(min(_PIECE, len(kept.weights)), np.uint64), 0
    for first in range(0, len(kept.weights), _PIECE):
        column, count = _list_kept(kept.columns, wanted, column, kept.weights[first : first + _PIECE], piece)
        entries.add(piece[:count].copy())


def without_children(kept: Kept, stays: np.ndarray) -> Kept:
    """Only the weights of the children that a mask marks, which then have consecutive places."""
    if stays.all():
        return kept
    is_last = kept.weights & LAST_BIT > 0
    chosen = stays[kept.weights & CHILD_BITS]
    owners, weights = (np.cumsum(is_last, dtype=np.uint32) - is_last)[chosen], kept.weights[chosen]
    is_last = np.diff(owners, append=np.uint32(len(kept.columns))) > 0
    places = np.cumsum(stays, dtype=np.uint32) - stays
    weights = weights & np.uint32(VALUE_BITS) | places[weights & CHILD_BITS] | is_last * np.uint32(LAST_BIT)
    return Kept(kept.columns[owners[is_last]], weights)


@lean_kernel
def _sum_squares(rows: SparseRows, weights: np.ndarray, counts: np.ndarray, squares: np.ndarray) -> None:
    """For each column, count the rows that have a weight, and sum their weighted squares."""
    for row in range(len(weights)):
        if weights[row] > 0:
            for at in unsigned_range(rows.indptr[row], rows.ends[row]):
                counts[rows.columns[at]] += 1
                squares[rows.columns[at]] += weights[row] * rows.values[at] * rows.values[at]


@lean_kernel
def _scale_columns(values: np.ndarray, factors: np.ndarray, rows: SparseRows) -> None:
    """Give rows that have no singletons these values, times their columns' factors."""
    for row in range(len(rows.ends)):
        squares = np.float32(0)
        for at in unsigned_range(rows.indptr[row], rows.ends[row]):
            value = values[at] * factors[rows.columns[at]]
            rows.values[at], squares = value, squares + value * value
        rows.squares[row, 0] = squares


@lean_kernel
def _find_table_rows(ranks: np.ndarray, numbers: np.ndarray, bits: np.ndarray, table_rows: np.ndarray) -> None:
    """Where the node's table has each of the kept columns, or UNKNOWN."""
    for place in range(len(ranks)):
        table_rows[place] = UNKNOWN
        if ranks[place] != UNKNOWN:
            is_there, row = find_column(bits, numbers[ranks[place]])
            table_rows[place] = np.uint32(row) if is_there else np.uint32(UNKNOWN)


@lean_kernel
def _spread(
    weights: np.ndarray, table_rows: np.ndarray, factors: np.ndarray, first_child: int, width: int, table: np.ndarray
) -> None:
    """Put in a table those of the packed weights that are for `width` children, times their table row's factor.

    The others go to the table's last cell, since a branch would often be mispredicted.
    """
    column, spare = np.uint64(0), np.uint64(len(table) - 1)
    for weight in weights:
        row, lane = np.uint64(table_rows[column]), np.uint64(np.int64(weight & CHILD_BITS) - first_child)
        is_wanted = (row != UNKNOWN) & (lane < np.uint64(width))
        value = np.uint32(weight & VALUE_BITS).view(np.float32)
        if len(factors) and is_wanted:
            value *= factors[row]
        table[spare - (spare - row * np.uint64(width) - lane) * np.uint64(is_wanted)] = value
        column += np.uint64(weight & LAST_BIT != 0)
    table[spare] = 0


@lean_kernel
def _list_kept(
    columns: np.ndarray, wanted: np.ndarray, first_column: int, weights: np.ndarray, entries: np.ndarray
) -> tuple[Any, Any]:
    """The weights start in `first_column`. Returns the column that follows them, and the count of the entries."""
    column, count = np.uint64(first_column), np.uint64(0)
    for weight in weights:
        entries[count] = np.int64(columns[column]) << 32 | weight & (VALUE_BITS | CHILD_BITS)
        count += np.uint64(wanted[column] & (columns[column] != UNKNOWN))
        column += np.uint64(weight & LAST_BIT != 0)
    return np.int64(column), np.int64(count)
