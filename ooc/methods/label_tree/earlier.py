"""Under a warm start, a node that a limit has cut short keeps the earlier model's weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooc.execution.journal import Journal
from ooc.model.nodes import CHILD_BITS, Forest, SavedForest, encode_node, node_table
from ooc_ingest.store.kernels import positions_in

_GONE = np.iinfo(np.uint32).max


def with_earlier_weights(
    forest: Forest, keys: np.ndarray, nodes: list[int], earlier: SavedForest, numbers: np.ndarray, journal: Journal
) -> Forest:
    """The forest with the earlier weights at `nodes`, for each child that has just the same earlier labels under it.

    `keys` are those of the forest's columns. `numbers` gives each earlier label's present number, or -1.
    """
    old = earlier.forest
    old_links = {
        (_tree_of(old, node), labels): (node, place)
        for node in range(len(old.nodes))
        for place, child in enumerate(old.children_of(node).tolist())
        if (labels := frozenset(numbers[old.labels_under(child)].tolist()) - {-1})
    }
    known = frozenset(numbers.tolist())
    new_columns = positions_in(keys, earlier.keys).astype(np.uint32)
    table, biases, first_part = forest.nodes.copy(), forest.biases.copy(), int(forest.nodes["part"].max()) + 1
    for node in nodes:
        entries, tree = forest.entries(node), _tree_of(forest, node)
        places: dict[int, dict[int, int]] = {}  # by earlier node, and then by earlier place
        for place, child in enumerate(forest.children_of(node).tolist()):
            if link := old_links.get((tree, known.intersection(forest.labels_under(child)))):
                places.setdefault(link[0], {})[link[1]] = place
                biases[forest.child_indptr[node] + place] = old.biases_of(link[0])[link[1]]
        replaced = [place for own in places.values() for place in own.values()]
        pieces = [entries[~np.isin(entries & np.uint64(CHILD_BITS), replaced)]]
        for old_node, own in places.items():
            old_entries = old.entries(old_node, new_columns)
            pieces.append(_moved_entries(old_entries[old_entries >> np.uint64(32) != _GONE], own))
        encoded = encode_node(np.sort(np.concatenate(pieces)))
        journal.put(f"earlier-{node}", {"weights": encoded.data})
        table[node] = node_table([encoded], [table["children"][node]])[0]
        table["part"][node] = first_part + node

    def read(part: int, offset: int, size: int) -> np.ndarray:
        if part < first_part:
            return forest.read(part, offset, size)
        return journal.read(f"earlier-{part - first_part}", "weights", offset, offset + size)

    return replace(forest, nodes=table, biases=biases, read=read)


def _moved_entries(entries: np.ndarray, places: dict[int, int]) -> np.ndarray:
    """The entries of the children that `places` names, each at its new place."""
    new_places = np.full(CHILD_BITS + 1, -1)
    new_places[list(places)] = list(places.values())
    moved = new_places[entries & np.uint64(CHILD_BITS)]
    kept = moved >= 0
    return entries[kept] & ~np.uint64(CHILD_BITS) | moved[kept].view(np.uint64)


def _tree_of(forest: Forest, node: int) -> int:
    return int(forest.roots.searchsorted(node, "right")) - 1
