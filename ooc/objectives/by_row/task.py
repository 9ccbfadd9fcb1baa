"""Some blocks of labels to solve, and what comes of each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ooc.penalties.base import Penalty
from ooc.solvers.dual.schedule import CONVERGED


@dataclass(frozen=True)
class BlockTask:
    blocks: list[np.ndarray]  # each one's outputs, ascending
    starts: Sequence[Iterable[np.ndarray]] | None  # each one's weights to start from, as entries of the table
    penalty: Penalty
    tol: float
    most_sweeps: int | None
    seconds: float | None  # for them all
    prune: float


@dataclass(frozen=True)
class BlockResult:
    labels: list[int]
    objective: float
    lower_bound: float
    outcome: int  # as `schedule` names them
    sweeps: int
    checks: int
    active: int  # rows
    out_of_time: bool = False
    estimated: bool = False  # the objective is from a sample of the rows

    @classmethod
    def of(cls, labels: np.ndarray, schedule: Any, hurried: bool = False, estimated: bool = False) -> BlockResult:
        values = (schedule[name].item() for name in ("objective", "lower_bound", "next", "sweeps", "checks", "active"))
        return cls(labels.tolist(), *values, hurried and bool(schedule["next"] != CONVERGED), estimated)  # type: ignore[call-arg,arg-type]


Entries = Callable[[], Iterator[tuple[int, np.ndarray]]]  # runs of weights, each with its block's first label


class TaskListener(Protocol):
    def add(self, block: int, entries: np.ndarray) -> None:
        """Take a run of a finished block's weights. Their columns are ranks, and ascend."""

    def tick(self, running: list[BlockResult], weights: Entries) -> None:
        """Called several times a second, with the unfinished blocks' state. It may raise, to end the task."""
