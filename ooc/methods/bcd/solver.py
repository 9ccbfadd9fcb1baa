"""Block coordinate descent over features, for the flat losses (Blondel, Seki and Uehara, 2013)."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, cast

import numpy as np

from ooc.losses.base import Rows
from ooc.losses.by_column import ColumnLoss, Packed
from ooc.losses.scratch import PADDING, SCRATCH_ROWS, SIGNS
from ooc.methods.bcd.columns import ColumnPack, plan_beside_scores
from ooc.methods.bcd.sweep import KINDS, Run, add_scores, sweep
from ooc.methods.job import TrainingJob
from ooc.methods.prox_qn.descent import Descent, Point
from ooc.methods.prox_qn.plan import Plan
from ooc.simd import aligned_zeros
from ooc_ingest.base.budget import Budget

_SWEEPS = 2  # in a step: the evaluation that ends it costs about half of one


class ColumnSource(Protocol):
    """The data by column. Values are unscaled."""

    loss: ColumnLoss

    @property
    def dtype(self) -> type:
        """The precision to compute in. It may rise between steps."""

    def rows(self) -> Rows:
        """The truth about every row."""

    def select(self, keys: np.ndarray) -> np.ndarray:
        """Pack these columns in runs. Run i has those from result[i] to result[i + 1]."""

    def run(self, number: int) -> Packed: ...


class BlockDescent(Descent):
    """A proximal step on each feature's weights in turn, with a line search.

    Two additions to the paper each save most of its sweeps. Every cycle over the columns has a fresh order, since
    frequent features are so alike that a fixed order repeats the same overshoot. And a step starts from Nesterov's
    extrapolation of the last two, which is dropped whenever it fails to gain.
    """

    search = True

    def __init__(self, seed: int, source: ColumnSource) -> None:
        super().__init__(seed)
        self.source = source
        self._kind, self._truth = KINDS.index(source.loss.name), source.rows()[:3]
        self._keys, self._ends = np.zeros(0, np.uint64), np.zeros(1, np.int64)  # of the packed columns
        self._last_move, self._streak = np.zeros(0), 0

    @classmethod
    def on(cls, objective: Any, job: TrainingJob) -> Descent:
        return cls(job.options.seed, cast(ColumnSource, ColumnPack(objective, job.scratch)))

    @staticmethod
    def plan(make: Callable[[Budget], Plan], job: TrainingJob, itemsize: int) -> Plan:
        return plan_beside_scores(make, job.budget, job.store, job.problem.loss, itemsize)

    def follow(self, sources: np.ndarray) -> None:
        self._last_move = np.append(self._last_move, 0.0)[sources] if self._streak else np.zeros(len(sources))

    def step(self, point: Point) -> bool:
        self._pack(point.working.keys)
        groups = point.objective.groups
        while True:
            momentum = self._streak / (self._streak + 3)
            w = np.where(point.w == 0, 0.0, point.w + momentum * self._last_move)
            self._sweep(point, w)
            loss, gradient, curvature = point.objective.evaluate(w, True)
            point.evaluations += 1
            move, change = w - point.w, loss - point.loss
            if abs(change) < 4 * point.objective.rounding(loss):  # the trapezoid rule is then the more accurate
                change = (gradient + point.gradient) @ move / 2
            if change + point.penalty.change(point.w, w, groups) < 0:
                break
            if not self._streak:
                return False
            self._streak = 0
        assert curvature is not None
        point.w, point.loss, point.gradient, point.curvature = w, loss, gradient, curvature
        point.value = loss + point.penalty.value(w, groups)
        self._last_move, self._streak = move, self._streak + 1
        return True

    def _pack(self, keys: np.ndarray) -> None:
        if not np.isin(keys, self._keys, assume_unique=True).all():
            self._keys, self._ends = keys, self.source.select(keys)
            runs = map(self.source.run, range(len(self._ends) - 1))
            self._constants = [self.source.loss.lipschitz_constants(run, self._truth) for run in runs]
        self._slots = np.searchsorted(self._keys, keys)

    def _sweep(self, point: Point, w: np.ndarray) -> None:
        """Move `w`. Its scores start afresh, so the rounding of their updates can't build up."""
        loss, working = self.source.loss, point.working
        scores = aligned_zeros((len(self._truth[2]), loss.span), self.source.dtype)
        scratch = aligned_zeros((SCRATCH_ROWS, loss.span), self.source.dtype)
        scratch[PADDING], scratch[SIGNS] = loss.padding, 1
        blocks, state = (
            (working.indptr, working.positions, working.scale, point.objective.groups.free),
            (scores, scratch),
        )
        for run in self._runs(np.arange):
            add_scores(run, blocks, w, state)
        for _ in range(_SWEEPS):
            for run in self._runs(self.random.permutation):
                sweep(self._kind, run, self._truth, blocks, point.penalty.strengths, self.search, w, state)

    def _runs(self, order: Callable[[int], np.ndarray]) -> Iterator[Run]:
        firsts = np.searchsorted(self._slots, self._ends)
        for number in order(len(firsts) - 1):
            columns, low = firsts[number] + order(firsts[number + 1] - firsts[number]), self._ends[number]
            if len(columns):
                yield self.source.run(number), self._slots[columns] - low, columns, self._constants[number]


class LipschitzDescent(BlockDescent):
    """Each step is 1 / the feature's Lipschitz constant, with no search."""

    search = False
