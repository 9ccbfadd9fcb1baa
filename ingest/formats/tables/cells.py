"""The three forms of a column's cells: strings in one buffer, an array of numbers, or a list of Python values."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import joined_ranges, offsets_of, read_only
from ooc_ingest.features.text.mapping import mapped
from ooc_ingest.formats.tables import kernels

LISTS = (list, tuple, set, frozenset, np.ndarray)

_FEW_STRINGS, _LONG_STRING = 100, 32
_CACHE_BITS = 14


@dataclass(frozen=True)
class Spans:
    """Strings as ranges of a UTF-8 buffer, which may overlap or have gaps. A missing cell is an empty range."""

    data: np.ndarray  # uint8
    starts: np.ndarray  # int64, of any shape
    stops: np.ndarray

    @classmethod
    def of(cls, strings: Sequence[str]) -> Spans:
        """The strings in composed form, with NUL as a space. Raises TypeError if one is not a string."""
        joined = "\0".join([*strings, ""])
        if joined.count("\0") > len(strings):
            joined = "".join(string.replace("\0", " ") + "\0" for string in strings)
        return cls.of_ended(joined)

    @classmethod
    def of_ended(cls, joined: str) -> Spans:
        """Strings that are each followed by NUL."""
        encoded = joined.encode(errors="replace")
        del joined
        if not encoded.isascii():
            encoded = mapped(encoded, partial(unicodedata.normalize, "NFC"))
        data = np.frombuffer(encoded, np.uint8)
        stops = np.flatnonzero(data == 0)
        return cls(data, np.concatenate(([0], stops + 1))[:-1], stops)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Spans:
        return Spans(self.data, self.starts[index], self.stops[index])

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three arrays, flat and of the types that kernels take."""
        return read_only(self.data), self.starts.ravel(), self.stops.ravel()

    def emptied(self, mask: np.ndarray) -> Spans:
        return Spans(self.data, self.starts, np.where(mask, self.starts, self.stops))

    def replaced(self, index: Any, others: Spans) -> Spans:
        """A copy with other strings at these places."""
        starts, stops = self.starts.copy(), self.stops.copy()
        starts[index], stops[index] = others.starts + len(self.data), others.stops + len(self.data)
        return Spans(np.concatenate((self.data, others.data)), starts, stops)

    def packed(self) -> Strings:
        return Strings(*joined_ranges(*self.arrays()))

    def tolist(self) -> list[str]:
        if len(self) > _FEW_STRINGS and self.lengths.mean() < _LONG_STRING:  # sooner decoded together
            packed = self.packed()
            joined = np.insert(packed.data, packed.offsets[1:-1], 0).tobytes()
            if joined.count(0) < len(self):
                return joined.decode(errors="replace").split("\0")
        view = self.data.data
        bounds = zip(self.starts.tolist(), self.stops.tolist(), strict=True)
        return [str(view[start:stop], "utf-8", "replace") for start, stop in bounds]

    def hashes(self) -> np.ndarray:
        """uint64, and 0 for an empty string."""
        hashes = np.empty(len(self), np.uint64)
        kernels.hash_strings(*self.arrays(), hashes)
        return hashes


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # integers, floats or bools
    present: np.ndarray  # bool

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Numbers:
        return Numbers(self.values[index], self.present[index])


ColumnCells = Spans | Numbers | list[Any]


class Coded(NamedTuple):
    """One column's cells, as indices of its distinct strings, which are no more than the cells."""

    strings: Spans
    codes: np.ndarray


class Cells(NamedTuple):
    """Cells of any rows and columns of a table."""

    rows: np.ndarray  # int32
    fields: np.ndarray  # int32, the table's numbers for its columns
    values: Any  # Spans, an array of float64 or, for categories, Coded

    def where(self, mask: np.ndarray) -> Cells:
        return self if mask.all() else Cells(self.rows[mask], self.fields[mask], self.values[mask])


def as_text(value: Any) -> str:
    """A typed cell as a CSV file would hold it."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_spans(cells: ColumnCells) -> Spans:
    """The cells as a CSV file would hold them."""
    if isinstance(cells, Spans):
        return cells
    if isinstance(cells, Numbers) and cells.values.dtype.kind != "b":
        numbers = np.where(cells.present, cells.values, 0)
        if numbers.dtype.kind != "f" or ((np.abs(numbers) < 2**53) & (numbers == np.round(numbers))).all():
            return _digits(numbers).emptied(~cells.present)
    values, codes = distinct(cells)
    return Spans.of(["" if value is None else as_text(value) for value in values])[codes]


def as_list(cells: ColumnCells) -> list[Any]:
    """Python values. A missing number is None."""
    if isinstance(cells, Numbers):
        return np.where(cells.present, cells.values.astype(object), np.array(None)).tolist()
    return cells.tolist() if isinstance(cells, Spans) else cells


def distinct(cells: ColumnCells) -> tuple[list[Any], np.ndarray]:
    """Python values, and the index of each cell's value among them. Few values come twice, unless in a list."""
    if isinstance(cells, Spans):
        zeros = np.zeros(len(cells), np.int32)
        strings, _, (codes,) = encode([Cells(zeros, zeros, cells)])
        return strings.tolist(), codes
    if isinstance(cells, Numbers):
        values, codes = np.unique(cells.values, return_inverse=True)
        return [*values, None], np.where(cells.present, codes, len(values))
    return cells, np.arange(len(cells))


def encode(parts: Sequence[Cells]) -> tuple[Spans, np.ndarray, list[np.ndarray]]:
    """The pairs of a string and a field among the cells, few of them twice, and each part's indices into those."""
    cache = np.zeros((1 << min(sum(len(part.rows) for part in parts).bit_length() + 2, _CACHE_BITS), 2), np.uint64)
    found, fields, codes, count = [Strings.of([])], [np.empty(0, np.int32)], [], 0
    for part in parts:
        strings = part.values.strings if isinstance(part.values, Coded) else part.values
        firsts, own_codes = np.empty(len(strings), np.int64), np.empty(len(strings), np.int32)
        firsts = firsts[: kernels.encode_strings(*strings.arrays(), part.fields, cache, count, firsts, own_codes)]
        count += len(firsts)
        found.append(strings[firsts].packed())
        fields.append(part.fields[firsts])
        codes.append(own_codes.take(part.values.codes) if isinstance(part.values, Coded) else own_codes)
    offsets = offsets_of(np.concatenate([np.diff(own.offsets) for own in found]))
    return Spans(np.concatenate([own.data for own in found]), offsets[:-1], offsets[1:]), np.concatenate(fields), codes


def _digits(whole: np.ndarray) -> Spans:
    magnitudes = (whole if whole.dtype.kind == "u" else np.abs(whole.astype(np.int64))).astype(np.uint64)
    data, offsets = np.empty(21 * len(whole), np.uint8), np.zeros(len(whole) + 1, np.int64)
    kernels.write_integers(magnitudes, whole < 0, data, offsets)
    return Spans(data, offsets[:-1], offsets[1:])
