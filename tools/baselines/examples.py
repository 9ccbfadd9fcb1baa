"""The losses one example at a time, for the methods that take a step after each example or feature.

ooc's own kernels run many examples side by side, which such methods can't use.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from tools.bench.problem import Problem

CHAIN, TREE, HINGE = range(3)
KINDS = {"chain": CHAIN, "tree": TREE, "hinge": HINGE}
VECTORISE = {"reassoc", "contract", "nsz", "arcp"}


class Examples(NamedTuple):
    kind: int
    indptr: np.ndarray  # int64; with columns and values, the rows in CSR form
    columns: np.ndarray  # uint32
    values: np.ndarray  # float64
    targets: np.ndarray
    starts: np.ndarray
    parent: np.ndarray
    leaves: np.ndarray
    features: int  # A chain's transitions are the weights' rows from here on.
    longest: int

    @classmethod
    def of(cls, problem: Problem) -> "Examples":
        rows = problem.rows
        matrix = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data
        structure = problem.targets, problem.starts, problem.parent, problem.leaves
        return cls(KINDS[problem.kind], *matrix, *structure, rows.shape[1], int(np.diff(problem.starts).max()))


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def score(data: Examples, example: int, weights: np.ndarray, scale: float, out: np.ndarray) -> np.ndarray:
    """The example's scores [items, outputs] under scale * weights, in the top rows of `out`."""
    first = data.starts[example]
    scores = out[: data.starts[example + 1] - first]
    for item in range(len(scores)):
        scores[item] = 0.0
        for entry in range(data.indptr[first + item], data.indptr[first + item + 1]):
            column, value = data.columns[entry], scale * data.values[entry]
            for output in range(scores.shape[1]):
                scores[item, output] += value * weights[column, output]
    return scores


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def spread(data: Examples, example: int, residuals: np.ndarray, factor: float, weights: np.ndarray) -> None:
    """weights += factor * X' residuals, over the example's rows."""
    first = data.starts[example]
    for item in range(len(residuals)):
        for entry in range(data.indptr[first + item], data.indptr[first + item + 1]):
            column, value = data.columns[entry], factor * data.values[entry]
            for output in range(residuals.shape[1]):
                weights[column, output] += value * residuals[item, output]


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _chain(targets: np.ndarray, scores: np.ndarray, factors: np.ndarray, pairs: np.ndarray) -> float:
    """Forward-backward, with each forward vector scaled to sum to 1."""
    items, labels = scores.shape
    forward, sums, loss = np.zeros((items, labels)), np.empty(items), 0.0
    for item in range(items):
        top = scores[item].max()
        loss += top - scores[item, targets[item]]
        for label in range(labels):
            scores[item, label] = np.exp(scores[item, label] - top)
        if item == 0:
            forward[0] = 1.0
        else:
            loss -= np.log(factors[targets[item - 1], targets[item]])
            for previous in range(labels):
                mass = forward[item - 1, previous]
                for label in range(labels):
                    forward[item, label] += mass * factors[previous, label]
        total = 1e-300
        for label in range(labels):
            forward[item, label] *= scores[item, label]
            total += forward[item, label]
        for label in range(labels):
            forward[item, label] /= total
        sums[item] = total
        loss += np.log(total)
    backward, onward = np.ones(labels), np.empty(labels)
    for item in range(items - 1, -1, -1):
        for label in range(labels):
            onward[label] = backward[label] * scores[item, label] / sums[item]
            scores[item, label] = backward[label] * forward[item, label]
        scores[item, targets[item]] -= 1
        if item:
            pairs[targets[item - 1], targets[item]] -= 1
            for previous in range(labels):
                mass, total = forward[item - 1, previous], 0.0
                for label in range(labels):
                    through = factors[previous, label] * onward[label]
                    pairs[previous, label] += mass * through
                    total += through
                backward[previous] = total
    return loss


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _tree(target: int, scores: np.ndarray, parent: np.ndarray, leaves: np.ndarray) -> float:
    for node in range(len(parent)):
        if parent[node] >= 0:
            scores[node] += scores[parent[node]]
    truth, odds = scores[target], scores[leaves]
    top = odds.max()
    for leaf in range(len(odds)):
        odds[leaf] = np.exp(odds[leaf] - top)
    total = odds.sum()
    scores[:] = 0.0
    for leaf in range(len(odds)):
        scores[leaves[leaf]] = odds[leaf] / total
    scores[target] -= 1
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            scores[parent[node]] += scores[node]
    return np.log(total) + top - truth


@njit(cache=True, nogil=True, fastmath=VECTORISE)
def _hinge(target: int, scores: np.ndarray) -> float:
    truth, loss, total = scores[target], 0.0, 0.0
    for label in range(len(scores)):
        excess = max(1 - truth + scores[label], 0.0) if label != target else 0.0
        scores[label] = 2 * excess
        loss += excess * excess
        total += 2 * excess
    scores[target] = -total
    return loss


@njit(cache=True, nogil=True)
def evaluate(data: Examples, example: int, scores: np.ndarray, factors: np.ndarray, pairs: np.ndarray) -> float:
    """Return the example's loss, turn its scores into residuals, and add its transitions' gradient to `pairs`.

    `factors` is exp(transitions). Both have no rows except for a chain.
    """
    targets = data.targets[data.starts[example] : data.starts[example + 1]]
    if data.kind == CHAIN:
        return _chain(targets, scores, factors, pairs)
    if data.kind == TREE:
        return _tree(targets[0], scores[0], data.parent, data.leaves)
    return _hinge(targets[0], scores[0])
