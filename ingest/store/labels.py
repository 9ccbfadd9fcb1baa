"""A store's labels: their order, and how many a budget holds. There may be millions."""

from __future__ import annotations

import hashlib
import itertools
import re
from decimal import Decimal

import numpy as np

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.sizes import format_size
from ooc_ingest.store.capacity import Capacity

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?", re.ASCII)
NAME_CHARACTERS = 64  # Each further run of these in a name takes as much memory as another label.


def label_keys(names: list[str]) -> np.ndarray:
    """A uint64 hash of each name. It is part of the format."""
    digests = bytearray().join([hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names])
    return np.frombuffer(digests, np.uint64)


class LabelNumbers:
    """Numbers the labels of one segment after another. They are matched by key, several times as fast as by name."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._keys, self._numbers = np.empty(0, np.uint64), np.empty(0, np.int32)

    def add(self, names: list[str], keys: np.ndarray) -> np.ndarray:
        order = np.argsort(keys)
        keys = keys[order]
        places = self._keys.searchsorted(keys)
        new = np.flatnonzero(places == self._keys.searchsorted(keys, "right"))
        self._keys = np.insert(self._keys, places[new], keys[new])
        self._numbers = np.insert(self._numbers, places[new], len(self.names) + np.argsort(np.argsort(order[new])))
        self.names += map(names.__getitem__, np.sort(order[new]).tolist())
        numbers = np.empty(len(keys), np.int32)
        numbers[order] = self._numbers[self._keys.searchsorted(keys)]
        return numbers


def label_order(labels: list[str]) -> np.ndarray:
    """The indexes that sort labels: numbers first, by value, and then the others."""
    numeric = np.fromiter(map(bool, map(_NUMBER.fullmatch, labels)), bool, len(labels))
    values = np.fromiter(map(float, itertools.compress(labels, numeric)), np.float64)
    by_value = np.argsort(values)
    numbers, values = np.flatnonzero(numeric)[by_value], values[by_value]
    tied = np.zeros(len(values), bool)  # such as 1.1 and 1.10, or numbers too long for a float
    tied[1:] = values[1:] == values[:-1]
    tied[:-1] |= tied[1:]
    numbers[tied] = sorted(numbers[tied].tolist(), key=lambda index: (Decimal(labels[index]), labels[index]))
    others = sorted(np.flatnonzero(~numeric).tolist(), key=labels.__getitem__)
    return np.concatenate([numbers, np.array(others, np.int64)])


class LabelTally:
    """Refuses more distinct labels than a store can be opened with. It keeps their hashes, not their names."""

    def __init__(self, capacity: Capacity) -> None:
        self._capacity = capacity
        self._hashes: list[np.ndarray] = []
        self._sizes: list[np.ndarray] = []
        self._size = 0  # counting each repeat that has not been merged away
        self._merge_at = capacity.labels

    def add(self, names: list[str], place: str) -> None:
        self._hashes.append(np.fromiter(map(hash, names), np.int64, len(names)))
        self._sizes.append(np.fromiter(map(len, names), np.int32, len(names)) // NAME_CHARACTERS + 1)
        self._size += int(self._sizes[-1].sum())
        if self._size > self._merge_at or len(self._hashes) > 1000:
            self.check(place)

    def check(self, place: str) -> None:
        hashes, firsts = np.unique(np.concatenate(self._hashes), return_index=True)
        self._hashes, self._sizes = [hashes], [np.concatenate(self._sizes)[firsts]]
        self._size, most = int(self._sizes[0].sum()), self._capacity.labels
        self._merge_at = max(most, self._size + most // 4)
        if self._size > most:
            raise DataError(
                f"{place} has more than {most * len(hashes) // self._size:,} different labels, too many for "
                f"{format_size(self._capacity.budget.stated)}. Check that the labels are classes, not ids or "
                "measurements. If they are, raise --memory: allow 256MB a million, and more for long names."
            )
