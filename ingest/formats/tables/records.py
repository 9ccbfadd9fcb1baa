"""Rows as Python values: what is nested in them, and their first cells by column."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from itertools import chain, repeat
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np

from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.tables.cells import LISTS, ColumnCells, as_list
from ooc_ingest.formats.tables.columns import named_columns
from ooc_ingest.formats.tables.lists import spark_vector

Sample = dict[str, list[Any]]  # the first cells of each column

MAX_DEPTH = 100
TOO_DEEP = f"the row is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it."

_SAMPLED_COLUMNS, _SAMPLED_NAME = 2000, 1000


def is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def is_map(value: Any) -> bool:
    """Whether it is a list of pairs of a key and a value, which is how pyarrow and pandas hold a map."""
    if type(value) is not list or not value:
        return False
    return all(type(item) is tuple and len(item) == 2 and isinstance(item[0], str | int) for item in value)


def value_at(record: Any, name: str) -> Any:
    """A record's value for a column, which may be a nested one such as `shop.id`."""
    if not isinstance(record, Mapping):
        return None
    if name in record or "." not in name:
        return record.get(name)
    outer, _, inner = name.partition(".")
    return value_at(record.get(outer), inner)


def columns_of(records: Sequence[dict[str, Any]]) -> dict[str, list[Any]] | None:
    """Each key's values, with None where a record lacks it. None if most records lack most keys."""
    names, count = list(records[0]), sum(map(len, records))
    if len(names) > 1 and count == len(names) * len(records):
        with suppress(KeyError):
            values = list(chain.from_iterable(map(itemgetter(*names), records)))
            return {name: values[index :: len(names)] for index, name in enumerate(names)}
    names = list(dict.fromkeys(chain.from_iterable(records)))
    if len(names) * len(records) > 4 * count:
        return None
    return {name: list(map(dict.get, records, repeat(name))) for name in names}


def inner_cells(cells: ColumnCells, outer: str, name: str) -> ColumnCells:
    """The cells of the column `name`, which is `outer` or lies inside it."""
    return cells if name == outer else [value_at({outer: cell}, name) for cell in as_list(cells)]


def sample_of_columns(columns: Mapping[str, list[Any]], recipe: Recipe) -> Sample:
    """The first cells of typed columns, and those of the columns inside them."""
    sample: Sample = {}
    wanted = list(named_columns(recipe))
    for name, cells in columns.items():
        given = [cell for cell in cells if cell is not None]
        sample.setdefault(name, given)
        if not set(map(type, given)) <= {str, int, float, bool}:
            sample |= sample_columns(({name: cell} for cell in given), wanted)
    return sample


def sample_columns(records: Iterable[Mapping[str, Any]], wanted: Iterable[str]) -> Sample:
    """The cells of some records by column. Rows of many rare keys give only their first keys, and those `wanted`."""
    sample: dict[str, list[Any]] = {}
    wanted = {name.casefold() for name in wanted}
    for record in records:
        for name, value in _leaves("", record, 0):
            if name in sample or len(sample) < _SAMPLED_COLUMNS or name.casefold() in wanted:
                sample.setdefault(name, []).append(value)
    return sample


def _leaves(prefix: str, record: Mapping[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    for key, given in record.items() if len(prefix) < _SAMPLED_NAME else ():
        name = f"{prefix}{key}"
        value: Any = dict(given) if type(given) is list and is_map(given) else given
        if type(value) in (str, int, float):
            yield name, value
        elif isinstance(value, Mapping) and spark_vector(value) is not None:
            yield name, []
        elif isinstance(value, Mapping) and depth < MAX_DEPTH:
            yield name, {}
            yield from _leaves(f"{name}.", value, depth + 1)
        elif isinstance(value, LISTS):
            yield name, value
            for item in value if not isinstance(value, np.ndarray) or value.dtype.kind == "O" else ():
                if isinstance(item, Mapping) and depth < MAX_DEPTH:
                    yield from _leaves(f"{name}.", item, depth + 1)
        elif isinstance(value, timedelta):
            yield name, value.total_seconds()
        elif isinstance(value, date):
            yield name, str(value)
        elif is_number(value):
            yield name, int(value) if isinstance(value, np.integer) else float(value)
        else:
            yield name, value
