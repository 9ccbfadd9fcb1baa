"""Arrow arrays as a table's cells, for Parquet and data frames.

Strings and numbers are read from the arrays' buffers. That copies nothing, and spares a command the 30 MB of pandas,
which pyarrow imports for any conversion of its own.
"""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from ooc_ingest.base.errors import UsageError
from ooc_ingest.features import spelling
from ooc_ingest.formats.tables.cells import ColumnCells, Numbers, Spans
from ooc_ingest.formats.tables.table import Table

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_PERIOD = "pandas.period"


def saved_index(schema: Any) -> list[Any]:
    """The index that pandas saved: the names of its columns, or a dict with the ends of one that rises evenly."""
    with suppress(AttributeError, TypeError, KeyError, ValueError):
        return list(schema.pandas_metadata["index_columns"])
    return []


def class_names(schema: Any, column: str | None) -> tuple[str, ...]:
    """The names that Hugging Face's datasets saved for a column of integer labels, or of lists of them."""
    with suppress(AttributeError, TypeError, LookupError, ValueError):
        feature = json.loads(schema.metadata[b"huggingface"])["info"]["features"][column]
        feature = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
        return tuple(map(str, feature["names"]))
    return ()


def integers(values: range) -> Any:
    return pa.Array.from_buffers(pa.int64(), len(values), [None, pa.py_buffer(np.array(values, np.int64))])


class ArrowColumn:
    """`rules` is the recipe's spelling."""

    def __init__(self, array: Any, field: Any, rules: int, nan_is_missing: bool) -> None:
        self._array = _with_periods(array, field) if rules >= spelling.MAPS_AND_DURATIONS else array
        self._rules, self._nan_is_missing = rules, nan_is_missing
        self.is_nested = self.may_nest = field.type.num_fields > 0

    def size(self, part: slice) -> int:
        return 0 if types.is_primitive(self._array.type) else _decoded_bytes(self._array[part])

    def cells(self, part: slice) -> ColumnCells:
        return cells_of(self._array[part], self._rules)

    def add_to(self, table: Table, name: str, part: slice) -> None:
        array = _whole(self._array[part])
        entries = _vector_entries(array) if self.is_nested and self._rules >= spelling.VECTORS else None
        if _is_coded(array.type):
            table.add_coded(name, *_coded_strings(array))
        elif entries is None or not table.add_vectors(name, *entries):
            table.add_column(name, cells_of(array, self._rules, self._nan_is_missing))


def _with_periods(array: Any, field: Any) -> Any:
    """A column of pandas' periods as text. They are saved as counts, which only pandas can spell."""
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == _PERIOD:
        counts, frequency = array.cast(pa.int64()), field.type.freq
    elif metadata.get(b"ARROW:extension:name") == _PERIOD.encode():
        counts, frequency = array, json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    else:
        return array
    try:
        from pandas import Period
    except ImportError:
        raise UsageError(
            f"The column {field.name!r} holds pandas' periods. To read it: pip install pandas. Or --ignore it."
        ) from None
    coded = _whole(counts).dictionary_encode()
    names = [str(Period(ordinal=count, freq=frequency)) for count in coded.dictionary.to_pylist()]
    return pa.array(names, pa.string()).take(coded.indices)


def with_numpy_times(array: Any) -> Any:
    """Timestamps and durations as numpy prints them, which is how older recipes read an Arrow table's."""
    if not (types.is_timestamp(array.type) or types.is_duration(array.type)):
        return array
    return pa.array(np.asarray(array).astype(str), mask=np.asarray(array.is_null()))


def _decoded_bytes(array: Any) -> int:
    """What the cells would take if none shared its bytes with another."""
    if isinstance(array, pa.ChunkedArray):
        return sum(map(_decoded_bytes, array.chunks))
    if types.is_string_view(array.type) or types.is_binary_view(array.type):
        views = np.frombuffer(array.buffers()[1], np.int32, 4 * len(array), 16 * array.offset)
        return int(views[::4][_present(array)].sum())
    if _is_coded(array.type):
        strings, codes = _coded_strings(array)
        return int(strings.lengths.take(codes).sum())
    return array.nbytes


