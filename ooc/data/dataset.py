"""A store as training sees it. Columns are chosen by their cached counts and their families, and some are derived."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ooc.data.centring import Centring
from ooc.data.concentration import Concentration
from ooc.data.deriving import derived_store, number_columns, plan_derived
from ooc.data.segments import ChosenColumns, DatasetSegment
from ooc.data.spill import Record, SpillBuffer
from ooc.model.derived import BIN_KEYS, CROSS_KEYS, DerivedFeatures, SourceColumn
from ooc.model.family_weights import FamilyWeights, kind_of
from ooc.options.train import ROW_SCALES, TrainOptions
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.families import stored_families
from ooc_ingest.store import Segment, Store
from ooc_ingest.store.kernels import positions_in
from ooc_ingest.store.merging import FeatureMarginals, merged_counts, merged_marginals

_MERGED_COLUMNS = 1 << 18
_CONCENTRATION_BYTES = 112 * MB
_HELD_BYTES = 8 * MB  # of counts, and of marks on the segments' columns. The rest go to scratch files


@dataclass(frozen=True)
class ColumnChoice:
    """All that a process needs, besides the store, to see the same columns."""

    min_count: int = 1
    weights: FamilyWeights | None = None
    derived: DerivedFeatures | None = None
    centring: Centring | None = None
    needs_maxabs: bool = True  # of `feature_counts`. Finding them reads the values of the short columns

    @property
    def drops_any(self) -> bool:
        return self.min_count > 1 or (self.weights is not None and self.weights.drops_any)

    @property
    def changes_rows(self) -> bool:
        return self.drops_any or self.derived is not None or self.centring is not None

    def takes(self, keys: np.ndarray, counts: np.ndarray) -> np.ndarray:
        common = counts >= self.min_count
        return common if self.weights is None else common & (self.weights.of(keys) != 0)


class FeatureCounts(NamedTuple):
    keys: np.ndarray  # uint64, ascending
    count: np.ndarray  # type: ignore[assignment]  # uint32: the rows that have each
    maxabs: np.ndarray  # float32; ones unless the choice needs them


class _Shared:
    """What is worked out once for all the views of a store, such as those of --auto's trials."""

    def __init__(self, store: Store, scratch: Path, budget: Budget) -> None:
        self.store, self.scratch, self.budget = store, scratch, budget
        self.buffer = SpillBuffer(scratch, _HELD_BYTES)
        self.plans: dict[tuple, DerivedFeatures | None] = {}
        self.derived: dict[DerivedFeatures, Store] = {}
        self.counts: dict[tuple[DerivedFeatures | None, int, bool], list[Record]] = {}
        self.chosen: dict[tuple, list[list[ChosenColumns]]] = {}
        self.concentration: tuple[tuple, Concentration] | None = None  # the latest, and what it depends on
        self.stack = contextlib.ExitStack()


