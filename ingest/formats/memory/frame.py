"""A data frame as input."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from operator import length_hint
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.memory.rows import MemorySource, as_weights, peeked
from ooc_ingest.formats.tables.cells import ColumnCells, Numbers, Spans, as_list, as_text
from ooc_ingest.formats.tables.columns import IGNORED, MIXED, NUMBER, SAMPLE_ROWS, Schema, check_header, sample_rows
from ooc_ingest.formats.tables.features import table_batches
from ooc_ingest.formats.tables.label_forms import settle_labels
from ooc_ingest.formats.tables.records import Sample, sample_of_columns
from ooc_ingest.formats.tables.settling import open_schema, settle_columns
from ooc_ingest.formats.tables.slicing import HeldColumn, sliced_tables
from ooc_ingest.formats.tables.table import Table

_SAMPLE_BYTES = 4 << 20


class FrameSource(MemorySource):
    """A pandas, dask or polars data frame, or an Arrow table, as CSV. A missing value gives no feature.

    Labels and weights are the recipe's columns, unless they are given here. A dask frame is computed a partition at a
    time.
    """

    def __init__(self, frame: Any, labels: Any = None, weights: Any = None) -> None:
        super().__init__("the data frame")
        self._frame = _from_polars(frame) if hasattr(frame, "to_arrow") and not hasattr(frame, "iloc") else frame
        self._labels, self._weights = labels, weights
        is_arrow = hasattr(type(self._frame), "column_names")
        check_header(list(map(str, self._frame.column_names if is_arrow else frame.columns)), self.name)

    def resolve(self, recipe: Recipe) -> Recipe:
        recipe = self.as_format(recipe, "csv", recipe.sequences or recipe.template is not None)
        if recipe.columns is not None:
            return recipe
        first = next(self._parts(recipe))
        recipe = settle_columns(recipe, first.sample(), self, True, self._labels is None, first.saved_index)
        if self._labels is None:
            return replace(recipe, class_names=first.class_names(recipe.label))
        if recipe.sequences:
            return recipe
        self._labels, labels = peeked(self._labels, SAMPLE_ROWS)
        return settle_labels(recipe, labels)

    def read(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        return table_batches(self._tables(recipe, reading), recipe, reading)

    def _parts(self, recipe: Recipe) -> Iterator[_Part]:
        if not hasattr(type(self._frame), "npartitions"):
            yield _Part(self._frame, recipe)
            return
        for number, partition in enumerate(self._frame.partitions, 1):
            frame = partition.compute()
            if len(frame) or number == self._frame.npartitions:
                yield _Part(frame, recipe)

    def _tables(self, recipe: Recipe, reading: Reading) -> Iterator[Table]:
        labels, weights = _Beside(self._labels, "labels"), _Beside(self._weights, "weights")
        schema, done = None, 0
        for part in self._parts(recipe):
            if schema is None:
                if recipe.class_names:
                    recipe = replace(recipe, class_names=part.class_names(recipe.label) or recipe.class_names)
                named = (reading.id, *reading.carried)
                index: dict[str, list[Any]] = {name: [] for name in named if name and name == part.index_name}
                sample = index | part.sample()
                schema = open_schema(recipe, sample, self, reading, True, self._labels is None, part.saved_index)
            for table in part.tables(schema, reading, done):
                table.labels = labels.take(len(table))
                given = weights.take(len(table))
                table.weights = None if given is None else as_weights(as_list(given))
                done += len(table)
                yield table
        labels.check_used_up()
        weights.check_used_up()


def _from_polars(frame: Any) -> Any:
    try:
        return frame.to_arrow()
    except ImportError:
        raise UsageError("A polars frame is read through pyarrow: pip install 'ooc[parquet]'") from None


class _Beside:
    """The labels or the weights that come beside a frame's rows."""

    def __init__(self, items: Iterable[Any] | None, what: str) -> None:
        self._what, self._done = what, 0
        is_array = getattr(items, "ndim", 0) == 1 and isinstance(getattr(items, "dtype", None), np.dtype)
        self._numbers = np.asarray(items) if is_array and items.dtype.kind in "iub" else None  # type: ignore[union-attr]
        self._items = None if items is None or self._numbers is not None else iter(items)

    def take(self, count: int) -> ColumnCells | None:
        taken = self._next(count)
        if taken is not None and len(taken) < count:
            raise DataError(f"There are too few {self._what} for the data frame. Give one each.")
        return taken

    def check_used_up(self) -> None:
        if self._next(1):
            raise DataError(f"There are too many {self._what} for the data frame. Give one each.")

    def _next(self, count: int) -> ColumnCells | None:
        if self._numbers is None:
            return None if self._items is None else list(islice(self._items, count))
        values = self._numbers[self._done : self._done + count]
        self._done += count
        return Numbers(values, np.ones(len(values), np.bool_))


