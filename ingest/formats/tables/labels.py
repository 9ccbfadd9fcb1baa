"""A table's label cells as a batch's labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ooc_ingest.base.escaping import quoted
from ooc_ingest.features import spelling
from ooc_ingest.features.labels import normal_label
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.tables.cells import LISTS, as_spans, as_text, distinct
from ooc_ingest.formats.tables.columns import FLAG, LABEL
from ooc_ingest.formats.tables.lists import UNREADABLE, is_quoted_list, parse_nested

if TYPE_CHECKING:
    from ooc_ingest.formats.tables.table import Table

IS_SET = dict.fromkeys(("1", "true", "yes", "y", "t", "x"), True)
IS_SET |= dict.fromkeys(("0", "false", "no", "n", "f", ""), False)

_POSITION = re.compile(r"([0-9]{1,9}|-1)(?:\.0)?")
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

    def take(self, rows: np.ndarray) -> RowLabels:
        counts = self.counts[rows]
        positions = np.repeat(np.cumsum(self.counts)[rows] - np.cumsum(counts), counts) + np.arange(counts.sum())
        return RowLabels(counts, self.labels[positions], self.names, self.faults[rows])

    def problems(self) -> dict[int, str]:
        """By row, for a reading that needs labels."""
        return {row: _PROBLEMS[self.faults[row]] for row in np.flatnonzero(self.faults).tolist()}


def table_labels(table: Table) -> RowLabels:
    """The labels that came beside the table's rows, or else those in its columns."""
    recipe, cells = table.schema.recipe, table.labels
    if not table.reading.labels:
        cells = None
    elif cells is None and recipe.label_form == "levels":
        cells = _paths(table)
    elif cells is None and recipe.label_columns:
        return _flagged_labels(table)
    elif cells is None:
        cells = next((table.whole.get(column.name) for column in table.columns if column.kind == LABEL), None)
    values, codes = ([None], np.zeros(len(table), np.int64)) if cells is None else distinct(cells)
    return row_labels(values, recipe.label_sep, recipe).take(codes)


def _paths(table: Table) -> list[str]:
    """Each row's levels as one label. It may end early, but may not leave out a level."""
    recipe, empty = table.schema.recipe, [None] * len(table)
    levels = [as_spans(table.whole.get(name, empty)).tolist() for name in recipe.label_columns]
    rows = list(zip(*levels, strict=True))
    separator, paths = str(recipe.label_path), {}
    for cells in dict.fromkeys(rows):
        parts = [normal_label(cell) for cell in cells]
        while parts and not parts[-1]:
            parts.pop()
        fits = all(part and (separator.strip() or separator) not in part for part in parts)
        paths[cells] = separator.join(parts) if fits else None
    for row, cells in enumerate(rows if None in paths.values() and table.reading.labels_required else ()):
        if paths[cells] is None:
            table.refuse_cell(
                row,
                f"the label {quoted(separator.join(cells))} has an empty level above a filled one, or a level that "
                "holds the separator. Fill the level, or give --label-path another separator.",
            )
    return [paths[cells] or "" for cells in rows]


def _flagged_labels(table: Table) -> RowLabels:
    """The names of each row's 0/1 columns that are set."""
    names = [column.name for column in table.columns if column.kind == FLAG and column.name in table.whole]
    is_set = np.zeros((len(table), len(names)), np.bool_)
    for index, name in enumerate(names):
        written, codes = distinct(as_spans(table.whole[name]))
        meanings = [IS_SET.get(normal_label(cell).lower()) for cell in written]
        is_set[:, index] = np.array(meanings, np.bool_)[codes]
        unclear = np.array([meaning is None for meaning in meanings])[codes]
        for row in np.flatnonzero(unclear).tolist() if table.reading.labels_required else ():
            table.refuse_cell(
                row,
                f"{quoted(written[codes[row]])} in the column {quoted(name)} is not 0 or 1, as each of several --label "
                "columns must be. If they are the levels of a taxonomy, give --label-path ' > '.",
            )
    labels = np.nonzero(is_set)[1].astype(np.int32)
    return RowLabels(is_set.sum(axis=1), labels, names, np.zeros(len(table), np.int8))


def row_labels(cells: Sequence[Any], separator: str | None, recipe: Recipe | None = None) -> RowLabels:
    """With a `recipe`, the cells may be lists or vectors in the form that it settled."""
    if recipe and recipe.label_width and not any(isinstance(cell, NamedLabels) for cell in cells[:1]):
        return _vector_labels(cells, recipe.label_width)
    if not set(map(type, cells)) <= {str, int, type(None)}:
        cells = list(map(_hashable, cells))
    codes = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    found = [_label_set(cell, separator, recipe) for cell in codes]
    sets = [labels if isinstance(labels, list) else [] for labels in found]
    names = {name: index for index, name in enumerate(dict.fromkeys(chain.from_iterable(sets)))}
    of_distinct = RowLabels(
        counts=np.array(list(map(len, sets)), np.int64),
        labels=np.array([names[name] for labels in sets for name in labels], np.int32),
        names=list(names),
        faults=np.array([0 if isinstance(labels, list) else labels for labels in found], np.int8),
    )
    return of_distinct.take(np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells)))


def class_name(label: str, names: Sequence[str]) -> str:
    """The name of a label that is a position among `names`. By Hugging Face's rule, -1 is no label."""
    match = _POSITION.fullmatch(label)
    if match is None or int(match[1]) >= len(names):
        return label
    return "" if match[1] == "-1" else names[int(match[1])]


def label_vector(cell: Any) -> np.ndarray | None:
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
    for row, vector in enumerate(map(label_vector, cells)):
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
    in_column = recipe is not None and recipe.label is not None and recipe.spelling >= spelling.PRINTED_LISTS
    form = recipe and recipe.label_form
    if in_column and isinstance(cell, str) and (form in ("list", "vector") or is_quoted_list(cell)):
        if (parsed := parse_nested(cell, numbers=False)) is not None:
            cell = _hashable(parsed)
        elif cell.lstrip().startswith(("[", "{")):
            return _BROKEN
    if cell is ...:
        return _UNFIT
    if cell is None:
        return [] if separator or form == "objects" else _EMPTY
    parts = cell if isinstance(cell, tuple) else str(cell).split(separator) if separator else [str(cell)]
    labels = [clean(part).strip() for part in parts]
    if recipe and recipe.class_names:
        labels = [class_name(label, recipe.class_names) for label in labels]
    labels = list(filter(None, labels))
    return labels if labels or separator or isinstance(cell, tuple) else _EMPTY
