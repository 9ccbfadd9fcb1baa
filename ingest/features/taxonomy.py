"""The tree over the labels. Several top nodes hang from a root that has no name and no weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from ooc_ingest.base.errors import BudgetError, DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_TAXONOMY_DEPTH, MAX_TAXONOMY_LINKS, MAX_TAXONOMY_NODES
from ooc_ingest.base.sizes import MB, format_size
from ooc_ingest.features.labels import path_parts

# A node is in several tables at once, and its name in several copies of the manifest.
_NODE_BYTES, _LINK_BYTES, _NAME_COPIES = 380, 300, 6
_RESERVED_BYTES = 176 * MB  # for the rest of an ingest
_LISTED_MOVES = 3
_COLLECTIONS = (list, tuple, set, frozenset)


@dataclass(frozen=True)
class Taxonomy:
    parent: dict[str, str | None]  # every node's first parent; None for a top node
    other_parents: dict[str, list[str]] = field(default_factory=dict)  # of the nodes that have several

    @classmethod
    def from_label_paths(cls, labels: Iterable[str], sep: str) -> Taxonomy:
        """The tree that labels such as `Home > Garden` spell out. A node's id is its whole path."""
        tree = TaxonomyBuilder(first_parent=False)
        for label in labels:
            parts = path_parts(label, sep)[: MAX_TAXONOMY_DEPTH + 1]
            tree.add_path([sep.join(parts[: depth + 1]) for depth in range(len(parts))], f"The label {quoted(label)}")
        return tree.finished()

    @classmethod
    def from_mapping(
        cls, mapping: Mapping[Any, Any], name_of: Callable[[Any], str], first_parent: bool, all_parents: bool
    ) -> Taxonomy:
        """Read a dict from each node to its parent or parents, or from each node to a list of its children."""
        listed = {name_of(node): [name_of(other) for other in _as_list(value)] for node, value in mapping.items()}
        of_children = all(isinstance(value, _COLLECTIONS) for value in mapping.values()) and _fans_out(listed)
        if of_children and (first_parent or all_parents):
            raise DataError(
                "The taxonomy looks reversed: it seems to map each node to its children. If so, leave out first_parent "
                "and all_parents. If it does list parents, map a top node to None."
            )
        tree = TaxonomyBuilder(first_parent, all_parents)
        for node, others in listed.items():
            tree.add_path([node], "the taxonomy")
            for other in others:
                tree.add_path([node, other] if of_children else [other, node], "the taxonomy")
        return tree.finished()

    def parents_of(self, node: str) -> list[str]:
        """All of a node's parents, the first one first."""
        first = self.parent[node]
        return [] if first is None else [first, *self.other_parents.get(node, ())]

    def ancestors(self, node: str) -> set[str]:
        """The node and every node above it, through any parent."""
        found, pending = {node}, [node]
        while pending:
            new = [parent for parent in self.parents_of(pending.pop()) if parent not in found]
            found.update(new)
            pending += new
        return found

    def updated(self, given: Taxonomy) -> Taxonomy:
        """Return this taxonomy with the nodes of `given` added, or moved to the parents that they have there.

        A top node of `given` keeps its old parent, since a file may describe only a branch. It moves to the top if
        `given` also names that parent and restates half of the old links, and so is the whole taxonomy.
        """
        children = [node for node, parent in self.parent.items() if parent is not None]
        is_whole = 2 * sum(given.parent.get(node) is not None for node in children) >= len(children)

        def is_placed(node: str) -> bool:
            if node not in given.parent:
                return False
            return given.parent[node] is not None or (is_whole and self.parent[node] in given.parent)

        tree = TaxonomyBuilder(first_parent=False, all_parents=True)
        for node in self.parent:
            tree.add_path([node], "the store's taxonomy")
        for path in self._links():
            if not is_placed(path[-1]):
                tree.add_path(path, "the store's taxonomy")
        for path in given._links():
            tree.add_path(path, "the new taxonomy")
        return tree.finished()

    def moves(self, new: Taxonomy) -> str | None:
        """Say in a sentence which nodes have other parents in `new`, an update of this taxonomy."""

        def place(parents: list[str]) -> str:
            return " and ".join(map(quoted, parents)) or "the top"

        moved = [node for node in self.parent if self.parents_of(node) != new.parents_of(node)]
        listed = [
            f"{quoted(node)} from {place(self.parents_of(node))} to {place(new.parents_of(node))}"
            for node in moved[:_LISTED_MOVES]
        ]
        if len(moved) > _LISTED_MOVES:
            listed.append(f"and {len(moved) - _LISTED_MOVES:,} more")
        return f"The taxonomy moved {', '.join(listed)}." if moved else None

    def _links(self) -> Iterator[list[str]]:
        for node, first in self.parent.items():
            yield [node] if first is None else [first, node]
        for node, parents in self.other_parents.items():
            yield from ([parent, node] for parent in parents)

    def to_json(self) -> dict[str, Any]:
        numbers = {node: number for number, node in enumerate(self.parent)}
        parents = [-1 if parent is None else numbers[parent] for parent in self.parent.values()]
        others = [[numbers[node], numbers[up]] for node, ups in self.other_parents.items() for up in ups]
        return {"nodes": list(self.parent), "parents": parents} | ({"other_parents": others} if others else {})

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Taxonomy:
        nodes = fields["nodes"]
        others: dict[str, list[str]] = {}
        for node, up in fields.get("other_parents", ()):
            others.setdefault(nodes[node], []).append(nodes[up])
        pairs = zip(nodes, fields["parents"], strict=True)
        return cls({node: None if up < 0 else nodes[up] for node, up in pairs}, others)


