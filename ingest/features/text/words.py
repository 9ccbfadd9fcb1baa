"""Table cells as terms: the words of a text, found in compiled code, or a category as a whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.names import copy_bytes
from ooc_ingest.features.text.characters import code_point, lower_ascii, pack
from ooc_ingest.features.text.scripts import (
    IN_WORD,
    JOINS,
    LETTER,
    MARK,
    SEPARATOR,
    UNKNOWN,
    WHOLE_WORD,
    WordRules,
    learn_roles,
    word_roles,
)

SPARE_BYTES = 32
_SPACE = 32
_LONGEST = 1 << 30  # no text has more words


class Lengths(NamedTuple):
    """Of the n-grams that are wanted: up to so many terms, and from and to so many characters."""

    terms: int
    fewest_chars: int = 1
    most_chars: int = 0

    @classmethod
    def of(cls, ngrams: int | None, chars: tuple[int, int] | None) -> Lengths:
        return cls(min(ngrams or 1, _LONGEST), *(chars or ()))


class Terms(NamedTuple):
    """Cells as rows of terms. Each term is followed by a space, so a run of terms is one slice of `data`."""

    data: np.ndarray  # uint8
    starts: np.ndarray  # int32 [terms + 1]
    indptr: np.ndarray  # int64 [cells + 1], in terms
    lengths: Lengths
    features: np.ndarray  # int64 [cells]: how many each gives


def find_terms(texts: Strings, lengths: Lengths, rules: WordRules) -> Terms:
    r"""The words of texts that are composed, and in lower case but for ASCII. `data` has room to spare after it.

    Under spelling 1 they are what `re.findall(r"\w+", text)` finds. From spelling 2 a combining mark stays with its
    letter, and in a script without spaces each letter is a word. From spelling 3 so is each emoji.
    """
    room = len(texts.data) + len(texts)
    data, starts = np.empty(3 * room + len(texts) + SPARE_BYTES, np.uint8), np.empty(room + 2, np.int32)
    indptr, features = np.zeros(len(texts) + 1, np.int64), np.empty(len(texts), np.int64)
    roles = word_roles(rules)
    while not find_words(texts.data, texts.offsets, roles, *lengths, data, starts, indptr, features):
        learn_roles(rules, texts.data)
    return Terms(data[: starts[indptr[-1]]], starts, indptr, lengths, features)


def whole_cells(cells: Sequence[str]) -> Terms:
    """Each cell as one term."""
    packed = pack(cells)
    indptr = np.arange(len(packed) + 1)
    data = np.insert(packed.data, packed.offsets[1:], _SPACE)
    return Terms(data, (packed.offsets + indptr).astype(np.int32), indptr, Lengths(1), np.ones(len(packed), np.int64))


@lean_kernel
def _character_ngrams(data: np.ndarray, start: int, stop: int, fewest: int, most: int) -> int:
    """How many the words in data[start:stop] have. A word's two end marks count as characters, but not alone."""
    total, length = 0, 2
    for at in range(start, stop):
        if data[np.uint64(at)] != _SPACE:
            length += data[np.uint64(at)] & 0xC0 != 0x80
            continue
        sizes = max(min(most, length) - fewest + 1, 0)
        total += sizes * (length - fewest + 1) - sizes * (sizes - 1) // 2 - (2 if fewest == 1 else 0)
        length = 2
    return total


@helper
def _end_word(previous: int, role: int, data: np.ndarray, end: int, starts: np.ndarray, count: int) -> tuple[int, int]:
    """End the word between characters of these roles, if one ends there. Returns the new `end` and `count`."""
    ends = previous & IN_WORD & ~((previous & role & JOINS) >> 1)
    data[np.uint64(end)] = _SPACE
    starts[np.uint64(count + 1)] = end + 1
    return end + ends, count + ends


@lean_kernel
def find_words(
    text: np.ndarray,
    offsets: np.ndarray,
    roles: np.ndarray,
    ngrams: int,
    fewest_chars: int,
    most_chars: int,
    data: np.ndarray,
    starts: np.ndarray,
    indptr: np.ndarray,
    features: np.ndarray,
) -> bool:
    """Fill the last four, as Terms has them. False at a character whose role is not known yet."""
    # Whether a byte ends a word, or is kept, is arithmetic and not a branch: word ends can't be predicted.
    end = count = starts[0] = np.int64(0)
    for cell in range(len(offsets) - 1):
        at, stop, previous = offsets[cell], offsets[cell + 1], np.int64(SEPARATOR)
        while True:
            while at < stop and text[np.uint64(at)] < 0x80:
                byte = text[np.uint64(at)]
                role = np.int64(roles[byte])
                end, count = _end_word(previous, role, data, end, starts, count)
                data[np.uint64(end)] = lower_ascii(byte)
                at, end, previous = at + 1, end + (role & IN_WORD), role
            if at >= stop:
                break
            code, after = code_point(text, at)
            role = np.int64(roles[code])
            if role == UNKNOWN:
                return False
            if role != MARK:
                end, count = _end_word(previous, role, data, end, starts, count)
                previous = role
            if role & IN_WORD or (role == MARK and (previous == LETTER or previous == WHOLE_WORD)):  # noqa: SIM109
                end = copy_bytes(text, at, after, data, end)
            at = after
        if previous != SEPARATOR:
            data[end] = _SPACE
            end += 1
            count += 1
            starts[count] = end
        indptr[cell + 1] = count
        # The terms, plus one fewer pairs, and so on.
        terms = count - indptr[cell]
        longest = min(terms, ngrams)
        features[cell] = longest * terms - longest * (longest - 1) // 2
        if most_chars:
            features[cell] += _character_ngrams(data, np.int64(starts[indptr[cell]]), end, fewest_chars, most_chars)
    return True
