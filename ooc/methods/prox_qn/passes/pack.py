"""The working set's columns, copied out of the store into row tiles."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ooc.data.spill import Record, SpillBuffer
from ooc.execution.threads import Threads
from ooc.losses.base import Loss, Rows
from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.passes.masks import BAND, set_bits
from ooc.methods.prox_qn.plan import TILE_NONZEROS, block_rows, is_dense
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base.jit import helper, kernel, lean_kernel
from ooc_ingest.store.segment import Segment

DENSE, SPARSE, MASKED = range(3)
NO_VALUES = np.zeros(0, np.float32)
_NO_KEYS = np.zeros(0, np.uint64)
_TILE_WORK = 1 << 21  # in about nanoseconds: enough to hide a tile's fixed costs
_RANGE_NONZEROS = 1 << 16  # that are transposed together
_CHAIN_BLOCKS = 4
_ONE_THREAD = Threads(1)

Map = Callable[[Callable[["Tile"], None], list["Tile"]], Iterator[None]]


@dataclass
class Tile:
    """A run of rows, with their entries in the working set's columns.

    Its record holds indptr, slots and values as `tile_scores` takes them, bits, and the fields of Rows.

    Where a chain has columns on label pairs, four more arrays follow for those.
    """

    segment: int
    first_row: int
    blocks: list[tuple[int, int]]  # runs of whole sequences whose scores fit in cache
    record: Record
    column_bytes: int

    def get(self) -> tuple[Rows, list[Sequence[np.ndarray]]]:
        """The truth, and the four arrays of each layout."""
        arrays = self.record.get()
        return Rows(*arrays[4:8]), [arrays[:4], arrays[8:]][: len(arrays) // 4 - 1]


@dataclass(frozen=True)
class PackLayout:
    """The packed columns. A dense one has a row of a table of weights, a sparse one a list, a masked one bits."""

    keys: np.ndarray  # uint64, ascending
    kinds: np.ndarray  # DENSE, SPARSE or MASKED
    nonzeros: np.ndarray  # int64, filled in by packing
    # The keys of columns of ones that are packed as the rows that lack them. These are never masked.
    inverted: np.ndarray = field(default_factory=lambda: _NO_KEYS)

    @classmethod
    def choose(cls, working: WorkingSet, span: int, segments: Sequence[Segment], invert: bool = False) -> PackLayout:
        """Decide how each column of a working set is packed.

        With `invert`, the caller makes up for inverted columns: those that most rows of every segment have.
        """
        keys, sizes = working.keys[: working.feature_columns], working.sizes[: working.feature_columns]
        in_span = working.positions[working.indptr[1 : len(keys) + 1] - 1] < span
        kinds = np.where(in_span & is_dense(sizes, span), DENSE, SPARSE)
        inverted = _NO_KEYS
        if segments and not any(segment.has_values for segment in segments):
            sample, density = max(segments, key=lambda segment: segment.rows), np.zeros(len(keys))
            present, starts, stops = _find(sample, keys)
            density[present] = (stops - starts) / sample.rows
            inverted = keys[invert & (density > 0.5)]
            for segment in segments if len(inverted) else ():
                present, starts, stops = _find(segment, inverted)
                inverted = inverted[present[2 * (stops - starts) > segment.rows]]
            density[keys.searchsorted(inverted)] = 0
            # In cycles a row. From a density of 1 / 32 on, bits are also the smaller form.
            saving = density * np.where(kinds == DENSE, span * 0.4, 8 + 3 * sizes) - sizes * 0.2
            masked = in_span & (density >= 1 / 32) & (saving > 0)
            if saving[masked].sum() > 2 * span:
                kinds[masked] = MASKED
        return cls(keys, kinds, np.zeros(len(keys), np.int64), inverted)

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
    number: int,
    segment: Segment,
    rows: Rows,
    layout: PackLayout,
    loss: Loss,
    pairs: int,
    spill: SpillBuffer,
    threads: Threads = _ONE_THREAD,
    on_cells: tuple[PackLayout, int] | None = None,
) -> Iterator[Tile]:
    """`on_cells` is a layout of their own for columns on label pairs, and the length of a row of their scores."""
    packs, width = [_by_row(segment, layout, threads)], loss.width
    if on_cells is not None:
        packs, width = [*packs, _by_row(segment, on_cells[0], threads)], loss.span + on_cells[1]

    def cut(ends: tuple[int, int]) -> Tile:
        (start, stop), own, part = ends, [], rows.part(*ends)
        for indptr, slots, values, bits in packs:
            low, high = indptr[2 * start], indptr[2 * stop]
            own += [(indptr[2 * start : 2 * stop + 1] - low).astype(np.uint32), slots[low:high].copy()]
            own += [values[low:high].copy(), bits[start // BAND : -(-stop // BAND)].copy()]
        record = spill.put([*own[:4], *part.copy(), *own[4:]])
        return Tile(number, start, cut_blocks(part, width), record, _column_bytes(own))

    yield from threads.map(cut, itertools.pairwise(_tile_ends(packs, rows, width, pairs)))


def cut_blocks(rows: Rows, width: int) -> list[tuple[int, int]]:
    """Runs of whole sequences. A chain's are longer, to fill its lanes and to make fewer calls under the GIL."""
    step = block_rows(width // _CHAIN_BLOCKS, sequential=True) if len(rows.sequence_indptr) else block_rows(width)
    return list(itertools.pairwise(rows.cuts(np.arange(0, len(rows.weights), step))))


def _column_bytes(arrays: list[np.ndarray]) -> int:
    return sum(array.nbytes for at, array in enumerate(arrays) if at % 4)


def _by_row(segment: Segment, layout: PackLayout, threads: Threads) -> list[np.ndarray]:
    """A segment's indptr, slots, values and bits."""
    present, starts, stops = _find(segment, layout.keys)
    lengths, own_slots, kinds = stops - starts, layout.slots[present], layout.kinds[present]
    inverted = present.searchsorted(layout.keys.searchsorted(layout.inverted))
    masked, listed = kinds == MASKED, kinds != MASKED
    listed[inverted] = False
    bits = np.zeros((-(-segment.rows // BAND), np.count_nonzero(layout.kinds == MASKED), BAND // LANES), np.uint16)
    set_bits(lengths[masked], own_slots[masked], segment.gather(starts[masked], stops[masked])[0], bits)

    row_ids, stored = segment.gather(starts[listed], stops[listed])
    if len(inverted):
        row_ids = np.concatenate([row_ids, *(_rows_without(segment, starts[at], stops[at]) for at in inverted)])
        lengths[inverted], listed = segment.rows - lengths[inverted], np.append(np.flatnonzero(listed), inverted)
    layout.nonzeros[present] += lengths
    indptr = np.zeros(2 * segment.rows + 1, np.int64)
    slots, values = np.empty_like(row_ids), NO_VALUES if stored is None else np.empty_like(stored)
    columns = lengths[listed], own_slots[listed], kinds[listed] == DENSE
    task = functools.partial(_transpose, columns, row_ids, NO_VALUES if stored is None else stored)
    # Each range of rows searches every column. That pays while the columns are long, since its output stays in cache.
    count = min(len(row_ids) // _RANGE_NONZEROS, len(row_ids) // (32 * len(lengths) + 1))
    count = (count // threads.count + 1) * threads.count
    ranges = itertools.pairwise(segment.rows * at // count for at in range(count + 1))
    list(threads.map(functools.partial(task, (indptr, slots, values)), ranges))
    return [indptr, slots, values, bits]


def _rows_without(segment: Segment, start: int, stop: int) -> np.ndarray:
    lacking = np.ones(segment.rows, np.bool_)
    lacking[segment.gather(np.array([start]), np.array([stop]))[0]] = False
    return np.flatnonzero(lacking).astype(np.uint32)


def _tile_ends(packs: list[list[np.ndarray]], rows: Rows, width: int, pairs: int) -> list[int]:
    """Split a segment into tiles of about equal work, an even number of them so that two threads finish together."""
    work, entries = np.arange(len(rows.weights) + 1) * width * (3 if len(rows.sequence_indptr) else 1), 0
    for indptr, _, _, bits in packs:
        work += 3 * indptr[::2] + np.arange(len(work)) * (bits.shape[1] // 8)
        entries += indptr[-1] + bits.nbytes // 4
    count = max(
        min(work[-1] // max(_TILE_WORK * len(packs), 64 * pairs), 64), 1, -(-entries * 5 // (4 * TILE_NONZEROS))
    )
    count += count > 1 and count % 2
    return rows.cuts(np.searchsorted(work, np.arange(count) * work[-1] // count))


def drop_columns(
    tiles: list[Tile], layouts: Sequence[PackLayout], kept: Sequence[np.ndarray], spill: SpillBuffer, run: Map
) -> list[PackLayout]:
    """Repack from the pack itself, without the store. `run` maps a function over the tiles."""
    narrower, changes = [], []
    for layout, own in zip(layouts, kept, strict=True):
        narrower.append(PackLayout(layout.keys[own], layout.kinds[own], layout.nonzeros[own], layout.inverted))
        renumbered = np.full((3, len(layout.keys)), -1, np.int32)  # [kind, old slot]
        renumbered[layout.kinds[own], layout.slots[own]] = narrower[-1].slots
        changes.append((renumbered, layout.slots[own][layout.kinds[own] == MASKED]))

    def repack(tile: Tile) -> None:
        (rows, packs), own = tile.get(), []
        spill.drop(tile.record)
        for (indptr, slots, values, bits), (renumbered, masked) in zip(packs, changes, strict=True):
            count = _renumber(indptr, slots, values, renumbered)
            own += [indptr, slots[:count].copy(), values[:count].copy(), bits.take(masked, axis=1)]
        tile.record, tile.column_bytes = spill.put([*own[:4], *rows, *own[4:]]), _column_bytes(own)

    list(run(repack, tiles))
    return narrower


@helper
def first_from(rows: np.ndarray, start: int, stop: int, row: int) -> int:
    """The first place from `start` to `stop` whose row is at least `row`."""
    size = stop - start if row else 0
    while size:
        half = size // 2
        before = rows[np.uint64(start + half)] < row
        start, size = (start + half + 1, size - half - 1) if before else (start, half)
    return start


@lean_kernel
def _transpose(columns: tuple, rows: np.ndarray, stored: np.ndarray, by_row: Packed, ends: tuple[int, int]) -> None:
    # A counting sort of the rows from ends[0] to ends[1], which touches nothing of other rows.
    # indptr[part + 1] holds the part's size, then its cursor, and so ends as the next one's start.
    (lengths, column_slots, dense), (indptr, slots, values) = columns, by_row
    start = filled = 0
    for column in range(len(lengths)):
        stop, shift = start + lengths[column], np.uint64(1 if dense[column] else 2)
        low = first_from(rows, start, stop, ends[0])
        for p in unsigned_range(low, stop):
            if rows[p] >= ends[1]:
                break
            indptr[np.uint64(2) * rows[p] + shift] += 1
        filled, start = filled + low - start, stop
    for part in range(2 * ends[0] + 1, 2 * ends[1] + 1):
        indptr[part], filled = filled, filled + indptr[part]
    start = 0
    for column in range(len(lengths)):
        stop, shift, slot = start + lengths[column], np.uint64(1 if dense[column] else 2), column_slots[column]
        for p in unsigned_range(first_from(rows, start, stop, ends[0]), stop):
            if rows[p] >= ends[1]:
                break
            cursor = np.uint64(2) * rows[p] + shift
            to = np.uint64(indptr[cursor])
            indptr[cursor] += 1
            slots[to] = slot
            if len(stored):
                values[to] = stored[p]
        start = stop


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
