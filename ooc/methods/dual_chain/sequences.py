"""A chain's sequences, duals and table under the memory budget.

Blocks and duals stay in memory while there is room, and are read back from scratch files after that. A table that is
too large is in a file too: the blocks then go in groups, and a group's rows of the table are fetched together.
The order of the steps follows the stated budget, never what happens to be free, so that runs repeat.
"""

from __future__ import annotations

import shutil
from collections.abc import Generator, Iterable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ooc.data.rows import Columns, loading_bytes, row_bytes, segment_rows
from ooc.data.spill import Record, SpillArray, SpillBuffer
from ooc.losses.chain.loss import _SAFE_RANGE
from ooc.methods.dual_chain.ascent import PASSES, Visited
from ooc.methods.dual_chain.blocks import ChainLayout, SequenceSizes, shuffled_blocks
from ooc.methods.dual_chain.marginals import ChainBuffers
from ooc.methods.dual_chain.steps import CREDIT, ChainDuals, ChainSetting, SequenceBlock
from ooc.methods.dual_chain.table import TABLE_WORKING_BYTES, ChainTable
from ooc.methods.job import TrainingJob
from ooc.model.weights import WeightBlock
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.sizes import MB, format_size

_LOADING_BYTES = 24 * MB  # for a segment
_LEAST_BLOCK, _MOST_BLOCK = 2 * MB, 8 * MB
_FREQUENT_CELLS = 1 << 19  # of the table, for the features that may have a proximal term
_FREQUENT_COUNT = 5
_SWEEPS_IN_MEMORY = 6
_REASON = "to train this chain with --solver dual"


