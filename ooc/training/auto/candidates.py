"""The settings worth trying on a store, likeliest first, from its marginals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ooc.data.problem import total_weight
from ooc.options.train import TrainOptions
from ooc_ingest.store import Store

_LANES = 16
# A flat model's work grows with the labels, and a label tree's with their logarithm. Flat models are a little more
# accurate while labels are few, and past a thousand they cost many times more for nothing.
_MOST_FLAT_LABELS = 1024
_LEAST_TREE_LABELS = 128
_MOST_FLAT_WORK = 100_000_000
_TREE_LABEL_WORK = 1000  # to cluster a label, and to write its weights
_CACHED_FEATURES = 200_000  # past these, a block of labels' weights is out of cache, and a step takes longer
_MOST_INTERCEPT_LABELS = 64  # an intercept needs a solver that holds every label's weights at once
_MOST_TABLE_COLUMNS = 200  # with so few, even a thousand labels' weights are small
_SAMPLED_COLUMNS = 1 << 18


class Values(NamedTuple):
    """What a store's values are like."""

    are_counts: bool  # whole and positive
    are_positive: bool
    in_numbers: float  # the share that lie in columns which most rows have, and which are not all ones
    row_squares: float  # a row's mean squared length


def describe_values(store: Store) -> Values:
    """From the largest segment, which stands for the store."""
    segment = max(store.segments, key=lambda segment: segment.nonzeros)
    whole = positive = True
    numbers = squares = 0.0
    for start in range(0, segment.columns, _SAMPLED_COLUMNS):
        count, total, l1, own, maxabs = segment.marginals(start, min(start + _SAMPLED_COLUMNS, segment.columns))
        positive &= np.array_equal(total, l1)
        whole &= bool((maxabs % 1 == 0).all())
        numbers += count[(count >= segment.rows / 2) & ((maxabs != 1) | (own != total))].sum()
        squares += own.sum()
    weights = segment.targets().weights
    mass = segment.rows if weights is None else float(weights.sum(dtype=np.float64))
    return Values(whole and positive, positive, numbers / max(segment.nonzeros, 1), squares / (mass or 1.0))


