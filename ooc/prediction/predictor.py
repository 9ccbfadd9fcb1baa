"""Cuts batches into tiles that fit the budget, and decodes each as its model requires."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.prediction import chain, flat
from ooc.prediction.chunks import are_chunk_tags, legal_moves
from ooc.prediction.scores import FEW_FEATURES, SparseRows, WeightSource, WeightTable, resident_size
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.sizes import MB

_CACHED_TILE_BYTES = 4 * MB
_NO_EDGES = WeightTable(np.zeros((0, 2), np.int64), np.empty(0, np.uint32), np.empty(0))


class ShortOfMemory(BudgetError):
    """`missing` more bytes would do. A caller that knows the whole budget can name a better one."""

    def __init__(self, subject: str, missing: int) -> None:
        self.subject, self.missing = subject, missing
        super().__init__(f"{subject} doesn't fit in the memory allowed. Raise --memory by {missing // MB + 1}MB.")


@dataclass
class Predictions:
    """For the rows from `start` to `stop` of a batch: whole sequences. Labels index the model's outcomes."""

    batch: Batch
    start: int
    stop: int
    sequence_indptr: np.ndarray | None  # int64, from 0
    labels: np.ndarray  # one a row, or each row's set
    label_indptr: np.ndarray | None = None  # int64 [rows + 1], for sets
    scores: np.ndarray | None = None  # [rows, outcomes]; not for a chain
    marginals: np.ndarray | None = None  # [rows, outcomes]
    top: np.ndarray | None = None  # int32 [rows, K]; for a chain, column k is the k-th best path
    top_values: np.ndarray | None = None  # probabilities or scores, [rows, K] or a chain's [sequences, K]; NaN: no path


def check_request(header: ModelHeader, top: int = 0, marginals: bool = False, legal_tags: bool = False) -> None:
    if marginals and not header.has_probabilities:
        raise UsageError(f"A {header.kind} model has scores, not probabilities. Use --top K in place of --marginals.")
    if legal_tags and header.kind != "chain":
        raise UsageError(f"--legal-tags is for chain models, and this is a {header.kind} model. Leave it out.")
    if legal_tags and not (are_chunk_tags(header.labels) and legal_moves(header.labels)[0].any()):
        raise UsageError("--legal-tags needs labels like B-NP, I-NP and O, which this model lacks. Leave it out.")


