"""A batch's own vocabulary: a compiled hash table from a name or a key to a local column, which keeps the names.

Give it a generous capacity. Its arrays are not touched until they are used and the table grows in place, so resident
memory and cache misses follow the distinct names met. Two names are one feature when their keys are equal.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from ooc_ingest.base import keys as key_space
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.hashing import name_key

# The key spaces, typed for kernels.
NAMED = np.uint64(key_space.NAMED)
EDGE = np.uint64(key_space.EDGE)
FULL = -1

FIRST_BITS = 8
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Vocabulary(NamedTuple):
    slots: np.ndarray  # uint32: a column + 1, or 0 if free. The first 2^bits are in use, and at most a quarter full
    keys: np.ndarray  # uint64 [capacity]
    offsets: np.ndarray  # int64 [capacity + 1], into `names`
    names: np.ndarray  # uint8
    state: np.ndarray  # int64: the number of columns, and bits


def new_vocabulary(capacity: int, name_bytes: int) -> Vocabulary:
    """Room for `capacity` distinct features whose names take `name_bytes` together."""
    slots = np.empty(1 << max(FIRST_BITS, (4 * capacity).bit_length()), np.uint32)
    slots[: 1 << FIRST_BITS] = 0
    offsets = np.empty(capacity + 1, np.int64)
    offsets[0] = 0
    state = np.array([0, FIRST_BITS], np.int64)
    return Vocabulary(slots, np.empty(capacity, np.uint64), offsets, np.empty(name_bytes, np.uint8), state)


def contents(vocabulary: Vocabulary) -> tuple[np.ndarray, Strings]:
    """Copies of the keys and names, by column, as a Batch takes them."""
    count = int(vocabulary.state[0])
    offsets = vocabulary.offsets[: count + 1].copy()
    return vocabulary.keys[:count].copy(), Strings(vocabulary.names[: offsets[-1]].copy(), offsets)


def intern_all(vocabulary: Vocabulary, keys: np.ndarray, columns: np.ndarray) -> None:
    """Write the column of each key, and name none. There must be room for all, and nothing is interned afterwards."""
    if len(keys) == 0:
        return
    words = int(keys.max()) // 64 + 1
    if vocabulary.state[0] == 0 and words <= len(keys):
        count = _rank(keys, np.zeros(words, np.uint64), np.empty(words, np.uint32), vocabulary.keys, columns)
        vocabulary.state[0] = count
        vocabulary.offsets[: count + 1] = 0
    else:
        _intern_each(vocabulary, keys, columns)


@intrinsic
def _count_ones(_: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@lean_kernel
def _rank(keys: np.ndarray, bitmap: np.ndarray, before: np.ndarray, distinct: np.ndarray, columns: np.ndarray) -> int:
    """A small id's column is the number of bits set below its own. The bitmap stays in cache, as a table would not."""
    one, six, low = np.uint64(1), np.uint64(6), np.uint64(63)
    for i in range(len(keys)):
        bitmap[keys[i] >> six] |= one << (keys[i] & low)
    count = 0
    for word in range(len(bitmap)):
        before[word] = count
        bits = bitmap[word]
        while bits:
            distinct[count] = 64 * word + np.int64(trailing_zeros(bits))  # type: ignore[call-arg]
            bits &= bits - one
            count += 1
    for i in range(len(keys)):
        below = bitmap[keys[i] >> six] & ((one << (keys[i] & low)) - one)
        columns[i] = before[keys[i] >> six] + _count_ones(below)  # type: ignore[call-arg]
    return count


@lean_kernel
def _intern_each(vocabulary: Vocabulary, keys: np.ndarray, columns: np.ndarray) -> None:
    for i in range(len(keys)):
        columns[i] = intern_key(vocabulary, keys[i], vocabulary.names, np.int64(0), np.int64(0))


@helper
def _slot_of(slots: np.ndarray, keys: np.ndarray, bits: np.uint64, key: np.uint64) -> np.uint64:
    """The slot that holds the key, or the free one where it belongs."""
    one = np.uint64(1)
    slot = (key * _GOLDEN) >> (np.uint64(64) - bits)
    while slots[slot] != 0 and keys[np.uint64(slots[slot]) - one] != key:
        slot = (slot + one) & ((one << bits) - one)
    return slot


@lean_kernel
def _insert(vocabulary: Vocabulary, slot: np.uint64, key: np.uint64, data: np.ndarray, start: int, stop: int) -> int:
    slots, keys, offsets, names, state = vocabulary
    column = state[0]
    end = offsets[column]
    if column == len(keys) or end + stop - start > len(names):
        return FULL
    for i in range(stop - start):
        names[np.uint64(end + i)] = data[np.uint64(start + i)]
    offsets[column + 1] = end + stop - start
    keys[column] = key
    slots[slot] = column + 1
    state[0] = column + 1
    if 4 * state[0] > 1 << state[1]:
        state[1] += 1
        for i in range(1 << state[1]):
            slots[i] = 0
        for i in range(state[0]):
            slots[_slot_of(slots, keys, np.uint64(state[1]), keys[i])] = i + 1
    return column


@helper
def intern_key(vocabulary: Vocabulary, key: np.uint64, data: np.ndarray, start: int, stop: int) -> int:
    """The column of a key, or FULL. A new key is given the name data[start:stop], which may be empty."""
    slot = _slot_of(vocabulary.slots, vocabulary.keys, np.uint64(vocabulary.state[1]), key)
    if vocabulary.slots[slot] != 0:
        return np.int64(vocabulary.slots[slot]) - 1  # type: ignore[return-value]
    return _insert(vocabulary, slot, key, data, start, stop)


@lean_kernel
def intern(vocabulary: Vocabulary, data: np.ndarray, start: int, stop: int, space: np.uint64) -> int:
    """The column of the name data[start:stop] in the space NAMED or EDGE, or FULL."""
    return intern_key(vocabulary, name_key(data, start, stop, space), data, start, stop)
