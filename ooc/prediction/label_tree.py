"""Predicting with a label tree.

With one label a row, the labels that aren't among the best share what probability is left. In a label set, and in a
model of format 2, a label that the beam search doesn't reach has the probability 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.beam import DEFAULT_BEAM, BeamSearch
from ooc.prediction.explanation import Contributions
from ooc.prediction.request import set_threshold
from ooc.prediction.tiles import Predictions, Tile
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.features.rows import take_rows

_USUAL_SET = 16  # the best labels that are looked at first; a row that needs more has them found again
_FOUND_BYTES = 8  # a label and its cost
_CANDIDATE_BYTES = 112  # the same, while a row's answer is made
_NAMES_AT_ONCE = 1 << 15


class LabelTreeDecoder:
    """Three quarters of `memory` are for the search, and the rest for a few tiles of best labels and answers."""

    def __init__(self, model: SavedModel, memory: int) -> None:
        self._header, self._labels = model.header, len(model.header.labels)
        self._search = BeamSearch(model, memory * 3 // 4, DEFAULT_BEAM)
        self._tile_bytes = memory // 16
        self._calibration = model.header.calibration
        self._spreads = model.header.version >= 3 and not model.header.multilabel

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
        dense = request.marginals or request.scores
        wants_values = dense or request.top or request.probabilities or request.threshold is not None
        if dense and not self._spreads:
            count = 1024
        elif self._header.multilabel:
            count = _USUAL_SET
        elif self._spreads and not wants_values:
            count = 1
        else:
            count = self._calibration.competitors
        count = min(max(count, request.top, request.at_least or 0), self._labels)
        # Many rows are searched at once, since each search reads the nodes that don't fit in memory again.
        for searched in tile.split(self._tile_bytes // (_FOUND_BYTES * (count + 1))):
            labels, costs = self._best(searched, request, count)
            for part, span in self._parts(searched, _CANDIDATE_BYTES * (count + 1)):
                yield from self._complete(part, request, labels[span].copy(), costs[span].copy())
            del labels, costs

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
        """Each row's best labels and their costs, padded with -1 and infinity."""
        beam = max(request.beam or DEFAULT_BEAM, request.at_least or 0)  # each leaf in the beam has a label
        return self._search.search(tile.batch, tile.start, tile.stop, count, beam)

    def _probabilities(self, costs: np.ndarray) -> np.ndarray:
        values = self._calibration.beam_probabilities(costs, self._header.multilabel)
        if self._spreads and self._labels <= self._calibration.competitors:  # "none of these" can't be
            values += (1 - values.sum(axis=1, keepdims=True)) / self._labels
        return np.where(np.isinf(costs), np.nan, values)

    def _cut(self, request: PredictOptions) -> np.ndarray:
        """A set holds the labels whose probability is above this: one number, or one for each label."""
        threshold = set_threshold(self._header, request.threshold)
        return np.asarray(self._header.threshold if threshold is None else np.nextafter(threshold, -1))

    def _complete(
        self, tile: Tile, request: PredictOptions, labels: np.ndarray, costs: np.ndarray
    ) -> Iterator[Predictions]:
        """Search again, for more labels, the rows whose last one is still wanted."""
        dense, found, values = request.marginals or request.scores, labels.shape[1], self._probabilities(costs)
        cut = self._cut(request).min() if self._header.multilabel else np.inf
        longer = values[:, -1] > (min(cut, 0.0) if dense and not self._spreads else cut)
        if found == self._labels or not longer.any():
            for part, span in self._parts(tile, 24 * self._labels if dense else 1):
                yield self._answers(part, request, labels[span], costs[span], values[span])
            return
        count = min(8 * found, self._labels)
        for part, span in self._parts(tile, _CANDIDATE_BYTES * count):
            more_labels = np.full((part.rows, count), -1, np.int32)
            more_costs = np.full((part.rows, count), np.inf, np.float32)
            more_labels[:, :found], more_costs[:, :found] = labels[span], costs[span]
            if len(rows := np.flatnonzero(longer[span])):
                again = take_rows(replace(part.batch, sequence_indptr=None), part.start + rows)
                more_labels[rows], more_costs[rows] = self._best(Tile.of(again), request, count)
            yield from self._complete(part, request, more_labels, more_costs)

    def _answers(
        self, tile: Tile, request: PredictOptions, labels: np.ndarray, costs: np.ndarray, values: np.ndarray
    ) -> Predictions:
        if self._header.multilabel:
            cut = self._cut(request)
            chosen = values > (cut[labels] if cut.ndim else cut)
            chosen[:, : request.at_least or 0] = labels[:, : request.at_least or 0] >= 0
            rows, ranks = np.nonzero(chosen)
            order = np.lexsort((labels[rows, ranks], rows))
            places = rows[order], ranks[order]
            result = Predictions(tile, labels[places], offsets_of(chosen.sum(axis=1)), probabilities=values[places])
        elif request.threshold is None:
            result = Predictions(tile, labels[:, 0], probabilities=values[:, 0])
        else:
            every = self._every_label(labels, values)
            given = (every[:, 1] >= request.threshold).astype(np.int32)
            result = Predictions(tile, given, probabilities=every[np.arange(tile.rows), given])
        if not request.probabilities:
            result.probabilities = None
        if top := request.top:
            result.top, result.top_values, result.top_scores = labels[:, :top], values[:, :top], costs[:, :top]
        if request.marginals or request.scores:
            result.scores = self._every_label(labels, values)
            result.marginals = result.scores if request.marginals else None
        if request.scores and self._header.multilabel:
            result.margins = result.scores - self._cut(request)
        return result

    def _every_label(self, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[rows, labels], from each row's best labels and their probabilities."""
        every = np.zeros((len(labels), self._labels))
        if self._spreads:
            labels, values = labels[:, : self._calibration.competitors], values[:, : self._calibration.competitors]
            every += unlisted_probability(values, self._labels)[:, None]
        rows, ranks = np.nonzero(labels >= 0)
        every[rows, labels[rows, ranks]] = values[rows, ranks]
        return every


def unlisted_probability(values: np.ndarray, labels: int) -> np.ndarray:
    """What each row's listed probabilities, padded with NaN, leave for each of the other labels."""
    others = labels - (values == values).sum(axis=1)
    return np.maximum(1 - np.nansum(values, axis=1), 0) / np.maximum(others, 1)