class Dataset(Store):
    """Its `features`, `nonzeros`, marginals and segments are those of the chosen columns. All else is the store's.

    It starts with every column, and `select` gives other views. Closing one closes them all, and leaves the store open.
    """

    segments: list[Any]  # each a DatasetSegment

    def __init__(self, store: Store, scratch: Path, budget: Budget) -> None:
        vars(self).update(vars(store))
        self.stored, self.choice, self._shared = store, ColumnChoice(), _Shared(store, scratch, budget)
        self.segments = [DatasetSegment.whole(segment) for segment in store.segments]

    def __enter__(self) -> Dataset:
        return self

    def close(self) -> None:
        self._shared.stack.close()
        self._shared.buffer.clear()

    @functools.cached_property
    def fingerprint(self) -> str:
        return self.stored.fingerprint

    @functools.cached_property
    def stored_bytes(self) -> int:
        return self.stored.stored_bytes

    @functools.cached_property
    def transition_counts(self) -> np.ndarray | None:
        return self.stored.transition_counts

    @functools.cached_property
    def number_columns(self) -> list[SourceColumn]:
        kinds = {kind_of(family) for family in stored_families(self.recipe).values()}
        return [] if kinds and "numbers" not in kinds else number_columns(self.stored)

    def choice_for(self, options: TrainOptions) -> ColumnChoice:
        store, plans, asked = self.stored, self._shared.plans, (options.bins or 0, options.cross or ())
        if asked not in plans:
            plans[asked] = plan_derived(store, *asked)
        centring = None
        if options.intercept and options.scale in (None, "none", "standard"):  # other scales would change with it
            centring = Centring.find(store.feature_marginals(_MERGED_COLUMNS), store.rows, total_weight(store) or 1.0)
        weights = FamilyWeights.named(store.recipe, options.feature_weight)
        needs_maxabs = options.scale not in (*ROW_SCALES, "standard")
        return ColumnChoice(options.min_count or 1, weights, plans[asked], centring, needs_maxabs)

    def count(self, choice: ColumnChoice) -> tuple[int, int]:
        """The features and the non-zeros that a choice leaves. It reads no column of the store."""
        view = self._counted(choice)
        return view.features, view.nonzeros

    def select(self, choice: ColumnChoice) -> Dataset:
        view = self._counted(choice)
        chosen, dropped = self._shared.chosen, (choice.derived, choice.min_count, _unweighted(choice.weights))
        if dropped not in chosen:
            chosen[dropped] = view._choose_columns()
        view.segments = [DatasetSegment(parts, choice.centring) for parts in chosen[dropped]]
        return view

    def _counted(self, choice: ColumnChoice) -> Dataset:
        view = copy.copy(self)
        view.choice = choice
        if choice.drops_any:
            view.features = view.edge_features = view.nonzeros = 0
            for some in view.feature_counts():
                view.features += len(some.keys)
                view.edge_features += int(np.count_nonzero(some.keys >= EDGE))
                view.nonzeros += int(some.count.sum())
        else:
            view.features = sum(store.features for store in view._stores())
            view.edge_features = self.stored.edge_features
            view.nonzeros = sum(store.nonzeros for store in view._stores())
        return view

    def _stores(self) -> list[Store]:
        """The store, and that of the derived columns if there are any."""
        shared, derived = self._shared, self.choice.derived
        if derived is None:
            return [self.stored]
        if derived not in shared.derived:
            made = derived_store(self.stored, derived, shared.budget, shared.scratch)
            shared.derived[derived] = shared.stack.enter_context(made)
        return [self.stored, shared.derived[derived]]

    def _all_marginals(self, max_columns: int) -> Iterator[FeatureMarginals]:
        return merged_marginals([segment for store in self._stores() for segment in store.segments], max_columns)

    def feature_marginals(self, max_columns: int) -> Iterator[FeatureMarginals]:
        choice = self.choice
        for some in self._all_marginals(max_columns):
            if choice.drops_any:
                taken = choice.takes(some.keys, some.count)
                some = FeatureMarginals(*(array[taken] for array in some))
            if len(some.keys):
                yield some if choice.centring is None else choice.centring.marginals(some)

    def feature_counts(self) -> Iterator[FeatureCounts]:
        """The chosen features in key order. The segments' counts are merged once, for all views."""
        choice, merged = self.choice, self._shared.counts
        floor = min(choice.min_count, 2)  # most features of a text are in one row, and are left out from the start
        wanted = choice.derived, floor, choice.needs_maxabs
        serving = [(choice.derived, least, has) for least in (floor, 1) for has in (choice.needs_maxabs, True)]
        if not any(kind in merged for kind in serving):
            merged[wanted] = [self._shared.buffer.put(arrays) for arrays in self._merge_counts(floor)]
        for record in next(merged[kind] for kind in serving if kind in merged):
            keys, counts, *maxabs = record.get()
            if (taken := choice.takes(keys, counts)).any():
                sizes = maxabs[0][taken] if maxabs else np.ones(np.count_nonzero(taken), np.float32)
                yield FeatureCounts(keys[taken], counts[taken], sizes)

    def _merge_counts(self, floor: int) -> Iterator[list[np.ndarray]]:
        if not self.choice.needs_maxabs:
            segments = [segment for store in self._stores() for segment in store.segments]
            yield from ([keys.copy(), counts.copy()] for keys, counts in merged_counts(segments, floor))
            return
        for some in self._all_marginals(_MERGED_COLUMNS):
            kept = some.count >= floor
            counts = np.minimum(some.count[kept], np.iinfo(np.uint32).max).astype(np.uint32)
            yield [some.keys[kept], counts, some.maxabs[kept].astype(np.float32)]

    def pair_count(self, nonzeros: int) -> float:
        """The pairs of a non-zero and a label of its row."""
        return nonzeros * int(self.label_counts.sum()) / self.rows

    def concentration(self, options: TrainOptions) -> Concentration:
        """Of the chosen features, in the rows that are trained on from the start."""
        choice, shared = self.choice, self._shared
        first, (low, high) = max(options.valid_fraction or 0.0, options.late_fraction), options.fold
        settings = choice.derived, choice.min_count, _unweighted(choice.weights), first, low, high
        if shared.concentration is None or shared.concentration[0] != settings:
            if (shortfall := _CONCENTRATION_BYTES + 12 * self.features - shared.budget.left()) > 0:
                raise shared.budget.refusal(shortfall, "for --scale tfdc", "--scale tfidf")
            view = self.select(choice)  # an update's view has not chosen its columns
            measured = Concentration.measure(
                view.segments,
                np.concatenate([np.empty(0, np.uint64), *(some.keys for some in view.feature_counts())]),
                view.label_counts,
                view.pair_count(view.nonzeros),
                lambda draws: (draws >= first) & ((draws < low) | (draws >= high)),
            )
            shared.concentration = settings, measured
        return shared.concentration[1]

    def _choose_columns(self) -> list[list[ChosenColumns]]:
        """For each segment, its chosen columns and those that are derived from it."""
        parts = zip(*(store.segments for store in self._stores()), strict=True)
        if not self.choice.drops_any:
            return [[ChosenColumns(segment, None, segment.nonzeros) for segment in own] for own in parts]
        buffer = SpillBuffer(self._shared.scratch, self._shared.budget.free() // 4)
        blocks = [buffer.put([some.keys]) for some in self.feature_counts()]
        try:
            return [[self._chosen_in(segment, blocks) for segment in own] for own in parts]
        finally:
            buffer.clear()

    def _chosen_in(self, segment: Segment, blocks: list[Record]) -> ChosenColumns:
        keys, indptr = segment.index()
        chosen = np.zeros(len(keys), bool)
        for (wanted,) in (block.get() for block in blocks):
            own = slice(keys.searchsorted(wanted[0]), keys.searchsorted(wanted[-1], "right"))
            chosen[own] = positions_in(wanted, keys[own]) >= 0
        return ChosenColumns(segment, self._shared.buffer.put([np.packbits(chosen)]), int(np.diff(indptr) @ chosen))

    def names(self, keys: np.ndarray) -> Strings:
        """Also those of the features that any view has derived."""
        names = self.stored.names(keys)
        own = slice(*np.searchsorted(keys, np.array([BIN_KEYS.start, CROSS_KEYS.stop], np.uint64)))
        for store in self._shared.derived.values() if own.start < own.stop else ():
            found = store.names(keys[own])
            starts, stops = names.offsets[:-1].copy(), names.offsets[1:].copy()
            unnamed = np.flatnonzero(starts[own] == stops[own])
            starts[own][unnamed] = len(names.data) + found.offsets[unnamed]
            stops[own][unnamed] = len(names.data) + found.offsets[unnamed + 1]
            names = Strings(*joined_ranges(np.concatenate([names.data, found.data]), starts, stops))
        return names


def _unweighted(weights: FamilyWeights | None) -> tuple[int, ...]:
    """The first keys of the families of weight 0."""
    return () if weights is None else tuple(weights.bounds[weights.factors[1:] == 0].tolist())


def total_weight(store: Store) -> float:
    weights = (segment.targets().weights if segment.weighted else None for segment in store.segments)
    pairs = zip(store.segments, weights, strict=True)
    return sum(segment.rows if own is None else float(own.sum(dtype=np.float64)) for segment, own in pairs)
