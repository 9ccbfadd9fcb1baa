"""The rows that an update visits: those that have gone, those that are new, and a share of the others in turn.

New rows alone are not enough, since the old rows' duals then stay as they were for a smaller problem.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.packed_rows import LABELS, LATE, PackedRows, RowHeads, pack_segment
from ooc.data.problem import Problem
from ooc.data.rows import Columns, trained_label_counts
from ooc.data.segments import DatasetSegment
from ooc.data.shuffled import RowFile, append_rows, cut_rows
from ooc.data.spill import SpillBuffer
from ooc.methods.state import SolverState, settings_digest
from ooc.methods.state_columns import KeptColumns
from ooc.methods.state_rows import KeptRows, count_columns
from ooc.options.train import TrainOptions

REVISITS = 5.0  # old rows for each that has changed
LEAST_REVISITED = 1 << 20  # non-zeros, which take next to no time
_GOLDEN = np.uint32(2654435769)  # 2^32 over the golden ratio, whose multiples spread evenly
_NEIGHBOURS = 4  # rows of the labels beside new ones, for each new row


def stage_cold_rows(
    state: SolverState, store: Dataset, options: TrainOptions, columns: Columns, blocks: Iterable[PackedRows]
) -> tuple[KeptColumns, dict[str, Any]]:
    """Stage the rows of a cold run, whose numbers are their places in the store. Returns the state's fields too."""
    in_store = np.concatenate([segment.stored.identities() for segment in store.segments])
    index = _RowIndex(np.zeros(len(in_store), np.uint64), np.full(len(in_store), -1, np.int32), list(store.labels))
    kept, names = KeptColumns(columns, np.zeros(len(columns.keys), np.int32)), []
    for number, block in enumerate(blocks):
        heads = block.heads()
        heads.words[heads.starts[:-1] + LABELS] &= ~np.uint32(LATE)
        count_columns(block, kept.counts, 1)
        rows = KeptRows.of(heads)
        index.add(heads, rows.numbers, in_store[rows.numbers])
        names.append(f"rows-{number}")
        rows.stage(state, names[-1])
    index.stage(state)
    fields = {
        "settings": settings_digest(store, options),
        "cold_rows": int(np.count_nonzero(index.identities)),
        "cold_labels": len(store.labels),
        "changed_rows": 0,
        "turn": 0.0,
        "blocks": names,
        "next_block": len(names),
    }
    return kept, fields | kept.stage(state)


