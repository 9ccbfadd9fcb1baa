"""What each column of a table is for: settled at the first ingest, and matched to every later file's header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.tables.numbers import readings

# The kinds. Recipes store the first four; in a MIXED column each cell is a number or a category by itself.
TEXT, NUMBER, CATEGORY, MIXED = "text", "number", "category", "mixed"
LABEL, WEIGHT, IGNORED = "label", "weight", "ignored"

SAMPLE_ROWS, SAMPLE_BYTES = 1000, 1 << 19
# In a column of numbers these are not faults. They stay text, as categories such as `price=NA`.
PLACEHOLDERS = frozenset(("na", "n/a", "#n/a", "n.a.", "null", "none", "nil", "missing", "?", "-", "--", ".", "\\n"))
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_LEADING_ZERO = re.compile(r"0[0-9]+")


class Column(NamedTuple):
    name: str  # as features spell it
    kind: str


def is_ingest(reading: Reading) -> bool:
    """Prediction and evaluation use no weights, so their input needs none."""
    return reading.labels_required and reading.names


def folded(name: str) -> str:
    return " ".join(clean(name).casefold().split())


def named_columns(recipe: Recipe) -> dict[str, str]:
    """The kind of every column that the recipe mentions."""
    kinds = dict(recipe.columns or ())
    usual_label = ["label"] * ("label" not in map(folded, kinds))
    for kind, flag, names in (
        (CATEGORY, "--category", recipe.category),
        (TEXT, "--text", recipe.text),
        (WEIGHT, "--weight", [recipe.weight] if recipe.weight else []),
        (LABEL, "--label", [recipe.label] if recipe.label else usual_label),
        (IGNORED, "--ignore", recipe.ignore),
    ):
        for name in map(clean, names):
            if kinds.setdefault(name, kind) != kind and (kind != IGNORED or kinds[name] in (LABEL, WEIGHT)):
                raise UsageError(
                    f"{flag} names {quoted(name)}, which is already a {kinds[name]} column. Give it one use."
                )
            kinds[name] = kind
    return kinds


class Schema:
    """A recipe's columns as one input spells them. Letter case counts only where it tells two columns apart."""

    def __init__(self, recipe: Recipe, header: Iterable[str], source: str) -> None:
        self.recipe, self.source = recipe, source
        self.header = list(header)
        self._known = {name: Column(name, kind) for name, kind in named_columns(recipe).items()}
        present = self._present = set(self.header)
        absent = {folded(name): column for name, column in self._known.items() if name not in present}
        for name in self.header:
            if name not in self._known and folded(name) in absent:
                self._known[name] = absent.pop(folded(name))

    def __getitem__(self, name: str) -> Column:
        return self._known.get(name) or Column(name, MIXED)

    def _is_part(self, name: str) -> bool:
        """Whether it is a key inside a nested column, which some rows have and others lack."""
        return "." in name and name.partition(".")[0] in self._present

    def require(self, kinds: Iterable[str], error: type[Exception] = DataError) -> None:
        """Refuse a header that lacks one of the recipe's columns of these kinds."""
        present = {self[name].name for name in self.header}
        for name, kind in named_columns(self.recipe).items():
            if kind in kinds and name not in present and (kind in (LABEL, WEIGHT, TEXT) or not self._is_part(name)):
                found = ", ".join(quoted(name, 30) for name in self.header[:12]) + ", ..." * (len(self.header) > 12)
                remedy = (
                    f"Put the columns' names in a header, and name one of them with --{kind}."
                    if self.recipe.columns is None
                    else "Give the columns that the first input had."
                )
                raise error(f"{self.source} has no column {quoted(name)}; it has {found or 'none'}. {remedy}")

    def check(self, reading: Reading, fixed: bool, labelled: bool = True) -> None:
        """Before reading. With `fixed` columns, all rows have the header's; otherwise any row may lack any."""
        ingesting = is_ingest(reading)
        kinds = [LABEL] * (reading.labels_required and labelled) + [WEIGHT] * ingesting
        if not fixed:
            if not any(self[name].name in self.recipe.text for name in self.header):
                self.require([TEXT])
            return
        self.require([*kinds, TEXT] + [NUMBER, CATEGORY, MIXED] * (self.recipe.format != "jsonl"))
        new = [name for name in self.header if name not in self._known and not self._is_part(name)]
        if new and self.recipe.normalize and self.recipe.format != "jsonl":
            # A column that the model never saw, such as an id, would change the row's length and so every value.
            if ingesting:
                raise DataError(
                    f"{self.source} has a column {quoted(new[0])} that the first input lacked, which --normalize "
                    "doesn't allow. Remove the column, or start a new store."
                )
            self._known.update((name, Column(name, IGNORED)) for name in new)


def check_header(header: Sequence[str], place: str) -> None:
    seen = set()
    for name in filter(None, header):
        if name in seen:
            raise DataError(f"{place}: two columns are named {quoted(name)}. Rename one.")
        seen.add(name)


def settle_columns(
    recipe: Recipe, sample: Mapping[str, Sequence[Any]], source: str, typed: bool, labelled: bool = True
) -> Recipe:
    """Freeze each column's kind from its first cells.

    In a `typed` input, numbers don't come as strings. Unless it is `labelled`, its labels come beside it.
    """
    schema = Schema(recipe, sample, source)
    schema.require([LABEL] * labelled + [WEIGHT, TEXT, CATEGORY], UsageError)
    columns, multilabel = [], recipe.multilabel or recipe.label_sep is not None
    for written, cells in sample.items():
        name, kind = schema[written]
        if kind == LABEL and not labelled and recipe.label is None:
            name, kind = written, MIXED
        if kind == MIXED:
            kind = _kind_of(cells, typed)
            if kind == CATEGORY and not recipe.text and _is_prose(cells):
                raise UsageError(
                    f"{source}: the column {quoted(name)} looks like free text. Use --text for its words, --category "
                    "for its whole cells, or --ignore, followed by its name."
                )
        multilabel |= kind == LABEL and any(isinstance(cell, list) for cell in cells)
        if kind in (TEXT, NUMBER, CATEGORY, MIXED):
            columns.append((name, kind))
    label = recipe.label or ("label" if labelled else None)
    return replace(recipe, label=label, columns=tuple(columns), multilabel=multilabel)


def _kind_of(cells: Sequence[Any], typed: bool) -> str:
    strings = [cell.strip() for cell in cells if isinstance(cell, str)]
    strings = [cell for cell in strings if cell and cell.lower() not in PLACEHOLDERS]
    numbers = sum(isinstance(cell, int | float) and not isinstance(cell, bool) for cell in cells)
    if typed:
        # A number in quotes is a code, unless it has a fraction.
        if all(map(_PLAIN_NUMBER.fullmatch, strings)) and any("." in cell for cell in strings):
            return NUMBER
        return NUMBER if numbers and numbers >= len(strings) else CATEGORY if strings else MIXED
    if any(map(_LEADING_ZERO.fullmatch, strings)):  # codes, such as postcodes
        return CATEGORY
    numeric = {cell for cell in set(strings) if readings(cell) or NOT_FINITE.fullmatch(cell)}
    return (
        MIXED if not strings else NUMBER if 2 * sum(cell in numeric for cell in strings) >= len(strings) else CATEGORY
    )


def _is_prose(cells: Sequence[Any]) -> bool:
    texts = [cell for cell in cells if isinstance(cell, str) and cell]
    return len(set(texts)) >= max(20, 0.9 * len(texts)) and sum(text.count(" ") for text in texts) >= 6 * len(texts)
