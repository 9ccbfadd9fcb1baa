"""l1 |w|_1 + l2/2 |w|_2^2 + group sum_j |W_j|_2 + linf sum_j |W_j|_inf, where `indptr` delimits the groups W_j."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.jit import kernel


class Outside(NamedTuple):
    """How far the gradient of the weights left out of a working set lies beyond what keeps them at zero."""

    gauge: float = 1.0  # dividing that gradient by this brings it within the penalty's reach
    squares: float = 0.0  # its squared distance from that reach, or an upper bound


@dataclass(frozen=True)
class Penalty:
    l1: float = 0.0
    l2: float = 0.0
    group: float = 0.0
    linf: float = 0.0

    @property
    def grouped(self) -> bool:
        return self.group > 0 or self.linf > 0

    @property
    def sparse(self) -> bool:
        return self.l1 > 0 or self.grouped

    @property
    def strengths(self) -> tuple[float, float, float, float]:
        """As kernels take them."""
        return float(self.l1), float(self.l2), float(self.group), float(self.linf)

    def times(self, factor: float) -> Penalty:
        return Penalty(*(factor * strength for strength in self.strengths))

    def value(self, w: np.ndarray, indptr: np.ndarray) -> float:
        return _value(w, indptr, self.strengths) if self.grouped else self.l1 * np.abs(w).sum() + self.l2 / 2 * (w @ w)

    def change(self, w: np.ndarray, x: np.ndarray, indptr: np.ndarray) -> float:
        """value(x) - value(w), without the rounding of two large sums."""
        if not self.grouped:
            return self.l1 * (np.abs(x) - np.abs(w)).sum() + (self.l2 / 2 * (x - w) @ (x + w) if self.l2 else 0)
        squares = np.add.reduceat((x - w) * (x + w), indptr[:-1])
        lengths = sum(np.sqrt(np.add.reduceat(v * v, indptr[:-1])) for v in (w, x))
        before, after = (np.maximum.reduceat(np.abs(v), indptr[:-1]) for v in (w, x))
        by_group = self.group * squares / np.maximum(lengths, 1e-300) + self.linf * (after - before)
        return by_group.sum() + Penalty(self.l1, self.l2).change(w, x, indptr)

    def prox(self, v: np.ndarray, indptr: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """argmin_w |W_j - V_j|^2 / (2 steps[j]) + penalty, group by group."""
        result = v.copy()
        _prox_groups(result, indptr, steps, self.strengths)
        return result

    def excess(self, gradient: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        """What is left of a gradient after the penalty's pull at zero: where it is 0, a zero weight stays."""
        if not self.grouped:
            return gradient - np.clip(gradient, -self.l1, self.l1)
        return Penalty(self.l1, 0, self.group, self.linf).prox(gradient, indptr, np.ones(len(indptr) - 1))

    def violation(self, w: np.ndarray, gradient: np.ndarray, indptr: np.ndarray) -> np.ndarray:
        """The shortest vector in gradient + the penalty's subdifferential at w. It is 0 only at the optimum."""
        result = np.empty_like(w)
        _violations(w, gradient, indptr, self.strengths, result)
        return result

    def radius(self, sizes: np.ndarray | int) -> np.ndarray | float:
        """The length up to which any gradient on a group of this size leaves it at zero."""
        return self.l1 + self.group + self.linf / np.sqrt(sizes)

    def lower_bound(
        self, loss: float, w: np.ndarray, gradient: np.ndarray, indptr: np.ndarray, outside: Outside
    ) -> float:
        """A value that the optimum can't be below, from a convex loss >= 0 and its gradient at any point.

        The loss is at least s (loss + gradient . (x - w)) for s in [0, 1]. Adding the penalty and minimising over x
        leaves s (loss - w . gradient) if s * gradient is within the penalty's reach, and with l2, for s = 1,
        loss - w . gradient - |excess|^2 / (2 l2).
        """
        intercept, excess = loss - w @ gradient, self.excess(gradient, indptr)
        bound = intercept - (excess @ excess + outside.squares) / (2 * self.l2) if self.l2 else 0.0
        if self.sparse:
            if self.grouped:
                starts, sizes = indptr[:-1][np.diff(indptr) > 0], np.diff(indptr)[np.diff(indptr) > 0]
                beyond = np.sqrt(np.add.reduceat(excess**2, starts)) / self.radius(sizes)
            else:
                beyond = np.abs(excess) / self.l1
            bound = max(bound, intercept / max(1 + beyond.max(initial=0), outside.gauge))
        return max(float(bound), 0.0)


