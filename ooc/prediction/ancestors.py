"""Labels' ancestors: their summed probabilities, and the scores that compare predicted with true ancestors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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


class Ancestry:
    """A taxonomy's nodes, numbered in its order, each under its first parent. The node -1 stands for none."""

    def __init__(self, taxonomy: Taxonomy, outcomes: Sequence[str]) -> None:
        self._node_of = {name: node for node, name in enumerate(taxonomy.parent)}
        self._parents = self.nodes_of([*taxonomy.parent.values(), None])
        self._outcome_nodes = self.nodes_of([*outcomes, None])
        self._depths, above = np.zeros(len(self._parents), np.int32), self._parents
        while (above >= 0).any():
            self._depths += above >= 0
            above = self._parents[above]
        # A node that is above every label says nothing about a row.
        self._least_depth = 0
        for depth, nodes in self._lifted(self._outcome_nodes[:-1]):
            if (nodes == nodes[0]).all():
                self._least_depth = depth + 1
                break

    def nodes_of(self, names: Sequence[str | None]) -> np.ndarray:
        return np.fromiter(
            (-1 if name is None else self._node_of.get(name, -1) for name in names), np.int32, len(names)
        )

    def climb(self, top: np.ndarray, probabilities: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From the deepest level up: each row's best label's ancestor there, and the probability under that node.

        `top` has each row's best outcomes, padded with -1. A row whose best label is above the level has the sum 0.
        The labels that are not listed lie much where the runners-up do, so their probability is shared among those.
        """
        probabilities = np.nan_to_num(probabilities)
        others = probabilities[:, 1:]
        others *= (1 - probabilities[:, :1]) / np.maximum(others.sum(axis=1, keepdims=True), 1e-30)
        for depth, nodes in self._lifted(self._outcome_nodes[top]):
            if depth >= self._least_depth:
                sums = (probabilities * (nodes == nodes[:, :1])).sum(axis=1)
                yield nodes[:, 0], np.minimum(sums, 1) * (self._depths[nodes[:, 0]] == depth)

    def is_under(self, nodes: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
        """Whether each node is its counterpart in `ancestors`, or below it."""
        found = np.zeros(len(nodes), bool)
        for _, lifted in self._lifted(nodes):
            found |= lifted == ancestors
        return found & (nodes >= 0)

    def _lifted(self, nodes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """For each depth from the greatest to 0, the nodes with the deeper ones replaced by their ancestors there."""
        for depth in range(int(self._depths[nodes].max(initial=0)), -1, -1):
            nodes = np.where(self._depths[nodes] > depth, self._parents[nodes], nodes)
            yield depth, nodes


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
        self._rows = 0
        self._totals = np.zeros(4)  # the weight of rows; of nodes predicted, true and in common

    def add(
        self, names: Sequence[str], predicted: Sequence[np.ndarray], true: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        """`predicted` and `true` are each row's labels, as (indptr, labels)."""
        if new := names[len(self._places) :]:
            self._places = np.vstack([self._places, np.fromiter(map(self._place, new), (np.int64, 2), len(new))])
        guessed_nodes, nodes = self._places[predicted[1], 0], self._places[true[1], 0]
        sizes = np.zeros((3, len(weights)), np.int64)
        _count(self._indptr, self._parents, predicted[0], guessed_nodes, true[0], nodes, self._rows, self._marks, sizes)
        self._rows += len(weights)
        self._totals += [weights.sum(), *(sizes @ weights)]
        self._totals[2] += self._places[true[1], 1] @ np.repeat(weights, np.diff(true[0]))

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
    first_row: int,
    marks: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fill `sizes` [3, rows] with each row's number of nodes that are predicted, true, and both."""
    for i in range(len(true_indptr) - 1):
        row = first_row + i
        own = guessed[guessed_indptr[i] : guessed_indptr[i + 1]]
        sizes[0, i] = _climb(indptr, parents, own, row, marks[0], marks[2])
        sizes[1, i] = _climb(indptr, parents, true[true_indptr[i] : true_indptr[i + 1]], row, marks[1], marks[2])
        for place in range(sizes[1, i]):
            sizes[2, i] += marks[0, marks[2, place]] == row
