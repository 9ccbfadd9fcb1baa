"""Which families of features a new store gets from its text, when no flag names them.

Words, with punctuation, and pairs always. Positions add a third to a store, and characters make it ten times as
large, so each is added only where the text is short enough for ingest and the trials to stay quick. The text itself is
measured, and not its file, so that the same rows give the same features in any format.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING

import numpy as np

from ooc_ingest.base.reading import Reading
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.families import families_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.scripts import unspaced_letters
from ooc_ingest.formats.dispatch import read_batches
from ooc_ingest.formats.source import Source

if TYPE_CHECKING:
    from ooc_ingest.base.batch import Batch

_CHARS, UNSPACED_CHARS = (2, 5), (1, 3)
_TEXT_FOR_CHARS, _TEXT_FOR_POSITIONS = 5 * MB, 32 * MB  # in bytes of words, each with a space
_SHORT_TEXT = 200  # bytes a row. Such rows have few words, so characters are worth twice the time
_GROWTH = 4  # how much larger a store that takes appends is expected to become
_LARGE_INPUT = 64 * MB  # as it is stored. It is not worth measuring
_MOST_KEPT = 8 * MB  # of a pipe or a generator, to be read again. A longer one counts as large
_BYTES_PER_NONZERO = 4


def with_families(recipe: Recipe, sources: Sequence[Source], reading: Reading, grows: bool) -> Recipe:
    """A resolved recipe with `ngrams`, `chars`, `positions` and `punctuation` settled.

    `grows` says that appends are expected. Bad input raises what it would raise under `reading`, which is not changed.
    """
    if recipe.ngrams is not None or recipe.chars:
        return replace(recipe, ngrams=recipe.ngrams or 1)
    if not any(kind == "words" for kind, _ in families_of(recipe)):
        return replace(recipe, ngrams=1)
    recipe = replace(recipe, punctuation=True)
    if recipe.degree == 2:  # the products of words stand for the pairs
        return replace(recipe, ngrams=1)
    # Under --hash-bits training can't weigh the families.
    if recipe.hash_bits or sum(source.size or 0 for source in sources) > _LARGE_INPUT:
        return replace(recipe, ngrams=2)
    scale = _GROWTH if grows else 1
    text = _measure(replace(recipe, ngrams=1, values="raw", normalize=None), sources, reading, scale)
    chars = UNSPACED_CHARS if 2 * text.unspaced_bytes > text.word_bytes else _CHARS
    for_chars = _TEXT_FOR_CHARS * (2 if text.word_bytes <= _SHORT_TEXT * text.rows else 1)
    return replace(
        recipe,
        ngrams=2,
        chars=chars if text.is_whole and scale * text.word_bytes <= for_chars else None,
        positions=text.is_whole and recipe.values != "binary",
    )


@dataclass
class _Text:
    rows: int = 0
    word_bytes: float = 0
    unspaced_bytes: float = 0  # of those, in scripts without spaces
    is_whole: bool = False  # it was read to its end

    def add(self, batch: Batch, recipe: Recipe) -> None:
        assert batch.names is not None
        self.rows += batch.rows
        counts = np.bincount(batch.columns, batch.values, len(batch.keys))
        for (kind, column), family in families_of(recipe).items():
            if kind == "words":
                words = np.flatnonzero((batch.keys >= family.first_key) & (batch.keys < family.stop_key))
                starts = batch.names.offsets[words] + len(f"{column}=".encode())
                sizes = counts[words] * (batch.names.offsets[words + 1] - starts + 1)
                self.word_bytes += sizes.sum()
                self.unspaced_bytes += sizes[unspaced_letters(batch.names.data, starts)].sum()


def _measure(recipe: Recipe, sources: Sequence[Source], reading: Reading, scale: int) -> _Text:
    text, kept = _Text(), 0

    def keep(size: int) -> None:
        nonlocal kept
        kept += size

    own = Reading(skip_bad=reading.skip_bad, memory=reading.memory, batch_nonzeros=min(reading.batch_nonzeros, 1 << 18))
    for source in sources:
        twin, is_generator = _twin(source)
        own.on_bytes = keep if isinstance(twin, _Peeked) else None
        with closing(read_batches(twin, recipe, own)) as batches:  # type: ignore[type-var]
            for batch in batches:
                text.add(batch, recipe)
                keep(is_generator * _BYTES_PER_NONZERO * len(batch.columns))
                if scale * text.word_bytes > _TEXT_FOR_POSITIONS or kept > _MOST_KEPT:
                    return text
    return replace(text, is_whole=True)


def _twin(source: Source) -> tuple[Source, bool]:
    """A source of the same rows whose reading leaves this one as it was, and whether that keeps rows in memory."""
    if source.size is None and not hasattr(source, "read"):
        return (_Peeked(source) if source.kind is None else source), False  # a binary kind is copied to a file
    twin, is_generator = copy.copy(source), False
    for name, value in vars(twin).items():
        if isinstance(value, Iterator):
            vars(source)[name], vars(twin)[name] = itertools.tee(value)
            is_generator = True
        elif isinstance(value, bytearray):
            vars(twin)[name] = value.copy()
    return twin, is_generator


class _Peeked(Source):
    """A pipe that keeps what is read from it for its next reader."""

    def __init__(self, pipe: Source) -> None:
        super().__init__(pipe.name, pipe.path)
        self._source = pipe

    def open_stored(  # type: ignore[override]
        self, reading: Reading | None = None, peek: bool = False
    ) -> AbstractContextManager[IO[bytes]]:
        return self._source.open_stored(reading, peek=True)
