"""A working set's weights as the exact kernels take them, and the way back for its gradient."""

import numpy as np

from ooc.methods.prox_qn.passes.pack import DENSE, SPARSE, PackLayout
from ooc.methods.prox_qn.sampled.exact import LeafWeights, NodeLists, RowBuffers
from ooc.methods.prox_qn.sampled.leaves import LeafRow, Leaves
from ooc.methods.prox_qn.sampled.plan import TABLE_CELLS
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import LANES, aligned_zeros

_LEAVES_PER_ENTRY = 10  # a listed weight costs about as much as this many leaves of a table


def leaf_layout(working: WorkingSet, leaves: Leaves) -> PackLayout:
    kinds = np.full(len(working.keys), SPARSE)
    long = np.flatnonzero(working.sizes * _LEAVES_PER_ENTRY >= len(leaves.node))
    kinds[long[np.argsort(-working.sizes[long], kind="stable")][: TABLE_CELLS // len(leaves.node)]] = DENSE
    return PackLayout(working.keys, kinds, np.zeros(len(kinds), np.int64))


class LeafProducts:
    """Lays out weights for a run of leaves, and reads back their gradient.

    `working` is any subset of what was packed.
    """

    def __init__(
        self, working: WorkingSet, layout: PackLayout, leaves: Leaves, run: tuple[int, int], dtype: type
    ) -> None:
        (first, stop), self.dtype, self.pairs = run, dtype, len(working)
        self.row = LeafRow.of(stop - first, dtype)
        columns = np.repeat(np.searchsorted(layout.keys, working.keys).astype(np.int32), working.sizes)
        low, high = (np.clip(ends[working.positions], first, stop) - first for ends in (leaves.low, leaves.high))
        is_dense = layout.kinds == DENSE
        self._dense, self._listed = (np.flatnonzero((high > low) & (is_dense[columns] == kind)) for kind in (1, 0))
        self._shape = int(is_dense.sum()), len(self.row.cells)
        starts = layout.slots[columns[self._dense]].astype(np.int64) * self._shape[1]
        self._runs = starts + low[self._dense], starts + high[self._dense]
        ends = np.searchsorted(columns[self._listed], np.arange(len(is_dense) + 1))
        self._lists = ends, self.row.cells[low[self._listed]], self.row.cells[high[self._listed]]

    def weights(self, w: np.ndarray) -> LeafWeights:
        """Zeros are left out of the lists."""
        steps = np.zeros(self._shape)
        np.add.at(steps.reshape(-1), self._runs[0], w[self._dense])
        np.subtract.at(steps.reshape(-1), self._runs[1], w[self._dense])
        table = aligned_zeros((len(steps), len(self.row.padding)), self.dtype)
        table[:, self.row.cells[:-1]] = np.cumsum(steps, axis=1, out=steps)[:, :-1]
        ends, low, high = self._lists
        listed: np.ndarray = w[self._listed].astype(self.dtype)
        kept = np.flatnonzero(listed)
        return LeafWeights(table, NodeLists(np.searchsorted(kept, ends), low[kept], high[kept], listed[kept]))

    def zero_sums(self, dtype: type) -> LeafWeights:
        table = aligned_zeros((self._shape[0], len(self.row.padding)), dtype)
        return LeafWeights(table, NodeLists(*self._lists, np.zeros(len(self._listed), dtype)))

    def gradient(self, sums: LeafWeights) -> np.ndarray:
        running, result = np.zeros(self._shape), np.zeros(self.pairs)
        np.cumsum(sums.table[:, self.row.cells[:-1]], axis=1, out=running[:, 1:])
        result[self._dense] = running.take(self._runs[1]) - running.take(self._runs[0])
        result[self._listed] = sums.lists.values
        return result

    def buffers(self) -> RowBuffers:
        width = len(self.row.padding)
        return RowBuffers(*(aligned_zeros((size,), self.dtype) for size in (width, width, width, LANES)))
