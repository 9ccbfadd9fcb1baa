"""A tile is a run of a batch's rows that is small enough to predict at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.sizes import MB

CACHED_TILE_BYTES = 4 * MB
NO_ANSWER = -1


class ShortOfMemory(BudgetError):
    """`missing` more bytes would do. A caller that knows the whole budget can name a better one."""

    def __init__(self, subject: str, missing: int) -> None:
        self.subject, self.missing = subject, missing
        super().__init__(f"{subject} doesn't fit in the memory allowed. Raise --memory by {missing // MB + 1}MB.")


class Tile(NamedTuple):
    """The rows from `start` to `stop` of a batch: whole sequences."""

    batch: Batch
    start: int
    stop: int
    sequence_indptr: np.ndarray | None  # int64, from 0

    @classmethod
    def of(cls, batch: Batch) -> Tile:
        bounds = batch.sequence_indptr
        return cls(batch, 0, batch.rows, None if bounds is None else bounds.astype(np.int64))

    @property
    def rows(self) -> int:
        return self.stop - self.start

    def split(self, rows: int) -> Iterator[Tile]:
        """Tiles of at most `rows` rows, unless one row or sequence is more."""
        batch, start, stop, bounds = self
        rows = max(rows, 1)
        if stop - start <= rows:
            yield self
            return
        if bounds is None:
            yield from (Tile(batch, first, min(first + rows, stop), None) for first in range(start, stop, rows))
            return
        first = 0
        while first < len(bounds) - 1:
            last = max(first + 1, int(np.searchsorted(bounds, bounds[first] + rows, "right")) - 1)
            part = bounds[first : last + 1]
            yield Tile(batch, start + int(part[0]), start + int(part[-1]), part - part[0])
            first = last

    def too_large(self, missing: int) -> ShortOfMemory:
        """The refusal of a tile that can't be split further."""
        what = "this row" if self.sequence_indptr is None else f"this sequence of {self.rows:,} items"
        return ShortOfMemory(f"{row_place(self.batch, self.start)}: predicting {what}", missing)


class Reason(NamedTuple):
    """What a feature adds to a label's score."""

    label: str
    feature: str
    contribution: float


class Spans(NamedTuple):
    """The chunks that a chain's best paths mark, in order."""

    firsts: np.ndarray  # rows of the tile
    lasts: np.ndarray
    labels: np.ndarray  # their types, as objects
    probabilities: np.ndarray

    def where(self, kept: np.ndarray) -> Spans:
        return Spans._make(array[kept] for array in self)


@dataclass
class Predictions:
    """The answers for a tile. Labels index the model's outcomes.

    `top_values` is NaN where a sequence has no further path, or a label tree's beam no further label.
    """

    tile: Tile
    labels: np.ndarray  # one a row, or each row's set in ascending order
    label_indptr: np.ndarray | None = None  # int64 [rows + 1], for sets
    scores: np.ndarray | None = None  # [rows, outcomes]; not for a chain
    margins: np.ndarray | None = None  # with the scores of label sets: how far each label is above its threshold
    probabilities: np.ndarray | None = None  # of each label that is given; NaN for no answer
    # Under --precision, with one label a row: its label, NO_ANSWER, or an ancestor, numbered after the outcomes.
    answers: np.ndarray | None = None
    marginals: np.ndarray | None = None  # [rows, outcomes]
    top: np.ndarray | None = None  # int32 [rows, K]; for a chain, column k is the k-th best path
    top_values: np.ndarray | None = None  # probabilities or scores, [rows, K] or a chain's [sequences, K]
    top_scores: np.ndarray | None = None  # [rows, K]: a linear model's scores, or a label tree's costs
    spans: Spans | None = None
    reasons: Callable[[slice], list[list[Reason]]] | None = None  # of some rows, since all might not fit
    most_reasons: int = 0  # for one label of one row

    @property
    def given(self) -> np.ndarray:
        """The labels that are shown."""
        return self.labels if self.answers is None else self.answers

    def pairs(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The (row, label) pairs that are predicted for some of the tile's rows."""
        numbers = np.arange(rows.start, rows.stop)
        if self.label_indptr is None:
            return numbers, self.labels[rows]
        indptr = self.label_indptr[rows.start : rows.stop + 1]
        return np.repeat(numbers, np.diff(indptr)), self.labels[indptr[0] : indptr[-1]]


def row_place(batch: Batch, row: int) -> str:
    """Where a row is in the input, for a message."""
    source = batch.source or "The input"
    return source if batch.lines is None else f"{source}, line {batch.lines[row]}"
