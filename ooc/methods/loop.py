"""The outer loop of every solver: it keeps the counts and the clock, applies the limits, and reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ooc.methods.protocol import Iteration, Observer, Solution, Stopping, relative_gap
from ooc.model.weights import WeightBlock
from ooc_ingest.base import clock

STALLED = "rounding errors allow no further progress"
Verdict = tuple[bool, str]  # whether a run has converged, and why it stops


class Snapshot(NamedTuple):
    nonzeros: int
    working_set: int
    working_columns: int
    weights: Callable[[], Iterator[WeightBlock]]


class SolverLoop(ABC):
    """A subclass keeps `value`, `lower_bound` and the counts up to date, and calls `report` after each iteration."""

    def __init__(self, stopping: Stopping, observer: Observer | None) -> None:
        self.stopping, self.observer, self._began = stopping, observer, clock.now()
        self.target = stopping.tol if stopping.gap is None else stopping.gap  # the certified gap that ends a run
        self.epochs = self.iterations = self.reported_bytes = 0
        self.lower_bound = 0.0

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

    def report(self) -> None:
        value, _, read = self.totals()
        if self.observer is not None:
            now, place = self.snapshot(), (self.seconds, self.epochs, self.iterations)
            sizes = now.nonzeros, now.working_set, now.working_columns, read - self.reported_bytes
            self.observer(Iteration(*place, value, *sizes, min(self.lower_bound, value), now.weights))
        self.reported_bytes = read

    def run(self) -> Solution:
        while (verdict := self.advance()) is None:
            pass
        (value, evaluations, read), now = self.totals(), self.snapshot()
        sizes = now.nonzeros, self.features_kept(), now.working_columns
        counts = self.epochs, self.iterations, evaluations, read
        return Solution(value, min(self.lower_bound, value), *verdict, *sizes, *counts, now.weights)
