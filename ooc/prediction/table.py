"""Predictions as the columns of a table: a row for each input row, or for each chunk."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.options.predict import PredictOptions
from ooc.prediction.abstention import answer_names
from ooc.prediction.fields import (
    LabelNames,
    Span,
    of_each_row,
    reason_fields,
    row_runs,
    sequences_of,
    spans_of,
    texts_of,
    tokens_of,
)
from ooc.prediction.tiles import NO_ANSWER, Predictions, Tile
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted

Kind = Any  # str, int, float, list[str] or list[float]
_SPAN_KINDS = {"start": int, "end": int, "label": str, "text": str, "probability": float}


class PredictionTable:
    """`kinds` has each column's name and type. A missing value is None, or NaN among floats."""

    def __init__(self, header: ModelHeader, request: PredictOptions) -> None:
        self._header, self._request = header, request
        self._names = LabelNames(answer_names(header), lambda name: name)
        self._in_sequences = header.recipe.sequences
        self._has_tokens = self._in_sequences and request.format == "text"
        self.inputs = 0  # the rows or sequences so far. Their number is the id where there is no other.
        value = "probability" if header.has_probabilities else "score"
        # The best label needs a column of its own where `label` may be something else.
        decides = header.multilabel or request.precision is not None or request.threshold is not None
        most = request.top if header.kind == "chain" else min(request.top, len(header.outcomes))
        self._ranks = range(0 if decides else 1, most)
        self.kinds: dict[str, Kind] = {"id": str}
        if request.spans:
            self.kinds |= _SPAN_KINDS
        else:
            self.kinds |= {"position": int} if self._in_sequences else {}
            self.kinds |= {"text": str} if self._has_tokens else {}
            self.kinds |= (
                {"label": list[str], value: list[float]} if header.multilabel else {"label": str, value: float}
            )
            for rank in self._ranks:
                self.kinds |= {f"label_{rank + 1}": str, f"{value}_{rank + 1}": float}
            self.kinds |= {f"p({label})": float for label in header.outcomes} if request.marginals else {}
            self.kinds |= {"because": str} if request.explain else {}
        self._kept = [
            name for name in dict.fromkeys(request.keep) if not name == "id" == (request.id or header.recipe.id)
        ]
        for name in self._kept:
            while name in self.kinds:  # such as the true label
                name = f"input_{name}"
            self.kinds[name] = str

    def pieces(self, predictions: Predictions) -> Iterator[list[Any]]:
        """The columns, in the order of `kinds`, some rows at a time."""
        tile = predictions.tile
        if tile.rows and (missing := [name for name in self._kept if name not in tile.batch.cells]):
            raise UsageError(f"--keep {quoted(missing[0])} is for a table's column, and {tile.batch.source} has none.")
        if self._request.spans:
            yield from self._span_pieces(predictions)
        else:
            yield from (self._piece(predictions, rows) for rows in row_runs(predictions, 0, tile.rows))
        self.inputs += tile.rows if tile.sequence_indptr is None else len(tile.sequence_indptr) - 1

    def _piece(self, found: Predictions, rows: slice) -> list[Any]:
        tile, numbers = found.tile, np.arange(rows.start, rows.stop)
        owners = numbers if tile.sequence_indptr is None else sequences_of(tile, numbers)
        columns: list[Any] = [self._ids(tile, rows, owners)]
        if self._in_sequences and tile.sequence_indptr is not None:
            columns.append((numbers - tile.sequence_indptr[owners] + 1).tolist())
        if self._has_tokens:
            columns.append(tokens_of(tile, rows.start, rows.stop))
        values = found.probabilities
        assert values is not None
        columns.append(of_each_row(found, rows, lambda run: self._names[found.given[run]]))
        columns.append(of_each_row(found, rows, lambda run: values[run].tolist()))
        for rank in self._ranks:
            columns += self._ranked(found, rows, owners if self._header.kind == "chain" else numbers, rank)
        if self._request.marginals and found.marginals is not None:
            columns += found.marginals[rows].T.tolist()
        if found.reasons is not None:
            columns.append(["; ".join(reason_fields(row, self._header.multilabel)) for row in found.reasons(rows)])
        return columns + [texts_of(tile.batch.cells[name], tile, rows) for name in self._kept]

    def _ranked(self, found: Predictions, rows: slice, owners: np.ndarray, rank: int) -> list[list[Any]]:
        assert found.top is not None and found.top_values is not None
        if rank >= found.top.shape[1]:  # short sequences have fewer paths
            return [[None] * len(owners), [np.nan] * len(owners)]
        values = found.top_values[owners, rank]
        return [self._names[np.where(np.isnan(values), NO_ANSWER, found.top[rows, rank])], values.tolist()]

    def _ids(self, tile: Tile, rows: slice, owners: np.ndarray) -> list[str]:
        if tile.batch.ids is None:
            return list(map(str, (self.inputs + 1 + owners).tolist()))
        return texts_of(tile.batch.ids, tile, rows)

    def _span_pieces(self, found: Predictions) -> Iterator[list[Any]]:
        tile, spans = found.tile, itertools.chain.from_iterable(spans_of(found))
        assert found.spans is not None
        for rows in row_runs(found, 0, tile.rows):
            firsts = found.spans.firsts[slice(*found.spans.firsts.searchsorted([rows.start, rows.stop]))]
            ids = self._ids(tile, rows, sequences_of(tile, np.arange(rows.start, rows.stop)))
            given = [ids, *(texts_of(tile.batch.cells[name], tile, rows) for name in self._kept)]
            ids, *kept = ([column[row] for row in (firsts - rows.start).tolist()] for column in given)
            own = list(itertools.islice(spans, len(firsts)))
            if own:
                yield [ids, *([span[field] for span in own] for field in range(len(Span._fields))), *kept]
