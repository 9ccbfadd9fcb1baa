"""Solving blocks of labels on rows that are read from scratch, a row block at a time.

Label blocks share each read, but each follows its own schedule and its own rows, so its result doesn't depend on the
others. Once at most half of a row block's rows are active for any label, they are copied, and sweeps of the active rows
read only the copy. Copies and duals stay in memory while there is room.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ooc.objectives.by_row.plan import DualPlan
from ooc.objectives.by_row.rows import Columns
from ooc.objectives.by_row.shuffled import RowCounts, ShuffledRows, Unpacked
from ooc.objectives.by_row.task import BlockResult, BlockTask, TaskListener
from ooc.objectives.spill import Record, SpillBuffer
from ooc.objectives.threads import Threads
from ooc.simd import LANES
from ooc.solvers.dual.passes import BlockWeights, check, constant_gap, sweep, table_penalty
from ooc.solvers.dual.schedule import (
    CHECK,
    LIMITED,
    SWEEP_ACTIVE,
    after_check,
    after_sweep,
    extrapolate,
    new_schedule,
    sweep_seed,
)
from ooc.solvers.dual.solver import Sources, constant_damping, nonzero_weights, zero_duals, zero_weights
from ooc.solvers.dual.warm import WarmStart


@dataclass
class _LabelBlock:
    labels: np.ndarray
    weights: BlockWeights
    schedule: Any
    warm: WarmStart | None = None
    sums: np.ndarray = field(default_factory=lambda: np.zeros(4))  # of what this pass's kernels return
    previous: list[np.ndarray] = field(default_factory=list)  # for extrapolating the weights
    estimated: bool = False


@dataclass
class _RowBlock:
    """Its duals, with a flag for each active row, are in two parts: those of the copied rows, and of the rest."""

    number: int
    counts: RowCounts
    copy: Record | None = None  # the copied rows' positions, and their words
    copy_counts: RowCounts = RowCounts(0, 0, 0)  # noqa: RUF009 - it is immutable
    copied: dict[int, Record] = field(default_factory=dict)  # by label block
    rest: dict[int, Record] = field(default_factory=dict)  # missing where all are 0
    singletons: Record | None = None  # their columns, ascending, and their Sources


class StreamedRows:
    def __init__(
        self,
        rows: ShuffledRows,
        columns: Columns,
        loss: str,
        seed: int,
        plan: DualPlan,
        scratch: Path,
        threads: Threads,
    ) -> None:
        self.rows, self.columns, self.loss, self.seed, self.threads = rows, columns, loss, seed, threads
        self.bytes_read = 0
        self._plan, self._scratch = plan, scratch

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]:
        tables = sum(self._plan.bytes_for(len(labels)) for labels in task.blocks)
        spill = SpillBuffer(self._scratch, (self._plan.room - tables) * 3 // 4)
        try:
            return _Passes(self, task, listener, spill).run()
        finally:
            spill.clear()


class _Passes:
    def __init__(self, source: StreamedRows, task: BlockTask, listener: TaskListener, spill: SpillBuffer) -> None:
        self._source, self._task, self._listener, self._spill = source, task, listener, spill
        self._deadline = np.inf if task.seconds is None else time.perf_counter() + task.seconds
        self._row_blocks = [_RowBlock(*item) for item in source.rows.counts.items()]
        self._pace = 0.0  # seconds for a whole row block
        self._blocks = []
        columns, rows = source.columns, sum(counts.rows for counts in source.rows.counts.values())
        damped: tuple[Any, ...] = ()
        if columns.constant >= 0:
            sample = source.rows.unpack(source.rows.read(self._row_blocks[0].number), self._row_blocks[0].counts)
            damped = columns.constant, constant_damping(source.loss, sample.rows, sample.truth.weights, task.penalty.l2)
        for number, labels in enumerate(task.blocks):
            weights = zero_weights(source.loss, len(labels), columns.shared, task.penalty, columns.scale.dtype, *damped)
            block = _LabelBlock(labels, weights, new_schedule(weights.loss, task.tol, source.seed, task.most_sweeps))
            block.schedule["rows"] = rows
            if task.starts is not None and len(self._row_blocks) > 1:
                block.warm = WarmStart.of(weights, labels, task.starts[number])
            self._blocks.append(block)

    def run(self) -> list[BlockResult]:
        on_time = self._start_warm()
        while on_time and (going := [block for block in self._blocks if block.schedule["next"] <= CHECK]):
            # Those that need every row wait for the others to need them too.
            shrunk = [block for block in going if block.schedule["next"] == SWEEP_ACTIVE]
            copies = sum(part.copy is not None for part in self._row_blocks)
            on_time = self._pass(shrunk if shrunk and 2 * copies >= len(self._row_blocks) else going)
        if not on_time:
            self._last_check([block for block in self._blocks if block.schedule["next"] <= CHECK])
        for block, entries in self._table_weights():
            self._listener.add(block, entries)
        self._add_singletons()
        return [BlockResult.of(each.labels, each.schedule, not on_time, each.estimated) for each in self._blocks]

    def _has_time(self) -> bool:
        """Time is kept for a last check: of every row, or of a sample if that would take over a tenth of it."""
        check_time = min(self._pace * len(self._row_blocks), (self._task.seconds or 0) / 10)
        return time.perf_counter() + self._pace + check_time < self._deadline

    def _start_warm(self) -> bool:
        if not (warm := [block for block in self._blocks if block.warm is not None]):
            return True
        for part in self._row_blocks:
            self._visit(part, warm, _imply)
            if not self._has_time() or self._pace * len(self._row_blocks) * 3 > (self._task.seconds or np.inf):
                self._give_up_warm_start(warm)
                return True
        for block in warm:
            assert block.warm is not None
            block.warm.conclude(len(self._row_blocks), sum(part.counts.nonzeros for part in self._row_blocks))
        return True

    def _give_up_warm_start(self, warm: list[_LabelBlock]) -> None:
        self._spill.clear()
        self._row_blocks = [_RowBlock(part.number, part.counts) for part in self._row_blocks]
        for block in warm:
            block.warm, block.weights.table[:] = None, 0

    def _pass(self, blocks: list[_LabelBlock]) -> bool:
        """Returns False if time ran out."""
        for block in blocks:
            block.sums[:] = 0
            if block.schedule["slow_sweeps"] and block.schedule["next"] != CHECK:
                moving = block.weights.table, block.weights.held_back
                block.previous = block.previous or [np.zeros_like(values) for values in moving]
                for values, previous in zip(moving, block.previous, strict=True):
                    extrapolate(values, previous, block.schedule["momentum"])
        for part in self._row_blocks:
            if part is not self._row_blocks[0] and not self._has_time():
                return False
            self._visit(part, blocks, _step)
        for block in blocks:
            active, first, second, work = block.sums.tolist()
            if block.schedule["next"] == CHECK:
                objective, gap = first + table_penalty(block.weights), second + constant_gap(block.weights)
                after_check(block.schedule, int(active), objective, gap)
            else:
                after_sweep(block.schedule, block.weights.loss, int(active), first, second, int(work))
            block.warm = None
        return self._has_time()

    def _last_check(self, blocks: list[_LabelBlock]) -> None:
        """The row blocks are fair samples, so those that there is time for estimate the rest."""
        # Part of the way through a warm or an extrapolated sweep the table isn't the duals' sum, so they bound nothing.
        bounding, seen = [block.warm is None and not block.schedule["slow_sweeps"] for block in blocks], 0
        for block in blocks:
            block.sums[:], block.schedule["next"], block.schedule["most_sweeps"], block.warm = 0, CHECK, 0, None
        for part in self._spread() if blocks else []:
            self._visit(part, blocks, _step)
            seen += part.counts.rows
            if time.perf_counter() + self._pace > self._deadline:
                break
        for block, bounds in zip(blocks, bounding, strict=True):
            active, loss, gap, _ = (block.sums * (block.schedule["rows"] / seen)).tolist()
            objective, block.estimated = loss + table_penalty(block.weights), bool(seen < block.schedule["rows"])
            if bounds and not block.estimated:
                after_check(block.schedule, int(active), objective, gap + constant_gap(block.weights))
            else:
                block.schedule["objective"], block.schedule["next"] = objective, LIMITED

    def _spread(self) -> list[_RowBlock]:
        """In an order whose start has blocks that the last sweep reached, and others, in their shares."""
        return sorted(self._row_blocks, key=lambda part: (part.number + 1) * 0.6180339887 % 1)

    def _get(self, record: Record) -> Any:
        self._source.bytes_read += record.size * (record.held is None)
        return record.get()

    def _visit(self, part: _RowBlock, blocks: list[_LabelBlock], action: Callable[..., Any]) -> None:
        began, shuffled = time.perf_counter(), self._source.rows
        whole = part.copy is None or any(block.schedule["next"] != SWEEP_ACTIVE for block in blocks)
        if whole:
            loaded = shuffled.unpack(shuffled.read(part.number), part.counts)
            self._source.bytes_read += loaded.words.nbytes
            if part.singletons is None and self._source.columns.shared < len(self._source.columns.keys):
                part.singletons = self._spill.put(_singletons(loaded))
            duals = {key: self._joined_duals(part, key) for key in {*part.rest, *part.copied}}
        else:
            assert part.copy is not None
            loaded = shuffled.unpack(self._get(part.copy)[1], part.copy_counts)
            duals = {key: self._get(part.copied[key]) for key in map(_key, blocks) if key in part.copied}

        def step(block: _LabelBlock) -> tuple[np.ndarray, np.ndarray]:
            return action(block, loaded, duals.pop(_key(block), None), part.number)

        stepped = dict(zip(map(_key, blocks), self._source.threads.map(step, blocks), strict=True))
        if whole:
            self._split(part, loaded, duals | stepped)
            self._pace = time.perf_counter() - began
        else:
            for key, arrays in stepped.items():
                if key in part.copied:
                    self._spill.drop(part.copied[key])
                part.copied[key] = self._spill.put(arrays)
        running = [BlockResult.of(block.labels, block.schedule) for block in self._blocks]
        self._listener.tick(running, self._table_weights)

    def _joined_duals(self, part: _RowBlock, key: int) -> tuple[np.ndarray, np.ndarray]:
        if part.copy is None:
            return self._get(part.rest[key])
        copied, (some, some_active) = self._copied_rows(part), self._get(part.copied[key])
        duals, active = np.zeros((part.counts.rows, some.shape[1]), some.dtype), np.zeros(part.counts.rows, bool)
        duals[copied], active[copied] = some, some_active
        if key in part.rest:
            duals[~copied] = self._get(part.rest[key])[0]
        return duals, active

    def _copied_rows(self, part: _RowBlock) -> np.ndarray:
        assert part.copy is not None
        if part.copy.held is not None:
            return part.copy.held[0]
        self._source.bytes_read += part.counts.rows
        return part.copy.file.read(0, part.counts.rows).view(bool)

    def _split(self, part: _RowBlock, loaded: Unpacked, duals: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
        for record in [part.copy, *part.copied.values(), *part.rest.values()]:
            if record is not None:
                self._spill.drop(record)
        part.copy, part.copied, part.rest = None, {}, {}
        copied = np.zeros(part.counts.rows, bool)
        copied[0] = True  # so that the copy is never empty
        for block in self._blocks:
            if block.schedule["next"] <= CHECK and _key(block) in duals:
                copied |= duals[_key(block)][1]
        if 2 * np.count_nonzero(copied) > len(copied):
            part.rest = {key: self._spill.put(arrays) for key, arrays in duals.items()}
            return
        words, part.copy_counts = loaded.packed(np.flatnonzero(copied))
        part.copy = self._spill.put([copied, words])
        for key, (values, active) in duals.items():
            part.copied[key] = self._spill.put([values[copied], active[copied]])
            if (others := values[~copied]).any():
                part.rest[key] = self._spill.put([others])

    def _table_weights(self) -> Iterator[tuple[int, np.ndarray]]:
        columns = self._source.columns
        places = np.where(columns.numbers < columns.shared, columns.numbers.view(np.int32), np.int32(-1))
        sources = Sources(places, np.zeros(len(places), columns.scale.dtype))  # singletons come out as 0
        for block in self._blocks:
            no_duals = np.zeros_like(block.weights.live)
            for entries in nonzero_weights(block.weights, no_duals, sources, block.labels, self._task.prune):
                yield _key(block), entries

    def _add_singletons(self) -> None:
        columns = self._source.columns
        ranks = np.flatnonzero(columns.numbers >= columns.shared).astype(np.uint32)  # their numbers ascend too
        for part in self._row_blocks:
            if part.singletons is None:
                continue
            numbers, *sources = self._get(part.singletons)
            for block in self._blocks if len(numbers) else []:
                if _key(block) not in {*part.rest, *part.copied}:
                    continue
                values = self._joined_duals(part, _key(block))[0][:, : block.weights.width]
                duals = np.append(values, np.zeros(LANES, values.dtype))
                for entries in nonzero_weights(block.weights, duals, Sources(*sources), block.labels, self._task.prune):
                    entries["column"] = ranks[numbers[entries["column"]] - columns.shared]
                    self._listener.add(_key(block), entries)


def _key(block: _LabelBlock) -> int:
    return int(block.labels[0])


def _singletons(loaded: Unpacked) -> list[np.ndarray]:
    rows = loaded.rows
    own = np.flatnonzero(rows.columns >= rows.shared)
    order = np.argsort(rows.columns[own])
    places = np.repeat(-1 - np.arange(len(rows.ends), dtype=np.int32), rows.indptr[1:] - rows.ends)
    return [rows.columns[own[order]], places[order], rows.values[own[order]]]


def _imply(block: _LabelBlock, loaded: Unpacked, known: Any, number: int) -> tuple[np.ndarray, np.ndarray]:
    assert block.warm is not None
    state, count = zero_duals(block.weights, loaded.truth, block.labels), len(loaded.rows.ends)
    block.warm.imply_duals(loaded.rows, state)
    return state.duals[:-LANES].reshape(count, -1), np.ones(count, bool)


def _step(block: _LabelBlock, loaded: Unpacked, known: Any, number: int) -> tuple[np.ndarray, np.ndarray]:
    """A label block's pass over a row block. Like `known`, the result is the rows' duals and which rows are active.

    Under extrapolation a row's previous duals follow its present ones.
    """
    rows, weights, schedule, count = loaded.rows, block.weights, block.schedule, len(loaded.rows.ends)
    state = zero_duals(weights, loaded.truth, block.labels)
    duals, previous, active = state.duals[:-LANES].reshape(count, -1), None, np.ones(count, bool)
    if known is not None:
        duals[:] = known[0][:, : weights.width]
        previous = known[0][:, weights.width :].copy() if known[0].shape[1] > weights.width else None
    if schedule["next"] == CHECK:
        found = (*check(rows, weights, state, schedule["settled"]), 0)
    else:
        chosen = np.flatnonzero(known[1] if schedule["next"] == SWEEP_ACTIVE else active)
        state.order[: len(chosen)] = chosen
        if block.warm is not None:
            duals *= block.warm.ratio
            block.warm.release()
        if schedule["slow_sweeps"]:
            previous = np.zeros_like(duals) if previous is None else previous
            extrapolate(duals.reshape(-1), previous.reshape(-1), schedule["momentum"])
        seed = sweep_seed(schedule) ^ (number << 40)
        found = sweep(rows, weights, state, len(chosen), seed, schedule["settled"], schedule["relax"])
    block.sums += found
    active[:] = False
    active[state.order[: found[0]]] = True
    return duals if previous is None else np.hstack([duals, previous]), active
