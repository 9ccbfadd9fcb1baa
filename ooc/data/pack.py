"""The working set's columns, copied out of the store into row tiles."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ingest.keys import EDGE
from ooc.data.plan import TILE_NONZEROS, block_rows
from ooc.data.spool import Record, Spool
from ooc.losses.base import Loss, Rows
from ooc.simd import LANES, kernel
from ooc.working_set import WorkingSet

if TYPE_CHECKING:
    from ingest.store.segment import Segment

NO_VALUES = np.zeros(0, np.float32)
_TILE_WORK = 1 << 21  # in about nanoseconds: enough to hide a tile's fixed costs


@dataclass
class Tile:
    """Its record holds indptr, slots and values as `tile_scores` takes them, then the fields of Rows."""

    segment: int
    first_row: int
    blocks: list[tuple[int, int]]  # runs of whole sequences whose scores fit in cache
    record: Record
    column_bytes: int


@dataclass(frozen=True)
class Layout:
    """The packed columns. A dense one has a whole row of a table; a sparse one lists its positions."""

    keys: np.ndarray  # uint64, ascending
    dense: np.ndarray  # bool
    nonzeros: np.ndarray  # int64, filled in by packing

    @classmethod
    def choose(cls, working: WorkingSet, span: int) -> Layout:
        keys = working.keys[: working.feature_columns]
        # A vector instruction costs little more than a scalar one, and a short list costs a mispredicted branch.
        dense = (keys < EDGE) & ((span <= 2 * LANES) | (working.sizes[: len(keys)] * 10 >= span))
        return cls(keys, dense, np.zeros(len(keys), np.int64))

    @property
    def slots(self) -> np.ndarray:
        return np.where(self.dense, np.cumsum(self.dense) - 1, np.arange(len(self.keys))).astype(np.uint32)


def pack_segment(
    number: int, segment: Segment, rows: Rows, layout: Layout, loss: Loss, pairs: int, spool: Spool
) -> Iterator[Tile]:
    own_keys, own_indptr = segment.index()
    found = np.searchsorted(own_keys, layout.keys)
    present = np.flatnonzero(found < len(own_keys))
    present = present[own_keys[found[present]] == layout.keys[present]]
    starts, stops = own_indptr[found[present]], own_indptr[found[present] + 1]
    del own_keys, own_indptr
    row_ids, stored = segment.gather(starts, stops)
    layout.nonzeros[present] += stops - starts

    indptr = np.zeros(2 * segment.rows + 2, np.int64)
    slots, values = np.empty_like(row_ids), NO_VALUES if stored is None else np.empty_like(stored)
    columns = stops - starts, layout.slots[present], layout.dense[present]
    _transpose(*columns, row_ids, NO_VALUES if stored is None else stored, indptr, slots, values)
    del row_ids, stored

    for start, stop in itertools.pairwise(_tile_ends(indptr[::2], rows, loss, pairs)):
        low, high = indptr[2 * start], indptr[2 * stop]
        part = rows.part(start, stop)
        first, last = part.label_indptr[[0, -1]]
        truth = part.label_indptr - first, part.labels[first:last].copy(), part.weights.copy()
        entries = (
            (indptr[2 * start : 2 * stop + 1] - low).astype(np.uint32),
            slots[low:high].copy(),
            values[low:high].copy(),
        )
        record = spool.put([*entries, *truth, part.sequence_indptr - start])
        steps = np.arange(0, stop - start, block_rows(loss.width))
        blocks = list(itertools.pairwise(_at_sequence_ends(steps, part)))
        yield Tile(number, start, blocks, record, entries[1].nbytes + entries[2].nbytes)


def _tile_ends(indptr: np.ndarray, rows: Rows, loss: Loss, pairs: int) -> list[int]:
    """Split a segment into tiles of about equal work, an even number of them so that two threads finish together."""
    work = 3 * indptr + np.arange(len(indptr)) * loss.width * (3 if loss.sequential else 1)
    count = max(min(work[-1] // max(_TILE_WORK, 64 * pairs), 64), 1, -(-indptr[-1] * 5 // (4 * TILE_NONZEROS)))
    count += count > 1 and count % 2
    return _at_sequence_ends(np.searchsorted(work, np.arange(count) * work[-1] // count), rows)


def _at_sequence_ends(starts: np.ndarray, rows: Rows) -> list[int]:
    if len(rows.sequence_indptr):
        ends = rows.sequence_indptr - rows.sequence_indptr[0]
        starts = ends[np.searchsorted(ends, starts)]
    return sorted({*starts.tolist(), len(rows.weights)})


def drop_columns(tiles: list[Tile], layout: Layout, kept: np.ndarray, spool: Spool) -> Layout:
    """Repack from the pack itself, without the store."""
    narrower = Layout(layout.keys[kept], layout.dense[kept], layout.nonzeros[kept])
    renumbered = np.full((2, len(layout.keys)), -1, np.int32)  # [sparse?, old slot]
    renumbered[(~narrower.dense).astype(int), layout.slots[kept]] = narrower.slots
    for tile in tiles:
        indptr, slots, values, *truth = tile.record.get()
        spool.drop(tile.record)
        count = _renumber(indptr, slots, values, renumbered)
        slots, values = slots[:count].copy(), values[:count].copy()
        tile.record, tile.column_bytes = spool.put([indptr, slots, values, *truth]), slots.nbytes + values.nbytes
    return narrower


@kernel
def _transpose(
    lengths: np.ndarray,
    column_slots: np.ndarray,
    dense: np.ndarray,
    rows: np.ndarray,
    stored: np.ndarray,
    indptr: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
) -> None:
    # A counting sort. While it fills, indptr[part + 1] is the part's cursor, and so ends as the next one's start.
    start = 0
    for column in range(len(lengths)):
        shift = np.uint64(2 if dense[column] else 3)
        for p in range(np.uint64(start), np.uint64(start + lengths[column])):
            part = np.uint64(2) * rows[p] + shift
            if part < len(indptr):
                indptr[part] += 1
        start += lengths[column]
    for part in range(1, len(indptr)):
        indptr[part] += indptr[part - 1]
    start = 0
    for column in range(len(lengths)):
        shift, slot = np.uint64(1 if dense[column] else 2), column_slots[column]
        for p in range(np.uint64(start), np.uint64(start + lengths[column])):
            cursor = np.uint64(2) * rows[p] + shift
            to = np.uint64(indptr[cursor])
            indptr[cursor] += 1
            slots[to] = slot
            if len(stored):
                values[to] = stored[p]
        start += lengths[column]


@kernel
def _renumber(indptr: np.ndarray, slots: np.ndarray, values: np.ndarray, renumbered: np.ndarray) -> int:
    count = start = np.uint64(0)
    for part in range(len(indptr) - 1):
        stop, table = np.uint64(indptr[part + 1]), renumbered[part % 2]
        for p in range(start, stop):
            slot = table[slots[p]]
            slots[count] = slot
            if len(values):
                values[count] = values[p]
            count += np.uint64(slot >= 0)
        start, indptr[part + 1] = stop, count
    return int(count)