def work_of(store: Store, options: TrainOptions) -> float:
    """One pass of training over every row, in vector operations."""
    labels = len(store.labels)
    if options.model == "label-tree":
        a_row = int(store.label_counts.sum()) / store.rows
        routed = store.nonzeros * math.log(labels, _LANES) * 8 * max(a_row, 1.0) ** 0.5
        return (routed + _TREE_LABEL_WORK * labels) * (options.trees or 1)
    vectors = -(-labels // _LANES) * (3 if store.features > _CACHED_FEATURES else 1)
    return max(store.nonzeros + store.rows * labels * (options.model == "chain"), 1) * vectors


def tolerance(store: Store, options: TrainOptions) -> float:
    """For the last fit. Answers settle long before the objective does, so a fit that is costly may stop early.

    With an intercept, rough weights would depend on the columns' offsets. A label tree's nodes stop early as it is.
    """
    if options.intercept or options.model == "label-tree":
        return TrainOptions.tol
    work = work_of(store, options)
    return 1e-4 if work < 2e6 else 1e-3 if work < 2e7 else 1e-2


def starting_points(store: Store, given: TrainOptions) -> list[TrainOptions]:
    """Each keeps the options that were given."""
    if given.model == "chain" or (given.model == "auto" and store.sequences and not store.multilabel):
        # Some L1 costs a tagger no accuracy, and leaves a hundredth of the weights.
        strengths = {"l2": 0.1} if given.solver == "newton-cg" else {"l1": 0.05, "l2": 0.05}
        settings: list[dict[str, Any]] = [{"model": "chain", "scale": "none", "strengths": strengths}]
        if describe_values(store).in_numbers > 0.5:
            settings.append(settings[0] | {"scale": "standard", "intercept": True})
    else:
        model = _model(store, given)
        settings = [_setting(store, model, *scaling) for scaling in _scalings(store, given, model)]
        if model == "label-tree" and store.taxonomy is not None:  # clusters follow the data, and usually score higher
            settings = [setting | {"tree_from": "clusters"} for setting in settings]
            settings.insert(1, settings[0] | {"tree_from": "taxonomy"})
    if store.weighted:  # the loss is a weighted sum, so the penalty is in units of a row's weight
        unit = mean_weight(store)
        for setting in settings:
            setting["strengths"] = {name: rounded(value * unit) for name, value in setting["strengths"].items()}
    return _distinct([with_user_options(given, setting) for setting in settings])


def mean_weight(store: Store) -> float:
    return total_weight(store) / store.rows or 1.0


def still_suits(store: Store, given: TrainOptions, earlier: dict[str, Any]) -> bool:
    """Whether an earlier model's choices go with today's store and options."""
    model, penalties = earlier["model"], set(given.strengths or earlier["strengths"])
    if given.model not in ("auto", model) or (given.model == "auto" and (model == "chain") != bool(store.sequences)):
        return False
    if store.multilabel and model in ("softmax", "tree"):
        return False
    if store.taxonomy is None and (model == "tree" or earlier["tree_from"] == "taxonomy"):
        return False
    takes_dual = model not in ("hinge", "tree") and "l2" in penalties and penalties <= {"l1", "l2"}
    if model == "label-tree":
        return takes_dual and not given.intercept and given.solver in ("auto", "dual")
    by_label = model in ("logistic", "ovr-hinge") and "l1" in penalties and penalties <= {"l1", "l2"}
    by_solver = {"dual": takes_dual, "newton-cg": penalties == {"l2"}, "prox-newton": by_label}.get(given.solver, True)
    return by_solver and not (given.trees or given.tree_from)


def with_user_options(given: TrainOptions, setting: dict[str, Any]) -> TrainOptions:
    """The given options, with the setting's values for those that are open."""
    taken = {name for name in ("scale", "prune", "trees", "tree_from", "threshold") if getattr(given, name) is not None}
    taken |= {"strengths"} if given.strengths else set()
    taken |= {"model"} if given.model != "auto" else set()
    taken |= {"solver", "named"}
    taken |= {"bias", "intercept"} if given.constant else set()
    options = replace(given, **{name: value for name, value in setting.items() if name not in taken})
    if options.solver == "dual" and options.intercept and not given.intercept:
        return replace(options, intercept=False, bias=True)
    if options.solver == "prox-newton" and options.model == "softmax" and given.model == "auto":
        options = replace(options, model="logistic")  # it solves each label alone
    if options.solver.startswith(("bcd", "prox-newton")) and "l2" in options.strengths and not given.strengths:
        return replace(options, strengths={"l1": sum(options.strengths.values()) / 4})  # they need a sparse penalty
    if given.solver == "auto":
        takes = options.model in ("ovr-hinge", "logistic", "softmax") and not options.intercept
        takes &= options.strengths.get("l2", 0) > 0 and set(options.strengths) <= {"l1", "l2"}
        return replace(options, solver="dual" if takes and options.scale in ("tfidf", "tf", "none") else "auto")
    return options


def other_loss(store: Store, options: TrainOptions, given: TrainOptions) -> TrainOptions | None:
    """The log loss in place of the squared hinge. It is flatter, so it takes a weaker penalty."""
    if options.model != "ovr-hinge" or given.model != "auto":
        return None
    return with_user_options(given, vars(scaled_penalty(options, 0.1)) | {"model": _log_loss(store)})


def scaled_penalty(options: TrainOptions, factor: float) -> TrainOptions:
    return replace(options, strengths={name: rounded(value * factor) for name, value in options.strengths.items()})


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _log_loss(store: Store) -> str:
    return "logistic" if store.multilabel or not _fits_at_once(store) or len(store.labels) == 2 else "softmax"


def _fits_at_once(store: Store) -> bool:
    return len(store.labels) <= _MOST_INTERCEPT_LABELS or store.features <= _MOST_TABLE_COLUMNS


def _scalings(store: Store, given: TrainOptions, model: str) -> list[tuple[str, float]]:
    """Each with a row's squared length under it, which is the size of penalty that suits it."""
    values, recipe = describe_values(store), store.recipe
    a_row = max(store.nonzeros / store.rows, 1.0)
    lengths = {"none": values.row_squares or 1.0, "maxabs": a_row, "idf": a_row * 25}
    has_numbers = any(kind in ("number", "mixed") for _, kind in recipe.columns or ())
    if given.scale is not None:
        names = [given.scale]
    elif recipe.text or recipe.format in ("fasttext", "folders"):
        names = ["tfidf", "standard"] if has_numbers else ["tfidf"]
    elif has_numbers or values.in_numbers > 0.5 or not values.are_positive:
        names = ["standard"] if has_numbers or values.in_numbers > 0.5 else ["none", "standard"]
    else:  # fractions may be weighted already
        names = ["tfidf", "tf"] if values.are_counts else ["none", "tfidf"]
    if model == "label-tree" and given.scale is None:  # it has no intercept to take up the columns' offsets
        names = ["maxabs" if name == "standard" else name for name in names]
    return [(name, rounded(lengths.get(name, 1.0), 1)) for name in names]


def _model(store: Store, given: TrainOptions) -> str:
    if given.model != "auto":
        return given.model
    if given.trees or given.tree_from:
        return "label-tree"
    labels, other_penalties = len(store.labels), set(given.strengths) - {"l2"}
    if labels < _LEAST_TREE_LABELS or given.intercept or given.solver not in ("auto", "dual") or other_penalties:
        return "ovr-hinge"
    is_slow = work_of(store, replace(given, model="ovr-hinge")) > _MOST_FLAT_WORK
    return "label-tree" if labels > _MOST_FLAT_LABELS or is_slow else "ovr-hinge"


def _setting(store: Store, model: str, scale: str, l2: float) -> dict[str, Any]:
    setting: dict[str, Any] = {"model": model, "scale": scale, "strengths": {"l2": l2}, "bias": model != "label-tree"}
    # Uncentred numbers need an intercept that no penalty holds back, and the log loss suits their overlapping classes.
    if scale == "standard" and model != "label-tree" and _fits_at_once(store):
        return setting | {"model": _log_loss(store), "bias": False, "intercept": True}
    return setting


def _distinct(candidates: list[TrainOptions]) -> list[TrainOptions]:
    return [options for index, options in enumerate(candidates) if options not in candidates[:index]]
