"""The softmax over each row's sampled leaves, as a function of a change in the weights.

An entry says that a weight, times a value, adds to a run of a sample's leaves. Entries are listed once for a sample, so
an evaluation has nothing to search for.
"""

import math
from typing import NamedTuple

import numpy as np

from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.passes.pack import first_from
from ooc.methods.prox_qn.sampled.exact import Sample
from ooc.methods.prox_qn.sampled.leaves import Leaves
from ooc.simd import LANES, exp, load, store, unsigned_range
from ooc_ingest.base.jit import lean_kernel

SAMPLE_LEAVES = (1 << 16) - 1  # the most in one Sample, so that a place fits in 16 bits


class Nodes(NamedTuple):
    """For each row of a sample, the nodes above some of its leaves but not all."""

    indptr: np.ndarray  # uint32 [rows + 1]
    nodes: np.ndarray  # uint32
    runs: np.ndarray  # uint32: the place of the node's first leaf, and in the upper 16 bits that after its last


class SampleEntries(NamedTuple):
    pairs: np.ndarray  # uint32: places in the working set
    runs: np.ndarray  # uint32, as in Nodes
    values: np.ndarray  # float32; empty for all ones


def nodes_of(sample: Sample, leaves: Leaves) -> Nodes:
    room = 4 * len(sample.leaves)
    while True:
        found = Nodes(np.zeros_like(sample.indptr), np.empty(room, np.uint32), np.empty(room, np.uint32))
        if (count := _list_nodes(sample.indptr, sample.leaves, leaves, found)) <= room:
            return Nodes(found.indptr, found.nodes[:count], found.runs[:count])
        room = count


@lean_kernel
def _list_nodes(indptr: np.ndarray, sampled: np.ndarray, leaves: Leaves, out: Nodes) -> int:
    """Returns their count, even if they don't fit."""
    count = 0
    for row in range(len(indptr) - 1):
        start, stop, previous = np.int64(indptr[row]), np.int64(indptr[row + 1]), -1
        for first in range(start, stop):
            node, end = leaves.node[sampled[first]], first + 1
            while node >= 0 and leaves.low[node] > previous:  # the rest of the path was listed with that leaf
                while end < stop and sampled[end] < leaves.high[node]:
                    end += 1
                if end - first == stop - start:
                    break
                if count < len(out.nodes):
                    out.nodes[count], out.runs[count] = node, first | end << 16
                count += 1
                node = leaves.parent[node]
            previous = sampled[first]
        out.indptr[row + 1] = count
    return count


@lean_kernel
def list_entries(
    columns: Packed, pairs: tuple, first_row: int, found: Nodes, lookup: np.ndarray, column: int, out: SampleEntries
) -> tuple[int, int]:
    """List entries from `column` on, until `out` may not hold the next column's. Returns that column and their count.

    `pairs` has the range of each column's pairs, and their nodes. `lookup` [nodes] is -1 before and after.
    """
    (indptr, rows, values), (starts, stops, positions), (ends, nodes, runs) = columns, pairs, found
    count, last_row = np.uint64(0), first_row + len(ends) - 1
    while column < len(starts):
        p = first_from(rows, indptr[column], indptr[column + 1], first_row)
        if p < indptr[column + 1] and rows[p] < last_row:
            if len(out.pairs) - count <= len(nodes):
                return column, int(count)
            for pair in unsigned_range(starts[column], stops[column]):
                lookup[np.uint32(positions[pair])] = pair
            while p < indptr[column + 1] and rows[np.uint64(p)] < last_row:
                row, listed = np.uint64(rows[np.uint64(p)] - first_row), count
                for at in unsigned_range(ends[row], ends[row + np.uint64(1)]):
                    out.pairs[count], out.runs[count] = lookup[nodes[at]], runs[at]
                    count += np.uint64(lookup[nodes[at]] >= 0)
                if len(values):
                    for at in range(listed, count):
                        out.values[at] = values[p]
                p += 1
            for pair in unsigned_range(starts[column], stops[column]):
                lookup[np.uint32(positions[pair])] = -1
        column += 1
    return column, int(count)


@lean_kernel
def add_scores(pairs: np.ndarray, runs: np.ndarray, values: np.ndarray, change: np.ndarray, steps: np.ndarray) -> None:
    """Add to the differences between each sampled leaf's change of score and the last's.

    It takes the fields of SampleEntries one by one, since numba is slow to find a tuple's type.
    """
    for at in unsigned_range(0, len(pairs)):
        step = change[pairs[at]] * values[at] if len(values) else change[pairs[at]]
        steps[np.uint32(runs[at] & 0xFFFF)] += step
        steps[np.uint32(runs[at] >> 16)] -= step


@lean_kernel
def sampled_softmax(sample: Sample, steps: np.ndarray, sums: np.ndarray) -> float:
    """Returns the change in the loss. Fills `sums` with the weighted residual's sum before each leaf.

    The leaves that a share has borrowed b from may not follow it, so its growth g over the true leaf's costs a further
    u^2 / (2 + u), with u = b max(g - 1, 0). Both arrays have LANES more places than there are leaves.
    """
    indptr, truth, weights, _, shares, borrowed = sample
    score, loss = 0.0, 0.0
    for row in range(len(weights)):
        places, top = unsigned_range(indptr[row], indptr[row + 1]), -np.inf
        for at in places:
            score += steps[at]
            steps[at], top = score, max(top, score)
        for at in places:
            steps[at] -= top
    for k in range(0, len(shares), LANES):
        store(sums, k, exp(load(steps, k)))
    for row in range(len(weights)):
        places, before, partition = unsigned_range(indptr[row], indptr[row + 1]), 0.0, 0.0
        for at in places:
            before += shares[at]
            partition += shares[at] * sums[at]
        if partition > 0:
            own, inverse, pull = math.log(partition / before) - steps[truth[row]], 1 / max(sums[truth[row]], 1e-12), 1.0
            for at in places:
                growth = sums[at] * inverse
                u = borrowed[at] * max(growth - 1, 0.0)
                v = u / (2 + u)
                slope = v * (2 - v) * borrowed[at] * growth
                own, pull = own + u * v, pull + slope
                steps[at] = shares[at] * sums[at] / partition + slope
            steps[truth[row]] -= pull
            loss, running = loss + weights[row] * own, 0.0
            for at in places:
                sums[at], running = running, running + weights[row] * steps[at]
    sums[len(shares)] = 0
    return loss


@lean_kernel
def add_gradient(
    pairs: np.ndarray, runs: np.ndarray, values: np.ndarray, sums: np.ndarray, inverses: np.ndarray, out: np.ndarray
) -> None:
    """Add to out[0], and the Hessian's diagonal to out[1] if there is one: `inverses` is 1 / each leaf's row weight."""
    for at in unsigned_range(0, len(pairs)):
        residual = sums[np.uint32(runs[at] >> 16)] - sums[np.uint32(runs[at] & 0xFFFF)]
        out[0, pairs[at]] += residual * values[at] if len(values) else residual
    for at in unsigned_range(0, len(pairs) * (len(out) - 1)):
        first = np.uint32(runs[at] & 0xFFFF)
        size = abs(sums[np.uint32(runs[at] >> 16)] - sums[first])
        variance = abs(size - size * size * inverses[first])  # c p (1 - p), whichever the truth is
        out[1, pairs[at]] += variance * values[at] * values[at] if len(values) else variance
