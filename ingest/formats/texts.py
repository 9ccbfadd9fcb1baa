"""What fastText and class folders share: a row is one text, with the features of a table's one text column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_rows
from ooc_ingest.features.text import cells
from ooc_ingest.formats.source import Source

_MOST_BYTES = 4 << 20


def resolve(recipe: Recipe, source: Source) -> Recipe:
    text = recipe.text or ("text",)
    recipe = replace(recipe, text=text, label=recipe.label or "label", columns=tuple((name, "text") for name in text))
    _column(recipe)
    return recipe


def _column(recipe: Recipe) -> str:
    if len(recipe.text) != 1 or len(recipe.columns or ()) != 1:
        raise UsageError(
            "In fastText's format and in class folders a row is one text, which can't stand for other columns than a "
            "single --text column. Give a table."
        )
    return recipe.text[0]


def text_bytes(recipe: Recipe, reading: Reading) -> int:
    """How much text gives a batch of about the size wanted."""
    return min(int(reading.batch_nonzeros / cells.features_per_byte(recipe)) + 1, _MOST_BYTES)


def text_batch(texts: Strings, recipe: Recipe, limits: RowLimits, names: bool = True) -> tuple[Batch, np.ndarray]:
    """A row without labels for each text, and which rows are left empty because they are over a limit."""
    column = _column(recipe)
    oversized = cells.oversized_texts(texts, recipe, limits)
    if oversized.any():
        stops = np.where(oversized, texts.offsets[:-1], texts.offsets[1:])
        texts = Strings(*joined_ranges(texts.data, texts.offsets[:-1], stops))
    return cells.text_batch(texts, column, recipe, names), oversized


def without_oversized(
    batch: Batch, oversized: np.ndarray, limits: RowLimits, reading: Reading, place: Callable[[int], tuple[str, int]]
) -> Batch:
    problem = (
        f"the text is over the limit of {limits.nonzeros:,} non-zeros, {limits.features:,} different features or "
        f"{limits.name_bytes >> 20} MB of their names. Split it, or lower --ngrams or --chars.{limits.remedy}"
    )
    for row in np.flatnonzero(oversized).tolist():
        reading.reject(*place(row), problem)
    return take_rows(batch, np.flatnonzero(~oversized)) if oversized.any() else batch
