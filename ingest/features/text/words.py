"""Table cells as terms: the words of a text, found in compiled code, or a category as a whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.features.names import copy_bytes
from ooc_ingest.features.text.characters import WORD, character_classes, code_point, pack

_SPACE = 32


class Terms(NamedTuple):
    """Cells as rows of terms. Each term is followed by a space, so a run of terms is one slice of `data`."""

    data: np.ndarray  # uint8
    starts: np.ndarray  # int32 [terms + 1]
    indptr: np.ndarray  # int64 [cells + 1], in terms
    ngrams: int

    @property
    def features(self) -> np.ndarray:
        """How many each cell gives: its terms, plus one fewer pairs, and so on."""
        terms = np.diff(self.indptr)
        longest = np.minimum(terms, min(self.ngrams, 1 << 31))
        return longest * terms - longest * (longest - 1) // 2


def words(texts: Sequence[str], ngrams: int) -> Terms:
    r"""What `re.findall(r"\w+", text.lower())` finds in each text."""
    packed = pack(texts, lower=True)
    room = len(packed.data) + len(packed)
    data, starts = np.empty(room, np.uint8), np.empty(room // 2 + 2, np.int32)
    indptr = np.zeros(len(packed) + 1, np.int64)
    _find_words(packed.data, packed.offsets, character_classes(packed.data), data, starts, indptr)
    return Terms(data, starts, indptr, ngrams)


def whole_cells(cells: Sequence[str]) -> Terms:
    """Each cell as one term."""
    packed = pack(cells)
    indptr = np.arange(len(packed) + 1)
    data = np.insert(packed.data, packed.offsets[1:], _SPACE)
    return Terms(data, (packed.offsets + indptr).astype(np.int32), indptr, 1)


@lean_kernel
def _find_words(
    text: np.ndarray, offsets: np.ndarray, classes: np.ndarray, data: np.ndarray, starts: np.ndarray, indptr: np.ndarray
) -> None:
    # Whether a byte is kept is arithmetic, not a branch: word ends can't be predicted.
    end = count = starts[0] = 0
    for cell in range(len(offsets) - 1):
        at, inside = offsets[cell], 0
        while at < offsets[cell + 1]:
            byte = text[np.uint64(at)]
            if byte < 0x80:
                is_word = 1 if classes[byte] & WORD else 0
                data[np.uint64(end)] = byte if is_word else _SPACE
                end += is_word | inside
                at += 1
            else:
                code, after = code_point(text, at)
                is_word = 1 if classes[code] & WORD else 0
                data[end] = _SPACE
                end = copy_bytes(text, at, after, data, end) if is_word else end + inside
                at = after
            starts[np.uint64(count + 1)] = end
            count += inside & (1 - is_word)
            inside = is_word
        if inside:
            data[end] = _SPACE
            end += 1
            count += 1
            starts[count] = end
        indptr[cell + 1] = count
