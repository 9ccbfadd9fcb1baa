"""Dual ascent for up to 16 of a node's children, on one block of rows in memory or on several that are streamed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from ooc.data.sparse_rows import SparseRows
from ooc.data.spill import Record, SpillBuffer
from ooc.methods.dual_cd.ascent import PreviousWeights, ascend, begin_pass, end_pass, visit
from ooc.methods.dual_cd.passes import BlockWeights, RowDuals, check, constant_gap, table_penalty
from ooc.methods.dual_cd.schedule import CHECK, SWEEP_ACTIVE, UNCHECKED
from ooc.methods.label_tree.node_rows import NodeBlock, NodeRows
from ooc.simd import LANES, aligned_zeros
from ooc_ingest.base import clock
from ooc_ingest.base.ranges import joined_ranges, offsets_of

_TICK_WORK = 1 << 24  # non-zeros
_SAMPLED_ROWS = 2000  # that estimate an objective
_OTHERS_A_LATE_ROW = 12
_NO_DUALS = np.empty(0, np.float32)

TruthOf = Callable[[NodeBlock], np.ndarray]  # uint16 [rows]: a bit for each of the children that a row is under


class SolvedRows(NamedTuple):
    singletons: SparseRows  # only the rows' singletons are sure to be there
    numbers: np.ndarray  # uint32 [rows]
    duals: np.ndarray  # [rows * width + LANES]


class NodeAscent(ABC):
    """Late rows take no part until `add_late_rows` is called."""

    def __init__(self, block: BlockWeights, schedule: Any, tick: Callable[[], None]) -> None:
        self.block, self.schedule = block, schedule
        self._previous = PreviousWeights.of(block)
        self._tick = tick

    def run(self, deadline: float) -> None:
        """Until the schedule ends. It takes one sweep even after the deadline."""
        schedule = self.schedule
        while schedule["next"] <= CHECK:
            self._advance(_TICK_WORK if deadline == math.inf else 1)
            self._tick()
            if schedule["next"] <= CHECK and deadline < math.inf and clock.now() >= deadline:
                schedule["most_sweeps"] = schedule["sweeps"]
                schedule["next"] = CHECK if schedule["certifies"] else UNCHECKED

    @abstractmethod
    def _advance(self, work: int) -> None:
        """Take at least one pass, and stop soon after `work` non-zeros."""

    @abstractmethod
    def add_late_rows(self, with_sample: bool) -> None:
        """Give them their weights and make them active, beside the active rows or else beside a sample of all."""

    @abstractmethod
    def _sample(self) -> tuple[SparseRows, RowDuals, float]:
        """Rows of which only a fair sample have a weight, and how many times as many there are in all."""

    def estimate_objective(self) -> None:
        """Set the schedule's objective and bound as a check would, but from a sample."""
        rows, state, factor = self._sample()
        _, loss, gap = check(rows, self.block, state, 0.0)
        objective = factor * loss + table_penalty(self.block)
        self.schedule["objective"] = objective
        self.schedule["lower_bound"] = max(objective - factor * gap - constant_gap(self.block), 0.0)

    @abstractmethod
    def solved_rows(self) -> Iterator[SolvedRows]: ...


class HeldAscent(NodeAscent):
    def __init__(
        self, rows: NodeBlock, truth: np.ndarray, block: BlockWeights, schedule: Any, tick: Callable[[], None]
    ) -> None:
        super().__init__(block, schedule, tick)
        self._rows = rows
        self.state = _zero_duals(block, truth, rows.truth.weights * ~rows.late)
        self._previous_duals = np.zeros(len(self.state.duals), np.float32)

    def _advance(self, work: int) -> None:
        ascend(self._rows.rows, self.block, self.state, self._previous, self._previous_duals, self.schedule, work)

    def add_late_rows(self, with_sample: bool) -> None:
        late, active = self._rows.late, 0 if with_sample else self.schedule["active"]
        added = np.flatnonzero(_with_others(late) if with_sample else late)
        self.state.weights[:] = self._rows.truth.weights
        self.state.order[active : active + len(added)] = added
        self.schedule["active"] = active + len(added)

    def _sample(self) -> tuple[SparseRows, RowDuals, float]:
        chosen = _sampled(len(self.state.weights))
        return self._rows.rows, self.state._replace(weights=self.state.weights * chosen), 1 / chosen.mean()

    def solved_rows(self) -> Iterator[SolvedRows]:
        yield SolvedRows(self._rows.rows, self._rows.numbers, self.state.duals)


