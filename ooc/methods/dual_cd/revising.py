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
from ooc.methods.dual_cd.schedule import CHECK, SHORT_STEP, list_weighted, new_schedule
from ooc.methods.dual_cd.solver import zero_duals, zero_weights
from ooc.penalties.base import Penalty
from ooc.simd import LANES, load, store
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of

_SWEEPS, _MOST_SWEEPS = 4, 40
_FREE_WORK = 1 << 21  # non-zeros. Few rows get more sweeps, while those take next to no time
_GONE_AT_ONCE, _MOST_PORTIONS = 4, 256
_RIGID = 1e30  # a penalty under which no step moves a weight


class RowLoad(NamedTuple):
    rows: SparseRows
    truth: RowLabels
    numbers: np.ndarray  # uint32 [rows]
    gone: np.ndarray  # the rows that are to be taken out, which have no weight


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
        unpacked.truth.weights[unpacked.late] = 0
        return RowLoad(unpacked.rows, unpacked.truth, unpacked.numbers, gone=np.flatnonzero(unpacked.late))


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

        active = [0] * len(loads)  # the rows of each load
        old_lanes = block._replace(live=block.live.copy())  # A new label's loss is high only until it is swept.
        old_lanes.live[self.labels.searchsorted(first_new_label) :] = 0
        for number, part in enumerate(loads):
            state = state_of(number, part)
            sampled = state._replace(weights=state.weights * in_turn[part.numbers])
            before += check(part.rows, old_lanes, sampled, 0.0)[1:]
            if len(part.gone):
                sweep_taking_out(part.rows, part.gone, block, state, self._random)
        schedule = new_schedule(block.loss, tol, self._seed, min(max(_FREE_WORK // loads.size, _SWEEPS), _MOST_SWEEPS))
        schedule["most_momentum"] = 0
        no_previous = PreviousWeights(block.table[:0], block.held_back[:0])
        while schedule["next"] <= CHECK:
            begin_pass(block, no_previous, schedule)
            for number in self._random.permutation(len(loads)).tolist():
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


def sweep_taking_out(
    rows: SparseRows, gone: np.ndarray, block: BlockWeights, state: RowDuals, random: np.random.Generator
) -> None:
    """Sweep the rows that have a weight with short steps, and take out those that have gone, a few at a time.

    Taken out all at once, rows that are alike would throw the frequent features' weights far off. The next rows to be
    swept would then take huge steps, which spoil the weights of their rare features.
    """
    staying = random.permutation(np.flatnonzero(state.weights)).astype(np.int32)
    portions = min(len(gone) // _GONE_AT_ONCE + 1, _MOST_PORTIONS)
    for portion in range(portions):
        _take_out(rows, gone[portion::portions].copy(), block, state.duals)
        order = staying[portion::portions].copy()
        sweep(rows, block, state._replace(order=order), len(order), 0, 0.0, SHORT_STEP)


@lean_kernel
def _take_out(rows: SparseRows, gone: np.ndarray, block: BlockWeights, duals: np.ndarray) -> None:
    """Subtract the rows' terms from the table, and set their duals to 0. The constant is damped as in a sweep."""
    for row in gone:
        for lane in range(0, len(block.live), LANES):
            store(block.steps, lane, load(duals, row * block.width + lane) * load(block.live, lane) * (-1 / block.l2))
        add_row(rows, row, block.table, block.width, block.steps)
        for lane in range(block.width):
            withheld = block.steps[lane] * (1 - block.damping)
            block.held_back[lane] += withheld
            block.table[block.constant * block.width + lane] -= withheld
            duals[row * block.width + lane] = 0
