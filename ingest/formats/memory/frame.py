"""A data frame as input."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.memory.rows import MemorySource, beside, chunks, peeked
from ooc_ingest.formats.tables.columns import MIXED, NUMBER, SAMPLE_ROWS, SETTLING_ROWS, check_header, named_columns
from ooc_ingest.formats.tables.labels import LISTS, as_text, settle_labels
from ooc_ingest.formats.tables.parquet import saved_index
from ooc_ingest.formats.tables.records import Flattener, Sample, id_of, sample_columns, value_at
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.table import block_bytes, objects


class FrameSource(MemorySource):
    """A pandas or polars data frame, or an Arrow table, as CSV. A missing value gives no feature.

    Labels and weights are the recipe's columns, unless they are given here.
    """

    def __init__(self, frame: Any, labels: Any = None, weights: Any = None) -> None:
        super().__init__("the data frame")
        self._frame, self._labels, self._weights = frame, labels, weights
        self._is_pandas = hasattr(frame, "iloc")
        self._names = list(map(str, frame.column_names if hasattr(type(frame), "column_names") else frame.columns))
        check_header(self._names, self.name)
        kinds = [dtype.kind for dtype in frame.dtypes] if self._is_pandas else []
        self._numeric = {index for index, kind in enumerate(kinds) if kind in "iuf"}  # taken together, for speed
        self._index = [] if self._is_pandas else saved_index(getattr(frame, "schema", None))

    def resolve(self, recipe: Recipe) -> Recipe:
        recipe = self.as_format(recipe, "csv", recipe.sequences or recipe.template is not None)
        if recipe.columns is not None:
            return recipe
        recipe = settle_columns(recipe, self._sample(recipe), self, True, self._labels is None, self._index)
        if self._labels is None or recipe.sequences:
            return recipe
        self._labels, first = peeked(self._labels, SAMPLE_ROWS)
        return settle_labels(recipe, first)

    def read(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        sample = self._sample(recipe)
        index_name = str(self._frame.index.name) if self._is_pandas and self._frame.index.name is not None else None
        id_in_index = (
            index_name is not None and index_name in (reading.id, *reading.carried) and index_name not in sample
        )
        header = sample | {str(index_name): []} if id_in_index else sample
        schema = open_schema(recipe, header, self, reading, True, self._labels is None, self._index)
        block = [index for index in sorted(self._numeric) if schema[self._names[index]].kind in (NUMBER, MIXED)]
        others = sorted(set(range(len(self._names))) - set(block))
        filled = (cell for cell in chain.from_iterable(sample.values()) if isinstance(cell, (str, *LISTS)))
        text_bytes = sum(len(cell) * (1 if isinstance(cell, str) else 4) for cell in filled)
        row_bytes = 3 * len(self._names) + text_bytes // min(len(self._frame) or 1, SAMPLE_ROWS)
        rows = beside(range(len(self._frame)), self._labels, self._weights, self.name)
        for chunk in chunks(rows, block_bytes(recipe, reading), lambda _: row_bytes):
            table, start, stop = chunk.table(schema, reading), chunk.items[0], chunk.items[-1] + 1
            cells = Flattener(table)
            if block:
                numbers = self._frame.iloc[start:stop].iloc[:, block].to_numpy(np.float64, na_value=np.nan)
                cells.add_block([self._names[index] for index in block], numbers)
            for index in others:
                cells.add_column(self._names[index], *self._cells(index, start, stop))
            cells.finish()
            for name in schema.carried_columns:
                if id_in_index and name == index_name:
                    table.carried[name] = list(map(id_of, self._frame.index[start:stop]))
                else:
                    table.carried[name] = self._ids(name, start, stop)
            yield from table.batches()

    def _ids(self, name: str, start: int, stop: int) -> list[str]:
        outer = name if name in self._names else name.partition(".")[0]
        if self._is_pandas:
            column = self._frame.iloc[start:stop, self._names.index(outer)]
            values = column.astype(object).where(column.notna(), None).tolist()
        else:
            column = self._frame[outer][start:stop]
            values = column.to_list() if hasattr(column, "to_list") else column.to_pylist()
        return [id_of(value_at({outer: value}, name)) for value in values]

    def _cells(self, index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """A column's cells that are not missing, and where they are."""
        if self._is_pandas:
            column = self._frame.iloc[start:stop, index]
            present = column.notna().to_numpy()
            column = column[present]
            if column.dtype.name == "category":  # of numbers too
                return column.cat.remove_unused_categories().map(as_text).to_numpy(object), present
            return (column if column.dtype.kind in "iufbO" else column.astype(str)).to_numpy(), present
        column = self._frame[self._names[index]][start:stop]
        present = ~np.asarray(column.is_null(), np.bool_)
        column = column.filter(present)
        values = np.asarray(column)
        if values.ndim > 1 or values.dtype.kind in "OV":  # polars gives a struct as a row without its keys
            return objects(column.to_list() if hasattr(column, "to_list") else column.to_pylist()), present
        if values.dtype.kind == "f":
            present[present], values = ~np.isnan(values), values[~np.isnan(values)]
        return values if values.dtype.kind in "iufbO" else values.astype(str).astype(object), present

    def _sample(self, recipe: Recipe) -> Sample:
        sample: Sample = {}
        wanted = list(named_columns(recipe))
        count = SAMPLE_ROWS if recipe.columns else min(SETTLING_ROWS, 250_000 // max(len(self._names), 1) + 20)
        for index, name in enumerate(self._names):
            is_plain = index in self._numeric and recipe.columns is not None
            values = np.zeros(1) if is_plain else self._cells(index, 0, count)[0]
            if values.dtype.kind == "O":
                sample |= {name: []} | sample_columns(({name: value} for value in values), wanted)
            else:
                sample[name] = values.tolist() or [0.0] * (index in self._numeric)
        return sample
