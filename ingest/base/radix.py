"""A stable sort of 64-bit keys with a payload, several times as fast as numpy's argsort on a segment's keys."""

import numpy as np

from ooc_ingest.base.jit import kernel

_MAX_DIGIT_BITS = 11  # the counts, and a cache line for each bucket, stay in cache
_SMALL = 24


@kernel
def _bucket(
    keys: np.ndarray,
    payload: np.ndarray,
    spare_keys: np.ndarray,
    spare_payload: np.ndarray,
    ends: np.ndarray,
    pending: np.ndarray,
) -> None:
    """Most significant digit first, until no bucket has more than _SMALL different keys.

    A range's digit is cut from its own span of keys, so dense ids, hashes and a mix of them all spread well.
    """
    pending[0], pending[1], top = 0, len(keys), 2
    while top:
        top -= 2
        start, stop = np.uint64(pending[top]), np.uint64(pending[top + 1])
        low = high = keys[start]
        for index in range(start, stop):
            low = keys[index] if keys[index] < low else low
            high = keys[index] if keys[index] > high else high
        if low == high:
            continue
        shift = np.uint64(0)
        while (high - low) >> shift >= np.uint64(1 << _MAX_DIGIT_BITS) or (high - low) >> shift > stop - start:
            shift += np.uint64(1)
        buckets = ((high - low) >> shift) + np.uint64(1)
        for bucket in range(buckets):
            ends[bucket] = 0
        for index in range(start, stop):
            spare_keys[index], spare_payload[index] = keys[index], payload[index]
            ends[(keys[index] - low) >> shift] += 1
        position = np.int64(start)
        for bucket in range(buckets):
            count = np.int64(ends[bucket])
            ends[bucket] = position
            if count > _SMALL:
                pending[top], pending[top + 1] = position, position + count
                top += 2
            position += count
        for index in range(start, stop):
            bucket = (spare_keys[index] - low) >> shift
            place = ends[bucket]
            ends[bucket] = place + 1
            keys[place], payload[place] = spare_keys[index], spare_payload[index]


@kernel
def _insertion_sort(keys: np.ndarray, payload: np.ndarray) -> None:
    one = np.uint64(1)
    for index in range(one, np.uint64(len(keys))):
        key, carried, place = keys[index], payload[index], np.uint64(index)
        while place and keys[place - one] > key:
            keys[place], payload[place] = keys[place - one], payload[place - one]
            place -= one
        keys[place], payload[place] = key, carried


def sort_keys(keys: np.ndarray, payload: np.ndarray) -> np.ndarray:
    """Sort uint64 keys and their uint32 payload in place. Returns a mask of each distinct key's first place."""
    if len(keys):
        ends, pending = np.empty(1 << _MAX_DIGIT_BITS, np.uint32), np.empty(2 * (len(keys) // _SMALL + 1), np.uint32)
        _bucket(keys, payload, np.empty_like(keys), np.empty_like(payload), ends, pending)
        _insertion_sort(keys, payload)
    first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first
