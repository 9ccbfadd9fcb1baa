"""Some blocks of labels to solve, and what comes of each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ooc.data.rows import Columns
from ooc.execution.threads import Threads
from ooc.methods.dual_cd.schedule import CONVERGED
from ooc.penalties.base import Penalty

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset


@dataclass(frozen=True)
class Allowance:
    """A task's part of --max-time."""

    seconds: float = math.inf  # for all of its blocks
    whole: float = math.inf  # that is left for all tasks
    unsolved_weights: int | None = None  # with no time to solve them: the most weights that a label may be given


@dataclass(frozen=True)
class BlockTask:
    blocks: list[np.ndarray]  # each one's outputs, ascending
    starts: Sequence[Iterable[np.ndarray]] | None  # each one's weights to start from, as entries of the table
    penalty: Penalty
    tol: float
    most_sweeps: int | None
    time: Allowance
    prune: float
    gap: float | None = None  # if the certified gap must be within it, and an estimate won't do


@dataclass(frozen=True)
class BlockResult:
    labels: list[int]
    objective: float
    lower_bound: float
    outcome: int  # as `schedule` names them
    sweeps: int
    checks: int
    active: int  # rows for the dual solver, and otherwise columns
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


class BlockSource(Protocol):
    """A store's data, loaded for a solver. Threads may solve tasks at once, unless the plan has `row_blocks`."""

    @property
    def bytes_read(self) -> int: ...

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]: ...


class Loader(Protocol):
    """What a process needs, besides the store, to solve tasks. It is sent to dask workers."""

    def columns(self, store: Dataset) -> Columns:
        """Load the kernels, and number the store's columns."""

    def load(
        self, store: Dataset, columns: Columns, scratch: Path, threads: Threads, tick: Callable[[], None]
    ) -> BlockSource: ...
