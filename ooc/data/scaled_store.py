"""For the solvers that go by column: a copy of the store under tf-idf and with its constant, and pruning."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.data.scratch_store import scratch_store
from ooc.model.file import Part, no_names, write_model
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.model.scaling import idf_parts, scaled
from ooc.model.weights import WeightBlock
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import require_space
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.store import Store

_MERGED_COLUMNS = 1 << 16


def scaling_parts(dataset: Dataset, problem: Problem) -> Iterator[Part]:
    """What a model needs in order to scale new rows: under tf-idf, the idf of each chosen feature."""
    blocks = dataset.feature_counts() if problem.scales_rows else ()
    return idf_parts(
        dataset.recipe, ((some.keys, problem.idf(some.keys, some.count.astype(float), dataset.rows)) for some in blocks)
    )


def scaled_store(dataset: Dataset, problem: Problem, header: ModelHeader, budget: Budget, scratch: Path) -> Store:
    """The dataset's rows as the model sees them: the store itself, if those are its own."""
    has_constant = header.constant is not None
    if not (header.tfidf or has_constant or dataset.choice.changes_rows):
        return dataset.stored
    with_values = header.tfidf or any(segment.has_values for segment in dataset.segments)
    copied = (dataset.nonzeros + dataset.rows * has_constant) * (8 if with_values else 4)
    require_space(scratch, copied, "a scaled copy of the store")
    path = Path(tempfile.mkdtemp(dir=scratch)) / "idf"
    write_model(path, header, [], no_names, scaling_parts(dataset, problem), durable=False)

    def batches(model: SavedModel) -> Iterator[Batch]:
        for segment in dataset.segments:
            needed = 24 * segment.nonzeros + 64 * segment.columns + 96 * segment.rows + model.held_bytes
            if (shortfall := needed - budget.left()) > 0:
                raise budget.refusal(shortfall, "to scale this store's rows")
            yield scaled(segment.to_batch(), model.idf, has_constant, problem.family_weights)

    with load_model(path) as model:
        return scratch_store(dataset, batches(model), budget, scratch)


def pruned(blocks: Iterable[WeightBlock], store: Store, problem: Problem, least: float) -> Iterator[WeightBlock]:
    """The weights with those set to 0 that are at most `least` in the scaled problem. An intercept stays."""
    scales = (
        (marginals.keys, problem.column_scale(marginals, store.rows))
        for marginals in (store.feature_marginals(_MERGED_COLUMNS) if problem.scales_columns else ())
    )
    ahead = next(scales, None)
    for block in blocks:
        floors = np.full(len(block.keys), least)
        while ahead is not None and len(block.keys):
            keys, scale = ahead
            inside = slice(block.keys.searchsorted(keys[0]), block.keys.searchsorted(keys[-1], "right"))
            floors[inside] *= scale[keys.searchsorted(block.keys[inside])]
            if keys[-1] > block.keys[-1]:
                break
            ahead = next(scales, None)
        if problem.constant == "intercept":
            floors[block.keys == CONSTANT] = 0
        kept = np.abs(block.values) > np.repeat(floors, np.diff(block.indptr))
        yield replace(block, values=np.where(kept, block.values, 0.0))
