"""A store as training sees it. Columns are chosen by their cached counts and their families, and some are derived."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence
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

_MERGED_COLUMNS = 1 << 17
_CONCENTRATION_BYTES = 112 * MB
COUNTS, MAXABS, SUMS = range(3)  # each includes those before it
_HELD_BYTES = 8 * MB  # of counts, and of marks on the segments' columns. The rest go to scratch files


@dataclass(frozen=True)
class ColumnChoice:
    """All that a process needs, besides the store, to see the same columns."""

    min_count: int = 1
    weights: FamilyWeights | None = None
    derived: DerivedFeatures | None = None
    centring: Centring | None = None
    kept: int = MAXABS  # the marginals that are merged once and kept. All but the counts read the short columns' values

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
        self.marginals: dict[tuple[DerivedFeatures | None, int, int], list[Record]] = {}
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
        kept = COUNTS if options.scale in ROW_SCALES else SUMS if options.scale == "standard" else MAXABS
        return ColumnChoice(options.min_count or 1, weights, plans[asked], centring, kept)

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

    def _all_segments(self) -> list[Segment]:
        return [segment for store in self._stores() for segment in store.segments]

    def feature_marginals(self, max_columns: int) -> Iterator[FeatureMarginals]:
        choice = self.choice
        if choice.kept == SUMS:
            blocks: Iterator[FeatureMarginals] = (
                FeatureMarginals(*(array[first : first + max_columns] for array in arrays))
                for arrays in self._kept_marginals()
                for first in range(0, len(arrays[0]), max_columns)
            )
        else:
            blocks = merged_marginals(self._all_segments(), max_columns)
        for some in blocks:
            if choice.drops_any:
                taken = choice.takes(some.keys, some.count)
                some = FeatureMarginals(*(array[taken] for array in some))
            if len(some.keys):
                yield some if choice.centring is None else choice.centring.marginals(some)

    def feature_counts(self) -> Iterator[FeatureCounts]:
        """The chosen features in key order."""
        for keys, counts, *others in self._kept_marginals():
            if (taken := self.choice.takes(keys, counts)).any():
                maxabs = others[-1][taken] if others else np.ones(np.count_nonzero(taken), np.float32)
                yield FeatureCounts(keys[taken], _as_uint32(counts[taken]), maxabs.astype(np.float32, copy=False))

    def _kept_marginals(self) -> Iterator[Sequence[np.ndarray]]:
        """Blocks of keys, their counts, and at least what the choice keeps. They are merged once, for all views."""
        choice, merged = self.choice, self._shared.marginals
        floor = min(choice.min_count, 2)  # most features of a text are in one row, and are left out from the start
        serving = [(choice.derived, least, kept) for least in (floor, 1) for kept in range(choice.kept, SUMS + 1)]
        if not any(kind in merged for kind in serving):
            merged[serving[0]] = [self._shared.buffer.put(arrays) for arrays in self._merge(floor)]
        return (record.get() for record in next(merged[kind] for kind in serving if kind in merged))

    def _merge(self, floor: int) -> Iterator[list[np.ndarray]]:
        if self.choice.kept == COUNTS:
            yield from ([keys.copy(), counts.copy()] for keys, counts in merged_counts(self._all_segments(), floor))
            return
        for some in merged_marginals(self._all_segments(), _MERGED_COLUMNS):
            common = some.count >= floor
            if self.choice.kept == SUMS:
                yield [array[common] for array in some]
            else:
                yield [some.keys[common], _as_uint32(some.count[common]), some.maxabs[common].astype(np.float32)]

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


def _as_uint32(counts: np.ndarray) -> np.ndarray:
    return counts if counts.dtype == np.uint32 else np.minimum(counts, np.iinfo(np.uint32).max).astype(np.uint32)


def _unweighted(weights: FamilyWeights | None) -> tuple[int, ...]:
    """The first keys of the families of weight 0."""
    return () if weights is None else tuple(weights.bounds[weights.factors[1:] == 0].tolist())


def total_weight(store: Store) -> float:
    weights = (segment.targets().weights if segment.weighted else None for segment in store.segments)
    pairs = zip(store.segments, weights, strict=True)
    return sum(segment.rows if own is None else float(own.sum(dtype=np.float64)) for segment, own in pairs)
