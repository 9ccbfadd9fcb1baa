"""--hash-bits: features folded into 2^B columns by the low B bits of their mixed keys, with collisions counted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.key_sort import first_places, sort_keys
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.features.hashing import mixed_keys
from ooc_ingest.features.names import written_names
from ooc_ingest.features.rows import tidied
from ooc_ingest.features.vocabulary import EDGE, NAMED

_SPACE_BITS = NAMED | EDGE


class Collisions:
    """Counts features and the columns they fall in, in bounded memory.

    It keeps every feature's hash up to `capacity`. Past that it keeps the hashes that end in `level` zero bits, which
    are all the features of one column in 2^level, and scales the counts up.
    """

    def __init__(self, bits: int, capacity: int = 1 << 20) -> None:
        self.bits = bits
        self._capacity = capacity
        self._level = 0
        self._samples = [np.empty(0, np.uint64)]

    def add(self, hashes: np.ndarray) -> None:
        self._samples.append(self._sampled(hashes))
        if sum(map(len, self._samples)) > 3 * self._capacity // 2:
            self._settled()

    def merge(self, other: Collisions) -> None:
        hashes = other._settled()
        self._level = max(self._level, other._level)
        self.add(hashes)

    @property
    def features(self) -> int:
        return len(self._settled()) << self._level

    @property
    def columns(self) -> int:
        buckets = _distinct(self._settled() & (_SPACE_BITS | np.uint64((1 << self.bits) - 1)))
        return len(buckets) << min(self._level, self.bits)

    def summary(self) -> str:
        features, columns = self.features, self.columns
        about = "about " if self._level else ""
        return (
            f"--hash-bits {self.bits} folded {about}{features:,} features into {about}{columns:,} columns: "
            f"{about}{features - columns:,} collisions ({(features - columns) / max(features, 1):.1%} of the features)."
        )

    def _sampled(self, hashes: np.ndarray) -> np.ndarray:
        return hashes[hashes & np.uint64((1 << self._level) - 1) == 0]

    def _settled(self) -> np.ndarray:
        hashes = _distinct(self._sampled(np.concatenate(self._samples)))
        while len(hashes) > self._capacity:
            self._level += 1
            hashes = self._sampled(hashes)
        self._samples = [hashes]
        return hashes


def folded(batch: Batch, collisions: Collisions, named: bool, all_names: bool) -> Batch:
    """Observations on label pairs have 2^B columns of their own, since their weights have another shape.

    A column has the name of its first feature. Unless `all_names`, that must be an id, or be in two of these rows.
    """
    first_use = np.full(len(batch.keys), -1, np.int32)
    first_use[batch.columns[::-1]] = np.arange(len(batch.columns), dtype=np.int32)[::-1]
    order = batch.columns[np.sort(first_use[first_use >= 0])].astype(np.uint32, copy=False)
    is_private = (np.bincount(batch.columns, minlength=len(batch.keys)) < 2) & (batch.keys >= NAMED) & (not all_names)
    order = order[np.argsort(is_private[order], kind="stable")]
    keys = batch.keys[order]
    hashes = np.where(keys < EDGE, NAMED, EDGE) | (mixed_keys(keys) & ~_SPACE_BITS)
    collisions.add(hashes)
    buckets = hashes & (_SPACE_BITS | np.uint64((1 << collisions.bits) - 1))
    sort_keys(buckets, order)
    first = first_places(buckets)
    renumber = np.empty(len(batch.keys), np.int32)
    renumber[order] = np.cumsum(first) - 1
    names = None
    if named:
        written, chosen = written_names(batch), order[first]
        starts, stops = written.offsets[chosen], written.offsets[chosen + ~is_private[chosen]]
        names = Strings(*joined_ranges(written.data, starts, stops))
    return replace(tidied(batch, renumber), keys=buckets[first], names=names)


def _distinct(words: np.ndarray) -> np.ndarray:
    words.sort()  # np.unique hashes, which is slower and takes more memory
    return words[np.concatenate(([True], words[1:] != words[:-1]))] if len(words) else words
