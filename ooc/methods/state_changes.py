"""The rows that an update visits: those that have gone, those that are new, and a share of the others in turn.

New rows alone are not enough, since the old rows' duals then stay as they were for a smaller problem.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.packed_rows import LABELS, LATE, NUMBER, PackedRows, RowHeads, pack_segment
from ooc.data.problem import Problem
from ooc.data.rows import Columns, trained_label_counts
from ooc.data.segments import DatasetSegment
from ooc.data.shuffled import RowFile, append_rows, cut_rows
from ooc.data.spill import SpillBuffer
from ooc.methods.state import SolverState, differences, settings_digest
from ooc.methods.state_columns import KeptColumns
from ooc.methods.state_rows import carry_rows, count_columns, kept_blocks, stage_rows, turns_of
from ooc.model.packing import pack_arrays, unpack_arrays
from ooc.options.train import TrainOptions

REVISITS = 5.0  # old rows for each that has changed
LEAST_REVISITED = 1 << 20  # non-zeros, which take next to no time
_FILTER_SIZE = 1 << 20
_NEIGHBOURS = 4  # rows of the labels beside new ones, for each row that has a new label
_LEAST_NEW_ROWS = 500  # that new labels count as having, if the night has so many


def stage_cold_rows(
    state: SolverState, store: Dataset, options: TrainOptions, columns: Columns, blocks: Iterable[PackedRows]
) -> tuple[KeptColumns, dict[str, Any]]:
    """Stage the rows of a cold run, whose numbers are their places in the store. Returns the state's fields too."""
    in_store = np.concatenate([segment.stored.identities() for segment in store.segments])
    index = _RowIndex(np.zeros(len(in_store), np.uint64), np.full(len(in_store), -1, np.int32), list(store.labels))
    kept = KeptColumns(columns, np.zeros(len(columns.keys), np.int32))

    def counted_blocks() -> Iterator[RowHeads]:
        for block in blocks:
            heads = block.heads()
            heads.words[heads.starts[:-1] + LABELS] &= ~np.uint32(LATE)
            count_columns(heads, kept.counts, 1)
            numbers = heads.field(NUMBER)
            index.add(heads, numbers, in_store[numbers])
            yield heads

    stage_rows(state, "rows-0", counted_blocks())
    index.stage(state)
    fields = {
        "settings": settings_digest(store, options),
        "cold_rows": int(np.count_nonzero(index.identities)),
        "cold_labels": len(store.labels),
        "valid_fraction": options.valid_fraction or 0.0,
        "changed_rows": 0,
        "turn": 0.0,
        "row_files": ["rows-0"],
    }
    return kept, fields | kept.stage(state)


class _RowIndex:
    """By a row's number: its identity, or 0 once it has gone, and one of its labels. The labels are the state's."""

    def __init__(self, identities: np.ndarray, first_labels: np.ndarray, labels: list[str | None]) -> None:
        self.identities, self.first_labels, self.labels = identities, first_labels, labels

    @classmethod
    def read(cls, state: SolverState) -> _RowIndex:
        arrays = state.read("identities", "identities")
        (first_labels,) = unpack_arrays(arrays["first_labels"], ["<i4"])
        return cls(arrays["identities"], first_labels, json.loads(arrays["labels"].tobytes()))

    def stage(self, state: SolverState) -> None:
        labels = np.frombuffer(json.dumps(self.labels).encode(), np.uint8)
        arrays = {"identities": self.identities, "first_labels": pack_arrays(self.first_labels), "labels": labels}
        state.stage("identities").put("identities", arrays)

    def add(self, heads: RowHeads, numbers: np.ndarray, identities: np.ndarray) -> None:
        indptr, places = heads.labels()
        labelled = np.diff(indptr) > 0
        self.identities[numbers] = identities
        self.first_labels[numbers[labelled]] = heads.words[places[indptr[:-1][labelled]]]


