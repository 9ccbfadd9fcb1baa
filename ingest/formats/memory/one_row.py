"""One dict to its features without a batch, for a service that predicts a row at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.labels import normal_categories
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.spelling import FAMILY_KEYS
from ooc_ingest.features.text.characters import clean
from ooc_ingest.features.text.single import TextFeatures
from ooc_ingest.formats.tables.cells import as_text
from ooc_ingest.formats.tables.columns import (
    CATEGORY,
    CODE,
    MIXED,
    NUMBER,
    TEXT,
    TIME,
    column_families,
    folded,
    in_family,
    named_columns,
)
from ooc_ingest.formats.tables.times import epoch_seconds, parts_of

_LONGEST_NAME = 200  # which bounds the caches


class OneRow:
    """Gives the keys and values that `read_batches` gives for a plain row of `RowSource`. Threads may share it."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._families = column_families(recipe)
        ignores_features = any("=" in name for name in recipe.ignore)
        self._usable = recipe.columns is not None and not (
            recipe.sequences or recipe.degree != 1 or recipe.hash_bits or ignores_features
        )
        self._kinds = named_columns(recipe) if self._usable else {}
        if recipe.label is None and "label" not in dict(recipe.columns or ()):  # the labels came beside the rows
            self._kinds.pop("label", None)
        self._time_formats = dict(recipe.time_formats)
        self._folded_names = set(map(folded, self._kinds))
        self._forms = {name: kind for name, kind in recipe.columns or () if kind != self._kinds.get(name)}
        texts = [name for name, kind in self._kinds.items() if kind == TEXT]
        if recipe.chars and len(texts) > 1 and recipe.spelling < FAMILY_KEYS:  # their n-grams are balanced together
            self._usable = False
        self._texts = {name: TextFeatures(recipe, column=name) for name in (texts if self._usable else ())}
        self._only_text = TextFeatures(recipe) if list(self._texts) == list(recipe.text[:1]) != [] else None

    def features(self, row: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray] | None:
        """Distinct uint64 keys and their float32 values. None for any row that needs the readers, or their errors."""
        if not self._usable:
            return None
        texts: dict[str, str] = {}
        others: dict[int, float] = {}
        for name, value in row.items():
            kind = self._kinds.get(name, MIXED)
            if kind == TEXT and type(value) is str:
                texts[name] = value
            elif self._forms.get(name) == TIME and isinstance(value, str | date):
                if (seconds := epoch_seconds(str(value), self._time_formats.get(name))) is None:
                    return None
                first_key = self._families.get(name)
                others |= {in_family(_key(f"{name}={part}"), first_key): 1.0 for part in parts_of(seconds)}
            elif value is not None and kind in (TEXT, NUMBER, CATEGORY, MIXED):
                feature = self._feature(name, kind, value)
                if feature is None or feature[0] in others:
                    return None
                if feature[1]:
                    others[feature[0]] = feature[1]
        if self._texts and not texts:
            return None
        if self._only_text and not others:
            return self._only_text(*texts.values())
        parts = [self._texts[name](text) for name, text in texts.items()]
        return None if any(part is None for part in parts) else self._joined(parts, others)

    def _feature(self, name: Any, kind: str, value: Any) -> tuple[int, float] | None:
        """The key and the value of a cell that is not text."""
        if type(name) is not str or len(name) > _LONGEST_NAME or "=" in name or name == "(bias)":
            return None
        if name not in self._kinds and folded(name) in self._folded_names:
            return None
        first_key, form = self._families.get(name), self._forms.get(name)
        if type(value) in (int, float) and kind in (NUMBER, MIXED):
            if not 1e-30 < abs(value) < 1e30 or (self._recipe.values == "log" and value < -0.99):
                return (0, 0.0) if value == 0 else None
            return in_family(_key(name), first_key), value
        if type(value) in (str, bool, int) and kind in (CATEGORY, MIXED) and form in (None, CODE):
            cell = as_text(value).strip()
            if not cell:
                return 0, 0.0
            if len(cell) <= _LONGEST_NAME:
                key = _key(f"{name}={cell}") if form == CODE else _category_key(name, cell, self._recipe.spelling)
                return in_family(key, first_key), 1.0
        return None

    def _joined(self, parts: list[Any], others: dict[int, float]) -> tuple[np.ndarray, np.ndarray] | None:
        recipe = self._recipe
        values = np.array(list(others.values()), np.float32)
        if recipe.values == "binary":
            values[:] = 1
        elif recipe.values == "log":
            values = np.log1p(values, dtype=np.float64).astype(np.float32)
        bias = [_key("(bias)")] * recipe.bias
        keys = np.concatenate([*(keys for keys, _ in parts), np.array([*others, *bias], np.uint64)])
        values = np.concatenate([*(values for _, values in parts), values, np.ones(len(bias), np.float32)])
        if recipe.normalize and len(values) > len(bias):
            wide = values[: len(values) - len(bias)].astype(np.float64)
            values[: len(wide)] = wide * (1 / math.sqrt(wide.dot(wide)))
        return keys, values


@lru_cache(maxsize=1 << 12)
def _key(name: str) -> int:
    return key_of(clean(name).replace("\0", " "))


@lru_cache(maxsize=1 << 12)
def _category_key(name: str, cell: str, spelling: int) -> int:
    return key_of((clean(name + "=") + clean(normal_categories([cell], spelling)[0])).replace("\0", " "))
