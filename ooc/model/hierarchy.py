"""A taxonomy as the arrays that a tree model is numbered by."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc_ingest.base.errors import DataError

if TYPE_CHECKING:
    from ooc_ingest.features.taxonomy import Taxonomy


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Every taxonomy node, and an own leaf under each inner node that is a label, in depth-first preorder.

    Siblings are in name order after the own leaf, so the numbering doesn't depend on the order of the taxonomy's
    lines. Every leaf is an outcome, even one with no training row.
    """

    parent: np.ndarray  # int32 [nodes]; -1 for a top node
    names: list[str]  # an own leaf has its parent's name
    own: np.ndarray  # bool [nodes]
    leaf_of_label: np.ndarray  # int32 [labels]

    @classmethod
    def build(cls, taxonomy: Taxonomy, labels: Sequence[str]) -> Hierarchy:
        for label in labels:
            if label not in taxonomy.parent:
                raise DataError(f"the label {label!r} is not in the taxonomy. Add it, under its parent.")
        children: dict[str | None, list[str]] = defaultdict(list)
        for name in sorted(taxonomy.parent, reverse=True):
            children[taxonomy.parent[name]].append(name)
        is_label = set(labels)
        nodes: list[tuple[str, int, bool]] = []
        pending = [(name, -1) for name in children[None]]
        while pending:
            name, parent = pending.pop()
            node = len(nodes)
            nodes.append((name, parent, False))
            if name in children:
                if name in is_label:
                    nodes.append((name, node, True))
                pending.extend((child, node) for child in children[name])
        names, parents, own = zip(*nodes, strict=True)
        return cls.from_json({"names": names, "parent": parents, "own": own}, labels)

    @classmethod
    def from_json(cls, fields: dict[str, Any], labels: Sequence[str]) -> Hierarchy:
        last_node = {name: node for node, name in enumerate(fields["names"])}  # an own leaf follows its parent
        leaves = np.array([last_node[label] for label in labels], np.int32)
        return cls(np.array(fields["parent"], np.int32), list(fields["names"]), np.array(fields["own"], bool), leaves)

    def to_json(self) -> dict[str, Any]:
        return {"names": self.names, "parent": self.parent.tolist(), "own": self.own.astype(int).tolist()}

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def leaves(self) -> np.ndarray:
        """The outcomes' nodes, ascending (int32)."""
        is_leaf = np.ones(len(self), bool)
        is_leaf[self.parent[self.parent >= 0]] = False
        return np.flatnonzero(is_leaf).astype(np.int32)
