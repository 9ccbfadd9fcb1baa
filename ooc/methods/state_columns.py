"""The columns of a solver's state. They keep their numbers and their idf from night to night, and new ones join."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.data.rows import Columns, weighted_idf
from ooc.methods.state import SolverState
from ooc.model.file import Part, no_names
from ooc.model.nodes import LAYOUT_VERSION, NAMES_A_PART, SavedForest
from ooc.model.packing import key_gaps, pack_arrays, unpack_arrays, unpack_names
from ooc.model.scaling import idf_parts
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.store import Segment
from ooc_ingest.store.kernels import positions_in
from ooc_ingest.store.merging import FeatureMarginals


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
    """The names of a model's features. Those that the earlier model has are not looked up in the store again.

    A feature that just one row has is given no name, unless the store's recipe keeps them all.
    """

    def __init__(self, state: SolverState, store: Dataset, columns: KeptColumns) -> None:
        self._store, self._columns = store, columns
        self._earlier, self._earlier_keys = state.earlier, np.empty(0, np.uint64)
        if state.earlier is not None and state.earlier.header.extra.get("layout") == LAYOUT_VERSION:
            self._earlier_keys = SavedForest(state.earlier).keys
        self._part: tuple[int, Strings] | None = None  # of the earlier names: the one that was read last

    def __call__(self, keys: np.ndarray) -> Strings:
        """Of ascending keys."""
        counts = self._columns.counts[self._columns.columns.numbers_of(keys)]
        has_name = counts >= (1 if self._store.recipe.all_names else 2)
        names = no_names(keys)
        parts, places = np.divmod(positions_in(self._earlier_keys, keys), NAMES_A_PART)
        for part in np.flatnonzero(np.bincount(parts[parts >= 0])).tolist():
            known, own = np.flatnonzero(has_name & (parts == part)), self._earlier_names(part)
            found = joined_ranges(own.data, own.offsets[places[known]], own.offsets[places[known] + 1])
            names = _with_names_at(names, known, Strings(*found))
        missing = np.flatnonzero(has_name & (np.diff(names.offsets) == 0))
        return _with_names_at(names, missing, self._store.names(keys[missing])) if len(missing) else names

    def _earlier_names(self, part: int) -> Strings:
        assert self._earlier is not None
        if self._part is None or self._part[0] != part:
            self._part = part, unpack_names(self._earlier.file.part(f"tree.names.{part}"))
        return self._part[1]


def _with_names_at(names: Strings, places: np.ndarray, others: Strings) -> Strings:
    starts, stops = names.offsets[:-1].copy(), names.offsets[1:].copy()
    starts[places], stops[places] = len(names.data) + others.offsets[:-1], len(names.data) + others.offsets[1:]
    return Strings(*joined_ranges(np.concatenate([names.data, others.data]), starts, stops))
