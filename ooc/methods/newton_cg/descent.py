"""What the solvers for a pure L2 penalty share: the objective that they see, a line search, and when to stop."""

import bisect
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import numpy as np

from ooc.methods.intercept_bound import balance
from ooc.methods.loop import STALLED, Snapshot, SolverLoop, Verdict
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.model.weights import WeightBlock
from ooc.simd import LANES, absolute, fma, load, splat, store, total, where_positive
from ooc_ingest.base.jit import kernel

_SUFFICIENT = 1e-4  # the share of the decrease that the slope promises which a step must give
_LEAST_WINDOW = 20  # passes over which progress is judged


class BlockVector(Protocol):
    """A number for each weight, a block at a time. A block's length is a multiple of LANES."""

    def read(self, block: int) -> np.ndarray: ...

    def edit(self, block: int, keep: bool = True) -> AbstractContextManager[np.ndarray]:
        """A block to change. Without `keep`, all of it must be set."""


class SmoothObjective(Protocol):
    """A loss, without the penalty."""

    columns: int
    parameters: int
    intercept: int | None  # the block whose weights are unpenalised

    @property
    def bytes_read(self) -> int: ...

    def sweep(self, task: Callable[[int], Sequence[float]]) -> np.ndarray:
        """Call `task` on every block, and add up what it returns."""

    def evaluate(self, w: BlockVector, gradient: BlockVector, diagonal: BlockVector | None) -> float:
        """The loss. It sets `gradient`; with `diagonal` it sets the Hessian's too, and `multiply` may follow."""

    def multiply(self, w: BlockVector, direction: BlockVector, product: BlockVector) -> None:
        """Set `product` to the Hessian times `direction`, at the point `w` that was evaluated last."""

    def rounding(self, value: float) -> float:
        """About how far rounding may move an objective of this size."""

    def blocks(self, w: BlockVector) -> Iterator[WeightBlock]:
        """Weights as a model holds them."""

    def features_kept(self, w: BlockVector) -> int:
        """The features with a weight that is not 0."""


class SmoothPoint(NamedTuple):
    """Weights, with the objective and gradient there. Both include the penalty."""

    w: BlockVector
    gradient: BlockVector
    value: float
    gradient_squares: float
    nonzeros: int


class _OneBlock:
    """A BlockVector that keeps a single block, and drops what is written to the others."""

    def __init__(self, like: BlockVector, block: int) -> None:
        self._like, self._block, self._values = like, block, np.zeros_like(like.read(block))

    def read(self, block: int) -> np.ndarray:
        return self._values if block == self._block else np.zeros_like(self._like.read(block))

    def edit(self, block: int, keep: bool = True) -> AbstractContextManager[np.ndarray]:
        return nullcontext(self.read(block))


class SmoothDescent(ABC):
    """A solver for a pure L2 penalty. It works in the `vectors` that it is lent, of which the busiest come first."""

    products = False  # whether it asks for Hessian-vector products

    def __init__(self, loop: "SmoothLoop", vectors: Sequence[BlockVector]) -> None:
        self.loop, self.spare = loop, list(vectors)

    @staticmethod
    @abstractmethod
    def vectors(parameters: int) -> tuple[int, int]:
        """How many vectors it needs besides w, and how many of those every pass works on."""

    @classmethod
    def load_kernels(cls, block: np.ndarray) -> None:
        """Call every kernel once, so that compiling is over before memory is planned."""
        dot(block, block)
        combine(block, 0.0, block, 0.0, block)
        _add_penalty(block, block, 0.0)

    @abstractmethod
    def start(self, w: BlockVector) -> SmoothPoint: ...

    def resume(self, point: SmoothPoint) -> SmoothPoint:
        """Go on from the last point, which the loop has moved within its vectors."""
        return self.start(point.w)

    @abstractmethod
    def step(self, point: SmoothPoint) -> SmoothPoint | None:
        """A better point, or None if there is none. Only in that case is `point.w` still valid."""


