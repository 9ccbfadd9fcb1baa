"""--scale tfdc: how far each feature's rows are concentrated in a few labels (Wang, Cai, Leung, Cai and Min, 2015).

The concentration is 1 - H / H0, where H is the entropy of the labels of the feature's rows, and H0 that of all rows.
A few rows prove little, so H is drawn towards H0. It is about 0 for a word that every label uses alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ooc.data.segments import DatasetSegment
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store.kernels import positions_in

MOST_PAIRS = 1 << 23  # of a feature and a label, which are sorted in memory. A larger store is sampled
_PRIOR_ROWS = 3.0
_FLOOR = 0.05  # added to every concentration, so that no feature is lost
_SLICE = 1 << 18


@dataclass(frozen=True)
class Concentration:
    keys: np.ndarray  # uint64, ascending
    values: np.ndarray  # float32, above 0

    @classmethod
    def measure(
        cls,
        segments: Sequence[DatasetSegment],
        keys: np.ndarray,
        label_counts: np.ndarray,
        all_pairs: float,
        is_trained_on: Callable[[np.ndarray], np.ndarray],
    ) -> Concentration:
        """`is_trained_on` takes rows' draws. Held-out rows' labels must not reach the features."""
        pairs, size = np.empty(MOST_PAIRS, np.uint64), 0
        for some in _pairs(segments, keys, 0.9 * MOST_PAIRS / max(all_pairs, 1), is_trained_on):
            taken = some[: MOST_PAIRS - size]
            pairs[size : size + len(taken)] = taken
            size += len(taken)
        pairs = pairs[:size]
        pairs.sort()

        shares = label_counts[label_counts > 0] / label_counts.sum()
        overall = float(-shares @ np.log(shares)) or 1.0
        values = np.full(len(keys), _FLOOR, np.float32)
        cuts = np.unique(np.append(pairs.searchsorted(pairs[::_SLICE] >> np.uint64(32) << np.uint64(32)), size))
        for start, stop in pairwise(cuts.tolist()):
            ranks, rows, entropy_sums = _entropies(pairs[start:stop])
            entropies = (entropy_sums + _PRIOR_ROWS * overall) / (rows + _PRIOR_ROWS)
            values[ranks] += np.maximum(1 - entropies / overall, 0)
        return cls(keys, values)

    def of(self, keys: np.ndarray) -> np.ndarray:
        """For ascending keys."""
        places = positions_in(self.keys, keys)
        return np.where(places >= 0, self.values[places], _FLOOR) if len(self.keys) else np.full(len(keys), _FLOOR)


def _pairs(
    segments: Sequence[DatasetSegment],
    keys: np.ndarray,
    share: float,
    is_trained_on: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """For each label of each non-zero's row: the feature's rank << 32 | the label. It takes a share of the rows."""
    for segment in segments:
        targets = segment.targets()
        is_used = is_trained_on(targets.draws) & (targets.draws >= 1 - share)
        sizes = np.diff(targets.label_indptr) * is_used
        for run in segment.runs():
            ranks = np.repeat(keys.searchsorted(run.keys).astype(np.uint64) << np.uint64(32), np.diff(run.indptr))
            own = sizes[run.rows]
            places = np.repeat(targets.label_indptr[run.rows] - offsets_of(own)[:-1], own)
            places += np.arange(len(places))
            yield np.repeat(ranks, own) | targets.labels[places].astype(np.uint64)


def _entropies(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From sorted pairs: each feature's rank, its rows, and their number times the entropy of their labels."""
    starts = np.flatnonzero(np.append(True, pairs[1:] != pairs[:-1]))
    counts, ranks = np.diff(starts, append=len(pairs)), (pairs[starts] >> np.uint64(32)).astype(np.int64)
    firsts = np.flatnonzero(np.diff(ranks, prepend=-1))
    rows = np.add.reduceat(counts, firsts)
    return ranks[firsts], rows, rows * np.log(rows) - np.add.reduceat(counts * np.log(counts), firsts)
