"""Loading a store's rows as a plan says, in this process or in a dask worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.data.problem import Problem
from ooc.data.rows import Columns, load_rows, loaded_bytes, loading_bytes
from ooc.data.sparse_rows import RowLabels, SparseRows
from ooc.data.spill import SpillBuffer
from ooc.execution.threads import Threads
from ooc.methods.dual_cd.in_memory import MemoryRows
from ooc.methods.dual_cd.plan import DualPlan
from ooc.methods.dual_cd.solver import BlockSolver, Sources
from ooc.methods.label_blocks.task import BlockSource
from ooc.penalties.base import Penalty

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset


def warm_up(dtype: Any) -> None:
    """Load or compile the largest kernels, so that a plan can count what they take."""
    values, starts = np.ones(2, dtype), np.arange(3)
    rows = SparseRows(starts, starts[1:], np.zeros(2, np.uint32), values, np.ones((2, 2), dtype), 1)
    solver = BlockSolver(
        rows, RowLabels(starts, np.zeros(2, np.int32), values, 1), "ovr-hinge", starts[:1], Penalty(l2=1)
    )
    solver.solve(1.0)
    list(solver.weights(Sources.of(rows, starts[:1])))


@dataclass(frozen=True)
class RowLoader:
    """Implements Loader."""

    problem: Problem
    loss: str
    fold: bool
    dtype: type
    plan: DualPlan
    seed: int

    def columns(self, store: Dataset) -> Columns:
        warm_up(self.dtype)
        return Columns.of(store, self.problem, self.dtype, fold=self.fold)

    def load(
        self, store: Dataset, columns: Columns, scratch: Path, threads: Threads, tick: Callable[[], None]
    ) -> BlockSource:
        problem, plan, seed = self.problem, self.plan, self.seed
        source: Any
        if plan.row_blocks:
            from ooc.data.shuffled import shuffle_rows
            from ooc.methods.dual_cd.streaming import BLOCKS_A_LOAD, StreamedRows

            blocks, buffer = plan.row_blocks * BLOCKS_A_LOAD, SpillBuffer(scratch, 0)
            files = shuffle_rows(store, problem, columns, blocks, buffer, seed, lambda _: tick())
            source = StreamedRows(files, columns, self.loss, problem.loss.outputs, seed, plan, scratch, threads)
        else:
            fits = threads.count * loading_bytes(store.segments) <= plan.room
            loaded = load_rows(store.segments, problem, columns, threads if fits else None)
            source = MemoryRows(loaded, columns, self.loss, seed)
        source.bytes_read = loaded_bytes(store.segments)
        return source
