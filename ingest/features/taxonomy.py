"""The tree over the labels. Several top nodes hang from a root that has no name and no weights."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_TAXONOMY_DEPTH, MAX_TAXONOMY_NODES
from ooc_ingest.features.labels import path_parts


@dataclass(frozen=True)
class Taxonomy:
    parent: dict[str, str | None]  # every node; None for a top node

    @classmethod
    def from_label_paths(cls, labels: Iterable[str], sep: str) -> Taxonomy:
        """The tree that labels such as `Home > Garden` spell out. A node's id is its whole path."""
        tree = TaxonomyBuilder(first_parent=False)
        for label in labels:
            parts = path_parts(label, sep)[: MAX_TAXONOMY_DEPTH + 1]
            tree.add_path([sep.join(parts[: depth + 1]) for depth in range(len(parts))], f"The label {quoted(label)}")
        return tree.finished()

    def merged(self, other: Taxonomy, first_parent: bool = False) -> Taxonomy:
        """Both trees as one. Where they disagree, `first_parent` keeps this one's parent."""
        tree = TaxonomyBuilder(first_parent)
        for taxonomy, place in ((self, "the earlier taxonomy"), (other, "the new taxonomy")):
            for node, parent in taxonomy.parent.items():
                tree.add_path([node] if parent is None else [parent, node], place)
        return tree.finished()

    def to_json(self) -> dict[str, Any]:
        numbers = {node: number for number, node in enumerate(self.parent)}
        parents = [-1 if parent is None else numbers[parent] for parent in self.parent.values()]
        return {"nodes": list(self.parent), "parents": parents}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Taxonomy:
        nodes = fields["nodes"]
        return cls({node: None if up < 0 else nodes[up] for node, up in zip(nodes, fields["parents"], strict=True)})


class TaxonomyBuilder:
    def __init__(self, first_parent: bool) -> None:
        self.parent: dict[str, str | None] = {}
        self._first_parent = first_parent
        self._place: dict[str, str] = {}  # where each node was given its parent

    def add_path(self, nodes: list[str], place: str) -> None:
        if len(nodes) > MAX_TAXONOMY_DEPTH:
            raise _too_deep(place, nodes[MAX_TAXONOMY_DEPTH])
        if nodes:
            self.parent.setdefault(nodes[0], None)
        for parent, node in pairwise(nodes):
            known = self.parent.get(node)
            if known is None:
                self.parent[node], self._place[node] = parent, place
            elif known != parent and not self._first_parent:
                self._refuse_cycle(node, parent, place)
                raise DataError(
                    f"{place}: {quoted(node)} has a second parent, {quoted(parent)}; the first is {quoted(known)} "
                    f"({self._place[node]}). Remove one, or keep the first with --first-parent."
                )
        if len(self.parent) > MAX_TAXONOMY_NODES:
            raise DataError(f"{place}: the taxonomy is over the limit of {MAX_TAXONOMY_NODES:,} nodes. Prune it.")

    def finished(self) -> Taxonomy:
        depths: dict[str | None, int] = {None: 0}
        for start in self.parent:
            climbed: dict[str, None] = {}
            node: str | None = start
            while node is not None and node not in depths:
                if node in climbed:
                    self._refuse_cycle(node, self.parent[node], self._place[node])
                climbed[node] = None
                node = self.parent[node]
            for depth, below in enumerate(reversed(climbed), depths[node] + 1):
                if depth > MAX_TAXONOMY_DEPTH:
                    raise _too_deep(self._place[below], below)
                depths[below] = depth
        return Taxonomy(self.parent)

    def _refuse_cycle(self, node: str, parent: str | None, place: str) -> None:
        """Raise if `node` is `parent` or above it."""
        above: dict[str, None] = {}
        while parent is not None and parent != node and parent not in above:
            above[parent] = None
            parent = self.parent.get(parent)
        if parent == node:
            cycle = [quoted(name) for name in (node, *reversed(above), node)]
            shown = cycle if len(cycle) <= 8 else [*cycle[:4], "...", *cycle[-3:]]
            raise DataError(f"{place}: the taxonomy has a cycle, {' > '.join(shown)}. Remove one of its links.")


def _too_deep(place: str, node: str) -> DataError:
    return DataError(
        f"{place}: {quoted(node)} is deeper than the limit of {MAX_TAXONOMY_DEPTH:,} levels. "
        "Check that each line is one path from the top down."
    )
