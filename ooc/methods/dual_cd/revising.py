"""Sweeps of some of the rows for one block of labels, from the weights and the duals that a state has kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ooc.data.packed_rows import NUMBER, RowScaling, unpack
from ooc.data.rows import Columns
from ooc.data.shuffled import RowFile
from ooc.data.sparse_rows import RowLabels, SparseRows, add_row
from ooc.methods.dual_cd.ascent import PreviousWeights, begin_pass, end_pass, visit
from ooc.methods.dual_cd.kept_entries import LEAST_DUAL, Entries
from ooc.methods.dual_cd.passes import BlockWeights, RowDuals, check, sweep
from ooc.methods.dual_cd.schedule import CHECK, list_weighted, new_schedule
from ooc.methods.dual_cd.solver import zero_duals, zero_weights
from ooc.penalties.base import Penalty
from ooc.simd import LANES, load, store
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of

_SWEEPS, _MOST_SWEEPS = 4, 40
_FREE_WORK = 1 << 21  # non-zeros. Few rows get more sweeps, while those take next to no time
_RIGID = 1e30  # a penalty under which no step moves a weight


class RowLoad(NamedTuple):
    rows: SparseRows
    truth: RowLabels
    numbers: np.ndarray  # uint32 [rows]
    is_gone: bool


class RowLoads:
    """Files of rows, for one block of labels after another. They stay unpacked while `room` bytes last."""

    def __init__(self, files: list[RowFile], columns: Columns, labels: int, room: int) -> None:
        self._files, self._scaling, self._labels = files, RowScaling.of(columns), labels
        self.size = sum(file.counts.size for file in files)
        self.firsts = offsets_of(np.array([file.counts.rows for file in files], np.int64))
        sizes = np.cumsum([8 * file.counts.nonzeros + 56 * file.counts.rows + 4 * file.counts.labels for file in files])
        self._held = [self._unpack(file) for file in files[: sizes.searchsorted(room)]]

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, number: int) -> RowLoad:
        return self._held[number] if number < len(self._held) else self._unpack(self._files[number])

    def __iter__(self) -> Iterator[RowLoad]:
        return (self[number] for number in range(len(self)))

    def numbers(self) -> np.ndarray:
        return np.concatenate([file.read().heads().field(NUMBER) for file in self._files])

    def _unpack(self, file: RowFile) -> RowLoad:
        unpacked = unpack(file.read(), self._scaling, self._labels)
        return RowLoad(unpacked.rows, unpacked.truth, unpacked.numbers, is_gone=bool(unpacked.late[0]))


class Measures(NamedTuple):
    loss: float
    gap: float


class LabelBlock:
    """Some labels' table of weights."""

    def __init__(self, loss: str, labels: np.ndarray, loads: RowLoads, penalty: Penalty, seed: int) -> None:
        sample = loads[len(loads) - 1]
        self.labels, self._loads, self._seed = labels, loads, seed
        self.weights = zero_weights(loss, len(labels), sample.rows, sample.truth.weights, penalty)
        self.lane_of = np.full(sample.truth.outputs, -1, np.int64)
        self.lane_of[labels] = np.arange(len(labels))
        self._least_dual = LEAST_DUAL * float(sample.truth.weights.mean())
        self._random = np.random.default_rng([seed, int(labels[0])])

    def fill(self, cells: np.ndarray, entries: Entries) -> None:
        """Put entries of its labels in the table, or in duals that are laid out likewise."""
        cells[entries.places.astype(np.int64) * self.weights.width + self.lane_of[entries.labels]] = entries.values

    def implied_duals(self) -> Iterator[Entries]:
        """Those that are best for each row while the weights stay as they are."""
        for part in self._loads:
            state = zero_duals(self.weights, part.truth, self.labels)
            sweep(part.rows, self.weights._replace(l2=_RIGID, damping=1.0), state, list_weighted(state), 0, 0.0, 1.0)
            yield self._entries_of(state.duals, part.numbers)

    def revise(
        self, duals: np.ndarray, in_turn: np.ndarray, first_new_label: int, tol: float, tick: Callable[[], None]
    ) -> tuple[Measures, Measures, int]:
        """Take out the rows that have gone, and sweep the others. `duals` are those of all the loads, end to end.

        Returns measures of the rows `in_turn` beforehand and of all afterwards, and the number of sweeps.
        """
        block, loads, before = self.weights, self._loads, np.zeros(2)
        order = np.empty(loads.firsts[-1], np.int32)

        def state_of(number: int, part: RowLoad) -> RowDuals:
            first, stop = loads.firsts[number : number + 2]
            own = duals[first * block.width : stop * block.width + LANES]
            return zero_duals(block, part.truth, self.labels)._replace(duals=own, order=order[first:stop])

        active: dict[int, int] = {}  # the rows of each load that stays
        old_lanes = block._replace(live=block.live.copy())  # A new label's loss is high only until it is swept.
        old_lanes.live[self.labels.searchsorted(first_new_label) :] = 0
        for number in reversed(range(len(loads))):  # so that the rows which have gone come after the measuring
            part = loads[number]
            state = state_of(number, part)
            if part.is_gone:
                take_out(part.rows, np.arange(len(part.numbers)), block, state.duals)
            else:
                active[number] = 0
                sampled = state._replace(weights=state.weights * in_turn[part.numbers])
                before += check(part.rows, old_lanes, sampled, 0.0)[1:]
        schedule = new_schedule(block.loss, tol, self._seed, min(max(_FREE_WORK // loads.size, _SWEEPS), _MOST_SWEEPS))
        schedule["most_momentum"] = 0
        no_previous = PreviousWeights(block.table[:0], block.held_back[:0])
        while schedule["next"] <= CHECK:
            begin_pass(block, no_previous, schedule)
            for number in self._random.permutation(list(active)).tolist():
                part = loads[number]
                state, count = state_of(number, part), active[number]
                active[number] = visit(part.rows, block, state, duals[:0], count, schedule, number, len(active))
                tick()
            end_pass(block, schedule)
        return Measures(*before), Measures(schedule["pass_objective"], schedule["pass_gap"]), int(schedule["sweeps"])

    def revised_duals(self, duals: np.ndarray, numbers: np.ndarray) -> Iterable[Entries]:
        firsts, width = self._loads.firsts, self.weights.width
        for first, stop in pairwise(firsts):
            yield self._entries_of(duals[first * width :], numbers[first:stop])

    def _entries_of(self, duals: np.ndarray, numbers: np.ndarray) -> Entries:
        table = duals[: len(numbers) * self.weights.width].reshape(len(numbers), -1)
        return Entries.of_table(table, numbers, self.labels, self._least_dual, self._random)


@lean_kernel
def take_out(rows: SparseRows, gone: np.ndarray, block: BlockWeights, duals: np.ndarray) -> None:
    """Subtract from the table the terms of the rows that have gone, and set their duals to 0."""
    for row in gone:
        for lane in range(0, len(block.live), LANES):
            store(block.steps, lane, load(duals, row * block.width + lane) * load(block.live, lane) * (-1 / block.l2))
        add_row(rows, row, block.table, block.width, block.steps)
        for lane in range(block.width):
            duals[row * block.width + lane] = 0
