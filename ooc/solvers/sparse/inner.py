"""Prox-QN's inner problem: the x that minimises g . d + d' B d / 2 + penalty(x), where d = x - w.

Randomised coordinate descent solves it, but slowly along just the flat directions that B has learnt. So it starts
from a few Newton steps. With B = D + V J V' and u = J V' d, the answer is x(u) = prox_D(w - (g + V u) / D), which
leaves 32 equations J u = V' (x(u) - w), however many weights there are.

Those kernels know the fused penalties. Any other is left to accelerated proximal gradient steps on the model.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ooc.penalties.base import Groups, Penalty
from ooc.penalties.fused import UNPENALISED, Strengths, group_prox
from ooc.simd import LANES, aligned_zeros, fma, load, splat, store, total
from ooc.solvers.sparse.curvature import RANK, SIGNS, QuadraticModel, add_gram
from ooc_ingest.base.jit import inlined, kernel

_GRADIENT_STEPS = 50
_NEWTON_STEPS = 10
_RUN = 16  # blocks that a sweep takes in order; the runs are shuffled


class _Subproblem(NamedTuple):
    diagonal: np.ndarray
    factors: np.ndarray
    w: np.ndarray
    gradient: np.ndarray
    groups: np.ndarray  # their indptr, or empty to go weight by weight
    free: np.ndarray
    strengths: Strengths


def minimise(
    model: QuadraticModel, w: np.ndarray, gradient: np.ndarray, penalty: Penalty, groups: Groups, random: Generator
) -> np.ndarray:
    """Under a group penalty the diagonal must be constant within each of `groups`."""
    blocks = groups.indptr if penalty.grouped else groups.indptr[:0]
    problem = _Subproblem(*model, w, gradient, blocks, groups.free, penalty.strengths)
    if not penalty.fused:
        return _proximal_gradient(problem, penalty, groups)
    x, settled = _newton(problem, penalty, groups)
    runs = -(-(len(groups.indptr) - 1 if penalty.grouped else len(w)) // _RUN)
    pull = SIGNS * _project(model.factors, x, w)
    for _ in range(1 if settled else 5):
        _sweep(problem, random.permutation(runs), pull, x)
    return x


def _proximal_gradient(problem: _Subproblem, penalty: Penalty, groups: Groups) -> np.ndarray:
    """FISTA in the metric of D. A step that doesn't gain is dropped, with the momentum."""
    diagonal, factors, w, gradient, *_ = problem
    gram = np.zeros((RANK, RANK))
    add_gram(factors, 1 / diagonal, 1 / diagonal, gram)
    steps = 1 / (diagonal * (1 + np.linalg.eigvalsh(gram[:LANES, :LANES])[-1]))
    x, slope, ahead, slope_ahead, streak = w, gradient, w, gradient, 0
    for _ in range(_GRADIENT_STEPS):
        trial = penalty.prox(ahead - steps * slope_ahead, groups, steps)
        found = gradient + diagonal * (trial - w) + factors @ (SIGNS * _project(factors, trial, w)).astype(np.float32)
        if (slope + found) @ (trial - x) / 2 + penalty.change(x, trial, groups) >= 0:
            trial, found, streak = x, slope, -1
        momentum, streak = max(streak, 0) / (streak + 3), streak + 1
        ahead, slope_ahead, x, slope = trial + momentum * (trial - x), found + momentum * (found - slope), trial, found
    return x


def _newton(problem: _Subproblem, penalty: Penalty, groups: Groups) -> tuple[np.ndarray, bool]:
    """The best point that Newton's method meets, w at worst, and whether the method settled."""
    factors, w = problem.factors, problem.w
    best, best_value, start = w.copy(), 0.0, penalty.value(w, groups)
    u, jacobian, counted = np.zeros(RANK), np.diag(SIGNS), np.zeros(len(w))
    for _ in range(_NEWTON_STEPS):
        x, slopes = np.empty_like(w), np.empty_like(w)
        value = _respond(problem, u.astype(np.float32), x, slopes)
        projected = _project(factors, x, w)
        value += (SIGNS * projected) @ projected / 2 + penalty.value(x, groups) - start
        settled = best_value < 0 and abs(value - best_value) <= -0.01 * best_value
        if value < best_value:
            best, best_value = x, value
        if settled:
            return best, True
        whole = jacobian
        if penalty.grouped:
            norms = (len(groups.indptr) - 1) * ((penalty.group > 0) + (penalty.linf > 0))
            rows = aligned_zeros((norms, RANK), np.float32)
            _group_slopes(problem, x, slopes, rows)
            whole = np.zeros((RANK, RANK))
            add_gram(rows, np.ones(len(rows)), np.ones(len(rows)), whole)
        change, counted = slopes - counted, slopes
        add_gram(factors, change, change, jacobian)
        try:
            u -= np.linalg.solve(whole + jacobian if penalty.grouped else jacobian, SIGNS * u - projected)
        except np.linalg.LinAlgError:
            break
    return best, False


@inlined
def _dot(factors: np.ndarray, j: int, u: np.ndarray) -> float:
    return total(fma(load(factors, j * RANK), load(u, 0), load(factors, j * RANK + LANES) * load(u, LANES)))


