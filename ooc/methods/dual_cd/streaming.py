"""Solving blocks of labels on rows that are read from scratch, a few row blocks at a time.

Each pass loads the row blocks in new combinations. Were the same rows always solved together, each group would go on
undoing the others' steps on the frequent columns, and the gap would all but stop falling.

Label blocks share each read, but each follows its own schedule and has its own active rows, so its result doesn't
depend on the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.packed_rows import PackedRows, RowScaling, UnpackedRows, unpack
from ooc.data.row_block import RowBlock
from ooc.data.rows import Columns
from ooc.data.shuffled import RowFile
from ooc.data.spill import SpillArray, SpillBuffer
from ooc.execution.threads import Threads
from ooc.methods.dual_cd.ascent import PreviousWeights, begin_pass, end_pass, visit
from ooc.methods.dual_cd.passes import BlockWeights, table_penalty
from ooc.methods.dual_cd.plan import DualPlan
from ooc.methods.dual_cd.schedule import CHECK, LIMITED, SWEEP_ACTIVE, new_schedule
from ooc.methods.dual_cd.solver import Sources, nonzero_weights, zero_duals, zero_weights
from ooc.methods.dual_cd.warm import WarmStart
from ooc.methods.label_blocks.task import BlockResult, BlockTask, TaskListener
from ooc.simd import LANES
from ooc_ingest.base import clock

BLOCKS_A_LOAD = 6
_EXTRAPOLATED_AT_ONCE = 1 << 18
_Known = list[tuple[slice, Sequence[np.ndarray]]]  # some of the loaded rows, their duals, and which are active


@dataclass
class _LabelBlock:
    labels: np.ndarray
    weights: BlockWeights
    schedule: Any
    warm: WarmStart | None
    previous_table: SpillArray  # as in PreviousWeights
    previous_held_back: np.ndarray
    loads: int  # in a pass
    estimated: bool = False
    start_objective: float = math.nan

    @property
    def key(self) -> int:
        return int(self.labels[0])

    def begin_pass(self) -> None:
        """Under momentum the table is extrapolated a part at a time, since the previous one may be on scratch."""
        weights, schedule, nothing = self.weights, self.schedule, self.weights.table[:0]
        begin_pass(weights._replace(table=nothing), PreviousWeights(nothing, self.previous_held_back), schedule)
        if not schedule["slow_sweeps"] or schedule["next"] == CHECK:
            return
        for first in range(0, len(weights.table), _EXTRAPOLATED_AT_ONCE):
            part = weights.table[first : first + _EXTRAPOLATED_AT_ONCE]
            with self.previous_table.edit(first, first + len(part)) as previous:
                begin_pass(
                    weights._replace(table=part, held_back=nothing), PreviousWeights(previous, nothing), schedule
                )


@dataclass
class StreamedRows:
    files: list[RowFile]
    columns: Columns
    loss: str
    outputs: int
    seed: int
    plan: DualPlan
    scratch: Path
    threads: Threads
    bytes_read: int = 0

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]:
        tables = sum(self.plan.bytes_for(len(labels)) for labels in task.blocks)
        spill = SpillBuffer(self.scratch, (self.plan.room - tables) * 3 // 4)
        try:
            return _Passes(self, task, listener, spill).run()
        finally:
            spill.clear()

    def unpack(self, packed: PackedRows) -> UnpackedRows:
        return unpack(packed, self._scaling, self.outputs)

    @cached_property
    def _scaling(self) -> RowScaling:
        return RowScaling.of(self.columns)


class _Passes:
    def __init__(self, source: StreamedRows, task: BlockTask, listener: TaskListener, spill: SpillBuffer) -> None:
        self._source, self._task, self._listener, self._spill = source, task, listener, spill
        self._deadline = clock.now() + task.time.seconds
        self._row_blocks = [RowBlock(file, number, spill) for number, file in enumerate(source.files)]
        self._loads = -(-len(self._row_blocks) // BLOCKS_A_LOAD)
        self._random = np.random.default_rng(source.seed)
        self._pace = 0.0  # seconds for a load of whole row blocks
        sample = source.unpack(source.files[0].read())
        self._blocks = []
        for number, labels in enumerate(task.blocks):
            weights = zero_weights(source.loss, len(labels), sample.rows, sample.truth.weights, task.penalty)
            schedule = new_schedule(weights.loss, task.tol, source.seed, task.most_sweeps)
            schedule["rows"] = sum(file.counts.rows for file in source.files)
            warm = None
            if task.starts is not None and source.plan.has_copies:
                warm = WarmStart.of(weights, labels, task.starts[number])
            folder = None if source.plan.has_copies else source.scratch
            block = _LabelBlock(
                labels=labels,
                weights=weights,
                schedule=schedule,
                warm=warm,
                previous_table=SpillArray(len(weights.table), weights.table.dtype, folder),
                previous_held_back=np.zeros_like(weights.held_back),
                loads=self._loads,
            )
            self._blocks.append(block)

    def run(self) -> list[BlockResult]:
        on_time = self._start_warm()
        while self._unfinished():
            if not self._pass(self._unfinished()):
                on_time = False
                break
        self._last_check(self._unfinished())
        for block, entries in self._table_weights():
            self._listener.add(block, entries)
        self._add_singletons()
        results = [BlockResult.of(block.labels, block.schedule, not on_time, block.estimated) for block in self._blocks]
        pairs = zip(results, self._blocks, strict=True)
        return [replace(result, start_objective=block.start_objective) for result, block in pairs]

    def _unfinished(self) -> list[_LabelBlock]:
        return [block for block in self._blocks if block.schedule["next"] <= CHECK]

    def _groups(self, order: np.ndarray) -> list[list[RowBlock]]:
        return [[self._row_blocks[number] for number in group] for group in np.array_split(order, self._loads)]

    def _has_time(self) -> bool:
        """Time is kept for a last check: of every row, or of a sample if that would take over a tenth of it."""
        check_time = min(self._pace * self._loads, self._task.time.seconds / 10)
        return clock.now() + self._pace + check_time < self._deadline

    def _start_warm(self) -> bool:
        """Returns False if the time allowed is for under three passes. The blocks that have a start then keep it."""
        warm = [(block, block.warm) for block in self._blocks if block.warm is not None]
        time = self._task.time.seconds
        measures_start = time < math.inf or self._task.most_sweeps is not None
        seen, on_time = 0, True
        for group in self._groups(np.arange(len(self._row_blocks))) if warm else []:
            self._visit(group, [block for block, _ in warm], partial(_imply, measures_start))
            seen += sum(part.counts.rows for part in group)
            if 3 * self._pace * self._loads > time:
                on_time = False
                break
        for block, start in warm:
            if measures_start:
                start.loss *= block.schedule["rows"] / seen
                block.start_objective = start.objective()
            if on_time:
                start.conclude(self._loads, sum(part.counts.nonzeros for part in self._row_blocks))
            else:
                block.schedule["objective"], block.schedule["next"] = block.start_objective, LIMITED
                block.estimated = True
        return on_time

    def _pass(self, blocks: list[_LabelBlock]) -> bool:
        """Returns False if time ran out."""
        for block in blocks:
            block.begin_pass()
        for position, group in enumerate(self._groups(self._random.permutation(len(self._row_blocks)))):
            if position and not self._has_time():
                return False
            self._visit(group, blocks, _step)
        for block in blocks:
            end_pass(block.weights, block.schedule)
            block.warm = None
        return self._has_time()

    def _last_check(self, blocks: list[_LabelBlock]) -> None:
        """The row blocks are fair samples, so those that there is time for estimate the rest."""
        # Part of the way through a warm or an extrapolated sweep the table isn't the duals' sum, so they bound nothing.
        bounding, seen = [block.warm is None and not block.schedule["slow_sweeps"] for block in blocks], 0
        for block in blocks:
            block.schedule["next"], block.schedule["most_sweeps"] = CHECK, 0
            block.warm = None
            block.begin_pass()
        for group in self._groups(self._random.permutation(len(self._row_blocks))) if blocks else []:
            self._visit(group, blocks, _step)
            seen += sum(part.counts.rows for part in group)
            if clock.now() + self._pace > self._deadline:
                break
        for block, bounds in zip(blocks, bounding, strict=True):
            schedule = block.schedule
            block.estimated = bool(seen < schedule["rows"])
            if bounds and not block.estimated:
                end_pass(block.weights, schedule)
            else:
                loss = schedule["pass_objective"] * schedule["rows"] / seen
                schedule["objective"], schedule["next"] = loss + table_penalty(block.weights), LIMITED

    def _visit(self, group: list[RowBlock], blocks: list[_LabelBlock], action: Callable[..., Any]) -> None:
        self._load_and_apply(group, blocks, action)
        self._listener.tick([BlockResult.of(each.labels, each.schedule) for each in self._blocks], self._table_weights)

    def _load_and_apply(self, group: list[RowBlock], blocks: list[_LabelBlock], action: Callable[..., Any]) -> None:
        began, source, keys = clock.now(), self._source, [block.key for block in blocks]
        shrunk = all(block.schedule["next"] == SWEEP_ACTIVE for block in blocks)
        copies = [shrunk and part.has_copy for part in group]
        parts = [part.load_copy(keys) if copy else part.load() for part, copy in zip(group, copies, strict=True)]
        counts, duals = [packed.counts for packed, _ in parts], [own for _, own in parts]
        joined = PackedRows.joined([packed for packed, _ in parts])
        del parts
        loaded = source.unpack(joined)
        ends = np.cumsum([own.rows for own in counts]).tolist()
        spans = [slice(end - own.rows, end) for own, end in zip(counts, ends, strict=True)]

        def step(block: _LabelBlock) -> None:
            known = [(span, own.pop(block.key)) for span, own in zip(spans, duals, strict=True) if block.key in own]
            values, active = action(block, loaded, known, group[0].number)
            for span, own in zip(spans, duals, strict=True):
                own[block.key] = values[span], active[span]

        list(source.threads.map(step, blocks))
        for part, copy, span, own in zip(group, copies, spans, duals, strict=True):
            if copy:
                part.save_copy(own)
            else:
                part.save(loaded, span.start, own, [block.key for block in self._unfinished()])
            source.bytes_read += part.bytes_read
            part.bytes_read = 0
        self._pace = self._pace if any(copies) else clock.now() - began

    def _table_weights(self) -> Iterator[tuple[int, np.ndarray]]:
        columns = self._source.columns
        places = np.where(columns.numbers < columns.shared, columns.numbers.view(np.int32), np.int32(-1))
        sources = Sources(places, np.zeros(len(places), columns.scale.dtype))  # singletons come out as 0
        for block in self._blocks:
            no_duals = np.zeros_like(block.weights.live)
            for entries in nonzero_weights(block.weights, no_duals, sources, block.labels, self._task.prune):
                yield block.key, entries

    def _add_singletons(self) -> None:
        columns = self._source.columns
        ranks = np.flatnonzero(columns.numbers >= columns.shared).astype(np.uint32)  # their numbers ascend too
        for part in self._row_blocks:
            if (singletons := part.singletons()) is None or not len(singletons[0]):
                continue
            numbers, sources, known = singletons[0], Sources(*singletons[1:]), part.duals()
            for block in (block for block in self._blocks if block.key in known):
                values = known[block.key][0][:, : block.weights.width]
                duals = np.append(values, np.zeros(LANES, values.dtype))
                for entries in nonzero_weights(block.weights, duals, sources, block.labels, self._task.prune):
                    entries["column"] = ranks[numbers[entries["column"]] - columns.shared]
                    self._listener.add(block.key, entries)


def _imply(
    measures_start: bool, block: _LabelBlock, loaded: UnpackedRows, known: _Known, load: int
) -> tuple[np.ndarray, np.ndarray]:
    assert block.warm is not None
    state, count = zero_duals(block.weights, loaded.truth, block.labels), len(loaded.rows.ends)
    block.warm.imply_duals(loaded.rows, state)
    if measures_start:
        block.warm.add_loss(loaded.rows, state)
    return state.duals[:-LANES].reshape(count, -1), np.ones(count, bool)


def _step(block: _LabelBlock, loaded: UnpackedRows, known: _Known, load: int) -> tuple[np.ndarray, np.ndarray]:
    """A label block's pass over the loaded rows. Returns their duals, and which of them are active.

    Under extrapolation a row's previous duals follow its present ones.
    """
    weights, schedule, count = block.weights, block.schedule, len(loaded.rows.ends)
    state = zero_duals(weights, loaded.truth, block.labels)
    duals, active = state.duals[:-LANES].reshape(count, -1), np.ones(count, bool)
    has_momentum = schedule["slow_sweeps"] > 0
    previous = np.zeros(len(state.duals) if has_momentum else 0, duals.dtype)
    previous_rows = previous[:-LANES].reshape(-1, weights.width)
    for span, (values, flags) in known:
        duals[span], active[span] = values[:, : weights.width], flags
        if has_momentum:
            previous_rows[span] = values[:, -weights.width :]
    chosen = np.flatnonzero(active)
    state.order[: len(chosen)] = chosen
    if block.warm is not None:
        duals *= block.warm.ratio
        block.warm.release()
    still_active = visit(loaded.rows, weights, state, previous, len(chosen), schedule, load, block.loads)
    active[:] = False
    active[state.order[:still_active]] = True
    return np.hstack([duals, previous_rows]) if has_momentum else duals, active
