"""Methods that take a step after each example. Each minimises the mean objective, as its paper does."""

from collections.abc import Iterator

import numpy as np
from numba import njit

from tools.baselines.examples import VECTORISE, Examples, evaluate, score, spread
from tools.bench.problem import Problem

CHUNK = 1000  # examples between yields


def _chunks(examples: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Shuffled passes without end: some examples, and the number of the step that each is."""
    random, taken = np.random.default_rng(0), 0
    while True:
        for chunk in np.array_split(random.permutation(examples), -(-examples // CHUNK)):
            yield chunk, np.arange(taken, taken + len(chunk))
            taken += len(chunk)


@njit(cache=True, nogil=True)
def _descend(data: Examples, example: int, weights: np.ndarray, scale: float, rate: float, buffer: np.ndarray) -> None:
    """One gradient step on the point scale * weights."""
    transitions = weights[data.features :]
    residuals, pairs = score(data, example, weights, scale, buffer), np.zeros_like(transitions)
    evaluate(data, example, residuals, np.exp(scale * transitions), pairs)
    spread(data, example, residuals, -rate / scale, weights)
    transitions -= rate / scale * pairs


@njit(cache=True, nogil=True)
def _columns_of(data: Examples, example: int) -> np.ndarray:
    return data.columns[data.indptr[data.starts[example]] : data.indptr[data.starts[example + 1]]]


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _clip(weights: np.ndarray, received: np.ndarray, row: np.uint32, due: float) -> None:
    """Move each weight towards zero by the penalty that it is due and has not yet received."""
    for output in range(weights.shape[1]):
        before, had = weights[row, output], received[row, output]
        positive, negative = max(0.0, before - due - had), min(0.0, before + due - had)
        after = positive if before > 0 else negative if before < 0 else 0.0
        weights[row, output], received[row, output] = after, had + after - before


@njit(cache=True, nogil=True)
def _cumulative_steps(
    data: Examples, chunk: np.ndarray, rates: np.ndarray, dues: np.ndarray, weights: np.ndarray, received: np.ndarray
) -> None:
    buffer = np.empty((data.longest, weights.shape[1]))
    for step, example in enumerate(chunk):
        _descend(data, example, weights, 1.0, rates[step], buffer)
        for column in _columns_of(data, example):
            _clip(weights, received, column, dues[step])
        for row in np.arange(data.features, len(weights), dtype=np.uint32):
            _clip(weights, received, row, dues[step])


def sgd_cumulative_l1(problem: Problem, rate: float) -> Iterator[np.ndarray]:
    """Tsuruoka, Tsujii and Ananiadou's cumulative L1 penalty, with the step rate / (1 + k / N)."""
    data, weights, received, due = Examples.of(problem), np.zeros(problem.shape), np.zeros(problem.shape), 0.0
    yield weights
    for chunk, steps in _chunks(problem.examples):
        rates = rate / (1 + steps / problem.examples)
        dues = due + np.cumsum(rates) * problem.l1 / problem.examples
        _cumulative_steps(data, chunk, rates, dues, weights, received)
        due = dues[-1]
        yield weights


@njit(cache=True, nogil=True)
def _decaying_steps(data: Examples, chunk: np.ndarray, rates: np.ndarray, decay: float, weights: np.ndarray) -> None:
    """The point is kept as scale * weights, so that the L2 term's decay of every weight costs one product."""
    buffer, scale = np.empty((data.longest, weights.shape[1])), 1.0
    for step, example in enumerate(chunk):
        _descend(data, example, weights, scale, rates[step], buffer)
        scale /= 1 + rates[step] * decay
    weights *= scale


def sgd_l2(problem: Problem, rate: float, geometric: bool = False) -> Iterator[np.ndarray]:
    """Steps of rate / (1 + k / N) or, if geometric, of rate * 0.85 ** (k / N)."""
    data, weights = Examples.of(problem), np.zeros(problem.shape)
    yield weights
    for chunk, steps in _chunks(problem.examples):
        passes = steps / problem.examples
        rates = rate * 0.85**passes if geometric else rate / (1 + passes)
        _decaying_steps(data, chunk, rates, problem.l2 / problem.examples, weights)
        yield weights


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _catch_up(weights: np.ndarray, paid: np.ndarray, columns: np.ndarray, due: float) -> None:
    """Shrinking a group by a and then by b is shrinking it by a + b, so a group can wait until it is next read."""
    for column in columns:
        squares = 0.0
        for output in range(weights.shape[1]):
            squares += weights[column, output] ** 2
        if squares > 0:
            kept = max(0.0, 1 - (due - paid[column]) / np.sqrt(squares))
            for output in range(weights.shape[1]):
                weights[column, output] *= kept
        paid[column] = due


@njit(cache=True, nogil=True)
def _splitting_steps(data: Examples, chunk: np.ndarray, rates: np.ndarray, group: float, weights: np.ndarray) -> None:
    buffer, paid, due = np.empty((data.longest, weights.shape[1])), np.zeros(len(weights)), 0.0
    for step, example in enumerate(chunk):
        _catch_up(weights, paid, _columns_of(data, example), due)
        _descend(data, example, weights, 1.0, rates[step], buffer)
        due += rates[step] * group
    _catch_up(weights, paid, np.arange(len(weights), dtype=np.uint32), due)


def fobos(problem: Problem, rate: float) -> Iterator[np.ndarray]:
    """Duchi and Singer's forward-backward splitting for the group lasso on single rows, with steps rate / sqrt(t)."""
    data, weights = Examples.of(problem), np.zeros(problem.shape)
    yield weights
    for chunk, steps in _chunks(problem.examples):
        _splitting_steps(data, chunk, rate / np.sqrt(1.0 + steps), problem.group / problem.examples, weights)
        yield weights
