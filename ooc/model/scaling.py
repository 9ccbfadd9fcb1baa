"""What training does to a row after its recipe, and a model repeats on new rows: tf-idf, then a constant feature."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from ooc.model.family_weights import FamilyWeights
from ooc.model.file import ModelFile, Part
from ooc.model.header import ModelHeader
from ooc.model.packing import key_gaps, pack_arrays, unpack_arrays
from ooc.model.search import SEARCHES, plain, search_keys
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.recipe import Recipe

UNSCALED = -1.0  # in place of the idf of a recipe's own constants, which stay 1 and don't count in a row's length
_PART_FEATURES = 1 << 17
_HELD_BYTES = 32 * MB
_CONSTANT_KEY = np.array([CONSTANT], np.uint64)
_NO_VALUES = np.zeros(0, np.float32)


def idf_of(counts: Any, rows: int) -> np.ndarray:
    return 1 + np.log((1 + rows) / (1 + counts))


def constant_keys(recipe: Recipe) -> np.ndarray:
    names = ["(bias)"] * recipe.bias + ["(start)", "(end)"] * recipe.boundaries
    return np.array([key_of(name) for name in names], np.uint64)


def idf_parts(recipe: Recipe, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[Part]:
    """Blocks of ascending keys with their idf, as parts of a model file. A part lists each distinct idf once."""
    constants, numbers = constant_keys(recipe), itertools.count()
    for keys, idf in blocks:
        idf = np.where(np.isin(keys, constants), UNSCALED, idf).astype("<f4")
        for first in range(0, len(keys), _PART_FEATURES):
            own = slice(first, first + _PART_FEATURES)
            values = np.unique(idf[own])
            codes = values.searchsorted(idf[own]).astype("<u4")
            yield f"idf-{next(numbers)}", pack_arrays(key_gaps(keys[own]), codes, values)


class Idf(Protocol):
    def look_up(self, keys: np.ndarray) -> np.ndarray:
        """float32; 0 for a feature that training never saw."""


class IdfTable:
    """Held in memory if there is room for it, and otherwise read from the file for each batch.

    Features with an idf above `ceiling` are taken for unknown.
    """

    def __init__(self, file: ModelFile, ceiling: float = math.inf) -> None:
        self._file, self._ceiling = file, ceiling
        self._names = [name for name in file.parts if name.startswith("idf-")]
        self._whole: tuple[np.ndarray, np.ndarray] | None = None
        parts = [file.parts[name] for name in self._names]
        if file.version < 3:
            self._features = sum(part.size for part in parts) // 12
        else:  # packed arrays start with their length
            self._features = sum(int(file.read(part.offset, 8).view("<u8")[0]) for part in parts)
        self.held_bytes = 0
        self.allow(_HELD_BYTES)

    def allow(self, room: int) -> int:
        """Hold the table from its first use on, if it fits in `room` bytes. Returns the bytes that it will hold."""
        if self._whole is None:
            self.held_bytes = 12 * self._features if 12 * self._features <= room else 0
        return self.held_bytes

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Ascending keys and their idf, some at a time."""
        for data in map(self._file.part, self._names):
            if self._file.version < 3:
                yield data[: len(data) // 3 * 2].view("<u8"), data[len(data) // 3 * 2 :].view("<f4")
            else:
                gaps, codes, values = unpack_arrays(data, ("<u8", "<u4", "<f4"))
                yield np.cumsum(gaps, out=gaps), values.take(codes)

    def _read_whole(self) -> tuple[np.ndarray, np.ndarray]:
        known, values, start = np.empty(self._features, np.uint64), np.empty(self._features, np.float32), 0
        for own_keys, own_values in self.blocks():
            known[start : start + len(own_keys)], values[start : start + len(own_keys)] = own_keys, own_values
            start += len(own_keys)
        return known, values

    def look_up(self, keys: np.ndarray) -> np.ndarray:
        idf, places = np.zeros(len(keys), np.float32), np.empty(SEARCHES, np.uint64)
        if self.held_bytes:
            self._whole = self._whole or self._read_whole()
            _look_up(*self._whole, keys, self._ceiling, places, idf)
            return idf
        order = keys.argsort()
        ascending, found = keys[order], np.zeros(len(keys), np.float32)
        for known, values in self.blocks():
            inside = slice(ascending.searchsorted(known[0]), ascending.searchsorted(known[-1], "right"))
            _look_up(known, values, ascending[inside], self._ceiling, places, found[inside])
        idf[order] = found
        return idf


def scaled(batch: Batch, idf: Idf | None, constant: bool, weights: FamilyWeights | None = None) -> Batch:
    """The batch under tf-idf, less its unknown features, and with a last column of ones."""
    if idf is None and not constant:
        return batch
    size, keys = len(batch.columns) + batch.rows * constant, plain(batch.keys, np.uint64)
    indptr, columns, values = np.empty(batch.rows + 1, np.int64), np.empty(size, np.uint32), np.empty(size, np.float32)
    given = _NO_VALUES if batch.values is None else batch.values
    factors = _NO_VALUES if idf is None else idf.look_up(keys)
    if idf is not None and weights is not None:
        factors *= weights.of(keys)
    last = len(keys) if constant else -1
    size = _scale_rows(batch.indptr, batch.columns, given, factors, last, indptr, columns, values)
    names = batch.names
    if constant:
        keys = np.concatenate((keys, _CONSTANT_KEY))
        names = None if names is None else Strings(names.data, np.append(names.offsets, names.offsets[-1]))
    changes: dict[str, Any] = {
        "indptr": indptr,
        "columns": columns[:size],
        "values": values[:size],
        "keys": keys,
        "names": names,
    }
    return Batch(**(vars(batch) | changes))  # dataclasses.replace would be a tenth of the time of one row


def with_constant_name(names: Callable[[np.ndarray], Strings], header: ModelHeader) -> Callable[[np.ndarray], Strings]:
    """A store's names for ascending keys, with one for the constant, which no store has."""

    def named(keys: np.ndarray) -> Strings:
        found, place = names(keys), int(keys.searchsorted(np.uint64(CONSTANT)))
        if place == len(keys) or keys[place] != CONSTANT:
            return found
        text = np.frombuffer(f"({header.constant})".encode(), np.uint8)
        offsets = found.offsets + len(text) * (np.arange(len(keys) + 1) > place)
        return Strings(np.insert(found.data, found.offsets[place], text), offsets)

    return named


@helper
def damped(value: float) -> float:
    """1 + ln(v) for a count. A value up to 1 in size stays as it is, so the sign and the order of values are kept."""
    return value if abs(value) <= 1 else math.copysign(1 + math.log(abs(value)), value)


@lean_kernel
def _look_up(
    known: np.ndarray, values: np.ndarray, keys: np.ndarray, ceiling: float, places: np.ndarray, out: np.ndarray
) -> None:
    for first in range(0, len(keys), SEARCHES):
        for search in range(search_keys(known, keys, first, places)):
            if known[places[search]] == keys[first + search] and values[places[search]] <= ceiling:
                out[first + search] = values[places[search]]


@lean_kernel
def _scale_rows(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    idf: np.ndarray,
    constant: int,
    out_indptr: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
) -> int:
    """An empty `idf` leaves the values as they are, and a `constant` of -1 adds no column. Returns the non-zeros."""
    size = out_indptr[0] = 0
    for row in range(len(indptr) - 1):
        squares = 0.0
        for at in range(indptr[row], indptr[row + 1] if len(idf) else 0):
            squares += (damped(np.float64(values[at]) if len(values) else 1.0) * max(idf[columns[at]], 0.0)) ** 2
        inverse = 1 / math.sqrt(squares) if squares > 0 else 0.0
        for at in range(indptr[row], indptr[row + 1]):
            value = np.float64(values[at]) if len(values) else 1.0
            if len(idf) and idf[columns[at]] >= 0:
                value = damped(value) * idf[columns[at]] * inverse
            out_columns[size], out_values[size] = columns[at], value
            size += out_values[size] != 0
        if constant >= 0:
            out_columns[size], out_values[size] = constant, 1
            size += 1
        out_indptr[row + 1] = size
    return size