def cells_of(array: Any, rules: int, nan_is_missing: bool = True) -> ColumnCells:
    array = _whole(array)
    kind = array.type
    if _is_coded(kind):
        strings, codes = _coded_strings(array)
        return strings[codes]
    if types.is_dictionary(kind):
        return cells_of(array.dictionary_decode(), rules, nan_is_missing)
    if types.is_string_view(kind):
        return _strings(array.cast(pa.large_string()))
    if _is_string(kind):
        return _strings(array)
    if types.is_boolean(kind):
        return Numbers(_bits(array, 1), _present(array))
    if types.is_integer(kind) or types.is_floating(kind):
        values, present = _values(array), _present(array)
        return Numbers(values, present & (values == values) if nan_is_missing else present)
    if types.is_duration(kind) and rules >= spelling.MAPS_AND_DURATIONS:
        return Numbers(_values(array.view(pa.int64())) / _PER_SECOND[kind.unit], _present(array))
    if types.is_temporal(kind):
        return _strings(_times(array))
    try:
        values = array.to_pylist()
    except (OverflowError, ValueError, LookupError):  # a nested time that Python's own types can't hold
        values = array.cast(_without_times(kind)).to_pylist()
    return [value and dict(value) for value in values] if types.is_map(kind) else values


def _without_times(kind: Any) -> Any:
    """The type with each date and time as text."""
    if types.is_struct(kind):
        return pa.struct([field.with_type(_without_times(field.type)) for field in kind])
    if types.is_map(kind):
        return pa.map_(_without_times(kind.key_type), _without_times(kind.item_type))
    if types.is_nested(kind):
        return pa.large_list(_without_times(kind.value_type))
    return pa.string() if types.is_temporal(kind) else kind


def _whole(array: Any) -> Any:
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()


def _is_string(kind: Any) -> bool:
    return types.is_string(kind) or types.is_large_string(kind)


def _is_coded(kind: Any) -> bool:
    return types.is_dictionary(kind) and _is_string(kind.value_type)


def _bits(array: Any, buffer: int) -> np.ndarray:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer] or b"", np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(np.bool_)


def _present(array: Any) -> np.ndarray:
    return _bits(array, 0) if array.null_count else np.ones(len(array), np.bool_)


def _values(array: Any) -> np.ndarray:
    letter = "f" if types.is_floating(array.type) else "u" if types.is_unsigned_integer(array.type) else "i"
    width = array.type.bit_width // 8
    return np.frombuffer(array.buffers()[1] or b"", f"{letter}{width}", len(array), array.offset * width)


def _buffers(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bytes and the offsets of an array of strings."""
    _, offsets, data = array.buffers()
    width = 4 if types.is_string(array.type) else 8
    if not len(array):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    return np.frombuffer(data or b"", np.uint8), np.frombuffer(
        offsets, f"i{width}", len(array) + 1, array.offset * width
    )


def _strings(array: Any) -> Spans:
    data, offsets = _buffers(array)
    if data[offsets[0] : offsets[-1]].max(initial=0) >= 0x80:
        array.validate(full=True)  # that it is UTF-8
    offsets = offsets.astype(np.int64)
    strings = Spans(data, offsets[:-1], offsets[1:])
    return strings.emptied(~_present(array)) if array.null_count else strings


def _coded_strings(array: Any) -> tuple[Spans, np.ndarray]:
    """A dictionary array's strings with an empty one after them, and the index of each cell among those."""
    data, offsets = _buffers(array.dictionary)
    offsets, codes = np.append(offsets, offsets[-1]).astype(np.int64), _values(array.indices).astype(np.int64)
    if array.null_count:
        codes[~_present(array)] = len(array.dictionary)
    return Spans(data, offsets[:-1], offsets[1:]), codes


def _times(array: Any) -> Any:
    try:
        return array.cast(pa.string())
    except pa.ArrowInvalid:  # a year that has no text, or a time zone that this machine lacks
        if types.is_timestamp(array.type) and array.type.tz:
            return _times(array.cast(pa.timestamp(array.type.unit)))
        return array.view(pa.int64() if array.type.bit_width == 64 else pa.int32()).cast(pa.string())


def _vector_entries(array: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The rows, positions and values in a column of plain vectors: lists of numbers, or Spark's structs."""
    indices = None
    if types.is_struct(array.type) and [field.name for field in array.type] == ["type", "size", "indices", "values"]:
        forms, _, indices, array = array.flatten()
        if not types.is_integer(forms.type) or not types.is_list(indices.type) or forms.null_count:
            return None
        is_sparse = _values(forms) == 0
    if not (types.is_list(array.type) or types.is_large_list(array.type) or types.is_fixed_size_list(array.type)):
        return None
    values = array.flatten()
    if values.null_count or not (types.is_integer(values.type) or types.is_floating(values.type)):
        return None
    lengths = _list_lengths(array)
    rows = np.repeat(np.arange(len(array)), lengths)
    positions = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    if indices is not None:
        given = indices.flatten()
        if (
            given.null_count
            or not types.is_integer(given.type)
            or (_list_lengths(indices) != lengths * is_sparse).any()
        ):
            return None
        positions[is_sparse[rows]] = _values(given)
    return rows, positions, _values(values)


def _list_lengths(array: Any) -> np.ndarray:
    return _values(array.value_lengths()).astype(np.int64) * _present(array)
