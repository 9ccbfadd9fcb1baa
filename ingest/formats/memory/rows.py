"""What the inputs in memory share: rows beside their labels and weights, in chunks, and the refusal of bad ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_rows, unit_indptr
from ooc_ingest.formats.numbers import FLOAT32_MAX
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.labels import row_labels
from ooc_ingest.formats.tables.values import BAD_WEIGHT, bad_weights

_END = object()
_ROW_COST = 8  # so that rows with no features fill a chunk too


class MemorySource(Source):
    def as_format(self, recipe: Recipe, name: str, sequences: bool = False) -> Recipe:
        """The recipe of a file of that format, so that a model takes such files too."""
        if recipe.sequences and not sequences:
            raise UsageError(f"The recipe is for sequences, and there are none in {self.name}. Give sequences.")
        if recipe.boundaries and not sequences:
            raise UsageError(
                f"boundaries marks the ends of sequences, and there are none in {self.name}. Leave it out."
            )
        return replace(recipe, format=name if recipe.format == "auto" else recipe.format, sequences=sequences)


class Chunk(NamedTuple):
    items: list[Any]
    labels: list[Any]
    weights: np.ndarray | None  # float64
    first: int  # the first item's number, from 1


def beside(
    items: Iterable[Any], labels: Iterable[Any] | None, weights: Any, name: str
) -> Iterator[tuple[Any, Any, Any]]:
    """Each item with its label and weight, or None where there are none."""
    next_label, next_weight = (repeat(None) if given is None else iter(given) for given in (labels, weights))
    for item in items:
        label, weight = next(next_label, _END), next(next_weight, _END)
        if label is _END or weight is _END:
            raise DataError(f"There are too few {'labels' if label is _END else 'weights'} for {name}. Give one each.")
        yield item, label, weight
    for what, given, rest in (("labels", labels, next_label), ("weights", weights, next_weight)):
        if given is not None and next(rest, _END) is not _END:
            raise DataError(f"There are too many {what} for {name}. Give one each.")


def peeked(items: Iterable[Any], count: int) -> tuple[Iterable[Any], list[Any]]:
    """The items again, and the first of them."""
    rest = iter(items)
    first = list(islice(rest, count))
    return chain(first, rest) if rest is items else items, first


def chunks(rows: Iterable[tuple[Any, Any, Any]], size: int, size_of: Callable[[Any], int]) -> Iterator[Chunk]:
    held: list[tuple[Any, Any, Any]] = []
    first, filled = 1, 0
    for row in rows:
        held.append(row)
        filled += size_of(row[0]) + _ROW_COST
        if filled >= size:
            yield _chunk(held, first)
            held, first, filled = [], first + len(held), 0
    if held:
        yield _chunk(held, first)


def _chunk(rows: list[tuple[Any, Any, Any]], first: int) -> Chunk:
    items, labels, weights = map(list, zip(*rows, strict=True))
    if all(weight is None for weight in weights):
        return Chunk(items, labels, None, first)
    return Chunk(items, labels, as_weights([1 if weight is None else weight for weight in weights]), first)


def as_weights(weights: Any) -> np.ndarray:
    try:
        array = np.asarray(weights, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"The weights are not numbers ({error}). Give a number for each row.") from None
    if array.ndim != 1:
        raise DataError(f"The weights have the shape {array.shape}. Give one number for each row.")
    return array


def checked(
    batch: Batch, labels: list[Any], reading: Reading, problems: dict[int, str], recipe: Recipe | None = None
) -> Batch:
    """Give a batch its labels, narrow its float64 values and weights, and drop bad rows with their sequences."""
    assert batch.values is not None and batch.lines is not None
    found = row_labels(labels, None, recipe)
    if reading.labels_required:
        problems = found.problems() | problems
    problems |= dict.fromkeys(bad_weights(batch.weights), BAD_WEIGHT)
    unfit = np.flatnonzero(~(np.abs(batch.values) <= FLOAT32_MAX))
    rows = (np.searchsorted(batch.indptr, unfit, side="right") - 1).tolist()
    problems |= dict.fromkeys(rows, "a value is NaN, infinite or over 3.4e38. Replace it, or leave the row out.")
    bounds = unit_indptr(batch)
    sizes = np.diff(bounds)
    whole = np.ones(len(sizes), np.bool_)
    for row, problem in sorted(problems.items()):
        unit = np.searchsorted(bounds, row, side="right") - 1
        if whole[unit]:
            reading.reject(batch.source, int(batch.lines[row]), problem)
            whole[unit] = False
    batch.label_indptr, batch.labels, batch.label_names = offsets_of(found.counts), found.labels, found.names
    batch.sequence_indptr = None if batch.sequence_indptr is None else np.unique(bounds)
    with np.errstate(over="ignore"):  # only in bad rows
        batch.values = batch.values.astype(np.float32)
        batch.weights = None if batch.weights is None else batch.weights.astype(np.float32)
    return take_rows(batch, np.flatnonzero(np.repeat(whole, sizes))) if problems else batch
