"""What the first cells of a table's labels show: lists, vectors, codes, joined labels or the levels of a path."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.features.labels import are_codes, normal_label
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.tables.cells import LISTS, as_text
from ooc_ingest.formats.tables.columns import SAMPLE_ROWS, folded
from ooc_ingest.formats.tables.labels import IS_SET, label_vector, row_labels
from ooc_ingest.formats.tables.lists import are_nested, is_quoted_list
from ooc_ingest.formats.tables.records import Sample

_ENOUGH_LABELS = 20
_PLAIN_SEPARATORS = ",;|\t"
_SEPARATORS = _PLAIN_SEPARATORS + " +&/"  # the last four are as often part of a name
_FRACTION = re.compile(r"-?[0-9]*[.,][0-9]*[1-9][0-9]*(?:[eE][-+]?[0-9]+)?")


def settle_labels(recipe: Recipe, cells: Sequence[Any]) -> Recipe:
    """The recipe with the form of these labels, which stand in its label column or come beside the rows."""
    first = cells[:SAMPLE_ROWS]
    has_lists = any(issubclass(given, LISTS) for given in set(map(type, first)))
    strings = dict.fromkeys(cell for cell in first if isinstance(cell, str) and cell.strip())
    is_printed = recipe.label is not None and (are_nested(strings) or any(map(is_quoted_list, strings)))
    if has_lists or is_printed:
        recipe = replace(recipe, multilabel=True, label_form=recipe.label_form or (recipe.label and "list"))
    given = [cell for cell in first if cell is not None and not (isinstance(cell, str) and not cell.strip())]
    if given and (recipe.label_form or not strings):
        width = len(vector) if (vector := label_vector(given[0])) is not None else 0
        # As lists of labels, these would give every row the same two.
        if width > 1 and all((vector := label_vector(cell)) is not None and len(vector) == width for cell in given):
            return replace(recipe, label_form="vector", label_width=width)
    if recipe.label is None or recipe.codes:
        return recipe
    if not (recipe.label_sep or recipe.label_form or recipe.label_path):
        _refuse_amounts(recipe.label, given)
        if separator := _certain_separator(cells):
            recipe = replace(recipe, label_sep=separator, multilabel=True)
    if not recipe.label_path and are_codes(row_labels(first, recipe.label_sep, recipe).names):
        return replace(recipe, codes=True)
    return recipe


def settle_label_columns(recipe: Recipe, sample: Sample) -> Recipe:
    """Whether a row has several labels by the flags or by a list of objects, or one label in several levels."""
    names = set(map(folded, recipe.label_columns))
    cells = {as_text(cell) for name in sample if folded(name) in names for cell in sample[name] if cell is not None}
    if recipe.label_path and any(normal_label(cell).lower() not in IS_SET for cell in cells):
        return replace(recipe, label_form="levels")
    label = recipe.label or ""
    outer_columns = (label[: mark.start()] for mark in re.finditer(r"\.", label))
    if any(isinstance(cell, LISTS) for outer in outer_columns for cell in sample.get(outer, ())):
        return replace(recipe, multilabel=True, label_form="objects")
    return replace(recipe, multilabel=recipe.multilabel or recipe.label_sep is not None or bool(names))


def likely_separator(cells: Sequence[Any]) -> str | None:
    """What may stand between several labels in a cell: their parts are shared, as the words of names are not."""
    if separator := _certain_separator(cells):
        return separator
    labels = _labels(cells)
    for separator in _SEPARATORS:
        joined = _joined(labels, separator)
        parts = {part for each in joined for part in each} | {label for label in labels if separator not in label}
        if separator in _PLAIN_SEPARATORS:
            is_likely = len(parts) < len(labels)
        else:
            is_likely = len(labels) >= _ENOUGH_LABELS and len(parts) <= 0.7 * len(labels) and len(joined) < len(labels)
        if joined and is_likely and not any("://" in label and separator == "/" for label in labels):
            return separator
    return None


def _certain_separator(cells: Sequence[Any]) -> str | None:
    """What stands between labels, if the parts are labels themselves or come in any order, as no path's do."""
    labels = _labels(cells)
    for separator in _SEPARATORS:
        joined = _joined(labels, separator)
        of_labels = sum(labels.issuperset(parts) for parts in joined)
        is_plain = separator in _PLAIN_SEPARATORS
        if 2 * of_labels >= len(joined) >= (1 if is_plain else 3):
            return separator
        firsts, others = {parts[0] for parts in joined}, {part for parts in joined for part in parts[1:]}
        if is_plain and len(firsts & others) >= max(2, 0.25 * len(firsts)):
            return separator
    return None


def _labels(cells: Sequence[Any]) -> set[str]:
    return {cell.strip() for cell in cells if isinstance(cell, str)} - {""}


def _joined(labels: set[str], separator: str) -> list[list[str]]:
    """The parts of each label that has several."""
    split = (list(filter(None, map(str.strip, label.split(separator)))) for label in labels if separator in label)
    return [parts for parts in split if len(parts) > 1]


def _refuse_amounts(column: str, cells: Sequence[Any]) -> None:
    labels = {as_text(cell).strip() for cell in cells if not isinstance(cell, (dict, *LISTS))}
    fractions = [label for label in labels if _FRACTION.fullmatch(label)]
    if len(labels) >= max(_ENOUGH_LABELS, 0.8 * len(cells)) and len(fractions) >= 0.75 * len(labels):
        raise UsageError(
            f"Nearly every row has a different number in the label column {quoted(column)}, such as "
            f"{quoted(min(fractions))}. ooc predicts classes, not amounts. Turn the amounts into a few classes, name "
            "another column with --label, or give --codes if each number is a class."
        )
