"""The model of a label that no row has. Rare labels are close to it, so it serves those that --max-time leaves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ooc.losses.base import Rows
from ooc.methods.dual_cd.schedule import LIMITED
from ooc.methods.dual_cd.solver import entry_type
from ooc.methods.label_blocks.task import BlockResult, BlockTask, TaskListener
from ooc.penalties.base import Penalty
from ooc_ingest.base.ranges import offsets_of


class TrueRows:
    """Lists the rows that have each label. `weights` are those of all the rows."""

    def __init__(self, parts: list[Rows], outputs: int, dtype: Any) -> None:
        labels = np.concatenate([part.truth for part in parts])
        counts = np.concatenate([np.diff(part.label_indptr) for part in parts])
        self.weights = np.concatenate([part.weights.astype(dtype) for part in parts])
        self._rows = np.repeat(np.arange(len(counts), dtype=np.uint32), counts)[np.argsort(labels, kind="stable")]
        self._starts = offsets_of(np.bincount(labels, minlength=outputs)).tolist()

    def of(self, label: int) -> np.ndarray:
        return self._rows[self._starts[label] : self._starts[label + 1]]


def loss_of(margins: np.ndarray, hinge: bool) -> np.ndarray:
    """The loss of each row, given its score times -y."""
    return np.maximum(1 + margins, 0) ** 2 if hinge else np.logaddexp(0, margins)


class NegativeModel:
    """The model of a label that no row has.

    Weights on the features `ranks`, the most useful first. `scores` gives the rows' under the first few.
    """

    def __init__(
        self,
        truth: TrueRows,
        hinge: bool,
        penalty: Penalty,
        ranks: np.ndarray,
        values: np.ndarray,
        scores: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._truth, self._hinge, self._penalty = truth, hinge, penalty
        self._ranks, self._values, self._scores = ranks, values, scores
        self._last: tuple[np.ndarray, float, np.ndarray] | None = None

    def _shortened(self, count: int) -> tuple[np.ndarray, float, np.ndarray]:
        """The first weights, enlarged to make up for the rest. Their objective, and what each true row adds to it."""
        if (last := self._last) is None or len(last[0]) != count:
            values, weights, penalty = self._values[:count].astype(np.float64), self._truth.weights, self._penalty
            scores = self._scores(values).astype(np.float64)

            def objective(factor: float) -> float:
                size = penalty.l1 * np.abs(values).sum() + factor * penalty.l2 / 2 * (values @ values)
                return float(weights @ loss_of(factor * scores, self._hinge) + factor * size)

            factor = 1.0
            while factor < 100 and objective(1.5 * factor) < objective(factor):
                factor *= 1.5
            by_row = weights * (loss_of(-factor * scores, self._hinge) - loss_of(factor * scores, self._hinge))
            last = self._last = factor * values, objective(factor), by_row
        return last

    def give(self, labels: np.ndarray, task: BlockTask, listener: TaskListener) -> BlockResult:
        """Finish a block with these weights, or as many of them as the task allows."""
        assert task.time.unsolved_weights is not None
        count = min(int(2 ** (int(2 * np.log2(task.time.unsolved_weights)) / 2)), len(self._values))  # seldom a new one
        values, whole, by_row = self._shortened(count)
        rows = np.concatenate([self._truth.of(label) for label in labels.tolist()])
        kept = np.flatnonzero(np.abs(values) > task.prune)
        kept = kept[np.argsort(self._ranks[kept]), None]
        entries = np.empty((len(kept), len(labels)), entry_type(self._values.dtype))
        entries["column"], entries["output"], entries["value"] = self._ranks[kept], labels, values[kept]
        if len(kept):
            listener.add(int(labels[0]), entries.reshape(-1))
        objective = len(labels) * whole + float(by_row[rows].sum())
        return BlockResult(labels.tolist(), objective, 0.0, LIMITED, 0, 0, 0, out_of_time=True)
