"""Plain texts and very small frames from Python, as the rows that a model takes."""

from __future__ import annotations

import codecs
import itertools
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.system import temporary_folder
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, Source, read_batches
from ooc_ingest.formats.streams import Pipe

FEW_ROWS = 16
_DATA_SUFFIXES = tuple(
    f".{name}"
    for name in (
        "csv",
        "tsv",
        "txt",
        "json",
        "jsonl",
        "parquet",
        "xlsx",
        "conll",
        "gz",
        "bz2",
        "xz",
        "zst",
        "zip",
        "tar",
    )
)


class PlainRows:
    def __init__(self, recipe: Recipe) -> None:
        columns = {} if recipe.sequences else dict(recipe.columns or ())
        self._features = [name for name, kind in columns.items() if kind != "ignored"]
        texts = [name for name, kind in columns.items() if kind == "text" or name in recipe.text]
        self._text_column = texts[0] if len(texts) == 1 else None
        self._takes_folders = recipe.format == "folders"
        self._has_tokens = recipe.template is not None

    def of(self, data: Any) -> Any:
        """Texts as rows of the model's one text column. Other data is returned as it is."""
        if self._text_column is None or (type(data) is list and data and type(data[0]) is dict):
            return data
        if isinstance(data, Iterator) and not hasattr(data, "read"):
            return self._rows(data)
        if not self._are_texts(data):
            return data
        return list(self._rows(data)) if len(data) <= FEW_ROWS else self._rows(data)

    def are_sentences(self, data: Any) -> bool:
        """Whether the data is running text for a tagger."""
        return self._has_tokens and self._are_texts(data)

    def _are_texts(self, data: Any) -> bool:
        if isinstance(data, list | tuple):
            return bool(data) and _is_text(data[0]) and not self._are_paths(data)
        return getattr(data, "ndim", 0) == 1 and len(data) > 0 and _is_text(next(iter(data)))  # a Series or an array

    def _are_paths(self, items: Iterable[Any]) -> bool:
        """Whether every item names a file that exists, or is spelt as a data file's name is."""
        return all(self._is_path(item) if isinstance(item, str) else isinstance(item, os.PathLike) for item in items)

    def _is_path(self, name: str) -> bool:
        """A word that happens to be a folder's name is a word."""
        if " " not in name and name.lower().endswith(_DATA_SUFFIXES):
            return True
        if not name.isprintable() or not os.access(name, os.F_OK):
            return False
        return not os.path.isdir(name) or self._takes_folders or not {"/", os.sep}.isdisjoint(name[1:])

    def _rows(self, items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            yield {self._text_column: str(item) if isinstance(item, str) else ""} if _is_text(item) else item

    def of_small_frame(self, frame: Any) -> list[dict[str, Any]] | None:
        """A few rows of a pandas frame as dicts of the model's columns; None for anything else."""
        if not (hasattr(frame, "iloc") and frame.ndim == 2 and 0 < len(frame) <= FEW_ROWS and self._features):
            return None
        names = frame.columns.tolist()
        wanted = list(map(self._features.__contains__, names))
        if len(set(names)) < len(names) or sum(wanted) < len(self._features):
            return None
        rows = frame.to_numpy(dtype=object).tolist()
        cells = (itertools.compress(zip(names, row, strict=True), wanted) for row in rows)
        return [{name: None if _is_missing(value) else value for name, value in row} for row in cells]


class SentenceSource(Source):
    """Running text, written out a sentence a line and read as a pipe is. A line break inside one becomes a space."""

    def __init__(self, sentences: Iterable[Any]) -> None:
        super().__init__("the texts")
        file = tempfile.SpooledTemporaryFile(1 << 20, dir=temporary_folder())  # noqa: SIM115
        self._pipe = Pipe(file)
        weakref.finalize(self, file.close)
        file.write(codecs.BOM_UTF8)  # whatever the encoding of the training data was
        self._last_empty_lines = 0  # which a reader would take for the end of a file
        for text in sentences:
            if not _is_text(text):
                raise DataError(f"{quoted(repr(text))} is not a text. Give a string for each sentence.")
            line = text.replace("\r", " ").replace("\n", " ") if isinstance(text, str) else ""
            if line.strip():
                file.write(b"\n" * self._last_empty_lines + line.encode(errors="replace") + b"\n")
            self._last_empty_lines = 0 if line.strip() else self._last_empty_lines + 1
        file.seek(0)

    def batches(self, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
        yield from read_batches(self, recipe, reading)
        start, nothing = np.zeros(1, np.int64), np.zeros(0, np.uint32)
        empty = Batch(start, nothing, None, nothing.astype(np.uint64), None, start, nothing.astype(np.int32), [])
        empty.sequence_indptr, empty.token_spans = np.zeros(2, np.int64), np.zeros((0, 2), np.int64)
        yield from [empty] * self._last_empty_lines


def _is_text(item: Any) -> bool:
    return isinstance(item, str) or _is_missing(item)


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or (type(item) is float and item != item)
