"""The penalty: a sum of terms, each with its strength."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooc.penalties.fused import FUSED, group_violations, violations
from ooc.penalties.term import Term
from ooc.registry import PENALTIES


class Groups(NamedTuple):
    """How a vector of weights divides into features."""

    indptr: np.ndarray  # int64 [features + 1]; no feature is empty
    free: np.ndarray  # bool [weights]: those left unpenalised, a whole feature at a time

    @classmethod
    def even(cls, count: int, size: int) -> Groups:
        return cls(np.arange(count + 1) * size, np.zeros(count * size, np.bool_))

    def penalised(self, w: np.ndarray) -> np.ndarray:
        return np.where(self.free, 0.0, w) if self.free.any() else w


class Outside(NamedTuple):
    """How far the gradient of the weights left out of a working set lies beyond what keeps them at zero."""

    gauge: float = 1.0  # dividing that gradient by this brings it within the penalty's reach
    squares: float = 0.0  # its squared distance from that reach, or an upper bound


class Penalty:
    """Takes each term's strength by its name, as in `Penalty(l1=1, l2=0.5)`.

    A sum of the four built-in terms is `fused`: kernels solve for it exactly. Any other goes through each term's prox.
    """

    def __init__(self, **strengths: float) -> None:
        self.named = {name: float(strength) for name, strength in strengths.items() if strength}
        self._terms: list[tuple[float, Term]] = [(size, PENALTIES[name]()) for name, size in self.named.items()]
        self.l1, self.l2, self.group, self.linf = (self.named.get(name, 0.0) for name in FUSED)
        self.strengths = self.l1, self.l2, self.group, self.linf
        self.fused = self.named.keys() <= {*FUSED}
        self.sparse = not self.named.keys() <= {"l2"}  # it is solved on a working set
        self.grouped = not self.named.keys() <= {"l1", "l2"}  # a feature's weights enter and leave that set together

    def times(self, factor: float) -> Penalty:
        return Penalty(**{name: factor * strength for name, strength in self.named.items()})

    def value(self, w: np.ndarray, groups: Groups) -> float:
        return sum(size * term.values(groups.penalised(w), groups.indptr).sum() for size, term in self._terms)

    def change(self, w: np.ndarray, x: np.ndarray, groups: Groups) -> float:
        """value(x) - value(w), without the rounding of two large sums."""
        w, x = groups.penalised(w), groups.penalised(x)
        return sum(size * term.change(w, x, groups.indptr) for size, term in self._terms)

    def prox(self, v: np.ndarray, groups: Groups, steps: np.ndarray) -> np.ndarray:
        """argmin_w sum_k (w_k - v_k)^2 / (2 steps_k) + penalty(w), by Dykstra's alternation of the terms' own."""
        w = groups.penalised(v)
        pulls, noise = np.zeros((len(self._terms), len(v))), 1e-14 * np.abs(w).max(initial=0)
        for _ in range(1000):
            moved = 0.0
            for (size, term), pull in zip(self._terms, pulls, strict=True):
                last, w = w, term.prox(w + pull, groups.indptr, size * steps)
                pull += last - w
                moved = max(moved, np.abs(last - w).max(initial=0))
            if moved <= noise or len(pulls) == 1:
                break
        return np.where(groups.free, v, np.where(np.abs(w) > 10 * noise, w, 0.0))

    def violation(self, w: np.ndarray, gradient: np.ndarray, groups: Groups) -> np.ndarray:
        """The shortest vector in gradient + the penalty's subdifferential at w. It is 0 only at the optimum."""
        if not self.fused:  # the slope of a tiny proximal step
            step = (
                1e-6 * (np.abs(groups.penalised(w)).max(initial=0) or 1e-6) / (np.abs(gradient).max(initial=0) or 1.0)
            )
            return (w - self.prox(w - step * gradient, groups, np.full(len(w), step))) / step
        result = np.empty_like(w)
        if self.grouped:
            group_violations(w, gradient, groups.indptr, self.strengths, result)
        else:
            violations(w, gradient, *self.strengths[:2], result)
        np.copyto(result, gradient, where=groups.free)
        return result

    def excess(self, gradient: np.ndarray, groups: Groups) -> np.ndarray:
        """What is left of a gradient after the penalty's pull at zero. Where it is 0, a zero weight stays."""
        return self.violation(np.zeros(len(gradient)), gradient, groups)

    def radius(self, sizes: np.ndarray | int) -> np.ndarray | float:
        """The length up to which any gradient on a group of this size leaves it at zero. It is never quite 0."""
        return sum((size * term.radius(sizes) for size, term in self._terms), 1e-100)

    def gauge(self, gradient: np.ndarray, groups: Groups) -> float:
        """A number, 1 at least, that a gradient may be divided by to leave no excess."""
        squares = self.excess(gradient, groups) ** 2
        if self.grouped:
            squares = np.add.reduceat(squares, groups.indptr[:-1])
        return 1 + (np.sqrt(squares) / self.radius(np.diff(groups.indptr) if self.grouped else 1)).max(initial=0)
