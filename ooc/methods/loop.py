"""The outer loop of a solver that has all its weights at once: its counts, clock, limits and reports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ooc.methods.protocol import UNCERTIFIED, WIDEST_GAP, Iteration, Observer, Solution, Stopping, relative_gap
from ooc.model.weights import WeightBlock
from ooc_ingest.base import clock

STALLED = "rounding errors allow no further progress"
_MOST_BY_EFFORT = 0.3
Verdict = tuple[bool, str]  # whether a run has converged, and why it stops


class Snapshot(NamedTuple):
    nonzeros: int
    working_set: int
    working_columns: int
    weights: Callable[[], Iterator[WeightBlock]]


class SolverLoop(ABC):
    """A subclass keeps `value`, `lower_bound` and the counts up to date, and calls `report` after each iteration."""

    # For estimating the share of a solve that is done.
    usual_evaluations = 150
    fewest_judged = 3  # iterations, whose gain stands in for the error

    def __init__(self, stopping: Stopping, observer: Observer | None) -> None:
        self.stopping, self.observer, self._began = stopping, observer, clock.now()
        self.target = stopping.tol if stopping.gap is None else stopping.gap  # the certified gap that ends a run
        self.epochs = self.iterations = self.reported_bytes = 0
        self.lower_bound = 0.0
        self._values: list[float] = []  # the objective at each report
        self._done = 0.0
        self._last_evaluation: int | None = None  # that a solve which has settled with a wide gap may go on to

    def continue_from(self, earlier: "SolverLoop") -> None:
        """Go on with another loop's clock, counts and bound."""
        self._began, self.lower_bound = earlier._began, earlier.lower_bound
        self.epochs, self.iterations = earlier.epochs, earlier.iterations

    @abstractmethod
    def advance(self) -> Verdict | None:
        """Do an epoch, or say why the run ends."""

    @abstractmethod
    def totals(self) -> tuple[float, int, int]:
        """The objective's value now, and the evaluations and bytes read so far."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def features_kept(self) -> int: ...

    @property
    def seconds(self) -> float:
        return clock.now() - self._began

    def out_of_time(self) -> bool:
        return self.stopping.limit_reached(0, self.seconds) is not None

    def limit(self) -> Verdict | None:
        reason = self.stopping.limit_reached(self.iterations, self.seconds)
        return None if reason is None else (False, reason)

    def certified(self) -> Verdict | None:
        if relative_gap(self.totals()[0], self.lower_bound) <= self.target:
            return True, f"the certified gap is within {'--tol' if self.stopping.gap is None else '--gap'}"
        return None

    def settled(self, reason: str) -> Verdict | None:
        """The verdict once progress is too slow to matter.

        Slow progress in a narrow valley looks the same. So while the gap is wide the solve goes on, for about as
        long again, and then ends without having converged.
        """
        value, evaluations, _ = self.totals()
        if relative_gap(value, self.lower_bound) <= WIDEST_GAP:
            return True, reason
        self._last_evaluation = self._last_evaluation or 2 * evaluations + 100
        return (False, UNCERTIFIED) if evaluations >= self._last_evaluation else None

    def report(self) -> None:
        value, evaluations, read = self.totals()
        self._values.append(value)
        if self.observer is not None:
            now = self.snapshot()
            used = self.stopping.share_used(self.iterations, self.seconds)
            estimate = share_done(self._relative_error(), self.target, evaluations / self.usual_evaluations)
            self._done = max(self._done, used, estimate)
            iteration = Iteration(
                seconds=self.seconds,
                epoch=self.epochs,
                iteration=self.iterations,
                objective=value,
                nonzeros=now.nonzeros,
                working_set=now.working_set,
                working_columns=now.working_columns,
                bytes_read=read - self.reported_bytes,
                lower_bound=min(self.lower_bound, value),
                weights=now.weights,
                done=self._done,
            )
            self.observer(iteration)
        self.reported_bytes = read

    def _relative_error(self) -> float:
        """The certified gap. While that trails, what the last third of the iterations gained stands in for it."""
        value, window = self._values[-1], max(len(self._values) // 3, self.fewest_judged)
        gap = relative_gap(value, self.lower_bound)
        if len(self._values) <= window or self.stopping.gap is not None or self._values[-1 - window] <= value:
            return gap
        return min(gap, relative_gap(self._values[-1 - window], value))

    def run(self) -> Solution:
        while (verdict := self.advance()) is None:
            pass
        converged, reason = verdict
        value, evaluations, read = self.totals()
        now = self.snapshot()
        return Solution(
            objective=value,
            lower_bound=min(self.lower_bound, value),
            converged=converged,
            stop_reason=reason,
            nonzeros=now.nonzeros,
            features_kept=self.features_kept(),
            working_columns=now.working_columns,
            epochs=self.epochs,
            iterations=self.iterations,
            evaluations=evaluations,
            bytes_read=read,
            weights=now.weights,
        )


def share_done(error: float, target: float, effort: float) -> float:
    """Estimate the share of a solve's time that has passed, once its relative error has fallen from 1 to `error`.

    Each digit takes longer than the last, so it is the square of the share of the digits. The error says little at
    first, so `effort` stands in then: the work so far, as a share of what a usual solve takes. It is always below 1.
    """
    digits = math.log(error) / math.log(target) if 0 < error < 1 and target < 1 else 0.0
    return min(max(digits**2, min(effort, _MOST_BY_EFFORT)), 0.99)