class _RowIndex:
    """By a row's number: its identity, or 0 once it has gone, and one of its labels. The labels are the state's."""

    def __init__(self, identities: np.ndarray, first_labels: np.ndarray, labels: list[str | None]) -> None:
        self.identities, self.first_labels, self.labels = identities, first_labels, labels

    @classmethod
    def read(cls, state: SolverState) -> _RowIndex:
        arrays = state.read("identities", "identities")
        return cls(arrays["identities"], arrays["first_labels"], json.loads(arrays["labels"].tobytes()))

    def stage(self, state: SolverState) -> None:
        labels = np.frombuffer(json.dumps(self.labels).encode(), np.uint8)
        arrays = {"identities": self.identities, "first_labels": self.first_labels, "labels": labels}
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
        self._state, self._store, self._problem, self._buffer, self._block_size = (
            state,
            store,
            problem,
            buffer,
            block_size,
        )
        self._index = _RowIndex.read(state)
        self.fields = dict(state.fields)
        self.first_new_row, self.first_new_label = len(self._index.identities), len(self._index.labels)
        self._gone, self._new_in_segments, label_counts = self._compare()
        self._number_labels(label_counts)
        self.kept = KeptColumns.read(state)
        self.old_numbers = self.kept.columns.numbers  # by the ranks that the kept weights have
        self.new_blocks: list[RowFile] = []
        self.in_turn = np.empty(0, bool)  # by the old rows' numbers
        self.bytes_read = 0  # from the store
        self.revisited = 0.0  # the share of the old rows whose turn it is
        state.new_rows = sum(map(len, self._new_in_segments.values()))
        state.deleted_rows = int(self._gone.sum())

    def _compare(self) -> tuple[np.ndarray, dict[int, np.ndarray], np.ndarray]:
        """Which kept rows have gone, the new rows of each segment that has any, and each label's rows."""
        identities = self._index.identities
        order = identities.argsort()
        ascending, gone, new = identities[order], identities != 0, {}
        label_counts = np.zeros(len(self._store.labels), np.int64)
        for number, segment in enumerate(self._store.stored.segments):
            truth = self._problem.rows(segment)
            label_counts += trained_label_counts(truth, len(label_counts))
            trained = np.flatnonzero(truth.weights)
            present = segment.identities()[trained]
            places = ascending.searchsorted(present).clip(max=len(ascending) - 1)
            known = ascending[places] == present
            gone[order[places[known]]] = False
            if not known.all():
                new[number] = trained[~known]
        return gone, new, label_counts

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
            for piece in cut_rows(heads, len(heads.words) // self._block_size + 1):
                count_columns(piece, self.kept.counts, 1)
                append_rows(self.new_blocks, piece, self._buffer, self._block_size)
            first += len(rows)
            tick()

    def rows_to_visit(self, beside_new: np.ndarray, tick: Callable[[], None]) -> list[RowFile]:
        """Blocks of the rows that have gone, which are marked as late, and then mixed blocks of new and old rows.

        `beside_new` marks the labels that are easily taken for new ones. More of their rows are visited.
        """
        state, random = self._state, np.random.default_rng(self.first_new_row)
        revisited, size = self._choose_old_rows(beside_new, random)
        gone_blocks: list[RowFile] = []
        size += sum(block.counts.size for block in self.new_blocks)
        mixed = [RowFile(self._buffer) for _ in range(int(size / self._block_size) + 1)]

        def deal(heads: RowHeads) -> None:
            for place, piece in zip(random.permutation(len(mixed)), cut_rows(heads, len(mixed)), strict=True):
                mixed[place].append(piece)

        names = []
        for name in self.fields["blocks"]:
            rows = KeptRows.read(state, name)
            deal(rows.select(revisited[rows.numbers]).heads())
            gone = self._gone[rows.numbers]
            if gone.any():
                heads = rows.select(gone).heads()
                heads.words[heads.starts[:-1] + LABELS] |= np.uint32(LATE)
                count_columns(packed := heads.take(slice(None)), self.kept.counts, -1)
                append_rows(gone_blocks, packed, self._buffer, self._block_size)
            if not gone.any():
                state.carry(name)
            elif not gone.all():
                rows.select(~gone).stage(state, name)
            names += [] if gone.all() else [name]
            tick()
        for block in self.new_blocks:
            deal(heads := block.read().heads())
            block.delete()
            names.append(f"rows-{self.fields['next_block']}")
            KeptRows.of(heads).stage(state, names[-1])
            self.fields["next_block"] += 1
        self._stage_tables(names)
        return [block for block in gone_blocks + mixed if block.counts.rows]

    def _choose_old_rows(self, beside_new: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, float]:
        """Whether each old row is visited, and about the size of those that are."""
        state, index, count = self._state, self._index, self.first_new_row
        staying = (index.identities[:count] != 0) & ~self._gone
        rows, nonzeros = max(int(staying.sum()), 1), max(int(self.kept.counts.sum(dtype=np.int64)), 1)
        share = max(REVISITS * (state.new_rows + state.deleted_rows) / rows, LEAST_REVISITED / nonzeros)
        self.revisited = min(share, 1.0)
        places = (np.arange(count, dtype=np.uint32) * _GOLDEN / 2**32 - self.fields["turn"]) % 1
        self.in_turn = staying & (places < self.revisited)
        self.fields["turn"] = (self.fields["turn"] + self.revisited) % 1
        neighbours = np.flatnonzero(staying & np.append(beside_new, False)[index.first_labels[:count]] & ~self.in_turn)
        chosen = self.in_turn.copy()
        chosen[random.permutation(neighbours)[: _NEIGHBOURS * state.new_rows]] = True
        return chosen, int(chosen.sum()) * (nonzeros / rows + 8)

    def _stage_tables(self, blocks: list[str]) -> None:
        state, index = self._state, self._index
        gone = np.flatnonzero(self._gone)
        index.identities[gone], index.first_labels[gone] = 0, -1
        index.stage(state)
        self.kept = self.kept.without_unused()
        self.fields |= self.kept.stage(state) | {"blocks": blocks}
        self.fields["changed_rows"] += state.new_rows + state.deleted_rows
