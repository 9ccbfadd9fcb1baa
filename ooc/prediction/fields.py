"""A tile's labels, ids and chunks as Python values, some rows at a time, for every form of output."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ooc.prediction.tiles import Predictions, Reason, Tile
from ooc_ingest.base.batch import Strings

_PIECE_FIELDS = 1 << 15


class LabelNames:
    """Labels as they are printed. Each is spelt when it is first needed, as a run may need few of very many."""

    def __init__(self, names: Sequence[Any], spell: Callable[[Any], Any]) -> None:
        self._names, self._spell = names, spell
        self._spelt, self._done = np.empty(len(names), object), np.zeros(len(names), bool)

    def __getitem__(self, labels: np.ndarray) -> list:
        if not (done := self._done[labels]).all():
            new = np.unique(labels[~done])
            self._spelt[new] = np.array([self._spell(self._names[label]) for label in new.tolist()], object)
            self._done[new] = True
        return self._spelt[labels].tolist()

    def forms(self, count: int) -> Iterator[str]:
        """The first `count` names, as the text of a format for the % operator."""
        return (self._spell(name).replace("%", "%%") for name in self._names[:count])


def row_runs(predictions: Predictions, start: int, stop: int) -> Iterator[slice]:
    """Runs of rows whose Python objects take a few MB."""
    extras = [array.shape[1] for array in (predictions.top, predictions.marginals) if array is not None]
    indptr = predictions.label_indptr
    largest_set = 1 if indptr is None else int(np.diff(indptr[start : stop + 1]).max(initial=1))
    step = max(_PIECE_FIELDS // (largest_set * (1 + 2 * predictions.most_reasons) + sum(extras) + 1), 1)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def texts_of(strings: Strings, tile: Tile, rows: slice) -> list[str]:
    """Those of some rows of a tile, among a string for each row of its batch."""
    offsets = strings.offsets[tile.start + rows.start : tile.start + rows.stop + 1]
    data, offsets = strings.data[offsets[0] : offsets[-1]], offsets - offsets[0]
    if len(offsets) > 16 and data.all():  # one split is much quicker than a slice for each
        return np.insert(data, offsets[1:-1], 0).tobytes().decode().split("\0")
    whole = data.tobytes()
    return [whole[start:stop].decode() for start, stop in itertools.pairwise(offsets.tolist())]


def of_each_row(predictions: Predictions, rows: slice, convert: Callable[[slice], list[Any]]) -> list[Any]:
    """A value for each row's label, or a list of them for its set. `convert` makes those of a run of the labels."""
    if predictions.label_indptr is None:
        return convert(rows)
    indptr = predictions.label_indptr[rows.start : rows.stop + 1]
    values = convert(slice(indptr[0], indptr[-1]))
    return [values[start:stop] for start, stop in itertools.pairwise((indptr - indptr[0]).tolist())]


def joined_labels(predictions: Predictions, rows: slice, names: LabelNames, separator: str) -> list[str]:
    """Each row's label, or its set joined by `separator`."""
    labels = of_each_row(predictions, rows, lambda run: names[predictions.given[run]])
    return labels if predictions.label_indptr is None else list(map(separator.join, labels))


def in_set(label: str, separator: str) -> str:
    """A label that holds the separator is quoted as in a CSV, so that a set can be split again."""
    return '"' + label.replace('"', '""') + '"' if separator in label else label


def reason_fields(reasons: list[Reason], multilabel: bool) -> list[str]:
    form = "{0}:{1}:{2:+.6g}" if multilabel else "{1}:{2:+.6g}"
    return [form.format(*reason) for reason in reasons]


def sequences_of(tile: Tile, rows: np.ndarray) -> np.ndarray:
    """The number in the tile of the sequence that each row is in."""
    assert tile.sequence_indptr is not None
    return tile.sequence_indptr.searchsorted(rows, "right") - 1


class Span(NamedTuple):
    """A chunk. In running text `start` and `end` count characters, and otherwise items. `end` is just past it."""

    start: int
    end: int
    label: str
    text: str | None  # None if the input has no tokens
    probability: float


def spans_of(predictions: Predictions) -> Iterator[list[Span]]:
    """Those of each of the tile's sequences."""
    tile, found = predictions.tile, predictions.spans
    assert tile.sequence_indptr is not None and found is not None
    batch, cuts = tile.batch, found.firsts.searchsorted(tile.sequence_indptr).tolist()
    for first_row, (start, stop) in zip(tile.sequence_indptr.tolist(), itertools.pairwise(cuts), strict=False):
        firsts, lasts = found.firsts[start:stop], found.lasts[start:stop]
        starts, ends = (firsts - first_row).tolist(), (lasts - first_row + 1).tolist()
        texts: list[Any] = [None] * len(starts)
        if starts and batch.token_spans is not None:
            sentence = _sentence(tile, first_row)
            starts, ends = (
                batch.token_spans[tile.start + rows, side].tolist() for side, rows in enumerate((firsts, lasts))
            )
            texts = [sentence[begin:end] for begin, end in zip(starts, ends, strict=True)]
        elif starts and batch.text is not None:
            lines = texts_of(batch.text, tile, slice(first_row, first_row + ends[-1]))
            tokens = [(line.split(maxsplit=1) or [""])[0] for line in lines]
            texts = [" ".join(tokens[begin:end]) for begin, end in zip(starts, ends, strict=True)]
        yield list(map(Span, starts, ends, found.labels[start:stop], texts, found.probabilities[start:stop].tolist()))


def tokens_of(tile: Tile, start: int, stop: int) -> list[str]:
    """Those of some rows of running text."""
    assert tile.batch.token_spans is not None and tile.sequence_indptr is not None
    inner = tile.sequence_indptr[(tile.sequence_indptr > start) & (tile.sequence_indptr < stop)].tolist()
    tokens = []
    for first, last in itertools.pairwise([start, *inner, stop] if start < stop else []):
        sentence, places = _sentence(tile, first), tile.batch.token_spans[tile.start + first : tile.start + last]
        tokens += [sentence[begin:end] for begin, end in places.tolist()]
    return tokens


def _sentence(tile: Tile, row: int) -> str:
    assert tile.batch.sentences is not None and tile.batch.sequence_indptr is not None
    return tile.batch.sentences[int(tile.batch.sequence_indptr.searchsorted(tile.start + row, "right")) - 1]