class SmoothLoop(SolverLoop):
    """Minimises loss + l2 / 2 |w|^2. After a run it may start again on an objective of higher precision."""

    def __init__(self, l2: float, stopping: Stopping, observer: Observer | None) -> None:
        super().__init__(stopping, observer)
        self.l2 = l2
        self.passes = self.earlier_bytes = 0  # passes are gradients and Hessian-vector products
        self._intercept_passes = 0  # apart, since they say nothing of the solver's rate

    def strength(self, block: int) -> float:
        return 0.0 if block == self.objective.intercept else self.l2

    def minimise(self, objective: SmoothObjective, descent: SmoothDescent, w: BlockVector) -> Solution:
        self.objective, self.descent = objective, descent
        self.point = descent.start(w)
        self._balanced, self._hopeful_gap = False, self.target / 2
        self._history = [(self.passes, self.point.value, self.point.gradient_squares)]
        try:
            return self.run()
        finally:
            del self.descent, self.point  # their vectors go now, and not at the next garbage collection

    def advance(self) -> Verdict | None:
        verdict, point = self.certified() or self._settled() or self.limit(), self.point
        hopeful = point.gradient_squares / (2 * self.l2) <= self._hopeful_gap * point.value
        if (verdict or hopeful) and self._solve_intercept():
            return None
        if verdict:
            return verdict
        if self._balanced:
            self.point, self._balanced = self.descent.resume(point), False
        found = self.descent.step(self.point) if 0 < self.point.gradient_squares < np.inf else None
        if found is None:
            self._solve_intercept()
            return self.certified() or (False, STALLED)
        self.point = found
        self.epochs = self.iterations = self.iterations + 1
        self._history.append((self.passes, found.value, min(found.gradient_squares, self._history[-1][2])))
        self.report()
        return None

    def totals(self) -> tuple[float, int, int]:
        return self.point.value, self.passes + self._intercept_passes, self.earlier_bytes + self.objective.bytes_read

    def snapshot(self) -> Snapshot:
        weights = functools.partial(self.objective.blocks, self.point.w)
        return Snapshot(self.point.nonzeros, self.objective.parameters, self.objective.columns, weights)

    def features_kept(self) -> int:
        return self.objective.features_kept(self.point.w)

    def evaluate(self, w: BlockVector, gradient: BlockVector, diagonal: BlockVector | None = None) -> SmoothPoint:
        loss = self.objective.evaluate(w, gradient, diagonal)
        self.passes += 1

        def add_penalty(block: int) -> Sequence[float]:
            with gradient.edit(block) as values:
                squares, *others = _add_penalty(w.read(block), values, self.strength(block))
            return self.strength(block) * squares, *others

        squares, gradient_squares, nonzeros = self.objective.sweep(add_penalty).tolist()
        point = SmoothPoint(w, gradient, loss + squares / 2, gradient_squares, int(nonzeros))
        if self.objective.intercept is None:
            self._raise_bound(point, 0.0)
        return point

    def _raise_bound(self, point: SmoothPoint, charge: float) -> None:
        # The objective is l2-strongly convex. This is the bound loss - w.g - conjugate(-g), without its cancellation.
        bound = point.value - point.gradient_squares / (2 * self.l2) - self.objective.rounding(point.value) - charge
        if bound > self.lower_bound:
            self.lower_bound = bound

    def _solve_intercept(self) -> bool:
        """Move the intercept to its best, and take a bound there. False if there is nothing to do, or no time."""
        block, (w, gradient, *_), passes = self.objective.intercept, self.point, self.passes
        if block is None or self._balanced or self.out_of_time():
            return False

        def evaluate(b: np.ndarray, diagonal: BlockVector | None = None) -> tuple[float, np.ndarray]:
            with w.edit(block) as values:
                values[:] = b
            self.point = self.evaluate(w, gradient, diagonal)
            return self.point.value, gradient.read(block).astype(np.float64)

        b, diagonal = w.read(block).astype(np.float64), _OneBlock(w, block)
        value, slope = evaluate(b, diagonal)
        start, rounding = (b, value, slope, diagonal.read(block).astype(np.float64)), self.objective.rounding(value)
        charge = balance(evaluate, start, rounding, self.target * value / 8, self.out_of_time)
        self._raise_bound(self.point, charge)
        self.passes, self._intercept_passes = passes, self._intercept_passes + self.passes - passes
        self._balanced, self._hopeful_gap = True, self._hopeful_gap / 4
        return True

    def backtrack(self, step: BlockVector, slope: float, *found_in: BlockVector) -> tuple[SmoothPoint, float] | None:
        """Shorten a step, whose directional derivative is `slope`, until it helps. Returns the share taken too.

        `found_in` are the vectors for the new point, as `evaluate` takes them.
        """
        point, (trial, gradient, *_) = self.point, found_in
        share, rounding = 1.0, self.objective.rounding(point.value)

        def move(block: int) -> Sequence[float]:
            with trial.edit(block, keep=False) as values:
                combine(values, 1.0, point.w.read(block), share, step.read(block))
            return ()

        for _ in range(40 if slope < 0 else 0):
            self.objective.sweep(move)
            found = self.evaluate(*found_in)
            rise = found.value - point.value
            if -share * slope < 4 * rounding and rise < 4 * rounding:  # too small to see, so go by the slopes
                (ahead,) = self.objective.sweep(lambda block: (dot(step.read(block), gradient.read(block)),))
                rise = share * (slope + ahead) / 2
            if rise <= _SUFFICIENT * share * slope:
                return found, share
            lowest = -slope * share / (2 * (rise - slope * share))  # of the parabola; NaN after an overflow
            share *= min(lowest, 0.5) if lowest > 0.1 else 0.1
        return None

    def _settled(self) -> Verdict | None:
        stopping, point, history = self.stopping, self.point, self._history
        # Under a weak penalty the bound trails. If the error falls at least as 1 / passes^2, what is left of it
        # is less than twice the gain over the last quarter of the passes.
        window = max(_LEAST_WINDOW, (self.passes - history[0][0]) // 4)
        earlier = min(bisect.bisect_right(history, (self.passes - window, np.inf)) - 1, len(history) - 3)
        if earlier >= 0:
            _, value, gradient_squares = history[earlier]
            gain, rounding = value - point.value, self.objective.rounding(point.value)
            # An intercept and a column far from 0 make a narrow valley, where slow progress is no sign of the end.
            near = self.objective.intercept is None or point.gradient_squares <= 0.1 * self.l2 * point.value
            is_slow = stopping.gap is None and near and 2 * (gain + rounding) <= stopping.tol * point.value
            if is_slow and (verdict := self.settled("the objective has settled within --tol")):
                return verdict
            if gain <= rounding and history[-1][2] >= gradient_squares:
                return False, STALLED
        return None


@kernel
def dot(x: np.ndarray, y: np.ndarray) -> float:
    sums = splat(np.empty(0), 0.0)
    for at in range(0, len(x), LANES):
        sums = fma(load(x, at), load(y, at), sums)
    return total(sums)


@kernel
def combine(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """out = a x + b y. Either may be `out` itself."""
    for at in range(0, len(out), LANES):
        store(out, at, load(x, at) * a + load(y, at) * b)


@kernel
def _add_penalty(w: np.ndarray, gradient: np.ndarray, l2: float) -> tuple[float, float, float]:
    """Returns |w|^2, |gradient|^2 and the number of weights that are not 0."""
    squares = gradient_squares = nonzeros = splat(np.empty(0), 0.0)
    for at in range(0, len(w), LANES):
        weight = load(w, at)
        slope = fma(weight, l2, load(gradient, at))
        store(gradient, at, slope)
        squares, gradient_squares = fma(weight, weight, squares), fma(slope, slope, gradient_squares)
        nonzeros += where_positive(absolute(weight), 1.0, 0.0)
    return total(squares), total(gradient_squares), total(nonzeros)
