"""What a trainer is given, and what it must offer."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ooc.data.problem import Problem
from ooc.execution.threads import Threads
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.model.header import ModelHeader
from ooc.model.weights import WeightBlock
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.progress import Progress

Start = Callable[[], Iterable[WeightBlock]]  # gives the weights to start from, afresh at each call


@dataclass(frozen=True)
class TrainingJob:
    store: Any  # a Dataset, or for the methods that go by column a Store with the same rows
    problem: Problem
    header: ModelHeader
    penalty: Penalty  # each solve may use any multiple of it
    solver: str
    options: TrainOptions
    budget: Budget  # of this process
    threads: Threads
    scratch: Path
    dtype: type
    parameters: int
    mass: float  # the rows' total weight
    longest: int  # the rows of the longest sequence
    cluster: Any  # None without dask
    progress: Progress
    state: Any = None  # the SolverState of --update, which the trainer reads and replaces
    method: Any = None  # the Method, once it is chosen
    # Benchmarks turn these off, to measure what each is worth.
    shrinking: bool = True
    cache_marginals: bool = True

    @property
    def has_values(self) -> bool:
        """Whether any stored value differs from 1."""
        return any(segment.has_values for segment in self.store.segments)

    @property
    def training_size(self) -> tuple[int, int]:
        """About how many rows and non-zeros are not held out."""
        share = 1 - (self.options.valid_fraction or 0.0)
        return int(share * self.store.rows), int(share * self.store.nonzeros)


class Trainer(Protocol):
    """Solves one job for any multiple of its penalty. `Method.trainer` makes it."""

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        """What is written in `folder`, which may not exist yet, is still there when a killed run is repeated."""
