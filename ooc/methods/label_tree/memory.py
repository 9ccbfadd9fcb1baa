"""How a label tree's training spends the budget. The model doesn't depend on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ooc.data.packed_rows import RowCounts
from ooc.data.rows import Columns, loading_bytes, row_bytes
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import node_rows
from ooc.methods.label_tree.classifiers import MANY_COLUMNS
from ooc.methods.label_tree.shape import CLUSTERED_COLUMNS
from ooc_ingest.base.sizes import MB

_COLUMN = 68  # bytes: 16 weights, or centroids, and its number
_FEATURE = 22  # its key, number, rank and scale, and whether a late row has it
_LABEL = 200  # while it is clustered
_ROW = 200  # of a block: its offsets, its duals and their copies
_ENTRY = 17  # of a block, packed and unpacked
_HELD_ENTRY, _HELD_ROW = 8, 64  # of a block that stays unpacked
_MOST_HELD = 16  # blocks for each thread
_LISTED = 32  # for each of a node's columns: a guess at the weights that are listed
_DUALS = 72  # for a row: a guess at its duals that aren't 0, and at its singletons
_ENCODED = 10  # for a weight that is encoded, once the table has been freed


class FitPlan(NamedTuple):
    """How a large node's classifiers are fitted."""

    size: int  # bytes in all
    duals: int  # bytes for its duals between sweeps. The rest go to scratch files.
    held: int  # blocks that stay unpacked
    threads: int  # with two, one unpacks the next block


@dataclass(frozen=True)
class TreeMemory:
    threads: int
    tasks: int  # bytes for the tasks that run at once
    buffer: int  # bytes for rows that wait; the others go to scratch files
    most_weights: int  # of a node
    most_duals: int  # bytes, likewise
    loaders: int  # segments that can be read at once
    sorting: int  # bytes for rows that wait to be sorted as they are read
    task_bytes: int  # that any task takes, for labels and for marks on the columns
    folds: bool  # whether singletons need no column

    @classmethod
    def plan(cls, job: TrainingJob) -> TreeMemory:
        """Refuses a job whose top node doesn't fit."""
        store, budget, trees = job.store, job.budget, job.options.trees or 1
        labels, folds, threads = len(store.labels), not job.penalty.l1, job.threads.count
        columns = store.features
        if folds and store.choice.min_count < 2:
            columns = sum(int(np.count_nonzero(some.count > 1)) for some in store.feature_counts())
        everything = budget.free()
        free = everything - _FEATURE * store.features - (40 + 48 * trees) * labels
        free -= 8 * store.rows if job.state is not None else 0
        whole = RowCounts(store.rows, store.nonzeros, int(store.label_counts.sum()))
        sizes = cls(
            threads=threads,
            tasks=0,
            buffer=0,
            most_weights=0,
            most_duals=0,
            loaders=0,
            sorting=0,
            task_bytes=store.features // 2 + 4 * labels + 6 * MB,
            folds=folds,
        )
        top = max(
            sizes.dividing_bytes(columns, labels, whole),
            sizes.fitting_bytes(columns, whole),
            sizes.fitting_bytes(min(columns, MANY_COLUMNS), whole),  # as a node under it may have
        )
        loading = loading_bytes(store.segments) + 2 * max(row_bytes([part], np.float32) for part in store.segments)
        if (shortfall := max(top - free, loading - free, Columns.bytes_for(store) - everything)) > 0:
            raise budget.refusal(shortfall, "to train a label tree on this store", "a larger --min-count")
        subtree = sizes.subtree_bytes(columns, 0, _one_block(whole))
        most_duals = min(_DUALS * store.rows, (free - top) // 2)  # They come and go, which leaves holes in the heap.
        tasks = min(max(top + most_duals, subtree, loading) * threads, free)
        blocks = whole.size // node_rows.BLOCK_SIZE
        held = min((free - tasks) // 2, min(blocks + 1, _MOST_HELD) * threads * _held_bytes(whole)) if blocks else 0
        loaders = max(min(free // (2 * loading), threads), 1)  # Loaded rows also wait to be dealt.
        return replace(
            sizes,
            tasks=tasks + held,
            buffer=(free - tasks - held) // 2,
            most_weights=(top + (free - tasks) // 2 // threads) // _ENCODED,
            most_duals=most_duals,
            loaders=loaders,
            sorting=max(free - (2 * loaders - 1) * loading - sizes._block_bytes(whole), 0),
        )

    def plan_fit(self, columns: int, counts: RowCounts, blocks: int) -> FitPlan:
        """A node holds as many blocks as its thread's share allows. If they are few, it takes a second thread."""
        size, block = self.fitting_bytes(columns, counts), max(_held_bytes(counts), 1)
        duals, share, threads = min(_DUALS * counts.rows, self.most_duals), self.tasks // self.threads, 1
        ahead = 2 * block  # with the holes that it leaves in the heap
        if min(self.threads, blocks) > 1 and 2 * (share - size - duals) < blocks * block and size + ahead <= self.tasks:
            size, threads = size + ahead, 2
            duals = min(duals, self.tasks - size)
        spare = threads * share - size - duals - (block if self.threads > 1 else 0)  # Threads leave more holes.
        held = min(max(spare, 0) // block, blocks)
        if 4 * held < blocks:  # which would save too little
            held = 0
        return FitPlan(size + duals + held * block, duals, held, threads)

    def dividing_bytes(self, columns: int, labels: int, counts: RowCounts) -> int:
        """For a task that clusters so many labels on at most so many columns, and routes these rows."""
        return self._block_bytes(counts) + _COLUMN * min(columns, CLUSTERED_COLUMNS) + _LABEL * labels

    def fitting_bytes(self, columns: int, counts: RowCounts) -> int:
        """For a task that sweeps these rows a block at a time, with a table of so many columns."""
        return self._block_bytes(counts) + (_COLUMN if columns > MANY_COLUMNS else 2 * _COLUMN + _LISTED) * columns

    def subtree_bytes(self, most_columns: int, labels: int, counts: RowCounts) -> int:
        """For a task that has these rows in memory, with its children's, and keeps the weights that it finds."""
        columns = min(most_columns, counts.nonzeros // (6 if self.folds else 2), MANY_COLUMNS)
        return self.fitting_bytes(columns, counts) + _LABEL * labels + 8 * counts.size

    def _block_bytes(self, counts: RowCounts) -> int:
        block = _one_block(counts)
        return self.task_bytes + _ENTRY * block.nonzeros + _ROW * block.rows


def _held_bytes(counts: RowCounts) -> int:
    block = _one_block(counts)
    return _HELD_ENTRY * block.nonzeros + _HELD_ROW * block.rows + 4 * block.labels


def _one_block(counts: RowCounts) -> RowCounts:
    share = min(node_rows.BLOCK_SIZE / max(counts.size, 1), 1)
    return RowCounts(*(int(share * count) for count in counts))
