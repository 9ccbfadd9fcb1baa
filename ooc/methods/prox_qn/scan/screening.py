"""Screening: the columns that the data's marginals can't prove to be zero at the optimum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import Record, SpillBuffer
from ooc.penalties.base import Penalty
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION
from ooc_ingest.store import Store


class Columns(NamedTuple):
    """A run of columns, all weighing labels or all weighing label pairs."""

    keys: np.ndarray  # uint64, ascending
    scale: np.ndarray  # float64
    length: np.ndarray  # float32: the scaled column's Euclidean length, with row weights
    unit: np.ndarray  # float32: the size of a typical scaled value

    def take(self, which: np.ndarray | slice) -> Columns:
        return Columns(*(array[which] for array in self))

    @classmethod
    def joined(cls, parts: list[Columns]) -> Columns:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class ScreenedColumns:
    def __init__(self, store: Store, problem: Problem, penalty: Penalty, block: int, spill: SpillBuffer) -> None:
        self._records: list[Record] = []
        # Row weights are in the marginals. Class weights are not, so the largest stands for all.
        heaviest = 1.0 if problem.label_weights is None else max(problem.label_weights.max(), 1.0)
        # |gradient| <= the column's L1 norm * the residual's bound, in each penalty's dual norm.
        bounds = zip((penalty.l1, penalty.group, penalty.linf), problem.loss.residual_bounds, strict=True)
        harmless = max(strength / bound for strength, bound in bounds) / heaviest
        has_edges = problem.loss.width > problem.loss.span
        waiting: list[Columns] = []
        for marginals in store.feature_marginals(min(block, 1 << 20)):
            scale = problem.column_scale(marginals, store.rows)
            live = (marginals.l1 * scale > harmless) & (has_edges | (marginals.keys < EDGE))
            live |= (marginals.keys == CONSTANT) & (problem.constant == "intercept")
            sizes = np.sqrt(marginals.squares), marginals.squares / np.maximum(marginals.l1, 1e-300)
            columns = Columns(marginals.keys, scale, *((size * scale).astype(np.float32) for size in sizes)).take(live)
            split = int(np.searchsorted(columns.keys, np.uint64(EDGE)))
            for part in (columns.take(slice(split)), columns.take(slice(split, None))):
                if not len(part.keys):
                    continue
                full = sum(len(other.keys) for other in [*waiting, part]) > block
                if waiting and (full or waiting[0].keys[0] < EDGE <= part.keys[0]):
                    self._records.append(spill.put(Columns.joined(waiting)))
                    waiting = []
                waiting.append(part)
        if waiting:
            self._records.append(spill.put(Columns.joined(waiting)))

    def __iter__(self) -> Iterator[Columns]:
        return (Columns(*record.get()) for record in self._records)

    def look_up(self, field: str, keys: np.ndarray) -> np.ndarray:
        """A field of Columns for each of some ascending keys: 1 for transitions, 0 for a column that is not live."""
        result = (keys >= TRANSITION).astype(np.float64)
        for columns in self:
            low, high = np.searchsorted(keys, columns.keys[0]), np.searchsorted(keys, columns.keys[-1], "right")
            found = np.searchsorted(columns.keys, keys[low:high])
            result[low:high] = np.where(columns.keys[found] == keys[low:high], getattr(columns, field)[found], 0)
        return result
