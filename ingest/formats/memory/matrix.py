"""A scipy or numpy matrix as input."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.memory.rows import MemorySource, as_weights, checked
from ooc_ingest.formats.tables.cells import LISTS
from ooc_ingest.formats.tables.columns import SAMPLE_ROWS
from ooc_ingest.formats.tables.label_forms import settle_labels


class MatrixSource(MemorySource):
    """As libsvm, with column j as the id j. A mapped array is read a batch at a time.

    `labels` may also be a 0/1 matrix with a column for each label. `lengths` cuts the rows into sequences.
    """

    def __init__(self, matrix: Any, labels: Any = None, weights: Any = None, lengths: Any = None) -> None:
        super().__init__("the matrix")
        self._matrix = _as_matrix(matrix)
        rows = self._matrix.shape[0]
        self._are_sets = getattr(labels, "ndim", 1) == 2  # once read from the matrix, they are no vectors
        if self._are_sets:
            labels = np.ravel(labels) if labels.shape[1] == 1 and not hasattr(labels, "tocsr") else label_sets(labels)
        self._labels = labels if labels is None or isinstance(labels, np.ndarray) else list(labels)
        self._weights = None if weights is None else as_weights(weights)
        for what, given in (("labels", self._labels), ("weights", self._weights)):
            if given is not None and len(given) != rows:
                raise DataError(f"The matrix has {rows:,} rows, and there are {len(given):,} {what}. Give one each.")
        self._bounds = None if lengths is None else np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
        if self._bounds is not None and (self._bounds[-1] != rows or (np.diff(self._bounds) < 0).any()):
            raise DataError(f"The sequences' lengths must be 0 or more, and add up to the matrix's {rows:,} rows.")

    def resolve(self, recipe: Recipe) -> Recipe:
        sample = [] if self._labels is None else list(self._labels[:SAMPLE_ROWS])
        several = any(isinstance(label, LISTS) for label in sample[:1])
        is_new = recipe.format == "auto"
        recipe = self.as_format(recipe, "libsvm", self._bounds is not None)
        if several and is_new and not self._are_sets:
            return settle_labels(recipe, sample)
        return replace(recipe, multilabel=recipe.multilabel or several)

    def read(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        matrix, (rows, width) = self._matrix, self._matrix.shape
        bounds = np.arange(rows + 1) if self._bounds is None else np.unique(self._bounds)
        filled = (bounds * width if isinstance(matrix, np.ndarray) else matrix.indptr[bounds]) + 4 * bounds
        first = 0
        while first < len(bounds) - 1:
            last = max(
                first + 1, int(np.searchsorted(filled, filled[first] + reading.batch_nonzeros, side="right")) - 1
            )
            start, stop = int(bounds[first]), int(bounds[last])
            indptr, ids, values = _rows_of(matrix, start, stop)
            keys, columns = (np.arange(width), ids) if width <= len(ids) else np.unique(ids, return_inverse=True)
            labels = [None] * (stop - start) if self._labels is None else self._labels[start:stop]
            batch = Batch(
                indptr,
                columns.astype(np.uint32),
                values.astype(np.float64),
                keys.astype(np.uint64),
                None,
                indptr,
                indptr,
                [],
                weights=None if self._weights is None else self._weights[start:stop],
                sequence_indptr=None if self._bounds is None else bounds[first : last + 1] - start,
                source=self.name,
                lines=np.arange(start + 1, stop + 1),
            )
            labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
            yield checked(batch, labels, reading, {}, None if self._are_sets else recipe)
            first = last


def _as_matrix(matrix: Any) -> Any:
    """CSR, or an array."""
    try:
        if not hasattr(matrix, "tocsr"):
            matrix = np.asarray(matrix)
            matrix = matrix.astype(np.float64) if matrix.dtype.kind == "O" else matrix
    except (TypeError, ValueError) as error:
        raise DataError(f"The matrix is not a table of numbers ({error}). Give strings in a data frame.") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "iufb":
        raise DataError(
            f"The matrix holds {matrix.dtype} in the shape {matrix.shape}. Give real numbers, as rows by features."
        )
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def _rows_of(matrix: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(matrix, np.ndarray):
        rows, ids = np.nonzero(matrix[start:stop])
        return np.searchsorted(rows, np.arange(stop - start + 1)), ids, matrix[start:stop][rows, ids]
    low, high = matrix.indptr[start], matrix.indptr[stop]
    return matrix.indptr[start : stop + 1].astype(np.int64) - low, matrix.indices[low:high], matrix.data[low:high]


def label_sets(indicator: Any) -> list[list[int]]:
    """The columns that are set in each row of a 0/1 matrix."""
    indicator = _as_matrix(indicator)
    indptr, ids, values = _rows_of(indicator, 0, indicator.shape[0])
    if not np.isin(values, (0, 1)).all():
        raise DataError("The labels are a matrix with values other than 0 and 1. Give a list of labels for each row.")
    return [ids[low:high][values[low:high] != 0].tolist() for low, high in pairwise(indptr)]
