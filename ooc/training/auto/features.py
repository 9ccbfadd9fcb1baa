"""The features that --auto starts from: the weights of families, the least count, bins and crosses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ooc.data.interactions import find_interactions
from ooc.model.family_weights import kind_of
from ooc.options.train import ROW_SCALES, TrainOptions
from ooc.training.auto.cost import Costs
from ooc.training.pruning import HEADER_BYTES
from ooc_ingest.base.budget import Budget
from ooc_ingest.features.families import TEXT_KINDS, stored_families
from ooc_ingest.store import Store

# Pairs are rarer than words, so their idf is larger, and characters are commoner. At these weights a row's characters
# count about as much as its words, and its pairs and positions half as much.
_TEXT_WEIGHTS = {"pairs": 0.5, "chars": 1.2, "positions": 0.5}
_LEAST_ROWS = 2000  # with fewer, features of one row cost little, and may be all that is known of a label
_MOST_WORK_WITH_CHARACTERS, _LEAST_COUNT_IF_COSTLY = 500_000_000, 5
_BYTES_A_FEATURE = 224  # of --memory: room to train a block of labels at full speed, and to predict
_FEW_FEATURES = 1 << 14
_COUNTS = (2, 3, 5, 7, 10, 20)
_ROWS_A_BIN = 64
_MOST_BINNED_COLUMNS = 100  # more are pixels or embeddings, whose single values mean little
_SIGNIFICANT, _MOST_CROSSES = 3.0, 16


def family_kinds(store: Store) -> set[str]:
    """The names that --feature-weight has for the store's families."""
    return {kind_of(family) for family in stored_families(store.recipe).values() if family.kind != "ignored"}


def text_columns(store: Store) -> list[str]:
    return sorted({family.column for family in stored_families(store.recipe).values() if family.kind in TEXT_KINDS})


def text_setting(store: Store, costs: Costs) -> dict[str, Any]:
    """Under tf-idf a number's size would swamp the words beside it, so its bins take its place."""
    kinds = family_kinds(store)
    setting: dict[str, Any] = {}
    weights = {kind: weight for kind, weight in _TEXT_WEIGHTS.items() if kind in kinds}
    if "numbers" in kinds and (bins := min(usual_bins(store, costs), 16)):
        weights["numbers"], setting["bins"] = 0.0, bins
    if kinds & {"pairs", "chars"} and store.rows >= _LEAST_ROWS:
        setting["min_count"] = 2
    return setting | {"feature_weight": weights or None}


def without_costly_characters(options: TrainOptions, given: TrainOptions, costs: Costs) -> TrainOptions:
    """Characters multiply the work by five or more. Most of them are rare, and those only repeat a rare word."""
    weights = options.feature_weight or {}
    if not weights.get("chars") or costs.work(options) <= _MOST_WORK_WITH_CHARACTERS / 2:
        return options
    common = replace(options, min_count=given.min_count or _LEAST_COUNT_IF_COSTLY)
    if given.feature_weight is not None or costs.work(common) <= _MOST_WORK_WITH_CHARACTERS:
        return common
    return replace(options, feature_weight=weights | {"chars": 0.0})


def usual_bins(store: Store, costs: Costs) -> int:
    """As many as leave enough rows in each; 0 if there is nothing to bin."""
    if not 0 < costs.number_columns <= _MOST_BINNED_COLUMNS:
        return 0
    return next((bins for bins in (256, 64, 16) if store.rows >= _ROWS_A_BIN * bins), 4)


def likely_crosses(store: Store, held_out: float) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The pairs of columns whose counts show an interaction, and all pairs, the likeliest first."""
    found = [pair for pair in find_interactions(store, held_out) if not any("," in name for name in pair.columns)]
    clear = [pair.columns for pair in found if pair.significance >= _SIGNIFICANT]
    return clear[:_MOST_CROSSES], [pair.columns for pair in found]


def within_memory(options: TrainOptions, given: TrainOptions, costs: Costs, budget: Budget) -> TrainOptions:
    """With --min-count raised until the features leave room in memory, and under --max-size for their weights."""
    if given.min_count is not None:
        return options
    most = budget.size // _BYTES_A_FEATURE
    if given.max_size is not None and options.scale in ROW_SCALES:  # each has an idf, even without a weight
        most = min(most, max(given.max_size - HEADER_BYTES, 1024) // 16)
    while costs.size(options).features > most:
        options = with_fewer_features(options)
    return options


def can_drop_features(options: TrainOptions, given: TrainOptions, costs: Costs) -> bool:
    """Whether a higher --min-count may mend a lack of memory."""
    return given.min_count is None and costs.size(options).features > _FEW_FEATURES


def with_fewer_features(options: TrainOptions) -> TrainOptions:
    count = options.min_count or 1
    return replace(options, min_count=next((higher for higher in _COUNTS if higher > count), 2 * count))
