"""Prediction by label trees: a beam search that reads only the nodes that it visits."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ooc.model.nodes import MOST_CHILDREN, Forest, SavedForest
from ooc.prediction.beam_kernels import EMPTY, UNKNOWN, child_weights, keep_columns, load_node, visit_nodes
from ooc.prediction.tiles import ShortOfMemory
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.base.sizes import MB

if TYPE_CHECKING:
    from ooc.model.saved import SavedModel
    from ooc_ingest.base.batch import Batch

DEFAULT_BEAM = 10
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)
_LEAST_WORDS = 1 << 18  # of nodes that are loaded for one tile and dropped
_TILE_BYTES = 64 * MB

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # CSR: int64 from 0, the forest's columns as uint32, float32


class ForestSearch:
    """Reads a node once for each tile of rows. From its second reading it is kept, if it fits in `room` bytes."""

    def __init__(self, forest: Forest, room: int) -> None:
        self.forest = forest
        self._slots = 2 * forest.nodes["columns"].astype(np.int64) + 1
        self._words = 2 * self._slots + forest.nodes["weights"]
        self._links_down = forest.child_indptr, forest.children, forest.biases
        # A node takes 8 bytes a word while it is loaded. Of a larger one, only a tile's own columns are loaded.
        self._most_words = max(room // 24, _LEAST_WORDS)
        large, whole = self._words > self._most_words, int(self._words.sum())
        loading = 8 * max(int(self._words[~large].max(initial=0)), _LEAST_WORDS)
        if large.any():
            loading = max(loading, 8 * int(forest.nodes["columns"][large].max()) + 64 * _LEAST_WORDS)
        self.least_room = loading + 4 * MB
        spare = max(room - self.least_room, 0)
        self._tile_bytes = min(4 * MB + spare // 4, _TILE_BYTES)
        self._cache = np.empty(min(whole, spare * 3 // 16), np.uint32)  # its pages are resident only once used
        self._places = np.full(len(forest.nodes), -1, np.int64)
        self._was_read = np.zeros(len(forest.nodes), bool)
        self._cached_words = 0
        self._lock = threading.Lock()

    def search(self, rows: Rows, count: int, beam: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `count` best labels, padded with -1, and -log of their uncalibrated probabilities."""
        indptr, trees = rows[0], len(self.forest.roots)
        # A tree's opinion of a label that it ranks low counts as 0 in the mean, so each keeps more than is asked for.
        kept = max(count, min(5 * beam, len(self.forest.children)) if trees > 1 else 0)
        beam = min(beam, len(self.forest.nodes))
        step = max(self._tile_bytes // (trees * (64 * beam + (48 if trees > 1 else 10) * kept)), 1)
        labels, costs = np.empty((len(indptr) - 1, count), np.int32), np.empty((len(indptr) - 1, count), np.float32)
        for first in range(0, len(labels), step):
            best = self._descend((indptr[first : first + step + 1], *rows[1:]), kept, beam)
            if trees > 1:
                best = _mean_over_trees(best.reshape(-1, trees * kept), trees)
            best.sort(axis=1)
            some = slice(first, first + step)
            labels[some], costs[some] = (
                best.view(np.int32)[:, ::2][:, :count],
                best.view(np.float32)[:, 1::2][:, :count],
            )
            costs[some][labels[some] < 0] = np.inf
            del best
        return labels, costs

    def _descend(self, rows: Rows, kept: int, beam: int) -> np.ndarray:
        roots = self.forest.roots
        beams = np.tile(roots.astype(np.uint64), len(rows[0]) - 1)[:, None]
        best, scores = np.full((len(beams), kept), EMPTY), np.zeros(MOST_CHILDREN, np.float32)
        while len(live := np.flatnonzero(beams != EMPTY)):
            visits = beams.reshape(-1)[live] << _HALF | live.view(np.uint64)
            visits.sort()
            next_beams = np.full((len(beams), beam), EMPTY)
            for some, places, table, slots in self._loaded(visits, rows[1][rows[0][0] : rows[0][-1]]):
                visit_nodes(some, places, table, (slots, *self._links_down), rows, beams, next_beams, best, scores)
                del table
            beams = next_beams
        return best

    def _loaded(self, visits: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Runs of the visits: each with their places in an array that has their nodes, and the nodes' slot counts."""
        nodes = (visits >> _HALF).view(np.int64)
        places = self._places[nodes]
        if places.min() >= 0:
            yield visits, places, self._cache, self._slots
            return
        missing = np.unique(nodes[places < 0])
        self._keep(missing[self._was_read[missing]])
        self._was_read[missing] = True
        places = self._places[nodes]
        yield visits[places >= 0], places[places >= 0], self._cache, self._slots
        visits, nodes = visits[places < 0], nodes[places < 0]
        distinct, starts, counts = np.unique(nodes, return_index=True, return_counts=True)
        offsets, first = np.concatenate([[0], np.cumsum(self._words[distinct])]), 0
        wanted = _marks(columns if len(distinct) else columns[:0])
        while first < len(distinct):
            last = max(int(offsets.searchsorted(offsets[first] + _LEAST_WORDS, "right")) - 1, first + 1)
            own = offsets[first:last] - offsets[first]
            places = np.repeat(own, counts[first:last])
            some = visits[starts[first] : starts[first] + len(places)]
            yield some, places, *self._load(distinct[first:last].tolist(), own.tolist(), columns, wanted)
            first = last

    def _load(
        self, nodes: list[int], places: list[int], columns: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes that serve one tile, with only its `columns`, which `wanted` marks."""
        slots = self._slots.copy()
        if self._words[nodes[0]] > self._most_words:  # then it is alone
            kept, weights = self.forest.weights_of(nodes[0], columns)
            slots[nodes[0]] = 2 * len(kept) + 1
            table = np.empty(2 * slots[nodes[0]] + len(weights), np.uint32)
            load_node(kept, weights, slots[nodes[0]], table)
            return table, slots
        table = np.empty(places[-1] + self._words[nodes[-1]], np.uint32)
        for node, place in zip(nodes, places, strict=True):
            kept, weights = self.forest.weights(node)
            count = keep_columns(kept, weights, wanted)
            slots[node] = min(4 * count + 1, slots[node])
            load_node(kept[:count], weights, slots[node], table[place:])
        return table, slots

    def _keep(self, nodes: np.ndarray) -> None:
        """Load those that fit in the cache. Nothing leaves it, so other threads read it without the lock."""
        with self._lock:
            for node, words in zip(nodes.tolist(), self._words[nodes].tolist(), strict=True):
                room = len(self._cache) - self._cached_words  # which must also hold a large node as it is read
                if self._places[node] < 0 and words * (1 + (words > self._most_words)) <= room:
                    load_node(*self.forest.weights(node), self._slots[node], self._cache[self._cached_words :])
                    self._places[node] = self._cached_words
                    self._cached_words += words

    def path_weights(self, columns: np.ndarray, label: int) -> np.ndarray:
        """For each column, the sum of its weights in the classifiers on the way to a label, and then their biases'.

        It is the mean over the trees.
        """
        forest, sums = self.forest, np.zeros(len(columns) + 1)
        for link in np.flatnonzero(forest.children == ~label).tolist():
            while link >= 0:
                node = int(forest.child_indptr.searchsorted(link, "right")) - 1
                for _, places, table, slots in self._loaded(np.array([node << 32], np.uint64), columns):
                    if len(places):
                        child = link - int(forest.child_indptr[node])
                        child_weights(table[places[0] :], slots[node], child, columns, sums)
                sums[-1] += forest.biases[link]
                link = int(self._links[node])
        return sums / len(forest.roots)

    @cached_property
    def _links(self) -> np.ndarray:
        """Where each node is among `children`; -1 for a root."""
        links, inner = np.full(len(self.forest.nodes), -1), np.flatnonzero(self.forest.children >= 0)
        links[self.forest.children[inner]] = inner
        return links


def _marks(columns: np.ndarray) -> np.ndarray:
    """bool, up to the last of the known columns: whether each is among them."""
    known = columns[columns != UNKNOWN]
    marks = np.zeros(int(known.max(initial=0)) + 1, bool)
    marks[known] = True
    return marks


def _mean_over_trees(candidates: np.ndarray, trees: int) -> np.ndarray:
    """Candidates [rows, any] with each label once, at the cost of its mean probability."""
    by_label = candidates << _HALF | candidates >> _HALF
    by_label.sort(axis=1)
    labels, first = by_label >> _HALF, np.ones(by_label.shape, bool)
    first[:, 1:] = labels[:, 1:] != labels[:, :-1]
    starts = np.flatnonzero(first)
    costs = by_label.astype(np.uint32).view(np.float32).reshape(-1)
    costs[labels.reshape(-1) == _LOW] = 0
    sums = np.add.reduceat(np.exp(-np.minimum(costs, 700), dtype=np.float64), starts)
    means = np.abs(np.log(sums / trees)).astype(np.float32).view(np.uint32).astype(np.uint64)
    labels = labels.reshape(-1)[starts]
    merged = np.full(by_label.shape, EMPTY)
    merged.reshape(-1)[starts] = np.where(labels == _LOW, EMPTY, means << _HALF | labels)
    return merged


class BeamSearch:
    """A saved model's search. It adds at most `room` bytes, and several threads may use it at once."""

    def __init__(self, model: SavedModel, room: int, beam: int = DEFAULT_BEAM) -> None:
        self.beam = beam
        self.saved = SavedForest(model)
        forest = self.saved.forest
        tables = self.saved.keys.nbytes + 8 * len(forest.children) + 96 * len(forest.nodes)
        self._search = ForestSearch(forest, room - tables)
        if (missing := tables + self._search.least_room - room) > 0:
            raise ShortOfMemory(f"{model.file.name}: its largest node", 2 * missing)

    def search(
        self, batch: Batch, start: int, stop: int, count: int, beam: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best labels of a prepared batch's rows and their costs, [rows, count], padded with -1 and infinity."""
        return self._search.search(self._rows(batch, start, stop), count, beam or self.beam)

    def contributions(self, batch: Batch, row: int, label: int) -> tuple[np.ndarray, np.ndarray]:
        """The row's keys and CONSTANT, and what each adds to the scores of the classifiers on the way to a label."""
        _, columns, values = self._rows(batch, row, row + 1)
        terms = np.append(values, 1) * self._search.path_weights(columns, label)
        keys = np.append(batch.keys[batch.columns[batch.indptr[row] : batch.indptr[row + 1]]], np.uint64(CONSTANT))
        return keys[terms != 0], terms[terms != 0]

    def _rows(self, batch: Batch, start: int, stop: int) -> Rows:
        span = slice(batch.indptr[start], batch.indptr[stop])
        own = batch.columns[span]
        columns = self._columns(batch.keys[own]) if len(own) < len(batch.keys) else self._columns(batch.keys)[own]
        values = np.ones(len(own), np.float32) if batch.values is None else batch.values[span].astype(np.float32)
        return (batch.indptr[start : stop + 1] - span.start).astype(np.int64), columns, values

    def _columns(self, keys: np.ndarray) -> np.ndarray:
        columns = np.full(len(keys), UNKNOWN, np.uint32)
        if len(self.saved.keys):
            order = keys.argsort()  # sorted keys are found with fewer cache misses
            places = np.minimum(self.saved.keys.searchsorted(keys[order]), len(self.saved.keys) - 1)
            known = self.saved.keys[places] == keys[order]
            columns[order[known]] = places[known]
        return columns
