"""A chain's label pairs, of which a pass takes only those that matter. A cell is previous * span + label."""

from typing import NamedTuple

import numpy as np

from ooc.losses.base import Loss
from ooc.losses.chain.loss import NO_CELLS
from ooc.methods.prox_qn.plan import SLAB
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import padded
from ooc_ingest.base.keys import EDGE

_MARGIN = 1.001  # keeps a bound safe from the rounding of float32
_STRIDE = 4096  # columns of a gradient that are moved at once


class ColumnSet(NamedTuple):
    """One of the two parts of a working set: the columns on labels with the transitions, or those on label pairs."""

    working: WorkingSet  # on label pairs, a position is a place in `cells`
    places: np.ndarray | slice  # of its pairs in the whole working set
    cells: np.ndarray  # uint32, ascending: those that some column has a weight for
    span: int  # of a row of its scores


def split_columns(working: WorkingSet, loss: Loss) -> list[ColumnSet]:
    """The columns on labels and then, if the loss has label pairs, those on them."""
    if loss.width == loss.span:
        return [ColumnSet(working, slice(None), NO_CELLS, loss.span)]
    places = slice(int(working.indptr[working.keys.searchsorted(np.uint64(EDGE))]), working.feature_pairs)
    on_pairs = np.zeros(len(working), np.bool_)
    on_pairs[places] = True
    own = working.subset(on_pairs)
    used = np.bincount(own.positions, minlength=loss.width) > 0
    cells = (np.flatnonzero(used) - loss.span).astype(np.uint32)
    own = WorkingSet(own.keys, own.scale, own.indptr, (np.cumsum(used, dtype=np.int32) - 1)[own.positions])
    return [
        ColumnSet(working.subset(~on_pairs), np.flatnonzero(~on_pairs), NO_CELLS, loss.span),
        ColumnSet(own, places, cells, padded(len(cells))),
    ]


class ScannedCells:
    """The cells that a scan takes.

    A cell's residuals are p - y, so the gradient of a column of ones lies between -sum(y) and sum(p) over all the
    rows. Most label pairs never occur and are never predicted, and so no column can violate there.
    """

    def __init__(self, masses: np.ndarray, span: int) -> None:
        """`masses` is [2, cells]: the weighted sums of p and of y."""
        self._bounds, self._span, self._taken = masses.max(axis=0) * _MARGIN, span, NO_CELLS

    def lower(self, floor: float) -> bool:
        """Take every cell that could pass `floor`. Returns whether any is new."""
        cells = np.flatnonzero(self._bounds > floor).astype(np.uint32)
        if grows := len(cells) > len(self._taken):
            self._taken = cells
        return grows

    def of_slab(self, first: int) -> np.ndarray:
        return self._taken[slice(*self._taken.searchsorted([first - self._span, first - self._span + SLAB]))]

    def spread(self, first: int, gradient: np.ndarray) -> None:
        """Move a slab's cells from the front of `gradient` [columns, slab] to their positions."""
        lanes = self.of_slab(first).astype(np.int64) + self._span - first
        for start in range(0, len(gradient), _STRIDE):
            part = gradient[start : start + _STRIDE]
            front = part[:, : len(lanes)].copy()
            part[:] = 0
            part[:, lanes] = front
