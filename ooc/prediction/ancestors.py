"""Hierarchical scores, which compare the sets of all ancestors of a row's predicted and true labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ooc.model.header import ModelHeader
from ooc.prediction.metrics import ratio
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.taxonomy import Taxonomy


def taxonomy_of(header: ModelHeader) -> Taxonomy | None:
    """A tree model of format version 1 has only its numbered nodes."""
    if header.taxonomy is not None or (tree := header.tree) is None:
        return header.taxonomy
    links = zip(tree.names, tree.parent.tolist(), tree.own.tolist(), strict=True)
    return Taxonomy({name: None if up < 0 else tree.names[up] for name, up, own in links if not own})


class AncestorTally:
    """A label counts among its own ancestors.

    A true label that the taxonomy lacks hangs under the longest known start of its path, or else at the top.
    """

    def __init__(self, taxonomy: Taxonomy, path_separator: str | None) -> None:
        self._separator = path_separator
        self._node_of = node_of = {name: node for node, name in enumerate(taxonomy.parent)}
        sizes = (len(taxonomy.parents_of(name)) for name in node_of)
        self._indptr = np.concatenate([[0], np.cumsum(np.fromiter(sizes, np.int64, len(node_of)))])
        self._parents = np.fromiter((node_of[up] for name in node_of for up in taxonomy.parents_of(name)), np.int64)
        self._places = np.zeros((0, 2), np.int64)  # each label's nearest known node, and how far below that it is
        self._marks = np.full((3, len(node_of)), -1)  # the last row that had a node as predicted, as true; a stack
        self._totals = np.zeros(4, np.int64)  # rows; nodes predicted, true and in common

    def add(self, names: Sequence[str], predicted: Sequence[np.ndarray], true: Sequence[np.ndarray]) -> None:
        """`predicted` and `true` are each row's labels, as (indptr, labels)."""
        if new := names[len(self._places) :]:
            self._places = np.vstack([self._places, np.fromiter(map(self._place, new), (np.int64, 2), len(new))])
        guessed_nodes, nodes = self._places[predicted[1], 0], self._places[true[1], 0]
        _count(self._indptr, self._parents, predicted[0], guessed_nodes, true[0], nodes, self._marks, self._totals)
        self._totals[2] += self._places[true[1], 1].sum()

    def f1(self) -> float:
        _, predicted, true, common = self._totals.tolist()
        return ratio(2 * common, predicted + true)

    def mean_distance(self) -> float:
        """In a tree, with one label a row: the edges between the predicted and the true node."""
        rows, predicted, true, common = self._totals.tolist()
        return ratio(predicted + true - 2 * common, rows)

    def _place(self, name: str) -> tuple[int, int]:
        below = 0
        while name not in self._node_of:
            above = name.rpartition(self._separator)[0].strip() if self._separator else ""
            name, below = above, below + 1
            if not name:
                return -1, below
        return self._node_of[name], below


@helper
def _climb(
    indptr: np.ndarray, parents: np.ndarray, nodes: np.ndarray, row: int, mark: np.ndarray, found: np.ndarray
) -> int:
    """List some nodes and their ancestors in `found`, once each, and return their number."""
    count = done = 0
    for node in nodes:
        if node >= 0 and mark[node] != row:
            mark[node], found[count] = row, node
            count += 1
    while done < count:
        for link in range(indptr[found[done]], indptr[found[done] + 1]):
            if mark[parents[link]] != row:
                mark[parents[link]], found[count] = row, parents[link]
                count += 1
        done += 1
    return count


@lean_kernel
def _count(
    indptr: np.ndarray,
    parents: np.ndarray,
    guessed_indptr: np.ndarray,
    guessed: np.ndarray,
    true_indptr: np.ndarray,
    true: np.ndarray,
    marks: np.ndarray,
    totals: np.ndarray,
) -> None:
    for i in range(len(true_indptr) - 1):
        row = totals[0]
        totals[1] += _climb(
            indptr, parents, guessed[guessed_indptr[i] : guessed_indptr[i + 1]], row, marks[0], marks[2]
        )
        count = _climb(indptr, parents, true[true_indptr[i] : true_indptr[i + 1]], row, marks[1], marks[2])
        for place in range(count):
            totals[3] += marks[0, marks[2, place]] == row
        totals[2] += count
        totals[0] += 1
