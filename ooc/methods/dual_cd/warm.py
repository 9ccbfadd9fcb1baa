"""Starting dual ascent from a model's weights, which may be pruned, or be for other rows or another penalty.

The weights imply a dual for each row. But the table that those duals add up to is far from the weights in the frequent
columns, where the errors of many rows add up, and the first rows of a sweep would take large steps to mend it. So those
columns start at the weights, and move to the duals' sum a little at a time: every row of the first sweep takes a share.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ooc.data.sparse_rows import SparseRows
from ooc.methods.dual_cd.passes import BlockWeights, RowDuals, check, sweep, table_penalty
from ooc.methods.dual_cd.schedule import list_weighted
from ooc.simd import aligned_zeros
from ooc_ingest.base.jit import lean_kernel


@dataclass
class WarmStart:
    """Call `imply_duals` on all rows, then `conclude`, then `release` before each part of the first sweep."""

    block: BlockWeights
    model: np.ndarray  # the weights, laid out as the table; later, what each release adds to the table's start
    ratio: float = 1.0  # by which the caller must multiply the implied duals
    loss: float = 0.0  # of the rows that `add_loss` has seen

    @classmethod
    def of(cls, block: BlockWeights, labels: np.ndarray, weights: Iterable[np.ndarray]) -> WarmStart | None:
        """Make a start from entries whose columns are the table's. Returns None if there are none."""
        model = None
        lane_of = np.zeros(int(labels[-1]) + 1, np.int64)
        lane_of[labels] = np.arange(len(labels))
        for entries in weights:
            model = aligned_zeros(block.table.shape, block.table.dtype) if model is None else model
            _fill(entries, lane_of, block.width, model)
        return None if model is None else cls(block, model)

    def imply_duals(self, rows: SparseRows, state: RowDuals) -> None:
        """Give each row its best dual with the weights held still, and only its singletons free. They start at 0."""
        held = rows._replace(squares=np.repeat(rows.squares[:, 1:], 2, axis=1))
        sweep(
            held,
            self.block._replace(table=self.model, threshold=0.0, damping=1.0),
            state,
            list_weighted(state),
            0,
            0.0,
            1.0,
        )

    def add_loss(self, rows: SparseRows, state: RowDuals, factor: float = 1.0) -> None:
        """After `imply_duals`, count in these rows' loss at the weights, times `factor`."""
        self.loss += factor * check(rows, self.block._replace(table=self.model, threshold=0.0), state, 0.0)[1]

    def objective(self) -> float:
        """The weights' objective with each singleton at its best, so the model's own is no lower.

        Call it before `conclude`.
        """
        squares = table_penalty(self.block._replace(table=self.model, threshold=0.0))
        return self.loss + squares + self.block.l2 * self.block.threshold * _absolute_sum(self.model)

    def conclude(self, parts: int, nonzeros: int) -> None:
        table, model, threshold = self.block.table, self.model, self.block.threshold
        # At an optimum the two are equal. If the penalty is now weaker, the duals are too large by their ratio.
        implied = float(table @ model)
        wanted = float(model @ model) + (threshold * _absolute_sum(model) if threshold else 0.0)
        self.ratio = wanted / implied if implied > wanted else 1.0
        table *= self.ratio
        frequent = slice(max(nonzeros // (8 * parts), 64) * self.block.width)
        weights, sums = model[frequent], table[frequent]
        start = np.where(weights != 0, weights + threshold * np.sign(weights), np.clip(sums, -threshold, threshold))
        self.model, table[frequent] = (sums - start) / parts, start

    def release(self) -> None:
        self.block.table[: len(self.model)] += self.model


@lean_kernel
def _fill(entries: np.ndarray, lane_of: np.ndarray, width: int, table: np.ndarray) -> None:
    for entry in entries:
        table[np.uint64(entry.column * width + lane_of[entry.output])] = entry.value


def _absolute_sum(values: np.ndarray) -> float:
    return sum(float(np.abs(values[first : first + (1 << 16)]).sum()) for first in range(0, len(values), 1 << 16))
