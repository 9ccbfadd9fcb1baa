"""--chars: a row's character n-grams as a block that weighs as much as its words.

A word has about ten of them, so at their own counts they would drown it. Counts are damped to 1 + ln(v) first, as
`--scale tfidf` will damp the words', since otherwise that would upset the balance in long texts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.text.interning import CHARACTERS

_OTHER, _WORDS, _CHARS = range(3)


def balanced(batch: Batch, recipe: Recipe) -> Batch:
    """The step between --values and --normalize. It knows the features of text columns by their names."""
    if batch.names is None:
        return batch
    prefixes = pack([f"{column}=" for column in recipe.text])
    values = np.ones(len(batch.columns), np.float32) if batch.values is None else batch.values.copy()
    names = batch.names.data, batch.names.offsets, prefixes.data, prefixes.offsets
    kinds = np.empty(len(batch.keys), np.uint8)
    balance_rows(*names, kinds, batch.indptr, batch.columns, recipe.values == "raw", values)
    return replace(batch, values=values)


@helper
def _kind_of(names: np.ndarray, start: int, stop: int, prefixes: np.ndarray, offsets: np.ndarray) -> int:
    for prefix in range(len(offsets) - 1):
        at, matched = start, offsets[prefix]
        while at < stop and matched < offsets[prefix + 1] and names[at] == prefixes[matched]:
            at += 1
            matched += 1
        if at < stop and matched == offsets[prefix + 1]:
            return _CHARS if names[at] == CHARACTERS else _WORDS
    return _OTHER


@lean_kernel
def balance_rows(
    names: np.ndarray,
    name_offsets: np.ndarray,
    prefixes: np.ndarray,
    prefix_offsets: np.ndarray,
    kinds: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    are_counts: bool,
    values: np.ndarray,
) -> None:
    for column in range(len(kinds)):
        kinds[column] = _kind_of(names, name_offsets[column], name_offsets[column + 1], prefixes, prefix_offsets)
    for row in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        words = chars = 0.0  # squared lengths
        for at in range(start, stop):
            kind, value = kinds[columns[at]], np.float64(values[at])
            if are_counts and value > 1 and kind != _OTHER:
                value = 1 + np.log(value)
            if kind == _CHARS:
                values[at] = value
                chars += value * value
            elif kind == _WORDS:
                words += value * value
        scale = np.sqrt((words if words else 1.0) / chars)
        for at in range(start, stop):
            if kinds[columns[at]] == _CHARS:
                values[at] *= scale
