"""The shape of a label tree: how a node's labels are divided among its children.

A node's labels are kept in the preorder of a guide, which is the taxonomy or an earlier model's tree, with the depth
at which each label's path parts from the next one's. Cutting the list at the least depth gives the guide's children,
and passes over any chain of only children. With no guide, every depth is 0.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc.methods.label_tree.clustering import cluster_items, nearest_clusters
from ooc.methods.label_tree.node_rows import NodeRows
from ooc.model.nodes import MOST_CHILDREN, Forest
from ooc.simd import LANES, padded
from ooc_ingest.features.taxonomy import Taxonomy

LEAF_LABELS = 64  # a node with no more has them as its children
_WIDEST = 64  # children of any other node
_JOINED = 32  # children, up to which a guide's levels are joined
CLUSTERED_COLUMNS = 1 << 19  # at most
_CLUSTERED_ROWS = 24  # of each item, which are enough to cluster it by
_SLACK = 1.1  # by which a cluster may exceed its share


class LabelGroup(NamedTuple):
    """The labels under a node."""

    labels: np.ndarray  # int32
    depths: np.ndarray  # int32: of the deepest node of the guide that is above both a label and the next one
    counts: np.ndarray  # int64: each one's rows
    placed: int = 0  # the first so many come from an earlier tree, whose shape is kept

    def child(self, members: np.ndarray) -> LabelGroup:
        """The group of those at the ascending positions `members`."""
        depths = np.minimum.reduceat(self.depths, members)
        return LabelGroup(self.labels[members], depths, self.counts[members], int(members.searchsorted(self.placed)))

    @property
    def levels(self) -> int:
        """About how many levels of nodes there will be, with this one."""
        levels, labels = 1, len(self.labels)
        while labels > LEAF_LABELS:
            levels, labels = levels + 1, -(-labels // _branches(labels))
        return levels


def unguided(counts: np.ndarray) -> LabelGroup:
    """Every label that has a row."""
    labels = np.flatnonzero(counts).astype(np.int32)
    return LabelGroup(labels, np.zeros(len(labels), np.int32), counts[labels])


def _preorder(top: Sequence[Any], below: Callable[[Any], Sequence[Any]], counts: np.ndarray) -> LabelGroup:
    """The labels with rows under `top`. A label is given as ~number, and anything else has children `below` it."""
    labels, depths, least = [], [], 0
    pending = [(child, 0) for child in reversed(top)]
    while pending:
        node, depth = pending.pop()
        least = min(least, depth)
        if not (isinstance(node, int) and node < 0):
            pending += [(child, depth + 1) for child in reversed(below(node))]
        elif counts[~node]:
            labels.append(~node)
            depths.append(least)
            least = depth
    return LabelGroup(np.array(labels, np.int32), np.roll(np.array(depths, np.int32), -1), counts[labels])


def from_taxonomy(taxonomy: Taxonomy, names: list[str], counts: np.ndarray, tree: int) -> LabelGroup:
    """A label on an inner node is that node's first child. Trees take turns among a node's several parents."""
    children: dict[str | None, list[Any]] = defaultdict(list)
    for number, name in enumerate(names):
        children[name if name in taxonomy.parent else None].append(~number)
    for name in sorted(taxonomy.parent):
        parents = [taxonomy.parent[name], *taxonomy.other_parents.get(name, ())]
        children[parents[tree % len(parents)]].append(name)
    return _preorder(children[None], lambda name: children.get(name, ()), counts)


def from_earlier(forest: Forest, tree: int, numbers: np.ndarray, cold: LabelGroup, counts: np.ndarray) -> LabelGroup:
    """An earlier tree, whose labels now have `numbers` (-1 if gone), and after them the new labels of `cold`.

    A new label with a relative in the taxonomy goes beside it. The others are placed by their rows, on the way down.
    """

    def below(node: int) -> list[int]:
        children = forest.children_of(node).tolist()
        return [
            child if child >= 0 else ~int(numbers[~child]) for child in children if child >= 0 or numbers[~child] >= 0
        ]

    old = _preorder(below(int(forest.roots[tree])), below, counts)
    position = np.full(len(counts), -1)
    position[old.labels] = np.arange(len(old.labels))
    is_new = position[cold.labels] < 0
    relatives = _nearest_relatives(cold.depths, is_new)
    beside, free = is_new & (relatives >= 0), cold.labels[is_new & (relatives < 0)]
    places = position[cold.labels[relatives[beside]]]  # each goes just before its relative, under the same node
    node_depths = np.maximum(old.depths, np.roll(old.depths, 1))
    labels = np.concatenate([np.insert(old.labels, places, cold.labels[beside]), free])
    depths = np.concatenate([np.insert(old.depths, places, node_depths[places]), np.zeros(len(free), np.int32)])
    return LabelGroup(labels, depths, counts[labels], len(labels) - len(free))


def _nearest_relatives(depths: np.ndarray, is_new: np.ndarray) -> np.ndarray:
    """For each new label, the position of the old one whose path it follows furthest; -1 if they part at the top."""
    nearest, shared = np.full(len(depths), -1), np.zeros(len(depths), np.int32)
    new = np.flatnonzero(is_new).tolist() if depths.any() else []
    for step in (-1, 1):
        relative, depth = -1, 0
        for at in new[::-step]:
            if not 0 <= at + step < len(depths):
                continue
            link = depths[min(at, at + step)]
            relative, depth = (relative, min(depth, link)) if is_new[at + step] else (at + step, link)
            if depth > shared[at]:
                nearest[at], shared[at] = relative, depth
    return nearest


def divide(
    group: LabelGroup,
    rows: NodeRows | None,
    item_of: np.ndarray,
    seed: list[int],
    go_on: Callable[[], bool],
    scratch: Path | None = None,
) -> np.ndarray:
    """The child, from 0 up, that each label is under. Without `rows`, there is no clustering: it goes by the order.

    `item_of` has room for a number for each of the store's labels.
    """
    count = len(group.labels)
    if group.placed > 1 and rows is not None:
        children = _as_before(group, rows, item_of)
        if children.max() < MOST_CHILDREN:
            return children
        group = group._replace(depths=np.where(np.arange(count) < group.placed, group.depths, group.depths.min()))
    if count <= LEAF_LABELS:
        return _by_rarity(group.counts)
    items = _joined(group.depths[:-1])
    sizes = np.bincount(items)
    if len(sizes) <= _WIDEST:
        return items
    clusters = min(_branches(count), len(sizes) // 2)
    if rows is None:
        return (items.astype(np.int64) * clusters // len(sizes)).astype(np.int32)
    capacity = int(_SLACK * count / clusters) + 1
    if count <= clusters * LEAF_LABELS:
        capacity = min(capacity, LEAF_LABELS)
    item_of[group.labels] = items
    chances, random = np.zeros(len(item_of), np.float32), np.random.default_rng(seed)
    chances[group.labels] = _CLUSTERED_ROWS / np.bincount(items, group.counts)[items]
    with rows.reduced(chances, CLUSTERED_COLUMNS, random, scratch) as sample:
        chosen = cluster_items(sample, item_of, sizes, clusters, max(capacity, sizes.max()), random, go_on)
    return (np.cumsum(np.bincount(chosen) > 0, dtype=np.int32) - 1)[chosen][items]


def may_cluster(group: LabelGroup) -> bool:
    """Whether `divide` may take room for centroids."""
    if len(group.labels) <= LEAF_LABELS:
        return False
    return group.placed > 1 or _joined(group.depths[:-1])[-1] >= _WIDEST


def _branches(labels: int) -> int:
    """One level of leaves if it isn't too wide, in whole vectors unless they are few; or else one vector."""
    leaves = -(-labels // LEAF_LABELS)
    return leaves if leaves <= LANES else padded(leaves) if leaves <= _WIDEST else LANES


def _by_rarity(counts: np.ndarray) -> np.ndarray:
    """Places for a leaf's labels. Rare ones, solved side by side, leave most rows settled."""
    places = np.empty(len(counts), np.int32)
    places[np.argsort(-counts, kind="stable")] = np.arange(len(counts))
    return places


def _numbered(cuts: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(1, np.int32), np.cumsum(cuts, dtype=np.int32)])


