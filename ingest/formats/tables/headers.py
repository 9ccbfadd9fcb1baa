"""Which of a table's first rows is its header, if any is."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.tables.columns import (
    FLAG,
    IGNORED,
    LABEL,
    SAMPLE_ROWS,
    WEIGHT,
    folded,
    is_ingest,
    named_columns,
)
from ooc_ingest.formats.tables.numbers import readings
from ooc_ingest.formats.tables.records import Sample

TITLE_LINES = 50

_FEWEST_ROWS = 8
_NAME = re.compile(r"[^\W\d][\w.-]{0,30}(?: [\w.-]{1,20})?")


def header_names(cells: Sequence[str]) -> list[str]:
    names = [" ".join(cell.split()) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def starts_with_header(sample: Sample, recipe: Recipe) -> bool:
    """Whether the first row of a table whose names were given is a header: it has only names, which no row repeats.

    It must also differ from the rows below in two columns, since a first row may have a rare label.
    """
    kinds, unlike = named_columns(recipe), 0
    for name, cells in sample.items():
        if len(cells) < _FEWEST_ROWS or not _NAME.fullmatch(cells[0].strip()) or cells[0] in cells[1:]:
            return False
        below = cells[1:SAMPLE_ROWS]
        repeat = 4 * len(set(below)) <= len(below)
        if kinds.get(name) == LABEL and not repeat:
            return False
        unlike += repeat or not any(_NAME.fullmatch(cell.strip()) for cell in below)
    return unlike >= 2


class Wanted:
    """The names that a recipe looks for in a header."""

    def __init__(self, recipe: Recipe, reading: Reading) -> None:
        self._recipe, self._reading = recipe, reading
        self._kinds = {folded(name): kind for name, kind in named_columns(recipe).items()}
        self.names = set(self._kinds) | ({folded(reading.id)} if reading.id else set())
        self._features = {name for name, kind in self._kinds.items() if kind not in (LABEL, FLAG, WEIGHT, IGNORED)}

    def rank(self, names: Sequence[str]) -> tuple[int, bool]:
        """The header is the first row with the highest."""
        named = set(map(folded, filter(None, names)))
        return len(self.names & named), len(named) > 1

    def has_features(self, names: Sequence[str]) -> bool:
        return self._features <= set(map(folded, names))

    def settles(self, names: Sequence[str]) -> bool:
        """Whether a first line is all that a prediction needs, so that no text below can pass for the header."""
        return not self._reading.labels_required and bool(self._features) and self.has_features(names)

    def is_header(self, names: Sequence[str], is_first: bool) -> bool:
        """For a recipe of --columns, whose later files may have a header all the same."""
        given, named = set(map(folded, self._recipe.column_names)), set(map(folded, filter(None, names)))
        if all(map(str.isdecimal, given)):
            return is_first and len(names) > 1 and tuple(names) == self._recipe.column_names
        if not named or not self.has_features(names):
            return False
        return len(named & (given | self.names)) > 1 or (is_first and named <= given)

    def layouts(self) -> list[list[str]]:
        """The columns that a file without a header may have: all, or those that this reading needs."""
        names, reading = self._recipe.column_names, self._reading
        optional = [[], [WEIGHT]] + [[WEIGHT, LABEL, FLAG]] * (not reading.labels_required)
        return [
            [name for name in names if self._kinds.get(folded(name)) not in kinds]
            for kinds in (optional[:1] if is_ingest(reading) else optional)
        ]

    def positions(self, rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
        """Numbers as the columns' names, if the flags count columns from 0 and no header has those names."""
        first, width = header_names(rows[0]), len(rows[0])
        if not all(name.isdecimal() and len(name) < 7 and int(name) < width for name in self.names):
            return ()
        if self.names <= set(first):
            numbered = list(filter(None, first))
            if numbered in ([str(n + start) for n in range(len(numbered))] for start in (0, 1)):
                return ()
            others = [(at, name) for at, name in enumerate(first) if name and name not in self.names]
            if others and not any(
                readings(name) or any(name in row[at : at + 1] for row in rows[1:]) for at, name in others
            ):
                return ()
        return tuple(map(str, range(width)))
