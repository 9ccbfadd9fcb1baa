"""Quality measures, counted a tile of rows at a time. Labels are indexes into a list of names that may grow."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from ooc.prediction.tags import Chunker, Spelling

MOST_KEYS = 1 << 17
RELIABILITY_BINS = 15
Pairs = tuple[np.ndarray, np.ndarray]  # rows, and a class for each


def ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


def precision_recall_f1(correct: float, predicted: float, true: float) -> tuple[float, float, float]:
    return ratio(correct, predicted), ratio(correct, true), ratio(2 * correct, predicted + true)


class KeyedSums:
    """Sums of some numbers for each distinct int64 key. New ones wait, so that they are sorted in large runs."""

    def __init__(self, numbers: int) -> None:
        self._keys, self._sums = [np.zeros(0, np.int64)], [np.zeros((numbers, 0))]
        self._waiting = 0

    def add(self, keys: np.ndarray, values: np.ndarray) -> None:
        """`values` is [numbers, keys]."""
        self._keys.append(keys)
        self._sums.append(values)
        self._waiting += len(keys) + 64
        if self._waiting > MOST_KEYS // 2:
            self.merged()

    def merged(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending keys, and their sums [numbers, keys]."""
        keys, sums = np.concatenate(self._keys), np.concatenate(self._sums, axis=1)
        self._keys, self._sums = [], []
        keys, sums = self._reduced(*_summed(keys, sums))
        self._keys, self._sums, self._waiting = [keys], [sums], 0
        return keys, sums

    def _reduced(self, keys: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep at most MOST_KEYS keys: here, those with the largest first sum."""
        kept = np.sort(np.argsort(-sums[0], kind="stable")[:MOST_KEYS]) if len(keys) > MOST_KEYS else slice(None)
        return keys[kept], sums[:, kept]


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.array([np.bincount(places, row, len(distinct)) for row in values], np.float64)


class RocTally(KeyedSums):
    """The weight of negative and of positive rows at each score.

    It is exact up to MOST_KEYS distinct scores. Beyond that scores lose their last bits, so that close ones tie.
    """

    def __init__(self) -> None:
        super().__init__(2)
        self._dropped_bits = 0

    def add_scores(self, scores: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> None:
        bits = (scores + 0.0).view(np.int64)
        ordered = bits ^ ((bits >> 63) & np.iinfo(np.int64).max)  # sorts as the floats do
        self.add(ordered >> self._dropped_bits, np.array([weights * ~positive, weights * positive]))

    def scores(self) -> dict[str, float]:
        """None unless both classes were met."""
        _, sums = self.merged()
        negatives, positives = sums[:, sums.any(axis=0)][:, ::-1]
        if not (negatives.any() and positives.any()):
            return {}
        found, mistaken = np.cumsum(positives), np.cumsum(negatives)
        return {
            "auc": ratio(negatives @ (found - positives / 2), found[-1] * mistaken[-1]),
            "average_precision": ratio(positives @ (found / (found + mistaken)), found[-1]),
        }

    def _reduced(self, keys: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bits = 0
        while np.count_nonzero(np.diff(keys >> bits)) >= MOST_KEYS:
            bits += 1
        self._dropped_bits += bits
        return _summed(keys >> bits, sums) if bits else (keys, sums)


class ReliabilityTally:
    """Rows in equal bins of the best label's probability."""

    def __init__(self) -> None:
        self.sums = np.zeros((3, RELIABILITY_BINS))  # the weight of rows, of their probabilities, and of those right

    def add(self, probabilities: np.ndarray, right: np.ndarray, weights: np.ndarray) -> None:
        bins = np.minimum((probabilities * RELIABILITY_BINS).astype(np.int64), RELIABILITY_BINS - 1)
        self.sums += [np.bincount(bins, weights * part, RELIABILITY_BINS) for part in (1, probabilities, right)]

    def calibration_error(self) -> float:
        rows, expected, right = self.sums
        return ratio(np.abs(expected - right).sum(), rows.sum())


class Tally:
    """For each class, how often it was rightly predicted, predicted, and true."""

    def __init__(self) -> None:
        self._counts = np.zeros((3, 0))

    def add(self, correct: Pairs, predicted: Pairs, true: Pairs, weights: np.ndarray) -> None:
        for row, (owners, classes) in enumerate((correct, predicted, true)):
            if (more := int(classes.max(initial=-1)) + 1 - self._counts.shape[1]) > 0:
                self._counts = np.pad(self._counts, ((0, 0), (0, max(more, self._counts.shape[1] // 4))))
            np.add.at(self._counts[row], classes, weights[owners])

    def micro(self) -> tuple[float, float, float]:
        return precision_recall_f1(*self._counts.sum(axis=1).tolist())

    def macro_f1(self) -> float:
        """The mean over the classes that were true or predicted at least once."""
        correct, predicted, true = self._counts[:, self._counts.any(axis=0)]
        return ratio((2 * correct / (predicted + true)).sum(), len(true))

    def per_class(self, names: Sequence[str]) -> dict[str, dict[str, float]]:
        """Classes with the same counts share one dict, as most of a large set do."""

        @cache
        def row(correct: float, predicted: float, true: float) -> dict[str, float]:
            precision, recall, f1 = precision_recall_f1(correct, predicted, true)
            return {
                "precision": precision,
                "recall": recall,
                "f1": f1,
                "support": int(true) if true.is_integer() else true,
            }

        met = np.flatnonzero(self._counts.any(axis=0))
        return dict(
            zip((names[index] for index in met.tolist()), map(row, *self._counts[:, met].tolist()), strict=True)
        )


class ChunkTally(Tally):
    """A chunk is correct if its first item, last item and type all are."""

    def __init__(self, spelling: Spelling) -> None:
        super().__init__()
        self.chunker = Chunker(spelling)

    def add_tags(
        self,
        names: Sequence[str],
        predicted: np.ndarray,
        true: np.ndarray,
        sequence_indptr: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        guessed, actual = (self.chunker.chunks(names, tags, sequence_indptr) for tags in (predicted, true))
        right = guessed.are_among(actual)
        found = guessed.firsts[right], guessed.kinds[right]
        self.add(found, (guessed.firsts, guessed.kinds), (actual.firsts, actual.kinds), weights)


class RankTally:
    """Scores of each row's best labels, as means over the rows. A row with no true label scores 0."""

    def __init__(self) -> None:
        self._rows = 0.0
        self._found = KeyedSums(1)  # true labels, by their rank and their row's number of them

    def add(self, top: np.ndarray, rows: np.ndarray, true: np.ndarray, weights: np.ndarray) -> None:
        """`top` is [rows, ranks], and `rows` and `true` are the true (row, label) pairs."""
        self._rows += weights.sum()
        ranks = np.full(len(true), -1)
        for rank in range(top.shape[1]):
            ranks[top[rows, rank] == true] = rank
        hits = rows[ranks >= 0]
        self._found.add(ranks[ranks >= 0] << 32 | np.bincount(rows)[hits], weights[None, hits])

    def scores(self, k: int) -> dict[str, float]:
        keys, sums = self._found.merged()
        kept = keys >> 32 < k
        ranks, sizes, counts = keys[kept] >> 32, keys[kept] & 0xFFFFFFFF, sums[0, kept]
        ideal = np.cumsum(1 / np.log2(np.arange(min(k, sizes.max(initial=0))) + 2))[np.minimum(sizes, k) - 1]
        return {
            "precision": ratio(counts.sum(), k * self._rows),
            "recall": ratio((counts / sizes).sum(), self._rows),
            "ndcg": ratio((counts / np.log2(ranks + 2) / ideal).sum(), self._rows),
        }
