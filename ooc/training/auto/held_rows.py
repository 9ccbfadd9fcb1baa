"""Held-out rows that stay in memory, so that a flat trial is scored from its weights, with no model file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ooc.methods.job import TrainingJob
from ooc.model.derived import DerivedFeatures
from ooc.model.scaling import UNSCALED, constant_keys, scaled
from ooc.model.weights import WeightBlock
from ooc.prediction.flat import best_outcomes, outcome_scores
from ooc.prediction.joining import join_batches
from ooc.prediction.tiles import Predictions, Tile
from ooc.simd import unsigned_range
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store.kernels import ones_as_empty, positions_in, scatter

_NONZERO_BYTES, _SCORE_BYTES = 48, 16  # at most, while the rows are joined or scored


def held_bytes(nonzeros: int, rows: int, outputs: int) -> int:
    return _NONZERO_BYTES * nonzeros + _SCORE_BYTES * rows * outputs


class HeldRows:
    """It gives the scores that a saved model would. Features with an idf above `ceiling` are taken for unknown."""

    def __init__(self, batches: list[Batch], ceiling: float) -> None:
        weights = [np.ones(batch.rows, np.float32) if batch.weights is None else batch.weights for batch in batches]
        self.batch = replace(join_batches(batches), weights=np.concatenate(weights), sequence_indptr=None)
        self._ceiling = ceiling
        self._derived: tuple[DerivedFeatures | None, Batch] = None, self.batch  # the latest, and the rows with them

    def predict(self, job: TrainingJob, blocks: Iterable[WeightBlock], top: int) -> Predictions:
        """Each row's `top` best labels, under a solution's weights."""
        header = job.header
        if header.derived != self._derived[0]:
            self._derived = header.derived, header.derived.added_to(self.batch) if header.derived else self.batch
        idf = _JobIdf(job, self._ceiling) if header.tfidf else None
        batch = scaled(self._derived[1], idf, header.constant is not None, job.problem.family_weights)
        scores = outcome_scores(header, _product(batch, blocks, header.outputs))
        best = np.empty((batch.rows, top), np.int32)
        best_outcomes(scores, best)
        return Predictions(Tile.of(batch), best[:, 0], top=best, top_scores=np.take_along_axis(scores, best, axis=1))


class _JobIdf:
    """The idf that a job's model will have."""

    def __init__(self, job: TrainingJob, ceiling: float) -> None:
        self._job, self._ceiling = job, ceiling

    def look_up(self, keys: np.ndarray) -> np.ndarray:
        store, order = self._job.store, keys.argsort(kind="stable")
        ascending, idf = keys[order], np.zeros(len(keys), np.float32)
        for some in store.feature_counts():
            places = positions_in(some.keys, ascending)
            known = places >= 0
            counts = some.count[places[known]].astype(float)
            idf[order[known]] = self._job.problem.idf(ascending[known], counts, store.rows)
        idf[(idf > 0) & np.isin(keys, constant_keys(store.recipe))] = UNSCALED
        idf[idf > self._ceiling] = 0
        return idf


def _product(batch: Batch, blocks: Iterable[WeightBlock], outputs: int) -> np.ndarray:
    """float64 [rows, outputs]. It goes by column, so that each weight is read once."""
    indptr = offsets_of(np.bincount(batch.columns, minlength=len(batch.keys)))
    rows, values = np.empty(len(batch.columns), np.uint32), np.empty(len(batch.columns), np.float32)
    scatter(batch.indptr, batch.columns, ones_as_empty(batch.values), 0, indptr[:-1].astype(np.uint32), rows, values)
    order = batch.keys.argsort(kind="stable")
    ascending = batch.keys[order]
    scores, dense = np.zeros((batch.rows, outputs), np.float32), np.zeros(outputs, np.float32)
    for block in blocks:
        places = positions_in(ascending, block.keys)
        columns = np.where(places >= 0, order[places], -1)
        weights = block.indptr.astype(np.int64), block.outputs.astype(np.uint32), block.values.astype(np.float32)
        _add_columns(indptr, rows, values, columns, *weights, dense, scores)
    return scores.astype(np.float64)


@lean_kernel
def _add_columns(
    indptr: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    weight_indptr: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    dense: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add each feature's column of the rows, times its weights. `columns` has -1 for a feature that no row has.

    A feature with many weights has them spread in `dense`, so that the loop over them vectorises.
    """
    for feature, column in enumerate(columns):
        if column < 0:
            continue
        own = unsigned_range(weight_indptr[feature], weight_indptr[feature + 1])
        entries = unsigned_range(indptr[column], indptr[column + 1])
        if 8 * len(own) < len(dense) or len(entries) < 2:
            for at in entries:
                for place in own:
                    scores[rows[at], outputs[place]] += values[at] * weights[place]
            continue
        dense[:] = 0
        for place in own:
            dense[outputs[place]] = weights[place]
        for at in entries:
            value, row_scores = values[at], scores[rows[at]]
            for output in unsigned_range(0, len(dense)):
                row_scores[output] += value * dense[output]
