"""Whatever the caller holds, as sources that the readers take."""

from __future__ import annotations

import codecs
import numbers
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.formats import TABLES
from ooc_ingest.base.system import temporary_folder
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Source, expand_inputs
from ooc_ingest.formats.memory.matrix import label_sets
from ooc_ingest.formats.memory.rows import beside
from ooc_ingest.formats.memory.sequences import items_of as items_of
from ooc_ingest.formats.memory.sources import FrameSource, MatrixSource, RowSource, SequenceSource
from ooc_ingest.formats.streams import Pipe
from ooc_ingest.formats.tables.labels import NamedLabels

_TEXTS = ("fasttext", "folders")  # their models have one column, of text


def is_files(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], str | os.PathLike)
    return isinstance(data, str | os.PathLike)


def is_matrix(data: Any) -> bool:
    return hasattr(data, "tocsr") or (isinstance(data, np.ndarray) and data.ndim != 1)


def as_sources(data: Any, recipe: Recipe, labels: Any = None, weights: Any = None, lengths: Any = None) -> list[Source]:
    """Refuses data whose features could never be those of the recipe: they would all just be unknown."""
    if lengths is not None and not is_matrix(data):
        raise UsageError("lengths cuts a matrix into sequences, and the data is not a matrix. Leave it out.")
    if is_files(data):
        if labels is not None or weights is not None:
            raise UsageError("Files hold their own labels and weights. For texts, give rows like {'text': ...}.")
        return expand_inputs(data, recipe)
    if is_matrix(data):
        _require(recipe, "a matrix", "libsvm", "jsonl")
        if recipe.sequences and lengths is None:
            raise UsageError("A matrix of sequences needs lengths: the number of rows in each.")
        return [MatrixSource(data, labels, weights, lengths)]
    is_indicator = getattr(labels, "ndim", 1) == 2 and labels.shape[1] > 1
    if is_indicator and recipe.spelling >= spelling.VECTORS and not recipe.sequences and recipe.template is None:
        labels = _label_sets(labels)
    if hasattr(data, "columns"):
        _require(recipe, "a data frame", *TABLES, *_TEXTS)
        return [FrameSource(data, labels, weights)]
    if isinstance(data, Mapping | bytes) or hasattr(data, "read") or not isinstance(data, Iterable):
        raise UsageError(
            f"The data is a {type(data).__name__}. Give paths, a matrix, a data frame, or a list or generator of rows."
        )
    if _takes_token_lists(recipe):
        return [RowSource(_token_rows(data, recipe), labels, weights)]
    if recipe.format == "conll" or recipe.template is not None:
        if weights is not None:
            raise UsageError("Sequences of tokens can't have weights. Leave them out, or give feature dicts.")
        return [_TokenSource(data, labels)]
    if recipe.sequences:
        _require(recipe, "sequences of feature dicts", "crfsuite", "vw")
        return [SequenceSource(data, labels, weights)]
    if isinstance(data, list) and set(map(type, data)) == {dict}:  # more of a list's rows settle its columns
        return [RowSource(data, labels, weights)]
    return [RowSource(_without_number_lists(data), labels, weights)]


def _require(recipe: Recipe, what: str, *formats: str) -> None:
    if recipe.format not in ("auto", *formats):
        raise UsageError(
            f"The recipe is for {recipe.format} input, whose features {what} doesn't have. "
            "Give data of the kind that the model was trained on."
        )


def _label_sets(labels: Any) -> Any:
    """A 0/1 matrix as each row's set of columns, by name if they have names. Other matrices list their labels."""
    matrix = labels if hasattr(labels, "tocsr") else np.asarray(labels)
    if isinstance(matrix, np.ndarray) and (matrix.dtype.kind not in "iufb" or not np.isin(matrix, (0, 1)).all()):
        return matrix
    names = getattr(labels, "columns", range(matrix.shape[1]))
    return [NamedLabels(names[column] for column in columns) for columns in label_sets(matrix)]


def _takes_token_lists(recipe: Recipe) -> bool:
    """Whether its sequences are the rows of a table."""
    names_columns = bool(recipe.text) or (recipe.label is not None and not recipe.label.isdecimal())
    is_table = recipe.format in TABLES or (recipe.format == "auto" and names_columns)
    return is_table and (recipe.sequences or recipe.template is not None)


def _token_rows(rows: Iterable[Any], recipe: Recipe) -> Iterator[Any]:
    """A bare list of tokens, each a word or a list of columns, stands for a row that holds it."""
    names = [*(recipe.text or ["tokens"]), *recipe.category]
    for row in rows:
        if isinstance(row, Mapping) or (isinstance(row, tuple) and row and isinstance(row[0], Mapping)):
            yield row
            continue
        tokens = [token if isinstance(token, list | tuple) else [token] for token in items_of(row)]
        if any(len(token) != len(names) for token in tokens):
            raise DataError(
                f"Each token needs {len(names)} column(s): {', '.join(names)}. Give a list of them for each."
            )
        yield {name: [token[column] for token in tokens] for column, name in enumerate(names)}


def _without_number_lists(rows: Iterable[Any]) -> Iterator[Any]:
    for row in rows:
        if isinstance(row, list | tuple) and row and isinstance(row[0], numbers.Real):
            raise DataError(
                f"The row {quoted(repr(row))} could be values or feature ids. "
                "Give a numpy array for values, or a dict {id: value} for each row."
            )
        yield row


class _TokenSource(Source):
    """Sequences of tokens, each a word or a list of columns, written out as a CoNLL file and read as a pipe is."""

    def __init__(self, sequences: Iterable[Any], labels: Iterable[Any] | None) -> None:
        super().__init__("the tokens")
        file = tempfile.SpooledTemporaryFile(1 << 20, dir=temporary_folder())  # noqa: SIM115
        self._pipe = Pipe(file)
        weakref.finalize(self, file.close)
        file.write(codecs.BOM_UTF8)  # whatever the encoding of the training data was
        for tokens, tags, _ in beside(sequences, labels, None, self.name):
            lines = [_token_line(token, tag) for token, tag, _ in beside(items_of(tokens), tags, None, self.name)]
            file.write(("".join(lines) + "\n").encode())
        file.seek(0)


def _token_line(token: Any, tag: Any) -> str:
    columns = [*map(str, token)] if isinstance(token, list | tuple) else [token]
    columns += [] if tag is None else [str(tag)]
    if not columns or not all(isinstance(column, str) and column.split() == [column] for column in columns):
        raise DataError(f"{quoted(repr(token))} is not a token. Give a word without spaces, or a list of such columns.")
    return "\t".join(columns) + "\n"
