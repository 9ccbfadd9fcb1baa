"""Signs, in a table's first rows, that the flags don't say what the user means."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

from ooc_ingest.base.escaping import quoted, shell_words
from ooc_ingest.formats.tables.columns import DATE, LABEL, TIME, Schema
from ooc_ingest.formats.tables.label_forms import likely_separator
from ooc_ingest.formats.tables.times import epoch_seconds


def doubts(schema: Schema, sample: Mapping[str, Sequence[Any]], ingesting: bool) -> Iterator[str]:
    """They name no file, so that many files of one kind give each warning once."""
    recipe = schema.recipe
    has_plain_labels = not (recipe.label_sep or recipe.label_path or recipe.label_form or recipe.codes)
    for written, cells in sample.items():
        name, kind, form = schema[written]
        if kind == LABEL and ingesting and has_plain_labels and (separator := likely_separator(cells)):
            yield (
                f"the labels in the column {quoted(name)} look joined, and each cell was taken for one label. "
                f"If a row has several, ingest with --label-sep {shell_words(separator)}"
            )
        elif form == TIME or (form == DATE and ingesting):  # prediction has its own check of categories
            time_format = dict(recipe.time_formats).get(name)
            given = [cell for cell in map(str, cells[:100]) if re.search("[0-9]", cell)]
            others = [cell for cell in given if epoch_seconds(cell, time_format) is None]
            if 4 * len(others) > len(given):
                example = date(2024, 3, 31).strftime(time_format or "%Y-%m-%d")
                yield (
                    f"the column {quoted(name)} has {quoted(others[0])}, where the first input had dates such as "
                    f"{example}. Such cells are new categories. Write the dates alike."
                )


def counts_rows(cells: Sequence[Any]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    first = int(str(cells[0]) == "1")
    return all(str(cell) == str(number) for number, cell in enumerate(cells, first))
