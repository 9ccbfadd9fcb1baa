"""Inputs that are Python objects. Each gives the features of the file format that it resembles.

`labels` has a label, or a list of labels, for each row; it is left out to predict. Messages count rows from 1, as
lines. A generator is read once, a batch at a time.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from datetime import datetime
from itertools import chain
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
from ooc_ingest.formats.memory.rows import Chunk, MemorySource, beside, chunks, peeked
from ooc_ingest.formats.memory.sequences import SequenceSource
from ooc_ingest.formats.tables.cells import LISTS
from ooc_ingest.formats.tables.columns import IGNORED, NUMBER, TEXT, Schema, folded, named_columns, sample_rows
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.label_forms import settle_label_columns, settle_labels
from ooc_ingest.formats.tables.records import sample_columns, value_at
from ooc_ingest.formats.tables.roles import filled, is_text
from ooc_ingest.formats.tables.settling import settle_columns
from ooc_ingest.formats.tables.table import Table, block_bytes
from ooc_ingest.formats.tables.tokens import refuse_token_lists

__all__ = ["FrameSource", "MatrixSource", "RowSource", "SequenceSource"]

_SAMPLE_ROWS = 100  # of a generator, whose rows may be large
_FEWEST_TABLE_ROWS = 10


class RowSource(MemorySource):
    """Any iterable of rows, as JSON Lines.

    A row is its features, or `(features, label)`, or `(features, label, weight)`. Features are a dict, or a list of
    names. A whole number as a key is a libsvm id. The recipe may name a key as the label, a weight or a text.
    """

    def __init__(self, rows: Iterable[Any], labels: Iterable[Any] | None = None, weights: Any = None) -> None:
        super().__init__("the rows")
        self._rows, self._labels, self._weights = rows, labels, weights

    def resolve(self, recipe: Recipe) -> Recipe:
        recipe = self.as_format(recipe, "jsonl", recipe.sequences or recipe.template is not None)
        if recipe.columns is not None:
            return recipe
        recipe = replace(recipe, id=recipe.id or recipe.key)
        records, labels, in_rows = self._first(recipe)
        sample = sample_columns(records, named_columns(recipe))
        if recipe.sequences:
            return settle_columns(recipe, sample, self, True, in_rows)
        if in_rows and not recipe.label_columns:
            recipe = replace(recipe, label=recipe.label or "label")
        if isinstance(labels[0], LISTS):
            name = recipe.label or "labels"
            refuse_token_lists(name, sample | {name: labels}, self.name)
        if len(records) == len(labels) and _are_a_table(records):
            recipe = settle_columns(recipe, sample, self, True, in_rows)
            # A generator's first rows are too few to show that a column only names the rows.
            columns = [
                column for column in recipe.columns or () if column[1] != IGNORED or isinstance(self._rows, Sized)
            ]
            recipe = replace(recipe, columns=tuple(columns))
            return recipe if in_rows else settle_labels(recipe, labels)
        # Other dicts are features already, with any keys and any type of value, so only text is inferred.
        named = set(map(folded, named_columns(recipe)))
        inferred = [name for name in sample if folded(name) not in named and is_text(name, filled(sample[name]))]
        texts = (*recipe.text, *inferred)
        named_kinds = [(name, TEXT) for name in texts] + [(name, NUMBER) for name in recipe.number]
        recipe = settle_label_columns(replace(recipe, text=texts, columns=tuple(named_kinds)), sample)
        return settle_labels(recipe, labels)

    def _first(self, recipe: Recipe) -> tuple[list[Mapping[Any, Any]], list[Any], bool]:
        """The first rows that are dicts, the first labels, and whether those stand in the dicts."""
        count = _SAMPLE_ROWS
        if isinstance(self._rows, list | tuple) and self._rows and isinstance(self._rows[0], Mapping):
            count = sample_rows(recipe, len(self._rows[0]))
        self._rows, rows = peeked(self._rows, count)
        labels = [row[1] for row in rows if _has_label(row)]
        if self._labels is not None:
            self._labels, labels = peeked(self._labels, count)
        if not rows or (self._labels is not None and not labels):
            raise DataError("There are no rows to read. A generator can be read only once.")
        features = (row[0] if _has_label(row) else row for row in rows)
        records = [_without_nan(record) for record in features if isinstance(record, Mapping)]
        if isinstance(rows[0], Mapping) and (not labels or labels[0] is None):
            return records, [value_at(record, recipe.label or "label") for record in records], True
        return records, labels or [None], False

    def read(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        return table_batches(self._tables(recipe, reading), recipe, reading)

    def _tables(self, recipe: Recipe, reading: Reading) -> Iterator[Table]:
        rows = (
            (row[0], row[1], (*row, None)[2]) if _has_label(row) else (row, label, weight)
            for row, label, weight in beside(self._rows, self._labels, self._weights, self.name)
        )
        schema = None
        for chunk in chunks(rows, block_bytes(recipe, reading), lambda features: _size(features, recipe)):
            schema = schema or self._schema(recipe, chunk, reading)
            table = Table(schema, reading, np.arange(chunk.first, chunk.first + len(chunk.items)))
            table.labels = chunk.labels if any(label is not None for label in chunk.labels) else None
            table.weights, table.nan_is_missing = chunk.weights, True
            if set(map(type, chunk.items)) == {dict} and set(map(type, chain.from_iterable(chunk.items))) <= {str}:
                table.add_records(chunk.items)
            else:
                for row, features in enumerate(chunk.items):
                    _add_row(table, row, features)
            for name in schema.carried_columns:
                table.carried[name] = [value_at(features, name) for features in chunk.items]
            yield table

    def _schema(self, recipe: Recipe, chunk: Chunk, reading: Reading) -> Schema:
        """Refuses first rows that have keys, but no text column of the recipe's, or none of its 0/1 labels."""
        flags = recipe.label_columns if reading.labels_required and chunk.labels[0] is None else ()
        records = [dict.fromkeys(row) if isinstance(row, LISTS) else row for row in chunk.items[:_SAMPLE_ROWS]]
        wanted = [*named_columns(recipe), *reading.carried, reading.id or ""]
        header = list(sample_columns((record for record in records if isinstance(record, Mapping)), wanted))
        schema = Schema(recipe, header, self.name)
        if recipe.label is None and not recipe.sequences:  # the labels came beside the rows
            schema.take_as_feature("label")
        present = {schema[name].name for name in header}
        for names, flag in ((recipe.text, "text"), (flags, "label")):
            if header and names and present.isdisjoint(names):
                raise DataError(schema.lacks(names[0], flag))
        schema.find_carried(reading, header)
        return schema


