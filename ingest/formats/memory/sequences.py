"""Sequences of feature dicts, as python-crfsuite and sklearn-crfsuite take them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sized
from functools import lru_cache
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.interning import intern_terms
from ooc_ingest.features.text.words import whole_cells
from ooc_ingest.features.vocabulary import contents, new_vocabulary
from ooc_ingest.formats.memory.rows import Chunk, MemorySource, beside, checked, chunks
from ooc_ingest.formats.tables.cells import LISTS, as_text
from ooc_ingest.formats.tables.records import MAX_DEPTH, TOO_DEEP


class SequenceSource(MemorySource):
    """As CRFsuite's files. `labels` has a list for each sequence, and `weights` a number. Empty sequences give no rows.

    An item is a list of names or a dict, in which `{"word": "the"}` is the feature `word:the`, `{"length": 3}` and
    `{"title": True}` are values, and the key of a nested dict or list goes before each of its names. A list or
    an array of numbers is a vector: `{"v": [0.5, 2]}` has the values of `v:0` and `v:1`.
    """

    def __init__(self, sequences: Iterable[Any], labels: Iterable[Any] | None = None, weights: Any = None) -> None:
        super().__init__("the sequences")
        self._sequences, self._labels, self._weights = sequences, labels, weights

    def resolve(self, recipe: Recipe) -> Recipe:
        return self.as_format(recipe, "crfsuite", sequences=True)

    def read(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        sequences = beside(map(items_of, self._sequences), self._labels, self._weights, self.name)
        done = 0
        # A name in Python takes several times the bytes of a non-zero in a batch.
        for chunk in chunks(sequences, reading.batch_nonzeros // 4, _size):
            yield self._batch(chunk, done, reading, vectors=recipe.spelling >= spelling.VECTORS)
            done += sum(map(len, chunk.items))

    def _batch(self, chunk: Chunk, done: int, reading: Reading, vectors: bool) -> Batch:
        names: list[str] = []
        values: list[float] = []
        indptr, labels, problems = [0], [], {}
        for number, (items, given) in enumerate(zip(chunk.items, chunk.labels, strict=True), chunk.first):
            given = [None] * len(items) if given is None else list(given) if isinstance(given, Iterable) else [given]
            if len(given) != len(items):
                raise DataError(f"Sequence {number} has {len(items)} items and {len(given)} labels. Give one each.")
            labels += given
            for item in items:
                try:
                    _flatten(item, "", names, values, 1, vectors)
                except ValueError as error:
                    problems[len(indptr) - 1] = f"in sequence {number}, {error}"
                indptr.append(len(names))
        terms, places = whole_cells(names), np.arange(len(names))
        vocabulary, columns = new_vocabulary(len(names), len(terms.data)), np.empty(len(names), np.uint32)
        intern_terms(vocabulary, terms, Strings.of([""]), np.zeros_like(places), places, columns)
        lengths, rows = list(map(len, chunk.items)), np.array(indptr, np.int64)
        batch = Batch(
            rows,
            columns,
            np.array(values, np.float64),
            *contents(vocabulary),
            rows,
            rows,
            [],
            weights=None if chunk.weights is None else np.repeat(chunk.weights, lengths),
            sequence_indptr=np.concatenate(([0], np.cumsum(lengths))),
            source=self.name,
            lines=np.arange(done + 1, done + len(indptr)),
        )
        return checked(batch, labels, reading, problems)


def items_of(sequence: Any) -> list[Any]:
    if isinstance(sequence, str | bytes | Mapping) or not (
        isinstance(sequence, Iterable) or hasattr(sequence, "items")
    ):
        raise DataError(f"{quoted(repr(sequence))} is not a sequence. Give a list of lists of feature dicts.")
    return list(sequence if isinstance(sequence, Iterable) else sequence.items())  # python-crfsuite's ItemSequence


def _size(items: list[Any]) -> int:
    first = items[0].values() if items and isinstance(items[0], Mapping) else ()
    nested = sum(len(value) for value in first if isinstance(value, (dict, *LISTS)))
    return sum(len(item) + nested + 1 if isinstance(item, Sized) else 1 for item in items)


def _is_vector(item: Any) -> bool:
    if isinstance(item, np.ndarray) and item.dtype.kind != "O":
        return item.dtype.kind in "iuf"
    if isinstance(item, set | frozenset) or not len(item) or type(item[0]) is str:
        return False
    return all(issubclass(kind, int | float | np.number) and kind is not bool for kind in set(map(type, item)))


@lru_cache(maxsize=64)
def _positions(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{position}" for position in range(count)]


def _flatten(item: Any, prefix: str, names: list[str], values: list[float], depth: int, vectors: bool) -> None:
    if vectors and isinstance(item, LISTS) and _is_vector(item):
        entries = item.ravel().tolist() if isinstance(item, np.ndarray) else item
        names += _positions(prefix, len(entries))
        values += entries
        return
    if isinstance(item, LISTS):
        names += [prefix + as_text(name) for name in item]
        values += [1.0] * len(item)
        return
    if not isinstance(item, Mapping):
        raise ValueError(f"{quoted(repr(item))} is not a dict of features or a list of names. Give one for each item.")
    if depth > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
    for key, value in item.items():
        name = prefix + key if type(key) is str else prefix + as_text(key)
        if type(value) is str:
            names.append(f"{name}:{value}")
            values.append(1.0)
        elif isinstance(value, int | float | np.number | np.bool_):
            names.append(name)
            values.append(value)  # type: ignore[arg-type]
        elif isinstance(value, str | bytes):
            _flatten([value], f"{name}:", names, values, depth, vectors)
        elif value is not None:
            _flatten(value, f"{name}:", names, values, depth + 1, vectors)
