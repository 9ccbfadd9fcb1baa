"""scores = X W for a tile of rows, with W in memory if it fits and read from the model file if not."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.model.file import BlockEntry, join_blocks
from ooc.model.saved import SavedModel
from ooc.model.search import SEARCHES, plain, search_keys
from ooc.model.weights import WeightBlock
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import kernel
from ooc_ingest.base.keys import EDGE, TRANSITION
from ooc_ingest.base.ranges import joined_ranges

_NO_VALUES = np.empty(0, np.float32)
_SKIPPED_WEIGHTS = 4096  # passing over fewer than this costs less than another read


class TileRows(NamedTuple):
    """A run of a batch's rows, in the types that the kernels are compiled for."""

    indptr: np.ndarray  # int64, positions in the whole batch's arrays
    columns: np.ndarray  # uint32
    values: np.ndarray  # float32; empty when all are 1

    @classmethod
    def of(cls, batch: Batch, start: int, stop: int) -> TileRows:
        values = _NO_VALUES if batch.values is None else plain(batch.values, np.float32)
        return cls(plain(batch.indptr[start : stop + 1], np.int64), plain(batch.columns, np.uint32), values)


class WeightTable(NamedTuple):
    """Weights for a batch's columns: column c has those from spans[c, 0] to spans[c, 1]."""

    spans: np.ndarray  # int64 [columns, 2]
    outputs: np.ndarray  # uint32
    values: np.ndarray  # float64

    @classmethod
    def of(cls, block: WeightBlock, keys: np.ndarray, wanted: np.ndarray) -> WeightTable:
        spans = np.zeros((len(keys), 2), np.int64)
        _find_spans(block.keys, block.indptr, plain(keys, np.uint64), wanted, spans)
        return cls(spans, block.outputs, block.values)


def resident_size(model: SavedModel) -> int:
    """The bytes that holding all of a model's weights takes."""
    return sum(16 * entry.features + 12 * entry.weights for entry in model.file.entries)


