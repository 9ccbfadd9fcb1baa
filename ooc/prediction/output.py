"""Predictions as lines of text or of JSON, in pieces of bounded size."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator
from functools import cached_property
from json.encoder import encode_basestring_ascii

import numpy as np

from ooc.model.header import ModelHeader
from ooc.prediction.abstention import answer_names
from ooc.prediction.fields import (
    LabelNames,
    Span,
    in_set,
    joined_labels,
    reason_fields,
    row_runs,
    sequences_of,
    spans_of,
    texts_of,
    tokens_of,
)
from ooc.prediction.tiles import Predictions, Reason
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import printable

_PIECE_CHARACTERS = 1 << 18


def _ranked(names: list[list[str]], values: list[np.ndarray], entry: str, separator: str) -> list[str]:
    """Each row's best labels, each with its `values`, in the format `entry`. A NaN marks the end of a shorter list."""
    width, step = values[0].shape[1], 1 + len(values)
    fields: list[object] = [None] * (step * values[0].size)
    fields[::step] = itertools.chain.from_iterable(names)
    for place, array in enumerate(values, 1):
        fields[place::step] = array.ravel().tolist()
    counts = (width - np.isnan(values[0]).sum(axis=1)).tolist()
    forms = {count: separator.join([entry] * count) for count in set(counts)}
    return [forms[n] % tuple(fields[at : at + step * n]) for at, n in zip(itertools.count(0, step * width), counts)]


def _probabilities(predictions: Predictions, rows: slice) -> list[str]:
    """As JSON: that of each row's answer, or those of its set joined by commas."""
    assert predictions.probabilities is not None
    if predictions.label_indptr is None:
        return json.dumps(predictions.probabilities[rows].tolist())[1:-1].replace("NaN", "null").split(", ")
    indptr = predictions.label_indptr[rows.start : rows.stop + 1].tolist()
    return [json.dumps(predictions.probabilities[a:b].tolist())[1:-1] for a, b in itertools.pairwise(indptr)]


