"""An earlier model's weights, renumbered for the model being trained: features by key, labels and nodes by name."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ooc.methods.job import TrainingJob
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.model.weights import WeightBlock
from ooc.options.train import FilePath
from ooc.training.destinations import same_path
from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION
from ooc_ingest.base.progress import Progress

_BYTES_A_WEIGHT = 2000  # of the budget, for each that is kept of a model with another kind of penalty


class WeightList(NamedTuple):
    """A list of weights, each with its key and output."""

    keys: np.ndarray  # uint64
    outputs: np.ndarray  # int64
    values: np.ndarray  # float64

    @classmethod
    def of(cls, block: WeightBlock) -> WeightList:
        return cls(np.repeat(block.keys, np.diff(block.indptr)), block.outputs.astype(np.int64), block.values)

    @classmethod
    def join(cls, parts: Iterable[WeightList]) -> WeightList:
        nothing = cls(np.empty(0, np.uint64), np.empty(0, np.int64), np.empty(0))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def take(self, which: np.ndarray | slice) -> WeightList:
        return WeightList(self.keys[which], self.outputs[which], self.values[which])

    def summed(self) -> WeightList:
        """Sort by key and output, and add up the values that share both."""
        if not len(self.keys):
            return self
        keys, outputs, values = self.take(np.lexsort((self.outputs, self.keys)))
        starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]) | (outputs[1:] != outputs[:-1])))
        return WeightList(keys[starts], outputs[starts], np.add.reduceat(values, starts))


def open_warm_start(path: FilePath, output: FilePath, progress: Progress) -> SavedModel | None:
    """Open and verify the model of --warm-start.

    Returns None if the model is the run's own output and can't serve: a nightly job must be able to start afresh.
    """
    is_output = same_path(path, output)
    if not os.path.exists(path):
        if not is_output:
            raise UsageError(f"--warm-start {path} doesn't exist. Check the path; only the output may be missing.")
        progress.note(f"{path} doesn't exist yet, so this is a cold start.")
        return None
    model = None
    try:
        model = load_model(path)
        model.verify()
    except StorageError as error:
        if model is not None:
            model.close()
        if not is_output:
            raise
        progress.warn(f"{error} This run starts cold, and will replace it.")
        return None
    return model


def shared_labels(source: ModelHeader, target: ModelHeader) -> int:
    return len(set(source.labels) & set(target.labels))


def matched_weights(model: SavedModel, target: ModelHeader) -> Iterator[WeightBlock]:
    """The model's weights in `target`'s numbering, a block at a time. Those with no place there are left out."""
    source = model.header
    if _layout(source) == _layout(target):
        yield from model.blocks()
        return
    outputs, factors = _output_map(source, target)
    labels = _positions(source.labels, target.labels)
    transitions = []
    for block in model.blocks():
        entries = WeightList.of(block)
        edges, moves = np.searchsorted(entries.keys, np.array([EDGE, TRANSITION], np.uint64))
        keys, old, values = entries.take(slice(edges))
        parts = [WeightList(keys, new[old], factor[old] * values) for new, factor in zip(outputs, factors, strict=True)]
        if target.loss.sequential:
            keys, old, values = entries.take(slice(edges, moves))
            previous, following = labels[old // len(labels)], labels[old % len(labels)]
            pairs = np.where(following < 0, -1, previous * len(target.labels) + following)
            parts.append(WeightList(keys, pairs, values))
            keys, old, values = entries.take(slice(moves, None))
            previous = labels[keys - np.uint64(TRANSITION)]
            keys = previous.astype(np.uint64) + np.uint64(TRANSITION)
            transitions.append(WeightList(keys, labels[old], values).take(previous >= 0))
        yield from _block(parts)
    yield from _block(transitions)  # renumbering may have reordered them across blocks


def starting_weights(model: SavedModel, job: TrainingJob) -> Iterator[WeightBlock]:
    """The matched weights, or the largest of them if a sparse solver would otherwise start from far too many."""
    earlier, grouped = model.header.training.get("penalty", {}), job.penalty.grouped
    alike = any(strength and name != "l2" and (name != "l1" or not grouped) for name, strength in earlier.items())
    if alike or not job.method.keeps_few_weights:
        return matched_weights(model, job.header)
    return _largest_weights(model, job.header, job.budget.size // _BYTES_A_WEIGHT, grouped)


def _largest_weights(model: SavedModel, target: ModelHeader, count: int, whole: bool) -> Iterator[WeightBlock]:
    """The largest of `matched_weights`, with the constant's and the transitions.

    With `whole`, each of their features counts as many weights as it has outputs.
    """
    kept = WeightList.join([])
    for block in matched_weights(model, target):
        kept = WeightList.join([kept, WeightList.of(block)])
        if len(kept.keys) > count:
            sizes = np.where((kept.keys == CONSTANT) | (kept.keys >= TRANSITION), np.inf, np.abs(kept.values))
            kept = kept.take(np.argpartition(-sizes, count)[:count])
    if whole:
        keys, features = np.unique(kept.keys, return_inverse=True)
        lengths = np.where((keys == CONSTANT) | (keys >= TRANSITION), np.inf, np.bincount(features, kept.values**2))
        order, sizes = np.argsort(-lengths), np.where((keys >= EDGE) & (keys < TRANSITION), target.outputs, 1)
        kept = kept.take(np.isin(features, order[np.cumsum(sizes[order]) * target.outputs <= count]))
    yield from _block([kept])


def _block(parts: list[WeightList]) -> Iterator[WeightBlock]:
    entries = WeightList.join(part.take(part.outputs >= 0) for part in parts).summed()
    entries = entries.take(entries.values != 0)
    if len(entries.keys):
        keys, starts = np.unique(entries.keys, return_index=True)
        yield WeightBlock(keys, np.append(starts, len(entries.keys)), entries.outputs.astype(np.uint32), entries.values)


def _layout(header: ModelHeader) -> tuple:
    return header.loss.sequential, header.outputs, _scored(header)


def _scored(header: ModelHeader) -> list[tuple[str, bool]]:
    """What has a score: each label or node, and whether it is an inner label's own leaf."""
    if header.tree is None:
        return [(label, False) for label in header.labels]
    return list(zip(header.tree.names, header.tree.own.tolist(), strict=True))


def _positions(names: list, among: list) -> np.ndarray:
    position = {name: index for index, name in enumerate(among)}
    return np.array([position.get(name, -1) for name in names], np.int64)


def _output_map(source: ModelHeader, target: ModelHeader) -> tuple[np.ndarray, np.ndarray]:
    """Where each source output goes (-1: nowhere) and with what factor, both [copies, source outputs].

    One vector w for two classes stands for (-w, w) among one-vs-rest scores, and for (-w/2, w/2) among competing ones.
    """
    places = _positions(_scored(source), _scored(target))
    factors = np.ones(len(places))
    is_single = [header.outputs < len(_scored(header)) for header in (source, target)]
    competes = [not header.loss.one_vs_rest for header in (source, target)]
    if is_single[1]:
        factors = np.where(places == 0, -1.0, 1.0) * (1.0 if competes[0] else 0.5)
        places = np.minimum(places, 0)
    if is_single[0]:
        return places[:, None], (factors * [-1.0, 1.0] * (0.5 if competes[1] else 1.0))[:, None]
    return places[None], factors[None]
