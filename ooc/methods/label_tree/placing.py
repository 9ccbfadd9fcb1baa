"""Where new labels join a kept tree: each in the node that has the labels which its rows are taken for."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ooc.data.packed_rows import PackedRows, RowScaling, unpack
from ooc.model.nodes import MOST_CHILDREN, Forest
from ooc.prediction.beam import DEFAULT_BEAM, ForestSearch
from ooc_ingest.base.sizes import MB

_VOTES = 5  # the best labels of a row
_SEARCH_BYTES = 96 * MB


def place_labels(
    forest: Forest,
    labels: list[int],
    blocks: Iterable[PackedRows],
    scaling: RowScaling,
    ranks: np.ndarray,
    is_live: np.ndarray,
) -> dict[int, list[int]]:
    """The labels that join each node. `blocks` have their rows, and `ranks` gives the forest's column for the rows'.

    `is_live` marks the forest's labels that stay.
    """
    if not labels:
        return {}
    links = np.flatnonzero(forest.children < 0)
    owners = forest.child_indptr.searchsorted(links, "right") - 1
    trees = forest.roots.searchsorted(owners, "right") - 1
    homes = np.zeros((len(forest.roots), len(is_live)), np.int64)  # the node that has each label, in each tree
    homes[trees, ~forest.children[links]] = owners
    is_new = np.zeros(len(is_live), bool)
    is_new[labels] = True
    votes: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)  # by tree and new label, for nodes
    for block in blocks:
        label_indptr, places = (heads := block.heads()).labels()
        owners_of_labels = np.repeat(np.arange(block.counts.rows), np.diff(label_indptr))
        chosen = np.unique(owners_of_labels[is_new[heads.words[places]]])
        if not len(chosen):
            continue
        rows, truth = unpack(heads.take(chosen), scaling, 0)[:2]
        for tree in range(len(forest.roots)):
            search = ForestSearch(replace(forest, roots=forest.roots[tree : tree + 1]), _SEARCH_BYTES)
            found, costs = search.search((rows.indptr, ranks[rows.columns], rows.values), _VOTES, DEFAULT_BEAM)
            for row, (best, shares) in enumerate(zip(found.tolist(), np.exp(-costs).tolist(), strict=True)):
                own = truth.labels[truth.label_indptr[row] : truth.label_indptr[row + 1]]
                for label in own[is_new[own]].tolist():
                    for other, share in zip(best, shares, strict=True):
                        if other >= 0 and is_live[other]:
                            votes[tree, label][int(homes[tree, other])] += share  # type: ignore[assignment]
    return _with_room(forest, labels, votes)


def _with_room(forest: Forest, labels: list[int], votes: dict[tuple[int, int], Counter[int]]) -> dict[int, list[int]]:
    """A label goes to its best node that isn't full, or else to the tree's emptiest."""
    joining: dict[int, list[int]] = defaultdict(list)
    sizes, bounds = forest.nodes["children"].astype(np.int64), [*forest.roots.tolist(), len(forest.nodes)]
    for tree in range(len(forest.roots)):
        for label in labels:
            wanted = [node for node, _ in votes[tree, label].most_common() if sizes[node] < MOST_CHILDREN]
            node = wanted[0] if wanted else bounds[tree] + int(sizes[bounds[tree] : bounds[tree + 1]].argmin())
            joining[node].append(label)
            sizes[node] += 1
    return dict(joining)
