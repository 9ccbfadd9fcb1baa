"""Block coordinate descent for L1, a feature's weights at a time (Sokolovska, Lavergne, Cappe and Yvon).

A block's step uses the diagonal curvature sum of x^2 p (1 - p). As in the Prox-QN paper it has a floor on that
curvature, a line search, and shrinking. Residuals are kept, so only a line search calls the loss, and only on the
examples that have the feature.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from numba import njit

from tools.baselines.examples import VECTORISE, Examples, evaluate
from tools.bench.problem import Problem

CURVATURE_FLOOR, ARMIJO, HALVINGS = 1e-10, 0.01, 45
FULL_SWEEP_EVERY = 4  # The sweeps in between skip blocks that are zero.
CHUNK_SCORES = 500_000  # about as many are visited between yields


class State(NamedTuple):
    indptr: np.ndarray  # with rows and values, the data in CSC form
    rows: np.ndarray
    values: np.ndarray
    example_of: np.ndarray  # [rows]
    scores: np.ndarray  # [rows, outputs]
    residuals: np.ndarray  # [rows, outputs]
    losses: np.ndarray  # [examples]


@njit(cache=True, nogil=True)
def _refresh(data: Examples, state: State, examples: np.ndarray, factors: np.ndarray, pairs: np.ndarray) -> float:
    """Recompute these examples' residuals and losses from their scores; return the change in the total loss."""
    change = 0.0
    for example in examples:
        rows = slice(data.starts[example], data.starts[example + 1])
        residuals, scores = state.residuals[rows].reshape(-1), state.scores[rows].reshape(-1)
        for position in range(len(scores)):
            residuals[position] = scores[position]
        loss = evaluate(data, example, state.residuals[rows], factors, pairs)
        change += loss - state.losses[example]
        state.losses[example] = loss
    return change


@njit(cache=True, nogil=True)
def _direction(block: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, l1: float) -> tuple[np.ndarray, float]:
    """The soft-thresholded Newton step, and the change in the objective that its linear model predicts."""
    direction, predicted = np.empty_like(block), 0.0
    for at in range(len(block)):
        diagonal = max(curvature[at], CURVATURE_FLOOR)
        free = block[at] - gradient[at] / diagonal
        target = np.sign(free) * max(abs(free) - l1 / diagonal, 0.0)
        direction[at] = target - block[at]
        predicted += gradient[at] * direction[at] + l1 * (abs(target) - abs(block[at]))
    return direction, predicted


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _update(data: Examples, state: State, features: np.ndarray, l1: float, weights: np.ndarray) -> None:
    factors, outputs = np.exp(weights[data.features :]), weights.shape[1]
    unused_pairs = np.zeros_like(factors)
    for feature in features:
        entries = range(state.indptr[feature], state.indptr[feature + 1])
        block, gradient, curvature = weights[feature], np.zeros(outputs), np.zeros(outputs)
        touched, used = np.empty(len(entries), np.int64), 0
        for entry in entries:
            row, value = state.rows[entry], state.values[entry]
            for output in range(outputs):
                residual = state.residuals[row, output]
                gradient[output] += value * residual
                curvature[output] += value * value * abs(residual) * (1 - abs(residual))
            if used == 0 or touched[used - 1] != state.example_of[row]:
                touched[used] = state.example_of[row]
                used += 1
        direction, predicted = _direction(block, gradient, curvature, l1)
        if predicted > -1e-12:
            continue
        step, applied, change = 1.0, 0.0, 0.0
        for halving in range(HALVINGS + 1):
            for entry in entries:
                row, value = state.rows[entry], (step - applied) * state.values[entry]
                for output in range(outputs):
                    state.scores[row, output] += value * direction[output]
            applied = step
            change += _refresh(data, state, touched[:used], factors, unused_pairs)
            if change + l1 * (np.abs(block + step * direction) - np.abs(block)).sum() <= ARMIJO * step * predicted:
                break
            step = step / 2 if halving < HALVINGS - 1 else 0.0
        block += applied * direction


def _update_transitions(data: Examples, state: State, counts: np.ndarray, l1: float, transitions: np.ndarray) -> None:
    """All transitions are one block, which every sequence has. A pair's expected count stands for its curvature."""
    everything, gradient = np.arange(len(state.losses)), np.zeros_like(transitions)
    _refresh(data, state, everything, np.exp(transitions), gradient)
    direction, predicted = _direction(transitions.ravel(), gradient.ravel(), (gradient + counts).ravel(), l1)
    change = 0.0
    for step in [*0.5 ** np.arange(HALVINGS), 0.0]:
        trial = transitions + step * direction.reshape(transitions.shape).clip(-30, 30)
        change += _refresh(data, state, everything, np.exp(trial), gradient)
        if change + l1 * (np.abs(trial) - np.abs(transitions)).sum() <= ARMIJO * step * predicted:
            break
    transitions[:] = trial


def feature_bcd(problem: Problem) -> Iterator[np.ndarray]:
    data, weights, columns = Examples.of(problem), np.zeros(problem.shape), problem.rows.tocsc()
    example_of = np.repeat(np.arange(problem.examples), np.diff(problem.starts))
    scores = np.zeros((len(example_of), len(problem.outputs)))
    matrix = columns.indptr.astype(np.int64), columns.indices.astype(np.uint32), columns.data
    state = State(*matrix, example_of, scores, scores.copy(), np.zeros(problem.examples))
    transitions, random = weights[data.features :], np.random.default_rng(0)
    counts, later = np.zeros_like(transitions), np.flatnonzero(example_of[1:] == example_of[:-1]) + 1
    np.add.at(counts, (problem.targets[later - 1], problem.targets[later]), 1)
    yield weights
    _refresh(data, state, np.arange(problem.examples), np.exp(transitions), np.zeros_like(transitions))
    for sweep in count():
        if len(transitions):
            _update_transitions(data, state, counts, problem.l1, transitions)
        shrunk = sweep % FULL_SWEEP_EVERY
        order = random.permutation(np.flatnonzero(weights[: data.features].any(axis=1)) if shrunk else data.features)
        chunk_of = np.cumsum(np.diff(state.indptr)[order]) * weights.shape[1] // CHUNK_SCORES
        for features in np.split(order, np.flatnonzero(np.diff(chunk_of)) + 1):
            _update(data, state, features, problem.l1, weights)
            yield weights
