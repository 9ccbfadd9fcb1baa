"""Loading a store's rows as a plan says, in this process or in a dask worker."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ooc.objectives.by_row.in_memory import MemoryRows
from ooc.objectives.by_row.plan import DualPlan
from ooc.objectives.by_row.rows import Columns, load_rows, loading_bytes
from ooc.objectives.by_row.task import BlockResult, BlockTask, TaskListener
from ooc.objectives.problem import Problem
from ooc.objectives.threads import Threads
from ooc.penalties.base import Penalty
from ooc.solvers.dual.matrix import SparseRows
from ooc.solvers.dual.solver import BlockSolver, Sources, Truth

if TYPE_CHECKING:
    from ooc_ingest.store import Store


class RowSource(Protocol):
    bytes_read: int

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]: ...


def warm_up(dtype: Any) -> None:
    """Load or compile the largest kernels, so that a plan can count what they take."""
    values, starts = np.ones(2, dtype), np.arange(3)
    rows = SparseRows(starts, starts[1:], np.zeros(2, np.uint32), values, np.ones((2, 2), dtype), 1)
    solver = BlockSolver(rows, Truth(starts, np.zeros(2, np.int32), values, 1), "ovr-hinge", starts[:1], Penalty(l2=1))
    solver.solve(1.0)
    list(solver.weights(Sources.of(rows, starts[:1])))


def open_rows(
    store: Store,
    problem: Problem,
    loss: str,
    columns: Columns,
    plan: DualPlan,
    seed: int,
    scratch: Path,
    threads: Threads,
    tick: Callable[[], None],
) -> RowSource:
    source: RowSource
    if plan.row_blocks:
        from ooc.objectives.by_row.shuffled import ShuffledRows
        from ooc.objectives.by_row.streaming import BLOCKS_A_LOAD, StreamedRows

        shuffled = ShuffledRows(store, problem, columns, plan.row_blocks * BLOCKS_A_LOAD, scratch, seed, tick)
        source = StreamedRows(shuffled, columns, loss, seed, plan, scratch, threads)
    else:
        fits = threads.count * loading_bytes(store.segments) <= plan.room
        source = MemoryRows(load_rows(store.segments, problem, columns, threads if fits else None), columns, loss, seed)
    # Row numbers are read twice. A column's key and offset are read here and in merging its marginals.
    source.bytes_read = sum(part.nonzeros * (8 + 4 * part.has_values) + 40 * part.columns for part in store.segments)
    return source