class TextLines:
    """[id] [row as written] label [top LABEL:VALUE...] [marginal LABEL:PROBABILITY...] [FEATURE:+CONTRIBUTION...]"""

    def __init__(self, header: ModelHeader, echo: bool, on_terminal: bool) -> None:
        self._names = LabelNames(answer_names(header), self._spell)
        self._outcomes = len(header.outcomes)
        self._separator = header.recipe.label_sep or ","
        self._is_chain, self._multilabel = header.kind == "chain", header.multilabel
        self._echo, self._on_terminal = echo, on_terminal
        self._spaced = header.recipe.format == "conll"

    def _spell(self, label: str | None) -> str:
        return printable(in_set(label, self._separator) if label and self._multilabel else label or "")

    @cached_property
    def _marginals_form(self) -> str:
        return "".join(f"\t{name}:%.6g" for name in self._names.forms(self._outcomes))

    def pieces(self, predictions: Predictions) -> Iterator[str]:
        tile = predictions.tile
        batch, bounds = tile.batch, tile.sequence_indptr
        if predictions.spans is not None:
            yield from self._span_lines(predictions)
            return
        if not tile.rows:  # an empty sequence still ends
            yield "\n"
        for rows in row_runs(predictions, 0, tile.rows):
            lines = joined_labels(predictions, rows, self._names, self._separator)
            if self._echo:
                if batch.text is None:
                    raise UsageError(f"{batch.source} has no lines of text for --echo to print. Leave it out.")
                lines = list(map(self._echoed, texts_of(batch.text, tile, rows), lines))
            if batch.ids is not None:
                ids = texts_of(batch.ids, tile, rows)
                ids = ids if "".join(ids).isprintable() else list(map(printable, ids))
                lines = list(map("\t".join, zip(ids, lines, strict=True)))
            if predictions.top is not None:
                lines = list(map(str.__add__, lines, self._top_fields(predictions, rows)))
            if predictions.marginals is not None:
                fields = (self._marginals_form % tuple(row) for row in predictions.marginals[rows].tolist())
                lines = list(map(str.__add__, lines, fields))
            if predictions.reasons is not None:
                lines = list(map(str.__add__, lines, map(self._reason_fields, predictions.reasons(rows))))
            if bounds is not None:
                for end in bounds[(bounds > rows.start) & (bounds <= rows.stop)].tolist():
                    lines[end - 1 - rows.start] += "\n"
            yield "\n".join(lines) + "\n"

    def _span_lines(self, predictions: Predictions) -> Iterator[str]:
        """[id] start end label text probability, and an empty line after each sequence."""
        tile, lines = predictions.tile, []
        assert tile.sequence_indptr is not None
        for first, spans in zip(tile.sequence_indptr.tolist(), spans_of(predictions), strict=False):
            ids = tile.batch.ids
            lead = f"{printable(ids[tile.start + first])}\t" if spans and ids is not None else ""
            for start, end, label, text, probability in spans:
                lines.append(f"{lead}{start}\t{end}\t{printable(label)}\t{printable(text or '')}\t{probability:.6g}\n")
            lines.append("\n")
        yield "".join(lines)

    def _reason_fields(self, reasons: list[Reason]) -> str:
        return "".join([f"\t{printable(field)}" for field in reason_fields(reasons, self._multilabel)])

    def _echoed(self, row: str, label: str) -> str:
        """conlleval splits on one character, so columns that spaces separate get a space."""
        if self._on_terminal:
            row = "\t".join(map(printable, row.split("\t")))
        if self._spaced:
            row = row.rstrip(" \t")
        return f"{row} {label}" if self._spaced and "\t" not in row else f"{row}\t{label}"

    def _top_fields(self, predictions: Predictions, rows: slice) -> list[str]:
        assert predictions.top is not None and predictions.top_values is not None
        owners = np.arange(rows.start, rows.stop)
        if self._is_chain and predictions.tile.sequence_indptr is not None:
            owners = sequences_of(predictions.tile, owners)
        return _ranked(self._names[predictions.top[rows]], [predictions.top_values[owners]], "\t%s:%.6g", "")


