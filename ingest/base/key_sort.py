"""A stable sort of 64-bit keys with a payload, several times as fast as numpy's argsort.

numpy sorts plain integers with vector instructions. So each key's high bits and its place are put in one integer.
"""

import numpy as np

from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.prefetch import prefetch

_AHEAD = 32  # keys, which are fetched before they are needed


def sort_keys(keys: np.ndarray, payload: np.ndarray) -> None:
    """Sort uint64 keys and their uint32 payload in place."""
    if len(keys) < 2:
        return
    least = keys.min()
    low_bits = max(int(keys.max() - least).bit_length() + len(keys).bit_length() - 64, 0)  # which find no room
    if not _sort_by_bits(keys, payload, least, first_bit=low_bits, moves=2 * len(keys)):
        # Many keys differ only in their low bits, as ids do beside a hash.
        _sort_by_bits(keys, payload, least, first_bit=0, moves=0)
        _sort_by_bits(keys, payload, least, first_bit=low_bits, moves=0)


def first_places(keys: np.ndarray) -> np.ndarray:
    """A mask of each distinct key's first place among sorted keys."""
    first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first


def _sort_by_bits(keys: np.ndarray, payload: np.ndarray, least: np.uint64, first_bit: int, moves: int) -> bool:
    """Sort by as many bits as fit, and then by insertion. Returns False if that needed more than `moves`."""
    place_bits, items, carried = len(keys).bit_length(), np.empty_like(keys), np.empty_like(payload)
    _with_places(keys, least, first_bit, place_bits, items)
    items.sort()
    is_sorted = _gather(keys, payload, place_bits, moves, items, carried)
    keys[:], payload[:] = items, carried
    return is_sorted


@lean_kernel
def _with_places(keys: np.ndarray, least: np.uint64, first_bit: int, place_bits: int, items: np.ndarray) -> None:
    for place in range(len(keys)):
        items[place] = (keys[place] - least) >> np.uint64(first_bit) << np.uint64(place_bits) | np.uint64(place)


@lean_kernel
def _gather(
    keys: np.ndarray, payload: np.ndarray, place_bits: int, moves: int, items: np.ndarray, carried: np.ndarray
) -> bool:
    """Replace each item by the key at its place, and put that key's payload in `carried`."""
    one, mask = np.uint64(1), np.uint64((1 << place_bits) - 1)
    for index in range(len(items)):
        ahead = np.int64(items[np.uint64(min(index + _AHEAD, len(items) - 1))] & mask)
        prefetch(keys, ahead)
        prefetch(payload, ahead)
        place, at = items[index] & mask, np.uint64(index)
        while moves and at and items[at - one] > keys[place]:
            items[at], carried[at] = items[at - one], carried[at - one]
            at -= one
            moves -= 1
        items[at], carried[at] = keys[place], payload[place]
    return moves > 0
