"""The passes over one block that Prox-QN's inner problem needs, for the fused penalties. inner.py has the notation."""

import math
from typing import NamedTuple

import numpy as np

from ooc.methods.prox_qn.step.history_kernels import RANK
from ooc.penalties.fused import UNPENALISED, Strengths, group_prox
from ooc.simd import LANES, fma, load, splat, store, total
from ooc_ingest.base.jit import inlined, kernel

RUN = 16  # weights or groups that a sweep takes in order; the runs are shuffled


class Subproblem(NamedTuple):
    diagonal: np.ndarray
    w: np.ndarray
    gradient: np.ndarray
    groups: np.ndarray  # their indptr, or empty to go weight by weight
    free: np.ndarray
    strengths: Strengths


@kernel
def respond(problem: Subproblem, pulls: np.ndarray, x: np.ndarray) -> float:
    """Fill in x(u) under a group penalty, given V u = D pulls[0] + pulls[1], and turn `pulls` into D d and d.

    Returns g . d + d' D d / 2.
    """
    (diagonal, w, gradient, groups, free, strengths), value = problem, 0.0
    for group in range(len(groups) - 1):
        start, stop, step = groups[group], groups[group + 1], 1 / diagonal[groups[group]]
        for j in range(start, stop):
            x[j] = w[j] - pulls[0, j] - (gradient[j] + pulls[1, j]) * step
        group_prox(x[start:stop], step, UNPENALISED if free[start] else strengths)
        for j in range(start, stop):
            move = x[j] - w[j]
            pulls[0, j], pulls[1, j] = diagonal[j] * move, move
            value += (gradient[j] + diagonal[j] * move / 2) * move
    return value


@kernel
def group_slopes(problem: Subproblem, x: np.ndarray, slopes: np.ndarray, directions: np.ndarray) -> None:
    """A group's -dx / d(V u) is diag(slopes) / D, plus z z' for each of the two rows z of `directions`.

    `group` shrinks less along x than across it, and `linf` moves the clipped weights together. Both arrays start at 0.
    """
    diagonal, _, _, groups, free, strengths = problem
    for number in range(len(groups) - 1):
        start, stop = groups[number], groups[number + 1]
        _, l2, group, linf = UNPENALISED if free[start] else strengths
        squares, top, clipped = 0.0, 0.0, 0
        for j in range(start, stop):
            squares += x[j] * x[j]
            top = max(top, abs(x[j]))
        if squares == 0:
            continue
        along = 1 / (diagonal[start] + l2)
        across = 1 / (diagonal[start] + l2 + group / math.sqrt(squares))
        size = math.sqrt((along - across) / squares)
        for j in range(start, stop):
            directions[0, j] = size * x[j]
            if linf > 0 and abs(x[j]) == top:
                clipped += 1
            elif x[j] != 0:
                slopes[j] = across * diagonal[start]
        for j in range(start, stop if clipped else start):
            if abs(x[j]) == top:
                directions[1, j] = math.copysign(math.sqrt(across / clipped), x[j])


@inlined
def _dot(factors: np.ndarray, j: int, u: np.ndarray) -> float:
    return total(fma(load(factors, j * RANK), load(u, 0), load(factors, j * RANK + LANES) * load(u, LANES)))


@inlined
def _add_row(factors: np.ndarray, j: int, low: float, high: float, out: np.ndarray, at: int) -> None:
    store(out, at, fma(load(factors, j * RANK), low, load(out, at)))
    store(out, at + LANES, fma(load(factors, j * RANK + LANES), high, load(out, at + LANES)))


@kernel
def sweep(problem: Subproblem, factors: np.ndarray, order: np.ndarray, pull: np.ndarray, x: np.ndarray) -> None:
    """One pass of coordinate descent, or of steps over `groups`. `factors` is V, and `pull` stays J V' (x - w)."""
    diagonal, w, gradient, groups, free, strengths = problem
    u = np.empty(RANK, np.float32)
    for k in range(RANK):
        u[k] = pull[k]
    trial = np.empty(len(w) if len(groups) else 0)
    for run in order:
        for block in range(run * RUN, min((run + 1) * RUN, len(groups) - 1 if len(groups) else len(w))):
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
