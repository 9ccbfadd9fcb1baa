"""Pruning a finished model: to try a larger --prune without another fit, and to meet --max-size."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc.data.scaled_store import pruned
from ooc.methods.job import TrainingJob
from ooc.model.file import no_names, write_model
from ooc.model.nodes_writing import Names, pruned_parts, weight_sizes
from ooc.model.saved import SavedModel, load_model
from ooc.model.weights import WeightBlock
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.sizes import format_size

HEADER_BYTES, _HEADER_BYTES_A_LABEL = 8192, 8  # for what is added later: the calibrator, and how the model was made
_NEAR_ENOUGH = 0.97  # of --max-size
_MOST_WRITES = 10
_SAMPLED_WEIGHTS = 1 << 16


def write_pruned(
    path: Path,
    model: SavedModel,
    least: float,
    job: TrainingJob | None = None,
    names: Names = no_names,
    rounded: bool = False,
) -> int:
    """Write a scratch copy with only the weights above `least`, and return their number.

    With the `job` that made it, weights are measured as --prune measures them, in the units of the scaled columns.
    """
    if model.header.is_label_tree:
        parts, extra = pruned_parts(model, least)
        write_model(path, replace(model.header, extra=extra), [], no_names, parts, durable=False)
    else:
        blocks = _pruned_blocks(model.blocks(), least, job)
        write_model(path, model.header, blocks, names, model.parts(), durable=False, rounded=rounded)
    with load_model(path) as copy:
        return copy.nonzeros


def _pruned_blocks(blocks: Iterable[WeightBlock], least: float, job: TrainingJob | None) -> Iterable[WeightBlock]:
    if job is None:
        return (replace(block, values=np.where(np.abs(block.values) > least, block.values, 0.0)) for block in blocks)
    centring = job.store.choice.centring
    if centring is None:
        return pruned(blocks, job.store, job.problem, least)
    return centring.to_model(pruned(centring.from_model(blocks), job.store, job.problem, least))


def shrink(path: Path, model: SavedModel, limit: int, job: TrainingJob, names: Names) -> float:
    """Write at `path` the copy with the most weights that is published in `limit` bytes. Returns how it was pruned."""
    room = limit - HEADER_BYTES - _HEADER_BYTES_A_LABEL * len(model.header.labels) * model.header.multilabel

    def size_at(least: float) -> int:
        write_pruned(path, model, least, job, names, rounded=True)
        return path.stat().st_size

    if (whole := size_at(0.0)) <= room:
        return 0.0
    if (empty := size_at(math.inf)) > room:
        remedy = "Raise it, or raise --min-count." if model.header.tfidf else "Raise it."
        raise UsageError(
            f"--max-size {format_size(limit)} is too small: even with no weights, this model takes "
            f"{format_size(empty + limit - room)}. {remedy}"
        )
    # The size grows about in step with the share of the weights that are kept, so interpolating in that soon ends.
    sizes = _sampled_sizes(model, job)
    fitting, too_many, least = (0.0, empty), (1.0, whole), math.inf
    for _ in range(_MOST_WRITES):
        wanted = (1 + _NEAR_ENOUGH) / 2 * room
        step = min(max((wanted - fitting[1]) / (too_many[1] - fitting[1]), 0.02), 0.98)
        share = fitting[0] + step * (too_many[0] - fitting[0])
        tried = float(np.quantile(sizes, 1 - share))
        if (size := size_at(tried)) > room:
            too_many = share, size
        elif size >= _NEAR_ENOUGH * room:
            return tried
        else:
            fitting, least = (share, size), tried
    size_at(least)
    return least


def _sampled_sizes(model: SavedModel, job: TrainingJob) -> np.ndarray:
    """Of some of the weights, as `write_pruned` measures them."""
    step = max(model.nonzeros // _SAMPLED_WEIGHTS, 1)
    if model.header.is_label_tree:
        return np.concatenate([some[::step].copy() for some in weight_sizes(model)])
    samples = [
        (np.repeat(block.keys, np.diff(block.indptr))[::step].copy(), np.abs(block.values[::step]))
        for block in model.blocks()
    ]
    keys, sizes = map(np.concatenate, zip(*samples, strict=True))
    for some in job.store.feature_marginals(_SAMPLED_WEIGHTS) if job.problem.scales_columns else ():
        inside = slice(keys.searchsorted(some.keys[0]), keys.searchsorted(some.keys[-1], "right"))
        sizes[inside] /= job.problem.column_scale(some, job.store.rows)[some.keys.searchsorted(keys[inside])]
    return sizes
