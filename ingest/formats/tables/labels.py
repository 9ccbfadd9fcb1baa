"""A table's label cells as a batch's labels."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.features.text.characters import clean

LISTS = (list, tuple, set, frozenset, np.ndarray)


class RowLabels(NamedTuple):
    counts: np.ndarray  # int64 [rows]
    labels: np.ndarray  # int32, indexes `names`
    names: list[str]
    missing: np.ndarray  # bool [rows]: no label was given, not even an empty set
    unfit: np.ndarray  # bool [rows]: the cell is neither a label nor a list of labels

    def problems(self) -> dict[int, str]:
        """By row, for a reading that needs labels."""
        causes = "the label is empty", "the label is neither a string or number nor a list of them"
        return {
            row: f"{causes[int(self.unfit[row])]}. Give the row a label."
            for row in np.flatnonzero(self.missing).tolist()
        }


def as_text(value: Any) -> str:
    """A typed cell as a CSV file would hold it."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def row_labels(cells: Sequence[Any], separator: str | None) -> RowLabels:
    if not set(map(type, cells)) <= {str, int, type(None)}:
        cells = list(map(_hashable, cells))
    distinct = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    sets = [_label_set(cell, separator) for cell in distinct]
    names = {name: index for index, name in enumerate(dict.fromkeys(chain.from_iterable(filter(None, sets))))}
    flat = np.array([names[name] for labels in sets for name in labels or ()], np.int32)
    sizes = np.array([len(labels or ()) for labels in sets], np.int64)
    which = np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))
    counts = sizes[which]
    positions = np.repeat(np.cumsum(sizes)[which] - np.cumsum(counts), counts) + np.arange(counts.sum())
    missing = np.array([labels is None for labels in sets], np.bool_)[which]
    return RowLabels(counts, flat[positions], list(names), missing, which == distinct.get(..., -1))


def _hashable(cell: Any, nested: bool = False) -> Any:
    """None, a string, a tuple of strings, or Ellipsis for what can't be labels."""
    if isinstance(cell, LISTS) and not nested:
        labels = tuple(_hashable(item, nested=True) for item in cell)
        return ... if ... in labels else tuple(filter(None, labels))
    if isinstance(cell, (dict, *LISTS)):
        return ...
    if cell is None or (isinstance(cell, float | np.floating | Decimal) and cell != cell):
        return None
    return as_text(cell)


def _label_set(cell: Any, separator: str | None) -> list[str] | None:
    if cell is None or cell is ...:
        return [] if separator and cell is None else None
    parts = cell if isinstance(cell, tuple) else str(cell).split(separator) if separator else [str(cell)]
    labels = [clean(part).strip() for part in parts if part.strip()]
    return labels if labels or separator or isinstance(cell, tuple) else None
