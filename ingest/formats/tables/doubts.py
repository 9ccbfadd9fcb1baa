"""Signs, in a table's first rows, that the flags don't say what the user means."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ooc_ingest.base.escaping import quoted, shell_words
from ooc_ingest.formats.tables.columns import DATE, LABEL, TIME, Schema
from ooc_ingest.formats.tables.label_forms import likely_separator

_KNOWN_DATE = re.compile(r"\s*(?:[0-9]{4}-[0-9]{2}-[0-9]{2}|-?[0-9]{11})")


def doubts(schema: Schema, sample: Mapping[str, Sequence[Any]]) -> Iterator[str]:
    """They name no file, so that many files of one kind give each warning once."""
    recipe = schema.recipe
    for written, cells in sample.items():
        name, kind, form = schema[written]
        if kind == LABEL and not (recipe.label_sep or recipe.label_path or recipe.label_form or recipe.codes):
            if separator := likely_separator(cells):
                yield (
                    f"the labels in the column {quoted(name)} look joined, and each cell was taken for one label. "
                    f"If a row has several, ingest with --label-sep {shell_words(separator)}"
                )
        elif form in (DATE, TIME) and (other := _other_spelling(cells)):
            yield (
                f"the column {quoted(name)} has {quoted(other)}, where the first input had dates such as 2024-03-31. "
                "Such cells are new categories. Write the dates alike."
            )


def _other_spelling(cells: Sequence[Any]) -> str | None:
    """The first cell, if most have digits and are neither ISO dates nor milliseconds."""
    others = [cell for cell in map(str, cells) if re.search("[0-9]", cell) and not _KNOWN_DATE.match(cell)]
    return others[0] if 2 * len(others) > len(cells) else None


def counts_rows(cells: Sequence[Any]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    first = int(str(cells[0]) == "1")
    return all(str(cell) == str(number) for number, cell in enumerate(cells, first))
