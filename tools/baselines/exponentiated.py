"""Online exponentiated gradient on the dual of the L2 chain (Collins, Globerson, Koo, Carreras and Bartlett).

Each sequence has a distribution over its label paths, kept as the potentials of a chain of its own. With r its
marginals minus the truth, the weights are -X'r / l2 summed over sequences, and the dual to be minimised is
l2 / 2 * |w|^2 minus the distributions' entropies. A step moves one sequence's potentials towards the model's scores.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit

from tools.baselines.examples import VECTORISE, Examples, evaluate, score, spread
from tools.baselines.stochastic import CHUNK
from tools.bench.problem import Problem

FIRST_RATE, GROWTH, HALVINGS = 0.5, 1.05, 30
# The distributions start almost on the true paths, where the weights are near zero. The papers start from uniform
# ones, which puts the primal objective orders of magnitude off the plot.
TRUTH_POTENTIAL = 15.0


class Dual(NamedTuple):
    item_potentials: np.ndarray  # [rows, labels]
    pair_potentials: np.ndarray  # [sequences, labels, labels]
    residuals: np.ndarray  # [rows, labels]
    pair_residuals: np.ndarray  # [sequences, labels, labels]
    entropies: np.ndarray  # [sequences]
    rates: np.ndarray  # [sequences]


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _inner(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for row in range(left.shape[0]):
        for column in range(left.shape[1]):
            total += left[row, column] * right[row, column]
    return total


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _move(out: np.ndarray, towards: np.ndarray, share: float) -> np.ndarray:
    """Move `out` this share of the way, in place."""
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = (1 - share) * out[row, column] + share * towards[row, column]
    return out


@njit(cache=True, nogil=True)
def _marginals(
    data: Examples, example: int, items: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Residuals and entropy under these potentials. Entropy = log Z - potentials . marginals = loss - potentials . r"""
    residuals, pair_residuals = items.copy(), np.zeros_like(pairs)
    loss = evaluate(data, example, residuals, np.exp(pairs - pairs.max()), pair_residuals)
    return residuals, pair_residuals, loss - _inner(items, residuals) - _inner(pairs, pair_residuals)


@njit(cache=True, nogil=True)
def _shift(
    data: Examples, example: int, items: np.ndarray, pairs: np.ndarray, factor: float, weights: np.ndarray
) -> None:
    spread(data, example, items, factor, weights)
    transitions = weights[data.features :]
    transitions += factor * pairs


@njit(cache=True, nogil=True)
def _keep(dual: Dual, example: int, rows: slice, items: np.ndarray, pairs: np.ndarray, entropy: float) -> None:
    _move(dual.residuals[rows], items, 1.0)
    _move(dual.pair_residuals[example], pairs, 1.0)
    dual.entropies[example] = entropy


@njit(cache=True, nogil=True)
def _start(data: Examples, dual: Dual, l2: float, weights: np.ndarray) -> None:
    for example in range(len(dual.rates)):
        rows = slice(data.starts[example], data.starts[example + 1])
        items, pairs, entropy = _marginals(data, example, dual.item_potentials[rows], dual.pair_potentials[example])
        _keep(dual, example, rows, items, pairs, entropy)
        _shift(data, example, items, pairs, -1 / l2, weights)


@njit(cache=True, nogil=True)
def _steps(data: Examples, dual: Dual, chunk: np.ndarray, l2: float, weights: np.ndarray) -> None:
    buffers, transitions = np.empty((2, data.longest, weights.shape[1])), weights[data.features :]
    for example in chunk:
        rows = slice(data.starts[example], data.starts[example + 1])
        scores, pair_scores = score(data, example, weights, 1.0, buffers[0]), transitions.copy()
        rate = dual.rates[example]
        for _ in range(HALVINGS):
            item_potentials = _move(dual.item_potentials[rows].copy(), scores, rate)
            pair_potentials = _move(dual.pair_potentials[example].copy(), pair_scores, rate)
            items, pairs, entropy = _marginals(data, example, item_potentials, pair_potentials)
            if not abs(entropy) < 1e9:  # The potentials are too far apart for exp.
                rate /= 2
                continue
            change, pair_change = items - dual.residuals[rows], pairs - dual.pair_residuals[example]
            _shift(data, example, change, pair_change, -1 / l2, weights)
            # l2 / 2 * (|new|^2 - |old|^2) = l2 / 2 * (new - old) . (new + old), and l2 * (new - old) = -X'change
            both = scores + score(data, example, weights, 1.0, buffers[1])
            growth = -(_inner(change, both) + _inner(pair_change, pair_scores + transitions)) / 2
            if growth - (entropy - dual.entropies[example]) <= 1e-12:
                _move(dual.item_potentials[rows], scores, rate)
                _move(dual.pair_potentials[example], pair_scores, rate)
                _keep(dual, example, rows, items, pairs, entropy)
                break
            _shift(data, example, change, pair_change, 1 / l2, weights)
            rate /= 2
        dual.rates[example] = min(1.0, rate * GROWTH)


def exponentiated_gradient(problem: Problem) -> Iterator[np.ndarray]:
    """Each sequence's rate is halved until the dual falls, and then raised by 5%."""
    data, weights, labels = Examples.of(problem), np.zeros(problem.shape), len(problem.outputs)
    items, pairs = np.zeros((len(problem.targets), labels)), np.zeros((problem.examples, labels, labels))
    entropies, rates = np.zeros(problem.examples), np.full(problem.examples, FIRST_RATE)
    dual = Dual(items, pairs, items.copy(), pairs.copy(), entropies, rates)
    items[np.arange(len(items)), problem.targets] = TRUTH_POTENTIAL
    yield weights
    _start(data, dual, problem.l2, weights)
    random = np.random.default_rng(0)
    while True:
        _steps(data, dual, random.integers(problem.examples, size=min(CHUNK, problem.examples)), problem.l2, weights)
        yield weights
