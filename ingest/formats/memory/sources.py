"""Inputs that are Python objects. Each gives the features of the file format that it resembles.

`labels` has a label, or a list of labels, for each row; it is left out to predict. Messages count rows from 1, as
lines. A generator is read once, a batch at a time.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.keys import NAMED
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.memory.frame import FrameSource
from ooc_ingest.formats.memory.matrix import MatrixSource
from ooc_ingest.formats.memory.rows import MemorySource, beside, chunks
from ooc_ingest.formats.memory.sequences import SequenceSource
from ooc_ingest.formats.tables.columns import MIXED, TEXT, Schema
from ooc_ingest.formats.tables.labels import LISTS
from ooc_ingest.formats.tables.records import Flattener
from ooc_ingest.formats.tables.table import Table, block_bytes

__all__ = ["FrameSource", "MatrixSource", "RowSource", "SequenceSource"]


class RowSource(MemorySource):
    """Any iterable of rows, as JSON Lines.

    A row is its features, or `(features, label)`, or `(features, label, weight)`. Features are a dict, or a list of
    names. A whole number as a key is a libsvm id. The recipe may name a key as the label, a weight or a text.
    """

    def __init__(self, rows: Iterable[Any], labels: Iterable[Any] | None = None, weights: Any = None) -> None:
        super().__init__("the rows")
        self._rows, self._labels, self._weights = rows, labels, weights

    def resolve(self, recipe: Recipe) -> Recipe:
        recipe = self.as_format(recipe, "jsonl")
        if recipe.columns is not None:
            return recipe
        self._rows, first = _peeked(self._rows)
        label = first[1] if _has_label(first) else None
        if self._labels is not None:
            self._labels, label = _peeked(self._labels)
        if label is None and isinstance(first, Mapping):
            recipe = replace(recipe, label=recipe.label or "label")
            label = first.get(recipe.label)
        several = recipe.label_sep is not None or isinstance(label, LISTS)
        columns = tuple((name, TEXT) for name in recipe.text)
        return replace(recipe, columns=columns, multilabel=recipe.multilabel or several)

    def read(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        if recipe.label is None:  # the labels came beside the rows, so `label` is a feature like any other
            recipe = replace(recipe, columns=tuple(({"label": MIXED} | dict(recipe.columns or ())).items()))
        schema = Schema(recipe, (), self.name)
        rows = (
            (row[0], row[1], (*row, None)[2]) if _has_label(row) else (row, label, weight)
            for row, label, weight in beside(self._rows, self._labels, self._weights, self.name)
        )
        for chunk in chunks(rows, block_bytes(recipe, reading), lambda features: _size(features, recipe)):
            table = chunk.table(schema, reading)
            cells = Flattener(table)
            for row, features in enumerate(chunk.items):
                if isinstance(features, LISTS):
                    pairs: Iterable[tuple[Any, Any]] = ((name, 1) for name in features)
                elif isinstance(features, Mapping):
                    pairs = features.items()
                else:
                    table.refuse(
                        row, f"{quoted(repr(features))} is not a dict of features or a list of names. Give one."
                    )
                    continue
                for name, value in pairs:
                    cells.add(row, name if type(name) is str else _name_of(name, table), value)
            cells.finish()
            yield table.batch()


def _peeked(items: Iterable[Any]) -> tuple[Iterable[Any], Any]:
    """The items again, and the first."""
    rest = iter(items)
    first = list(islice(rest, 1))
    if not first:
        raise DataError("There are no rows to read. A generator can be read only once.")
    return chain(first, rest) if rest is items else items, first[0]


def _has_label(row: Any) -> bool:
    return isinstance(row, tuple) and len(row) in (2, 3) and isinstance(row[0], (Mapping, *LISTS))


def _size(features: Any, recipe: Recipe) -> int:
    """About the row's bytes in a file."""
    if isinstance(features, Mapping):
        return 10 * len(features) + sum(len(text) for text in map(features.get, recipe.text) if isinstance(text, str))
    return 10 * len(features) if isinstance(features, LISTS) else 10


def _name_of(key: Any, table: Table) -> str:
    if isinstance(key, int | np.integer):
        if not 0 <= key < NAMED:
            raise UsageError(f"The feature id {key} is out of range. Use 0 to 2^62 - 1, or a string.")
        table.ids[table.field(str(int(key)))] = int(key)
        return str(int(key))
    return str(key)
