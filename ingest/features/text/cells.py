"""Texts to rows of features, under any spelling. Every reader that has text calls this."""

from __future__ import annotations

import unicodedata

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.features.families import HASH_BITS, TEXT_KINDS, Family, families_of
from ooc_ingest.features.hashing import text_hash
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_strings, tidy
from ooc_ingest.features.text import counting
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.text.counting import FULL, NEXT_WORD, NGRAMS, POSITION_WORDS, new_counts
from ooc_ingest.features.text.interning import STEP, intern_terms
from ooc_ingest.features.text.mapping import mapped
from ooc_ingest.features.text.scripts import WordRules, word_roles
from ooc_ingest.features.text.words import SPARE_BYTES, Lengths, find_terms
from ooc_ingest.features.vocabulary import contents, new_vocabulary

_SPACE = 32
_NAME_MARKS = 4  # the most bytes of a name that are neither its column's nor its text's


def text_batch(texts: Strings, column: str, recipe: Recipe, names: bool = True) -> Batch:
    """A row without labels for each UTF-8 text. It has each of its features once, with its count as its value.

    The batch takes about 60 bytes for each of `features_per_byte(recipe)` times the texts' bytes while it is made.
    Leave out the texts that `oversized_texts` finds.
    """
    batch = _features(_normalized(texts), column, recipe, names, RowLimits())
    if batch is None:
        raise DataError(f"A text in the column {column} has too many features. Split it, or lower --ngrams or --chars.")
    return batch


def features_per_byte(recipe: Recipe) -> float:
    """About the most non-zeros that a byte of ordinary text gives."""
    sizes = recipe.chars[1] - recipe.chars[0] + 1 if recipe.chars else 0
    return ((recipe.ngrams or 1) + recipe.positions + 1) / 8 + sizes


def oversized_texts(texts: Strings, recipe: Recipe, limits: RowLimits) -> np.ndarray:
    """Which texts are over a limit on one row. Only those that are long enough to be so are looked at."""
    lengths = np.diff(texts.offsets) + 2.0
    wanted = Lengths.of(recipe.ngrams, recipe.chars)
    terms, sizes = np.minimum(wanted.terms, lengths), wanted.most_chars - wanted.fewest_chars + 1
    features = lengths * (terms + recipe.positions + 3 * sizes)
    column = max(recipe.text or ("text",), key=len)
    name_bytes = features * (len(column.encode()) + _NAME_MARKS + 2 * terms + 4 * wanted.most_chars)
    oversized = (features > limits.features) | (name_bytes > limits.name_bytes)
    for row in np.flatnonzero(oversized):
        text = Strings(texts.data, texts.offsets[row : row + 2])
        oversized[row] = _features(_normalized(text), column, recipe, True, limits) is None
    return oversized


def family_settings(column: str, recipe: Recipe) -> np.ndarray | None:
    """The `settings` of the kernels that count features, or None if the recipe's keys hold no family."""
    families = families_of(recipe)
    if ("words", column) not in families:
        return None
    first_keys = [families[kind, column].first_key if (kind, column) in families else 0 for kind in TEXT_KINDS]
    return np.array([*first_keys, *Lengths.of(recipe.ngrams, recipe.chars)], np.int64)


def text_key(family: Family, name: str) -> int | None:
    """The key that a name, less its `column=`, would have in a family. A word's name also stands for its position."""
    if family.kind == "chars":
        if not (name.startswith("#[") and name.endswith("]")):
            return None
        parts = [name[2:-1]]
    else:
        parts = (name.removeprefix("@") or name if family.kind == "positions" else name).split(" ")
        if (len(parts) > 1) != (family.kind == "pairs"):
            return None
    hashed = 0
    for part in parts:
        data = np.frombuffer(bytearray(part.encode() + bytes(SPARE_BYTES)), np.uint8)
        hashed = hashed * int(NEXT_WORD) + int(_hash_of(data, len(data) - SPARE_BYTES))
    return family.first_key + hashed % (1 << HASH_BITS)


