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
class TaskTime:
    """A task's part of --max-time."""

    seconds: float = math.inf  # for all of its blocks
    whole: float = math.inf  # the seconds that are left for all tasks
    unsolved_weights: int | None = None  # with no time to solve them: the most weights that a label may be given


@dataclass(frozen=True)
class BlockTask:
    blocks: list[np.ndarray]  # the outputs of each, ascending
    starts: Sequence[Iterable[np.ndarray]] | None  # for each block, runs of weights by column of the table
    penalty: Penalty
    tol: float
    most_sweeps: int | None
    time: TaskTime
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
    start_objective: float = math.nan  # of the weights that it started from, if that was measured
    gap_estimate: float = math.inf  # of a block that is still running, for showing progress

    @classmethod
    def of(cls, labels: np.ndarray, schedule: Any, was_cut_short: bool = False, estimated: bool = False) -> BlockResult:
        """Make a result from the state of a dual solver's schedule."""
        return cls(
            labels=labels.tolist(),
            objective=float(schedule["objective"]),
            lower_bound=float(schedule["lower_bound"]),
            outcome=int(schedule["next"]),
            sweeps=int(schedule["sweeps"]),
            checks=int(schedule["checks"]),
            active=int(schedule["active"]),
            out_of_time=was_cut_short and bool(schedule["next"] != CONVERGED),
            estimated=estimated,
            gap_estimate=float(schedule["estimate"]),
        )

    @property
    def improves_on_start(self) -> bool:
        """Whether its weights are known to be at least as good as those that it started from."""
        return self.outcome == CONVERGED or (not self.estimated and self.objective <= self.start_objective)


WeightRuns = Callable[[], Iterator[tuple[int, np.ndarray]]]  # runs of weights, each with its block's first label


class TaskListener(Protocol):
    def add(self, block: int, entries: np.ndarray) -> None:
        """Take a run of a finished block's weights. Their columns are ranks, and ascend."""

    def tick(self, running: list[BlockResult], weights: WeightRuns) -> None:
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
