"""A folder a class and a file a row, as scikit-learn's `load_files` and Keras take them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import pack
from ooc_ingest.formats.documents import Documents, class_of, document_text
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.texts import resolve, text_batch, text_bytes, without_oversized

__all__ = ["read", "resolve"]

_MOST_ROWS = 4096
_ON_ONE_LINE = str.maketrans("\n\t", "  ", "\r")


class _Document(NamedTuple):
    name: str
    label: str
    text: str


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    held: list[_Document] = []
    size = done = 0
    most = source.limits.line_bytes
    for file, label, data in _files(source, reading):
        if reading.on_bytes:
            reading.on_bytes(len(data))
        text = document_text(file, data, recipe.encoding)
        if len(text) > most:
            reading.reject(
                file.name,
                1,
                f"the file is over the limit of {most >> 20} MB for a row. Split it.{source.limits.remedy}",
            )
            continue
        held.append(_Document(file.name, label, text.decode()))
        size += len(text)
        if size >= text_bytes(recipe, reading) or len(held) == _MOST_ROWS:
            yield _batch(held, done, source, recipe, reading)
            held, size, done = [], 0, done + len(held)
    if held:
        yield _batch(held, done, source, recipe, reading)


def _files(source: Source, reading: Reading) -> Iterator[tuple[Source, str, bytes]]:
    if isinstance(source, Documents):
        return source.documents(reading)
    if reading.labels_required and source.size is None:
        raise UsageError(f"{source.name} is in no folder, so it has no class. Give a folder that has one for each.")
    return iter([(source, class_of(source) if reading.labels_required else "", source.stored_bytes())])


def _batch(documents: list[_Document], done: int, source: Source, recipe: Recipe, reading: Reading) -> Batch:
    names, labels, texts = zip(*documents, strict=True)
    numbers = {label: number for number, label in enumerate(dict.fromkeys(filter(None, labels)))}
    batch, oversized = text_batch(pack(texts), recipe, source.limits, reading.names)
    batch.label_indptr = offsets_of(np.array(list(map(bool, labels))))
    batch.labels, batch.label_names = np.array([numbers[label] for label in labels if label], np.int32), list(numbers)
    batch.source, batch.lines = source.name, np.arange(done + 1, done + 1 + len(names))
    batch.text = Strings.of([text.strip().translate(_ON_ONE_LINE) for text in texts]) if reading.echo else None
    batch.ids = Strings.of(list(names)) if reading.id else None
    return without_oversized(batch, oversized, source.limits, reading, lambda row: (names[row], 1))