class WeightSource:
    """Gives the weights of a tile's columns, holding at most about `room` bytes of them."""

    def __init__(self, model: SavedModel, room: int) -> None:
        self._model = model
        self._group_bytes = room // 4  # a group, its pieces before they are joined, and the group before it
        self._whole = self._read_whole() if resident_size(model) <= room else None
        self._latest: dict[bool, tuple[np.ndarray, WeightTable]] = {}  # a batch's tiles share its keys
        model.verify()
        self.has_edges = any(
            self._holds_edges(entry)
            for entry in model.file.entries
            if entry.first_key < TRANSITION and entry.last_key >= EDGE
        )

    @property
    def resident(self) -> bool:
        return self._whole is not None

    def scores(self, rows: TileRows, keys: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(rows.indptr) - 1, self._model.header.outputs))
        for table in self.tables(rows, keys, edges=False):
            add_scores(rows, table, scores)
        return scores

    def knows(self, keys: np.ndarray) -> np.ndarray:
        """Whether each key has a weight."""
        if self._whole is not None:
            return WeightTable.of(self._whole, keys, np.ones(len(keys), bool)).spans[:, 1] > 0
        known = np.zeros(len(keys), bool)
        for entry in self._model.file.entries:
            inside = np.flatnonzero((keys >= np.uint64(entry.first_key)) & (keys <= np.uint64(entry.last_key)))
            if len(inside):
                held, _ = self._model.file.index(entry)
                known[inside] = held[np.searchsorted(held, keys[inside])] == keys[inside]
        return known

    def names(self) -> Iterator[Strings]:
        return map(self._model.file.names, self._model.file.entries)

    def tables(self, rows: TileRows, keys: np.ndarray, edges: bool) -> Iterator[WeightTable]:
        """Tables that together hold the rows' weights on labels or, with `edges`, on pairs of labels."""
        if self._whole is not None:
            latest = self._latest.get(edges)
            if latest is None or latest[0] is not keys:
                latest = self._latest[edges] = (
                    keys,
                    WeightTable.of(self._whole, keys, (keys >= np.uint64(EDGE)) == edges),
                )
            yield latest[1]
            return
        wanted = np.zeros(len(keys), bool)
        wanted[rows.columns[rows.indptr[0] : rows.indptr[-1]]] = True
        wanted &= (keys >= np.uint64(EDGE)) == edges
        for group in self._groups(np.sort(keys[wanted])):
            yield WeightTable.of(group, keys, wanted)

    def transitions(self) -> np.ndarray:
        """float64 [previous label, label]."""
        count = len(self._model.header.labels)
        matrix = np.zeros((count, count))
        for block in self._groups(np.arange(count, dtype=np.uint64) + np.uint64(TRANSITION)):
            previous = np.repeat(block.keys - np.uint64(TRANSITION), np.diff(block.indptr))
            matrix[previous, block.outputs] = block.values
        return matrix

    def _holds_edges(self, entry: BlockEntry) -> bool:
        keys, _ = self._model.file.index(entry)
        return bool(((keys >= np.uint64(EDGE)) & (keys < np.uint64(TRANSITION))).any())

    def _read_whole(self) -> WeightBlock:
        features, weights = sum(entry.features for entry in self._model.file.entries), self._model.nonzeros
        keys, indptr = np.empty(features, np.uint64), np.zeros(features + 1, np.int64)
        outputs, values = np.empty(weights, np.uint32), np.empty(weights)
        start = 0
        for block in self._model.blocks():
            stop, first = start + len(block.keys), indptr[start]
            keys[start:stop] = block.keys
            indptr[start : stop + 1] = first + block.indptr
            outputs[first : indptr[stop]] = block.outputs
            values[first : indptr[stop]] = block.values
            start = stop
        return WeightBlock(keys, indptr, outputs, values)

    def _groups(self, keys: np.ndarray) -> Iterator[WeightBlock]:
        """The weights of some ascending keys, read from the file in groups of bounded size."""
        pieces: list[WeightBlock] = []
        size = 0
        for entry in self._model.file.entries:
            start = np.searchsorted(keys, np.uint64(entry.first_key))
            stop = np.searchsorted(keys, np.uint64(entry.last_key), "right")
            if start == stop:
                continue
            if size >= self._group_bytes:
                group, pieces, size = join_blocks(pieces), [], 0
                yield group
            pieces.append(self._select(entry, keys[start:stop]))
            size += 16 * len(pieces[-1].keys) + 12 * len(pieces[-1].values)
        if pieces:
            yield join_blocks(pieces)

    def _select(self, entry: BlockEntry, keys: np.ndarray) -> WeightBlock:
        held, positions = self._model.file.index(entry)
        places = np.searchsorted(held, keys)
        places = places[held[places] == keys]
        starts, stops = positions[places], positions[places + 1]
        indptr = np.concatenate([[0], np.cumsum(stops - starts)])
        block = WeightBlock(held[places], indptr, np.empty(indptr[-1], np.uint32), np.empty(indptr[-1]))
        gaps = np.flatnonzero(starts[1:] - stops[:-1] > _SKIPPED_WEIGHTS) + 1
        for first, last in zip([0, *gaps], [*gaps, len(places)], strict=True):
            if first < last:
                outputs, values = self._model.file.weights(entry, int(starts[first]), int(stops[last - 1]))
                runs = starts[first:last] - starts[first], stops[first:last] - starts[first]
                block.outputs[indptr[first] : indptr[last]] = _joined(outputs, *runs)
                block.values[indptr[first] : indptr[last]] = _joined(values, *runs)
        return block


def _joined(array: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return joined_ranges(array.view(np.uint8), array.itemsize * starts, array.itemsize * stops)[0].view(array.dtype)


@kernel
def _find_spans(held: np.ndarray, indptr: np.ndarray, keys: np.ndarray, wanted: np.ndarray, spans: np.ndarray) -> None:
    places = np.empty(SEARCHES, np.uint64)
    for first in range(0, len(keys) if len(held) else 0, SEARCHES):
        for search in range(search_keys(held, keys, first, places)):
            place, column = np.int64(places[search]), first + search
            if held[place] == keys[column] and wanted[column]:
                spans[column, 0], spans[column, 1] = indptr[place], indptr[place + 1]


@kernel
def add_scores(rows: TileRows, table: WeightTable, scores: np.ndarray) -> None:
    """scores[row, output] += value * weight. Unsigned indexes spare the loops numba's test for negative ones."""
    indptr, columns, values = rows
    spans, outputs, weights = table
    width = np.uint64(scores.shape[1])
    if width == 1:  # the sum stays in a register, and no branch depends on whether a feature has a weight
        for row in range(len(indptr) - 1 if len(weights) else 0):
            total = scores[row, 0]
            for position in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                start, stop = np.uint64(spans[columns[position], 0]), np.uint64(spans[columns[position], 1])
                value = np.float64(values[position]) if len(values) else 1.0
                total += value * weights[start] * (stop > start)
            scores[row, 0] = total
        return
    for row in range(len(indptr) - 1):
        for position in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            start, stop = np.uint64(spans[columns[position], 0]), np.uint64(spans[columns[position], 1])
            value = np.float64(values[position]) if len(values) else 1.0
            if stop - start == width:  # every output, in order: this loop vectorises
                for output in range(width):
                    scores[row, output] += value * weights[start + output]
            else:
                for place in range(start, stop):
                    scores[row, outputs[place]] += value * weights[place]
