"""A text's character n-grams, and its positions, as blocks that each weigh as much as its words.

A word has ten or twenty n-grams, so at their own counts they would drown it. Counts are damped to 1 + ln(v) first, as
`--scale tfidf` will damp the words', since otherwise that would upset the balance in long texts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.families import HASH_BITS, families_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.text.interning import CHARACTERS

OTHER_BLOCK, WORD_BLOCK, CHAR_BLOCK, POSITION_BLOCK = range(4)
_BLOCKS = {"words": WORD_BLOCK, "chars": CHAR_BLOCK, "positions": POSITION_BLOCK}


def balanced(batch: Batch, recipe: Recipe) -> Batch:
    """The step between --values and --normalize. Each text column is balanced alone, if keys hold a family."""
    values = np.ones(len(batch.columns), np.float32) if batch.values is None else batch.values.copy()
    families, are_counts = families_of(recipe), recipe.values == "raw"
    blocks = np.empty(len(batch.keys), np.uint8)
    for column in [column for kind, column in families if kind == "words"]:
        first_keys = [families[kind, column].first_key if (kind, column) in families else 0 for kind in _BLOCKS]
        blocks_by_key(batch.keys, *first_keys, blocks)
        balance_rows(blocks, batch.indptr, batch.columns, are_counts, values)
    if not families and batch.names is not None:
        prefixes = pack([f"{column}=" for column in recipe.text])
        blocks_by_name(batch.names.data, batch.names.offsets, prefixes.data, prefixes.offsets, blocks)
        balance_rows(blocks, batch.indptr, batch.columns, are_counts, values)
    return replace(batch, values=values)


@lean_kernel
def blocks_by_key(keys: np.ndarray, words: int, chars: int, positions: int, blocks: np.ndarray) -> None:
    """The three numbers are families' first keys, or 0."""
    for column in range(len(blocks)):
        family = np.int64(keys[column]) >> HASH_BITS << HASH_BITS
        block = WORD_BLOCK * (family == words) + CHAR_BLOCK * (family == chars) + POSITION_BLOCK * (family == positions)
        blocks[column] = block if family else OTHER_BLOCK


@helper
def _block_of(names: np.ndarray, start: int, stop: int, prefixes: np.ndarray, offsets: np.ndarray) -> int:
    for prefix in range(len(offsets) - 1):
        at, matched = start, offsets[prefix]
        while at < stop and matched < offsets[prefix + 1] and names[at] == prefixes[matched]:
            at += 1
            matched += 1
        if at < stop and matched == offsets[prefix + 1]:
            return CHAR_BLOCK if names[at] == CHARACTERS else WORD_BLOCK
    return OTHER_BLOCK


@lean_kernel
def blocks_by_name(
    names: np.ndarray, name_offsets: np.ndarray, prefixes: np.ndarray, prefix_offsets: np.ndarray, blocks: np.ndarray
) -> None:
    """For keys without a family. All text columns are one, and pairs count as words."""
    for column in range(len(blocks)):
        blocks[column] = _block_of(names, name_offsets[column], name_offsets[column + 1], prefixes, prefix_offsets)


@lean_kernel
def balance_rows(
    blocks: np.ndarray, indptr: np.ndarray, columns: np.ndarray, are_counts: bool, values: np.ndarray
) -> None:
    for row in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        words = chars = positions = 0.0  # squared lengths
        for at in range(start, stop):
            block, value = blocks[columns[at]], np.float64(values[at])
            if are_counts and value > 1 and block != OTHER_BLOCK:
                value = 1 + np.log(value)
            if block == CHAR_BLOCK:
                values[at] = value
                chars += value * value
            elif block == WORD_BLOCK:
                words += value * value
            elif block == POSITION_BLOCK:
                positions += value * value
        words = words if words else 1.0
        char_scale, position_scale = np.sqrt(words / chars), np.sqrt(words / positions)
        for at in range(start, stop):
            if blocks[columns[at]] == CHAR_BLOCK:
                values[at] *= char_scale
            elif blocks[columns[at]] == POSITION_BLOCK:
                values[at] *= position_scale
