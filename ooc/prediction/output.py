"""Predictions as lines of text or of JSON, in pieces of bounded size."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator

import numpy as np

from ooc.model.header import ModelHeader
from ooc.prediction.predictor import Predictions
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import printable

_PIECE_FIELDS = 1 << 15
_PIECE_CHARACTERS = 1 << 18


def _spans(predictions: Predictions, start: int, stop: int) -> Iterator[slice]:
    """Runs of rows whose Python objects take a few MB."""
    extras = [array.shape[1] for array in (predictions.top, predictions.marginals) if array is not None]
    largest_set = (
        1
        if predictions.label_indptr is None
        else int(np.diff(predictions.label_indptr[start : stop + 1]).max(initial=1))
    )
    step = max(_PIECE_FIELDS // (max(largest_set, 1) + sum(extras)), 1)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def _labels(predictions: Predictions, rows: slice, names: np.ndarray, separator: str) -> list[str]:
    """Each row's label, or its set joined by `separator`."""
    if predictions.label_indptr is None:
        return names[predictions.labels[rows]].tolist()
    indptr = predictions.label_indptr[rows.start : rows.stop + 1]
    chosen = names[predictions.labels[indptr[0] : indptr[-1]]].tolist()
    return [separator.join(chosen[a:b]) for a, b in itertools.pairwise((indptr - indptr[0]).tolist())]


class TextLines:
    """[row as written] label [top LABEL:VALUE...] [marginal LABEL:PROBABILITY...]"""

    def __init__(self, header: ModelHeader, echo: bool, on_terminal: bool) -> None:
        self._names = np.array([printable(name) for name in header.outcomes], object)
        self._marginals_form = "".join(f"\t{name.replace('%', '%%')}:%.6g" for name in self._names)
        self._separator = header.recipe.label_sep or ","
        self._is_chain = header.kind == "chain"
        self._echo, self._on_terminal = echo, on_terminal
        self._spaced = header.recipe.format == "conll"

    def pieces(self, predictions: Predictions) -> Iterator[str]:
        bounds = predictions.sequence_indptr
        for rows in _spans(predictions, 0, predictions.stop - predictions.start):
            lines = _labels(predictions, rows, self._names, self._separator)
            if self._echo:
                lines = list(map(self._echoed, self._input_rows(predictions, rows), lines))
            if predictions.top is not None:
                lines = list(map(str.__add__, lines, self._top_fields(predictions, rows)))
            if predictions.marginals is not None:
                fields = (self._marginals_form % tuple(row) for row in predictions.marginals[rows].tolist())
                lines = list(map(str.__add__, lines, fields))
            if bounds is not None:
                for end in bounds[(bounds > rows.start) & (bounds <= rows.stop)].tolist():
                    lines[end - 1 - rows.start] += "\n"
            yield "\n".join(lines) + "\n"

    def _input_rows(self, predictions: Predictions, rows: slice) -> list[str]:
        text = predictions.batch.text
        if text is None:
            raise UsageError(f"{predictions.batch.source} has no lines of text for --echo to print. Leave it out.")
        offsets = text.offsets[predictions.start + rows.start : predictions.start + rows.stop + 1]
        data = text.data[offsets[0] : offsets[-1]].tobytes()
        return [data[a:b].decode() for a, b in itertools.pairwise((offsets - offsets[0]).tolist())]

    def _echoed(self, row: str, label: str) -> str:
        """conlleval splits on one character, so columns that spaces separate get a space."""
        if self._on_terminal:
            row = "\t".join(map(printable, row.split("\t")))
        if self._spaced:
            row = row.rstrip(" \t")
        return f"{row} {label}" if self._spaced and "\t" not in row else f"{row}\t{label}"

    def _top_fields(self, predictions: Predictions, rows: slice) -> Iterator[str]:
        assert predictions.top is not None and predictions.top_values is not None
        owners = np.arange(rows.start, rows.stop)
        if self._is_chain and predictions.sequence_indptr is not None:
            owners = np.searchsorted(predictions.sequence_indptr, owners, "right") - 1
        for names, values in zip(
            self._names[predictions.top[rows]].tolist(), predictions.top_values[owners].tolist(), strict=True
        ):
            yield "".join(
                [f"\t{name}:{value:.6g}" for name, value in zip(names, values, strict=True) if value == value]
            )


