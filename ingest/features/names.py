"""Names for the features that the steps make."""

from __future__ import annotations

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.features.vocabulary import NAMED

_ZERO, _NINE, _STAR = b"09*"
_MOST_DIGITS = 19


def written_names(batch: Batch) -> Strings:
    """A name for every key, with ids in decimal."""
    names = batch.names or no_names(len(batch.keys))
    if (batch.keys >= NAMED).all():
        return names
    data = np.empty(len(names.data) + _MOST_DIGITS * len(batch.keys), np.uint8)
    offsets = np.zeros(len(batch.keys) + 1, np.int64)
    _write_names(batch.keys, names.data, names.offsets, data, offsets)
    return Strings(data[: offsets[-1]], offsets)


def pair_names(names: Strings, left: np.ndarray, right: np.ndarray) -> Strings:
    """`a*b` for each pair of columns, with numbers in numeric order and other names in code point order."""
    lengths = np.diff(names.offsets)
    offsets = offsets_of(lengths[left] + lengths[right] + 1)
    data = np.empty(offsets[-1], np.uint8)
    _write_pairs(names.data, names.offsets, left, right, data)
    return Strings(data, offsets)


def no_names(count: int) -> Strings:
    return Strings(np.empty(0, np.uint8), np.zeros(count + 1, np.int64))


def joined(first: Strings, second: Strings) -> Strings:
    offsets = np.concatenate((first.offsets, second.offsets[1:] + first.offsets[-1]))
    return Strings(np.concatenate((first.data[: first.offsets[-1]], second.data)), offsets)


@lean_kernel
def copy_bytes(data: np.ndarray, start: int, stop: int, out: np.ndarray, at: int) -> int:
    """Write data[start:stop] at out[at], and return where it ends."""
    for i in range(stop - start):
        out[np.uint64(at + i)] = data[np.uint64(start + i)]
    return at + stop - start


@lean_kernel
def write_decimal(number: np.uint64, out: np.ndarray, at: int) -> int:
    """Write a number at out[at], and return where it ends."""
    ten = np.uint64(10)
    end, rest = at + 1, number // ten
    while rest:
        end += 1
        rest //= ten
    for place in range(end - 1, at - 1, -1):
        out[place] = np.uint64(_ZERO) + number % ten
        number //= ten
    return end


@lean_kernel
def _write_names(keys: np.ndarray, data: np.ndarray, offsets: np.ndarray, out: np.ndarray, ends: np.ndarray) -> None:
    for column in range(len(keys)):
        if keys[column] < NAMED:
            ends[column + 1] = write_decimal(keys[column], out, ends[column])
        else:
            ends[column + 1] = copy_bytes(data, offsets[column], offsets[column + 1], out, ends[column])


@helper
def _is_number(data: np.ndarray, at: int, stop: int) -> bool:
    while at < stop and _ZERO <= data[at] <= _NINE:
        at += 1
    return at == stop


@helper
def _precedes(data: np.ndarray, a: int, a_stop: int, b: int, b_stop: int) -> bool:
    if a_stop - a != b_stop - b and _is_number(data, a, a_stop) and _is_number(data, b, b_stop):
        return a_stop - a < b_stop - b
    while a < a_stop and b < b_stop and data[a] == data[b]:
        a += 1
        b += 1
    return a == a_stop or (b < b_stop and data[a] < data[b])


@lean_kernel
def _write_pairs(data: np.ndarray, offsets: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    at = np.int64(0)
    for pair in range(len(left)):
        a, b = np.int64(left[pair]), np.int64(right[pair])
        if not _precedes(data, offsets[a], offsets[a + 1], offsets[b], offsets[b + 1]):
            a, b = b, a
        at = copy_bytes(data, offsets[a], offsets[a + 1], out, at)
        out[at] = _STAR
        at = copy_bytes(data, offsets[b], offsets[b + 1], out, at + 1)
