"""Large arrays whose items are mostly small, in 4, 8, 16 or 32 bits an item. Any range can still be read alone.

An item that doesn't fit is 0 in the `narrow` array, and stands in the `wide` one. An ascending array is packed as the
differences between its items. The record has two numbers for each block of items: in `ranks` how many wide items
come before it, and in `bases` the first item of an ascending array.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store.arrays import StoredArray, check_ranges
from ooc_ingest.store.kernels import positions_in

BLOCK = 4096
PARTS = ("narrow", "wide")
_WINDOW = 128 * BLOCK  # items that are unpacked at once, to take some ranges from them
_SAMPLED = 1 << 12
_NARROW_TYPES = {4: np.uint8, 8: np.uint8, 16: np.uint16, 32: np.uint32}


def pack(array: np.ndarray, ascends: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
    """The record that PackedArray takes, and the arrays by part. None if packing would not save a quarter."""
    items = array
    if ascends:
        items = np.empty_like(array)
        items[:1] = array[:1]
        np.subtract(array[1:], array[:-1], out=items[1:])
    sample = items[:: len(items) // _SAMPLED | 1].copy()
    costs = {bits: bits / 8 + array.itemsize * np.mean(_narrowed(sample, bits) == 0) for bits in _NARROW_TYPES}
    bits = min(costs, key=costs.__getitem__)
    if costs[bits] > 0.75 * array.itemsize:
        return None
    narrow = _narrowed(items, bits)
    if bits == 4:
        pairs = (np.append(narrow, np.uint8(1)) if len(narrow) % 2 else narrow).view(np.uint16)
        narrow = (pairs | pairs >> 4).astype(np.uint8)
    places = _zero_places(narrow, bits)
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


def _zero_places(narrow: np.ndarray, bits: int) -> np.ndarray:
    """Where an array of items of so many bits is 0."""
    words = np.full(narrow.nbytes // 8 + 1, -1, np.int64).view(np.uint64)
    words.view(narrow.dtype)[: len(narrow)] = narrow
    top_bits = sum(1 << bit for bit in range(bits - 1, 64, bits))
    places = np.empty(narrow.nbytes * 8 // bits, np.uint32)
    return places[: _find_zeros(words, np.uint64(top_bits), bits.bit_length() - 1, places)]


@lean_kernel
def _find_zeros(words: np.ndarray, top_bits: np.uint64, log_bits: int, places: np.ndarray) -> int:
    """A word's items are tested at once: adding to an item's lower bits sets its top one, unless they are 0."""
    found = 0
    for index in range(len(words)):
        zeros = top_bits & ~(words[index] | ((words[index] & ~top_bits) + ~top_bits))
        while zeros:
            bit = np.int64(trailing_zeros(zeros))  # type: ignore[call-arg]
            places[np.uint64(found)] = (64 * index + bit) >> log_bits
            zeros &= zeros - np.uint64(1)
            found += 1
    return found


@lean_kernel
def _sum_blocks(bases: np.ndarray, block: int, items: np.ndarray) -> None:
    """Turn each block's differences into items."""
    for number in range(len(bases)):
        total = items[number * block] = bases[number]
        for index in range(np.uint64(number * block + 1), np.uint64(min((number + 1) * block, len(items)))):
            total += items[index]
            items[index] = total


class PackedArray:
    """Reads a packed array through the same methods as a StoredArray."""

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
        places = _zero_places(narrow, self._bits)
        if self._bits == 4:
            pairs = narrow.astype(np.uint16)
            pairs |= pairs << 4
            pairs &= 0x0F0F
            narrow = pairs.view(np.uint8)[: (len(blocks) - 1) * BLOCK + min(BLOCK, self.length - blocks[-1] * BLOCK)]
        items = narrow.astype(self.dtype)
        items[places] = _joined(self._parts["wide"], self._ranks[blocks], self._ranks[blocks + 1])
        if self._differences:
            _sum_blocks(self._bases[blocks], BLOCK, items)
        return items


def _joined(array: StoredArray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    is_one_range = np.array_equal(starts[1:], stops[:-1])
    return array.read(int(starts[0]), int(stops[-1])) if is_one_range else array.gather(starts, stops)
