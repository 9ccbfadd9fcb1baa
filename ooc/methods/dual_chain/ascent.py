"""Dual coordinate ascent for a chain: which sequences to visit, the proximal term, and the certificate.

Sequences are visited more often the larger their share of the gap (Le Priol, Piche and Lacoste-Julien, 2018).

The frequent features tie every sequence to every other, which keeps the steps short. So each of them has a proximal
term k / 2 |w - z|^2 as well, with k about the geometric mean of l2 and its curvature, and z is moved to the weights
a few times a pass. The term is no part of the objective, and the gap counts what it leaves undone.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple, Protocol

import numpy as np

from ooc.methods.dual_chain.marginals import ChainBuffers
from ooc.methods.dual_chain.steps import (
    CREDIT,
    ENTROPY,
    EVALUATE,
    GAP,
    MATCH,
    SHARE,
    SPREAD,
    STEP,
    ChainDuals,
    ChainSetting,
    SequenceBlock,
    measure,
    recentre,
    visit,
)
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc.simd import aligned_zeros

PASSES = 2  # visits a sequence between evaluations, on average
_POWER, _UNIFORM = 0.65, 0.1  # visits go by gap^power, but for a uniform share
_MOST_VISITS = 32  # to one sequence between evaluations
_FIRST_PROXIMAL, _MOST_PROXIMAL = 0.2, 10.0  # k = this * sqrt(l2 * the feature's sum of squares)
_LEAST_SHARE = 0.3  # k is doubled while the mean step is shorter
_FIRST_PERIOD, _LEAST_PERIOD = 1 / 4, 1 / 32  # passes between moves of z
_PRECISION = {4: 2e-7, 8: 1e-14}  # of an objective, by item size

Visited = tuple[SequenceBlock, ChainDuals, np.ndarray]


class Sequences(Protocol):
    """The blocks of sequences, their duals, and the table that those add up to."""

    count: int
    mass: float  # the items' total weight
    sweeps: int  # over the blocks between evaluations: more if they are in memory
    buffers: ChainBuffers
    squares: np.ndarray  # for the table's first rows, the sum of their squared values; 0 for a rare one

    def blocks(self, random: np.random.Generator | None, writes: bool) -> Generator[Visited, None, None]:
        """Each block, with a table that has its columns and starts with the first rows. `writes` keeps changes."""

    def table_runs(self, writes: bool) -> Iterator[np.ndarray]:
        """The table in order. The first run has all of the rows that `squares` has."""

    def setting(self, l1: float, inverses: np.ndarray) -> ChainSetting: ...

    def load(self, weights: Iterable[WeightBlock], setting: ChainSetting) -> None:
        """Make the table give these weights."""


class Certificate(NamedTuple):
    objective: float
    nonzeros: int
    gap: float  # the sequences' share
    proximal_gap: float
    rounding: float


class ChainAscent:
    """Starts from duals that are all on the true paths, where every weight is 0."""

    def __init__(self, sequences: Sequences, penalty: Penalty, seed: int) -> None:
        self.sequences, self.random = sequences, np.random.default_rng(seed)
        self.dtype = sequences.buffers.scores.dtype
        self.pulls = aligned_zeros((len(sequences.squares), len(sequences.buffers.padding)), self.dtype)
        self.visits, self._since_centred = 0, 0
        self._priority = 0.0  # the mean over the sequences, or 0 before their gaps are known
        self._mean_share = 1.0
        self._restart_tuning()
        self._set_penalty(float(penalty.l1), float(penalty.l2))

    def _restart_tuning(self) -> None:
        self._proximal, self._period, self._least_period = _FIRST_PROXIMAL, _FIRST_PERIOD, _LEAST_PERIOD
        self._least_gap = math.inf

    def _set_penalty(self, l1: float, l2: float) -> None:
        proximal = np.append(self._proximal * np.sqrt(l2 * self.sequences.squares), 0.0)
        self.l1, self.l2 = l1, l2
        self.setting = self.sequences.setting(l1, (1 / (l2 + proximal)).astype(self.dtype))

    def start_from(self, weights: Iterable[WeightBlock]) -> tuple[float, int]:
        """Set the duals to these weights' marginals, and return the weights' objective and non-zeros.

        The proximal term holds the frequent features where they were, while the others follow from the duals.
        """
        self.sequences.load(weights, self.setting)
        penalty, nonzeros, _ = self._measure()
        objective = self._visit_all(MATCH)[0] + penalty
        wanted = self.pulls.copy()
        for number, run in enumerate(self.sequences.table_runs(writes=True)):
            if not number:
                wanted[:] = self._first_rows(run)
            run[:] = 0
        self._visit_all(SPREAD)
        for number, run in enumerate(self.sequences.table_runs(writes=True)):
            if not number:
                self._hold(run, np.where(wanted == 0, self._first_rows(run).clip(-self.l1, self.l1), wanted))
        return objective, nonzeros

    def continue_with(self, penalty: Penalty) -> None:
        """Go on from the present duals under another penalty."""
        # Under a weaker penalty, moving the duals towards the truth by as much leaves the weights as they are.
        ratio = min(penalty.l2 / self.l2, 1.0)
        for _, duals, _ in self.sequences.blocks(None, writes=True):
            duals.residuals[:] *= ratio
            duals.records[:, ENTROPY] *= ratio
        self._restart_tuning()
        self._reweigh(float(penalty.l1), float(penalty.l2), ratio)

    def add_proximal_term(self) -> None:
        """Given a table whose weights are its soft threshold over l2, centre the term on those weights."""
        for number, run in enumerate(self.sequences.table_runs(writes=True)):
            if not number:
                self._hold(run, self._stretched(run, 1 / (self.l2 * self.setting.inverses[:-1])))

    def drop_proximal_term(self) -> None:
        """Undo `add_proximal_term`, with the weights as they now are. No step may follow."""
        for number, run in enumerate(self.sequences.table_runs(writes=True)):
            if not number:
                self._first_rows(run)[:] = self._stretched(run, self.l2 * self.setting.inverses[:-1])
        self.setting = self.sequences.setting(self.l1, self.setting.inverses[-1:].copy())

    def _stretched(self, run: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The first rows, with what lies beyond the threshold multiplied by each row's factor."""
        first = self._first_rows(run)
        inside = first.clip(-self.l1, self.l1)
        return (first - inside) * factors[:, None] + inside

    def _reweigh(self, l1: float, l2: float, ratio: float) -> None:
        """Change the penalty and the proximal term, and scale the duals' sums. The frequent features' weights stay."""
        old = self.setting
        self._set_penalty(l1, l2)
        for number, run in enumerate(self.sequences.table_runs(writes=True)):
            if number:
                run *= ratio
                continue
            first = self._first_rows(run)
            inside = first.clip(-old.l1, old.l1)
            wanted = (first - inside) * (old.inverses / self.setting.inverses)[:-1, None]
            wanted += inside * (l1 / (old.l1 or 1))
            first -= self.pulls
            run *= ratio
            self._hold(run, wanted)

    def _first_rows(self, run: np.ndarray) -> np.ndarray:
        return run[: self.pulls.size].reshape(self.pulls.shape)

    def _hold(self, run: np.ndarray, wanted: np.ndarray) -> None:
        """Given a table without pulls, choose those that make the frequent features' rows `wanted`."""
        first = self._first_rows(run)
        self.pulls[:] = (wanted - first) * (self.setting.inverses[:-1, None] != self.setting.inverses[-1])
        first += self.pulls

    def adapt(self, found: Certificate) -> None:
        """Tune the proximal term after an iteration that ended with this certificate."""
        least, self._least_gap = self._least_gap, min(found.gap, self._least_gap)
        steady = least * (0.9 if self._period > _FIRST_PERIOD else 0.4)
        if found.gap > 1.5 * least:  # z moves too often, and the weights swing
            self._period = min(2 * self._period, PASSES)
            self._least_period, self._least_gap = min(self._period, 1 / 2), found.gap
        elif self._mean_share < _LEAST_SHARE and self._proximal < _MOST_PROXIMAL and math.isfinite(least):
            self._proximal *= 2
            self._reweigh(self.l1, self.l2, 1.0)
        elif found.proximal_gap > found.gap / 2 and found.gap < steady < math.inf:  # the weights are waiting for z
            self._period = max(self._period / 2, self._least_period)

    def ascend(self) -> Generator[None, None, None]:
        """About PASSES visits a sequence. It pauses after each block, and may be closed there."""
        sequences = self.sequences
        for _ in range(sequences.sweeps if self._priority else 1 + sequences.sweeps // PASSES):
            priorities = 0.0
            with closing(sequences.blocks(self.random, writes=True)) as blocks:
                for block, duals, table in blocks:
                    self._step(block, duals, self._sample(duals.records), table)
                    priorities += _priorities(duals.records).sum()
                    yield
            self._priority = priorities / sequences.count

    def _sample(self, records: np.ndarray) -> np.ndarray:
        """Each sequence earns visits at its own rate, which spaces them more evenly than drawing them would."""
        if not self._priority:
            return self.random.permutation(len(records))
        rates = PASSES * (_UNIFORM + (1 - _UNIFORM) / self._priority * _priorities(records))
        credits = records[:, CREDIT] + np.minimum(rates, _MOST_VISITS) / self.sequences.sweeps
        counts = credits.astype(np.int64)
        records[:, CREDIT] = credits - counts
        return self.random.permutation(np.repeat(np.arange(len(records)), counts))

    def _step(self, block: SequenceBlock, duals: ChainDuals, order: np.ndarray, table: np.ndarray) -> None:
        period = math.ceil(self._period * self.sequences.count)
        self.visits += len(order)
        while len(order):
            count = max(period - self._since_centred, 0)
            visit(block, duals, order[:count], table, self.setting, self.sequences.buffers, STEP)
            self._since_centred, order = self._since_centred + len(order[:count]), order[count:]
            if self._since_centred >= period:
                recentre(table, self.pulls, self.l1, self.l2, self.setting.inverses)
                self._since_centred = 0

    def _visit_all(self, action: int) -> tuple[float, float]:
        """The loss, and the sum of the sequences' gaps."""
        loss = gap = priorities = shares = stepped = 0.0
        self.visits += self.sequences.count
        for block, duals, table in self.sequences.blocks(None, writes=action != EVALUATE):
            order = np.arange(len(duals.records))
            loss += visit(block, duals, order, table, self.setting, self.sequences.buffers, action)
            gap += duals.records[:, GAP].sum()
            priorities += _priorities(duals.records).sum()
            shares += duals.records[:, SHARE].sum()
            stepped += np.count_nonzero(duals.records[:, SHARE])
        self._priority, self._mean_share = priorities / self.sequences.count, shares / stepped if stepped else 1.0
        return loss, float(gap)

    def _measure(self) -> tuple[float, int, float]:
        sums = np.zeros(3)
        for number, run in enumerate(self.sequences.table_runs(writes=False)):
            pulls, inverses = self.pulls[: 0 if number else None], self.setting.inverses[-1 if number else 0 :]
            sums += measure(run, pulls, self.l1, self.l2, inverses, sums)
        return float(sums[0]), int(sums[1]), float(sums[2])

    def certify(self) -> Certificate:
        loss, gap = self._visit_all(EVALUATE)
        penalty, nonzeros, proximal_gap = self._measure()
        # The table drifts from the duals' sum by a rounding at each step, and most in the rows with large pulls.
        # The gap is wrong only by the square of that, over 2 l2.
        steps = np.minimum(self.sequences.squares, self.sequences.count) * (1 + self.visits / self.sequences.count)
        sizes = np.einsum("ij,ij->i", self.pulls, self.pulls)
        drift = float(np.finfo(self.dtype).eps) ** 2 / 12 * float((steps * sizes).sum()) / (2 * self.l2)
        rounding = _PRECISION[self.dtype.itemsize] * (loss + penalty + self.sequences.mass / 8)
        proximal_gap += 2 * math.sqrt(drift * max(proximal_gap, 0.0))
        return Certificate(loss + penalty, nonzeros, gap, proximal_gap, rounding + drift)


def _priorities(records: np.ndarray) -> np.ndarray:
    return np.maximum(records[:, GAP], 0.0) ** _POWER
