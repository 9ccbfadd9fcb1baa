"""Trust-region Newton: Steihaug's conjugate gradients, preconditioned by the Hessian's diagonal."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ooc.methods.newton_cg.descent import BlockVector, SmoothDescent, SmoothLoop, SmoothPoint, dot
from ooc.simd import LANES, fma, load, splat, store, total
from ooc_ingest.base.jit import kernel

# The whole diagonal is a poor preconditioner for sparse data: it spreads out the many eigenvalues that equal l2.
# A small share of it still evens out columns of very different sizes.
_DIAGONAL_SHARE = 0.003
_FORCING = 0.3  # conjugate gradients stop once the residual has shrunk to this share
_MOST_PRODUCTS = 250


class _Step(NamedTuple):
    slope: float  # gradient . step
    gain: float  # the decrease that the quadratic model promises
    length: float  # in the preconditioner's norm, as the radius is


class NewtonCG(SmoothDescent):
    """The preconditioner is M = l2 + share * the loss's diagonal."""

    products = True

    def __init__(self, loop: SmoothLoop, vectors: Sequence[BlockVector]) -> None:
        super().__init__(loop, vectors)
        self._direction, self._product, self._gradient, self._diagonal, self._step = vectors
        self._radius = 0.0

    @staticmethod
    def vectors(parameters: int) -> tuple[int, int]:
        return 5, 4

    @classmethod
    def load_kernels(cls, block: np.ndarray) -> None:
        super().load_kernels(block)
        _curvature(block, block, 1.0)
        _move_residual(block, block, block, block, 0.0, (1.0, 1.0))
        _move_and_turn(block, block, block, block, 0.0, 0.0, 1.0)

    def start(self, w: BlockVector) -> SmoothPoint:
        return self.loop.evaluate(w, self._gradient, self._diagonal)

    def step(self, point: SmoothPoint) -> SmoothPoint | None:
        step = self._solve_model(point)
        # A step that fails is shortened rather than thrown away with its products, as Nocedal and Yuan do.
        outcome = self.loop.backtrack(self._step, step.slope, self._direction, self._gradient, self._diagonal)
        if outcome is None:
            return None
        found, share = outcome
        agreement = (point.value - found.value) / step.gain
        if share < 1:
            self._radius = share * step.length
        elif step.gain > 4 * self.loop.objective.rounding(point.value) and agreement < 0.25:
            self._radius = step.length * 0.5
        elif agreement > 0.5:
            self._radius = max(self._radius, step.length * 2)
        # The new point lies in the direction's vector. Copying it home keeps the busy vectors where they are.
        self.loop.objective.sweep(lambda block: _copy(point.w, found.w, block))
        return found._replace(w=point.w)

    def _solve_model(self, point: SmoothPoint) -> _Step:
        """Minimise g.s + s.Hs / 2 within the radius. The gradient's vector becomes the residual, g + Hs."""
        loop, sweep, l2 = self.loop, self.loop.objective.sweep, self.loop.l2
        step, direction, product, residual = self._step, self._direction, self._product, self._gradient
        alpha = beta = 0.0

        def begin(block: int) -> Sequence[float]:
            with step.edit(block, keep=False) as s, direction.edit(block, keep=False) as d:
                s[:] = d[:] = 0
                r, diagonal = residual.read(block), self._diagonal.read(block)
                _move_and_turn(s, d, r, diagonal, 0.0, 0.0, l2)
                return (-dot(r, d),)

        def bend(block: int) -> Sequence[float]:
            return (_curvature(direction.read(block), product.read(block), loop.strength(block)),)

        def move_residual(block: int) -> Sequence[float]:
            with residual.edit(block) as r:
                others = direction.read(block), product.read(block), self._diagonal.read(block)
                return _move_residual(r, *others, alpha, (loop.strength(block), l2))

        def move_and_turn(block: int) -> Sequence[float]:
            with step.edit(block) as s, direction.edit(block) as d:
                _move_and_turn(s, d, residual.read(block), self._diagonal.read(block), alpha, beta, l2)
            return ()

        (size,) = sweep(begin).tolist()  # r M^-1 r
        first_size, slope, gain = size, 0.0, 0.0
        enough = loop.target * point.value * l2  # a squared gradient that certifies half the gap asked for
        ss, sd, dd = 0.0, 0.0, size  # products of the step and the direction under M, by their recurrences
        for _ in range(_MOST_PRODUCTS):
            loop.objective.multiply(point.w, direction, product)
            loop.passes += 1
            (curvature,) = sweep(bend).tolist()
            if not 0 < curvature < math.inf:
                break
            alpha = size / curvature
            self._radius = self._radius or alpha * math.sqrt(dd)  # at first, as far as the steepest descent goes
            if at_edge := ss + alpha * (2 * sd + alpha * dd) >= self._radius**2:
                alpha = (math.sqrt(sd * sd + dd * (self._radius**2 - ss)) - sd) / dd
            slope, gain = slope - alpha * size, gain + alpha * (size - alpha * curvature / 2)
            ss += alpha * (2 * sd + alpha * dd)
            previous, (size, squares) = size, (0.0, 0.0) if at_edge else sweep(move_residual).tolist()
            beta = size / previous
            sweep(move_and_turn)
            sd, dd = beta * (sd + alpha * dd), size + beta * beta * dd
            if size <= _FORCING**2 * first_size or squares <= enough or loop.out_of_time():
                break
        return _Step(slope, gain, math.sqrt(ss))


def _copy(target: BlockVector, source: BlockVector, block: int) -> Sequence[float]:
    with target.edit(block, keep=False) as values:
        values[:] = source.read(block)
    return ()


@kernel
def _curvature(direction: np.ndarray, product: np.ndarray, l2: float) -> float:
    sums = splat(np.empty(0), 0.0)
    for at in range(0, len(direction), LANES):
        d = load(direction, at)
        sums = fma(fma(d, l2, load(product, at)), d, sums)
    return total(sums)


@kernel
def _move_residual(
    residual: np.ndarray, direction: np.ndarray, product: np.ndarray, diagonal: np.ndarray, alpha: float, l2s: tuple
) -> tuple[float, float]:
    """r += alpha H d. Returns r M^-1 r and r.r. `l2s` are the l2 in H, which is 0 for an intercept, and that in M."""
    sums = squares = splat(np.empty(0), 0.0)
    for at in range(0, len(residual), LANES):
        r = fma(fma(load(direction, at), l2s[0], load(product, at)), alpha, load(residual, at))
        store(residual, at, r)
        sums = fma(r / fma(load(diagonal, at), _DIAGONAL_SHARE, l2s[1]), r, sums)
        squares = fma(r, r, squares)
    return total(sums), total(squares)


@kernel
def _move_and_turn(
    step: np.ndarray,
    direction: np.ndarray,
    residual: np.ndarray,
    diagonal: np.ndarray,
    alpha: float,
    beta: float,
    l2: float,
) -> None:
    """s += alpha d, and then d = beta d - M^-1 r."""
    for at in range(0, len(step), LANES):
        d = load(direction, at)
        store(step, at, fma(d, alpha, load(step, at)))
        store(direction, at, d * beta - load(residual, at) / fma(load(diagonal, at), _DIAGONAL_SHARE, l2))
