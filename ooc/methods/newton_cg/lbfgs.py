"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel, which goes over its history only twice a step."""

import math
from collections.abc import Sequence

import numpy as np

from ooc.methods.newton_cg.descent import BlockVector, SmoothDescent, SmoothLoop, SmoothPoint, combine, dot

_LONG_VECTOR = 1 << 20  # past this, going over the history costs more than a longer one saves


class LBFGS(SmoothDescent):
    """Takes L-BFGS steps, which is what Prox-QN comes to under L2 alone.

    Pair i of the history is a step s_i and the change y_i that it made to the gradient g, oldest first.
    """

    def __init__(self, loop: SmoothLoop, vectors: Sequence[BlockVector]) -> None:
        super().__init__(loop, vectors[::-1])
        self._pairs: list[tuple[BlockVector, BlockVector]] = []
        self._with_gradient = np.zeros((0, 2))  # [i] = s_i.g, y_i.g
        self._with_changes = np.zeros((0, 2, 0))  # [i, :, j] = s_i.y_j, y_i.y_j, for i <= j

    @staticmethod
    def vectors(parameters: int) -> tuple[int, int]:
        count = 2 + 2 * (5 if parameters > _LONG_VECTOR else 10)
        return count, count

    def start(self, w: BlockVector) -> SmoothPoint:
        return self.loop.evaluate(w, self.spare.pop())

    def resume(self, point: SmoothPoint) -> SmoothPoint:
        """The history still holds, but its products with the gradient don't."""

        def measure(block: int) -> Sequence[float]:
            g = point.gradient.read(block)
            return [dot(vector.read(block), g) for pair in self._pairs for vector in pair]

        if self._pairs:
            self._with_gradient = self.loop.objective.sweep(measure).reshape(-1, 2)
        return point

    def step(self, point: SmoothPoint) -> SmoothPoint | None:
        scale, factors = self._coefficients(point)
        terms = list(zip(factors.ravel().tolist(), (vector for pair in self._pairs for vector in pair), strict=True))
        if len(self.spare) < 3:  # the oldest pair serves for the last time
            self.spare += self._pairs.pop(0)
            self._with_gradient, self._with_changes = self._with_gradient[1:], self._with_changes[1:, :, 1:]
        step, gradient, trial = (self.spare.pop() for _ in range(3))

        def set_step(block: int) -> Sequence[float]:
            g = point.gradient.read(block)
            sums = g * scale
            for factor, vector in terms:
                combine(sums, 1.0, sums, factor, vector.read(block))
            with step.edit(block, keep=False) as values:
                values[:] = sums
            return (dot(sums, g),)

        (slope,) = self.loop.objective.sweep(set_step).tolist()
        outcome = self.loop.backtrack(step, slope, trial, gradient)
        if outcome is None:
            return None
        self._remember(step, point.gradient, *outcome)
        self.spare.append(point.w)
        return outcome[0]

    def _coefficients(self, point: SmoothPoint) -> tuple[float, np.ndarray]:
        """The step -H g as a multiple of g, and of each s_i and y_i."""
        if not self._pairs:  # the objective is at least 0, so the slope can't hold for longer than this
            return -min(point.value / point.gradient_squares, 1 / self.loop.l2), np.zeros((0, 2))
        sy, yy = self._with_changes[:, 0], self._with_changes[:, 1]
        yy = yy + np.triu(yy, 1).T
        gamma, (sg, yg) = float(sy[-1, -1] / yy[-1, -1]), self._with_gradient.T
        a, b = np.zeros((2, len(sg)))
        for i in reversed(range(len(sg))):
            a[i] = (sg[i] - sy[i] @ a) / sy[i, i]
        for i in range(len(sg)):
            b[i] = a[i] - (gamma * (yg[i] - yy[i] @ a) + sy[:, i] @ b) / sy[i, i]
        return -gamma, np.stack([-b, gamma * a], axis=1)

    def _remember(self, step: BlockVector, change: BlockVector, found: SmoothPoint, share: float) -> None:
        """`change` holds the old gradient. The older pairs' products with y follow from those with the two g."""

        def measure(block: int) -> Sequence[float]:
            g = found.gradient.read(block)
            older = [dot(vector.read(block), g) for pair in self._pairs for vector in pair]
            if share != 1:
                with step.edit(block) as s:
                    s *= share
            with change.edit(block) as y:
                combine(y, 1.0, g, -1.0, y)
                s = step.read(block)
                return *older, dot(s, g), dot(y, g), dot(s, y), dot(y, y)

        sums = self.loop.objective.sweep(measure).reshape(-1, 2)
        with_changes = np.pad(self._with_changes, [(0, 1), (0, 0), (0, 1)])
        with_changes[:-1, :, -1], with_changes[-1, :, -1] = sums[:-2] - self._with_gradient, sums[-1]
        self._pairs.append((step, change))
        self._with_gradient, self._with_changes = sums[:-1], with_changes
        if not 0 < sums[-1, 0] < math.inf:  # s.y >= l2 |s|^2, unless rounding has taken over
            self.spare += [vector for pair in self._pairs for vector in pair]
            self._pairs, self._with_gradient, self._with_changes = [], sums[:0], with_changes[:0, :, :0]
