"""The working set's columns, each whole across the store's segments, for block coordinate descent."""

import dataclasses
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from ooc.data.spill import Record, SpillBuffer
from ooc.losses.base import Loss, Rows
from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.objective import StoreObjective
from ooc.methods.prox_qn.passes.runs import ColumnRuns
from ooc.methods.prox_qn.passes.shard import Shard
from ooc.methods.prox_qn.plan import Plan
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.store import Store

_RUN_NONZEROS = 1 << 20  # fixed, so that the order of the updates doesn't depend on the budget
_ENTRY_BYTES = 8


def plan_beside_scores(make: Callable[[Budget], Plan], budget: Budget, store: Store, loss: Loss, itemsize: int) -> Plan:
    """`make`'s plan for what is left after every row's scores and truth, and after room for the columns."""
    run_bytes = min(_RUN_NONZEROS + store.rows, store.nonzeros) * _ENTRY_BYTES
    # Runs are made and swept while no segment is in transit, so they can use the room that the plan has for one.
    idle_bytes = 2 * max(segment.nonzeros * (8 if segment.has_values else 4) for segment in store.segments)
    reserved = store.rows * (loss.span * itemsize + 32) + 8 * int(store.label_counts.sum())
    reserved += max(3 * run_bytes - idle_bytes, 0)
    try:
        plan = make(budget.less(reserved))
    except BudgetError as error:
        reason = f"for bcd, which holds the scores of {store.rows:,} rows by {loss.outputs:,} labels"
        raise budget.refusal(
            error.needed * 10 // 11 - budget.stated, reason, "--solver prox-qn, which doesn't"
        ) from None
    room = plan.room - (plan.room - plan.scan_floor) // 4
    return dataclasses.replace(plan, room=room, capacity=plan.capacity * 3 // 4)


class ColumnPack:
    """Implements ColumnSource. Runs of columns that don't fit are read from scratch files at each sweep."""

    def __init__(self, objective: StoreObjective, scratch: Path) -> None:
        self._objective, self.segments, self.loss = objective, objective.store.segments, objective.loss
        self._spill = SpillBuffer(scratch, 0)
        self._runs: list[Record] = []
        weakref.finalize(self, self._spill.clear)

    @property
    def dtype(self) -> type:
        return self._objective.dtype

    def rows(self) -> Rows:
        parts = [self._objective.problem.rows(segment) for segment in self.segments]
        counts = np.concatenate([[0], *(np.diff(part.label_indptr) for part in parts)])
        labels, weights = (np.concatenate([part[field] for part in parts]) for field in (1, 2))
        return Rows(np.cumsum(counts), labels, weights, np.zeros(0, np.int64))

    def select(self, keys: np.ndarray) -> np.ndarray:
        plan = self._objective.plan
        self._spill.clear()
        self._spill.room, self._runs = (plan.room - plan.scan_floor) // 3, []  # the quarter that the plan left out
        with ColumnRuns(self.segments, keys, _RUN_NONZEROS, self._spill) as runs:
            for indptr, rows, values in map(runs.read, runs.slices):
                values = values if len(values) else np.ones(len(rows), np.float32)
                self._runs.append(self._spill.put([indptr, rows, values]))
        return np.array([0, *(run.stop for run in runs.slices)])

    def run(self, number: int) -> Packed:
        indptr, rows, values = self._runs[number].get()
        cast(Shard, self._objective.runner).bytes_read += rows.nbytes + values.nbytes
        return indptr, rows, values
