"""Adds up the state of all the label blocks, finished or not, for reports."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ooc.methods.label_blocks.task import BlockResult
from ooc.methods.loop import share_done

_USUAL_SWEEPS = 25


class Totals(NamedTuple):
    objective: float
    lower_bound: float
    sweeps: int
    checks: int
    done: float  # the share of the work


class Tally:
    """A label counts as it was at its last check, and before the first as having no weights.

    `counts` has each label's rows. A block's work grows as the power `cost_exponent` of its labels' rows.
    """

    def __init__(self, loss: str, counts: np.ndarray, cost_exponent: float, mass: float, tol: float) -> None:
        self._counts, self._cost_exponent, self._tol = counts, cost_exponent, tol
        row_loss = {"ovr-hinge": 1.0, "logistic": math.log(2), "softmax": math.log(len(counts)) / len(counts)}[loss]
        self._objective_at_zero = row_loss * mass  # of one label
        self._running: dict[int, BlockResult] = {}
        self._first_gaps: dict[int, float] = {}
        self._finished = Totals(0.0, 0.0, 0, 0, 0.0)
        self._label_shares = self._shares_of_work()
        self._done = 0.0
        self.finished_labels = 0

    def work_of(self, labels: Any) -> float:
        return float(self._counts[labels].sum() + 1) ** self._cost_exponent

    def _shares_of_work(self) -> np.ndarray:
        """Labels of like frequency share a block, so a label's own count stands for its block's."""
        work = (self._counts + 1.0) ** self._cost_exponent
        return work / work.sum()

    def observe(self, running: list[BlockResult]) -> bool:
        """Note the state of some unfinished blocks. Returns whether any has had a check since it was last noted."""
        has_new_check = False
        for result in running:
            block = result.labels[0]
            has_new_check |= result.checks > (self._running[block].checks if block in self._running else 0)
            self._running[block] = result
            if 0 < result.gap_estimate < math.inf:
                self._first_gaps.setdefault(block, result.gap_estimate)
        return has_new_check

    def finish(self, result: BlockResult) -> None:
        self._running.pop(result.labels[0], None)
        self._finished = self._with(self._finished, result, done=1.0)
        self.finished_labels += len(result.labels)

    def running(self) -> list[BlockResult]:
        return list(self._running.values())

    def totals(self) -> Totals:
        totals, unchecked = self._finished, len(self._counts) - self.finished_labels
        for result in self.running():
            first_gap = self._first_gaps.get(result.labels[0])
            error = result.gap_estimate / first_gap if first_gap else 1.0
            done = share_done(error, self._tol, result.sweeps / _USUAL_SWEEPS)
            totals = self._with(totals, result, done)
            unchecked -= len(result.labels) if result.checks else 0
        self._done = max(self._done, totals.done)  # a block's gap may rise, but the share that is shown doesn't fall
        return totals._replace(objective=totals.objective + unchecked * self._objective_at_zero, done=self._done)

    def _with(self, totals: Totals, result: BlockResult, done: float) -> Totals:
        has_objective = result.checks or done == 1
        return Totals(
            objective=totals.objective + (result.objective if has_objective else 0.0),
            lower_bound=totals.lower_bound + (result.lower_bound if has_objective else 0.0),
            sweeps=totals.sweeps + result.sweeps,
            checks=totals.checks + result.checks,
            done=totals.done + done * float(self._label_shares[result.labels].sum()),
        )
