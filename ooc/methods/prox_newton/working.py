"""The working columns of a block of labels, and the matrix that they are taken from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ooc.methods.prox_newton.column_passes import ColumnRun, Coordinates
from ooc.penalties.base import Penalty


class Part(NamedTuple):
    """The selected columns that lie in one run of the matrix."""

    among: slice  # of the selected columns
    places: np.ndarray  # int64: in the run
    load: Callable[[], ColumnRun]


class ColumnReader(Protocol):
    """The scaled problem's matrix. Each block of labels has a reader of its own."""

    intercept: int  # the unpenalised column, or -1
    lengths: np.ndarray  # each column's non-zeros
    reach: np.ndarray  # a bound on each column's |gradient|. 0 where another column stands for it

    def runs(self, wanted: np.ndarray) -> Iterator[tuple[slice, ColumnRun]]:
        """Each run that has a wanted column, with the columns that it holds."""

    def select(self, columns: np.ndarray) -> list[Part]:
        """Prepare to read these ascending columns. The parts from earlier calls become invalid."""


class WorkingColumns:
    """Ascending columns and their weights [columns, labels]. Every other weight is 0."""

    def __init__(self, reader: ColumnReader, penalty: Penalty, columns: np.ndarray, weights: np.ndarray) -> None:
        self._reader, self._penalty, self.columns, self.weights = reader, penalty, columns, weights
        self.penalised = (columns != reader.intercept).astype(np.float64)
        self.nonzeros = int(reader.lengths[columns].sum())
        self.moved, self.previous, self.gradient, self.curvature, self.coupling = np.empty((5, *weights.shape))
        arrays = weights, self.moved, self.previous, self.gradient, self.curvature, self.coupling
        self.parts = [  # how to read a run, its working columns, and which of those are penalised
            (
                part.load,
                Coordinates(part.places, *(array[part.among] for array in arrays)),
                np.flatnonzero(self.penalised[part.among]),
            )
            for part in reader.select(columns)
        ]

    def penalty(self, weights: np.ndarray) -> np.ndarray:
        """Each label's, for weights on these columns."""
        value = self._penalty.l1 * (self.penalised @ np.abs(weights))
        return value + self._penalty.l2 / 2 * (self.penalised @ weights**2) if self._penalty.l2 else value

    def joined(self, entering: np.ndarray) -> WorkingColumns:
        columns = np.sort(np.concatenate([self.columns, entering]))
        weights = np.zeros((len(columns), self.weights.shape[1]))
        weights[columns.searchsorted(self.columns)] = self.weights
        return WorkingColumns(self._reader, self._penalty, columns, weights)

    def subset(self, keep: np.ndarray) -> WorkingColumns:
        """Keep the columns in a mask, with their derivatives."""
        kept = WorkingColumns(self._reader, self._penalty, self.columns[keep], self.weights[keep])
        kept.gradient[:], kept.curvature[:] = self.gradient[keep], self.curvature[keep]
        kept.coupling[:] = self.coupling[keep]
        return kept
