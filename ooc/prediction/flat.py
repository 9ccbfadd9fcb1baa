"""Rows that are decided one by one: a tree's path sums, probabilities, and the best few outcomes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ooc.model.calibration import sigmoid, softmax
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.explanation import Contributions, linear_terms
from ooc.prediction.request import score_cut, set_threshold
from ooc.prediction.scores import TileRows, WeightSource, resident_size
from ooc.prediction.tiles import CACHED_TILE_BYTES, Predictions, Tile
from ooc_ingest.base.jit import kernel

_SIGNS = np.array([-1.0, 1.0])


class FlatDecoder:
    """Holds the weights if they fit in three quarters of `memory`.

    Otherwise they are read from the file for each block of rows, so a block's scores get as much room as can be.
    """

    def __init__(self, model: SavedModel, memory: int) -> None:
        self._header, self._outcomes = model.header, len(model.header.outcomes)
        size = resident_size(model)
        self._weights = WeightSource(model, size if size <= memory * 3 // 4 else memory // 4)
        self._tile_bytes = memory - size if self._weights.resident else memory // 4
        self._block_bytes = memory // 2
        self.knows, self.names = self._weights.knows, self._weights.names

    def doubts(self, request: PredictOptions) -> list[str]:
        return []

    def decode(self, tile: Tile, request: PredictOptions) -> Iterator[Predictions]:
        header = self._header
        best = min(max(request.top, request.at_least or 0), self._outcomes)
        score_bytes = 64 + 8 * header.outputs
        row_bytes = score_bytes + (56 if header.multilabel else 24) * self._outcomes + 32 * best
        rows = min(self._tile_bytes // 2 // row_bytes, CACHED_TILE_BYTES // score_bytes)
        for block in tile.split(rows if self._weights.resident else self._block_bytes // score_bytes):
            parts = list(block.split(rows))
            for part in parts:
                if (missing := part.rows * row_bytes - self._tile_bytes) > 0:
                    raise part.too_large(4 * missing)
            scores = self._weights.scores(TileRows.of(block.batch, block.start, block.stop), block.batch.keys)
            for part in parts:  # a copy, or a result that is still in use would keep the whole block
                own = scores if self._weights.resident else scores[part.start - block.start :][: part.rows].copy()
                yield self._decide(part, outcome_scores(header, own), request, best)
            del scores, own

    def contributions(self, predictions: Predictions, rows: np.ndarray, labels: np.ndarray) -> Contributions:
        header, tile = self._header, predictions.tile
        if header.tree is not None:
            path = [header.tree.leaves[labels]]
            while (above := np.where(path[-1] < 0, -1, header.tree.parent[path[-1]])).max() >= 0:
                path.append(above)
            return linear_terms(self._weights, tile, rows, path, None)
        if header.outputs == len(header.labels):
            return linear_terms(self._weights, tile, rows, [labels], None)
        terms = linear_terms(self._weights, tile, rows, [np.zeros_like(labels)], None)
        return terms._replace(values=np.where(labels[terms.pairs], terms.values, -terms.values))

    def _decide(self, tile: Tile, scores: np.ndarray, request: PredictOptions, count: int) -> Predictions:
        header = self._header
        best = np.empty((tile.rows, count), np.int32)
        if count:
            best_outcomes(scores, best)
        by_probability = request.threshold is not None or header.calibration.threshold is not None
        wanted = by_probability or request.marginals or request.probabilities or request.top
        every = probabilities(header, scores) if wanted and header.has_probabilities else scores
        if header.multilabel:
            result = self._label_sets(tile, scores, every, request, best)
        elif request.threshold is None:
            result = Predictions(tile, scores.argmax(axis=1))
        else:
            second = every[:, 1]
            result = Predictions(tile, (second >= request.threshold).astype(np.int64))
        if request.scores:
            result.scores = scores
        if request.marginals:
            result.marginals = every
        if request.probabilities:
            result.probabilities = every[result.pairs(slice(0, tile.rows))]
        if request.top:
            result.top = best[:, : request.top]
            places = np.arange(tile.rows)[:, None], result.top
            result.top_scores = scores[places]
            result.top_values = every[places]
        return result

    def _label_sets(
        self, tile: Tile, scores: np.ndarray, every: np.ndarray, request: PredictOptions, best: np.ndarray
    ) -> Predictions:
        threshold = set_threshold(self._header, request.threshold)
        if threshold is None:
            named = self._header.calibration.threshold if request.threshold is None else request.threshold
            margins = scores - score_cut(self._header, named)
        else:
            margins = every - np.nextafter(threshold, -1)
        chosen = margins > 0
        if request.at_least:
            chosen[np.arange(tile.rows)[:, None], best[:, : request.at_least]] = True
        places = np.flatnonzero(chosen)
        indptr = places.searchsorted(np.arange(0, chosen.size + 1, self._outcomes))
        return Predictions(tile, places % self._outcomes, indptr, margins=margins if request.scores else None)


def outcome_scores(header: ModelHeader, scores: np.ndarray) -> np.ndarray:
    """[rows, outcomes] from [rows, outputs], which may be overwritten."""
    if header.tree is not None:
        _sum_paths(scores, header.tree.parent)
        return np.take(scores, header.tree.leaves, axis=1)
    return np.hstack([0.0 - scores, scores]) if header.outputs < len(header.labels) else scores


def probabilities(header: ModelHeader, scores: np.ndarray) -> np.ndarray:
    """[rows, outcomes], from their scores."""
    calibration = header.calibration
    if calibration.coefficients is None:
        return header.loss.link(scores, header.multilabel)
    if header.multilabel:
        return sigmoid(calibration.linear_logits(scores, multilabel=True))
    if scores.shape[1] == 2:
        return sigmoid(calibration.linear_logits(second_margin(scores), multilabel=False) * _SIGNS)
    return softmax(calibration.linear_logits(scores, multilabel=False))


def second_margin(scores: np.ndarray) -> np.ndarray:
    """[rows, 1]: one score for two classes. Where one vector serves both, it is that vector's."""
    return (scores[:, 1:] - scores[:, :1]) / 2


@kernel
def _sum_paths(scores: np.ndarray, parent: np.ndarray) -> None:
    """In preorder a parent's sum is complete before its children are reached."""
    for row in range(len(scores)):
        for node in range(len(parent)):
            if parent[node] >= 0:
                scores[row, node] += scores[row, np.uint32(parent[node])]


@kernel
def best_outcomes(scores: np.ndarray, best: np.ndarray) -> None:
    """Fill each row of `best` with the highest-scoring columns, by insertion. The earlier of two equals wins."""
    count = best.shape[1]
    for row in range(len(scores)):
        floor = 0.0
        for column in range(scores.shape[1]):
            score = scores[row, column]
            if column < count or score > floor:
                place = min(column, count - 1)
                while place > 0 and score > scores[row, best[row, place - 1]]:
                    best[row, place] = best[row, place - 1]
                    place -= 1
                best[row, place] = column
                floor = scores[row, best[row, min(column, count - 1)]]