class JsonLines:
    """An object for each row, or for each sequence. Written by hand, as one sequence's may not fit in memory."""

    def __init__(self, header: ModelHeader) -> None:
        self._names = LabelNames(answer_names(header), json.dumps)
        self._outcomes = len(header.outcomes)
        self._has_probabilities = header.has_probabilities
        self._has_scores = header.loss.link is None and not header.is_label_tree
        self._is_chain = header.kind == "chain"
        self._multilabel = header.multilabel
        self._items_have_ids = header.recipe.format == "vw"

    @cached_property
    def _marginals_form(self) -> str:
        return "{" + ", ".join(f"{name}: %r" for name in self._names.forms(self._outcomes)) + "}"

    def pieces(self, predictions: Predictions) -> Iterator[str]:
        tile = predictions.tile
        if tile.sequence_indptr is None:
            for rows in row_runs(predictions, 0, tile.rows):
                yield "\n".join(self._row_objects(predictions, rows, whole=True)) + "\n"
            return
        held: list[str] = []
        size = 0
        # One stream for the tile, since each call to find reasons has a fixed cost.
        because = (text for rows in row_runs(predictions, 0, tile.rows) for text in self._because(predictions, rows))
        spans = iter(()) if predictions.spans is None else spans_of(predictions)
        for sequence, (start, stop) in enumerate(itertools.pairwise(tile.sequence_indptr.tolist())):
            for part in self._sequence_parts(predictions, sequence, start, stop, because, next(spans, None)):
                held.append(part)
                size += len(part)
                if size > _PIECE_CHARACTERS:
                    yield "".join(held)
                    held, size = [], 0
        yield "".join(held)

    def _row_objects(self, predictions: Predictions, rows: slice, whole: bool) -> list[str]:
        """An item of a sequence is not `whole`: its id and reasons are with the sequence's."""
        labels = joined_labels(predictions, rows, self._names, ", ")
        members = {'"labels": [%s]' if self._multilabel else '"label": %s': labels}
        if whole and (ids := predictions.tile.batch.ids) is not None:
            members = {'"id": %s': list(map(encode_basestring_ascii, texts_of(ids, predictions.tile, rows)))} | members
        if predictions.probabilities is not None:
            key = '"probabilities": [%s]' if self._multilabel else '"probability": %s'
            members[key] = _probabilities(predictions, rows)
        if predictions.top is not None:
            members['"top": [%s]'] = self._top_objects(predictions, rows)
        if predictions.marginals is not None:
            members['"marginals": %s'] = self._marginals(predictions, rows)
        if whole and predictions.reasons is not None:
            members['"because": %s'] = self._because(predictions, rows)
        return list(map(("{" + ", ".join(members) + "}").__mod__, zip(*members.values(), strict=True)))

    def _top_objects(self, predictions: Predictions, rows: slice) -> list[str]:
        assert predictions.top is not None and predictions.top_values is not None
        columns = {"probability": predictions.top_values[rows]} if self._has_probabilities else {}
        if self._has_scores and predictions.top_scores is not None:
            columns["score"] = predictions.top_scores[rows]
        entry = '{"label": %s' + "".join(f', "{key}": %r' for key in columns) + "}"
        return _ranked(self._names[predictions.top[rows]], list(columns.values()), entry, ", ")

    def _because(self, predictions: Predictions, rows: slice) -> list[str]:
        assert predictions.reasons is not None
        first = 0 if self._multilabel else 1
        return [
            json.dumps([dict(zip(Reason._fields[first:], reason[first:], strict=True)) for reason in reasons])
            for reasons in predictions.reasons(rows)
        ]

    def _marginals(self, predictions: Predictions, rows: slice) -> list[str]:
        assert predictions.marginals is not None
        return [self._marginals_form % tuple(row) for row in predictions.marginals[rows].tolist()]

    def _sequence_parts(
        self,
        predictions: Predictions,
        sequence: int,
        start: int,
        stop: int,
        because: Iterator[str],
        spans: list[Span] | None,
    ) -> Iterator[str]:
        yield "{"
        if (ids := predictions.tile.batch.ids) is not None:
            texts = texts_of(ids, predictions.tile, slice(start, stop if self._items_have_ids else start + 1))
            yield f'"id": {json.dumps(texts if self._items_have_ids else texts[0])}, '
        labels = joined_labels(predictions, slice(start, stop), self._names, ", ")
        yield '"labels": [' + ", ".join([f"[{item}]" for item in labels] if self._multilabel else labels) + "]"
        if predictions.tile.batch.token_spans is not None:
            yield f', "tokens": {json.dumps(tokens_of(predictions.tile, start, stop))}'
        if spans is not None:
            yield from _listed("spans", (json.dumps(span._asdict()) for span in spans))
        if predictions.probabilities is not None:
            values = _probabilities(predictions, slice(start, stop))
            yield from _listed("probabilities", (f"[{item}]" for item in values) if self._multilabel else values)
        if predictions.top is not None and not self._is_chain:  # each item has its own best labels
            runs = row_runs(predictions, start, stop)
            yield from _listed("items", (", ".join(self._row_objects(predictions, rows, whole=False)) for rows in runs))
        elif predictions.top is not None and predictions.top_values is not None:
            paths = (
                f'{{"labels": [{", ".join(self._names[path])}], "probability": {value!r}}}'
                for path, value in zip(
                    predictions.top[start:stop].T, predictions.top_values[sequence].tolist(), strict=True
                )
                if value == value
            )
            yield from _listed("top", paths)
        if predictions.marginals is not None:
            runs = row_runs(predictions, start, stop)
            yield from _listed("marginals", (", ".join(self._marginals(predictions, rows)) for rows in runs))
        if predictions.reasons is not None:
            yield from _listed("because", itertools.islice(because, stop - start))
        yield "}\n"


def _listed(key: str, parts: Iterable[str]) -> Iterator[str]:
    yield f', "{key}": ['
    for index, part in enumerate(parts):
        yield ", " + part if index else part
    yield "]"
