"""--bins and --cross: settling them from a store's rows, and writing the derived columns to a store on scratch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc.data.scratch_store import scratch_store
from ooc.data.segments import DatasetSegment
from ooc.model.derived import DerivedFeatures, SourceColumn
from ooc.model.family_weights import kind_of
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import require_space
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.keys import EDGE
from ooc_ingest.features.families import TEXT_KINDS, Family, stored_families
from ooc_ingest.store import Segment, Store
from ooc_ingest.store.merging import FeatureMarginals

CROSSED_BINS = 8  # of a column of numbers, in a cross
_MOST_BINS = 4096
_MOST_BINNED = 256  # columns; those that most rows have
_LEAST_SHARE = 0.02  # of the rows, that have a column which is binned
_SAMPLED_SEGMENTS, _SAMPLED_VALUES = 16, 1 << 12  # the values of each segment that stand for it


def plan_derived(store: Store, bins: int, crosses: Sequence[tuple[str, str]]) -> DerivedFeatures | None:
    if bins > _MOST_BINS or bins == 1:
        raise UsageError(f"--bins can't be {bins}. Give a number from 2 to {_MOST_BINS}, or 0 for none.")
    binned = tuple(with_quantiles(store, number_columns(store), bins)) if bins else ()
    known = {source.name: source for source in crossable_columns(store)} if crosses else {}
    for name in (name for pair in crosses for name in pair if name not in known):
        listed = ", ".join(map(quoted, known)) or "none that --cross can use, as after --hash-bits or ooc 0.1"
        raise UsageError(f"--cross {quoted(name)} is not a column of categories or numbers. The store has {listed}.")
    if not binned and not crosses:
        return None
    return DerivedFeatures(binned, tuple((known[one], known[other]) for one, other in crosses))


def number_columns(store: Store) -> list[SourceColumn]:
    """The features that many rows have, whose values aren't all 1, and that are no words or categories."""
    families = stored_families(store.recipe).values()
    blocks: Iterable[FeatureMarginals] = ()
    if any(family.kind not in TEXT_KINDS for family in families):  # a table, whose every column has one
        blocks = (_marginals_of(store, family) for family in families if kind_of(family) == "numbers")
    elif families or not store.recipe.text:
        blocks = store.feature_marginals(1 << 18)
    keys, counts = np.empty(0, np.uint64), np.empty(0)
    for some in blocks:
        is_number = (some.maxabs != 1) | (some.squares != some.total)
        is_number &= (some.count >= _LEAST_SHARE * store.rows) & (some.keys < EDGE)
        for family in (family for family in families if family.kind in TEXT_KINDS):
            is_number &= (some.keys < family.first_key) | (some.keys >= family.stop_key)
        keys, counts = np.append(keys, some.keys[is_number]), np.append(counts, some.count[is_number])
    keys = np.sort(keys[np.argsort(-counts, kind="stable")[:_MOST_BINNED]])
    names = store.names(keys)
    return [SourceColumn(names[at] or str(key), key, key + 1) for at, key in enumerate(keys.tolist())]


def _marginals_of(store: Store, family: Family) -> FeatureMarginals:
    """Of a family of few features. No other column is read."""
    bounds, keys, parts = np.array([family.first_key, family.stop_key], np.uint64), [], []
    for segment in store.segments:
        start, stop = segment.arrays["keys"].span(bounds[0], bounds[1] - np.uint64(1))
        keys.append(segment.keys(start, stop))
        parts.append(np.array(segment.marginals(start, stop)))
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    *sums, maxabs = np.hstack(parts)
    largest = np.zeros(len(distinct))
    np.maximum.at(largest, places, maxabs)
    count, total, l1, squares = (np.bincount(places, own, len(distinct)) for own in sums)
    return FeatureMarginals(distinct, count, total, l1, squares, largest)


def crossable_columns(store: Store) -> list[SourceColumn]:
    """A table's columns that have at most one value a row: categories, and numbers in a few bins."""
    families = stored_families(store.recipe).values()
    categories = [
        SourceColumn(family.column, family.first_key, family.stop_key)
        for family in families
        if family.kind in ("category", "code")
    ]
    named = {family.column for family in families if kind_of(family) == "numbers"}
    numbers = [source for source in number_columns(store) if source.name in named] if named else []
    return sorted([*categories, *with_quantiles(store, numbers, CROSSED_BINS)], key=lambda source: source.name)


def sampled_segments(store: Store, most: int) -> list[Segment]:
    """Spread over the store."""
    places = np.linspace(0, len(store.segments) - 1, min(most, len(store.segments)))
    return [store.segments[place] for place in places.round().astype(int)]


def with_quantiles(store: Store, sources: list[SourceColumn], bins: int) -> list[SourceColumn]:
    """Of the values other than 0, since a store doesn't tell those from missing ones."""
    if not sources:
        return []
    samples: dict[int, list[np.ndarray]] = {source.first_key: [] for source in sources}
    segments = sampled_segments(store, _SAMPLED_SEGMENTS)
    step = max(sum(segment.rows for segment in segments) // (_SAMPLED_SEGMENTS * _SAMPLED_VALUES), 1)
    for segment in segments:
        for run in _columns_of(segment, sources).runs():
            values = np.ones(len(run.rows), np.float32) if run.values is None else run.values
            for key, start, stop in zip(run.keys.tolist(), run.indptr[:-1], run.indptr[1:], strict=True):
                samples[key].append(np.sort(values[start:stop])[step // 2 :: step].copy())
    settled = []
    for source in sources:
        if len(values := np.concatenate([np.empty(0), *samples[source.first_key]])):
            quantiles = np.quantile(values, np.arange(1, bins) / bins, method="inverted_cdf")
            settled.append(replace(source, quantiles=tuple(quantiles.tolist())))
    return settled


def source_rows(segment: Segment, sources: list[SourceColumn]) -> Batch:
    """A segment's rows, with only these columns."""
    return _columns_of(segment, sources).to_batch()


def _columns_of(segment: Segment, sources: list[SourceColumn]) -> DatasetSegment:
    return DatasetSegment.within(segment, [(source.first_key, source.stop_key) for source in sources])


def derived_store(store: Store, derived: DerivedFeatures, budget: Budget, scratch: Path) -> Store:
    """It has a segment for each of the store's, with the same rows."""
    a_row = sum(len(source.levels) for source in derived.binned) + len(derived.crosses)
    require_space(scratch, 4 * a_row * store.rows, "the bins and crosses")

    def batches() -> Iterator[Batch]:
        for segment in store.segments:
            needed = (32 * a_row + 48 * len(derived.sources)) * segment.rows + 24 * segment.columns
            if (shortfall := needed - budget.left()) > 0:
                raise budget.refusal(shortfall, "for the bins and crosses", "fewer of them")
            rows = source_rows(segment, derived.sources)
            yield derived.of(replace(rows, names=store.names(rows.keys)))

    return scratch_store(store, batches(), budget, scratch)
