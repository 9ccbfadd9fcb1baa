"""How a label tree's training spends the budget."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ooc.data.rows import loading_bytes, row_bytes
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import routing
from ooc.penalties.base import Penalty
from ooc_ingest.base.sizes import MB

_KERNELS = 48 * MB  # still to be loaded, or compiled
_COLUMN = 72  # bytes: 16 weights, or centroids, and its number
_PROCESS = 192 * MB


@dataclass(frozen=True)
class TreeMemory:
    """Only `most_columns` can change the model, so it follows --memory and nothing else."""

    most_columns: int  # of a node
    most_weights: int  # likewise
    at_once: int  # tasks
    buffer: int  # bytes for rows that wait; the others go to scratch files
    search: int  # bytes for the calibration's search

    @classmethod
    def plan(cls, job: TrainingJob, penalty: Penalty) -> TreeMemory:
        store, budget, trees = job.store, job.budget, job.options.trees or 1
        labels = len(store.labels)
        most_columns = max((budget.size - _PROCESS) // 200, 1 << 17)
        columns = min(store.features, most_columns)
        block = min(row_bytes(store.segments, np.float32), routing.BLOCK_BYTES)
        resident = 8 * store.features + (40 + 48 * trees) * labels + 8 * store.rows
        loading = 12 * store.features + loading_bytes(store.segments)
        loading += 2 * max(row_bytes([segment], np.float32) for segment in store.segments)
        task = 5 * store.features + 4 * block + 200 * labels + 4 * MB
        free = budget.free() - _KERNELS - resident
        if not penalty.l1 and job.threads.count * (task + _COLUMN * columns) > 0.8 * free:  # then count more closely
            repeated = sum(int((some.count > 1).sum()) for some in store.feature_marginals(1 << 17))
            columns = min(columns, repeated)
        task += _COLUMN * columns
        if (shortfall := max(task, loading) - free) > 0:
            raise budget.refusal(shortfall, "to train a label tree on this store")
        at_once = min(job.threads.count, max(int(0.8 * free) // task, 1))
        buffer = (free - max(at_once * task, loading)) // 2
        # A node's weights are sorted once its table has been freed. Each then takes 16 bytes.
        most_weights = max((free - buffer) // at_once - 2 * block, task // 4) // 16
        return cls(most_columns, most_weights, at_once, buffer, 64 * MB)
