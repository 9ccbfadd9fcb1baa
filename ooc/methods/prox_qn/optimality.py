"""How near a point is to the optimum, by its gradient."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from ooc.methods.prox_qn.blocks import Block, Result
from ooc.methods.prox_qn.descent import stiffness
from ooc.penalties.base import Outside, Penalty


class Evaluated(Protocol):
    """A point in memory or on scratch."""

    penalty: Penalty
    loss: float

    def each(self, task: Callable[[Block], Result]) -> Iterable[Result]: ...


class Violation(NamedTuple):
    total: float  # sum |violation|
    weighted: float  # sum |violation| |w|
    squares: float  # sum violation^2


def violation(point: Evaluated) -> Violation:
    def sums(block: Block) -> tuple[float, float, float]:
        w = block["w"]
        sizes = np.abs(point.penalty.violation(w, block["gradient"], block.groups))
        return sizes.sum(), sizes @ np.abs(w), sizes @ sizes

    return Violation(*np.sum([(0.0, 0.0, 0.0), *point.each(sums)], axis=0))


def separate_gains(point: Evaluated) -> float:
    """Twice the sum of what each weight would gain by moving alone."""

    def gain(block: Block) -> float:
        found = point.penalty.violation(block["w"], block["gradient"], block.groups)
        return found @ (found / stiffness(point.penalty, block["curvature"], block["units"], block["indptr"]))

    return sum(point.each(gain))


def lower_bound(point: Evaluated, outside: Outside) -> float:
    """A value that the optimum can't be below, from a convex loss >= 0 and its gradient g at any point w.

    For s in [0, 1], the loss at x is at least s (loss + g . (x - w)). Adding the penalty and minimising over x leaves
    s (loss - w . g) - |excess of s g|^2 / (2 l2). Without l2, s must be small enough to leave no excess. With it, two
    are tried: 1, and the s that leaves none of g + l2 w. The gradient of unpenalised weights is taken to be 0.
    """
    penalty = point.penalty

    def measure(block: Block) -> tuple[float, float]:
        groups, w = block.groups, block["w"]
        gradient = groups.penalised(block["gradient"])
        return w @ gradient, penalty.gauge(gradient + penalty.l2 * groups.penalised(w), groups)

    def bound(share: float, beyond: float) -> float:
        def squares(block: Block) -> float:
            excess = penalty.excess(share * block.groups.penalised(block["gradient"]), block.groups)
            return excess @ excess

        return share * at_zero - (sum(point.each(squares)) + beyond) / (2 * penalty.l2)

    products, gauges = zip((0.0, outside.gauge), *point.each(measure), strict=True)
    at_zero, share = point.loss - sum(products), 1 / max(gauges)
    bounds = [bound(share, 0), bound(1, outside.squares)] if penalty.l2 else [share * at_zero]
    return float(max(*bounds, 0.0))
