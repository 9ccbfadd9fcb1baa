"""A label tree in a model file: a table of nodes, and each node's weights as one run of bytes.

docs/file-formats.md has the layout.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ooc.model.packing import pack_arrays, unpack_arrays, unpack_names
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of

if TYPE_CHECKING:
    from ooc.model.saved import SavedModel

LAYOUT_VERSION = 2
# A weight is a uint32: a float32 rounded to its top 24 bits, a bit for its column's last weight, and the child's place.
# A narrow weight is a uint16, with the number of one of the forest's 256 levels for those 24 bits.
# Narrow weights are packed in pieces, after a uint32 for each piece that says where it ends.
VALUE_BITS, LAST_BIT, CHILD_BITS = 0xFFFFFF00, 0x80, 0x7F
MOST_CHILDREN = CHILD_BITS + 1
NODE = np.dtype(
    [("offset", "<u8"), ("size", "<u8")]
    + [(name, "<u4") for name in ("part", "crc32", "columns", "weights", "children")]
)
NAMES_A_PART = 1 << 17
_BLOCK_WEIGHTS = 1 << 16
_PIECE = 1 << 17  # weights


@dataclass(frozen=True, eq=False)
class Forest:
    """One or more label trees. Nodes are numbered in preorder, tree after tree."""

    roots: np.ndarray  # int32 [trees]
    nodes: np.ndarray  # NODE [nodes]
    children: np.ndarray  # int32, node after node: a node's number, or ~label
    biases: np.ndarray  # float32, one for each child
    read: Callable[[int, int, int], np.ndarray]  # (part, offset, size) -> bytes
    name: str = "the model"
    levels: np.ndarray | None = None  # uint32 [256], if the weights are narrow: each level's value bits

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
        self._verify(node, zlib.crc32(data.data))
        bounds = self._piece_bounds(count, lambda start, stop: data[start:stop])
        columns = self._columns(node, data[bounds[-1] :])
        if self.levels is None:
            return columns, data[: bounds[-1]].view(np.uint32)
        weights = np.empty(count, np.uint32)
        for piece, (start, stop) in enumerate(pairwise(bounds)):
            weights[piece * _PIECE :][:_PIECE] = self._unpacked(data[start:stop])
        return columns, weights

    def entries(self, node: int, new_columns: np.ndarray | None = None) -> np.ndarray:
        """A node's weights as `encode_node` takes them. `new_columns` gives each column another number."""
        columns, weights = self.weights(node)
        entries = np.empty(len(weights), np.uint64)
        _join_entries(columns if new_columns is None else new_columns[columns], weights, entries)
        return entries

    def biases_of(self, node: int) -> np.ndarray:
        return self.biases[self.child_indptr[node] : self.child_indptr[node + 1]]

    def weights_of(self, node: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `weights`, but only of the `wanted` columns. It holds a small piece of the node at a time."""
        offset, size, part, _, _, count, _ = self.nodes[node].item()

        def read(start: int, stop: int) -> np.ndarray:
            return self.read(part, offset + start, stop - start)

        checksum = 0
        for start in range(0, size, 4 * _PIECE):
            checksum = zlib.crc32(read(start, min(start + 4 * _PIECE, size)).data, checksum)
        self._verify(node, checksum)
        bounds = self._piece_bounds(count, read)
        columns = self._columns(node, read(bounds[-1], size))
        keep, places = np.zeros(len(columns), bool), columns.searchsorted(wanted).clip(max=len(columns) - 1)
        keep[places[columns[places] == wanted]] = True
        kept, first = [], 0
        for start, stop in pairwise(bounds):
            weights = self._unpacked(read(start, stop))
            last = weights & LAST_BIT > 0
            owners = first + np.cumsum(last) - last
            kept.append(weights[keep[owners]])
            first = owners[-1] + last[-1]
        return columns[keep], np.concatenate(kept)

    def _piece_bounds(self, count: int, read: Callable[[int, int], np.ndarray]) -> list[int]:
        """Where each piece of a node's `count` weights starts among its bytes, and then where its columns do."""
        if self.levels is None:
            return [*range(0, 4 * count, 4 * _PIECE), 4 * count]
        first = 4 * -(-count // _PIECE)
        return [first, *read(0, first).view(np.uint32).tolist()]

    def _unpacked(self, piece: np.ndarray) -> np.ndarray:
        if self.levels is None:
            return piece.view(np.uint32)
        return self._wide_weights.take(unpack_arrays(piece, ["<u2"])[0])

    @cached_property
    def _wide_weights(self) -> np.ndarray:
        """The packed weight that each narrow one stands for."""
        assert self.levels is not None
        return (self.levels[:, None] | np.arange(256, dtype=np.uint32)).reshape(-1)

    def _verify(self, node: int, checksum: int) -> None:
        if checksum != self.nodes["crc32"][node]:
            cause = f"node {node} fails its checksum"
            raise StorageError(f"{self.name}: the model is damaged: {cause}. Copy it again, or train it again.")

    def _columns(self, node: int, gaps: np.ndarray) -> np.ndarray:
        columns = np.empty(self.nodes["columns"][node], np.uint32)
        _decode_columns(gaps, columns)
        return columns


class NodeBytes(NamedTuple):
    data: np.ndarray  # uint8, as a model file has them
    columns: int
    weights: int

    @classmethod
    def of(cls, columns: np.ndarray, weights: np.ndarray) -> NodeBytes:
        """From ascending columns and their packed weights, which may be narrow."""
        data = np.empty(weights.nbytes + weights.nbytes // 64 + 5 * len(columns) + 128, np.uint8)
        if weights.dtype == np.uint16:
            size = _pack_pieces(weights, data)
        else:
            size = weights.nbytes
            data[:size] = weights.view(np.uint8)
        data.resize(_encode_columns(columns, data, size), refcheck=False)
        return cls(data, len(columns), len(weights))


def _pack_pieces(narrow: np.ndarray, data: np.ndarray) -> int:
    """Returns the bytes written."""
    firsts = range(0, len(narrow), _PIECE)
    size = 4 * len(firsts)
    ends = data[:size].view(np.uint32)
    for number, first in enumerate(firsts):
        piece = pack_arrays(narrow[first : first + _PIECE])
        data[size : size + len(piece)] = piece
        ends[number] = size = size + len(piece)
    return size


def encode_node(entries: np.ndarray) -> NodeBytes:
    """From ascending uint64 entries, each column << 32 | packed weight."""
    return encode_runs([entries], len(entries))


def encode_runs(runs: Iterable[np.ndarray], count: int) -> NodeBytes:
    """The same for `count` entries that come in runs of whole columns."""
    columns, weights, filled = [], np.empty(count, np.uint32), 0
    for entries in runs:
        own = np.empty(len(entries), np.uint32)
        own.resize(_split_entries(entries, own, weights[filled:]), refcheck=False)
        columns.append(own)
        filled += len(entries)
    return NodeBytes.of(np.concatenate(columns), weights)


def node_table(nodes: Sequence[NodeBytes], children: Sequence[int]) -> np.ndarray:
    """NODE [nodes], for nodes whose bytes follow each other in part 0."""
    table = np.zeros(len(nodes), NODE)
    table["size"] = [len(node.data) for node in nodes]
    table["offset"] = np.cumsum(table["size"]) - table["size"]
    table["crc32"] = [zlib.crc32(node.data.data) for node in nodes]
    table["columns"] = [node.columns for node in nodes]
    table["weights"] = [node.weights for node in nodes]
    table["children"] = children
    return table


def values_of(weights: np.ndarray) -> np.ndarray:
    """float32, from packed weights."""
    return (weights & np.uint32(VALUE_BITS)).view(np.float32)


@lean_kernel
def _split_entries(entries: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> int:
    """Returns the number of columns."""
    count = 0
    for at in range(len(entries)):
        column = entries[at] >> np.uint64(32)
        is_last = at + 1 == len(entries) or entries[at + 1] >> np.uint64(32) != column
        columns[count] = column
        weights[at] = np.uint32(entries[at]) | LAST_BIT * is_last
        count += is_last
    return count


@lean_kernel
def _join_entries(columns: np.ndarray, weights: np.ndarray, entries: np.ndarray) -> None:
    column = 0
    for at in range(len(weights)):
        entries[at] = np.int64(columns[column]) << 32 | weights[at] & (VALUE_BITS | CHILD_BITS)
        column += weights[at] & LAST_BIT != 0


@lean_kernel
def _encode_columns(columns: np.ndarray, data: np.ndarray, size: int) -> int:
    """Add the gaps between the columns after `size` bytes, seven bits to a byte, and pad all to a multiple of 4."""
    previous = np.int64(0)
    for column in columns:
        gap, previous = np.int64(column) - previous, np.int64(column)
        while gap >= 128:
            data[size] = 128 | (gap & 127)
            gap, size = gap >> 7, size + 1
        data[size] = gap
        size += 1
    while size % 4:
        data[size] = 0
        size += 1
    return size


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
        self._layout = settings["layout"]
        if not 1 <= self._layout <= LAYOUT_VERSION:
            raise StorageError(
                f"{file.name}: the model has label trees of layout {settings['layout']}, "
                "which only a newer ooc reads. Upgrade ooc."
            )
        self._labels = model.header.labels
        keys = file.part("tree.keys")
        self.keys = keys.view(np.uint64) if self._layout == 1 else np.cumsum(unpack_arrays(keys, ["<u8"])[0])

        def read(part: int, offset: int, size: int) -> np.ndarray:
            return file.read(file.parts[f"tree.weights.{part}"].offset + offset, size)

        tables = (("nodes", NODE), ("children", np.int32), ("biases", np.float32))
        nodes, children, biases = (file.part(f"tree.{name}").view(dtype) for name, dtype in tables)
        levels = file.part("tree.levels").view(np.uint32) if "tree.levels" in file.parts else None
        self.forest = Forest(np.array(settings["roots"], np.int32), nodes, children, biases, read, file.name, levels)

    @cached_property
    def _names(self) -> Strings:
        parts = [self._names_in(part) for part in range(-(-len(self.keys) // NAMES_A_PART))]
        lengths = np.concatenate([np.empty(0, np.int64), *(np.diff(names.offsets) for names in parts)])
        return Strings(np.concatenate([np.empty(0, np.uint8), *(names.data for names in parts)]), offsets_of(lengths))

    def _names_in(self, part: int) -> Strings:
        data = self._file.part(f"tree.names.{part}")
        if self._layout > 1:
            return unpack_names(data)
        lengths = zlib.decompress(self._file.part(f"tree.name_lengths.{part}").data)
        return Strings(data, offsets_of(np.frombuffer(lengths, "<u4")))

    def names(self, columns: np.ndarray) -> Strings:
        """The names of columns, in any order. One that isn't kept is empty."""
        offsets, columns = self._names.offsets, columns.astype(np.int64)
        return Strings(*joined_ranges(self._names.data, offsets[columns], offsets[columns + 1]))

    def child_name(self, child: int) -> str:
        return self._labels[~child] if child < 0 else f"node {child}"

    def named_weights(self) -> Iterator[NodeWeights]:
        """Every weight, node after node, by feature and then by child, some thousands at a time."""
        forest = self.forest
        for node in range(len(forest.nodes)):
            tree = int(forest.roots.searchsorted(node, "right")) - 1
            biases: np.ndarray | None = forest.biases_of(node)
            columns, packed = forest.weights(node)
            indptr = np.concatenate([[0], np.flatnonzero(packed & LAST_BIT) + 1])
            cuts = [0, *np.flatnonzero(np.diff(indptr[:-1] // _BLOCK_WEIGHTS)) + 1, len(columns)]
            for first, last in pairwise(cuts):
                some, weights = columns[first:last], packed[indptr[first] : indptr[last]]
                features = np.repeat(np.arange(len(some)), np.diff(indptr[first : last + 1]))
                weights = weights[np.lexsort((weights & CHILD_BITS, features))]
                yield NodeWeights(
                    tree=tree,
                    node=node,
                    children=forest.children_of(node),
                    biases=biases,
                    keys=self.keys[some],
                    names=self.names(some),
                    features=features,
                    places=weights & CHILD_BITS,
                    values=values_of(weights),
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
        names = [json.dumps(some.names[index] or str(key)) for index, key in enumerate(some.keys.tolist())]
        biases = [] if some.biases is None else enumerate(some.biases.tolist())
        terms = [('"(bias)"', place, value) for place, value in biases]
        terms += zip(map(names.__getitem__, some.features), some.places.tolist(), some.values.tolist(), strict=True)
        yield "".join(f'{{"feature": {name}, {owners[place]}, "weight": {value!r}}}\n' for name, place, value in terms)