class JsonLines:
    """An object for each row, or for each sequence. Written by hand, as one sequence's may not fit in memory."""

    def __init__(self, header: ModelHeader) -> None:
        self._names = np.array([json.dumps(name) for name in header.outcomes], object)
        self._marginals_form = "{" + ", ".join(f"{name.replace('%', '%%')}: %r" for name in self._names) + "}"
        self._value = "probability" if header.has_probabilities else "score"
        self._is_chain = header.kind == "chain"
        self._multilabel = header.multilabel

    def pieces(self, predictions: Predictions) -> Iterator[str]:
        if predictions.sequence_indptr is None:
            for rows in _spans(predictions, 0, predictions.stop - predictions.start):
                yield "\n".join(self._row_objects(predictions, rows)) + "\n"
            return
        held: list[str] = []
        size = 0
        for sequence, (start, stop) in enumerate(itertools.pairwise(predictions.sequence_indptr.tolist())):
            for part in self._sequence_parts(predictions, sequence, start, stop):
                held.append(part)
                size += len(part)
                if size > _PIECE_CHARACTERS:
                    yield "".join(held)
                    held, size = [], 0
        yield "".join(held)

    def _row_objects(self, predictions: Predictions, rows: slice) -> list[str]:
        form = '{"labels": [%s]' if self._multilabel else '{"label": %s'
        objects = [form % labels for labels in _labels(predictions, rows, self._names, ", ")]
        if predictions.top is not None and predictions.top_values is not None:
            entry = f'{{"label": %s, "{self._value}": %r}}'
            names, values = self._names[predictions.top[rows]].tolist(), predictions.top_values[rows].tolist()
            tops = (
                ', "top": [' + ", ".join([entry % pair for pair in zip(*row, strict=True)]) + "]"
                for row in zip(names, values, strict=True)
            )
            objects = list(map(str.__add__, objects, tops))
        if predictions.marginals is not None:
            objects = [
                f'{a}, "marginals": {b}' for a, b in zip(objects, self._marginals(predictions, rows), strict=True)
            ]
        return [text + "}" for text in objects]

    def _marginals(self, predictions: Predictions, rows: slice) -> list[str]:
        assert predictions.marginals is not None
        return [self._marginals_form % tuple(row) for row in predictions.marginals[rows].tolist()]

    def _sequence_parts(self, predictions: Predictions, sequence: int, start: int, stop: int) -> Iterator[str]:
        labels = _labels(predictions, slice(start, stop), self._names, ", ")
        yield '{"labels": [' + ", ".join([f"[{item}]" for item in labels] if self._multilabel else labels) + "]"
        if predictions.top is not None and not self._is_chain:  # each item has its own best labels
            spans = _spans(predictions, start, stop)
            yield from _listed("items", (", ".join(self._row_objects(predictions, rows)) for rows in spans))
        elif predictions.top is not None and predictions.top_values is not None:
            paths = (
                f'{{"labels": [{", ".join(self._names[path].tolist())}], "probability": {value!r}}}'
                for path, value in zip(
                    predictions.top[start:stop].T, predictions.top_values[sequence].tolist(), strict=True
                )
                if value == value
            )
            yield from _listed("top", paths)
        if predictions.marginals is not None:
            spans = _spans(predictions, start, stop)
            yield from _listed("marginals", (", ".join(self._marginals(predictions, rows)) for rows in spans))
        yield "}\n"


def _listed(key: str, parts: Iterable[str]) -> Iterator[str]:
    yield f', "{key}": ['
    for index, part in enumerate(parts):
        yield ", " + part if index else part
    yield "]"
