"""How prox-newton spends the budget: whether the matrix stays in memory, and how many labels are solved at once."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.data.rows import loading_bytes, row_bytes
from ooc.methods.label_blocks.plan import BlockPlan, first_that_fits, writing_bytes
from ooc.methods.prox_newton.matrix import MOVED_NONZEROS
from ooc.simd import LANES
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset

_RUN_NONZEROS = 1 << 20
_WEIGHT_BYTES = 128  # a working weight: six float64 tables, twice while the columns change, and temporaries
_WORKING_COLUMN_BYTES = 64  # besides its weights


@dataclass(frozen=True)
class ColumnPlan(BlockPlan):
    capacity: int  # a block's working weights, zero or not
    run_nonzeros: int  # 0 if the matrix stays in memory
    matrix_room: int  # otherwise, for the runs that do
    copy_room: int  # and for each block's copies of its working columns


def plan_columns(store: Dataset, outputs: int, elastic: bool, dtype: Any, budget: Budget, free: int) -> ColumnPlan:
    """`free` is what the budget had before the Columns were made."""
    plans = functools.partial(_plans, store, outputs, elastic, np.dtype(dtype).itemsize)
    return first_that_fits(plans, budget, free, "prox-newton", "--solver prox-qn")


def _plans(store: Dataset, outputs: int, elastic: bool, item: int, room: int) -> list[tuple[ColumnPlan, int]]:
    rows, columns, true = store.rows, store.features + 1, int(store.label_counts.sum())
    # The columns' keys, numbers, ranks, scales, lengths, reach and counts of weights. The truth, and a common start.
    room -= (36 + item) * columns + (8 + 2 * item) * rows + 4 * true + 40 * outputs
    segment = max(row_bytes([part], np.dtype(f"f{item}")) for part in store.segments)
    loading = max(segment + loading_bytes(store.segments) + 56 * MOVED_NONZEROS + 32 * columns, 36 * (true + rows))
    whole = (4 + item) * (store.nonzeros + rows) + 8 * columns
    run = (4 + item) * min(_RUN_NONZEROS + rows, store.nonzeros + rows + 2 * columns)
    support = columns if elastic else min(columns, 2 * rows + 4096)  # L1 alone leaves a label no more weights than rows
    plans = []
    for lanes in sorted({min(LANES >> k, outputs) for k in range(5)})[::-1]:
        for held in (True, False):
            each = _WEIGHT_BYTES + _WORKING_COLUMN_BYTES // lanes
            capacity = max(min(columns * lanes, room // 6 // each), support, 1)
            fixed = each * capacity + 30 * columns + 18 * rows + (0 if held else 3 * run) + MB
            shared = room - writing_bytes(store) - whole * held
            spare = 0 if held else max(shared - fixed - 4 * item * rows * lanes, 0)
            matrix_room, copy_room = max(min(spare // 2, room - loading - 2 * run), 0), spare // 6
            plan = ColumnPlan(
                row_blocks=0,
                lanes=lanes,
                room=shared - matrix_room,
                lane_bytes=4 * item * rows,
                other_bytes=fixed + copy_room,
                capacity=capacity,
                run_nonzeros=0 if held else _RUN_NONZEROS,
                matrix_room=matrix_room,
                copy_room=copy_room,
            )
            plans.append((plan, max(plan.block_bytes - plan.room, loading + (whole if held else run) - room)))
    return plans
