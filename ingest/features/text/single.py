"""One short text to its features in one compiled call, for a service that predicts a row at a time."""

from __future__ import annotations

import numpy as np

from ooc_ingest.base.jit import kernel
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.names import copy_bytes
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.balance import balance_rows
from ooc_ingest.features.text.characters import clean
from ooc_ingest.features.text.interning import GROUP_BYTES, GROUP_NAMES, STEP, intern_cells
from ooc_ingest.features.text.scripts import learn_roles, word_roles
from ooc_ingest.features.text.words import Lengths, find_words
from ooc_ingest.features.vocabulary import FIRST_BITS, Vocabulary

_MOST_CHARACTERS, _MOST_FEATURES = 1 << 14, 1 << 17
_RAW, _BINARY, _LOG = range(3)
_DONE, _NEW_CHARACTER, _TOO_LONG = range(3)


class TextFeatures:
    """Gives the keys and values that `read_batches` gives for a row of one text column. Threads may share it."""

    def __init__(self, recipe: Recipe) -> None:
        self._spelling, self._roles = recipe.spelling, word_roles(recipe.spelling)
        self._prefix = f"{recipe.text[0]}=".encode()
        values = {"raw": _RAW, "binary": _BINARY, "log": _LOG}[recipe.values]
        steps = values, recipe.normalize is not None, key_of("(bias)") if recipe.bias else 0
        self._settings = np.array([len(self._prefix), *Lengths.of(recipe.ngrams, recipe.chars), *steps], np.int64)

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
            outcome, keys, values = _features(data, self._roles, self._settings)
            if outcome != _NEW_CHARACTER:
                return (keys, values) if outcome == _DONE else None
            learn_roles(self._roles, data, self._spelling)


@kernel
def _pair(first: int, second: int) -> np.ndarray:
    pair = np.empty(2, np.int64)
    pair[0], pair[1] = first, second
    return pair


@kernel
def _features(text: np.ndarray, roles: np.ndarray, settings: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """`text` starts with the prefix of the features' names."""
    prefix, ngrams, fewest, most = settings[0], settings[1], settings[2], settings[3]
    value_step, normalize, bias_key = settings[4], settings[5], settings[6]
    zero = np.int64(0)
    data, starts = np.empty(2 * len(text) + STEP, np.uint8), np.empty(len(text) // 2 + 3, np.int32)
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
        if value_step != _RAW:
            values[column] = 1 if value_step == _BINARY else np.log1p(np.float64(values[column]))
    if most:
        kinds = np.empty(size, np.uint8)
        balance_rows(names, offsets, text, bounds, kinds, _pair(zero, size), columns, value_step == _RAW, values)
    if normalize:
        squares = 0.0
        for column in range(size):
            squares += np.float64(values[column]) * np.float64(values[column])
        for column in range(size):
            values[column] *= 1 / np.sqrt(squares)
    keys[size], values[size] = bias_key, 1
    size += bias_key != 0
    return _DONE, keys[:size], values[:size]
