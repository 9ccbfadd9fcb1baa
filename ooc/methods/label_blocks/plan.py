"""How many labels are solved at once, and the memory that they may take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ooc.methods.dual_cd.solver import table_width
from ooc.methods.label_blocks.finished import MERGED_WEIGHTS
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB

if TYPE_CHECKING:
    from ooc_ingest.store import Store

AnyPlan = TypeVar("AnyPlan")


@dataclass(frozen=True)
class BlockPlan:
    """The model depends on `row_blocks` and `lanes`, and so they don't depend on the threads."""

    row_blocks: int  # loads from scratch in a pass; 0 unless label blocks share their passes over the rows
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
    """The memory that listing, merging and writing the weights takes."""
    return 64 * min(MERGED_WEIGHTS, store.features * len(store.labels)) + 64 * len(store.labels) + 2 * MB


def first_that_fits(
    plans: Callable[[int], Sequence[tuple[AnyPlan, int]]], budget: Budget, free: int, solver: str, instead: str
) -> AnyPlan:
    """`plans` gives the ways to spend so many bytes, fastest first, and the bytes that each lacks."""
    usual = min(budget.for_data() - budget.size // 32, free)  # the same in every run, where `free` is not
    for room in (usual, free):
        ways = plans(room)
        for plan, lacking in ways:
            if lacking <= 0:
                return plan
    raise budget.refusal(min(lacking for _, lacking in ways), f"for --solver {solver} on this store", instead)
