"""Families of features: a text column's words, its pairs, its characters, or the values of another column.

A key of a family is NAMED, then the family's tag in 14 bits, then 48 bits of hash. So a family is one range of keys:
a store keeps its columns together, and a model knows a feature's family without its name.
"""

from __future__ import annotations

import functools
import zlib
from typing import NamedTuple

from ooc_ingest.base.keys import NAMED
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.spelling import FAMILY_KEYS

TEXT_KINDS = ("words", "pairs", "chars", "positions")
HASH_BITS = 48
_TAGS = (1 << 14) - 1  # the last tag is no family's. It has the products of --degree 2, and CONSTANT
_TAKEN_TAGS = (0, 10223, _TAGS - 1)  # by the columns of --hash-bits, by the key of (bias), and by bins and crosses
DERIVED = NAMED + ((_TAGS - 1) << HASH_BITS)
PRODUCTS = NAMED + (_TAGS << HASH_BITS)
_MOST_FAMILIES = 1 << 12


class Family(NamedTuple):
    kind: str  # one of TEXT_KINDS, or the column's own kind, such as "category" or "number"
    column: str
    first_key: int  # a feature's key is this, plus the low HASH_BITS bits of a hash

    @property
    def stop_key(self) -> int:
        return self.first_key + (1 << HASH_BITS)


@functools.lru_cache(maxsize=8)
def families_of(recipe: Recipe) -> dict[tuple[str, str], Family]:
    """By kind and column, in key order. Keys outside them, such as those of libsvm or a template, have no family."""
    if recipe.spelling < FAMILY_KEYS or recipe.sequences:
        return {}
    names = [(kind, column) for column in _text_columns(recipe) for kind in _text_kinds(recipe)]
    others = ((kind, column) for column, kind in recipe.columns or () if column not in recipe.text)
    names += [(kind, column) for kind, column in others if kind != "ignored"]
    tags: dict[int, tuple[str, str]] = {}
    for kind, column in sorted(names[:_MOST_FAMILIES]):  # so that the order of a table's columns changes no key
        tag = zlib.crc32(f"{kind} {column}".encode()) % _TAGS
        while tag in tags or tag in _TAKEN_TAGS:
            tag = (tag + 1) % _TAGS
        tags[tag] = kind, column
    return {name: Family(*name, NAMED + (tag << HASH_BITS)) for tag, name in sorted(tags.items())}


def stored_families(recipe: Recipe) -> dict[tuple[str, str], Family]:
    """The families that can be told apart once every step is done. --hash-bits mixes them."""
    return {} if recipe.hash_bits else families_of(recipe)


def _text_columns(recipe: Recipe) -> tuple[str, ...]:
    return recipe.text or (("text",) if recipe.format in ("fasttext", "folders") else ())


def _text_kinds(recipe: Recipe) -> list[str]:
    stored = {"words": True, "pairs": (recipe.ngrams or 1) > 1, "chars": recipe.chars, "positions": recipe.positions}
    return [kind for kind in TEXT_KINDS if stored[kind]]
