"""What fastText and class folders share: a row is one text, with the features of a table's one text column."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_rows
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.text.interning import intern_terms
from ooc_ingest.features.text.words import features_per_byte, packed_words
from ooc_ingest.features.vocabulary import contents, new_vocabulary
from ooc_ingest.formats.source import Source


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is None:
        text = recipe.text or ("text",)
        recipe = replace(recipe, text=text, label=recipe.label or "label", columns=tuple((t, "text") for t in text))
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
    return min(int(reading.batch_nonzeros / features_per_byte(recipe.ngrams, recipe.chars)) + 1, 1 << 20)


def text_batch(lower_case: Strings, recipe: Recipe, limits: RowLimits) -> tuple[Batch, np.ndarray]:
    """A row without labels for each text, and which rows are left empty because they are over a limit."""
    terms = packed_words(lower_case, recipe.ngrams, recipe.chars, recipe.spelling)
    prefix, rows = pack([_column(recipe) + "="]), len(lower_case)
    sizes = np.where(terms.features > limits.nonzeros, 0, terms.features)
    others = int(sizes.sum() - sizes.max())  # room for the rest, so that only the largest row can be over the limit
    while True:
        indptr = offsets_of(sizes)
        vocabulary = new_vocabulary(min(int(indptr[-1]), limits.features + others), limits.name_bytes)
        columns, at = np.empty(indptr[-1], np.uint32), np.where(sizes > 0, indptr[:-1], -1)
        if intern_terms(vocabulary, terms, prefix, np.zeros(rows, np.int64), at, columns):
            break
        sizes[sizes.argmax()] = 0
    no_labels = np.zeros(rows + 1, np.int64), np.empty(0, np.int32)
    return Batch(indptr, columns, None, *contents(vocabulary), *no_labels, []), sizes != terms.features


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