class Predictor:
    """Adds at most `memory` bytes to the process: up to half for weights, and the rest for a tile of rows."""

    def __init__(
        self, model: SavedModel, memory: int, top: int = 0, marginals: bool = False, legal_tags: bool = False
    ) -> None:
        check_request(model.header, top, marginals, legal_tags)
        self.header = header = model.header
        self._is_chain = header.kind == "chain"
        self._outcomes = len(header.outcomes)
        self._top = top if self._is_chain else min(top, self._outcomes)
        self._marginals = marginals
        matrices = 6 * 8 * self._outcomes**2 if self._is_chain else 0
        if matrices > memory // 4:
            raise ShortOfMemory(f"A chain of {self._outcomes:,} labels", 4 * matrices - memory)
        self._weights = WeightSource(model, memory // 2)
        self._tile_bytes = memory - matrices - min(resident_size(model), memory // 2)
        self._short_of_resident = 2 * resident_size(model) - memory
        self._model_weights, self._most_columns = model.nonzeros, 0
        self._first_scores = np.zeros(self._outcomes)
        if self._is_chain:
            self._transitions = self._weights.transitions()
        if legal_tags:
            may_start, may_follow = legal_moves(header.labels)
            self._first_scores[~may_start] = self._transitions[~may_follow] = -np.inf

    @property
    def no_known_features(self) -> bool:
        """Whether the input had many features, and the model knew none but the constants that its recipe adds."""
        constants = self.header.recipe.bias + 2 * self.header.recipe.boundaries
        return min(self._most_columns, self._model_weights) >= FEW_FEATURES and self._weights.most_known <= constants

    def predict(self, batch: Batch) -> Iterator[Predictions]:
        """Drop each result before taking the next but one: the budget has room for two."""
        self._most_columns = max(self._most_columns, len(batch.keys))
        bounds = batch.sequence_indptr
        if bounds is None:
            bounds = np.arange(batch.rows + 1)
        bounds = bounds.astype(np.int64)
        longest = int(np.diff(bounds).max(initial=0))
        top = self._top
        if self._is_chain and top and longest * math.log2(self._outcomes) < 62:
            top = min(top, self._outcomes**longest)
        row_bytes = self._row_bytes(top)
        # Weights that come from the file are read again for each tile, so then a tile is as large as it can be.
        tile_bytes = min(self._tile_bytes // 2, _CACHED_TILE_BYTES) if self._weights.resident else self._tile_bytes // 2
        first = 0
        while first < len(bounds) - 1:
            last = max(first + 1, int(np.searchsorted(bounds, bounds[first] + tile_bytes // row_bytes, "right")) - 1)
            needed = int(bounds[last] - bounds[first] + self._is_chain) * row_bytes
            if needed > self._tile_bytes:
                raise ShortOfMemory(_place(batch, bounds[first : last + 1]), 2 * (needed - self._tile_bytes))
            if self._is_chain:
                yield from self._decode_chains(batch, bounds[first : last + 1], top)
            else:
                yield self._decide_rows(batch, bounds[first : last + 1])
            first = last

    def _row_bytes(self, top: int) -> int:
        if self._is_chain:
            return 64 + 8 * self._outcomes * (1 + (self._marginals or top > 0) + top) + 40 * top
        return 64 + 8 * self.header.outputs + (40 if self.header.multilabel else 16) * self._outcomes + 24 * top

    def _decide_rows(self, batch: Batch, bounds: np.ndarray) -> Predictions:
        start, stop = int(bounds[0]), int(bounds[-1])
        scores = flat.outcome_scores(self.header, self._weights.scores(SparseRows.of(batch, start, stop), batch.keys))
        sequence_indptr = None if batch.sequence_indptr is None else bounds - start
        result = Predictions(batch, start, stop, sequence_indptr, scores.argmax(axis=1), scores=scores)
        if self.header.multilabel:
            rows, result.labels = np.nonzero(scores > self.header.threshold)
            result.label_indptr = np.searchsorted(rows, np.arange(stop - start + 1))
        values = scores
        if self.header.has_probabilities and (self._marginals or self._top):
            values = flat.probabilities(self.header, scores)
        if self._marginals:
            result.marginals = values
        if self._top:
            result.top = np.empty((stop - start, self._top), np.int32)
            flat.best_outcomes(scores, result.top)
            result.top_values = np.take_along_axis(values, result.top, axis=1)
        return result

    def _decode_chains(self, batch: Batch, bounds: np.ndarray, top: int) -> Iterator[Predictions]:
        start, stop = int(bounds[0]), int(bounds[-1])
        rows = SparseRows.of(batch, start, stop)
        scores = self._weights.scores(rows, batch.keys)
        edges = self._edges(rows, batch.keys)
        if edges is None:
            if len(bounds) == 2:
                used = np.unique(rows.columns[rows.indptr[0] : rows.indptr[-1]])
                at_most = int((batch.keys[used] >= np.uint64(EDGE)).sum()) * (16 + 12 * self._outcomes**2)
                raise ShortOfMemory(_place(batch, bounds), min(8 * at_most, self._short_of_resident))
            del scores
            yield from self._decode_chains(batch, bounds[: len(bounds) // 2 + 1], top)
            yield from self._decode_chains(batch, bounds[len(bounds) // 2 :], top)
            return
        bounds = bounds - start
        if top:  # A path's probability is exp(score - log Z), and the difference of two huge numbers has few digits.
            scores -= scores.max(axis=1, keepdims=True)
        scores[bounds[:-1][np.diff(bounds) > 0]] += self._first_scores
        lattice = chain.Lattice(bounds, scores, self._transitions, rows, edges)
        marginals = paths = probabilities = None
        if top or self._marginals:
            log_partitions, marginals = chain.forward_backward(lattice, self._marginals)
        if top:
            paths, path_scores = chain.top_paths(lattice, top)
            probabilities = np.exp(np.minimum(path_scores - log_partitions[:, None], 0.0))
            probabilities[np.isneginf(path_scores)] = np.nan
        labels = chain.best_paths(lattice) if paths is None else paths[:, 0]
        del lattice, scores, edges
        yield Predictions(batch, start, stop, bounds, labels, None, None, marginals, paths, probabilities)

    def _edges(self, rows: SparseRows, keys: np.ndarray) -> WeightTable | None:
        """The rows' weights on label pairs, which decoding needs all at once; None if they don't fit."""
        if not self._weights.has_edges:
            return _NO_EDGES
        tables = self._weights.tables(rows, keys, edges=True)
        table = next(tables, _NO_EDGES)
        return table if next(tables, None) is None else None


def row_place(batch: Batch, row: int) -> str:
    """Where a row is in the input, for a message."""
    source = batch.source or "The input"
    return source if batch.lines is None else f"{source}, line {batch.lines[row]}"


def _place(batch: Batch, bounds: np.ndarray) -> str:
    rows = int(bounds[-1] - bounds[0])
    what = "this row" if batch.sequence_indptr is None else f"this sequence of {rows:,} items"
    return f"{row_place(batch, int(bounds[0]))}: predicting {what}"