class StreamedAscent(NodeAscent):
    """Between visits, a block's duals wait in the buffer without their zeros. So do its singletons."""

    def __init__(
        self,
        rows: NodeRows,
        truth_of: TruthOf,
        block: BlockWeights,
        schedule: Any,
        tick: Callable[[], None],
        buffer: SpillBuffer,
        singletons: dict[int, Record],
        least_dual: float,
    ) -> None:
        """`singletons` is filled by the first sweep, and serves the node's other groups of children too.

        With a `least_dual`, only the rows that have a larger one stay active.
        """
        super().__init__(block, schedule, tick)
        self._least_dual = least_dual
        self._rows, self._truth_of, self._buffer, self._singletons = rows, truth_of, buffer, singletons
        self._kept: dict[int, Record] = {}  # which rows are active and late, the duals, and the previous duals
        self._has_late_rows = self._adds_late_rows = self._with_sample = False

    def add_late_rows(self, with_sample: bool) -> None:
        self._has_late_rows = self._adds_late_rows = True
        self._with_sample = with_sample

    def _advance(self, work: int) -> None:
        schedule = self.schedule
        # In one fixed order, the blocks' steps on the frequent features chase each other for many sweeps.
        random = np.random.default_rng([int(schedule["seed"]), int(schedule["sweeps"])])
        begin_pass(self.block, self._previous, schedule)
        order = random.permutation(len(self._rows)).tolist()
        with closing(self._rows.swept(order, self._active_rows)) as loads:
            for number in order:
                self._visit(number, *next(loads))
                self._tick()
        end_pass(self.block, schedule)
        self._adds_late_rows = False

    def _active_rows(self, number: int) -> np.ndarray:
        """Which of a block's rows this pass takes."""
        active = np.ones(self._rows.blocks[number].counts.rows, bool)
        if number in self._kept and self.schedule["next"] == SWEEP_ACTIVE:
            active, late = self._kept[number].get()[:2]
            if self._adds_late_rows:
                active = _with_others(late) if self._with_sample else active | late
        return active

    def _visit(self, number: int, active: np.ndarray, rows: NodeBlock) -> None:
        state, previous = self._duals(number, rows)
        if number not in self._singletons:
            self._singletons[number] = self._buffer.put(_singletons_of(rows))
        if number in self._kept:
            self._buffer.drop(self._kept.pop(number))
        listed = np.flatnonzero(active)
        state.order[: len(listed)] = listed
        still_active = visit(
            rows.rows, self.block, state, previous, len(listed), self.schedule, number, len(self._rows)
        )
        active = np.zeros(len(active), bool)
        active[state.order[:still_active]] = True
        if self._least_dual:
            large = np.abs(state.duals[:-LANES]) > self._least_dual
            active[:] = False
            active[np.flatnonzero(large) // self.block.width] = True
        self._kept[number] = self._buffer.put([active, rows.late, *_nonzeros(state.duals), *_nonzeros(previous)])

    def _duals(self, number: int, rows: NodeBlock) -> tuple[RowDuals, np.ndarray]:
        """A block's duals, and under momentum its previous duals."""
        weights = rows.truth.weights if self._has_late_rows else rows.truth.weights * ~rows.late
        state = _zero_duals(self.block, self._truth_of(rows), weights)
        previous = np.zeros(len(state.duals), np.float32) if self.schedule["slow_sweeps"] else _NO_DUALS
        if number in self._kept:
            _, _, places, duals, previous_places, previous_duals = self._kept[number].get()
            state.duals[places], previous[previous_places] = duals, previous_duals
        return state, previous

    def _sample(self) -> tuple[SparseRows, RowDuals, float]:
        sizes = [block.counts.rows for block in self._rows.blocks]
        chosen = _sampled(sizes[0])
        ((_, rows),) = self._rows.swept([0], lambda _: chosen)
        state, _ = self._duals(0, rows)
        return rows.rows, state._replace(weights=state.weights * chosen), sum(sizes) / chosen.sum()

    def solved_rows(self) -> Iterator[SolvedRows]:
        for number, record in sorted(self._kept.items()):
            counts, columns, values, own_squares, numbers = self._singletons[number].get()
            indptr, squares = offsets_of(counts), np.repeat(own_squares[:, None], 2, axis=1)
            duals = aligned_zeros((len(numbers) * self.block.width + LANES,), np.float32)
            places, amounts = record.get()[2:4]
            duals[places] = amounts
            yield SolvedRows(SparseRows(indptr, indptr[:-1], columns, values, squares, 0), numbers, duals)

    def close(self) -> None:
        for record in self._kept.values():
            self._buffer.drop(record)


def _with_others(late: np.ndarray) -> np.ndarray:
    """Late rows may come in a few groups of like ones. Swept alone, they would pull the frequent features their way."""
    wanted = _OTHERS_A_LATE_ROW * np.count_nonzero(late)
    return late | (np.arange(len(late)) * wanted % len(late) < wanted)


def _sampled(rows: int) -> np.ndarray:
    return np.arange(rows) % (rows // _SAMPLED_ROWS + 1) == 0


def _zero_duals(block: BlockWeights, truth: np.ndarray, weights: np.ndarray) -> RowDuals:
    duals = aligned_zeros((len(truth) * block.width + LANES,), np.float32)
    return RowDuals(truth, weights, duals, np.empty(len(truth), np.int32))


def _nonzeros(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.flatnonzero(values != 0)
    return places.astype(np.uint32), values[places]


def _singletons_of(block: NodeBlock) -> list[np.ndarray]:
    rows = block.rows
    starts, stops = 4 * rows.ends, 4 * rows.indptr[1:]
    columns, _ = joined_ranges(rows.columns.view(np.uint8), starts, stops)
    values, _ = joined_ranges(rows.values.view(np.uint8), starts, stops)
    counts, squares = (stops - starts).astype(np.uint32) // 4, rows.squares[:, 1].copy()
    return [counts, columns.view(np.uint32), values.view(np.float32), squares, block.numbers]