def _without_nan(record: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """NaN and NaT are missing values, as they are in the frame that such rows often come from."""
    missing = [key for key, value in record.items() if isinstance(value, float | datetime) and value != value]
    return {**record, **dict.fromkeys(missing)} if missing else record


def _are_a_table(records: list[Mapping[Any, Any]]) -> bool:
    """Whether several dicts have the same names as keys, none of which has both strings and numbers."""
    if len(records) < _FEWEST_TABLE_ROWS or any(record.keys() != records[0].keys() for record in records):
        return False
    types = [{type(record[key]) for record in records} for key in records[0]]
    is_mixed = any(str in own and not own.isdisjoint((int, float)) for own in types)
    return not is_mixed and all(type(key) is str for key in records[0])


def _add_row(table: Table, row: int, features: Any) -> None:
    if isinstance(features, LISTS):
        pairs: Iterable[tuple[Any, Any]] = ((name, 1) for name in features)
    elif isinstance(features, Mapping):
        pairs = features.items()
    else:
        table.faults[row] = f"{quoted(repr(features))} is not a dict of features or a list of names. Give one."
        return
    for name, value in pairs:
        table.add_value(row, name if type(name) is str else _name_of(name, table), value)


def _has_label(row: Any) -> bool:
    return isinstance(row, tuple) and len(row) in (2, 3) and isinstance(row[0], (Mapping, *LISTS))


def _size(features: Any, recipe: Recipe) -> int:
    """About the row's bytes in a file."""
    if isinstance(features, Mapping):
        texts = (text for text in map(features.get, recipe.text) if isinstance(text, (str, *LISTS)))
        return 10 * len(features) + sum(len(text) * (1 if isinstance(text, str) else 8) for text in texts)
    return 10 * len(features) if isinstance(features, LISTS) else 10


def _name_of(key: Any, table: Table) -> str:
    if isinstance(key, int | np.integer):
        if not 0 <= key < NAMED:
            raise UsageError(f"The feature id {key} is out of range. Use 0 to 2^62 - 1, or a string.")
        table.numbered[table.field(str(int(key)))] = int(key)
        return str(int(key))
    return str(key)
