"""Quality measures, counted a tile of rows at a time. Labels are indexes into a list of names that may grow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from ooc.prediction.tags import Spelling, find_chunks


def ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


def precision_recall_f1(correct: float, predicted: float, true: float) -> tuple[float, float, float]:
    return ratio(correct, predicted), ratio(correct, true), ratio(2 * correct, predicted + true)


class Tally:
    """For each class, how often it was rightly predicted, predicted, and true."""

    def __init__(self) -> None:
        self._counts = np.zeros((3, 0), np.int64)

    def add(self, correct: np.ndarray, predicted: np.ndarray, true: np.ndarray) -> None:
        for row, classes in enumerate((correct, predicted, true)):
            if (more := int(classes.max(initial=-1)) + 1 - self._counts.shape[1]) > 0:
                self._counts = np.pad(self._counts, ((0, 0), (0, max(more, self._counts.shape[1] // 4))))
            np.add.at(self._counts[row], classes, 1)

    def micro(self) -> tuple[float, float, float]:
        return precision_recall_f1(*self._counts.sum(axis=1).tolist())

    def macro_f1(self) -> float:
        """The mean over the classes that were true or predicted at least once."""
        correct, predicted, true = self._counts[:, self._counts.any(axis=0)]
        return ratio((2 * correct / (predicted + true)).sum(), len(true))

    def per_class(self, names: Sequence[str]) -> dict[str, dict[str, float]]:
        """Classes with the same counts share one dict, as most of a large set do."""

        @cache
        def row(correct: int, predicted: int, true: int) -> dict[str, float]:
            precision, recall, f1 = precision_recall_f1(correct, predicted, true)
            return {"precision": precision, "recall": recall, "f1": f1, "support": true}

        met = np.flatnonzero(self._counts.any(axis=0))
        return dict(
            zip((names[index] for index in met.tolist()), map(row, *self._counts[:, met].tolist()), strict=True)
        )


class ChunkTally(Tally):
    """A chunk is correct if its first item, last item and type all are."""

    def __init__(self, spelling: Spelling) -> None:
        super().__init__()
        self._spelling = spelling
        self.kinds: dict[str, int] = {}
        self._tags = np.zeros((0, 2), np.int64)  # each label's role and kind

    def add_tags(
        self, names: Sequence[str], predicted: np.ndarray, true: np.ndarray, sequence_indptr: np.ndarray
    ) -> None:
        if new := [self._spelling.split(name) for name in names[len(self._tags) :]]:
            numbered = [(role, self.kinds.setdefault(kind, len(self.kinds))) for role, kind in new]
            self._tags = np.vstack([self._tags, numbered])
        guessed_roles, guessed_kinds = self._tags[predicted].T
        roles, kinds = self._tags[true].T
        guessed_firsts, guessed_lasts = find_chunks(guessed_roles, guessed_kinds, sequence_indptr)
        firsts, lasts = find_chunks(roles, kinds, sequence_indptr)
        guessed_last_of = np.full(len(true), -1)
        guessed_last_of[guessed_firsts] = guessed_lasts
        found = firsts[(guessed_last_of[firsts] == lasts) & (guessed_kinds[firsts] == kinds[firsts])]
        self.add(kinds[found], guessed_kinds[guessed_firsts], kinds[firsts])


class RankTally:
    """Scores of each row's best labels, as means over the rows. A row with no true label scores 0."""

    def __init__(self) -> None:
        self._rows = 0
        self._found: Counter[tuple[int, int]] = Counter()  # true labels by their rank and their row's number of them

    def add(self, top: np.ndarray, rows: np.ndarray, true: np.ndarray) -> None:
        """`top` is [rows, ranks], and `rows` and `true` are the true (row, label) pairs."""
        self._rows += len(top)
        ranks = np.full(len(true), -1)
        for rank in range(top.shape[1]):
            ranks[top[rows, rank] == true] = rank
        hits = ranks >= 0
        self._found.update(zip(ranks[hits].tolist(), np.bincount(rows)[rows[hits]].tolist(), strict=True))

    def scores(self, k: int) -> dict[str, float]:
        found = np.array([(*key, count) for key, count in self._found.items() if key[0] < k], np.int64)
        ranks, sizes, counts = found.reshape(-1, 3).T
        ideal = np.cumsum(1 / np.log2(np.arange(min(k, sizes.max(initial=0))) + 2))[np.minimum(sizes, k) - 1]
        return {
            "precision": ratio(counts.sum(), k * self._rows),
            "recall": ratio((counts / sizes).sum(), self._rows),
            "ndcg": ratio((counts / np.log2(ranks + 2) / ideal).sum(), self._rows),
        }
