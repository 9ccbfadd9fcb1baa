"""The working set's columns, copied out of the store into row tiles."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc.losses.by_column import Packed
from ooc.objectives.sparse.masks import BAND, set_bits
from ooc.objectives.sparse.plan import TILE_NONZEROS, block_rows
from ooc.objectives.spill import Record, SpillBuffer
from ooc.simd import LANES, unsigned_range
from ooc.solvers.sparse.working_set import WorkingSet
from ooc_ingest.base.jit import kernel
from ooc_ingest.base.keys import EDGE
from ooc_ingest.store.segment import Segment

DENSE, SPARSE, MASKED = range(3)
NO_VALUES = np.zeros(0, np.float32)
_TILE_WORK = 1 << 21  # in about nanoseconds: enough to hide a tile's fixed costs


@dataclass
class Tile:
    """Its record holds indptr, slots and values as `tile_scores` takes them, bits, and the fields of Rows."""

    segment: int
    first_row: int
    blocks: list[tuple[int, int]]  # runs of whole sequences whose scores fit in cache
    record: Record
    column_bytes: int


@dataclass(frozen=True)
class PackLayout:
    """The packed columns. A dense one has a row of a table of weights, a sparse one a list, a masked one bits."""

    keys: np.ndarray  # uint64, ascending
    kinds: np.ndarray  # DENSE, SPARSE or MASKED
    nonzeros: np.ndarray  # int64, filled in by packing

    @classmethod
    def choose(cls, working: WorkingSet, span: int, segments: Sequence[Segment]) -> PackLayout:
        keys, sizes = working.keys[: working.feature_columns], working.sizes[: working.feature_columns]
        # A vector instruction costs little more than a scalar one, and a short list costs a mispredicted branch.
        kinds = np.where((keys < EDGE) & ((span <= 2 * LANES) | (sizes * 10 >= span)), DENSE, SPARSE)
        if segments and not any(segment.has_values for segment in segments):
            sample, density = max(segments, key=lambda segment: segment.rows), np.zeros(len(keys))
            present, starts, stops = _find(sample, keys)
            density[present] = (stops - starts) / sample.rows
            # In cycles a row. From a density of 1 / 32 on, bits are also the smaller form.
            saving = density * np.where(kinds == DENSE, span * 0.4, 8 + 3 * sizes) - sizes * 0.2
            masked = (keys < EDGE) & (density >= 1 / 32) & (saving > 0)
            if saving[masked].sum() > 2 * span:
                kinds[masked] = MASKED
        return cls(keys, kinds, np.zeros(len(keys), np.int64))

    @property
    def slots(self) -> np.ndarray:
        """A dense or masked column's number among its kind, and a sparse one's among all."""
        slots = np.arange(len(self.keys), dtype=np.uint32)
        for kind in (DENSE, MASKED):
            slots[self.kinds == kind] = np.arange(np.count_nonzero(self.kinds == kind))
        return slots


def _find(segment: Segment, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of the keys a segment has, and where their non-zeros start and stop."""
    own_keys, indptr = segment.index()
    found = np.searchsorted(own_keys, keys)
    present = np.flatnonzero(found < len(own_keys))
    present = present[own_keys[found[present]] == keys[present]]
    return present, indptr[found[present]], indptr[found[present] + 1]


def pack_segment(
    number: int, segment: Segment, rows: Rows, layout: PackLayout, loss: Loss, pairs: int, spill: SpillBuffer
) -> Iterator[Tile]:
    present, starts, stops = _find(segment, layout.keys)
    layout.nonzeros[present] += stops - starts
    lengths, own_slots, kinds = stops - starts, layout.slots[present], layout.kinds[present]
    masked, listed = kinds == MASKED, kinds != MASKED
    bits = np.zeros((-(-segment.rows // BAND), np.count_nonzero(layout.kinds == MASKED), BAND // LANES), np.uint16)
    set_bits(lengths[masked], own_slots[masked], segment.gather(starts[masked], stops[masked])[0], bits)

    row_ids, stored = segment.gather(starts[listed], stops[listed])
    indptr = np.zeros(2 * segment.rows + 2, np.int64)
    slots, values = np.empty_like(row_ids), NO_VALUES if stored is None else np.empty_like(stored)
    columns = lengths[listed], own_slots[listed], kinds[listed] == DENSE
    _transpose(columns, row_ids, NO_VALUES if stored is None else stored, (indptr, slots, values))
    del row_ids, stored

    for start, stop in itertools.pairwise(_tile_ends(indptr[::2], bits, rows, loss, pairs)):
        low, high, part = indptr[2 * start], indptr[2 * stop], rows.part(start, stop)
        own = [slots[low:high].copy(), values[low:high].copy(), bits[start // BAND : -(-stop // BAND)].copy()]
        record = spill.put([(indptr[2 * start : 2 * stop + 1] - low).astype(np.uint32), *own, *part.copy()])
        blocks = list(itertools.pairwise(part.cuts(np.arange(0, stop - start, block_rows(loss.width)))))
        yield Tile(number, start, blocks, record, sum(array.nbytes for array in own))


def _tile_ends(indptr: np.ndarray, bits: np.ndarray, rows: Rows, loss: Loss, pairs: int) -> list[int]:
    """Split a segment into tiles of about equal work, an even number of them so that two threads finish together."""
    work = 3 * indptr + np.arange(len(indptr)) * (loss.width * (3 if loss.sequential else 1) + bits.shape[1] // 8)
    entries = indptr[-1] + bits.nbytes // 4
    count = max(min(work[-1] // max(_TILE_WORK, 64 * pairs), 64), 1, -(-entries * 5 // (4 * TILE_NONZEROS)))
    count += count > 1 and count % 2
    return rows.cuts(np.searchsorted(work, np.arange(count) * work[-1] // count))


def drop_columns(tiles: list[Tile], layout: PackLayout, kept: np.ndarray, spill: SpillBuffer) -> PackLayout:
    """Repack from the pack itself, without the store."""
    narrower = PackLayout(layout.keys[kept], layout.kinds[kept], layout.nonzeros[kept])
    renumbered = np.full((3, len(layout.keys)), -1, np.int32)  # [kind, old slot]
    renumbered[narrower.kinds, layout.slots[kept]] = narrower.slots
    masked = layout.slots[kept][narrower.kinds == MASKED]
    for tile in tiles:
        indptr, slots, values, bits, *truth = tile.record.get()
        spill.drop(tile.record)
        count = _renumber(indptr, slots, values, renumbered)
        own = [slots[:count].copy(), values[:count].copy(), bits.take(masked, axis=1)]
        tile.record, tile.column_bytes = spill.put([indptr, *own, *truth]), sum(array.nbytes for array in own)
    return narrower


@kernel
def _transpose(columns: tuple, rows: np.ndarray, stored: np.ndarray, by_row: Packed) -> None:
    # A counting sort. While it fills, indptr[part + 1] is the part's cursor, and so ends as the next one's start.
    (lengths, column_slots, dense), (indptr, slots, values) = columns, by_row
    start = 0
    for column in range(len(lengths)):
        shift = np.uint64(2 if dense[column] else 3)
        for p in unsigned_range(start, start + lengths[column]):
            part = np.uint64(2) * rows[p] + shift
            if part < len(indptr):
                indptr[part] += 1
        start += lengths[column]
    for part in range(1, len(indptr)):
        indptr[part] += indptr[part - 1]
    start = 0
    for column in range(len(lengths)):
        shift, slot = np.uint64(1 if dense[column] else 2), column_slots[column]
        for p in unsigned_range(start, start + lengths[column]):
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
