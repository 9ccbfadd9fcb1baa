"""What a descent on a working set asks of the objective that it minimises."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ooc.methods.prox_qn.blocks import Block
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Groups, Outside, Penalty


class Evaluation(NamedTuple):
    loss: float
    gradient: np.ndarray  # float64, over the working set
    curvature: np.ndarray | None  # the Hessian's diagonal, or an estimate of it


class Scan(NamedTuple):
    entering: Pairs  # the strongest violators, and some that nearly are
    outside: Outside  # all the others


class SpilledObjective(Protocol):
    """A SparseObjective whose working set is on scratch. Weights go in and out as named arrays of its blocks."""

    blocks: list[Block]  # in key order
    block_pairs: int  # about the most that a block should have

    def block(self, working: WorkingSet, w: np.ndarray) -> Block: ...

    def select(self, blocks: list[Block]) -> None: ...

    def map(self, task: Callable[[Block], Any], blocks: list[Block]) -> Iterable[Any]: ...

    def rounding(self, loss: float) -> float: ...

    def evaluate(self, at: str, results: tuple[str, ...]) -> float:
        """The loss. `results` names the gradient and, if that is wanted, the curvature."""

    def scan(self, penalty: Penalty, limit: int, overdue: Callable[[], bool] = bool) -> Scan | None: ...

    def switch_to_float64(self) -> bool: ...

    def weights(self) -> Iterator[WeightBlock]: ...


class SparseObjective(Protocol):
    """A loss of the weights in a working set, with every other weight at zero."""

    capacity: int  # the most pairs that a working set may have in memory
    rows: int
    group_size: int  # the most pairs that a column has
    units: np.ndarray  # for each pair, the size of a typical value in its column
    groups: Groups  # of the working set

    @property
    def spilled(self) -> SpilledObjective | None:
        """Its working set on scratch, once that has outgrown memory."""

    @property
    def bytes_read(self) -> int: ...

    def rounding(self, loss: float) -> float:
        """About how far rounding may have moved a loss of this size."""

    def map(self, task: Callable[[Block], Any], blocks: list[Block]) -> Iterable[Any]:
        """Run a task on each block, on the run's threads. Results come in order."""

    def room(self, working: WorkingSet) -> int:
        """How many more pairs like its own a working set could take in memory. Below 0 if it doesn't fit."""

    def spill(self, working: WorkingSet, w: np.ndarray) -> SpilledObjective:
        """Go on with these weights on scratch, for the rest of the solve. They have yet to be selected."""

    def first_pairs(self, penalty: Penalty, limit: int) -> Pairs:
        """Likely members of the optimum's support, found without a pass over the columns."""

    def select(self, working: WorkingSet) -> None:
        """Change to any working set."""

    def narrow(self, working: WorkingSet) -> None:
        """Change to a subset of the present working set."""

    def evaluate(self, w: np.ndarray, curvature: bool = False) -> Evaluation: ...

    def scan(self, w: np.ndarray, penalty: Penalty, limit: int, overdue: Callable[[], bool] = bool) -> Scan | None:
        """Look at the gradient of every weight outside the working set, and propose up to `limit` of them.

        It gives up, with None, once `overdue` is true.
        """

    def switch_to_float64(self) -> bool:
        """Compute more precisely from now on. False if that is not possible."""

    def blocks(self, working: WorkingSet, w: np.ndarray) -> Iterator[WeightBlock]:
        """Weights as a model holds them."""
