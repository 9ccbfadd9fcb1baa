"""A loss's outputs as runs of leaves. A flat softmax is a tree whose every node is a leaf."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooc.simd import LANES, NOTHING, aligned_zeros


class Leaves(NamedTuple):
    """Leaves are numbered depth first, so node k has those from low[k] to high[k]. All arrays are int32."""

    parent: np.ndarray  # [nodes]; -1 for a top node
    low: np.ndarray  # [nodes]
    high: np.ndarray  # [nodes]
    node: np.ndarray  # [leaves]

    @classmethod
    def of(cls, parent: np.ndarray) -> Leaves:
        """`parent` is in depth-first preorder."""
        is_leaf = ~np.isin(np.arange(len(parent)), parent)
        low: np.ndarray = np.cumsum(is_leaf) - is_leaf
        high, lower = low + is_leaf, np.flatnonzero(is_leaf & (parent >= 0))
        while len(lower):  # a level at a time
            np.maximum.at(high, parent[lower], high[lower])
            lower = np.unique(parent[lower])
            lower = lower[parent[lower] >= 0]
        return cls(*(array.astype(np.int32) for array in (parent, low, high, np.flatnonzero(is_leaf))))


class LeafRow(NamedTuple):
    """Where a row of scores keeps each of a run of leaves.

    Each lane has a run of its own, down the vectors. A running sum over the leaves then takes only vector additions.
    """

    cells: np.ndarray  # uint32 [leaves + 1]; the last is for the end of a run
    padding: np.ndarray  # [width]: 0 in a leaf's cell, and NOTHING in the others

    @classmethod
    def of(cls, leaves: int, dtype: type) -> LeafRow:
        vectors = leaves // LANES + 1
        lanes, depths = np.divmod(np.arange(leaves + 1), vectors)
        row = cls((depths * LANES + lanes).astype(np.uint32), aligned_zeros((vectors * LANES,), dtype))
        row.padding[:] = NOTHING
        row.padding[row.cells[:-1]] = 0
        return row
