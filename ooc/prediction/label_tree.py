"""Predicting with a label tree. A label that the beam search doesn't reach has the probability 0."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.beam import DEFAULT_BEAM, BeamSearch
from ooc.prediction.explanation import Contributions
from ooc.prediction.request import score_cut
from ooc.prediction.tiles import Predictions, Tile
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.features.rows import take_rows

_USUAL_SET = 16  # the best labels that are looked at first; a row that needs more has them found again
_CANDIDATE_BYTES = 64
_NAMES_AT_ONCE = 1 << 15


class LabelTreeDecoder:
    """Three quarters of `memory` are for the search, and the rest for a few tiles of best labels and answers."""

    def __init__(self, model: SavedModel, memory: int) -> None:
        self._header, self._labels = model.header, len(model.header.labels)
        self._search = BeamSearch(model, memory * 3 // 4, DEFAULT_BEAM)
        self._tile_bytes = memory // 16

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
        count = 1024 if request.marginals or request.scores else _USUAL_SET if self._header.multilabel else 1
        count = min(max(count, request.top, request.at_least), self._labels)
        for part, _ in self._parts(tile, _CANDIDATE_BYTES * (count + 1)):
            yield from self._complete(part, request, *self._best(part, request, count))

    def contributions(self, predictions: Predictions, rows: np.ndarray, labels: np.ndarray) -> Contributions:
        batch, start, _, _ = predictions.tile
        pairs = zip((start + rows).tolist(), labels.tolist(), strict=True)
        keys, values = zip(*(self._search.contributions(batch, row, label) for row, label in pairs), strict=True)
        owners = np.repeat(np.arange(len(rows)), list(map(len, keys)))
        return Contributions(owners, np.concatenate(keys), np.concatenate(values, dtype=np.float64))

    def _parts(self, tile: Tile, row_bytes: int) -> Iterator[tuple[Tile, slice]]:
        """Tiles that fit, each with its rows' place in the whole."""
        for part in tile.split(self._tile_bytes // row_bytes):
            if (missing := part.rows * row_bytes - self._tile_bytes) > 0:
                raise part.too_large(16 * missing)
            yield part, slice(part.start - tile.start, part.stop - tile.start)

    def _best(self, tile: Tile, request: PredictOptions, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's best labels and their probabilities, padded with -1 and NaN."""
        beam = max(request.beam or DEFAULT_BEAM, request.at_least)  # each leaf in the beam has a label
        labels, values = self._search.search(tile.batch, tile.start, tile.stop, count, beam)
        return labels, np.where(labels < 0, np.nan, values.astype(np.float64, copy=False))

    def _complete(
        self, tile: Tile, request: PredictOptions, labels: np.ndarray, values: np.ndarray
    ) -> Iterator[Predictions]:
        """Search again, for more labels, the rows whose last one is still wanted."""
        dense, found = request.marginals or request.scores, labels.shape[1]
        cut = score_cut(self._header, request.threshold) if self._header.multilabel else np.inf
        longer = values[:, -1] > (min(cut, 0.0) if dense else cut)
        if found == self._labels or not longer.any():
            for part, span in self._parts(tile, 16 * self._labels if dense else 1):
                yield self._answers(part, request, labels[span], values[span])
            return
        count = min(8 * found, self._labels)
        for part, span in self._parts(tile, _CANDIDATE_BYTES * count):
            more_labels, more_values = np.full((part.rows, count), -1, np.int32), np.full((part.rows, count), np.nan)
            more_labels[:, :found], more_values[:, :found] = labels[span], values[span]
            if len(rows := np.flatnonzero(longer[span])):
                again = take_rows(replace(part.batch, sequence_indptr=None), part.start + rows)
                more_labels[rows], more_values[rows] = self._best(Tile.of(again), request, count)
            yield from self._complete(part, request, more_labels, more_values)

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
