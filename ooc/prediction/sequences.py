"""Predicting with a chain, among the paths that the tag scheme and the given tags allow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction import chain, tags
from ooc.prediction.explanation import Contributions, linear_terms
from ooc.prediction.scores import TileRows, WeightSource, WeightTable, resident_size
from ooc.prediction.spans import SpanFinder
from ooc.prediction.tiles import CACHED_TILE_BYTES, Predictions, ShortOfMemory, Tile, row_place
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.keys import EDGE, TRANSITION

UNKNOWN_TAGS = ("?", "_")
_NO_EDGES = WeightTable(np.zeros((0, 2), np.int64), np.empty(0, np.uint32), np.empty(0))


def _wants_marginals(request: PredictOptions) -> bool:
    return request.marginals or request.probabilities or request.spans


class ChainDecoder:
    """Up to half of `memory` is for weights, and the rest for a tile of sequences."""

    def __init__(self, model: SavedModel, memory: int) -> None:
        self._header, self._labels = model.header, len(model.header.labels)
        matrices = 7 * 8 * self._labels**2
        if matrices > memory // 4:
            raise ShortOfMemory(f"A chain of {self._labels:,} labels", 4 * matrices - memory)
        self._weights = WeightSource(model, memory // 2)
        self._tile_bytes = memory - matrices - min(resident_size(model), memory // 2)
        self._short_of_resident = 2 * resident_size(model) - memory
        self._transitions = self._weights.transitions()
        self._slope = (model.header.calibration.coefficients or (1.0,))[0]
        self.knows, self.names = self._weights.knows, self._weights.names

    def doubts(self, request: PredictOptions) -> list[str]:
        if not request.legal_tags:
            return []
        (scheme, certain), doubts = self._scheme, []
        if not certain:
            doubts.append(
                f"the model has no record of its tag scheme, and its weights leave it in doubt. --legal-tags takes it "
                f"for {scheme}. Train it again to record the scheme."
            )
        if len(unusable := np.flatnonzero(~tags.usable_labels(self._legal_moves))):
            names = ", ".join(quoted(self._header.labels[label]) for label in unusable[:5])
            doubts.append(
                f"--legal-tags can never give {names}: {scheme} needs other tags beside, which the model lacks."
            )
        return doubts

    def decode(self, tile: Tile, request: PredictOptions) -> Iterator[Predictions]:
        if tile.sequence_indptr is None:
            tile = tile._replace(sequence_indptr=np.arange(tile.rows + 1))
        assert tile.sequence_indptr is not None
        top = request.top
        if top and (longest := int(np.diff(tile.sequence_indptr).max(initial=0))) * math.log2(self._labels) < 62:
            top = min(top, self._labels**longest)
        arrays = 1 + (_wants_marginals(request) or top > 0) + top + 3 * request.spans
        row_bytes = 64 + 8 * self._labels * arrays + 40 * top
        # Weights that come from the file are read again for each tile, so then a tile is as large as it can be.
        size = min(self._tile_bytes // 2, CACHED_TILE_BYTES) if self._weights.resident else self._tile_bytes // 2
        given = self._given_tags(tile.batch) if request.fixed_tags else None
        for part in tile.split(size // row_bytes):
            if (missing := (part.rows + 1) * row_bytes - self._tile_bytes) > 0:
                raise part.too_large(2 * missing)
            yield from self._decode(part, request, top, given)

    def contributions(self, predictions: Predictions, rows: np.ndarray, labels: np.ndarray) -> Contributions:
        """An item's terms include those of the pair that it ends, so a sequence's add up to its path's score."""
        tile = predictions.tile
        assert tile.sequence_indptr is not None
        follows = np.flatnonzero(~np.isin(rows, tile.sequence_indptr))
        previous, pairs = predictions.labels[rows[follows] - 1], np.full(len(rows), -1)
        pairs[follows] = previous * self._labels + labels[follows]
        own = linear_terms(self._weights, tile, rows, [labels], pairs if self._weights.has_edges else None)
        moves = follows, previous.astype(np.uint64) + np.uint64(TRANSITION), self._transitions.ravel()[pairs[follows]]
        return Contributions(*map(np.concatenate, zip(own, moves, strict=True)))

    @cached_property
    def _scheme(self) -> tuple[str, bool]:
        """The training data's tag scheme, and whether it is certain."""
        labels, recorded = self._header.labels, self._header.tag_scheme
        if tags.find_spelling(labels) is None:
            raise UsageError("--legal-tags needs labels like B-NP, I-NP and O, which this model lacks. Leave it out.")
        if recorded == tags.NO_SCHEME:
            raise UsageError(
                "--legal-tags needs a tag scheme, and the training data follows none of IOB1, IOB2, IOE, BIOES, BILOU "
                "and BMES. Leave it out, or train on data that keeps to one."
            )
        return (recorded, True) if recorded else tags.infer_scheme(labels, self._transitions)

    @cached_property
    def _legal_moves(self) -> np.ndarray:
        return tags.legal_moves(self._header.labels, self._scheme[0])

    def _given_tags(self, batch: Batch) -> np.ndarray:
        """Each row's label under --fixed-tags, or -1."""
        numbers = {name: number for number, name in enumerate(self._header.labels)} | dict.fromkeys(UNKNOWN_TAGS, -1)
        found = np.array([numbers.get(name, -2) for name in batch.label_names], np.int64)[batch.labels]
        counts = np.diff(batch.label_indptr)
        given = np.full(batch.rows, -1)
        given[np.repeat(np.arange(batch.rows), counts)] = found
        if (wrong := (given == -2) | (counts > 1)).any():
            row = int(wrong.argmax())
            written = [batch.label_names[label] for label in batch.labels[slice(*batch.label_indptr[row : row + 2])]]
            raise DataError(
                f"{row_place(batch, row)}: {quoted(','.join(written))} is not one of the model's tags, so --fixed-tags "
                "can't keep it. Correct it, or write ? for a tag that is to be found."
            )
        return given

    def _decode(self, tile: Tile, request: PredictOptions, top: int, given: np.ndarray | None) -> Iterator[Predictions]:
        batch, start, stop, bounds = tile
        assert bounds is not None
        rows = TileRows.of(batch, start, stop)
        edges = self._edges(rows, batch.keys)
        if edges is None:
            if len(bounds) == 2:
                used = np.unique(rows.columns[rows.indptr[0] : rows.indptr[-1]])
                at_most = int((batch.keys[used] >= np.uint64(EDGE)).sum()) * (16 + 12 * self._labels**2)
                raise tile.too_large(min(8 * at_most, self._short_of_resident))
            for half in tile.split(tile.rows // 2):
                yield from self._decode(half, request, top, given)
            return
        scores, transitions = self._weights.scores(rows, batch.keys), self._transitions
        if self._slope != 1 and (top or _wants_marginals(request)):  # the best path is the same
            scores *= self._slope
            transitions = transitions * self._slope
            if len(edges.spans):  # through the rows' values, since the weights on pairs may be most of the model
                values = rows.values if len(rows.values) else np.ones(len(rows.columns), np.float32)
                rows = rows._replace(values=values * np.float32(self._slope))
        if top:  # A path's probability is exp(score - log Z), and the difference of two huge numbers has few digits.
            scores -= scores.max(axis=1, keepdims=True)
        if request.legal_tags:
            barred, filled = np.where(self._legal_moves, 0.0, -np.inf), np.diff(bounds) > 0
            scores[bounds[:-1][filled]] += barred[-1, :-1]
            scores[bounds[1:][filled] - 1] += barred[:-1, -1]
            transitions = transitions + barred[:-1, :-1]
        if given is not None:
            fixed = np.flatnonzero(given[start:stop] >= 0)
            kept = scores[fixed, given[start + fixed]]
            scores[fixed] = -np.inf
            scores[fixed, given[start + fixed]] = kept
        result = self._answers(tile, chain.Lattice(bounds, scores, transitions, rows, edges), request, top)
        del scores, edges
        yield result

    def _answers(self, tile: Tile, lattice: chain.Lattice, request: PredictOptions, top: int) -> Predictions:
        marginals = None
        if top or _wants_marginals(request):
            with np.errstate(invalid="ignore"):  # where no path is legal
                log_partitions, marginals = chain.forward_backward(lattice, _wants_marginals(request))
            self._require_paths(tile, np.isfinite(log_partitions), request)
        if top:
            paths, path_scores = chain.top_paths(lattice, top)
            probabilities = np.exp(np.minimum(path_scores - log_partitions[:, None], 0.0))
            probabilities[np.isneginf(path_scores)] = np.nan
            result = Predictions(tile, paths[:, 0], top=paths, top_values=probabilities)
        else:
            spent = lattice._replace(scores=lattice.scores.copy()) if request.spans else lattice
            result = Predictions(tile, chain.best_paths(spent))
            if request.legal_tags:  # the scores are now those of the best paths up to each item
                self._require_paths(tile, spent.scores[lattice.sequence_indptr[1:] - 1].max(axis=1) > -np.inf, request)
        if request.marginals:
            result.marginals = marginals
        if request.probabilities and marginals is not None:
            result.probabilities = marginals[np.arange(tile.rows), result.labels]
        if request.spans and marginals is not None:
            result.spans = self._span_finder.find(lattice, np.ascontiguousarray(result.labels), marginals)
        return result

    @cached_property
    def _span_finder(self) -> SpanFinder:
        return SpanFinder(self._header.labels)

    def _require_paths(self, tile: Tile, possible: np.ndarray, request: PredictOptions) -> None:
        if request.legal_tags and not possible.all():
            assert tile.sequence_indptr is not None
            place = row_place(tile.batch, tile.start + int(tile.sequence_indptr[possible.argmin()]))
            cause = " and keeps the given tags. Correct them, or use" if request.fixed_tags else ". Use"
            raise DataError(
                f"{place}: the sequence that starts here has no tagging that follows {self._scheme[0]}{cause} "
                "--no-legal-tags."
            )

    def _edges(self, rows: TileRows, keys: np.ndarray) -> WeightTable | None:
        """The rows' weights on label pairs, which decoding needs all at once; None if they don't fit."""
        if not self._weights.has_edges:
            return _NO_EDGES
        tables = self._weights.tables(rows, keys, edges=True)
        table = next(tables, _NO_EDGES)
        return table if next(tables, None) is None else None