@kernel
def group_value(w: np.ndarray, strengths: tuple[float, float, float, float]) -> float:
    l1, l2, group, linf = strengths
    size = squares = top = 0.0
    for value in w:
        size += abs(value)
        squares += value * value
        top = max(top, abs(value))
    return l1 * size + l2 / 2 * squares + group * math.sqrt(squares) + linf * top


@kernel
def _value(w: np.ndarray, indptr: np.ndarray, strengths: tuple[float, float, float, float]) -> float:
    value = 0.0
    for j in range(len(indptr) - 1):
        value += group_value(w[indptr[j] : indptr[j + 1]], strengths)
    return value


@kernel
def group_prox(v: np.ndarray, step: float, strengths: tuple[float, float, float, float]) -> None:
    """The proximal operator of one group, in place: those of l1, linf, group and l2 compose, in that order."""
    l1, l2, group, linf = strengths
    size = 0.0
    for k in range(len(v)):
        v[k] -= min(max(v[k], -step * l1), step * l1)
        size += abs(v[k])
    if linf > 0:
        # Clip at the level with sum (|v| - level)+ = step * linf. Newton's method from below ends on it exactly.
        level, above = 0.0, -1
        while size > step * linf:
            mass, count = 0.0, 0
            for value in v:
                if abs(value) > level:
                    mass, count = mass + abs(value), count + 1
            if count in (above, 0):
                break
            level, above = max(level, (mass - step * linf) / count), count
        for k in range(len(v)):
            v[k] = min(max(v[k], -level), level)
    factor = 1 / (1 + step * l2)
    if group > 0:
        squares = 0.0
        for value in v:
            squares += value * value
        factor *= 1 - step * group / max(math.sqrt(squares), step * group)
    for k in range(len(v)):
        v[k] *= factor


@kernel
def _prox_groups(
    v: np.ndarray, indptr: np.ndarray, steps: np.ndarray, strengths: tuple[float, float, float, float]
) -> None:
    for j in range(len(indptr) - 1):
        group_prox(v[indptr[j] : indptr[j + 1]], steps[j], strengths)


@kernel
def group_violation(
    w: np.ndarray, gradient: np.ndarray, strengths: tuple[float, float, float, float], out: np.ndarray
) -> None:
    l1, l2, group, linf = strengths
    squares = top = 0.0
    for value in w:
        squares += value * value
        top = max(top, abs(value))
    if top == 0:
        for k in range(len(w)):
            out[k] = gradient[k]
        group_prox(out, 1.0, (l1, 0.0, group, linf))
        return
    pull = l2 + group / math.sqrt(squares)
    for k in range(len(w)):
        if w[k] == 0:
            out[k] = gradient[k] - min(max(gradient[k], -l1), l1)
        else:
            out[k] = gradient[k] + pull * w[k] + math.copysign(l1, w[k])
    if linf > 0:
        # The largest weights share a pull of linf in all: project what they lack onto that simplex.
        tie = top * (1 - 1e-9)
        level, above = -math.inf, -1
        while True:
            mass, count = 0.0, 0
            for k in range(len(w)):
                lack = -math.copysign(1.0, w[k]) * out[k]
                if abs(w[k]) >= tie and lack > level:
                    mass, count = mass + lack, count + 1
            if count in (above, 0):
                break
            level, above = max(level, (mass - linf) / count), count
        for k in range(len(w)):
            if abs(w[k]) >= tie:
                sign = math.copysign(1.0, w[k])
                out[k] += sign * max(-sign * out[k] - level, 0.0)


@kernel
def _violations(
    w: np.ndarray,
    gradient: np.ndarray,
    indptr: np.ndarray,
    strengths: tuple[float, float, float, float],
    out: np.ndarray,
) -> None:
    l1, l2, group, linf = strengths
    if group == 0 and linf == 0:
        for k in range(len(w)):
            pull = -min(max(gradient[k], -l1), l1) if w[k] == 0 else math.copysign(l1, w[k])
            out[k] = gradient[k] + pull + l2 * w[k]
        return
    for j in range(len(indptr) - 1):
        start, stop = indptr[j], indptr[j + 1]
        group_violation(w[start:stop], gradient[start:stop], strengths, out[start:stop])
