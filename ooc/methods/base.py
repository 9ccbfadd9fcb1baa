"""What a training method declares. The engine, tuning, the manual's table and the tests know methods only by this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from ooc.methods.job import Trainer, TrainingJob
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.registry import LOSSES, METHODS, Registered
from ooc_ingest.store import Store


class Request(NamedTuple):
    """The facts that decide whether a method can train a model at all."""

    model: str
    penalty: Penalty
    labels: int
    intercept: bool
    on_workers: bool

    @classmethod
    def of(cls, options: TrainOptions, store: Store) -> Request:
        """`options.model` must not be "auto"."""
        return cls(
            model=options.model,
            penalty=Penalty(**options.penalty),
            labels=len(store.labels),
            intercept=options.intercept,
            on_workers=bool(options.workers or options.scheduler),
        )


class Method(Registered, ABC):
    """A way to train. Each is declared in the file `method.py` of its folder, as `class X(Method, name="x")`.

    Every `method.py` is imported in order to choose one, so it imports its kernels only in `warm_up` and `trainer`.
    """

    registry = METHODS
    solver: ClassVar[str]  # its name under --solver and in results; by default, its own name

    # What it accepts.
    models: ClassVar[tuple[str, ...] | None] = None  # None: every loss
    takes_intercept: ClassVar[bool] = True
    uses_workers: ClassVar[bool] = False

    # Of the methods that are likely to be quick on a job, the one with the lowest rank is tried first.
    rank: ClassVar[int] = 0

    # What the engine does for it.
    reads_columns: ClassVar[bool] = False  # it needs a copy of the store whose rows are already scaled
    prunes: ClassVar[bool] = False  # it applies --prune itself, so that it never holds the small weights
    keeps_few_weights: ClassVar[bool] = False  # of a dense warm start, it is given only the largest weights
    starts_from_model: ClassVar[bool] = False  # its start is a whole SavedModel of its own kind, and not weights
    finds_largest_factor: ClassVar[bool] = False  # it implements `largest_factor`

    def __init_subclass__(cls, name: str | None = None, solver: str | None = None) -> None:
        super().__init_subclass__(name)
        if name is not None:
            cls.solver = solver or name

    def trains(self, model: str) -> bool:
        return model in (self.models or LOSSES.names())

    def refusal(self, request: Request) -> str | None:
        """Why it can't train this model, in words that follow "--solver NAME". None if it can."""
        if not self.trains(request.model):
            return f"can't train a {request.model} model"
        if reason := self.penalty_refusal(request.penalty):
            return reason
        if request.intercept and not self.takes_intercept:
            return "can't leave an --intercept unpenalised, though it takes --bias"
        if request.on_workers and not self.uses_workers:
            return f"trains a {request.model} model in one process, without --workers or --scheduler"
        return None

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        """The part of `refusal` that concerns the penalty."""
        return None

    def with_defaults(self, options: TrainOptions, store: Store) -> TrainOptions:
        """The options, with the defaults of a model that only this method trains."""
        return options

    def is_quick(self, job: TrainingJob) -> bool:
        """Whether it is likely to beat the methods of higher rank. If not, it runs only when --solver names it."""
        return False

    def updates(self, job: TrainingJob) -> bool:
        """Whether it keeps `job.state`, so that the next run costs only as much as the data has changed."""
        return False

    def precision(self, job: TrainingJob) -> type:
        """The type that it starts to compute in. The later calls find it in `job.dtype`."""
        return job.dtype

    def warm_up(self, job: TrainingJob) -> None:
        """Load or compile its kernels, so that the memory plan counts what they take."""

    @abstractmethod
    def trainer(self, job: TrainingJob) -> Trainer:
        """Plan the memory, and return a trainer that keeps to the plan.

        A job that can't fit raises BudgetError here, before the rows are loaded, since the caller may try another.
        """

    def scratch_bytes(self, job: TrainingJob) -> tuple[int, int]:
        """The least and the most that the rows take in scratch files. Either may be negative, for none."""
        return 0, 0

    def can_reweigh(self, trainer: Trainer) -> bool:
        """Whether `reweigh` can spare this trainer loading its rows again."""
        return False

    def reweigh(self, trainer: Trainer, job: TrainingJob) -> None:
        """Give the trainer a job that differs only in the factors of the columns under tf-idf, and in --prune."""
        raise NotImplementedError

    def largest_factor(self, trainer: Trainer) -> float:
        """The least multiple of the job's penalty that gives the zero model. A path starts there."""
        raise NotImplementedError


def all_methods() -> list[Method]:
    """Every registered method, in order of rank."""
    return sorted((METHODS[name]() for name in METHODS.names()), key=lambda method: method.rank)
