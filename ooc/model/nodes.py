"""A label tree in a model file: a table of nodes, and each node's weights as one run of bytes.

docs/model-format.md has the layout.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of

if TYPE_CHECKING:
    from ooc.model.saved import SavedModel

LAYOUT_VERSION = 1
# A weight is a uint32: a float32 rounded to its top 24 bits, a bit for its column's last weight, and the child's place.
VALUE_BITS, LAST_BIT, CHILD_BITS = 0xFFFFFF00, 0x80, 0x7F
MOST_CHILDREN = CHILD_BITS + 1
NODE = np.dtype(
    [("offset", "<u8"), ("size", "<u8")]
    + [(name, "<u4") for name in ("part", "crc32", "columns", "weights", "children")]
)
_NAMES_A_PART = 1 << 17
_BLOCK_WEIGHTS = 1 << 16
_PIECE = 1 << 19  # bytes


@dataclass(frozen=True, eq=False)
class Forest:
    """One or more label trees. Nodes are numbered in preorder, tree after tree."""

    roots: np.ndarray  # int32 [trees]
    nodes: np.ndarray  # NODE [nodes]
    children: np.ndarray  # int32, node after node: a node's number, or ~label
    biases: np.ndarray  # float32, one for each child
    read: Callable[[int, int, int], np.ndarray]  # (part, offset, size) -> bytes
    name: str = "the model"

    @cached_property
    def child_indptr(self) -> np.ndarray:
        return offsets_of(self.nodes["children"])

    def children_of(self, node: int) -> np.ndarray:
        return self.children[self.child_indptr[node] : self.child_indptr[node + 1]]

    def labels_under(self, child: int) -> list[int]:
        """The labels under a node, in the tree's order. Given ~label, that label."""
        labels, pending = [], [child]
        while pending:
            if (child := pending.pop()) < 0:
                labels.append(~child)
            else:
                pending += self.children_of(child)[::-1].tolist()
        return labels

    def weights(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        """A node's ascending columns and their packed weights, checked against the node's checksum."""
        offset, size, part, _, _, count, _ = self.nodes[node].item()
        data = self.read(part, offset, size)
        return self._columns(node, zlib.crc32(data.data), data[4 * count :]), data[: 4 * count].view(np.uint32)

    def weights_of(self, node: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `weights`, but only of the `wanted` columns. It holds a small piece of the node at a time."""
        offset, size, part, _, _, count, _ = self.nodes[node].item()

        def pieces(stop: int) -> Iterator[np.ndarray]:
            return (self.read(part, offset + at, min(_PIECE, stop - at)) for at in range(0, stop, _PIECE))

        checksum = reduce(lambda so_far, piece: zlib.crc32(piece.data, so_far), pieces(size), 0)
        columns = self._columns(node, checksum, self.read(part, offset + 4 * count, size - 4 * count))
        keep, places = np.zeros(len(columns), bool), columns.searchsorted(wanted).clip(max=len(columns) - 1)
        keep[places[columns[places] == wanted]] = True
        kept, first = [], 0
        for weights in (piece.view(np.uint32) for piece in pieces(4 * count)):
            last = weights & LAST_BIT > 0
            owners = first + np.cumsum(last) - last
            kept.append(weights[keep[owners]])
            first = owners[-1] + last[-1]
        return columns[keep], np.concatenate(kept)

    def _columns(self, node: int, checksum: int, gaps: np.ndarray) -> np.ndarray:
        if checksum != self.nodes["crc32"][node]:
            cause = f"node {node} fails its checksum"
            raise StorageError(f"{self.name}: the model is damaged: {cause}. Copy it again, or train it again.")
        columns = np.empty(self.nodes["columns"][node], np.uint32)
        _decode_columns(gaps, columns)
        return columns


def encode_node(entries: np.ndarray) -> tuple[np.ndarray, int]:
    """A node's bytes and its number of columns, from ascending uint64 entries: column << 32 | packed weight."""
    data = np.empty(9 * len(entries) + 4, np.uint8)
    columns, size = _encode(entries, data[: 4 * len(entries)].view(np.uint32), data[4 * len(entries) :])
    data.resize(4 * len(entries) + size, refcheck=False)
    return data, columns


@lean_kernel
def _encode(entries: np.ndarray, weights: np.ndarray, gaps: np.ndarray) -> tuple[int, int]:
    """Columns are written as the gaps between them, seven bits to a byte, and padded to a whole uint32."""
    columns, size, previous = 0, 0, np.int64(0)
    for at in range(len(entries)):
        column = np.int64(entries[at] >> np.uint64(32))
        weights[at] = entries[at] & np.uint64(0xFFFFFFFF)
        if at + 1 == len(entries) or np.int64(entries[at + 1] >> np.uint64(32)) != column:
            weights[at] |= LAST_BIT
            gap, previous = column - previous, column
            while gap >= 128:
                gaps[size] = 128 | (gap & 127)
                gap, size = gap >> 7, size + 1
            gaps[size] = gap
            columns, size = columns + 1, size + 1
    while size % 4:
        gaps[size] = 0
        size += 1
    return columns, size


@lean_kernel
def _decode_columns(gaps: np.ndarray, columns: np.ndarray) -> None:
    at, column = 0, np.int64(0)
    for place in range(len(columns)):
        shift = 0
        while gaps[at] >= 128:
            column += np.int64(gaps[at] & 127) << shift
            at, shift = at + 1, shift + 7
        column += np.int64(gaps[at]) << shift
        columns[place] = column
        at += 1


def forest_extra(forest: Forest, used: np.ndarray) -> dict[str, Any]:
    """Fields for the header's `extra`. `used` marks the columns that have a weight."""
    counts = {"nodes": len(forest.nodes), "features": int(used.sum())}
    counts["nonzeros"] = int(forest.nodes["weights"].sum()) + len(forest.biases)
    return {"layout": LAYOUT_VERSION, "roots": forest.roots.tolist()} | counts


def forest_parts(
    forest: Forest, keys: np.ndarray, used: np.ndarray, names: Callable[[np.ndarray], Strings]
) -> Iterator[tuple[str, np.ndarray]]:
    """The parts of a model file. `keys` has one for each column, and `used` marks those with a weight."""
    yield "tree.nodes", forest.nodes.view(np.uint8)
    yield "tree.children", forest.children
    yield "tree.biases", forest.biases
    yield "tree.keys", keys
    for first in range(0, len(keys), _NAMES_A_PART):
        kept = used[first : first + _NAMES_A_PART]
        strings, lengths = names(keys[first : first + _NAMES_A_PART][kept]), np.zeros(len(kept), "<u4")
        lengths[kept] = np.diff(strings.offsets)
        packed = np.frombuffer(zlib.compress(lengths.data, 1), np.uint8)
        yield f"tree.name_lengths.{first // _NAMES_A_PART}", packed
        yield f"tree.names.{first // _NAMES_A_PART}", strings.data[strings.offsets[0] : strings.offsets[-1]]
    ends = forest.nodes["offset"] + forest.nodes["size"]
    for last in np.flatnonzero(np.diff(forest.nodes["part"].astype(np.int64), append=-1)):
        part = int(forest.nodes["part"][last])
        yield f"tree.weights.{part}", forest.read(part, 0, int(ends[last]))


@dataclass(frozen=True)
class NodeWeights:
    """Some of a node's weights: weight `i` is of feature `features[i]`, for the classifier of child `places[i]`."""

    tree: int
    node: int
    children: np.ndarray  # int32: a node's number, or ~label
    biases: np.ndarray | None  # float32, one for each child; given with the node's first weights only
    keys: np.ndarray  # uint64, ascending
    names: Strings  # one for each key
    features: np.ndarray  # indexes `keys`
    places: np.ndarray  # indexes `children`
    values: np.ndarray  # float32


class SavedForest:
    """The label trees of an open model. Only the tables are read; a node's weights are read when they are asked for."""

    def __init__(self, model: SavedModel) -> None:
        self._file = file = model.file
        settings = model.header.extra
        if settings["layout"] != LAYOUT_VERSION:
            raise StorageError(
                f"{file.name}: the model has label trees of layout {settings['layout']}, "
                "which only a newer ooc reads. Upgrade ooc."
            )
        self._labels = model.header.labels
        self.calibration: list[float] = settings["calibration"]
        self.keys = file.part("tree.keys").view(np.uint64)

        def read(part: int, offset: int, size: int) -> np.ndarray:
            return file.read(file.parts[f"tree.weights.{part}"].offset + offset, size)

        tables = (("nodes", NODE), ("children", np.int32), ("biases", np.float32))
        nodes, children, biases = (file.part(f"tree.{name}").view(dtype) for name, dtype in tables)
        self.forest = Forest(np.array(settings["roots"], np.int32), nodes, children, biases, read, file.name)

    @cached_property
    def _names(self) -> Strings:
        parts = range(-(-len(self.keys) // _NAMES_A_PART))
        lengths = b"".join(zlib.decompress(self._file.part(f"tree.name_lengths.{part}").data) for part in parts)
        text = np.concatenate([np.empty(0, np.uint8), *(self._file.part(f"tree.names.{part}") for part in parts)])
        return Strings(text, offsets_of(np.frombuffer(lengths, "<u4")))

    def names(self, columns: np.ndarray) -> Strings:
        """The names of columns, in any order. That of a column with no weight is empty."""
        offsets, columns = self._names.offsets, columns.astype(np.int64)
        return Strings(*joined_ranges(self._names.data, offsets[columns], offsets[columns + 1]))

    def child_name(self, child: int) -> str:
        return self._labels[~child] if child < 0 else f"node {child}"

    def named_weights(self) -> Iterator[NodeWeights]:
        """Every weight, node after node, by feature and then by child, some thousands at a time."""
        forest = self.forest
        for node in range(len(forest.nodes)):
            tree = int(forest.roots.searchsorted(node, "right")) - 1
            biases: np.ndarray | None = forest.biases[forest.child_indptr[node] : forest.child_indptr[node + 1]]
            columns, packed = forest.weights(node)
            indptr = np.concatenate([[0], np.flatnonzero(packed & LAST_BIT) + 1])
            cuts = [0, *np.flatnonzero(np.diff(indptr[:-1] // _BLOCK_WEIGHTS)) + 1, len(columns)]
            for first, last in pairwise(cuts):
                some, weights = columns[first:last], packed[indptr[first] : indptr[last]]
                features = np.repeat(np.arange(len(some)), np.diff(indptr[first : last + 1]))
                weights = weights[np.lexsort((weights & CHILD_BITS, features))]
                found = features, weights & CHILD_BITS, (weights & np.uint32(VALUE_BITS)).view(np.float32)
                yield NodeWeights(
                    tree, node, forest.children_of(node), biases, self.keys[some], self.names(some), *found
                )
                biases = None


def weight_lines(model: SavedModel) -> Iterator[str]:
    """A JSON line for each weight, some thousands at a time. It is for a `label`, or for all under a `child` node."""
    saved = SavedForest(model)
    for some in saved.named_weights():
        owners = [
            f'"tree": {some.tree}, "node": {some.node}, '
            + (f'"label": {json.dumps(saved.child_name(child))}' if child < 0 else f'"child": {child}')
            for child in some.children.tolist()
        ]
        names = [json.dumps(some.names[index]) for index in range(len(some.keys))]
        biases = [] if some.biases is None else enumerate(some.biases.tolist())
        terms = [('"(bias)"', place, value) for place, value in biases]
        terms += zip(map(names.__getitem__, some.features), some.places.tolist(), some.values.tolist(), strict=True)
        yield "".join(f'{{"feature": {name}, {owners[place]}, "weight": {value!r}}}\n' for name, place, value in terms)
