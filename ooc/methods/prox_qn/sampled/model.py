"""The model of the loss that the sampled solver steps on: the sampled softmax, and three convex terms for each weight.

For a move d of a weight whose column has the typical value u, with t = u d:

- The sample misses m of the gradient. That is probability on leaves that it didn't draw, which grows exponentially with
  their scores. So the term is (|m| / u) (exp(t sign(m)) - 1). It is bounded below, as m d would not be.
- A multiple of cosh(t) - 1 - t^2 / 2 keeps a move within a few units. Further on, a leaf too unlikely to be drawn can
  take over all of a column's rows, and the next model would swing back as far.
- A quadratic damping.
"""

import math
from collections.abc import Callable

import numpy as np

from ooc.methods.prox_qn.descent import Point
from ooc.methods.prox_qn.protocol import Evaluation
from ooc.methods.prox_qn.sampled.candidates import Candidates
from ooc.methods.prox_qn.sampled.softmax import SampledSoftmax
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Penalty
from ooc_ingest.base.jit import lean_kernel

_WALL = 1.0  # times l1 / u
_LARGEST_EXPONENT = 40.0
_CHUNK = 1 << 14


class CorrectedModel:
    """Implements SampledModel. At its centre it has the loss's own value and gradient."""

    def __init__(
        self,
        softmax: SampledSoftmax,
        centre: Point,
        scale: np.ndarray,
        damping: float,
        propose: Callable[[SampledSoftmax, np.ndarray, Candidates], Pairs],
    ) -> None:
        objective = centre.objective
        self.groups, self.units, self.rounding = objective.groups, objective.units, objective.rounding
        self._softmax, self._scale, self._propose, self.close = softmax, scale, propose, softmax.close
        self._w, self._loss, self._strengths = centre.w, centre.loss, (_WALL * centre.penalty.l1, damping)
        sums = softmax.evaluate(np.zeros(len(scale)), True)[1]
        self._missing = centre.gradient - sums[0] * scale
        self.curvature = sums[1] * scale * scale + (np.abs(self._missing) + damping) * self.units

    def evaluate(self, w: np.ndarray, curvature: bool = False) -> Evaluation:
        change = w - self._w
        loss, sums = self._softmax.evaluate(change * self._scale, curvature)

        def correct(start: int) -> float:
            stop = min(start + _CHUNK, len(w))
            return _correct(change, self._missing, self.units, self._scale, *self._strengths, start, stop, sums)

        loss += self._loss + sum(self._softmax.shard.map(correct, range(0, len(w), _CHUNK)))
        return Evaluation(loss, sums[0].copy(), sums[1].copy()) if curvature else Evaluation(loss, sums[0], None)

    def propose(self, w: np.ndarray, known: WorkingSet, penalty: Penalty, limit: int) -> Pairs:
        return self._propose(self._softmax, (w - self._w) * self._scale, Candidates(known, penalty, limit))


@lean_kernel
def _correct(
    change: np.ndarray,
    missing: np.ndarray,
    units: np.ndarray,
    scale: np.ndarray,
    wall: float,
    damping: float,
    start: int,
    stop: int,
    sums: np.ndarray,
) -> float:
    """Scale the sample's gradient and curvature, and add those of the three terms. Returns the terms' sum."""
    loss = 0.0
    for j in range(start, stop):
        t = min(max(change[j] * units[j], -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        up = math.exp(t) if t != 0 else 1.0
        down = 1 / up
        grown, cosh = up if missing[j] > 0 else down, (up + down) / 2
        loss += (abs(missing[j]) * (grown - 1) + wall * (cosh - 1 - t * t / 2) + damping * t * t / 2) / units[j]
        sums[0, j] = sums[0, j] * scale[j] + missing[j] * grown + wall * ((up - down) / 2 - t) + damping * t
        if len(sums) > 1:
            sums[1, j] = sums[1, j] * scale[j] ** 2 + (abs(missing[j]) * grown + wall * (cosh - 1) + damping) * units[j]
    return loss