class _Part:
    """A pandas frame or an Arrow table."""

    def __init__(self, frame: Any, recipe: Recipe) -> None:
        self._frame, self._recipe = frame, recipe
        self._is_pandas = hasattr(frame, "iloc")
        names = list(map(str, frame.columns if self._is_pandas else frame.column_names))
        self._places = {name: place for place, name in enumerate(names)}
        self._columns: dict[str, HeldColumn] = {}
        self._numeric: set[str] = set()
        self.index_name: str | None = None
        self.saved_index: list[str] = []
        if self._is_pandas:
            self._numeric = {name for name, dtype in zip(names, frame.dtypes, strict=True) if dtype.kind in "iuf"}
            self.index_name = None if frame.index.name is None else str(frame.index.name)
        else:
            from ooc_ingest.formats.tables.arrow import saved_index

            self.saved_index = [name for name in saved_index(frame.schema) if isinstance(name, str)]

    def class_names(self, label: str | None) -> tuple[str, ...]:
        if self._is_pandas:
            return ()
        from ooc_ingest.formats.tables.arrow import class_names

        return class_names(self._frame.schema, label)

    def sample(self) -> Sample:
        """Once the recipe is settled, only nested columns, dates and what may be an index are looked at."""
        schema, columns = Schema(self._recipe, self._places, ""), {}
        for name in self._places:
            count = 0
            if schema.needs_sample(name) or (name not in self._numeric and self._column(name).may_nest):
                count = sample_rows(self._recipe, len(self._places))
            while count > 1 and self._column(name).size(slice(0, count)) > _SAMPLE_BYTES:
                count //= 2
            columns[name] = as_list(self._column(name).cells(slice(0, count))) if count else []
        return sample_of_columns(columns, self._recipe)

    def tables(self, schema: Schema, reading: Reading, done: int) -> Iterator[Table]:
        used = [name for name in self._places if schema[name].kind != IGNORED]
        block = {
            name: self._places[name] for name in used if name in self._numeric and schema[name].kind in (NUMBER, MIXED)
        }
        others = [name for name in used if name not in block]
        held = {*self._places, self.index_name}
        carried = [name if name in held else name.partition(".")[0] for name in schema.carried_columns]
        columns = {name: self._column(name) for name in others + carried}
        lines = range(done + 1, done + 1 + len(self._frame))
        for table, part in sliced_tables(columns, others, len(used), lines, schema, reading):
            if block:
                numbers = self._frame.iloc[part].iloc[:, list(block.values())]
                table.add_numbers(list(block), numbers.to_numpy(np.float64, na_value=np.nan))
            yield table

    def _column(self, name: str) -> HeldColumn:
        if name not in self._columns:
            rules = self._recipe.spelling
            if not self._is_pandas:
                self._columns[name] = _arrow_column(self._frame[name], self._frame.schema.field(name), rules)
            else:
                series = (
                    self._frame.iloc[:, self._places[name]] if name in self._places else self._frame.index.to_series()
                )
                self._columns[name] = _pandas_column(series, rules)
        return self._columns[name]


def _pandas_column(series: Any, rules: int) -> HeldColumn:
    if getattr(series.dtype, "storage", None) != "pyarrow":
        return _PandasColumn(series, rules)
    import pyarrow

    array = pyarrow.chunked_array(series.array.__arrow_array__())
    return _arrow_column(array, pyarrow.field("", array.type), rules)


def _arrow_column(array: Any, field: Any, rules: int) -> HeldColumn:
    from ooc_ingest.formats.tables.arrow import ArrowColumn, with_numpy_times

    array = array if rules >= spelling.MAPS_AND_DURATIONS else with_numpy_times(array)
    return ArrowColumn(array, field, rules, nan_is_missing=True)


class _PandasColumn:
    def __init__(self, series: Any, rules: int) -> None:
        self._series, self._rules = series, rules
        self._categories = None
        if series.dtype.name == "category":  # of numbers too
            categories = _PandasColumn(series.cat.categories.to_series(), rules).cells(slice(None))
            self._categories = Spans.of([*map(as_text, as_list(categories)), ""])  # a missing value's code is -1
        self._has_objects = self._categories is None and series.dtype.kind == "O" and "period" not in series.dtype.name
        self.may_nest = series.dtype == object
        self.is_nested = self.may_nest and not all(isinstance(cell, str) for cell in series.iloc[:100].dropna())

    def size(self, part: slice) -> int:
        if self._categories is not None:
            return int(self._categories[self._series.array[part].codes].lengths.sum())
        if not self._has_objects:
            return 0
        return sum(map(length_hint, np.asarray(self._series.array[part]))) * (8 if self.is_nested else 1)

    def cells(self, part: slice) -> ColumnCells:
        series = self._series.iloc[part]
        if self._categories is not None:
            return self._categories[series.array.codes]
        if series.dtype.kind == "m" and self._rules >= spelling.MAPS_AND_DURATIONS:
            series = series.dt.total_seconds()
        present = series.notna().to_numpy()
        if series.dtype.kind in "iufb":
            return Numbers(series.to_numpy(getattr(series.dtype, "numpy_dtype", None), na_value=0), present)
        values = (series if self._has_objects else series.astype(str)).to_numpy(object)
        return (values if present.all() else np.where(present, values, np.array(None))).tolist()

    def add_to(self, table: Table, name: str, part: slice) -> None:
        table.add_column(name, self.cells(part))
