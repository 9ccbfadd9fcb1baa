"""OWL-QN (Andrew and Gao). With no L1 term it is plain L-BFGS with a backtracking line search."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numba import njit
from scipy.linalg.blas import saxpy

from tools.baselines.examples import VECTORISE
from tools.baselines.oracle import Oracle
from tools.bench.problem import Problem

MEMORY, ARMIJO, HALVINGS = 10, 1e-4, 40


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    """Summed in float64: BLAS's float32 sum loses most of its digits over 70 million terms."""
    total = 0.0
    for at in range(len(left)):
        total += np.float64(left[at]) * right[at]
    return total


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _steepest(point: np.ndarray, gradient: np.ndarray, l1: float, out: np.ndarray) -> None:
    """Minus the pseudo-gradient: the subgradient of least norm."""
    for at in range(len(point)):
        right, left = gradient[at] + l1, gradient[at] - l1
        out[at] = -(right if point[at] > 0 else left if point[at] < 0 else min(right, 0.0) + max(left, 0.0))


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _advance(
    point: np.ndarray, direction: np.ndarray, steepest: np.ndarray, step: float, l1: float, l2: float, out: np.ndarray
) -> tuple[float, float]:
    """Step along the direction, under L1 keeping to the orthant. Returns the predicted fall and the penalty."""
    predicted = penalty = 0.0
    for at in range(len(point)):
        moved = point[at] + step * direction[at]
        if l1:
            moved = moved if direction[at] * steepest[at] > 0 else point[at]
            moved = moved if moved * point[at] >= 0 else 0.0
        out[at] = moved
        predicted += steepest[at] * (moved - point[at])
        penalty += l1 * abs(moved) + l2 / 2 * moved * moved
    return predicted, penalty


def _two_loops(pairs: deque[tuple[np.ndarray, np.ndarray, float]], scale: float, direction: np.ndarray) -> None:
    """Multiply the direction by the inverse of the L-BFGS matrix, in place."""
    shares = []
    for moved, turned, product in reversed(pairs):
        shares.append(_dot(moved, direction) / product)
        saxpy(turned, direction, a=-shares[-1])
    direction *= scale
    for (moved, turned, product), share in zip(pairs, reversed(shares), strict=True):
        saxpy(moved, direction, a=share - _dot(turned, direction) / product)


def owl_qn(problem: Problem) -> Iterator[np.ndarray]:
    oracle, pairs = Oracle(problem), deque[tuple[np.ndarray, np.ndarray, float]]()
    point, trial, gradient, next_gradient, steepest, direction = (oracle.zeros().ravel() for _ in range(6))
    yield point.reshape(problem.shape)
    objective = oracle.loss(point.reshape(problem.shape))
    scale = 1 / oracle.first_curvature(gradient.reshape(problem.shape))
    while True:
        _steepest(point, gradient, problem.l1, steepest)
        direction[:] = steepest
        _two_loops(pairs, scale, direction)
        for step in 0.5 ** np.arange(HALVINGS):
            predicted, penalty = _advance(point, direction, steepest, step, problem.l1, problem.l2, trial)
            reached = oracle.loss(trial.reshape(problem.shape)) + penalty
            if reached < objective - ARMIJO * predicted:
                break
        else:
            return
        yield trial.reshape(problem.shape)
        oracle.gradient(next_gradient.reshape(problem.shape))
        if problem.l2:
            saxpy(trial, next_gradient, a=problem.l2)
        # The old point and gradient become the new pair, and the oldest pair's arrays are used again.
        moved, turned = np.subtract(trial, point, out=point), np.subtract(next_gradient, gradient, out=gradient)
        point, gradient, objective = trial, next_gradient, reached
        if (product := _dot(moved, turned)) > 0:
            scale = product / _dot(turned, turned)
            pairs.append((moved, turned, product))
            fresh = (oracle.zeros().ravel() for _ in range(2))
            moved, turned = pairs.popleft()[:2] if len(pairs) > MEMORY else fresh
        trial, next_gradient = moved, turned
