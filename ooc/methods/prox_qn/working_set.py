"""The weights that a sparse solver may move: (column, position) pairs, in that order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.keys import TRANSITION


class Pairs(NamedTuple):
    """A list of (column, position) pairs, in any order and perhaps repeated."""

    keys: np.ndarray  # uint64
    scale: np.ndarray  # float64: the factor on the column's values
    positions: np.ndarray  # int32: the place in a row of scores

    @classmethod
    def none(cls) -> Pairs:
        return cls(np.zeros(0, np.uint64), np.zeros(0), np.zeros(0, np.int32))

    @classmethod
    def joined(cls, parts: list[Pairs]) -> Pairs:
        return cls(*(np.concatenate(arrays) for arrays in zip(cls.none(), *parts, strict=True)))

    def take(self, which: np.ndarray) -> Pairs:
        return Pairs(self.keys[which], self.scale[which], self.positions[which])


@dataclass(frozen=True)
class WorkingSet:
    """A column's pairs are a penalty group. A chain's transitions come last, as columns that have no data."""

    keys: np.ndarray  # uint64 [columns], ascending
    scale: np.ndarray  # float64 [columns]
    indptr: np.ndarray  # int64 [columns + 1]; no column is empty
    positions: np.ndarray  # int32 [pairs], ascending within a column

    @classmethod
    def of(cls, pairs: Pairs) -> tuple[WorkingSet, np.ndarray]:
        """The set of these pairs, and the place that each has in it."""
        keys, columns = np.unique(pairs.keys, return_inverse=True)
        scale = np.empty(len(keys))
        scale[columns] = pairs.scale
        codes, places = np.unique(columns << 32 | pairs.positions, return_inverse=True)
        indptr = np.searchsorted(codes, np.arange(len(keys) + 1) << 32)
        return cls(keys, scale, indptr, (codes & 0xFFFFFFFF).astype(np.int32)), places

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.indptr)

    @property
    def feature_columns(self) -> int:
        return int(np.searchsorted(self.keys, np.uint64(TRANSITION)))

    @property
    def feature_pairs(self) -> int:
        return int(self.indptr[self.feature_columns])

    def pairs(self) -> Pairs:
        return Pairs(np.repeat(self.keys, self.sizes), np.repeat(self.scale, self.sizes), self.positions)

    def whole_columns(self, mask: np.ndarray) -> np.ndarray:
        """A mask of pairs, widened to every pair of the columns that it touches."""
        return np.repeat(np.logical_or.reduceat(mask, self.indptr[:-1]), self.sizes)

    def columns(self, low: int, high: int) -> WorkingSet:
        indptr = self.indptr[low : high + 1]
        positions = self.positions[indptr[0] : indptr[-1]]
        return WorkingSet(self.keys[low:high], self.scale[low:high], indptr - indptr[0], positions)

    @classmethod
    def joined(cls, parts: list[WorkingSet]) -> WorkingSet:
        """One set from several that follow each other in key order."""
        keys, scale, sizes, positions = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "scale", "sizes", "positions")
        )
        return cls(keys, scale, np.append(0, np.cumsum(sizes)), positions)

    def merged(self, other: WorkingSet) -> tuple[WorkingSet, np.ndarray]:
        """The union, and for each of its pairs the place in this set, or -1."""
        keys = np.union1d(self.keys, other.keys)
        scale, codes = np.empty(len(keys)), []
        for part in (self, other):
            columns = np.searchsorted(keys, part.keys)
            scale[columns] = part.scale
            codes.append(np.repeat(columns << 32, part.sizes) | part.positions)
        places = np.searchsorted(*codes)
        new = np.append(codes[0], -1)[places] != codes[1]
        union = np.insert(codes[0], places[new], codes[1][new])
        del codes
        indptr = np.searchsorted(union, np.arange(len(keys) + 1) << 32)
        return WorkingSet(keys, scale, indptr, union.astype(np.int32)), np.insert(np.arange(len(self)), places[new], -1)

    def subset(self, mask: np.ndarray) -> WorkingSet:
        ends = np.concatenate([[0], np.cumsum(mask)])[self.indptr]
        kept = np.flatnonzero(np.diff(ends))
        return WorkingSet(self.keys[kept], self.scale[kept], np.append(ends[kept], ends[-1]), self.positions[mask])
