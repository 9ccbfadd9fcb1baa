"""Features that training derives from a row's own: quantile bins of numbers, and crosses of two columns.

A model derives them again for new rows. Their keys lie in a range that no family takes.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.features.families import DERIVED, HASH_BITS
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.rows import NO_VALUES

_HASH_BITS = HASH_BITS - 1
BIN_KEYS = range(DERIVED, DERIVED + (1 << _HASH_BITS))
CROSS_KEYS = range(BIN_KEYS.stop, BIN_KEYS.stop + (1 << _HASH_BITS))
_COARSER = 4  # Each level of bins has this many times fewer than the one before it.
_FEWEST_BINS = 3  # of a coarser level
_ODD = np.uint64(0x9E3779B97F4A7C15)
_AND, _NO_NAMES = Strings.of([" & "]), Strings.of([])


@dataclass(frozen=True)
class SourceColumn:
    """A column that features are derived from: its range of keys and, if it holds numbers, their quantiles."""

    name: str
    first_key: int
    stop_key: int
    quantiles: tuple[float, ...] | None = None  # the N - 1 that part N bins. Some may be equal

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> SourceColumn:
        quantiles = None if fields["quantiles"] is None else tuple(fields["quantiles"])
        return cls(fields["name"], fields["first_key"], fields["stop_key"], quantiles)

    @functools.cached_property
    def levels(self) -> list[Bins]:
        """Its bins, and ever coarser ones. Coarse bins follow a trend, and fine ones correct it where rows are many."""
        assert self.quantiles is not None
        quantiles, count = np.array(self.quantiles, np.float32), len(self.quantiles) + 1
        finest, levels, step = np.unique(quantiles), list[Bins](), 1
        while step == 1 or count // step >= _FEWEST_BINS:
            edges = np.unique(quantiles[step - 1 :: step])
            if not levels or len(edges) < len(levels[-1].edges):
                levels.append(Bins.of(self.name, count // step, edges, finest))
            step *= _COARSER
        return levels


class Bins(NamedTuple):
    """One level of a column's bins. A bin holds the values above one edge, up to and including the next."""

    edges: np.ndarray  # float32, ascending
    of_finest: np.ndarray  # for each bin of the finest level, the one here that holds it; and last, -1 for none
    keys: np.ndarray
    names: Strings

    @classmethod
    def of(cls, column: str, count: int, edges: np.ndarray, finest: np.ndarray) -> Bins:
        bounds = ["-inf", *(np.format_float_positional(edge, trim="-") for edge in edges), "inf"]
        names = [f"{column} in ({low}, {high}] of {count} bins" for low, high in itertools.pairwise(bounds)]
        # By its place and not its edges, so that a bin keeps its key as the data grows.
        keys = [BIN_KEYS.start + key_of(f"{column} {count} {place}") % len(BIN_KEYS) for place in range(len(names))]
        of_finest = np.append(edges.searchsorted(np.append(finest, np.inf)), -1).astype(np.int32)
        return cls(edges, of_finest, np.array(keys, np.uint64), Strings.of(names))


class Values(NamedTuple):
    """A feature of value 1 for each row that has one, from a vocabulary of its own."""

    codes: np.ndarray  # [rows]: an index of `keys`, or -1
    keys: np.ndarray
    names: Strings | None


@dataclass(frozen=True)
class DerivedFeatures:
    binned: tuple[SourceColumn, ...] = ()
    crosses: tuple[tuple[SourceColumn, SourceColumn], ...] = ()

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> DerivedFeatures:
        crosses = ((SourceColumn.from_json(one), SourceColumn.from_json(other)) for one, other in fields["crosses"])
        return cls(tuple(map(SourceColumn.from_json, fields["binned"])), tuple(crosses))

    @functools.cached_property
    def sources(self) -> list[SourceColumn]:
        return list(dict.fromkeys([*self.binned, *itertools.chain(*self.crosses)]))

    def of(self, batch: Batch) -> Batch:
        """The batch with only its derived features. They have names if its own do."""
        indptr, names = np.zeros(batch.rows + 1, np.int64), None if batch.names is None else _NO_NAMES
        bare = replace(batch, indptr=indptr, columns=batch.columns[:0], values=None, keys=batch.keys[:0], names=names)
        return _with_values(bare, self._values(batch))

    def added_to(self, batch: Batch) -> Batch:
        """The batch with its derived features after its own."""
        return _with_values(batch, self._values(batch))

    def _values(self, batch: Batch) -> list[Values]:
        values = dict(zip(self.sources, source_values(batch, self.sources), strict=True))
        parts = []
        for source in self.binned:
            finest = values[source].codes
            parts += [Values(level.of_finest.take(finest), level.keys, level.names) for level in source.levels]
        return parts + [_crossed(values[one], values[other], batch.names is not None) for one, other in self.crosses]


