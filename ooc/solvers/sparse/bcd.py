"""Block coordinate descent over features, for the flat losses (Blondel, Seki and Uehara, 2013)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc.losses.flat import Logistic, OneVsRestHinge, RankingHinge, Softmax
from ooc.simd import aligned_zeros
from ooc.solvers.sparse import bcd_losses
from ooc.solvers.sparse.bcd_sweep import Packed, add_scores, lipschitz_constants, sweep
from ooc.solvers.sparse.epochs import Point

_SWEEPS = 2  # in a step: the evaluation that ends it costs about half of one
_KINDS = {
    Softmax: bcd_losses.SOFTMAX,
    Logistic: bcd_losses.LOGISTIC,
    OneVsRestHinge: bcd_losses.OVR_HINGE,
    RankingHinge: bcd_losses.RANKING_HINGE,
}


class ColumnSource(Protocol):
    """The data by column. Values are unscaled."""

    loss: Loss

    @property
    def dtype(self) -> type:
        """The precision to compute in. It may rise between steps."""

    def rows(self) -> Rows:
        """The truth about every row."""

    def select(self, keys: np.ndarray) -> np.ndarray:
        """Pack these columns in runs. Run i has those from result[i] to result[i + 1]."""

    def run(self, number: int) -> Packed: ...


class BlockDescent:
    """Implements Descent. With `search` a block's step is found by line search, and otherwise it is the Lipschitz one.

    Two additions to the paper each save most of its sweeps. Every cycle over the columns has a fresh order, since
    frequent features are so alike that a fixed order repeats the same overshoot. And a step starts from Nesterov's
    extrapolation of the last two, which is dropped whenever it fails to gain.
    """

    def __init__(self, source: ColumnSource, search: bool, seed: int) -> None:
        self.source, self.search, self._random = source, search, np.random.default_rng(seed)
        self._kind, self._truth = _KINDS[type(source.loss)], source.rows()[:3]
        self._keys, self._ends = np.zeros(0, np.uint64), np.zeros(1, np.int64)  # of the packed columns
        self._last_move, self._streak = np.zeros(0), 0

    def follow(self, point: Point, sources: np.ndarray) -> None:
        self._last_move = np.append(self._last_move, 0.0)[sources] if self._streak else np.zeros(len(sources))

    def step(self, point: Point) -> bool:
        self._pack(point.working.keys)
        indptr = point.working.indptr
        while True:
            momentum = self._streak / (self._streak + 3)
            w = np.where(point.w == 0, 0.0, point.w + momentum * self._last_move)
            self._sweep(point, w)
            loss, gradient, curvature = point.objective.evaluate(w, True)
            point.evaluations += 1
            move, change = w - point.w, loss - point.loss
            if abs(change) < 4 * point.objective.rounding(loss):  # the trapezoid rule is then the more accurate
                change = (gradient + point.gradient) @ move / 2
            if change + point.penalty.change(point.w, w, indptr) < 0:
                break
            if not self._streak:
                return False
            self._streak = 0
        assert curvature is not None
        point.w, point.loss, point.gradient, point.curvature = w, loss, gradient, curvature
        point.value = loss + point.penalty.value(w, indptr)
        self._last_move, self._streak = move, self._streak + 1
        return True

    def _pack(self, keys: np.ndarray) -> None:
        if not np.isin(keys, self._keys, assume_unique=True).all():
            self._keys, self._ends = keys, self.source.select(keys)
            self._constants = np.empty(len(keys))
            for number, (low, high) in enumerate(itertools.pairwise(self._ends)):
                packed, outputs = self.source.run(number), self.source.loss.outputs
                lipschitz_constants(self._kind, packed, self._truth, outputs, self._constants[low:high])
        self._slots = np.searchsorted(self._keys, keys)

    def _sweep(self, point: Point, w: np.ndarray) -> None:
        """Move `w`. Its scores start afresh, so the rounding of their updates can't build up."""
        loss, working = self.source.loss, point.working
        scores = aligned_zeros((len(self._truth[2]), loss.span), self.source.dtype)
        scratch = aligned_zeros((bcd_losses.SCRATCH_ROWS, loss.span), self.source.dtype)
        scratch[bcd_losses.PADDING], scratch[bcd_losses.SIGNS] = loss.padding, 1
        blocks, state = (working.indptr, working.positions, working.scale), (scores, scratch)
        for packed, slots, columns, _ in self._runs(np.arange):
            add_scores(packed, slots, columns, blocks, w, state)
        for _ in range(_SWEEPS):
            for run in self._runs(self._random.permutation):
                sweep(self._kind, *run, self._truth, blocks, point.penalty.strengths, self.search, w, state)

    def _runs(self, order: Callable[[int], np.ndarray]) -> Iterator[tuple[Packed, np.ndarray, np.ndarray, np.ndarray]]:
        """Each run, where its working columns lie in it and in the working set, and its Lipschitz constants."""
        firsts = np.searchsorted(self._slots, self._ends)
        for number in order(len(firsts) - 1):
            columns, low = firsts[number] + order(firsts[number + 1] - firsts[number]), self._ends[number]
            if len(columns):
                yield self.source.run(number), self._slots[columns] - low, columns, self._constants[low:]
