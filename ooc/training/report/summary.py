"""What the report says of a model: its quality, its strongest weights and how it differs from the last one.

Models are read a block at a time, since a dense one may not fit in memory.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.nodes import NodeWeights, SavedForest
from ooc.model.saved import SavedModel, shown_name
from ooc.model.scaling import with_constant_name
from ooc.model.weights import WeightBlock
from ooc.prediction.evaluation import Scores
from ooc.training.scoring import Scorer
from ooc.training.warm_start import WeightList, matched_weights
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION
from ooc_ingest.store import Store

FEATURES_A_LABEL = 8
LABELS_SHOWN = 60
WEIGHTS_SHOWN = 20
BRANCHES_SHOWN = 32

Weight = tuple[str, str, float]  # feature, label, value


@dataclass(frozen=True)
class Changes:
    """Against the warm-start model. Weights of labels that are gone are not counted."""

    training: dict[str, Any]  # how the earlier model was made
    nonzeros: int
    # None if either is a label tree, whose weights belong to its own nodes.
    counts: tuple[int, int, int] | None = None  # of the weights that are new, became zero and are in both
    largest: tuple[Weight, ...] = ()  # the differences


@dataclass(frozen=True)
class Branch:
    """A child of the first label tree's root."""

    size: int  # in labels
    labels: list[str]  # the most frequent
    features: list[str]  # that speak most for it


@dataclass(frozen=True)
class ModelSummary:
    rows: int
    scores: Scores | None
    is_held_out: bool  # whether the scores are of rows that training didn't see
    strongest: list[Weight]
    by_label: dict[str, list[Weight]]
    changes: Changes | None
    header: ModelHeader
    branches: list[Branch]


def summarise_model(
    model: SavedModel, warm: SavedModel | None, scorer: Scorer, store: Store, held_out: Scores | None
) -> ModelSummary:
    """Without held-out scores it scores the training rows, unless that would cost more than an update did."""
    header = model.header
    strongest = by_output = WeightList.join([])
    highest = np.zeros(len(header.output_names))
    for entries in _entries(model):
        strongest = _largest(WeightList.join([strongest, entries]))
        favouring = _favouring(entries)
        np.maximum.at(highest, favouring.outputs, favouring.values)
    shown = np.zeros(len(highest), bool)
    shown[np.argsort(-highest, kind="stable")[:LABELS_SHOWN]] = True
    for entries in map(_favouring, _entries(model)):
        by_output = _best_of_each_output(WeightList.join([by_output, entries.take(shown[entries.outputs])]))
    by_label: dict[str, list[Weight]] = {}
    for weight in _named(by_output, header, store):
        by_label.setdefault(weight[1], []).append(weight)
    return ModelSummary(
        rows=scorer.store.rows,
        scores=held_out if held_out is not None or scorer.given.update else scorer.evaluate(model),
        is_held_out=held_out is not None,
        strongest=_named(strongest, header, store),
        by_label=by_label,
        changes=None if warm is None else _changes(model, warm, store),
        header=header,
        branches=_branches(model, store) if header.is_label_tree else [],
    )


def _entries(model: SavedModel) -> Iterator[WeightList]:
    """A model's weights. Of label trees, those with which the first tells each label from its siblings."""
    if not model.header.is_label_tree:
        yield from map(WeightList.of, model.blocks())
        return
    for some in takewhile(lambda some: some.tree == 0, SavedForest(model).named_weights()):
        entries = _node_entries(some, ~some.children)
        yield entries.take(entries.outputs >= 0)


def _node_entries(some: NodeWeights, outputs: np.ndarray) -> WeightList:
    return WeightList(some.keys[some.features], outputs.astype(np.int64)[some.places], some.values.astype(np.float64))