def _normalized(texts: Strings) -> Strings:
    """Composed, and in lower case but for ASCII. Only the texts with other characters take a step in Python."""
    data = np.require(texts.data[texts.offsets[0] : texts.offsets[-1]], np.uint8, ["C", "W"])
    texts = Strings(data, texts.offsets.astype(np.int64) - texts.offsets[0])
    if not len(data) or data.max() < 0x80:
        return texts
    filled = np.flatnonzero(np.diff(texts.offsets))
    rows = filled[np.maximum.reduceat(data, texts.offsets[filled]) >= 0x80]
    taken = take_strings(texts, rows)
    taken.data[taken.data == 0] = _SPACE
    joined = np.insert(taken.data, taken.offsets[1:], 0).tobytes()
    changed = np.frombuffer(mapped(joined, lambda text: unicodedata.normalize("NFC", text).lower()), np.uint8)
    ends = len(data) + np.flatnonzero(changed == 0)
    starts, stops = texts.offsets[:-1].copy(), texts.offsets[1:].copy()
    starts[rows], stops[rows] = np.append(len(data), ends[:-1] + 1), ends
    return Strings(*joined_ranges(np.concatenate((data, changed)), starts, stops))


def _features(texts: Strings, column: str, recipe: Recipe, names: bool, limits: RowLimits) -> Batch | None:
    """None if the largest row is over a limit."""
    prefix, settings = pack([f"{column}="]), family_settings(column, recipe)
    if settings is None:
        return _named_features(texts, prefix, recipe, limits)
    rules = WordRules(recipe.spelling, recipe.punctuation)
    terms = find_terms(texts, Lengths.of(recipe.ngrams, None), rules)
    data: np.ndarray = terms.data.base  # type: ignore[assignment]
    sizes = terms.features + recipe.positions * np.minimum(np.diff(terms.indptr), POSITION_WORDS)
    char_offsets = np.full(len(texts) + 1, len(terms.data))
    if recipe.chars:
        counting.collapse_spaces(texts.data, texts.offsets, word_roles(rules), data, char_offsets)
        sizes += np.diff(char_offsets) * (recipe.chars[1] - recipe.chars[0] + 1)
    if sizes.max(initial=0) > limits.nonzeros:
        return None
    longest = min(settings[NGRAMS], int(np.diff(terms.indptr).max(initial=0)))
    counts = new_counts(_most_features(sizes, limits), int(sizes.sum()), longest)
    indptr = np.empty(len(texts) + 1, np.int64)
    features = counting.count_features(data, terms.starts, terms.indptr, char_offsets, settings, counts, indptr)
    if features == FULL:
        return None
    keys, spans = counts.keys[1 : features + 1], counts.spans[1 : features + 1]
    batch = _unlabelled(indptr, counts.columns[: indptr[-1]], counts.values[: indptr[-1]], keys, None)
    del counts
    if names:
        offsets = np.empty(features + 1, np.int64)
        counting.measure_names(keys, spans, settings, len(prefix.data), offsets)
        if offsets[-1] > limits.name_bytes * len(texts):
            return None
        written = np.empty(offsets[-1] + STEP, np.uint8)
        counting.write_names(keys, spans, settings, np.append(prefix.data, np.zeros(STEP, np.uint8)), data, written)
        batch.names = Strings(written[: offsets[-1]], offsets)
    return batch


def _named_features(texts: Strings, prefix: Strings, recipe: Recipe, limits: RowLimits) -> Batch | None:
    """For keys without a family, each of which is the hash of its name."""
    terms = find_terms(texts, Lengths.of(recipe.ngrams, recipe.chars), WordRules(recipe.spelling, recipe.punctuation))
    if terms.features.max(initial=0) > limits.nonzeros:
        return None
    indptr = offsets_of(terms.features)
    vocabulary = new_vocabulary(_most_features(terms.features, limits), limits.name_bytes * min(len(texts), 4))
    columns = np.empty(indptr[-1], np.uint32)
    if not intern_terms(vocabulary, terms, prefix, np.zeros(len(texts), np.int64), indptr[:-1], columns):
        return None
    keys, names = contents(vocabulary)
    return _unlabelled(*tidy(indptr, columns, None, np.arange(len(keys), dtype=np.int32)), keys, names)


def _most_features(sizes: np.ndarray, limits: RowLimits) -> int:
    """Room for all the features of every row but the largest, which may be over the limit."""
    return int(sizes.sum()) - max(int(sizes.max(initial=0)) - limits.features, 0)


def _unlabelled(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray | None, keys: np.ndarray, names: Strings | None
) -> Batch:
    return Batch(indptr, columns, values, keys, names, np.zeros_like(indptr), np.empty(0, np.int32), [], tidy=True)


@lean_kernel
def _hash_of(data: np.ndarray, stop: int) -> np.uint64:
    return text_hash(data, np.int64(0), stop)
