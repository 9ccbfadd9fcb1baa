"""A chain's sequences and duals in a solver's state, where each item is a row and a sequence's numbers are consecutive.

An item's residuals are kept under its number. Its sequence's first item also has the residuals of the transitions, with
1 + the previous label above the label's bits, and the bound on the entropy.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.packed_rows import NUMBER, PackedRows, RowScaling, unpack
from ooc.data.rows import LabelledRows
from ooc.data.shuffled import RowFile
from ooc.data.spill import SpillBuffer
from ooc.methods.dual_cd.kept_entries import Entries
from ooc.methods.dual_cd.update_trainer import EveryLabelChanges, UnfitStateError
from ooc.methods.dual_chain.blocks import ChainLayout, SequenceSizes, block_of
from ooc.methods.dual_chain.steps import CREDIT, ENTROPY, ChainDuals, SequenceBlock
from ooc.methods.state import SolverState
from ooc.simd import aligned_zeros
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store import Segment

BLOCK_SIZE = 1 << 18  # words of rows
_LABEL_BITS = 16
_ENTROPY_LABEL = (1 << _LABEL_BITS) - 1
_LEAST_RESIDUAL = 3e-4
_OPENINGS = "openings"


def openings_of(segment: Segment) -> np.ndarray:
    """Whether each row is the first of a sequence."""
    starts, opens = segment.targets().sequence_indptr, np.zeros(segment.rows, bool)
    assert starts is not None
    opens[starts[:-1]] = True
    return opens


def stage_openings(state: SolverState, opens: np.ndarray) -> np.ndarray:
    """Returns the number of the first item of each item's sequence."""
    state.stage(_OPENINGS).put(_OPENINGS, {"bits": np.packbits(opens)})
    return np.maximum.accumulate(np.arange(len(opens), dtype=np.uint32) * opens)


class SequenceChanges(EveryLabelChanges):
    """Visits whole sequences. `rows_to_visit` sets `first_items`, as `stage_openings` gives them."""

    def _choose_old_rows(self, beside_new: np.ndarray, random: np.random.Generator) -> np.ndarray:
        bits, segments = self._state.read(_OPENINGS, _OPENINGS)["bits"], self._store.stored.segments
        new = [openings_of(segments[number])[rows] for number, rows in self._new_in_segments.items()]
        opens = np.concatenate([np.unpackbits(bits, count=self.first_new_row).view(bool), *new])
        self.first_items = stage_openings(self._state, opens)
        firsts = self.first_items[: self.first_new_row]
        if (self._gone != self._gone[firsts]).any() or not all(own[0] for own in new):
            raise UnfitStateError("only a part of a sequence has changed")
        chosen = super()._choose_old_rows(beside_new, random)
        self.in_turn = self.in_turn[firsts]
        return chosen[firsts]


def whole_sequences(files: list[RowFile], first_items: np.ndarray, buffer: SpillBuffer) -> Iterator[PackedRows]:
    """The files' rows in blocks that split no sequence, and each in order. It deletes the files."""
    grouped = [RowFile(buffer) for _ in range(sum(file.counts.size for file in files) // BLOCK_SIZE + 1)]
    for file in files:
        heads = file.read().heads()
        places = first_items[heads.field(NUMBER)] * np.uint32(2654435769) * np.uint64(len(grouped)) >> np.uint64(32)
        order = places.argsort(kind="stable")
        for group, rows in zip(
            grouped, np.split(order, places[order].searchsorted(np.arange(1, len(grouped)))), strict=True
        ):
            group.append(heads.take(rows))
        file.delete()
    for group in grouped:
        if group.counts.rows:
            heads = group.read().heads()
            yield heads.take(heads.field(NUMBER).argsort())
        group.delete()


class NumberedBlock(NamedTuple):
    """A block of sequences, with its duals and the state's numbers."""

    block: SequenceBlock
    duals: ChainDuals
    numbers: np.ndarray  # uint32 [items]
    is_gone: np.ndarray  # bool [sequences]

    @classmethod
    def of(
        cls, packed: PackedRows, scaling: RowScaling, first_items: np.ndarray, layout: ChainLayout, usage: np.ndarray
    ) -> NumberedBlock:
        unpacked = unpack(packed, scaling, layout.labels)
        numbers = unpacked.numbers
        firsts = np.flatnonzero(first_items[numbers] == numbers)
        source = LabelledRows(unpacked.rows, unpacked.truth, np.append(firsts, len(numbers)))
        block = block_of(source, layout, SequenceSizes.of(source, layout), np.arange(len(firsts)), usage)
        residuals = aligned_zeros(((len(block.indptr) - 1) * layout.span,), np.float32)
        duals = ChainDuals(residuals, np.zeros((len(firsts), 4)))
        duals.records[:, CREDIT] = np.random.default_rng(numbers[0]).random(len(firsts))
        return cls(block, duals, numbers, unpacked.late[firsts])

    @property
    def first_numbers(self) -> np.ndarray:
        return self.numbers[self.block.item_indptr[:-1]]

    def fill(self, entries: Entries, layout: ChainLayout) -> None:
        """Set the duals from kept entries, whose places are those of the items in this block."""
        block, items = self.block, entries.places.astype(np.int64)
        sequences = block.item_indptr.searchsorted(items, "right") - 1
        previous, labels = np.divmod(entries.labels.astype(np.int64), 1 << _LABEL_BITS)
        rows = np.where(previous > 0, block.item_indptr[sequences + 1] + previous - 1, items) + sequences * layout.links
        is_entropy = labels == _ENTROPY_LABEL
        self.duals.records[sequences[is_entropy], ENTROPY] = entries.values[is_entropy]
        self.duals.residuals[(rows * layout.span + labels)[~is_entropy]] = entries.values[~is_entropy]

    def entries(self, layout: ChainLayout, random: np.random.Generator) -> Entries:
        """The duals to keep. Those of the sequences that have gone must be 0."""
        block, firsts = self.block, self.first_numbers
        table = self.duals.residuals.reshape(-1, layout.span)
        found = Entries.of_table(table, np.arange(len(table)), np.arange(layout.span), _LEAST_RESIDUAL, random)
        sequences = block.row_indptr.searchsorted(found.places, "right") - 1
        items = found.places - sequences * layout.links
        previous = np.maximum(items + 1 - block.item_indptr[sequences + 1], 0)
        places = self.numbers[np.where(previous > 0, block.item_indptr[sequences], items)]
        stays = ~self.is_gone
        return Entries(
            np.append(places, firsts[stays]),
            np.append(previous << _LABEL_BITS | found.labels, np.full(np.count_nonzero(stays), _ENTROPY_LABEL)),
            np.append(found.values, self.duals.records[stays, ENTROPY].astype(np.float32)),
        )


def fill_duals(
    blocks: list[NumberedBlock], kept: Iterator[Entries], rows: int, layout: ChainLayout
) -> Iterator[Entries]:
    """Give the blocks their kept duals, and yield those of all other rows."""
    firsts, place_of = offsets_of(np.array([len(own.numbers) for own in blocks])), np.full(rows, -1, np.int32)
    place_of[np.concatenate([own.numbers for own in blocks])] = np.arange(firsts[-1])
    for entries in kept:
        places = place_of[entries.places]
        yield entries.where(places < 0)
        visited = entries._replace(places=places).where(places >= 0)
        numbers = firsts.searchsorted(visited.places, "right") - 1
        for number in np.unique(numbers).tolist():
            own = visited.where(numbers == number)
            blocks[number].fill(own._replace(places=own.places - firsts[number]), layout)
