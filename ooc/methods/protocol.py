"""What passes between a trainer and its caller."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc.model.weights import WeightBlock

WIDEST_GAP = 0.5  # a solve whose certified gap is wider has not converged, however little it still gains
UNCERTIFIED = "progress has all but stopped, but the certified gap is still wide"


@dataclass(frozen=True)
class Stopping:
    tol: float = 1e-4
    gap: float | None = None
    max_iter: int | None = None
    max_time: float | None = None

    def limit_reached(self, iterations: int, seconds: float) -> str | None:
        if self.max_iter is not None and iterations >= self.max_iter:
            return f"reached --max-iter {self.max_iter}"
        if self.max_time is not None and seconds >= self.max_time:
            return "reached --max-time"
        return None

    def share_used(self, iterations: int, seconds: float) -> float:
        """The share that has been used of whichever limit is nearest."""
        pairs = (iterations, self.max_iter), (seconds, self.max_time)
        return min(max((used / limit for used, limit in pairs if limit), default=0.0), 1.0)


@dataclass(frozen=True)
class Iteration:
    seconds: float
    epoch: int
    iteration: int
    objective: float
    nonzeros: int
    working_set: int
    working_columns: int
    bytes_read: int
    lower_bound: float
    weights: Callable[[], Iterator[WeightBlock]] | None  # valid until the observer returns
    done: float = 0.0  # an estimate of the share of the solve's time that has passed; 0 if there is none


@dataclass(frozen=True)
class Solution:
    objective: float
    lower_bound: float
    converged: bool
    stop_reason: str
    nonzeros: int
    features_kept: int
    working_columns: int
    epochs: int
    iterations: int
    evaluations: int
    bytes_read: int
    weights: Callable[[], Iterator[WeightBlock]]  # valid until the next solve
    parts: Callable[[], Iterable[tuple[str, np.ndarray]]] = tuple  # further parts of the model file
    extra: dict[str, Any] | None = None  # for its header
    is_estimate: bool = False  # whether the objective and the bound come from a sample of the rows
    has_scaling: bool = False  # whether `parts` has the table of idf already
    early: Solution | None = None  # a model from before the held-out rows were trained on, if the method made one

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.lower_bound)


Observer = Callable[[Iteration], None]


def relative_gap(objective: float, lower_bound: float) -> float:
    return max(objective - lower_bound, 0.0) / objective if objective > 0 else 0.0
