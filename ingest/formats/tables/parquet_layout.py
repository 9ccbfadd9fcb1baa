"""What reading a Parquet file will hold in memory, found before pyarrow reads it.

pyarrow holds a whole page of each column, and about nine times the file's footer. It tells the size of neither, so the
pages' headers and the footer's list of row groups are read here. Both are in Thrift's compact protocol.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import IO, Any, NamedTuple

MAGIC = b"PAR1"

_TRUE, _FALSE, _BYTE, _DOUBLE, _BINARY, _LIST, _STRUCT = 1, 2, 3, 7, 8, 9, 12
_ROW_GROUPS = 4  # the footer's field
_PAGE_BYTES, _STORED_BYTES, _DATA_HEADER, _DICTIONARY_HEADER, _DATA_HEADER_V2 = 2, 3, 5, 7, 8  # a page header's
_HEADER_BYTES = 1 << 14
_SMALL_CHUNK = 1 << 20  # whose pages are not worth looking at
_FOOTER_PART_BYTES = 1 << 20
_DAMAGE = (LookupError, TypeError, ValueError, RecursionError)


class Pages(NamedTuple):
    """Of one column in one row group, decompressed."""

    held_bytes: int  # by a reader: the largest page, and the dictionary twice
    value_bytes: float  # of an average value, in the page where that is most


def pages_of(stream: IO[bytes], chunk: Any) -> Pages:
    size = chunk.total_uncompressed_size
    average = size / max(chunk.num_values, 1)
    if size <= _SMALL_CHUNK:
        return Pages(2 * size, average)
    at = min(offset for offset in (chunk.dictionary_page_offset, chunk.data_page_offset, 1 << 62) if offset)
    stop = at + chunk.total_compressed_size
    largest = dictionary = 0
    with suppress(*_DAMAGE):  # which pyarrow will name
        while at < stop:
            stream.seek(at)
            header, length = _struct(stream.read(_HEADER_BYTES), 0)
            own = header.get(_DICTIONARY_HEADER) or header.get(_DATA_HEADER) or header[_DATA_HEADER_V2]
            if _DICTIONARY_HEADER in header:
                dictionary = header[_PAGE_BYTES]
            else:
                largest = max(largest, header[_PAGE_BYTES])
            average = max(average, header[_PAGE_BYTES] / max(own[1], 1))
            at += length + max(header[_STORED_BYTES], 0)
    return Pages(largest + 2 * dictionary, average)


def footer_bytes(stream: IO[bytes]) -> int:
    """0 if the file doesn't end as plain Parquet does."""
    size = stream.seek(0, 2)
    stream.seek(max(size - 8, 0))
    end = stream.read(8)
    length = int.from_bytes(end[:4], "little")
    return length if end[4:] == MAGIC and length < size - 8 else 0


def row_group_places(stream: IO[bytes]) -> list[int]:
    """In the footer: where the list of row groups starts, where each of them does, and where the list ends."""
    length = footer_bytes(stream)
    stream.seek(-8 - length, 2)
    try:
        return list(_struct(stream.read(length), 0)[0][_ROW_GROUPS])
    except _DAMAGE:
        raise OSError("its footer can't be read") from None


def footer_parts(stream: IO[bytes], places: list[int]) -> Iterator[bytes]:
    """The footer as several small files without data, each of which lists some of the row groups."""
    length, (list_start, *bounds) = footer_bytes(stream), places
    first = stream.seek(-8 - length, 2)
    before = stream.read(list_start)
    stream.seek(first + bounds[-1])
    after = stream.read(length - bounds[-1])
    step = max(len(bounds) * _FOOTER_PART_BYTES // length, 1)
    for start, stop in pairwise([*range(0, len(bounds) - 1, step), len(bounds) - 1]):
        stream.seek(first + bounds[start])
        groups = stream.read(bounds[stop] - bounds[start])
        part = before + bytes([0xF0 | _STRUCT]) + _as_varint(stop - start) + groups + after
        yield MAGIC + part + len(part).to_bytes(4, "little") + MAGIC


def _as_varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _as_varint(number >> 7)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while data[at] & 0x80 and shift < 70:
        number |= (data[at] & 0x7F) << shift
        at, shift = at + 1, shift + 7
    return number | data[at] << shift, at + 1


def _struct(data: bytes, at: int) -> tuple[dict[int, Any], int]:
    """The fields by number, and where the struct ends."""
    fields, number = {}, 0
    while byte := data[at]:
        number, at = (number + (byte >> 4), at + 1) if byte >> 4 else _value(data, at + 1, 0)
        if byte & 15 not in (_TRUE, _FALSE):
            fields[number], at = _value(data, at, byte & 15)
    return fields, at + 1


def _value(data: bytes, at: int, kind: int) -> tuple[Any, int]:
    """A list is given as where it starts, where each item starts, and where it ends. Only integers have a value."""
    if kind == _STRUCT:
        return _struct(data, at)
    if kind == _LIST:
        count, item_kind = divmod(data[at], 16)
        count, start = _varint(data, at + 1) if count == 15 else (count, at + 1)
        bounds = [at, start]
        for _ in range(min(count, len(data))):
            bounds.append(_value(data, bounds[-1], item_kind)[1])
        return bounds, bounds[-1]
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        return data[at], at + (8 if kind == _DOUBLE else 1)
    number, at = _varint(data, at)
    return (None, at + number) if kind == _BINARY else ((number >> 1) ^ -(number & 1), at)
