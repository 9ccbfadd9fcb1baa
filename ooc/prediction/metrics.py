"""Quality measures, counted a tile of rows at a time. Labels are indexes into a list of names that may grow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ooc.model.hierarchy import Hierarchy
from ooc.prediction.chunks import find_chunks, split_tag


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
            counts = np.bincount(classes, minlength=self._counts.shape[1])
            if len(counts) > self._counts.shape[1]:
                self._counts = np.pad(self._counts, ((0, 0), (0, len(counts) - self._counts.shape[1])))
            self._counts[row] += counts

    def micro(self) -> tuple[float, float, float]:
        return precision_recall_f1(*self._counts.sum(axis=1).tolist())

    def macro_f1(self) -> float:
        """The mean over the classes that were true or predicted at least once."""
        correct, predicted, true = self._counts[:, self._counts.any(axis=0)]
        return ratio((2 * correct / (predicted + true)).sum(), len(true))

    def per_class(self, names: Sequence[str]) -> dict[str, dict[str, float]]:
        table = {}
        for index in np.flatnonzero(self._counts.any(axis=0)).tolist():
            correct, predicted, true = self._counts[:, index].tolist()
            precision, recall, f1 = precision_recall_f1(correct, predicted, true)
            table[names[index]] = {"precision": precision, "recall": recall, "f1": f1, "support": true}
        return table


class ChunkTally(Tally):
    """A chunk is correct if its first item, last item and type all are."""

    def __init__(self) -> None:
        super().__init__()
        self.kinds: dict[str, int] = {}
        self._tags = np.zeros((0, 2), np.int64)  # each label's role and kind

    def add_tags(
        self, names: Sequence[str], predicted: np.ndarray, true: np.ndarray, sequence_indptr: np.ndarray
    ) -> None:
        if new := [split_tag(name) for name in names[len(self._tags) :]]:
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


class TreeTally:
    """Compares the paths from the top to the predicted and the true node. An own leaf counts as its node.

    A true label that the taxonomy lacks hangs under the longest known start of its path, or else at the top.
    """

    def __init__(self, tree: Hierarchy, path_separator: str | None) -> None:
        self._separator = path_separator
        self._node_of = {name: node for node, name in enumerate(tree.names) if not tree.own[node]}
        self._parent = np.append(tree.parent, -1)  # so that -1 is the root
        self._depth = np.zeros(len(self._parent), np.int64)
        for node, parent in enumerate(tree.parent.tolist()):
            self._depth[node] = self._depth[parent] + 1
        self._places = np.zeros((0, 2), np.int64)  # each label's nearest known node, and its own depth
        self._totals = np.zeros(4, np.int64)  # nodes in common, predicted and true; rows

    def add(self, names: Sequence[str], predicted: np.ndarray, true: np.ndarray) -> None:
        if new := [self._place(name) for name in names[len(self._places) :]]:
            self._places = np.vstack([self._places, new])
        (first, predicted_depths), (second, true_depths) = self._places[predicted].T, self._places[true].T
        while (apart := first != second).any():
            deeper = self._depth[first] >= self._depth[second]
            first = np.where(apart & deeper, self._parent[first], first)
            second = np.where(apart & ~deeper, self._parent[second], second)
        self._totals += [self._depth[first].sum(), predicted_depths.sum(), true_depths.sum(), len(true)]

    def scores(self) -> dict[str, float]:
        common, predicted, true, rows = self._totals.tolist()
        return {
            "hierarchical_f1": ratio(2 * common, predicted + true),
            "tree_error": ratio(predicted + true - 2 * common, rows),
        }

    def _place(self, name: str) -> tuple[int, int]:
        below = 0
        while name not in self._node_of:
            above = name.rpartition(self._separator)[0].strip() if self._separator else ""
            name, below = above, below + 1
            if not name:
                return -1, below
        return self._node_of[name], self._depth[self._node_of[name]] + below