class ChainPlan(NamedTuple):
    """The memory plan of the dual for chains. Sizes are in bytes."""

    block: int
    duals: int
    data: int  # about the most that the blocks and the duals take
    table: int
    table_room: int  # the table, or else a group's part of it
    loading: int
    working: int

    @classmethod
    def make(cls, job: TrainingJob, dtype: type, freed: int = 0, paged: bool = False) -> ChainPlan:
        """Refuses a job that can't fit, even once `freed` bytes are given back."""
        store, loss, itemsize, budget = job.store, job.problem.loss, np.dtype(dtype).itemsize, job.budget
        line, entries = loss.span * itemsize, store.nonzeros + store.rows + store.sequences * loss.transition_rows
        rows = store.rows * (loss.width // loss.span) + store.sequences * loss.transition_rows
        entries += store.rows * loss.outputs * (store.edge_features > 0)
        duals, table = rows * line + 32 * store.sequences, job.parameters // loss.outputs * line
        data = duals + 12 * rows + 8 * entries
        block = min(max(data // 512, _LEAST_BLOCK), _MOST_BLOCK)
        loading = max(row_bytes([part], dtype) + loading_bytes([part]) for part in store.segments)
        tables = 4 * job.longest * loss.width * itemsize + 24 * loss.span * line
        working = 3 * block + tables + TABLE_WORKING_BYTES + 5 * min(_FREQUENT_CELLS * itemsize, table)
        spare = max(budget.for_data() - _LOADING_BYTES - 16 * store.features, 32 * MB)
        table_room = table if table <= spare * 2 // 3 and not paged else min(spare // 3, table)
        plan = cls(
            block=block, duals=duals, data=data, table=table, table_room=table_room, loading=loading, working=working
        )
        needed = max(Columns.bytes_for(store), 24 * store.features + working + max(loading, table_room))
        if (shortfall := needed - budget.free() - freed) > 0:
            if table == table_room > spare // 3:
                return cls.make(job, dtype, freed, paged=True)
            raise budget.refusal(shortfall * 3 // 2, _REASON, "--solver prox-qn")
        spilled = data + table - max(-shortfall, 0)
        if spilled > (free := shutil.disk_usage(job.scratch).free):
            raise StorageError(
                f"this chain's duals and rows need about {format_size(spilled)} of scratch files, but the disk of "
                f"{job.scratch} has {format_size(free)} free. Give --scratch a larger disk, or use --solver prox-qn."
            )
        return plan


class StoredBlock(NamedTuple):
    arrays: Record
    residuals: SpillArray
    records: SpillArray
    rows: int
    sequences: int


class BlockGroup(NamedTuple):
    blocks: list[StoredBlock]
    rows: Record | None  # of the table, which the blocks' columns index. None for the whole table


class StoredSequences:
    """Implements the solver's Sequences."""

    def __init__(self, job: TrainingJob, dtype: type) -> None:
        self.job, self.dtype, self.mass, self._bytes_read = job, dtype, job.mass, job.store.stored_bytes
        plan, loss = ChainPlan.make(job, dtype), job.problem.loss
        columns = Columns.of(job.store, job.problem, dtype, fold=False)
        self.layout = ChainLayout.of(columns, loss.outputs, loss.span, loss.transition_rows)
        self._random = np.random.default_rng(job.options.seed)
        fits = plan.data + plan.table_room <= job.budget.for_data() - _LOADING_BYTES and plan.table == plan.table_room
        self.sweeps = _SWEEPS_IN_MEMORY if fits else PASSES
        self.table = ChainTable(columns, self.layout, dtype, None if plan.table == plan.table_room else job.scratch)

        # The duals are written as well as read, so they have the first claim to memory.
        room = job.budget.free() - plan.working - max(plan.loading, plan.table_room + plan.duals)
        self._buffer = SpillBuffer(job.scratch, room)
        records, (items, rows, most_columns) = self._load(columns, plan)
        self.buffers = ChainBuffers.make(loss.outputs, loss.span, items, rows, most_columns, dtype)
        room = job.budget.free() - plan.working - plan.table_room - sum(part.nbytes for part in self.buffers)
        duals = SpillBuffer(job.scratch, room)
        order: list[int] = self._random.permutation(len(records)).tolist()
        blocks = [self._with_duals(*records[number], duals) for number in order]
        self.held_bytes = self._buffer.held_bytes + duals.held_bytes + plan.table * self.table.in_memory
        self.count = sum(block.sequences for block in blocks)
        self._groups = [BlockGroup(blocks, None)] if self.table.in_memory else list(self._grouped(blocks, plan))

    @property
    def bytes_read(self) -> int:
        return self._bytes_read + self.table.bytes_read

    def _load(self, columns: Columns, plan: ChainPlan) -> tuple[list[tuple[Record, int, int]], list[int]]:
        """Each block with its rows and sequences, and the most items, rows and columns that a sequence has."""
        layout, job, itemsize = self.layout, self.job, np.dtype(self.dtype).itemsize
        usage = no_usage(layout)
        # A block must not have more columns than a group may.
        per_entry = 1 + layout.span * itemsize // (8 + itemsize)
        size = plan.block if self.table.in_memory else min(plan.block, plan.table_room // per_entry)
        records, most = [], np.zeros(3, np.int64)
        for source in segment_rows(job.store, job.problem, columns):
            sizes = SequenceSizes.of(source, layout)
            distinct = min(int(sizes.entries.max()), layout.size) * layout.span * itemsize
            largest = 3 * int(sizes.in_block(layout.span, itemsize).max()) + distinct * (2 - self.table.in_memory)
            if largest > plan.block:
                self._make_room(largest, plan)
            for block in shuffled_blocks(source, layout, sizes, size, self._random, usage):
                records.append((self._buffer.put(block), len(block.indptr) - 1, len(block.weights)))
                most = np.maximum(most, [np.diff(indptr).max() for indptr in block[:3]])
            del source
        if len(layout.firsts):  # an item counts in the row of each previous label, but has only one
            firsts = layout.firsts[: layout.firsts.searchsorted(len(usage)) + 1]
            heights = np.diff(firsts).astype(np.int64)
            usage[layout.links :] /= np.repeat(heights, heights)[: len(usage) - layout.links, None]
        self.squares = frequent_squares(usage)
        return records, most.tolist()

    def _make_room(self, size: int, plan: ChainPlan) -> None:
        """Free memory for a sequence that is larger than a block, or refuse the job."""
        spare = self.job.budget.free() - plan.working - max(plan.table_room - plan.loading // 2, 0) - size
        if spare < 0:
            raise self.job.budget.refusal(-spare, f"{_REASON} on sequences so long", "--solver prox-qn")
        self._buffer.room = min(self._buffer.room, self._buffer.held_bytes + spare)

    def _with_duals(self, arrays: Record, rows: int, sequences: int, buffer: SpillBuffer) -> StoredBlock:
        records = buffer.array(4 * sequences, np.float64)
        with records.edit(0, 4 * sequences) as values:
            values[CREDIT::4] = self._random.random(sequences)
        return StoredBlock(arrays, buffer.array(rows * self.layout.span, self.dtype), records, rows, sequences)

    def _grouped(self, blocks: list[StoredBlock], plan: ChainPlan) -> Iterator[BlockGroup]:
        """Put blocks together while their rows of the table fit, and number their columns within the group."""
        most = plan.table_room // (self.layout.span * np.dtype(self.dtype).itemsize + 16)
        first, rows = 0, (frequent := np.arange(len(self.squares), dtype=np.uint32))
        for number, block in enumerate(blocks):
            own = SequenceBlock(*block.arrays.get()).columns
            if len(joined := _union(rows, own)) > most and number > first:
                yield self._renumbered(blocks[first:number], rows)
                first, joined = number, _union(frequent, own)
            rows = joined
        yield self._renumbered(blocks[first:], rows)

    def _renumbered(self, blocks: list[StoredBlock], rows: np.ndarray) -> BlockGroup:
        for number, stored in enumerate(blocks):
            block = SequenceBlock(*stored.arrays.get())
            self._buffer.drop(stored.arrays)
            block = block._replace(columns=rows.searchsorted(block.columns).astype(np.uint32))
            blocks[number] = stored._replace(arrays=self._buffer.put(block))
        return BlockGroup(blocks, Record([rows], self.job.scratch))

    def blocks(self, random: np.random.Generator | None, writes: bool) -> Generator[Visited, None, None]:
        for number in range(len(self._groups)) if random is None else random.permutation(len(self._groups)):
            blocks, record = self._groups[number]
            rows = None if record is None else record.get()[0]
            table = (
                self.table.cells.read(0, self.layout.size * self.layout.span) if rows is None else self.table.take(rows)
            )
            try:
                for place in range(len(blocks)) if random is None else random.permutation(len(blocks)):
                    yield from self._visit(blocks[place], table.reshape(-1), writes)
            finally:
                if rows is not None and writes:
                    self.table.put(rows, table)
            del table

    def _visit(self, stored: StoredBlock, table: np.ndarray, writes: bool) -> Iterator[Visited]:
        """The duals are kept even if the caller stops at this block."""
        residuals = stored.residuals.read(0, stored.rows * self.layout.span)
        records = stored.records.read(0, 4 * stored.sequences)
        if stored.arrays.held is None:
            self._bytes_read += stored.arrays.size
        try:
            yield SequenceBlock(*stored.arrays.get()), ChainDuals(residuals, records.reshape(-1, 4)), table
        finally:
            stored.records.write(0, records)
            if writes:
                stored.residuals.write(0, residuals)

    def table_runs(self, writes: bool) -> Iterator[np.ndarray]:
        cells = self.table.cells
        for start, stop in self.table.ranges(len(self.squares)):
            with cells.edit(start, stop) if writes else nullcontext(cells.read(start, stop)) as run:
                yield run

    def setting(self, l1: float, inverses: np.ndarray) -> ChainSetting:
        return chain_setting(self.layout, l1, inverses)

    def load(self, weights: Iterable[WeightBlock], setting: ChainSetting) -> None:
        self.table.load(weights, setting)


def chain_setting(layout: ChainLayout, l1: float, inverses: np.ndarray) -> ChainSetting:
    safe_range = _SAFE_RANGE[inverses.itemsize] if layout.depth == 1 else -1.0
    return ChainSetting(layout.labels, layout.depth, safe_range, l1, inverses)


def no_usage(layout: ChainLayout) -> np.ndarray:
    """For `block_of` to count in."""
    return np.zeros((min(max(_FREQUENT_CELLS // layout.span, layout.links), layout.size), 2))


def frequent_squares(usage: np.ndarray) -> np.ndarray:
    """The `squares` of Sequences."""
    squares = np.where(usage[:, 0] >= _FREQUENT_COUNT, usage[:, 1], 0.0)
    return squares[: np.flatnonzero(squares).max(initial=-1) + 1]


def _union(ascending: np.ndarray, more: np.ndarray) -> np.ndarray:
    joined = np.concatenate([ascending, np.sort(more)])
    joined.sort(kind="stable")  # which merges the two runs
    return joined[np.append(True, joined[1:] != joined[:-1])[: len(joined)]]
