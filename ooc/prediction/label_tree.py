"""Predicting with a label tree. A label that the beam search doesn't reach has the probability 0."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.beam import DEFAULT_BEAM, BeamSearch
from ooc.prediction.explanation import Contributions
from ooc.prediction.request import score_cut
from ooc.prediction.tiles import CACHED_TILE_BYTES, Predictions, Tile
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import offsets_of

_USUAL_SET = 16  # the best labels that are looked at first; a row that needs more has them found again
_CANDIDATE_BYTES = 64
_NAMES_AT_ONCE = 1 << 15


class LabelTreeDecoder:
    """An eighth of `memory` is for a tile's best labels, another for its answers, and the rest for the search."""

    def __init__(self, model: SavedModel, memory: int) -> None:
        self._header, self._labels = model.header, len(model.header.labels)
        self._search = BeamSearch(model, memory * 3 // 4, DEFAULT_BEAM)
        self._tile_bytes = memory // 8

    def knows(self, keys: np.ndarray) -> np.ndarray:
        held = self._search.saved.keys
        return held.searchsorted(keys, "right") > held.searchsorted(keys)

    def names(self) -> Iterator[Strings]:
        saved = self._search.saved
        count = len(saved.keys)
        return (
            saved.names(np.arange(first, min(first + _NAMES_AT_ONCE, count)))
            for first in range(0, count, _NAMES_AT_ONCE)
        )

    def doubts(self, request: PredictOptions) -> list[str]:
        return []

    def decode(self, tile: Tile, request: PredictOptions) -> Iterator[Predictions]:
        first = 1024 if request.marginals or request.scores else _USUAL_SET if self._header.multilabel else 1
        return self._decode(tile, request, max(first, request.top, request.at_least))

    def contributions(self, predictions: Predictions, rows: np.ndarray, labels: np.ndarray) -> Contributions:
        batch, start, _, _ = predictions.tile
        pairs = zip((start + rows).tolist(), labels.tolist(), strict=True)
        keys, values = zip(*(self._search.contributions(batch, row, label) for row, label in pairs), strict=True)
        owners = np.repeat(np.arange(len(rows)), list(map(len, keys)))
        return Contributions(owners, np.concatenate(keys), np.concatenate(values, dtype=np.float64))

    def _decode(self, whole: Tile, request: PredictOptions, count: int) -> Iterator[Predictions]:
        count, dense = min(count, self._labels), request.marginals or request.scores
        beam = max(request.beam or DEFAULT_BEAM, request.at_least)  # each leaf in the beam has a label
        cut = 0.0 if dense else np.inf
        cut = min(cut, score_cut(self._header, request.threshold)) if self._header.multilabel else cut
        row_bytes = _CANDIDATE_BYTES * (count + 1)
        for tile in whole.split(self._tile_bytes // row_bytes):
            if (missing := tile.rows * row_bytes - self._tile_bytes) > 0:
                raise tile.too_large(8 * missing)
            labels, values = self._search.search(tile.batch, tile.start, tile.stop, count, beam)
            values = np.where(labels < 0, np.nan, values.astype(np.float64, copy=False))
            longer = np.flatnonzero(values[:, -1] > cut) if count < self._labels else ()
            if len(longer):
                del labels, values
                yield from self._decode(tile, request, 8 * count)
                continue
            rows = min(self._tile_bytes // 2, CACHED_TILE_BYTES) // (8 * self._labels) if dense else tile.rows
            for part in tile.split(rows):
                if dense and (missing := 16 * self._labels * part.rows - self._tile_bytes) > 0:
                    raise part.too_large(8 * missing)
                span = slice(part.start - tile.start, part.stop - tile.start)
                yield self._answers(part, request, labels[span], values[span])

    def _answers(self, tile: Tile, request: PredictOptions, labels: np.ndarray, values: np.ndarray) -> Predictions:
        result = Predictions(tile, labels[:, 0])
        if self._header.multilabel:
            chosen = values > score_cut(self._header, request.threshold)
            chosen[:, : request.at_least] = labels[:, : request.at_least] >= 0
            ordered = np.sort(np.where(chosen, labels, self._labels), axis=1)
            result.labels, result.label_indptr = ordered[ordered < self._labels], offsets_of(chosen.sum(axis=1))
        if request.top:
            result.top, result.top_values = labels[:, : request.top], values[:, : request.top]
        if request.marginals or request.scores:
            every = np.zeros((tile.rows, self._labels))
            rows, ranks = np.nonzero(labels >= 0)
            every[rows, labels[rows, ranks]] = values[rows, ranks]
            result.marginals, result.scores = every if request.marginals else None, every
        return result