def _branches(model: SavedModel, store: Store) -> list[Branch]:
    saved, best = SavedForest(model), WeightList.join([])
    children = saved.forest.children_of(0).tolist()
    for some in takewhile(lambda some: some.node == 0, saved.named_weights()):
        best = _best_of_each_output(WeightList.join([best, _favouring(_node_entries(some, np.arange(len(children))))]))
    keys, which = np.unique(best.keys, return_inverse=True)
    names, branches = store.names(keys), []
    for place, child in enumerate(children):
        labels = np.array(saved.forest.labels_under(child))
        frequent = labels[np.argsort(-store.label_counts[labels], kind="stable")[:FEATURES_A_LABEL]]
        features = [shown_name(names[index], int(keys[index])) for index in which[best.outputs == place]]
        branches.append(Branch(len(labels), [store.labels[label] for label in frequent], features))
    return sorted(branches, key=lambda branch: -branch.size)[:BRANCHES_SHOWN]


def _favouring(entries: WeightList) -> WeightList:
    return entries.take((entries.values > 0) & (entries.keys < np.uint64(CONSTANT)))


def _largest(entries: WeightList) -> WeightList:
    if len(entries.values) > WEIGHTS_SHOWN:
        entries = entries.take(np.argpartition(-np.abs(entries.values), WEIGHTS_SHOWN)[:WEIGHTS_SHOWN])
    return entries.take(np.argsort(-np.abs(entries.values), kind="stable"))


def _best_of_each_output(entries: WeightList) -> WeightList:
    entries = entries.take(np.lexsort((-entries.values, entries.outputs)))
    ranks = np.arange(len(entries.outputs)) - np.searchsorted(entries.outputs, entries.outputs)
    return entries.take(ranks < FEATURES_A_LABEL)


def _changes(model: SavedModel, warm: SavedModel, store: Store) -> Changes:
    new, old = model.header, warm.header
    changes = Changes(training=old.training, nonzeros=warm.nonzeros)
    if old.is_label_tree or new.is_label_tree:
        return changes
    largest = WeightList.join([])
    added = removed = kept = 0
    for now, before in _aligned(model.blocks(), matched_weights(warm, new)):
        differences = WeightList.join([now, before._replace(values=-before.values)]).summed()
        both = len(now.keys) + len(before.keys) - len(differences.keys)
        added, removed, kept = added + len(now.keys) - both, removed + len(before.keys) - both, kept + both
        largest = _largest(WeightList.join([largest, differences.take(differences.values != 0)]))
    # The earlier model still has the names of deleted rows' features, and the store doesn't.
    return replace(changes, counts=(added, removed, kept), largest=tuple(_named(largest, new, store)))


def _aligned(first: Iterable[WeightBlock], second: Iterable[WeightBlock]) -> Iterator[list[WeightList]]:
    """Two models' weights, cut at the same keys."""
    streams = [map(WeightList.of, first), map(WeightList.of, second)]
    nothing = WeightList.join([])
    held = [nothing, nothing]
    while True:
        held = [part if len(part.keys) else next(stream, nothing) for part, stream in zip(held, streams, strict=True)]
        ends = [part.keys[-1] for part in held if len(part.keys)]
        if not ends:
            return
        taken = [part.keys <= min(ends) for part in held]
        yield [part.take(which) for part, which in zip(held, taken, strict=True)]
        held = [part.take(~which) for part, which in zip(held, taken, strict=True)]


def _named(entries: WeightList, header: ModelHeader, store: Store) -> list[Weight]:
    keys = np.unique(entries.keys[entries.keys < np.uint64(TRANSITION)])
    found = with_constant_name(store.names, header)(keys)
    names = {key: shown_name(found[index], key) for index, key in enumerate(keys.tolist())}
    labels, outputs = header.labels, header.output_names
    weights = []
    for key, output, value in zip(*(array.tolist() for array in entries), strict=True):
        if key >= TRANSITION:
            weights.append((f"(after {labels[key - TRANSITION]})", labels[output], value))
        elif key >= EDGE:
            weights.append((names[key], f"{labels[output // len(labels)]} → {labels[output % len(labels)]}", value))
        else:
            is_own = header.tree is not None and header.tree.own[output]
            weights.append((names[key], outputs[output] + (" (own leaf)" if is_own else ""), value))
    return weights
