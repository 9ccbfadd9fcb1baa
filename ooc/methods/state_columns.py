"""The columns of a solver's state. They keep their numbers and their idf from night to night, and new ones join."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.data.rows import Columns, weighted_idf
from ooc.methods.state import SolverState
from ooc.model.file import Part
from ooc.model.packing import key_gaps, pack_arrays, pack_names, unpack_arrays, unpack_names
from ooc.model.scaling import idf_parts
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store import Segment
from ooc_ingest.store.kernels import positions_in
from ooc_ingest.store.merging import FeatureMarginals

_NAMES_A_PART = 1 << 17


@dataclass(frozen=True)
class KeptColumns:
    """A column that no row has any longer loses its key, and its number is not used again."""

    columns: Columns  # with no singletons set apart
    counts: np.ndarray  # int32, by number: the state's rows that have it

    @classmethod
    def read(cls, state: SolverState) -> KeptColumns:
        data, fields = state.read("columns", "columns")["packed"], state.fields["columns"]
        gaps, numbers, scale, counts = unpack_arrays(data, ("<u8", "<u4", "<f4", "<i4"))
        return cls(Columns(np.cumsum(gaps), numbers, scale, len(counts), fields["constant"], fields["tfidf"]), counts)

    def stage(self, state: SolverState) -> dict[str, object]:
        """Returns the state's fields that describe them."""
        columns = self.columns
        packed = pack_arrays(key_gaps(columns.keys), columns.numbers, columns.scale.astype("<f4"), self.counts)
        state.stage("columns").put("columns", {"packed": packed})
        return {"features": len(columns.keys), "columns": {"constant": columns.constant, "tfidf": columns.tfidf}}

    def with_new(self, store: Dataset, problem: Problem, segments: list[Segment]) -> KeptColumns:
        """With the features that enough rows of one of these segments have."""
        columns, found = self.columns, [(np.empty(0, np.uint64), np.empty(0, np.float32))]
        for segment in segments:
            marginals = FeatureMarginals(segment.keys(), *segment.marginals(0, segment.columns))
            taken = store.choice.takes(marginals.keys, marginals.count)
            scale = problem.column_scale(marginals, store.rows)  # which also refuses values that are too large
            if columns.tfidf:
                scale = weighted_idf(problem, marginals.keys, marginals.count, store.rows)
            taken[taken] = positions_in(columns.keys, marginals.keys[taken]) < 0
            found.append((marginals.keys[taken], scale[taken].astype(np.float32)))
        keys, firsts = np.unique(np.concatenate([keys for keys, _ in found]), return_index=True)
        scale = np.concatenate([scale for _, scale in found])[firsts]
        places, count = columns.keys.searchsorted(keys), len(self.counts) + len(keys)
        joined = replace(
            columns,
            keys=np.insert(columns.keys, places, keys),
            numbers=np.insert(columns.numbers, places, np.arange(len(self.counts), count)),
            scale=np.append(columns.scale, scale) if columns.tfidf or problem.scales_columns else columns.scale,
            shared=count,
        )
        return KeptColumns(joined, np.append(self.counts, np.zeros(len(keys), np.int32)))

    def without_unused(self) -> KeptColumns:
        columns = self.columns
        used = (self.counts[columns.numbers] > 0) | (columns.numbers == columns.constant)
        return KeptColumns(replace(columns, keys=columns.keys[used], numbers=columns.numbers[used]), self.counts)

    def idf_parts(self, store: Dataset, problem: Problem) -> Iterator[Part]:
        """The model's table of idf, if it has one."""
        columns = self.columns
        if not columns.tfidf:
            return iter(())
        is_feature = columns.numbers != columns.constant
        keys, idf = columns.keys[is_feature], columns.scale[columns.numbers[is_feature]]
        return idf_parts(
            store.recipe, [(keys, idf if problem.family_weights is None else idf / problem.family_weights.of(keys))]
        )


class KeptNames:
    """The names of a model's features. Those that the last model had are not looked up in the store again.

    A feature that just one row has is given no name, unless the store's recipe keeps them all. The names stay in a
    journal, in parts of ascending keys.
    """

    def __init__(self, state: SolverState, store: Dataset, columns: KeptColumns) -> None:
        self._store, self._columns = store, columns
        self._journal = state.open("names", "last keys") if state.fields else None
        self._part: tuple[int, np.ndarray, Strings] | None = None  # the one that was read last

    def renew(self, keys: np.ndarray, state: SolverState) -> None:
        """Keep, and stage, the names of just these ascending keys."""
        journal = state.stage("names")
        last_keys: list[int] = []
        for first in range(0, len(keys), _NAMES_A_PART):
            some = keys[first : first + _NAMES_A_PART]
            if not self._store.recipe.all_names:
                some = some[self._columns.counts[self._columns.columns.numbers_of(some)] > 1]
            if not len(some):
                continue
            names = self(some)
            missing = np.flatnonzero(np.diff(names.offsets) == 0)
            if len(missing):
                names = _with_names_at(names, missing, self._store.names(some[missing]))
            journal.put(str(len(last_keys)), {"keys": pack_arrays(key_gaps(some)), "names": pack_names(names)})
            last_keys.append(some[-1])
        journal.put("last keys", {"keys": np.array(last_keys, np.uint64)})
        self._journal, self._part = journal, None

    def __call__(self, keys: np.ndarray) -> Strings:
        """The kept names of ascending keys. The others are empty."""
        texts, lengths = [np.empty(0, np.uint8)], np.zeros(len(keys), np.int64)
        last_keys = np.empty(0, np.uint64) if self._journal is None else self._journal.read("last keys", "keys")
        for part, (first, stop) in enumerate(pairwise([0, *keys.searchsorted(last_keys, "right").tolist()])):
            if first == stop:
                continue
            known, names = self._read_part(part)
            places = positions_in(known, keys[first:stop])
            starts = names.offsets[places]
            lengths[first:stop] = np.where(places < 0, 0, names.offsets[places + 1] - starts)
            texts.append(joined_ranges(names.data, starts, starts + lengths[first:stop])[0])
        return Strings(np.concatenate(texts), offsets_of(lengths))

    def _read_part(self, part: int) -> tuple[np.ndarray, Strings]:
        assert self._journal is not None
        if self._part is None or self._part[0] != part:
            (gaps,) = unpack_arrays(self._journal.read(str(part), "keys"), ["<u8"])
            self._part = part, np.cumsum(gaps), unpack_names(self._journal.read(str(part), "names"))
        return self._part[1:]


def _with_names_at(names: Strings, places: np.ndarray, others: Strings) -> Strings:
    starts, stops = names.offsets[:-1].copy(), names.offsets[1:].copy()
    starts[places], stops[places] = len(names.data) + others.offsets[:-1], len(names.data) + others.offsets[1:]
    return Strings(*joined_ranges(np.concatenate([names.data, others.data]), starts, stops))