@kernel
def _respond(problem: _Subproblem, u: np.ndarray, x: np.ndarray, slopes: np.ndarray) -> float:
    """Fill in x(u) and, without groups, -dx / d(V u). Returns g . d + d' D d / 2."""
    diagonal, factors, w, gradient, groups, free, strengths = problem
    for j in range(len(w)):
        x[j] = w[j] * diagonal[j] - gradient[j] - _dot(factors, j, u)
    if len(groups):
        for group in range(len(groups) - 1):
            start, stop, step = groups[group], groups[group + 1], 1 / diagonal[groups[group]]
            for j in range(start, stop):
                x[j] *= step
            group_prox(x[start:stop], step, UNPENALISED if free[start] else strengths)
    else:
        for j in range(len(w)):
            l1, l2 = strengths[0] * (not free[j]), strengths[1] * (not free[j])
            slope = 1 / (diagonal[j] + l2)
            x[j] = (x[j] - min(max(x[j], -l1), l1)) * slope
            slopes[j] = slope if x[j] != 0 else 0.0
    value = 0.0
    for j in range(len(w)):
        value += (gradient[j] + diagonal[j] * (x[j] - w[j]) / 2) * (x[j] - w[j])
    return value


@kernel
def _project(factors: np.ndarray, x: np.ndarray, w: np.ndarray) -> np.ndarray:
    """V' (x - w)."""
    result = np.zeros(RANK)
    for first in range(0, len(w), 256):
        low = high = splat(factors, 0.0)
        for j in range(first, min(first + 256, len(w))):
            low = fma(load(factors, j * RANK), x[j] - w[j], low)
            high = fma(load(factors, j * RANK + LANES), x[j] - w[j], high)
        store(result, 0, load(result, 0) + low)
        store(result, LANES, load(result, LANES) + high)
    return result


@inlined
def _add_row(factors: np.ndarray, j: int, low: float, high: float, out: np.ndarray, at: int) -> None:
    store(out, at, fma(load(factors, j * RANK), low, load(out, at)))
    store(out, at + LANES, fma(load(factors, j * RANK + LANES), high, load(out, at + LANES)))


@kernel
def _group_slopes(problem: _Subproblem, x: np.ndarray, slopes: np.ndarray, rows: np.ndarray) -> None:
    # A group's -dx / d(V u) is diag(slopes) plus z z' for each norm: `group` shrinks less along x than across it,
    # and `linf` moves the clipped weights together. `rows` gets each V' z.
    (diagonal, factors, _, _, groups, free, strengths), row = problem, 0
    for number in range(len(groups) - 1):
        start, stop = groups[number], groups[number + 1]
        _, l2, group, linf = UNPENALISED if free[start] else strengths
        squares, top, clipped = 0.0, 0.0, 0
        for j in range(start, stop):
            squares += x[j] * x[j]
            top = max(top, abs(x[j]))
            slopes[j] = 0.0
        if squares == 0:
            continue
        along = 1 / (diagonal[start] + l2)
        across = 1 / (diagonal[start] + l2 + group / math.sqrt(squares))
        for j in range(start, stop):
            if linf > 0 and abs(x[j]) == top:
                clipped += 1
            elif x[j] != 0:
                slopes[j] = across
        if group > 0:
            size = math.sqrt((along - across) / squares)
            for j in range(start, stop):
                _add_row(factors, j, size * x[j], size * x[j], rows, row * RANK)
            row += 1
        if linf > 0:
            for j in range(start, stop):
                if abs(x[j]) == top:
                    size = math.copysign(math.sqrt(across / clipped), x[j])
                    _add_row(factors, j, size, size, rows, row * RANK)
            row += 1


@kernel
def _sweep(problem: _Subproblem, order: np.ndarray, pull: np.ndarray, x: np.ndarray) -> None:
    """One pass of coordinate descent, or of block steps over `groups`. `pull` is kept equal to J V' (x - w)."""
    diagonal, factors, w, gradient, groups, free, strengths = problem
    u = np.empty(RANK, np.float32)
    for k in range(RANK):
        u[k] = pull[k]
    trial = np.empty(len(w) if len(groups) else 0)
    for run in order:
        for block in range(run * _RUN, min((run + 1) * _RUN, len(groups) - 1 if len(groups) else len(w))):
            if not len(groups):
                j, l1, l2 = block, strengths[0] * (not free[block]), strengths[1] * (not free[block])
                rising, falling = load(factors, j * RANK), load(factors, j * RANK + LANES)
                curvature = max(diagonal[j] + total(rising * rising - falling * falling), 1e-4 * diagonal[j])
                target = curvature * x[j] - gradient[j] - diagonal[j] * (x[j] - w[j]) - _dot(factors, j, u)
                target = (target - min(max(target, -l1), l1)) * (1 / (curvature + l2))
                _add_row(factors, j, target - x[j], x[j] - target, u, 0)
                x[j] = target
                continue
            start, stop = groups[block], groups[block + 1]
            squares = splat(factors, 0.0)
            for j in range(start, stop):
                squares = fma(load(factors, j * RANK), load(factors, j * RANK), squares)
            step = 1 / (diagonal[start] + total(squares))  # at most 1 / the block's largest eigenvalue
            for j in range(start, stop):
                trial[j] = x[j] - step * (gradient[j] + diagonal[j] * (x[j] - w[j]) + _dot(factors, j, u))
            group_prox(trial[start:stop], step, UNPENALISED if free[start] else strengths)
            for j in range(start, stop):
                _add_row(factors, j, trial[j] - x[j], x[j] - trial[j], u, 0)
                x[j] = trial[j]
    for k in range(RANK):
        pull[k] = u[k]
