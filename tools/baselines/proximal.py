"""Full-gradient proximal methods, for an L1 or a group penalty."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numba import njit

from tools.baselines.examples import VECTORISE
from tools.baselines.oracle import Oracle
from tools.bench.problem import Problem

MAX_CURVATURE = 1e30  # A line search that gets here is lost in rounding.
SPARSA_MEMORY, SPARSA_DECREASE = 5, 0.01


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _step(
    point: np.ndarray, gradient: np.ndarray, curvature: float, l1: float, group: float, out: np.ndarray
) -> tuple[float, float, float]:
    """out = prox(point - gradient / curvature). Returns gradient . step, |step|^2 and the penalty at out."""
    slope = squares = penalty = 0.0
    for row in range(point.shape[0]):
        norm = 0.0
        for at in range(point.shape[1]):
            free = point[row, at] - gradient[row, at] / curvature
            out[row, at] = max(free - l1 / curvature, 0.0) + min(free + l1 / curvature, 0.0)
            norm += out[row, at] ** 2
        norm = np.sqrt(norm)
        kept = max(0.0, 1 - group / curvature / norm) if norm else 0.0
        penalty += group * kept * norm
        for at in range(point.shape[1]):
            out[row, at] *= kept
            moved = out[row, at] - point[row, at]
            slope += gradient[row, at] * moved
            squares += moved * moved
            penalty += l1 * abs(out[row, at])
    return slope, squares, penalty


def _backtrack(
    oracle: Oracle, point: np.ndarray, loss: float, gradient: np.ndarray, curvature: float, out: np.ndarray
) -> tuple[float, float]:
    """Double the curvature until its quadratic lies above the loss at the step. Returns both."""
    while curvature < MAX_CURVATURE:
        slope, squares, _ = _step(point, gradient, curvature, oracle.problem.l1, oracle.problem.group, out)
        reached = oracle.loss(out)
        if reached <= loss + slope + curvature / 2 * squares:
            break
        curvature *= 2
    return curvature, reached


def prox_gd(problem: Problem) -> Iterator[np.ndarray]:
    """Proximal gradient with backtracking, which first tries a step somewhat longer than the last."""
    oracle = Oracle(problem)
    point, trial, gradient = oracle.zeros(), oracle.zeros(), oracle.zeros()
    yield point
    loss = oracle.loss(point)
    curvature = oracle.first_curvature(gradient)
    while curvature < MAX_CURVATURE:
        curvature, loss = _backtrack(oracle, point, loss, gradient, curvature / 1.5, trial)
        point, trial = trial, point
        yield point
        oracle.gradient(gradient)


def fista(problem: Problem) -> Iterator[np.ndarray]:
    """Beck and Teboulle's accelerated method, with a line search that may also lengthen the step."""
    oracle = Oracle(problem)
    point, ahead, previous, gradient = oracle.zeros(), oracle.zeros(), oracle.zeros(), oracle.zeros()
    yield point
    loss, momentum = oracle.loss(ahead), 1.0
    curvature = oracle.first_curvature(gradient)
    while curvature < MAX_CURVATURE:
        point, previous = previous, point
        curvature, _ = _backtrack(oracle, ahead, loss, gradient, curvature / 1.1, point)
        yield point
        momentum, last = (1 + (1 + 4 * momentum**2) ** 0.5) / 2, momentum
        np.subtract(point, previous, out=ahead)
        ahead *= (last - 1) / momentum
        ahead += point
        loss = oracle.loss(ahead)
        oracle.gradient(gradient)


def sparsa(problem: Problem) -> Iterator[np.ndarray]:
    """Wright, Nowak and Figueiredo: Barzilai-Borwein steps, accepted if they beat the worst of the last few points."""
    oracle = Oracle(problem)
    point, trial, gradient = oracle.zeros(), oracle.zeros(), oracle.zeros()
    yield point
    recent = deque([oracle.loss(point)], SPARSA_MEMORY + 1)
    curvature = oracle.first_curvature(gradient)
    while curvature < MAX_CURVATURE:
        slope, squares, penalty = _step(point, gradient, curvature, problem.l1, problem.group, trial)
        objective = oracle.loss(trial) + penalty
        if not (squares and objective <= max(recent) - SPARSA_DECREASE / 2 * curvature * squares):
            curvature *= 2
            continue
        recent.append(objective)
        point, trial = trial, point
        yield point
        oracle.gradient(gradient)
        measured = (float(np.vdot(gradient, np.subtract(point, trial, out=trial))) - slope) / squares
        curvature = measured if measured > 0 else curvature
