"""Where a working set's pairs lie in a pack, and the products that follow from that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc.losses.base import Loss
from ooc.methods.prox_qn.passes.lists import add_listed_gradient, add_listed_scores
from ooc.methods.prox_qn.passes.masks import BAND, add_masked_gradient, add_masked_scores
from ooc.methods.prox_qn.passes.pack import DENSE, MASKED, SPARSE, PackLayout, Tile
from ooc.methods.prox_qn.passes.products import table_width, tile_gradient, tile_scores
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import aligned_zeros


class PackedWeights(NamedTuple):
    """A point, as the kernels and the loss take it. Zeros are left out of the lists."""

    sparse: tuple[np.ndarray, np.ndarray, np.ndarray]  # ends, positions, values
    masked: tuple[np.ndarray, np.ndarray, np.ndarray]  # ends, columns, values
    transitions: np.ndarray


class PackedProducts:
    """Sums come in four parts: those of dense, sparse and masked columns, and of transitions."""

    def __init__(self, working: WorkingSet, layout: PackLayout, loss: Loss, dtype: type) -> None:
        self.loss, self.dtype, self.pairs = loss, dtype, len(working)
        count, slots = working.feature_columns, layout.slots
        columns = np.repeat(np.searchsorted(layout.keys, working.keys[:count]), working.sizes[:count])
        dense, sparse, masked = (np.flatnonzero(layout.kinds[columns] == kind) for kind in (DENSE, SPARSE, MASKED))
        masked = masked[np.argsort(working.positions[masked], kind="stable")]
        self.places = dense, sparse, masked, np.arange(len(columns), len(working))
        self.table = aligned_zeros((int((layout.kinds == DENSE).sum()), table_width(loss.outputs)), dtype)
        self._cells = slots[columns[dense]].astype(np.int64) * self.table.shape[1] + working.positions[dense]
        self._sparse = np.searchsorted(columns[sparse], np.arange(len(slots) + 1)), working.positions[sparse]
        self._masked = np.searchsorted(working.positions[masked], np.arange(loss.span + 1)), slots[columns[masked]]

    def weights(self, w: np.ndarray) -> PackedWeights:
        """Lay out `w` as the products take it, and load the dense columns' weights into `table`."""
        dense, sparse, masked, last = self.places
        self.table.reshape(-1)[self._cells] = w[dense]
        transitions = np.zeros((self.loss.transition_rows, self.loss.span))
        transitions[:, : self.loss.outputs] = w[last].reshape(-1, self.loss.outputs)
        return PackedWeights(
            self._nonzero(w[sparse], *self._sparse), self._nonzero(w[masked], *self._masked), transitions
        )

    def _nonzero(self, w: np.ndarray, ends: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not len(w):
            return ends, where, w.astype(self.dtype)
        before = np.zeros(len(w) + 1, ends.dtype)
        np.cumsum(kept := w != 0, out=before[1:])
        kept = np.flatnonzero(kept)
        return before.take(ends), where.take(kept), w.take(kept).astype(self.dtype)

    def scores(
        self, tile: Tile, columns: Sequence[np.ndarray], start: int, weights: PackedWeights, out: np.ndarray
    ) -> None:
        """Compute the scores of a tile's rows from `start` on. `columns` are the first four arrays of its record."""
        indptr, slots, values, bits = columns
        tile_scores(indptr[2 * start :], slots, values, self.table, out)
        if len(self.places[SPARSE]):
            add_listed_scores((indptr[2 * start :], slots, values), weights.sparse, out)
        if bits.shape[1]:
            add_masked_scores(bits, tile.first_row % BAND + start, *weights.masked, out)

    def zero_sums(self, table: np.ndarray) -> list[np.ndarray]:
        """Sums for `add_gradient`, in a thread's own `table`."""
        table[:] = 0
        return [table, *(np.zeros(len(places), self.dtype) for places in self.places[1:3])]

    def add_gradient(
        self, tile: Tile, columns: Sequence[np.ndarray], start: int, residual: np.ndarray, sums: list[np.ndarray]
    ) -> None:
        indptr, slots, values, bits = columns
        tile_gradient(indptr[2 * start :], slots, values, sums[0], residual)
        if len(self.places[SPARSE]):
            add_listed_gradient((indptr[2 * start :], slots, values), (*self._sparse, sums[1]), residual)
        if bits.shape[1]:
            add_masked_gradient(bits, tile.first_row % BAND + start, *self._masked, sums[2], residual)

    def parts(self, sums: list[np.ndarray], transitions: np.ndarray) -> list[np.ndarray]:
        """One array for each of `places`."""
        return [sums[0].reshape(-1).take(self._cells), *sums[1:], transitions[:, : self.loss.outputs].reshape(-1)]
