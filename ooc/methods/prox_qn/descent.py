"""A point on a working set, and the base class of the steps that lower the objective there."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ooc.methods.intercept_bound import balance
from ooc.methods.job import TrainingJob
from ooc.methods.prox_qn.blocks import Block, Result, lend, split
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.protocol import SparseObjective
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.penalties.base import Groups, Penalty
from ooc_ingest.base.budget import Budget

_FLOOR = 0.1  # of curvature, as a share of the penalty's pull on a weight
_RIDGE_FLOOR = 0.03  # and of l2, beside which a smaller curvature is only noise in the model's scale


@dataclass
class Point:
    """Where a solver stands. The arrays are over the working set."""

    objective: SparseObjective
    penalty: Penalty
    working: WorkingSet
    w: np.ndarray
    loss: float = 0.0
    value: float = 0.0  # with the penalty
    gradient: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curvature: np.ndarray = field(default_factory=lambda: np.zeros(0))
    evaluations: int = 0
    map: Callable[..., Iterable[Any]] = map  # runs a task on each item, perhaps on threads; results come in order

    def __len__(self) -> int:
        return len(self.w)

    @property
    def has_intercept(self) -> bool:
        return bool(self.objective.groups.free.any())

    def lend(self, blocks: list[Block]) -> None:
        units, free = self.objective.units, self.objective.groups.free
        lend(blocks, w=self.w, gradient=self.gradient, curvature=self.curvature, units=units, free=free)

    def each(self, task: Callable[[Block], Result]) -> Iterable[Result]:
        """A task's results for each block of the arrays."""
        self.lend(blocks := split(self.objective.groups.indptr))
        return self.map(task, blocks) if len(blocks) > 1 else map(task, blocks)

    def narrow(self, keep: np.ndarray) -> None:
        """Drop the pairs outside a mask, here and in the objective."""
        self.working = self.working.subset(keep)
        self.w, self.gradient, self.curvature = self.w[keep], self.gradient[keep], self.curvature[keep]
        self.objective.narrow(self.working)

    def refresh(self) -> None:
        """Evaluate at w."""
        self.loss, self.gradient, curvature = self.objective.evaluate(self.w, True)
        assert curvature is not None
        self.curvature, self.value = curvature, self.loss + self.penalty.value(self.w, self.objective.groups)
        self.evaluations += 1

    def solve_intercept(self, target: float, out_of_time: Callable[[], bool] = bool) -> float:
        """Move the unpenalised weights to their best. Returns what a bound within `target` must give up for them."""
        free = self.objective.groups.free

        def evaluate(b: np.ndarray) -> tuple[float, np.ndarray]:
            self.w, before = self.w.copy(), self.loss
            self.w[free] = b
            self.loss, self.gradient, _ = self.objective.evaluate(self.w)
            self.value, self.evaluations = self.value + self.loss - before, self.evaluations + 1
            return self.loss, self.gradient[free]

        start = self.w[free], self.loss, self.gradient[free], self.curvature[free]
        return balance(evaluate, start, self.objective.rounding(self.value), target * self.value / 8, out_of_time)

    def violation(self) -> np.ndarray:
        return self.penalty.violation(self.w, self.gradient, self.objective.groups)

    def stiffness(self) -> np.ndarray:
        return stiffness(self.penalty, self.curvature, self.objective.units, self.working.indptr)


def stiffness(penalty: Penalty, curvature: np.ndarray, units: np.ndarray, indptr: np.ndarray) -> np.ndarray:
    """The Hessian's diagonal, with a floor: where the loss is flat now, it won't be once a weight has moved."""
    pull: float | np.ndarray = penalty.l1 if penalty.fused else sum(penalty.named.values())
    if penalty.grouped:
        sizes = np.diff(indptr)
        pull = np.repeat(pull + penalty.group / np.sqrt(sizes) + penalty.linf / sizes, sizes)
    return curvature + _RIDGE_FLOOR * penalty.l2 + np.multiply(_FLOOR * pull, units, dtype=np.float64)


def worth_keeping(
    working: WorkingSet, w: np.ndarray, gradient: np.ndarray, bar: Penalty | None, groups: Groups
) -> np.ndarray:
    """A mask of the support, the weights that no scan sees, and those whose gradient passes the penalty `bar`."""
    keep = (w != 0) | groups.free
    keep[working.feature_pairs :] = True
    if bar is not None:
        keep |= bar.excess(gradient, groups) != 0
    return keep


class Descent(ABC):
    """Takes steps on a fixed working set. `EpochLoop` chooses the working sets, and decides when to stop."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)

    @classmethod
    def on(cls, objective: Any, job: TrainingJob) -> "Descent":
        """The descent for one solve of a StoreObjective."""
        return cls(job.options.seed)

    @staticmethod
    def plan(make: Callable[[Budget], Plan], job: TrainingJob, itemsize: int) -> Plan:
        """`make` plans the working set's memory. A descent that holds arrays of its own gives it a smaller budget."""
        return make(job.budget)

    @abstractmethod
    def step(self, point: Point) -> bool:
        """Move the point, and bring its loss, value and gradient up to date. False if no step helps."""

    def follow(self, sources: np.ndarray) -> None:  # noqa: B027 - a descent without memory needn't
        """The working set has changed: pair i was pair sources[i], or is new where that is -1."""
