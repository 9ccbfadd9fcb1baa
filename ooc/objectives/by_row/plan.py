"""How the dual solver spends the budget: whether the rows stay in memory, and how many labels are solved at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.objectives.by_row.finished import MERGED_WEIGHTS
from ooc.objectives.by_row.rows import loading_bytes, row_bytes
from ooc.simd import LANES
from ooc.solvers.dual.solver import table_width
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB

if TYPE_CHECKING:
    from ooc_ingest.store import Store

_PROCESS = 200 * MB  # the interpreter and the kernels, with some to spare
_BLOCK_NONZEROS = 1 << 21
_BLOCK_DUALS = 1 << 19


@dataclass(frozen=True)
class DualPlan:
    """The model depends on `row_blocks` and `lanes`, and so they don't depend on the threads."""

    row_blocks: int  # loads from scratch in a pass; 0 if the rows stay in memory
    lanes: int  # labels in a block
    room: int  # for label blocks, and for whatever else is best kept in memory
    lane_bytes: int  # that a label block takes for each lane of its table, with a copy for momentum or a warm start
    other_bytes: int  # that it takes besides

    def bytes_for(self, labels: int) -> int:
        return table_width(labels) * self.lane_bytes + self.other_bytes

    @property
    def block_bytes(self) -> int:
        return self.bytes_for(self.lanes)

    def groups(self, blocks: list[np.ndarray], most: int) -> list[list[np.ndarray]]:
        """Label blocks that fit together, and can share their passes over the rows."""
        groups, size = list[list[np.ndarray]](), 0
        for labels in blocks:
            size += self.bytes_for(len(labels))
            if not groups or size > self.room or len(groups[-1]) == most:
                size = self.bytes_for(len(labels))
                groups.append([])
            groups[-1].append(labels)
        return groups


def writing_bytes(store: Store) -> int:
    """For listing, merging and writing weights."""
    return 64 * min(MERGED_WEIGHTS, store.features * len(store.labels)) + 64 * len(store.labels) + 2 * MB


def plan_dual(store: Store, loss: str, outputs: int, shared: int, dtype: Any, budget: Budget, free: int) -> DualPlan:
    """`shared` is the number of columns in the table. `free` is what the budget had before the Columns were made."""
    usual = min(budget.size - _PROCESS - budget.size // 32, free)  # the same in every run, where `free` is not
    shortfall = 0
    for room in (usual, free):
        plans = _plans(store, loss, outputs, shared, np.dtype(dtype).itemsize, room)
        for plan, lacking in plans:
            if lacking <= 0:
                return plan
        shortfall = min(lacking for _, lacking in plans)
    instead = "--model ovr-hinge, or another --solver" if loss == "softmax" else "another --solver"
    raise budget.refusal(shortfall, "for --solver dual on this store", instead)


def _plans(store: Store, loss: str, outputs: int, shared: int, item: int, room: int) -> list[tuple[DualPlan, int]]:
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
        streamed.append((plan, max(plan.block_bytes - plan.room, loading + 2 * largest - room)))
    # Half the lanes take twice the passes, which is about what reading the rows from scratch costs.
    return [*held[:2], *streamed[:1], *held[2:3], *streamed[1:2], *held[3:], *streamed[2:]]
