"""Writing a table of predictions as .csv, .tsv, .jsonl or .parquet, a piece at a time."""

from __future__ import annotations

import importlib.util
import io
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ooc.model.header import ModelHeader
from ooc.options.predict import PredictOptions
from ooc.prediction.fields import in_set
from ooc.prediction.table import Kind, PredictionTable
from ooc.prediction.tiles import Predictions
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.durable import replace_file, writer_lock
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.sizes import MB

_SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet")
_ROW_GROUP_BYTES = 4 * MB
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')  # a spreadsheet may split on any of the three delimiters
_MAY_RUN = re.compile(r"[\t\r]|\s*[-+=@]")
_ANY_MAY_RUN = re.compile(f"\0(?:{_MAY_RUN.pattern})")
_NUMBER = re.compile(r"\s*[-+](?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*")


def check_table_path(path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]], flag: str = "-o") -> None:
    """Refuse, before any work, what can't be written or shouldn't be replaced. It loads the writer's library."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise UsageError(f"{flag} {path}: the name gives the table's format. End it in one of {', '.join(_SUFFIXES)}.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise UsageError(f"{flag} {path} is not a plain file, and won't be replaced. Give another name.")
    if os.path.exists(path) and any(os.path.exists(other) and os.path.samefile(path, other) for other in inputs):
        raise UsageError(f"{flag} {path} is also an input, and won't be replaced. Give another name.")
    if suffix == ".parquet":
        if importlib.util.find_spec("pyarrow") is None:
            raise UsageError("Writing Parquet needs pyarrow. Install it with: pip install 'ooc[parquet]'")
        _write_parquet(io.BytesIO(), {"id": str}, [[["1"]]])  # so that a budget counts what the library takes


def write_predictions(header: ModelHeader, request: PredictOptions, tiles: Iterable[Predictions]) -> int:
    """Replace the request's `output` atomically, and return its number of rows."""
    assert request.output is not None
    table = PredictionTable(header, request)
    pieces = itertools.chain.from_iterable(map(table.pieces, tiles))
    return write_table(request.output, table.kinds, pieces, header.recipe.label_sep or ",")


def write_table(
    path: str | os.PathLike[str], kinds: dict[str, Kind], pieces: Iterable[list[Any]], label_separator: str = ","
) -> int:
    """`kinds` has each column's name and type, and each piece a list of values for each column, of one row or more."""
    rows = 0

    def counted() -> Iterator[list[Any]]:
        nonlocal rows
        for columns in pieces:
            rows += len(columns[0])
            yield columns

    suffix = Path(path).suffix.lower()
    with writer_lock(path), replace_file(path) as file:
        if suffix == ".parquet":
            _write_parquet(file, kinds, counted())
        elif suffix == ".jsonl":
            file.writelines(_json_lines(kinds, columns).encode() for columns in counted())
        else:
            form = _Delimited("," if suffix == ".csv" else "\t", label_separator)
            file.write(form.lines([str] * len(kinds), [[name] for name in kinds]).encode())
            file.writelines(form.lines(list(kinds.values()), columns).encode() for columns in counted())
    return rows


def _digits(values: list[float], missing: str) -> list[str]:
    """Nine digits, which is more than a model's rows have. One format for them all is the quickest."""
    return ("%.9g " * len(values) % tuple(values)).replace("nan", missing).split(" ")[:-1]


class _Delimited:
    def __init__(self, delimiter: str, label_separator: str) -> None:
        self._delimiter, self._separator = delimiter, label_separator

    def lines(self, kinds: list[Kind], columns: list[Any]) -> str:
        cells = map(self._cells, kinds, columns)
        return "\n".join(map(self._delimiter.join, zip(*cells, strict=True))) + "\n"

    def _cells(self, kind: Kind, values: list[Any]) -> list[str]:
        if kind is float:
            return _digits(values, "")
        if kind is int:
            return list(map(str, values))
        if kind == list[float]:
            values = [self._separator.join(_digits(row, "")) for row in values]
        elif kind == list[str]:
            values = [self._separator.join([in_set(label, self._separator) for label in row]) for row in values]
        elif None in values:
            values = ["" if text is None else text for text in values]
        joined = "\0" + "\0".join(values)  # most columns need neither of the next two steps
        if self._delimiter == "," and _ANY_MAY_RUN.search(joined):
            values = [f"'{text}" if _MAY_RUN.match(text) and not _NUMBER.fullmatch(text) else text for text in values]
        if _NEEDS_QUOTES.search(joined):
            values = ['"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text for text in values]
        return values


def _json_lines(kinds: dict[str, Kind], columns: list[Any]) -> str:
    form = "{" + ", ".join(f"{json.dumps(name).replace('%', '%%')}: %s" for name in kinds) + "}\n"
    cells = (_json_values(kind, values) for kind, values in zip(kinds.values(), columns, strict=True))
    return "".join(map(form.__mod__, zip(*cells, strict=True)))


def _json_values(kind: Kind, values: list[Any]) -> list[str]:
    """JSON has no line break inside a value, so a list of plain values can be written at once and split."""
    if kind in (list[str], list[float]):
        return list(map(json.dumps, values))
    text = json.dumps(values, separators=("\n", ":"))[1:-1]
    return (text.replace("NaN", "null") if kind is float else text).split("\n")


def _write_parquet(file: BinaryIO, kinds: dict[str, Kind], pieces: Iterable[list[Any]]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema([(name, _arrow_array(kind, []).type) for name, kind in kinds.items()])
    with pq.ParquetWriter(file, schema, memory_pool=pa.system_memory_pool()) as writer:
        waiting, size = [], 0
        for columns in pieces:
            waiting.append(pa.RecordBatch.from_arrays(list(map(_arrow_array, kinds.values(), columns)), schema=schema))
            size += waiting[-1].nbytes + 256 * len(columns)
            if size > _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting, size = [], 0
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))


def _arrow_array(kind: Kind, values: list[Any]) -> Any:
    """It is made from buffers, since pyarrow.array imports pandas, which takes a quarter of a small budget."""
    import pyarrow as pa

    children, present = None, np.ones(len(values), bool)
    if kind is str:
        present = np.array([text is not None for text in values], bool)
        texts = Strings.of([text or "" for text in values])
        arrow_type, arrays = pa.string(), [texts.offsets.astype(np.int32), texts.data]
    elif kind in (int, float):
        numbers = np.array(values, np.int64 if kind is int else np.float64)
        arrow_type, arrays, present = pa.from_numpy_dtype(numbers.dtype), [numbers], ~np.isnan(numbers)
    else:
        children = [_arrow_array(kind.__args__[0], list(itertools.chain.from_iterable(values)))]
        arrow_type, arrays = pa.list_(children[0].type), [offsets_of(np.array(list(map(len, values)), int), np.int32)]
    buffers = [pa.py_buffer(array) for array in (np.packbits(present, bitorder="little"), *arrays)]
    return pa.Array.from_buffers(arrow_type, len(values), buffers, children=children)
