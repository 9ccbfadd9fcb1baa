"""How the dual solver spends the budget: whether the rows stay in memory, and how many labels are solved at once."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.data.rows import loading_bytes, row_bytes
from ooc.methods.dual_cd.solver import table_width
from ooc.methods.label_blocks.plan import BlockPlan, first_that_fits, writing_bytes
from ooc.simd import LANES
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset

_BLOCK_NONZEROS = 1 << 21
_BLOCK_DUALS = 1 << 19


@dataclass(frozen=True)
class DualPlan(BlockPlan):
    has_copies: bool = True  # of the tables. Without room for them, momentum uses scratch and a solve starts cold.


def plan_dual(
    store: Dataset, loss: str, outputs: int, shared: int, dtype: Any, budget: Budget, free: int, is_brief: bool = False
) -> DualPlan:
    """`shared` is the number of columns in the table. `free` is what the budget had before the Columns were made.

    A solve that `is_brief` is cold and takes few sweeps. If its rows are streamed, more labels then share each pass.
    """
    plans = functools.partial(_plans, store, loss, outputs, shared, np.dtype(dtype).itemsize, is_brief)
    instead = "--model ovr-hinge, or another --solver" if loss == "softmax" else "another --solver"
    return first_that_fits(plans, budget, free, "dual", instead)


def _plans(
    store: Dataset, loss: str, outputs: int, shared: int, item: int, is_brief: bool, room: int
) -> list[tuple[DualPlan, int]]:
    """The ways to go, fastest first, and the bytes that each lacks."""
    dtype = np.dtype(f"f{item}")
    room -= (20 + 2 * item) * store.features  # the columns, where their weights are found, and their counts
    beside = writing_bytes(store)
    whole, loading = row_bytes(store.segments, dtype), loading_bytes(store.segments)
    largest = max(row_bytes([segment], dtype) for segment in store.segments)
    held, streamed = [], []
    for lanes in [outputs] if loss == "softmax" else sorted({min(LANES >> k, outputs) for k in range(5)})[::-1]:
        other = (26 + 3 * item) * store.rows + 4 * MB
        plan = DualPlan(0, lanes, room - whole - beside, 2 * (shared + store.rows) * item, other)
        setup = max(loading + 16 * store.rows, 40 * (store.features - shared) + (4 + item) * store.features)
        held.append((plan, max(plan.block_bytes - plan.room, setup - (room - whole))))

        duals = store.rows * max(table_width(lanes), LANES)
        blocks = max(-(-store.nonzeros // _BLOCK_NONZEROS), -(-duals // _BLOCK_DUALS), 1)
        loaded = 5 * whole // (2 * blocks) + MB  # packed, unpacked and its active part, with room for chance
        plan = DualPlan(blocks, lanes, room - loaded - beside, 2 * (shared + 4 * store.rows // blocks) * item, MB)
        if is_brief and plan.bytes_for(outputs) > plan.room:
            plan = replace(plan, lane_bytes=plan.lane_bytes - shared * item, has_copies=False)
        streamed.append((plan, max(plan.block_bytes - plan.room, loading + 2 * largest - room)))
    # Half the lanes take twice the passes, which is about what reading the rows from scratch costs.
    return [*held[:2], *streamed[:1], *held[2:3], *streamed[1:2], *held[3:], *streamed[2:]]
