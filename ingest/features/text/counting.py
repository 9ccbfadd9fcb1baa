"""The features of texts under family keys: found, hashed and counted in one compiled pass, and named afterwards.

A feature is a span of bytes, and its key needs no name. A word's hash is that of its bytes, and so is a character
n-gram's. The hash of a run of words is that of the run before the last word, times a constant, plus the last word's.

Most of the time goes in waiting for the table of keys, which is larger than the cache. So features are taken in
groups: the slots of all are fetched ahead, and only then are they looked up.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.jit import helper, kernel, lean_kernel
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.features.families import HASH_BITS
from ooc_ingest.features.hashing import text_hash
from ooc_ingest.features.text.characters import code_point, lower_ascii
from ooc_ingest.features.text.interning import STEP, copy_steps
from ooc_ingest.features.text.scripts import SEPARATOR

# The places in `settings`. The first four hold the families' first keys, in the order of TEXT_KINDS, or 0.
WORDS, PAIRS, CHARS, POSITIONS, NGRAMS, FEWEST_CHARS, MOST_CHARS = range(7)
NEXT_WORD = np.uint64(0x9E3779B97F4A7C15)
FULL = np.int64(-1)
# Only the start of a very long text gives character n-grams and positions, so that they can't put it over a limit.
CHAR_BYTES, POSITION_WORDS = 1 << 16, 1 << 12
_GROUP = 512
_HASH_MASK = np.uint64((1 << HASH_BITS) - 1)
_HALF_WEIGHT_POSITION = 4
_SPACE, _CHARS_MARK, _OPEN, _CLOSE, _POSITION_MARK = b" #[]@"


class Counts(NamedTuple):
    """The rows that are being made, and their vocabulary. Features count from 1, and column j is feature j + 1."""

    slots: np.ndarray  # uint32 [a power of 2]: a feature, or 0 if free
    keys: np.ndarray  # uint64 [features + 2]
    places: np.ndarray  # uint32 [features + 2]: where in `columns` a feature was last written, plus 1
    spans: np.ndarray  # uint64 [features + 2]: where a feature's bytes start, and in the high half where they stop
    columns: np.ndarray  # uint32 [non-zeros]
    values: np.ndarray  # float32 [non-zeros + 1]
    group: np.ndarray  # uint64 [2, features]: the keys and spans of those that wait to be looked up


@kernel
def new_counts(features: int, nonzeros: int, ngrams: int) -> Counts:
    """Room for so many different features. Only the slots are touched before they are used."""
    slots = 16
    while slots < features + features // 4 + 2:  # Most features of a text are repeats, which take no slot.
        slots *= 2
    return Counts(
        np.zeros(slots, np.uint32),
        np.empty(features + 2, np.uint64),
        np.empty(features + 2, np.uint32),
        np.empty(features + 2, np.uint64),
        np.empty(nonzeros, np.uint32),
        np.empty(nonzeros + 1, np.float32),
        np.empty((2, min(_GROUP + ngrams + 16, nonzeros)), np.uint64),
    )


@helper
def _wait(
    counts: Counts, waiting: np.int64, first_key: np.uint64, hashed: np.uint64, start: Any, stop: Any
) -> np.int64:
    key = first_key | (hashed & _HASH_MASK)
    prefetch(counts.slots, np.int64(_slot_of(counts, key)))
    counts.group[0, np.uint64(waiting)] = key
    counts.group[1, np.uint64(waiting)] = np.uint64(start) | np.uint64(stop) << np.uint64(32)
    return waiting + 1


@helper
def _slot_of(counts: Counts, key: np.uint64) -> np.uint64:
    return (key + (key >> np.uint64(HASH_BITS))) & np.uint64(len(counts.slots) - 1)


@lean_kernel
def _look_up(
    counts: Counts, waiting: np.int64, features: np.int64, size: np.int64, row_start: np.int64
) -> tuple[np.int64, np.int64]:
    """Count the waiting features in the current row. Returns the features and the non-zeros so far.

    Whether a feature is new, or new to the row, can't be predicted, so both are arithmetic and not branches.
    """
    slots, keys, places, spans, columns, values, group = counts
    one, mask = np.uint64(1), np.uint64(len(slots) - 1)
    for index in range(np.uint64(waiting)):
        key = group[0, index]
        slot = _slot_of(counts, key)
        while (slots[slot] != 0) & (keys[slots[slot]] != key):
            slot = (slot + one) & mask
        following = np.uint64(features + 1)
        keys[following], places[following], spans[following] = key, 0, group[1, index]
        is_new = np.int64(slots[slot] == 0)
        features += is_new
        if features + 2 > len(keys):
            return FULL, size
        group[0, index] = slots[slot] = np.uint32(np.int64(slots[slot]) + (features & -is_new))
        prefetch(places, np.int64(slots[slot]))

    # In one loop with the search, these stores would hold up its loads.
    for index in range(np.uint64(waiting)):
        feature = np.uint32(group[0, index])
        last = np.int64(places[feature]) - 1
        is_first = np.int64(last < row_start)
        place = np.uint64(last + ((size - last) & -is_first))
        values[np.uint64(size)] = 0
        values[place] += np.float32(1)
        columns[place], places[feature] = feature - 1, place + one
        size += is_first
    return features, size


@lean_kernel
def count_features(
    data: np.ndarray,
    starts: np.ndarray,
    word_indptr: np.ndarray,
    char_offsets: np.ndarray,
    settings: np.ndarray,
    counts: Counts,
    indptr: np.ndarray,
) -> np.int64:
    """Fill `counts` and the rows' `indptr`, and return the number of features, or FULL.

    `data` holds the words as Terms has them, and at `char_offsets` the texts from `collapse_spaces`.
    """
    words_key, pairs_key = np.uint64(settings[WORDS]), np.uint64(settings[PAIRS])
    chars_key, positions_key = np.uint64(settings[CHARS]), np.uint64(settings[POSITIONS])
    features = size = waiting = indptr[0] = np.int64(0)
    for row in range(len(indptr) - 1):
        first, last, row_start = word_indptr[row], word_indptr[row + 1], size
        before = np.uint64(0)
        for word in range(first, last):
            start, stop = np.int64(starts[np.uint64(word)]), np.int64(starts[np.uint64(word + 1)] - 1)
            hashed = text_hash(data, start, stop)
            waiting = _wait(counts, waiting, words_key, hashed, start, stop)
            if pairs_key and word > first:
                run, factor = before * NEXT_WORD + hashed, NEXT_WORD
                waiting = _wait(counts, waiting, pairs_key, run, np.int64(starts[np.uint64(word - 1)]), stop)
                for earlier in range(word - 2, max(first - 1, word - settings[NGRAMS]), -1):
                    factor *= NEXT_WORD
                    run += text_hash(data, np.int64(starts[earlier]), np.int64(starts[earlier + 1] - 1)) * factor
                    waiting = _wait(counts, waiting, pairs_key, run, np.int64(starts[earlier]), stop)
            before = hashed
            if waiting >= _GROUP or word == last - 1:
                features, size = _look_up(counts, waiting, features, size, row_start)
                waiting = np.int64(0)
                if features == FULL:
                    return FULL

        # The positions are the row's words again, which stand in the order of their first places.
        place = row_start
        for word in range(first, min(last, first + POSITION_WORDS) if positions_key else first):
            while place < size and counts.keys[counts.columns[place] + 1] & ~_HASH_MASK != words_key:
                place += 1
            start, stop = np.int64(starts[word]), np.int64(starts[word + 1] - 1)
            hashed = text_hash(data, start, stop)
            if place < size and counts.keys[counts.columns[place] + 1] == words_key | (hashed & _HASH_MASK):
                alone = _wait(counts, waiting, positions_key, hashed, start, stop)
                features, size = _look_up(counts, alone, features, size, row_start)
                if features == FULL:
                    return FULL
                counts.values[size - 1] = 1 / (1 + (word - first) / _HALF_WEIGHT_POSITION)
                place += 1

        text_start, text_stop = (char_offsets[row], char_offsets[row + 1]) if chars_key else (size, size)
        for begin in range(text_start, text_stop):
            end, length = begin, 0
            while end < text_stop and length < settings[MOST_CHARS] and data[np.uint64(begin)] & 0xC0 != 0x80:
                end, length = code_point(data, end)[1], length + 1
                if length >= settings[FEWEST_CHARS] and (length > 1 or data[np.uint64(begin)] != _SPACE):
                    waiting = _wait(counts, waiting, chars_key, text_hash(data, begin, end), begin, end)
            if waiting >= _GROUP or begin == text_stop - 1:
                features, size = _look_up(counts, waiting, features, size, row_start)
                waiting = np.int64(0)
                if features == FULL:
                    return FULL
        indptr[row + 1] = size
    return features


@lean_kernel
def collapse_spaces(
    text: np.ndarray, offsets: np.ndarray, roles: np.ndarray, data: np.ndarray, ends: np.ndarray
) -> None:
    """Write each text from data[ends[0]] on: in lower case, with one space at each end and for each run of blanks."""
    end = ends[0]
    for row in range(len(offsets) - 1):
        data[end] = _SPACE
        at, end = offsets[row], end + 1
        while at < min(offsets[row + 1], offsets[row] + CHAR_BYTES):
            code, after = code_point(text, at)
            if roles[code] != SEPARATOR:
                for byte in range(at, after):
                    data[end] = lower_ascii(text[byte])
                    end += 1
            elif data[end - 1] != _SPACE:
                data[end] = _SPACE
                end += 1
            at = after
        if data[end - 1] != _SPACE:
            data[end] = _SPACE
            end += 1
        ends[row + 1] = end


@lean_kernel
def measure_names(keys: np.ndarray, spans: np.ndarray, settings: np.ndarray, prefix: int, offsets: np.ndarray) -> None:
    offsets[0] = end = 0
    for column in range(len(keys)):
        family = np.int64(keys[column] & ~_HASH_MASK)
        marks = 3 * (family == settings[CHARS]) + (family == settings[POSITIONS])
        end += prefix + marks + np.int64(spans[column] >> np.uint64(32)) - np.int64(np.uint32(spans[column]))
        offsets[column + 1] = end


@lean_kernel
def write_names(
    keys: np.ndarray, spans: np.ndarray, settings: np.ndarray, prefix: np.ndarray, data: np.ndarray, names: np.ndarray
) -> None:
    """`column=word`, `column=two words`, `column=#[characters]` or `column=@word`. All have STEP bytes to spare."""
    end = np.int64(0)
    for column in range(len(keys)):
        family = np.int64(keys[column] & ~_HASH_MASK)
        end = copy_steps(prefix, np.int64(0), len(prefix) - STEP, names, end)
        if family == settings[CHARS]:
            names[end], names[end + 1] = _CHARS_MARK, _OPEN
            end += 2
        elif family == settings[POSITIONS]:
            names[end] = _POSITION_MARK
            end += 1
        end = copy_steps(data, np.int64(np.uint32(spans[column])), np.int64(spans[column] >> np.uint64(32)), names, end)
        if family == settings[CHARS]:
            names[end] = _CLOSE
            end += 1
