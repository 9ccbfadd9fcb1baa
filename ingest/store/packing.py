"""Large arrays whose items are mostly small, in 4, 8, 16 or 32 bits an item. Any range can still be read alone.

An item that doesn't fit is 0 in the `narrow` array, and stands in the `wide` one. An ascending array is packed as the
differences between its items. The record has two numbers for each block of items: in `ranks` how many wide items
come before it, and in `bases` the first item of an ascending array.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store.arrays import StoredArray, check_ranges
from ooc_ingest.store.kernels import positions_in

BLOCK = 4096
PARTS = ("narrow", "wide")
_WINDOW = 128 * BLOCK  # items that are unpacked at once, to take some ranges from them
_SAMPLED = 1 << 14
_NARROW_TYPES = {4: np.uint8, 8: np.uint8, 16: np.uint16, 32: np.uint32}


def pack(array: np.ndarray, ascends: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
    """The record that PackedArray takes, and the arrays by part. None if packing would not save a quarter."""
    items = array
    if ascends:
        items = np.empty_like(array)
        items[:1] = array[:1]
        np.subtract(array[1:], array[:-1], out=items[1:])
    sample = items[:: len(items) // _SAMPLED | 1]
    costs = {bits: bits / 8 + array.itemsize * np.mean(_narrowed(sample, bits) == 0) for bits in _NARROW_TYPES}
    bits = min(costs, key=costs.__getitem__)
    if costs[bits] > 0.75 * array.itemsize:
        return None
    narrow = _narrowed(items, bits)
    places = np.flatnonzero(narrow == 0)
    if bits == 4:
        pairs = (np.append(narrow, np.uint8(1)) if len(narrow) % 2 else narrow).view(np.uint16)
        narrow = (pairs | pairs >> 4).astype(np.uint8)
    record: dict[str, Any] = {"length": len(array), "bits": bits, "differences": ascends}
    record["ranks"] = places.searchsorted(np.arange(0, len(array) + BLOCK, BLOCK)).tolist()
    record["bases"] = array[::BLOCK].tolist() if ascends else []
    return record, {"narrow": narrow, "wide": items[places]}


def _narrowed(items: np.ndarray, bits: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        narrow = items.astype(_NARROW_TYPES[bits])
    if bits == 4:
        narrow &= 15
    narrow *= narrow == items
    return narrow


class PackedArray:
    """Reads as a StoredArray does."""

    def __init__(self, record: dict[str, Any], parts: dict[str, StoredArray]) -> None:
        self._parts = parts
        self._bits: int = record["bits"]
        self._differences: bool = record["differences"]
        self.length: int = record["length"]
        self.dtype = parts["wide"].dtype
        self._ranks, self._bases = np.array(record["ranks"], np.int64), np.array(record["bases"], self.dtype)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.length if stop is None else stop
        if not 0 <= start <= stop <= self.length:
            raise IndexError(f"A packed array of {self.length} items has no positions {start} to {stop}.")
        if start == stop:
            return np.empty(0, self.dtype)
        first = start // BLOCK
        return self._unpacked(np.arange(first, -(-stop // BLOCK)))[start - first * BLOCK : stop - first * BLOCK]

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        starts, stops = check_ranges(starts, stops)
        pieces = [np.empty(0, self.dtype)]
        for low in range(starts[0] // _WINDOW * _WINDOW, stops[-1], _WINDOW) if len(starts) else ():
            own = slice(stops.searchsorted(low, "right"), starts.searchsorted(low + _WINDOW))
            if own.start < own.stop:
                begins, ends = np.maximum(starts[own], low), np.minimum(stops[own], low + _WINDOW)
                blocks, moved = self._blocks_under(begins, ends)
                data, width = self._unpacked(blocks).view(np.uint8), self.dtype.itemsize
                pieces.append(joined_ranges(data, moved * width, (moved + ends - begins) * width)[0].view(self.dtype))
        return np.concatenate(pieces)

    def take(self, indices: np.ndarray) -> np.ndarray:
        if not len(indices):
            return np.empty(0, self.dtype)
        blocks, moved = self._blocks_under(indices, indices + 1)
        return self._unpacked(blocks)[moved]

    def span(self, low: np.uint64, high: np.uint64) -> tuple[int, int]:
        """Where the items from `low` to `high` of an ascending array start and stop."""
        first, last = np.maximum(self._bases.searchsorted(np.array([low, high]), "right") - 1, 0).tolist()
        start = first * BLOCK + int(self._unpacked(np.array([first])).searchsorted(low))
        return start, last * BLOCK + int(self._unpacked(np.array([last])).searchsorted(high, "right"))

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each of the sorted keys in an ascending array, or -1."""
        blocks = np.flatnonzero(np.diff(keys.searchsorted(self._bases), append=len(keys)))
        if not len(blocks):
            return np.full(len(keys), -1)
        found = positions_in(self._unpacked(blocks), keys)
        skipped = (blocks - np.arange(len(blocks))) * BLOCK
        return np.where(found < 0, -1, found + skipped[found // BLOCK])

    def _blocks_under(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks that ascending ranges touch, and where the ranges start once those are joined."""
        if stops[-1] > self.length:
            raise IndexError(f"A packed array of {self.length} items has no position {stops[-1] - 1}.")
        edges = np.arange(starts[0] // BLOCK, (stops[-1] - 1) // BLOCK + 2) * BLOCK
        touched = stops.searchsorted(edges[:-1], "right") < starts.searchsorted(edges[1:])
        skipped = edges[0] + offsets_of(~touched) * BLOCK
        return edges[:-1][touched] // BLOCK, starts - skipped[(starts - edges[0]) // BLOCK]

    def _unpacked(self, blocks: np.ndarray) -> np.ndarray:
        """The items of ascending blocks, joined."""
        narrow_part, step = self._parts["narrow"], BLOCK // 2 if self._bits == 4 else BLOCK
        narrow = _joined(narrow_part, blocks * step, np.minimum((blocks + 1) * step, narrow_part.length))
        if self._bits == 4:
            pairs = narrow.astype(np.uint16)
            pairs |= pairs << 4
            pairs &= 0x0F0F
            narrow = pairs.view(np.uint8)[: (len(blocks) - 1) * BLOCK + min(BLOCK, self.length - blocks[-1] * BLOCK)]
        items = narrow.astype(self.dtype)
        items[np.flatnonzero(narrow == 0)] = _joined(self._parts["wide"], self._ranks[blocks], self._ranks[blocks + 1])
        if self._differences:
            # Each block's first difference is set so that the running sum reaches its base.
            firsts, bases = np.arange(len(blocks)) * BLOCK, self._bases[blocks]
            jumps = np.flatnonzero(np.diff(blocks) > 1) + 1
            if len(jumps):
                items[firsts] = 0
                items[firsts[1:]] = bases[1:] - (bases + np.add.reduceat(items, firsts, dtype=self.dtype))[:-1]
            items[0] = bases[0]
            np.cumsum(items, out=items)
        return items


def _joined(array: StoredArray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    is_one_range = np.array_equal(starts[1:], stops[:-1])
    return array.read(int(starts[0]), int(stops[-1])) if is_one_range else array.gather(starts, stops)
