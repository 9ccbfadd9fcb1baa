"""The loss and its full gradient at dense float32 weights, for the batch methods."""

import numpy as np
from numba import njit

from tools.baselines.examples import Examples, evaluate, score, spread
from tools.bench.problem import Problem


@njit(cache=True, nogil=True)
def _loss(data: Examples, weights: np.ndarray, residuals: np.ndarray, pairs: np.ndarray) -> float:
    total, factors = 0.0, np.exp(weights[data.features :].astype(np.float64))
    for example in range(len(data.starts) - 1):
        total += evaluate(
            data, example, score(data, example, weights, 1.0, residuals[data.starts[example] :]), factors, pairs
        )
    return total


@njit(cache=True, nogil=True)
def _gradient(data: Examples, residuals: np.ndarray, out: np.ndarray) -> None:
    for example in range(len(data.starts) - 1):
        spread(data, example, residuals[data.starts[example] : data.starts[example + 1]], 1.0, out)


class Oracle:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.data = problem, Examples.of(problem)
        self.residuals = np.zeros((len(problem.targets), problem.shape[1]))
        self.pairs = np.zeros((problem.shape[0] - len(problem.features), problem.shape[1]))

    def zeros(self) -> np.ndarray:
        return np.zeros(self.problem.shape, np.float32)

    def loss(self, weights: np.ndarray) -> float:
        self.pairs[:] = 0
        return _loss(self.data, weights, self.residuals, self.pairs)

    def gradient(self, out: np.ndarray) -> None:
        out[:] = 0
        _gradient(self.data, self.residuals, out)
        out[len(self.problem.features) :] = self.pairs

    def first_curvature(self, gradient: np.ndarray) -> float:
        self.gradient(gradient)
        return float(np.linalg.norm(gradient))
