"""A table's label cells as a batch's labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.features.labels import are_codes
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.tables.lists import UNREADABLE, are_nested, is_quoted_list, parse_nested

LISTS = (list, tuple, set, frozenset, np.ndarray)

_EMPTY, _UNFIT, _BROKEN, _NO_VECTOR = range(1, 5)
_PROBLEMS = {
    _EMPTY: "the label is empty. Give the row a label.",
    _UNFIT: "the label is neither a string or number nor a list of them. Give the row a label.",
    _BROKEN: f"the label {UNREADABLE}.",
    _NO_VECTOR: "the label is not a vector of 0 and 1 as long as those of the first rows. Give every row such a one.",
}


class NamedLabels(tuple[Any, ...]):
    """A row's labels that are known to be no 0/1 vector, even if they are 0 and 1."""


class RowLabels(NamedTuple):
    counts: np.ndarray  # int64 [rows]
    labels: np.ndarray  # int32, indexes `names`
    names: list[str]
    faults: np.ndarray  # [rows]: why no label was given, not even an empty set; or 0

    @classmethod
    def of_pairs(cls, rows: np.ndarray, labels: np.ndarray, names: list[str], faults: np.ndarray) -> RowLabels:
        ordered = labels[np.argsort(rows, kind="stable")].astype(np.int32)
        return cls(np.bincount(rows, minlength=len(faults)), ordered, names, faults)

    def problems(self) -> dict[int, str]:
        """By row, for a reading that needs labels."""
        return {row: _PROBLEMS[self.faults[row]] for row in np.flatnonzero(self.faults).tolist()}


def as_text(value: Any) -> str:
    """A typed cell as a CSV file would hold it."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def settle_labels(recipe: Recipe, cells: Sequence[Any]) -> Recipe:
    """What the first label cells show: lists or 0/1 vectors, and whether the labels in a column are codes."""
    has_lists = any(issubclass(given, LISTS) for given in set(map(type, cells)))
    recipe = replace(recipe, multilabel=recipe.multilabel or has_lists)
    cells = cells[:1000]
    strings = dict.fromkeys(cell for cell in cells if isinstance(cell, str) and cell.strip())
    if recipe.label and (are_nested(strings) or any(map(is_quoted_list, strings))):
        recipe = replace(recipe, multilabel=True, label_form="list")
    elif recipe.label and has_lists:
        recipe = replace(recipe, label_form="list")
    given = [cell for cell in cells if cell is not None and not (isinstance(cell, str) and not cell.strip())]
    if given and (recipe.label_form or not strings):
        width = len(vector) if (vector := _vector(given[0])) is not None else 0
        # As lists of labels, these would give every row the same two.
        if width > 1 and all((vector := _vector(cell)) is not None and len(vector) == width for cell in given):
            return replace(recipe, label_form="vector", label_width=width)
    if recipe.label and not recipe.label_path and are_codes(row_labels(cells, recipe.label_sep, recipe).names):
        return replace(recipe, codes=True)
    return recipe


def row_labels(cells: Sequence[Any], separator: str | None, recipe: Recipe | None = None) -> RowLabels:
    """With a `recipe`, the cells may be lists or vectors in the form that it settled."""
    if recipe and recipe.label_width and not any(isinstance(cell, NamedLabels) for cell in cells[:1]):
        return _vector_labels(cells, recipe.label_width)
    if not set(map(type, cells)) <= {str, int, type(None)}:
        cells = list(map(_hashable, cells))
    distinct = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    found = [_label_set(cell, separator, recipe) for cell in distinct]
    sets = [labels if isinstance(labels, list) else [] for labels in found]
    names = {name: index for index, name in enumerate(dict.fromkeys(chain.from_iterable(sets)))}
    flat = np.array([names[name] for labels in sets for name in labels], np.int32)
    sizes = np.array(list(map(len, sets)), np.int64)
    which = np.fromiter(map(distinct.__getitem__, cells), np.int64, len(cells))
    counts = sizes[which]
    positions = np.repeat(np.cumsum(sizes)[which] - np.cumsum(counts), counts) + np.arange(counts.sum())
    faults = np.array([0 if isinstance(labels, list) else labels for labels in found], np.int8)[which]
    return RowLabels(counts, flat[positions], list(names), faults)


def _vector(cell: Any) -> np.ndarray | None:
    """The cell as an array of 0 and 1, if it is one."""
    cell = parse_nested(cell) if isinstance(cell, str) else cell
    if type(cell) not in (list, tuple, np.ndarray) or not len(cell) or isinstance(cell[0], (str, *LISTS)):
        return None
    try:
        vector = np.asarray(cell, np.float64)
    except (ValueError, TypeError, OverflowError):
        return None
    return vector if ((vector == 0) | (vector == 1)).all() else None


def _vector_labels(cells: Sequence[Any], width: int) -> RowLabels:
    """A label is named by its position, from 0."""
    faults, positions = np.zeros(len(cells), np.int8), []
    for row, vector in enumerate(map(_vector, cells)):
        if vector is None or len(vector) != width:
            faults[row], vector = _NO_VECTOR, np.empty(0)
        positions.append(np.flatnonzero(vector))
    used, labels = np.unique(np.concatenate([np.empty(0, np.int64), *positions]), return_inverse=True)
    counts = np.array(list(map(len, positions)), np.int64)
    return RowLabels(counts, labels.astype(np.int32), list(map(str, used.tolist())), faults)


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


def _label_set(cell: Any, separator: str | None, recipe: Recipe | None) -> list[str] | int:
    """The cell's labels, or its fault."""
    in_column = recipe is not None and recipe.label is not None and recipe.spelling > 1
    if in_column and isinstance(cell, str) and (recipe.label_form or is_quoted_list(cell)):  # type: ignore[union-attr]
        if (parsed := parse_nested(cell, numbers=False)) is not None:
            cell = _hashable(parsed)
        elif cell.lstrip().startswith(("[", "{")):
            return _BROKEN
    if cell is ...:
        return _UNFIT
    if cell is None:
        return [] if separator else _EMPTY
    parts = cell if isinstance(cell, tuple) else str(cell).split(separator) if separator else [str(cell)]
    labels = [clean(part).strip() for part in parts if part.strip()]
    return labels if labels or separator or isinstance(cell, tuple) else _EMPTY
