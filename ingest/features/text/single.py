"""One short text to its features in one compiled call, for a service that predicts a row at a time."""

from __future__ import annotations

import numpy as np

from ooc_ingest.base.jit import kernel, lean_kernel
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.names import copy_bytes
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.balance import balance_rows, blocks_by_key, blocks_by_name
from ooc_ingest.features.text.cells import family_settings
from ooc_ingest.features.text.characters import clean
from ooc_ingest.features.text.counting import (
    CHARS,
    FEWEST_CHARS,
    MOST_CHARS,
    NGRAMS,
    POSITIONS,
    WORDS,
    collapse_spaces,
    count_features,
    new_counts,
)
from ooc_ingest.features.text.interning import GROUP_BYTES, GROUP_NAMES, STEP, intern_cells
from ooc_ingest.features.text.scripts import WordRules, learn_roles, word_roles
from ooc_ingest.features.text.words import SPARE_BYTES, Lengths, find_words
from ooc_ingest.features.vocabulary import FIRST_BITS, Vocabulary

_MOST_CHARACTERS, _MOST_FEATURES = 1 << 14, 1 << 17
_RAW, _BINARY, _LOG = range(3)
_DONE, _NEW_CHARACTER, _TOO_LONG = range(3)


class TextFeatures:
    """Gives the keys and values that `read_batches` gives for a row of one text column. Threads may share it.

    With `column`, the text is one cell of a wider row, and --normalize and --bias are left to the caller.
    """

    def __init__(self, recipe: Recipe, column: str | None = None) -> None:
        self._rules = WordRules(recipe.spelling, recipe.punctuation)
        self._roles = word_roles(self._rules)
        values = {"raw": _RAW, "binary": _BINARY, "log": _LOG}[recipe.values]
        is_row = column is None
        steps = values, is_row and recipe.normalize is not None, key_of("(bias)") if is_row and recipe.bias else 0
        self._steps = np.array(steps, np.int64)
        column = recipe.text[0] if column is None else column
        if (settings := family_settings(column, recipe)) is not None:
            self._kernel, self._prefix, self._settings = _family_features, b"", settings
        else:
            self._kernel, self._prefix = _named_features, f"{column}=".encode()
            self._settings = np.array([len(self._prefix), *Lengths.of(recipe.ngrams, recipe.chars)], np.int64)

    @classmethod
    def of(cls, recipe: Recipe) -> TextFeatures | None:
        """None if the recipe has other columns than one of text, or steps that this leaves out."""
        if len(recipe.text) != 1 or recipe.columns != ((recipe.text[0], "text"),) or recipe.sequences:
            return None
        ignores_text = any(name.casefold().startswith(f"{recipe.text[0]}=".casefold()) for name in recipe.ignore)
        return None if ignores_text or recipe.degree != 1 or recipe.hash_bits else cls(recipe)

    def __call__(self, text: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Distinct keys and their values, or None for a text so long that it needs the readers' limits."""
        if len(text) > _MOST_CHARACTERS:
            return None
        data = np.frombuffer(bytearray(self._prefix + clean(text).lower().encode()), np.uint8)
        while True:
            outcome, keys, values = self._kernel(data, self._roles, self._settings, self._steps)
            if outcome != _NEW_CHARACTER:
                return (keys, values) if outcome == _DONE else None
            learn_roles(self._rules, data)


@kernel
def _pair(first: int, second: int) -> np.ndarray:
    pair = np.empty(2, np.int64)
    pair[0], pair[1] = first, second
    return pair


@lean_kernel
def _apply_steps(
    keys: np.ndarray, values: np.ndarray, blocks: np.ndarray, row: np.ndarray, columns: np.ndarray, steps: np.ndarray
) -> int:
    """The recipe's steps on one row, whose arrays have room for the bias. Returns its size."""
    value_step, normalize, bias_key, size = steps[0], steps[1], steps[2], row[1]
    for column in range(size if value_step != _RAW else 0):
        values[column] = 1 if value_step == _BINARY else np.log1p(np.float64(values[column]))
    if len(blocks):
        balance_rows(blocks, row, columns, value_step == _RAW, values)
    if normalize:
        squares = 0.0
        for column in range(size):
            squares += np.float64(values[column]) * np.float64(values[column])
        for column in range(size):
            values[column] *= 1 / np.sqrt(squares)
    keys[size], values[size] = bias_key, 1
    return size + (bias_key != 0)


@kernel
def _family_features(
    text: np.ndarray, roles: np.ndarray, settings: np.ndarray, steps: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    zero = np.int64(0)
    data, starts = np.empty(3 * len(text) + SPARE_BYTES, np.uint8), np.empty(len(text) + 3, np.int32)
    bounds, word_indptr, totals, row = _pair(zero, len(text)), _pair(zero, zero), _pair(zero, zero), _pair(zero, zero)
    if not find_words(text, bounds, roles, settings[NGRAMS], zero, zero, data, starts, word_indptr, totals):
        return _NEW_CHARACTER, np.empty(0, np.uint64), np.empty(0, np.float32)
    total, char_offsets = totals[0], _pair(np.int64(starts[word_indptr[1]]), zero)
    if settings[POSITIONS]:
        total += word_indptr[1]
    if settings[CHARS]:
        collapse_spaces(text, bounds, roles, data, char_offsets)
        total += (char_offsets[1] - char_offsets[0]) * (settings[MOST_CHARS] - settings[FEWEST_CHARS] + 1)
    if total > _MOST_FEATURES:
        return _TOO_LONG, np.empty(0, np.uint64), np.empty(0, np.float32)

    counts = new_counts(total, total, settings[NGRAMS])
    size = count_features(data, starts, word_indptr, char_offsets, settings, counts, row)
    keys = counts.keys[1:]
    blocks = np.empty(size if settings[CHARS] or settings[POSITIONS] else 0, np.uint8)
    blocks_by_key(keys, settings[WORDS], settings[CHARS], settings[POSITIONS], blocks)
    size = _apply_steps(keys, counts.values, blocks, row, counts.columns, steps)
    return _DONE, keys[:size], counts.values[:size]


@kernel
def _named_features(
    text: np.ndarray, roles: np.ndarray, settings: np.ndarray, steps: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """For keys without a family. `text` starts with the prefix of the features' names."""
    prefix, ngrams, fewest, most = settings[0], settings[1], settings[2], settings[3]
    zero = np.int64(0)
    data, starts = np.empty(2 * len(text) + STEP, np.uint8), np.empty(len(text) + 3, np.int32)
    indptr, counts = _pair(zero, zero), _pair(zero, zero)
    copy_bytes(text, zero, prefix, data, zero)
    known = find_words(
        text, _pair(prefix, len(text)), roles, ngrams, fewest, most, data[prefix:], starts, indptr, counts
    )
    total = counts[0]
    if not known or total > _MOST_FEATURES:
        return _TOO_LONG if known else _NEW_CHARACTER, np.empty(0, np.uint64), np.empty(0, np.float32)

    slots, offsets = np.empty(max(8 * total + 8, 1 << FIRST_BITS), np.uint32), np.empty(total + 1, np.int64)
    for slot in range(1 << FIRST_BITS):
        slots[slot] = 0
    keys, names = np.empty(total + 1, np.uint64), np.empty(total * (prefix + 64), np.uint8)
    vocabulary = Vocabulary(slots, keys, offsets, names, _pair(zero, np.int64(FIRST_BITS)))
    group, held = np.empty(GROUP_BYTES + len(data) + STEP, np.uint8), np.empty((GROUP_NAMES + 1, 2), np.int64)
    offsets[0] = held[0, 0] = 0
    columns, hashes = np.empty(total, np.uint32), np.empty(GROUP_NAMES, np.uint64)
    bounds = _pair(zero, prefix)
    first = bounds[:1]
    if not intern_cells(
        vocabulary,
        data,
        prefix,
        starts,
        indptr,
        ngrams,
        fewest,
        most,
        bounds,
        first,
        first,
        group,
        held,
        hashes,
        columns,
    ):
        return _TOO_LONG, np.empty(0, np.uint64), np.empty(0, np.float32)

    size = vocabulary.state[0]
    values = np.empty(size + 1, np.float32)
    for column in range(size):
        values[column] = 0
    for at in range(total):
        values[columns[at]] += 1
    for column in range(size):
        columns[column] = column
    blocks = np.empty(size if most else 0, np.uint8)
    blocks_by_name(names, offsets, text, bounds, blocks)
    size = _apply_steps(keys, values, blocks, _pair(zero, size), columns, steps)
    return _DONE, keys[:size], values[:size]
