"""A lower bound under an unpenalised intercept b.

The loss's tangent plane bounds the optimum only if it is flat along b: in the dual, each output's residuals must sum
to 0. They do where b is the best intercept for the other weights, so b is solved for before a bound is taken.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

_MOST_PASSES, _MEMORY, _PATIENCE = 60, 20, 6
_NOISE = 64  # times an objective's rounding error: the most gradient that still counts as 0
_REACH = 4.0  # what is left of the gradient is charged as if b could be wrong by its own size and this much more


def balance(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: tuple[np.ndarray, float, np.ndarray, np.ndarray],
    rounding: float,
    enough: float,
    out_of_time: Callable[[], bool],
) -> float:
    """Minimise over b alone, by L-BFGS from the Hessian's diagonal. Returns what a bound must give up: perhaps all.

    `start` is b, with the objective, gradient and curvature there. `evaluate` moves the caller's point to a b, and
    returns the objective and the gradient. A charge below `enough` needn't be lowered.
    """
    b, value, gradient, curvature = start
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    share, least, waited = 1.0, math.inf, 0
    for _ in range(_MOST_PASSES):
        size = np.abs(gradient).sum()
        least, waited = (size, 0) if size < 0.9 * least else (least, waited + 1)
        charge = _charge(b, gradient, rounding)
        if charge <= enough or (waited >= _PATIENCE and charge < math.inf) or out_of_time():
            break
        diagonal = np.maximum(curvature, np.maximum(np.abs(gradient) / 2, 1e-6 * curvature.max() + 1e-30))
        step = -share * _inverse_times(gradient, diagonal, history)
        step /= max(np.abs(step).max() / 4, 1)
        found, ahead = evaluate(b + step)
        if step @ (ahead - gradient) > 0:
            history.append((step, ahead - gradient))
        # Near the end, rounding hides the change in the objective. The slopes still show it.
        if found < value - 4 * rounding or (found < value + 4 * rounding and step @ (gradient + ahead) < 0):
            b, value, gradient, share = b + step, found, ahead, 1.0
        else:
            share /= 2
    if share < 1:
        gradient = evaluate(b)[1]
    return _charge(b, gradient, rounding)


def _charge(b: np.ndarray, gradient: np.ndarray, rounding: float) -> float:
    sizes = np.abs(gradient)
    return float(sizes @ (np.abs(b) + _REACH)) if sizes.sum() <= _NOISE * rounding else math.inf


def _inverse_times(gradient: np.ndarray, diagonal: np.ndarray, history: deque) -> np.ndarray:
    """The two-loop recursion."""
    shares = []
    for s, y in reversed(history):
        shares.append(s @ gradient / (s @ y))
        gradient = gradient - shares[-1] * y
    step = gradient / diagonal
    for (s, y), share in zip(history, reversed(shares), strict=True):
        step += (share - y @ step / (s @ y)) * s
    return step
