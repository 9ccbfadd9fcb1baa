"""Writing label trees as parts of a model file: pruned, with only the features that keep a weight, and compact."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ooc.model.file import Part
from ooc.model.nodes import (
    LAST_BIT,
    LAYOUT_VERSION,
    NAMES_A_PART,
    VALUE_BITS,
    Forest,
    NodeBytes,
    SavedForest,
    node_table,
    values_of,
)
from ooc.model.packing import key_gaps, pack_arrays, pack_names
from ooc.model.saved import SavedModel
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.jit import lean_kernel

NARROW_FROM = 1 << 18  # weights. A pruned model with fewer is small as it is.
_WIDEST_RANGE = 1024  # of narrow weights' sizes, over which a weight is within 3% of its level
_PART_BYTES = 1 << 22  # after which the next node starts a new part
_SIZE_BITS = np.uint32(VALUE_BITS & 0x7FFFFFFF)
_NARROWED_AT_ONCE = 1 << 18
_UNSCALED = np.empty(0, np.float32)

Names = Callable[[np.ndarray], Strings]  # of ascending keys


class ForestWriter:
    """The weights of a forest that are larger than `least`, times their column's `scale` if there is one.

    `keys` has one for each of the forest's columns. Pruning has moved the weights further than rounding them to 256
    levels does, so a large pruned model gets narrow weights.
    """

    def __init__(self, forest: Forest, keys: np.ndarray, least: float, scale: np.ndarray = _UNSCALED) -> None:
        self._forest, self._least, self._scale = forest, least, scale
        self._used = np.zeros(len(keys), bool)
        self._weights, smallest, largest = 0, math.inf, 0.0
        for node in range(len(forest.nodes)):
            columns, weights = self._pruned(node)
            sizes = np.bitwise_and(weights, _SIZE_BITS, out=weights).view(np.float32)
            self._used[columns] = True
            self._weights += len(weights)
            smallest, largest = float(sizes.min(initial=smallest)), float(sizes.max(initial=largest))
        self.keys = keys[self._used]
        self._levels = None
        if least > 0 and self._weights >= NARROW_FROM and smallest < largest <= _WIDEST_RANGE * smallest:
            self._levels = _Levels(smallest, largest)

    @property
    def extra(self) -> dict[str, Any]:
        """Fields for the header."""
        return {
            "layout": LAYOUT_VERSION,
            "roots": self._forest.roots.tolist(),
            "nodes": len(self._forest.nodes),
            "features": len(self.keys),
            "nonzeros": self._weights + len(self._forest.biases),
        }

    def parts(self, names: Names) -> Iterator[Part]:
        yield "tree.children", self._forest.children
        yield "tree.biases", self._forest.biases
        yield "tree.keys", pack_arrays(key_gaps(self.keys))
        for part, first in enumerate(range(0, len(self.keys), NAMES_A_PART)):
            yield f"tree.names.{part}", pack_names(names(self.keys[first : first + NAMES_A_PART]))
        if self._levels is not None:
            yield "tree.levels", self._levels.bits
        tables: list[np.ndarray] = []
        for part, nodes in enumerate(self._encoded_nodes()):
            tables.append(node_table(nodes, [0] * len(nodes)))
            tables[-1]["part"] = part
            yield f"tree.weights.{part}", np.concatenate([node.data for node in nodes])
        table = np.concatenate(tables)
        table["children"] = self._forest.nodes["children"]
        yield "tree.nodes", table.view(np.uint8)

    def _encoded_nodes(self) -> Iterator[list[NodeBytes]]:
        """A part's nodes at a time."""
        new_columns = np.cumsum(self._used, dtype=np.uint32) - np.uint32(1)
        nodes, size = [], 0
        for node in range(len(self._forest.nodes)):
            columns, weights = self._pruned(node)
            if self._levels is not None:
                weights = self._levels.narrow(weights)
            nodes.append(NodeBytes.of(new_columns[columns], weights))
            size += len(nodes[-1].data)
            if size >= _PART_BYTES or node + 1 == len(self._forest.nodes):
                yield nodes
                nodes, size = [], 0

    def _pruned(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        columns, weights = self._forest.weights(node)
        column_count, weight_count = _prune(columns, weights, float(self._least), self._scale)
        return columns[:column_count], weights[:weight_count]


class _Levels:
    """128 sizes in equal ratios from the smallest to the largest, and then their negatives."""

    def __init__(self, smallest: float, largest: float) -> None:
        sizes = np.geomspace(smallest, largest, 128)
        self.bits = np.concatenate([sizes, -sizes]).astype(np.float32).view(np.uint32) & np.uint32(VALUE_BITS)
        middles = (np.arange(1 << 15, dtype=np.uint32) << 16 | 1 << 15).view(np.float32)
        nearest = np.sqrt(sizes[1:] * sizes[:-1]).astype(np.float32).searchsorted(middles)
        self._by_top_bits = (np.concatenate([nearest, nearest + 128]) << 8).astype(np.uint16)

    def narrow(self, weights: np.ndarray) -> np.ndarray:
        narrow = np.empty(len(weights), np.uint16)
        for first in range(0, len(weights), _NARROWED_AT_ONCE):
            some = weights[first : first + _NARROWED_AT_ONCE]
            narrow[first : first + len(some)] = self._by_top_bits[some.view(np.uint16)[1::2]] | some.view(np.uint8)[::4]
        return narrow


def pruned_parts(model: SavedModel, least: float) -> tuple[Iterator[Part], dict[str, Any]]:
    """All the parts of a saved label tree with only its weights above `least`, and its header's `extra`."""
    saved = SavedForest(model)
    writer = ForestWriter(saved.forest, saved.keys, least)

    def parts() -> Iterator[Part]:
        yield from writer.parts(lambda keys: saved.names(saved.keys.searchsorted(keys)))
        yield from ((name, model.file.part(name)) for name in model.file.parts if not name.startswith("tree."))

    return parts(), model.header.extra | writer.extra


def weight_sizes(model: SavedModel) -> Iterator[np.ndarray]:
    """The absolute values of a saved label tree's weights, a node at a time."""
    forest = SavedForest(model).forest
    return (np.abs(values_of(forest.weights(node)[1])) for node in range(len(forest.nodes)))


@lean_kernel
def _prune(columns: np.ndarray, weights: np.ndarray, least: float, scale: np.ndarray) -> tuple[int, int]:
    """Move the columns and the weights that are kept to the front, and return their counts."""
    column = kept_columns = kept = first_of_column = 0
    for at in range(len(weights)):
        weight = weights[at]
        limit = least * scale[columns[column]] if len(scale) else least
        weights[kept] = weight & ~LAST_BIT
        kept += int(abs(np.uint32(weight & VALUE_BITS).view(np.float32)) > limit)
        if weight & LAST_BIT:
            if kept > first_of_column:
                weights[kept - 1] |= LAST_BIT
                columns[kept_columns] = columns[column]
                kept_columns, first_of_column = kept_columns + 1, kept
            column += 1
    return kept_columns, kept