def _with_values(batch: Batch, parts: list[Values]) -> Batch:
    firsts = len(batch.keys) + offsets_of(np.array([len(part.keys) for part in parts]))
    codes = np.array([part.codes for part in parts], np.int32)
    size = len(batch.columns) + int(np.count_nonzero(codes >= 0))
    indptr, columns = np.zeros(batch.rows + 1, np.int64), np.empty(size, np.uint32)
    values = NO_VALUES if batch.values is None else np.ones(size, np.float32)
    own = batch.indptr, batch.columns, NO_VALUES if batch.values is None else batch.values
    _extend_rows(*own, codes, firsts, indptr, columns, values)
    names = None
    if batch.names is not None:
        names = _end_to_end([batch.names, *(part.names for part in parts if part.names is not None)])
    return replace(
        batch,
        indptr=indptr,
        columns=columns,
        values=None if batch.values is None else values,
        keys=np.concatenate([batch.keys, *(part.keys for part in parts)]),
        names=names,
    )


@lean_kernel
def _extend_rows(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    codes: np.ndarray,
    firsts: np.ndarray,
    out_indptr: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Copy each row, and add the column firsts[part] + codes[part, row] for each code that is not -1."""
    size = 0
    for row in range(len(indptr) - 1):
        for at in range(indptr[row], indptr[row + 1]):
            out_columns[np.uint64(size)] = columns[np.uint64(at)]
            if len(values):
                out_values[np.uint64(size)] = values[np.uint64(at)]
            size += 1
        for part in range(len(codes)):
            if codes[part, row] >= 0:
                out_columns[np.uint64(size)] = firsts[part] + codes[part, row]
                size += 1
        out_indptr[row + 1] = size


@lean_kernel
def _find_entries(indptr: np.ndarray, columns: np.ndarray, places: np.ndarray, entries: np.ndarray) -> None:
    """Set entries[place, row] to the position of the row's non-zero whose column has that place."""
    for row in range(len(indptr) - 1):
        for at in range(indptr[row], indptr[row + 1]):
            place = places[columns[np.uint64(at)]]
            if place >= 0:
                entries[place, row] = at


@lean_kernel
def _find_bins(entries: np.ndarray, values: np.ndarray, edges: np.ndarray, bins: np.ndarray) -> None:
    """Count the edges below each entry's value, by a binary search that doesn't branch. The last edge is infinite."""
    for row in range(len(entries)):
        if entries[row] >= 0:
            value = values[np.uint64(entries[row])] if len(values) else np.float32(1)
            low, span = 0, len(edges)
            while span > 1:
                half = span >> 1
                low += half * (edges[np.uint64(low + half - 1)] < value)
                span -= half
            bins[row] = low


def source_values(batch: Batch, sources: list[SourceColumn]) -> list[Values]:
    """Each row's category in each column, or its number's finest bin. A number that is 0 or missing has no bin."""
    first_keys, places = np.unique(np.array([source.first_key for source in sources], np.uint64), return_inverse=True)
    stop_keys = np.zeros(len(first_keys) + 1, np.uint64)  # the last is for keys below every source
    stop_keys[places] = [source.stop_key for source in sources]
    place_of_key = first_keys.searchsorted(batch.keys, "right").astype(np.int32) - 1
    place_of_key[batch.keys >= stop_keys[place_of_key]] = -1

    entries = np.full((len(first_keys), batch.rows), -1, np.int32)
    _find_entries(batch.indptr, batch.columns, place_of_key, entries)

    found = []
    for source, own in zip(sources, (entries[place] for place in places), strict=True):
        codes = np.full(batch.rows, -1, np.int64)
        if source.quantiles is None:
            codes[own >= 0] = batch.columns[own[own >= 0]]
            found.append(Values(codes, batch.keys, batch.names))
        else:
            finest = source.levels[0]
            edges = np.append(finest.edges, np.float32(np.inf))
            _find_bins(own, NO_VALUES if batch.values is None else batch.values, edges, codes)
            found.append(Values(codes, finest.keys, finest.names))
    return found


def _crossed(one: Values, other: Values, named: bool) -> Values:
    present = np.flatnonzero((one.codes >= 0) & (other.codes >= 0))
    codes = np.full(len(one.codes), -1, np.int64)
    pairs, codes[present] = np.unique(one.codes[present] * len(other.keys) + other.codes[present], return_inverse=True)
    firsts, seconds = np.divmod(pairs, max(len(other.keys), 1))
    hashes = _mixed(_mixed(one.keys[firsts]) + other.keys[seconds])
    keys = np.uint64(CROSS_KEYS.start) + (hashes >> np.uint64(64 - _HASH_BITS))
    if not named or one.names is None or other.names is None:
        return Values(codes, keys, None)
    names = _end_to_end([one.names, _AND, other.names])
    parts = np.stack([firsts, np.full(len(pairs), len(one.names)), seconds + len(one.names) + 1], axis=1).ravel()
    data, offsets = joined_ranges(names.data, names.offsets[parts], names.offsets[parts + 1])
    return Values(codes, keys, Strings(data, offsets[::3].copy()))


def _mixed(words: np.ndarray) -> np.ndarray:
    words = words * _ODD
    return (words ^ (words >> np.uint64(32))) * _ODD


def _end_to_end(parts: list[Strings]) -> Strings:
    data = np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts])
    return Strings(data, offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])))