def _as_list(value: Any) -> list[Any]:
    items = (
        sorted(value) if isinstance(value, set | frozenset) else value if isinstance(value, _COLLECTIONS) else [value]
    )
    return [item for item in items if item is not None]


def _fans_out(listed: dict[str, list[str]]) -> bool:
    """Whether the lists hold children. Read as parents, they would give more top nodes than leaves."""
    members = [other for others in listed.values() for other in others]
    distinct = set(members)
    tops = sum(not listed.get(node) for node in distinct)
    leaves = sum(node not in distinct for node, others in listed.items() if others)
    is_tree = len(distinct) == len(members)
    return tops > (leaves if is_tree else 2 * leaves)


class TaxonomyBuilder:
    """Collects paths, and checks what they add up to. `memory` is that of the ingest, if it has a limit."""

    def __init__(self, first_parent: bool, all_parents: bool = False, memory: int | None = None) -> None:
        if first_parent and all_parents:
            raise UsageError("--first-parent and --all-parents don't go together. Give one.")
        self.parent: dict[str, str | None] = {}
        self._first_parent, self._all_parents, self._memory = first_parent, all_parents, memory
        self._place: dict[str, str] = {}  # where each node was given its first parent
        self._others: dict[str, dict[str, str]] = {}  # each node's further parents, and where they were given
        self._other_links = self._bytes = 0

    def add_path(self, nodes: list[str], place: str) -> None:
        if len(nodes) > MAX_TAXONOMY_DEPTH:
            raise _too_deep(place, nodes[MAX_TAXONOMY_DEPTH])
        for node in nodes:
            if node not in self.parent:
                self._bytes += _NODE_BYTES + _NAME_COPIES * len(ascii(node))
        if nodes:
            self.parent.setdefault(nodes[0], None)
        for parent, node in pairwise(nodes):
            known = self.parent.get(node)
            if known is None:
                self.parent[node], self._place[node] = parent, place
            elif known == parent or parent in self._others.get(node, ()):
                continue
            elif self._all_parents:
                self._others.setdefault(node, {})[parent] = place
                self._other_links += 1
                self._bytes += _LINK_BYTES + len(parent)
            elif not self._first_parent:
                self._refuse_cycle(node, parent, place)
                raise DataError(
                    f"{place}: {quoted(node)} has a second parent, {quoted(parent)}; the first is {quoted(known)} "
                    f"({self._place[node]}). Remove one, keep the first with --first-parent, or keep all with "
                    "--all-parents."
                )
        self._check_size(place)

    def _check_size(self, place: str) -> None:
        if len(self.parent) > MAX_TAXONOMY_NODES or self._other_links > MAX_TAXONOMY_LINKS:
            raise DataError(
                f"{place}: the taxonomy is over the limit of {MAX_TAXONOMY_NODES:,} nodes or {MAX_TAXONOMY_LINKS:,} "
                "further parents. Prune it."
            )
        if self._memory is not None and self._bytes > max(self._memory - _RESERVED_BYTES, 32 * MB):
            raise BudgetError(
                f"{place}: with {len(self.parent):,} nodes so far, the taxonomy is too large for "
                f"{format_size(self._memory)}. Raise --memory: allow 1KB a node, and more for long names."
            )

    def finished(self) -> Taxonomy:
        depths: dict[str | None, int] = {None: 0}  # by the longest path from the top
        for node, parent in self.parent.items():
            if node not in self._others and depths.get(parent, MAX_TAXONOMY_DEPTH) < MAX_TAXONOMY_DEPTH:
                depths[node] = depths[parent] + 1  # most files go from the top down
            elif node not in depths:
                self._measure(node, depths)
        return Taxonomy(self.parent, {node: list(parents) for node, parents in self._others.items()})

    def _measure(self, start: str, depths: dict[str | None, int]) -> None:
        """Find the depth of a node and of all above it, depth first."""
        climbed = {start: self._parents_of(start)}  # a path upwards, with each node's parents that are left to visit
        path = [start]
        while path:
            node = path[-1]
            above = next((parent for parent in climbed[node] if parent not in depths), None)
            if above is None:
                depths[node] = 1 + max(depths[parent] for parent in self._parents_of(node))
                if depths[node] > MAX_TAXONOMY_DEPTH:
                    raise _too_deep(self._place[node], node)
                del climbed[path.pop()]
            elif above in climbed:
                cycle = path[path.index(above) :]
                place = self._others.get(above, {}).get([*cycle, above][1]) or self._place[above]
                raise _cycle(place, [above, *reversed(cycle)])
            else:
                climbed[above] = self._parents_of(above)
                path.append(above)

    def _parents_of(self, node: str) -> Iterator[str | None]:
        return iter((self.parent[node], *self._others.get(node, ())))

    def _refuse_cycle(self, node: str, parent: str | None, place: str) -> None:
        """Raise if `node` is `parent` or above it."""
        above: dict[str, None] = {}
        while parent is not None and parent != node and parent not in above:
            above[parent] = None
            parent = self.parent.get(parent)
        if parent == node:
            raise _cycle(place, [node, *reversed(above), node])


def _cycle(place: str, nodes: list[str]) -> DataError:
    shown = map(quoted, nodes) if len(nodes) <= 8 else [*map(quoted, nodes[:4]), "...", *map(quoted, nodes[-3:])]
    return DataError(f"{place}: the taxonomy has a cycle, {' > '.join(shown)}. Remove one of its links.")


def _too_deep(place: str, node: str) -> DataError:
    return DataError(
        f"{place}: {quoted(node)} is deeper than the limit of {MAX_TAXONOMY_DEPTH:,} levels. "
        "Check that each line is one path from the top down."
    )