def _joined(depths: np.ndarray) -> np.ndarray:
    """Each label's item: the guide's children, with the largest replaced by their own while they fit in a node."""
    cuts = depths == depths.min()
    bounds = [0, *(np.flatnonzero(cuts) + 1).tolist(), len(depths) + 1]
    room = _JOINED - (len(bounds) - 1)
    spans = list(pairwise(bounds)) if room > 0 else []
    while spans and room:
        start, stop = spans.pop(int(np.argmax([stop - start for start, stop in spans])))
        if stop - start <= LEAF_LABELS:
            break
        inner = start + np.flatnonzero(depths[start : stop - 1] == depths[start : stop - 1].min())
        if len(inner) <= room:
            cuts[inner], room = True, room - len(inner)
            bounds = [start, *(inner + 1).tolist(), stop]
            spans += pairwise(bounds)
    return _numbered(cuts)


def _as_before(group: LabelGroup, rows: NodeRows, item_of: np.ndarray) -> np.ndarray:
    """The earlier node's children. A new label joins the subtree that it is most like, or else is a child itself."""
    count, depths = len(group.labels), group.depths[: group.placed - 1]
    known = _numbered(depths == depths.min())
    subtrees = np.flatnonzero(np.bincount(known) > 1)
    if not len(subtrees):
        return _by_rarity(group.counts)
    if count == group.placed:
        return known
    item_of[group.labels] = np.arange(count)
    likeness = nearest_clusters(rows, item_of, known, group.counts[: group.placed], count)[group.placed :]
    return np.concatenate([known, subtrees[likeness[:, subtrees].argmax(axis=1)].astype(np.int32)])
