"""Products of a loss's Hessian with a change of the scores, on marginals that are computed once for each point."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc.losses.flat import RankingHinge
from ooc.losses.tree import Tree
from ooc.simd import LANES, NOTHING, lane_buffer, load, splat, store, total, transpose, where_positive
from ooc_ingest.base.jit import kernel


class Hessian(ABC):
    """Each row's marginals take `width` numbers. `transitions` and `sums` are as in `Loss.evaluate`."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.width = loss.width

    @abstractmethod
    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        """Fill `marginals` [rows, width] for these scores, which are left as they are."""

    @abstractmethod
    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        """Turn a change of the scores into the residual's, and add that of the transitions' gradient to `sums[0]`.

        `transitions[0]` are the weights that `prepare` saw, and `transitions[1]` is their change. Whatever the
        padding of `change` holds, it ends as 0.
        """


class FlatHessian(Hessian):
    """For the losses whose rows are independent, and which therefore have no transitions."""

    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        marginals[:] = scores
        self.loss.evaluate(marginals, rows, transitions, transitions[None])
        self._from_residual(marginals, rows)

    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        self._multiply(change, rows, marginals)

    def _from_residual(self, residual: np.ndarray, rows: Rows) -> None:
        """Adding the truth back leaves the outcomes' probabilities, times the row's weight."""
        truth = rows.labels[rows.label_indptr[0] : rows.label_indptr[-1]]
        residual[np.arange(len(truth)), truth] += rows.weights

    @abstractmethod
    def _multiply(self, change: np.ndarray, rows: Rows, marginals: np.ndarray) -> None: ...


class SoftmaxHessian(FlatHessian):
    """c (diag(p) - p p')."""

    def _multiply(self, change: np.ndarray, rows: Rows, marginals: np.ndarray) -> None:
        _centre_and_weigh(change, marginals)


class OneVsRestHessian(FlatHessian):
    """Diagonal: each label's second derivative."""

    def _from_residual(self, residual: np.ndarray, rows: Rows) -> None:
        self.loss.curvature(residual, rows)

    def _multiply(self, change: np.ndarray, rows: Rows, marginals: np.ndarray) -> None:
        change *= marginals


class RankingHessian(FlatHessian):
    """2c (e_a - e_k)(e_a - e_k)' for each violated pair. The scores tell which those are, so they are what is kept."""

    loss: RankingHinge

    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        np.add(scores, self.loss.padding, out=marginals)

    def _multiply(self, change: np.ndarray, rows: Rows, marginals: np.ndarray) -> None:
        _pair_differences(change, marginals, rows.label_indptr, rows.labels, rows.weights)


class TreeHessian(FlatHessian):
    """The softmax's over the leaves, between a sum down the paths and a sum up them."""

    loss: Tree

    def _multiply(self, change: np.ndarray, rows: Rows, marginals: np.ndarray) -> None:
        _path_covariance(change, marginals, self.loss.parent, self.loss.is_leaf, self.loss.is_last_child)


@kernel
def _centre_and_weigh(change: np.ndarray, marginals: np.ndarray) -> None:
    rows, width = change.shape
    for row in range(rows):
        mass = moment = splat(change, 0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            mass += load(marginals, at)
            moment += load(marginals, at) * load(change, at)
        mean = total(moment) / total(mass) if total(mass) > 0 else 0.0
        for at in range(row * width, (row + 1) * width, LANES):
            store(change, at, (load(change, at) - mean) * load(marginals, at))


@kernel
def _pair_differences(
    change: np.ndarray, scores: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> None:
    width = change.shape[1]
    moved, others = np.empty(width, change.dtype), np.empty(width, change.dtype)
    for row in range(len(weights)):
        start, true_labels = row * width, labels[label_indptr[row] : label_indptr[row + 1]]
        for k in range(0, width, LANES):
            store(others, k, load(scores, start + k))
            store(moved, k, load(change, start + k) * (2 * weights[row]))
            store(change, start + k, 0.0)
        for label in true_labels:
            others[label] = NOTHING
        for label in true_labels:
            pull = splat(change, 0.0)
            for k in range(0, width, LANES):
                push = where_positive(load(others, k) - scores[row, label] + 1.0, load(moved, k) - moved[label], 0.0)
                pull += push
                store(change, start + k, load(change, start + k) + push)
            change[row, label] = -total(pull)


@kernel
def _path_covariance(
    change: np.ndarray, marginals: np.ndarray, parent: np.ndarray, is_leaf: np.ndarray, is_last_child: np.ndarray
) -> None:
    # A row a lane, as in the loss. Down: path[k] = change[k] + path[parent].
    # Up: a leaf gives p (path - the mean of path under p), and a node the sum over its children.
    rows, span = change.shape
    paths, shares = lane_buffer(change, span + 1), lane_buffer(change, span)
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        store(paths, span * LANES, 0.0)
        mass = moment = splat(np.empty(0), 0.0)
        for start in range(0, span, LANES):
            square, lanes = (first * span + start, span, count), (start * LANES, LANES, LANES)
            transpose(change, square, paths, lanes)
            transpose(marginals, square, shares, lanes)
            for node in range(start, min(start + LANES, len(parent))):
                path = load(paths, node * LANES) + load(paths, parent[node] * LANES)
                store(paths, node * LANES, path)
                if is_leaf[node]:
                    mass += load(shares, node * LANES)
                    moment += load(shares, node * LANES) * path
        mean = splat(change, where_positive(mass, moment / mass, 0.0))

        for node in range(len(parent) - 1, -1, -1):
            at, above = node * LANES, parent[node] * LANES
            if is_leaf[node]:
                store(paths, at, (load(paths, at) - mean) * load(shares, at))
            store(paths, above, load(paths, at) if is_last_child[node] else load(paths, at) + load(paths, above))
        for node in range(len(parent), span):
            store(paths, node * LANES, 0.0)
        for start in range(0, span, LANES):
            transpose(paths, (start * LANES, LANES, LANES), change, (first * span + start, span, count))