class Changes:
    """Call `add_new_rows`, and then `rows_to_visit`, which stages the next state's rows and columns.

    The state numbers the labels in its own way, with new ones last. `store_labels` has the store's number for each,
    or -1 for one that no row trains any longer.
    """

    def __init__(
        self, state: SolverState, store: Dataset, problem: Problem, buffer: SpillBuffer, block_size: int
    ) -> None:
        self._state, self._store, self._problem = state, store, problem
        self._buffer, self._block_size = buffer, block_size
        self._index = _RowIndex.read(state)
        self.fields = dict(state.fields)
        self.first_new_row, self.first_new_label = len(self._index.identities), len(self._index.labels)
        self._gone, self._new_in_segments, label_counts = self._compare()
        self._number_labels(label_counts)
        self._new_label_rows = label_counts[self.store_labels[self.first_new_label :]]
        self.kept = KeptColumns.read(state)
        self.old_numbers = self.kept.columns.numbers  # by the ranks that the kept weights have
        self.new_blocks: list[RowFile] = []
        self.in_turn = np.empty(0, bool)  # by the old rows' numbers
        self.bytes_read = 0  # from the store
        self.revisited = 0.0  # the share of the old rows whose turn it is
        state.new_rows = sum(map(len, self._new_in_segments.values()))
        state.deleted_rows = int(self._gone.sum())

    @property
    def label_names(self) -> list[str | None]:
        """By the state's numbers. A label that has gone has none."""
        return self._index.labels

    def _compare(self) -> tuple[np.ndarray, dict[int, np.ndarray], np.ndarray]:
        """Which kept rows have gone, the new rows of each segment that has any, and each label's rows."""
        label_counts = np.zeros(len(self._store.labels), np.int64)
        trained, present = [], []
        for segment in self._store.stored.segments:
            truth = self._problem.rows(segment)
            label_counts += trained_label_counts(truth, len(label_counts))
            trained.append(truth.weights > 0)
            present.append(segment.identities()[trained[-1]])
        kept = self._index.identities
        gone, new = differences(kept[kept != 0], np.concatenate(present))
        is_new = _membership(np.setdiff1d(new, self._state.waiting))
        new_rows = {number: np.flatnonzero(trained[number])[is_new(own)] for number, own in enumerate(present)}
        return _membership(gone)(kept), {number: rows for number, rows in new_rows.items() if len(rows)}, label_counts

    def _number_labels(self, counts: np.ndarray) -> None:
        trained = {label: number for number, label in enumerate(self._store.labels) if counts[number]}
        labels = [label if label in trained else None for label in self._index.labels]
        known = set(labels)
        self._index.labels = labels + [label for label in trained if label not in known]
        self.store_labels = np.array(
            [-1 if label is None else trained[label] for label in self._index.labels], np.int32
        )

    def add_new_rows(self, tick: Callable[[], None]) -> None:
        """Read them into `new_blocks`, and their features into the columns. Only their segments are read."""
        store, index, new_rows = self._store, self._index, self._state.new_rows
        segments = [store.stored.segments[number] for number in self._new_in_segments]
        for segment in segments:
            self.bytes_read += segment.stored_bytes
        self.kept = self.kept.with_new(store, self._problem, segments)
        index.identities = np.append(index.identities, np.zeros(new_rows, np.uint64))
        index.first_labels = np.append(index.first_labels, np.full(new_rows, -1, np.int32))
        state_labels = np.zeros(len(store.labels), np.int32)
        state_labels[self.store_labels[self.store_labels >= 0]] = np.flatnonzero(self.store_labels >= 0)
        first, random = self.first_new_row, np.random.default_rng(self.first_new_row)
        for segment, rows in zip(segments, self._new_in_segments.values(), strict=True):
            truth = self._problem.rows(segment)
            chosen = rows if len(truth.sequence_indptr) else random.permutation(rows)  # a sequence stays in order
            truth = truth._replace(labels=state_labels[truth.labels])
            numbers, late = first + np.arange(len(rows)), np.zeros(len(rows), bool)
            heads = pack_segment(DatasetSegment.whole(segment), truth, self.kept.columns, chosen, numbers, late)
            index.add(heads, numbers, segment.identities()[chosen])
            count_columns(heads, self.kept.counts, 1)
            for piece in cut_rows(heads, len(heads.words) // self._block_size + 1):
                append_rows(self.new_blocks, piece, self._buffer, self._block_size)
            first += len(rows)
            tick()

    def rows_to_visit(self, beside_new: np.ndarray, tick: Callable[[], None]) -> list[RowFile]:
        """Mixed blocks of new rows, old rows, and those that have gone, which are marked as late.

        `beside_new` marks the labels that are easily taken for new ones. More of their rows are visited.
        """
        state, random = self._state, np.random.default_rng(self.first_new_row)
        revisited = self._choose_old_rows(beside_new, random)
        size = (np.count_nonzero(revisited) + state.deleted_rows + state.new_rows) * (self._usual_nonzeros() + 8)
        mixer = _Mixer(int(size / self._block_size) + 1, self._buffer, self._block_size, random)
        names = self.fields["row_files"]
        for name in names:
            carry_rows(state, name)
            for block in kept_blocks(state, name):
                if (chosen := revisited[block.numbers]).any():
                    mixer.add(block.read(chosen))
                if (gone := self._gone[block.numbers]).any():
                    heads = block.read(gone)
                    heads.words[heads.starts[:-1] + LABELS] |= np.uint32(LATE)
                    count_columns(heads, self.kept.counts, -1)
                    mixer.add(heads)
                    state.erase(name, *block.ranges(gone))
                tick()
        if self.new_blocks:
            names = [*names, f"rows-{len(names)}"]
            stage_rows(state, names[-1], (block.read().heads() for block in self.new_blocks))
        for new_block in self.new_blocks:
            mixer.add(new_block.read().heads())
            new_block.delete()
        mixer.deal()
        self._stage_tables(names)
        return [block for block in mixer.blocks if block.counts.rows]

    def _choose_old_rows(self, beside_new: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Whether each old row is revisited."""
        state, index, count = self._state, self._index, self.first_new_row
        staying = (index.identities[:count] != 0) & ~self._gone
        wanted = max(REVISITS * (state.new_rows + state.deleted_rows), LEAST_REVISITED / self._usual_nonzeros())
        self.revisited = min(wanted / max(int(staying.sum()), 1), 1.0)
        turns = turns_of(np.arange(count, dtype=np.uint32)) - np.uint32(self.fields["turn"] * 2**32)
        self.in_turn = staying & (turns < self.revisited * 2**32)
        self.fields["turn"] = (self.fields["turn"] + self.revisited) % 1
        chosen = self.in_turn.copy()
        if beside_new.any():
            neighbours = np.flatnonzero(staying & np.append(beside_new, False)[index.first_labels[:count]] & ~chosen)
            rows = min(max(int(self._new_label_rows.sum()), _LEAST_NEW_ROWS), state.new_rows)
            chosen[random.permutation(neighbours)[: _NEIGHBOURS * rows]] = True
        return chosen

    def _usual_nonzeros(self) -> float:
        """Of a row."""
        nonzeros, rows = int(self.kept.counts.sum(dtype=np.int64)), int(np.count_nonzero(self._index.identities))
        return max(nonzeros, 1) / max(rows, 1)

    def _stage_tables(self, row_files: list[str]) -> None:
        state, index = self._state, self._index
        gone = np.flatnonzero(self._gone)
        index.identities[gone], index.first_labels[gone] = 0, -1
        index.stage(state)
        self.kept = self.kept.without_unused()
        self.fields |= self.kept.stage(state) | {"row_files": row_files}
        self.fields["changed_rows"] += state.new_rows + state.deleted_rows


class _Mixer:
    """Deals rows at random into `count` blocks. It gathers `size` words first, so that the pieces are not tiny."""

    def __init__(self, count: int, buffer: SpillBuffer, size: int, random: np.random.Generator) -> None:
        self.blocks = [RowFile(buffer) for _ in range(count)]
        self._size, self._random = size, random
        self._waiting: list[RowHeads] = []

    def add(self, heads: RowHeads) -> None:
        self._waiting.append(heads)
        if sum(len(own.words) for own in self._waiting) >= self._size // 2:
            self.deal()

    def deal(self) -> None:
        """Deal the rows that are waiting."""
        if not self._waiting:
            return
        rows = sum(len(own.starts) - 1 for own in self._waiting)
        heads = RowHeads.of(np.concatenate([own.words for own in self._waiting]), rows)
        self._waiting = []
        order, count = self._random.permutation(rows), len(self.blocks)
        for first, place in enumerate(self._random.permutation(count)):
            self.blocks[place].append(heads.take(order[first::count]))


def _membership(members: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A test for some ascending identities. They are hashes, so their low bits rule out most others at a glance."""
    low_bits, may_be_member = np.uint64(_FILTER_SIZE - 1), np.zeros(_FILTER_SIZE, bool)
    may_be_member[members & low_bits] = True

    def are_members(identities: np.ndarray) -> np.ndarray:
        found = may_be_member[(identities & low_bits).view(np.int64)]
        candidates = identities[found]
        found[found] = members[members.searchsorted(candidates).clip(max=len(members) - 1)] == candidates
        return found

    return are_members
