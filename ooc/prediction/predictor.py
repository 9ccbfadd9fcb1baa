"""From a batch to its predictions, for any kind of model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Protocol

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.model.scaling import constant_keys
from ooc.options.predict import PredictOptions
from ooc.prediction.abstention import Abstention, answer_names
from ooc.prediction.ancestors import Ancestry, taxonomy_of
from ooc.prediction.explanation import REASON_BYTES, Contributions, find_reasons
from ooc.prediction.request import check_request, with_defaults
from ooc.prediction.tiles import Predictions, ShortOfMemory, Spans, Tile
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.base.ranges import offsets_of

_LABEL_BYTES = 200  # for its name as it is printed, or for its number and counts in an evaluation


class Decoder(Protocol):
    """What differs between the kinds of model. Its batches are prepared, and it changes nothing as it works."""

    def decode(self, tile: Tile, request: PredictOptions) -> Iterator[Predictions]: ...

    def contributions(self, predictions: Predictions, rows: np.ndarray, labels: np.ndarray) -> Contributions:
        """The terms of the scores of some (row of the tile, label) pairs. The rows ascend."""

    def knows(self, keys: np.ndarray) -> np.ndarray:
        """Whether the model has a weight for each of some distinct keys."""

    def doubts(self, request: PredictOptions) -> list[str]:
        """Warnings about a request."""

    def names(self) -> Iterator[Strings]:
        """The names of the features that have a weight, some at a time."""


class Predictor:
    """Adds at most `memory` bytes to the process, and a tile for each further thread that uses it at once."""

    def __init__(self, model: SavedModel, memory: int) -> None:
        self.model, self.header = model, model.header
        nodes = 0 if self.header.taxonomy is None else len(self.header.taxonomy.parent)
        held = _LABEL_BYTES * (len(self.header.labels) + nodes)
        if 4 * held > 3 * memory:
            raise ShortOfMemory(f"A model of {len(self.header.labels):,} labels", 2 * held - memory)
        self._memory = memory - held - (0 if model.idf is None else model.idf.allow((memory - held) * 2 // 5))
        self.decoder = _decoder(model, self._memory)
        self._constants = np.append(constant_keys(self.header.recipe), np.uint64(CONSTANT))
        self._plan = lru_cache(maxsize=64)(partial(_plan, self.header))

    @cached_property
    def ancestry(self) -> Ancestry:
        taxonomy = taxonomy_of(self.header)
        assert taxonomy is not None
        return Ancestry(taxonomy, self.header.outcomes)

    @cached_property
    def answer_names(self) -> list[str | None]:
        return answer_names(self.header)

    def doubts(self, request: PredictOptions) -> list[str]:
        """Warnings about a request. One that the model can't meet is an error."""
        _, abstention = self._plan(request)
        return self.decoder.doubts(request) + ([] if abstention is None else abstention.warnings())

    def predict(self, batch: Batch, request: PredictOptions) -> Iterator[Predictions]:
        """Drop each result before taking the next but one: the budget has room for two."""
        if not batch.rows:
            return iter([self._of_empty_sequence(batch, request)])
        decoding, abstention = self._plan(request)
        if request.explain and batch.names is None:  # numbered features have no names, but their bins do
            batch = replace(batch, names=Strings(np.empty(0, np.uint8), np.zeros(len(batch.keys) + 1, np.int64)))
        prepared = self.model.prepare(batch)
        tiles = self.decoder.decode(Tile.of(prepared), decoding)
        if abstention is not None:
            ancestry = self.ancestry if request.back_off else None
            tiles = map(partial(abstention.apply, self.familiar_rows(prepared), ancestry), tiles)
        return map(partial(self._explained, prepared, request.explain), tiles) if request.explain else tiles

    def familiar_rows(self, prepared: Batch) -> np.ndarray:
        """Whether each row has a feature, other than a constant, that the model has a weight for."""
        known = self.decoder.knows(prepared.keys) & (prepared.keys != self._constants[:, None]).all(axis=0)
        so_far = offsets_of(known[prepared.columns])[prepared.indptr]
        return so_far[1:] > so_far[:-1]

    def _of_empty_sequence(self, batch: Batch, request: PredictOptions) -> Predictions:
        """A table's row with no tokens comes as a batch of its own, so that it too gets an answer."""
        none = np.empty((0, len(self.header.outcomes)))
        result = Predictions(Tile.of(batch), np.empty(0, np.int32), scores=none)
        result.marginals = none if request.marginals else None
        result.probabilities = np.empty(0) if request.probabilities or request.precision else None
        result.spans = Spans(*np.empty((4, 0), np.int64)) if request.spans else None
        result.reasons = (lambda rows: []) if request.explain else None
        if request.top:
            result.top, result.top_values = np.empty((0, 1), np.int32), np.full((1, 1), np.nan)
        return result

    def _explained(self, named: Batch, count: int, predictions: Predictions) -> Predictions:
        tile = predictions.tile
        sizes = np.minimum(np.diff(tile.batch.indptr[tile.start : tile.stop + 1]) + 1, min(count, 1 << 31))
        most = int(sizes.max())
        if predictions.label_indptr is not None:
            sizes *= np.diff(predictions.label_indptr)
        if (missing := 8 * REASON_BYTES * int(sizes.max()) - self._memory) > 0:
            row = tile.start + int(sizes.argmax())
            raise Tile(tile.batch, row, row + 1, None).too_large(missing)
        reasons = partial(find_reasons, self.header, self.decoder.contributions, named, predictions, count)
        return replace(predictions, reasons=reasons, most_reasons=most)


def _plan(header: ModelHeader, request: PredictOptions) -> tuple[PredictOptions, Abstention | None]:
    """What the decoder is asked for, and what then withholds the answers that aren't sure enough."""
    check_request(header, request)
    request = with_defaults(header, request)
    if request.precision is None:
        return request, None
    abstention = Abstention(header, request)
    return abstention.decoding, abstention


def _decoder(model: SavedModel, memory: int) -> Decoder:
    """Each is imported here, so that a run loads only its own kernels' modules."""
    if model.header.kind == "chain":
        from ooc.prediction.sequences import ChainDecoder

        return ChainDecoder(model, memory)
    if model.header.is_label_tree:
        from ooc.prediction.label_tree import LabelTreeDecoder

        return LabelTreeDecoder(model, memory)
    from ooc.prediction.flat import FlatDecoder

    return FlatDecoder(model, memory)
