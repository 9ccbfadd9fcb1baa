"""The settings worth trying first on a store, from its number of labels and the kind of values in its columns."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ooc.data.dataset import total_weight
from ooc.options.train import TrainOptions
from ooc.registry import LABEL_TREE
from ooc.training.auto.cost import Costs
from ooc.training.auto.features import family_kinds, text_setting, usual_bins
from ooc.training.choices import can_train
from ooc_ingest.base.formats import TABLES
from ooc_ingest.store import Store

# A flat model's work grows with the labels, and a label tree's with their logarithm. Flat models are a little more
# accurate, so they are taken while they cost no more than a forest. Past a thousand labels they gain nothing.
_MOST_FLAT_LABELS = 1024
_LEAST_TREE_LABELS = 128
_LITTLE_WORK, _MOST_FLAT_WORK = 50_000_000, 500_000_000
_LEAST_ROWS_FOR_BIAS = 5000
_MANY_CATEGORIES = 200_000
_OFF_CENTRE = 0.96  # of the mean square, which the squared mean has at five standard deviations from 0
_MOST_INTERCEPT_LABELS = 64  # an intercept needs a solver that holds every label's weights at once
_MOST_TABLE_COLUMNS = 200  # with so few, even a thousand labels' weights are small
_SAMPLED_COLUMNS = 1 << 18
_OPEN_IF_NONE = ("scale", "prune", "trees", "tree_from", "min_count", "feature_weight", "bins", "cross")


class Values(NamedTuple):
    """What a store's values are like."""

    are_counts: bool  # whole and positive
    are_positive: bool
    in_numbers: float  # the share that lie in columns which most rows have, and which are not all ones
    row_squares: float  # a row's mean squared length
    is_off_centre: bool  # a column of numbers lies far from 0 beside its spread


def describe_values(store: Store) -> Values:
    """From the largest segment, which stands for the store."""
    segment = max(store.segments, key=lambda segment: segment.nonzeros)
    whole = positive = True
    numbers = squares = 0.0
    is_off_centre = False
    weights = segment.targets().weights
    mass = (segment.rows if weights is None else float(weights.sum(dtype=np.float64))) or 1.0
    for start in range(0, segment.columns, _SAMPLED_COLUMNS):
        count, total, l1, own, maxabs = segment.marginals(start, min(start + _SAMPLED_COLUMNS, segment.columns))
        positive &= np.array_equal(total, l1)
        whole &= bool((maxabs % 1 == 0).all())
        numbers += count[(count >= segment.rows / 2) & ((maxabs != 1) | (own != total))].sum()
        squares += own.sum()
        is_off_centre |= bool(((maxabs != 1) & (total**2 > _OFF_CENTRE * mass * own)).any())
    return Values(whole and positive, positive, numbers / max(segment.nonzeros, 1), squares / mass, is_off_centre)


def starting_points(store: Store, given: TrainOptions, costs: Costs) -> list[TrainOptions]:
    """The likeliest first. Each keeps the options that were given."""
    if given.model == "chain" or (given.model == "auto" and store.sequences and not store.multilabel):
        # Some L1 costs a tagger no accuracy, and leaves a hundredth of the weights.
        settings: list[dict[str, Any]] = [{"model": "chain", "scale": "none", "strengths": {"l1": 0.05, "l2": 0.05}}]
        if describe_values(store).in_numbers > 0.5:
            settings.append(settings[0] | {"scale": "standard", "intercept": True})
    else:
        features = text_setting(store, costs) if _has_text(store) else {}
        model = _model(store, _merged(given, features), costs)
        values = functools.cache(functools.partial(describe_values, store))  # text seldom needs them
        scalings = _scalings(store, given, model, values)
        settings = [_setting(store, costs, model, values, *scaling) for scaling in scalings]
        settings = [features | setting for setting in settings]
        if model == LABEL_TREE and store.taxonomy is not None:
            # Clusters follow the data, and usually score higher. In a huge tree they take time, and must earn it.
            is_huge = costs.is_huge_tree(_merged(given, settings[0]))
            likelier, other = ("taxonomy", "clusters") if is_huge else ("clusters", "taxonomy")
            settings = [setting | {"tree_from": likelier} for setting in settings]
            settings.insert(1, settings[0] | {"tree_from": other})
    if store.weighted:  # the loss is a weighted sum, so the penalty is in units of a row's weight
        unit = mean_weight(store)
        for setting in settings:
            setting["strengths"] = {name: rounded(value * unit) for name, value in setting["strengths"].items()}
    candidates = [with_user_options(store, given, setting) for setting in settings]
    return [options for index, options in enumerate(candidates) if options not in candidates[:index]]


def mean_weight(store: Store) -> float:
    return total_weight(store) / store.rows or 1.0


def still_suits(store: Store, given: TrainOptions, earlier: dict[str, Any]) -> bool:
    """Whether an earlier model's choices go with today's store and options."""
    model = earlier["model"]
    if given.model not in ("auto", model) or (given.model == "auto" and (model == "chain") != bool(store.sequences)):
        return False
    if store.multilabel and model in ("softmax", "tree"):
        return False
    if store.taxonomy is None and (model == "tree" or earlier["tree_from"] == "taxonomy"):
        return False
    if model != LABEL_TREE and (given.trees or given.tree_from):
        return False
    return can_train(_merged(given, earlier), store)


