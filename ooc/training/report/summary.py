"""What the report says of a model: its quality, its strongest weights and how it differs from the last one.

Models are read a block at a time, since a dense one may not fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.model.weights import WeightBlock
from ooc.prediction.evaluation import Scores
from ooc.training.scoring import Scorer
from ooc.training.warm_start import Entries, matched_weights
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.keys import EDGE, TRANSITION

FEATURES_A_LABEL = 8
LABELS_SHOWN = 60
WEIGHTS_SHOWN = 20

Weight = tuple[str, str, float]  # feature, label, value


@dataclass(frozen=True)
class Changes:
    """Against the warm-start model. Weights of labels that are gone are not counted."""

    training: dict[str, Any]  # how the earlier model was made
    nonzeros: int
    score: float | None  # on today's validation data
    new_labels: list[str]
    lost_labels: list[str]
    added: int
    removed: int
    kept: int
    largest: list[Weight]  # the differences


@dataclass(frozen=True)
class ModelSummary:
    rows: int
    scores: dict[str, Any]  # as ooc-eval gives them
    strongest: list[Weight]
    by_label: dict[str, list[Weight]]
    changes: Changes | None


def summarise_model(
    model: SavedModel, warm: SavedModel | None, scorer: Scorer, held_out: Scores | None = None
) -> ModelSummary:
    strongest = by_output = Entries.join([])
    for entries in map(Entries.of, model.blocks()):
        strongest = _largest(Entries.join([strongest, entries]))
        favouring = entries.take((entries.values > 0) & (entries.keys < np.uint64(EDGE)))
        by_output = _best_of_each_output(Entries.join([by_output, favouring]))
    outputs, firsts = np.unique(by_output.outputs, return_index=True)
    shown = outputs[np.argsort(-by_output.values[firsts], kind="stable")[:LABELS_SHOWN]]
    by_label: dict[str, list[Weight]] = {}
    for weight in _named(by_output.take(np.isin(by_output.outputs, shown)), model.header, [scorer.store.names]):
        by_label.setdefault(weight[1], []).append(weight)
    return ModelSummary(
        rows=scorer.store.rows,
        scores=(held_out or scorer.evaluate(model)).scores,
        strongest=_named(strongest, model.header, [scorer.store.names]),
        by_label=by_label,
        changes=None if warm is None else _changes(model, warm, scorer),
    )


def _largest(entries: Entries) -> Entries:
    if len(entries.values) > WEIGHTS_SHOWN:
        entries = entries.take(np.argpartition(-np.abs(entries.values), WEIGHTS_SHOWN)[:WEIGHTS_SHOWN])
    return entries.take(np.argsort(-np.abs(entries.values), kind="stable"))


def _best_of_each_output(entries: Entries) -> Entries:
    entries = entries.take(np.lexsort((-entries.values, entries.outputs)))
    ranks = np.arange(len(entries.outputs)) - np.searchsorted(entries.outputs, entries.outputs)
    return entries.take(ranks < FEATURES_A_LABEL)


def _changes(model: SavedModel, warm: SavedModel, scorer: Scorer) -> Changes:
    new, old = model.header, warm.header
    largest = Entries.join([])
    added = removed = kept = 0
    for now, before in _aligned(model.blocks(), matched_weights(warm, new)):
        differences = Entries.join([now, before._replace(values=-before.values)]).summed()
        both = len(now.keys) + len(before.keys) - len(differences.keys)
        added, removed, kept = added + len(now.keys) - both, removed + len(before.keys) - both, kept + both
        largest = _largest(Entries.join([largest, differences.take(differences.values != 0)]))
    comparable = scorer.validation is not None and (old.recipe, old.multilabel) == (new.recipe, new.multilabel)
    return Changes(
        training=old.training,
        nonzeros=warm.nonzeros,
        score=scorer.evaluate(warm).main_score if comparable else None,
        new_labels=sorted(set(new.labels) - set(old.labels)),
        lost_labels=sorted(set(old.labels) - set(new.labels)),
        added=added,
        removed=removed,
        kept=kept,
        largest=_named(largest, new, [warm.names, scorer.store.names]),
    )


def _aligned(first: Iterable[WeightBlock], second: Iterable[WeightBlock]) -> Iterator[list[Entries]]:
    """Two models' weights, cut at the same keys."""
    streams = [map(Entries.of, first), map(Entries.of, second)]
    nothing = Entries.join([])
    held = [nothing, nothing]
    while True:
        held = [part if len(part.keys) else next(stream, nothing) for part, stream in zip(held, streams, strict=True)]
        ends = [part.keys[-1] for part in held if len(part.keys)]
        if not ends:
            return
        taken = [part.keys <= min(ends) for part in held]
        yield [part.take(which) for part, which in zip(held, taken, strict=True)]
        held = [part.take(~which) for part, which in zip(held, taken, strict=True)]


def _named(entries: Entries, header: ModelHeader, tables: list[Callable[[np.ndarray], Strings]]) -> list[Weight]:
    """Each feature's name comes from the first table that has one."""
    names: dict[int, str] = {}
    unnamed = np.unique(entries.keys[entries.keys < np.uint64(TRANSITION)])
    for table in tables:
        if len(unnamed):
            found = table(unnamed)
            names |= {key: found[index] for index, key in enumerate(unnamed.tolist())}
            unnamed = unnamed[np.diff(found.offsets) == 0]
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
