"""Where new labels join a kept tree: each in the node that has the labels which its rows are taken for.

If the tree follows a taxonomy, that node must also have one of the label's nearest relatives.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ooc.data.packed_rows import PackedRows, RowScaling, unpack
from ooc.model.nodes import MOST_CHILDREN, Forest
from ooc.prediction.beam import DEFAULT_BEAM, ForestSearch
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.taxonomy import Taxonomy

_VOTES = 5  # the best labels of a row
_VOTING_ROWS = 50  # of a label, in a block
_SEARCH_BYTES = 64 * MB

Votes = dict[tuple[int, int], Counter[int]]  # by tree and new label: for each old label, the chance of its rows


def nearest_relatives(taxonomy: Taxonomy, names: list[str | None], new_labels: list[int]) -> dict[int, list[int]]:
    """For each new label, the old ones under its lowest ancestor that has any. A label that has gone has no name."""

    def lineage(name: str | None) -> Iterator[str]:
        while name is not None:
            yield name
            name = taxonomy.parent.get(name)

    under: dict[str, list[int]] = defaultdict(list)
    for label in sorted(set(range(len(names))) - set(new_labels)):
        for ancestor in lineage(names[label]):
            under[ancestor].append(label)
    return {label: next((under[name] for name in lineage(names[label]) if name in under), []) for label in new_labels}


def count_votes(
    forest: Forest, is_new: np.ndarray, blocks: Iterable[PackedRows], scaling: RowScaling, ranks: np.ndarray
) -> Votes:
    """`blocks` have the new labels' rows, and `ranks` gives the forest's column for each of theirs."""
    votes: Votes = defaultdict(Counter)
    for block in blocks:
        label_indptr, places = (heads := block.heads()).labels()
        labels, owners = heads.words[places], np.repeat(np.arange(block.counts.rows), np.diff(label_indptr))
        voters = [owners[labels == label][:_VOTING_ROWS] for label in np.unique(labels[is_new[labels]])]
        if not voters:
            continue
        rows, truth = unpack(heads.take(np.unique(np.concatenate(voters))), scaling, 0)[:2]
        for tree in range(len(forest.roots)):
            search = ForestSearch(replace(forest, roots=forest.roots[tree : tree + 1]), _SEARCH_BYTES)
            found, costs = search.search((rows.indptr, ranks[rows.columns], rows.values), _VOTES, DEFAULT_BEAM)
            for row, (best, chances) in enumerate(zip(found.tolist(), np.exp(-costs).tolist(), strict=True)):
                own = truth.labels[truth.label_indptr[row] : truth.label_indptr[row + 1]]
                for label in own[is_new[own]].tolist():
                    votes[tree, label].update(dict(zip(best, chances, strict=True)))
    return votes


def place_labels(
    forest: Forest, labels: list[int], votes: Votes, relatives: dict[int, list[int]], is_live: np.ndarray
) -> dict[int, list[int]]:
    """The labels that join each node. A label goes to its best node that isn't full, or else to the tree's emptiest.

    `is_live` marks the forest's labels that stay.
    """
    links = np.flatnonzero(forest.children < 0)
    owners = forest.child_indptr.searchsorted(links, "right") - 1
    homes = np.zeros((len(forest.roots), len(is_live)), np.int64)  # the node that has each label, in each tree
    homes[forest.roots.searchsorted(owners, "right") - 1, ~forest.children[links]] = owners
    joining: dict[int, list[int]] = defaultdict(list)
    sizes, bounds = forest.nodes["children"].astype(np.int64), [*forest.roots.tolist(), len(forest.nodes)]
    for tree in range(len(forest.roots)):
        for label in labels:
            chances: dict[int, float] = defaultdict(float)
            for other, chance in votes[tree, label].items():
                if other >= 0 and is_live[other]:
                    chances[int(homes[tree, other])] += chance
            kin = Counter(homes[tree, relatives.get(label, [])].tolist())
            ranked = sorted({*chances, *kin}, key=lambda node: (node not in kin, -chances[node], -kin[node], node))
            emptiest = bounds[tree] + int(sizes[bounds[tree] : bounds[tree + 1]].argmin())
            node = next((node for node in ranked if sizes[node] < MOST_CHILDREN), emptiest)
            joining[node].append(label)
            sizes[node] += 1
    return dict(joining)