def with_user_options(store: Store, given: TrainOptions, setting: dict[str, Any]) -> TrainOptions:
    """The given options, with the setting's values for those that are open, as nearly as --solver can take them."""
    options = _merged(given, setting)
    if options.model == "auto" or given.solver == "auto":
        return options
    strength = sum(options.strengths.values())
    penalties = [options.strengths] + [{"l2": strength}, {"l1": strength / 4}] * (not given.strengths)
    intercepts = [options.intercept, given.intercept]
    models = [options.model] + ["logistic"] * (options.model == "softmax" and given.model == "auto")
    for strengths, intercept, model in itertools.product(penalties, intercepts, models):
        bias = options.bias or intercept != options.intercept
        adapted = replace(options, strengths=strengths, intercept=intercept, bias=bias, model=model)
        if can_train(adapted, store):
            return adapted
    return options  # the engine says why it can't be trained


def _merged(given: TrainOptions, setting: dict[str, Any]) -> TrainOptions:
    taken = {name for name in _OPEN_IF_NONE if getattr(given, name) is not None}
    taken |= {"strengths"} if given.strengths else set()
    taken |= {"model"} if given.model != "auto" else set()
    taken |= {"bias", "intercept"} if given.constant else set()
    return replace(given, **{name: value for name, value in setting.items() if name not in taken})


def other_loss(store: Store, options: TrainOptions, given: TrainOptions) -> TrainOptions | None:
    """The log loss in place of the squared hinge. It is flatter, so it takes a weaker penalty."""
    if options.model != "ovr-hinge" or given.model != "auto":
        return None
    other = replace(options if given.strengths else scaled_penalty(options, 0.1), model=_log_loss(store))
    return other if can_train(other, store) else None


def scaled_penalty(options: TrainOptions, factor: float) -> TrainOptions:
    return replace(options, strengths={name: rounded(value * factor) for name, value in options.strengths.items()})


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _log_loss(store: Store) -> str:
    return "logistic" if store.multilabel or not _fits_at_once(store) or len(store.labels) == 2 else "softmax"


def _fits_at_once(store: Store) -> bool:
    return len(store.labels) <= _MOST_INTERCEPT_LABELS or store.features <= _MOST_TABLE_COLUMNS


def _has_text(store: Store) -> bool:
    return bool(store.recipe.text) or store.recipe.format in ("fasttext", "folders")


def _scalings(store: Store, given: TrainOptions, model: str, values: Callable[[], Values]) -> list[tuple[str, float]]:
    """Each with a row's squared length under it, which is the size of penalty that suits it."""
    recipe = store.recipe
    a_row = max(store.nonzeros / store.rows, 1.0)
    has_numbers = any(kind in ("number", "mixed") for _, kind in recipe.columns or ())
    is_table = recipe.format in TABLES and not store.multilabel and model != LABEL_TREE
    if given.scale is not None:
        names = [given.scale]
    elif _has_text(store):  # a store without families has no bins to stand for its numbers
        names = ["tfidf", "standard"] if has_numbers and not family_kinds(store) else ["tfidf"]
    elif has_numbers or values().in_numbers > 0.5 or (is_table and _fits_at_once(store)):
        names = ["standard"]
    elif not values().are_positive:
        names = ["none", "standard"]
    else:  # fractions may be weighted already
        names = ["tfidf", "tf"] if values().are_counts else ["none", "tfidf"]
    if model == LABEL_TREE and given.scale is None:  # it has no intercept to take up the columns' offsets
        names = ["maxabs" if name == "standard" else name for name in names]
    lengths = {"maxabs": a_row, "idf": a_row * 25}
    if "none" in names:
        lengths["none"] = values().row_squares or 1.0
    return [(name, rounded(lengths.get(name, 1.0), 1)) for name in names]


def _model(store: Store, options: TrainOptions, costs: Costs) -> str:
    if options.model != "auto":
        return options.model
    if options.metric == "tree_error" and store.taxonomy is not None and not store.multilabel:
        return "tree"  # No other model has that score.
    if options.trees or options.tree_from:
        return LABEL_TREE
    tree = replace(options, model=LABEL_TREE, strengths=options.strengths or {"l2": 1.0})
    if len(store.labels) < _LEAST_TREE_LABELS or not can_train(tree, store):
        return "ovr-hinge"
    if len(store.labels) > _MOST_FLAT_LABELS:
        return LABEL_TREE
    flat_work = costs.work(replace(options, model="ovr-hinge"))
    is_affordable = flat_work <= min(costs.work(replace(tree, trees=3)), _MOST_FLAT_WORK) or flat_work <= _LITTLE_WORK
    return "ovr-hinge" if is_affordable else LABEL_TREE


def _setting(
    store: Store, costs: Costs, model: str, values: Callable[[], Values], scale: str, l2: float
) -> dict[str, Any]:
    setting: dict[str, Any] = {"model": model, "scale": scale, "strengths": {"l2": l2}, "bias": model != LABEL_TREE}
    if scale in ("standard", "maxabs") and not _has_text(store) and (bins := usual_bins(store, costs)):
        setting |= {"bins": bins, "strengths": {"l2": 3 * l2}}
    if scale != "standard" or model == LABEL_TREE or not _fits_at_once(store):
        return setting
    setting["model"] = _log_loss(store)  # which suits a table's overlapping classes
    if store.features > _MANY_CATEGORIES:  # under it, a value that few rows have gets next to no weight
        setting["min_count"] = 3
    # Uncentred numbers need an intercept that no penalty holds back. With many rows a bias does as well, and is many
    # times quicker to train, unless a column is nearly a constant itself. Then its bins can stand for it.
    if store.rows >= _LEAST_ROWS_FOR_BIAS and family_kinds(store):
        if not values().is_off_centre:
            return setting
        if "bins" in setting and store.rows >= 20 * _LEAST_ROWS_FOR_BIAS:
            return setting | {"feature_weight": {"numbers": 0.0}}
    return setting | {"bias": False, "intercept": True}
