"""For the solvers that go by column: a copy of the store under tf-idf and with its constant, and pruning."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc.data.problem import Problem
from ooc.model.file import no_names, write_model
from ooc.model.header import ModelHeader
from ooc.model.saved import load_model
from ooc.model.scaling import idf_parts
from ooc.model.weights import WeightBlock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import require_space
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.store import Store, open_store
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.manifest import Piece
from ooc_ingest.store.transaction import change_store
from ooc_ingest.store.writer import write_segment

_MERGED_COLUMNS = 1 << 16


def scaled_store(store: Store, problem: Problem, header: ModelHeader, budget: Budget, scratch: Path) -> Store:
    """The store's rows as the model sees them. The same rows are held out of both."""
    if not header.tfidf and header.constant is None:
        return store
    with_values = header.tfidf or any(segment.has_values for segment in store.segments)
    copied = (store.nonzeros + store.rows * (header.constant is not None)) * (8 if with_values else 4)
    require_space(scratch, copied, "a scaled copy of the store")
    folder = Path(tempfile.mkdtemp(dir=scratch))
    write_model(
        folder / "idf", header, [], no_names, idf_parts(store, problem.idf) if header.tfidf else (), durable=False
    )
    capacity = Capacity(budget, 32 << 20)
    with load_model(folder / "idf") as model, change_store(folder / "store", capacity, False, False) as change:
        change.manifest.recipe = change.manifest.requested_recipe = store.recipe.to_json()
        entries = []
        for number, segment in enumerate(store.segments):
            needed = 24 * segment.nonzeros + 64 * segment.columns + 96 * segment.rows + model.held_bytes
            if (shortfall := needed - budget.left()) > 0:
                raise budget.refusal(shortfall, "to scale this store's rows")
            batches = [model.prepare(segment.to_batch(names=False))]
            name, draws = f"{change.prefix}-{number:05d}", segment.targets().draws
            entries.append(write_segment(change.folder, name, batches, [Piece(0, segment.rows)], draws)[0])
        change.add_batch(entries, [], ())
        change.commit()
    return open_store(folder / "store")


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
