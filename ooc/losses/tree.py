"""Softmax over a taxonomy's leaves, where a leaf's score is the sum along its path."""

import math
from typing import Any

import numpy as np

from ooc.losses.base import LogLoss, Loss, Rows
from ooc.simd import LANES, NOTHING, exp, lane_buffer, load, maximum, splat, store, transpose, where_positive
from ooc_ingest.base.jit import kernel

_Shape = tuple[np.ndarray, np.ndarray, np.ndarray]  # for each node: its parent, is_leaf and is_last_child


class Tree(LogLoss, name="tree"):
    """Softmax over a taxonomy's leaves, each scored by the sum along its path

    `parent` lists nodes with parents first, and -1 above the top ones.

    With `merge_only_children`, a node and its only child share one position. They lie on the same paths, so
    under L1 alone one weight does the work of both at the same cost.
    """

    hierarchical = True

    def __init__(self, parent: np.ndarray, leaf_of_label: np.ndarray, merge_only_children: bool = False) -> None:
        children = np.bincount(parent + 1, minlength=len(parent) + 1)
        merged = (parent >= 0) & (children[parent + 1] == 1) & merge_only_children
        self.nodes = np.flatnonzero(~merged).astype(np.int32)  # the model's node at each position
        self.position = (np.cumsum(~merged) - 1).astype(np.int32)
        for node in np.flatnonzero(merged).tolist():
            self.position[node] = self.position[parent[node]]
        super().__init__(len(self.nodes))

        # The root, which has no weights, takes the slot after the padding.
        above = parent[self.nodes]
        self.parent = np.where(above < 0, self.span, self.position[above]).astype(np.int32)
        self.parents = np.where(above < 0, -1, self.parent)
        self.leaf_of_label = self.position[leaf_of_label]
        self.is_leaf = self.is_outcome = ~np.isin(np.arange(self.outputs), self.parent)
        last_children = self.outputs - 1 - np.unique(self.parent[::-1], return_index=True)[1]
        self._shape = self.parent, self.is_leaf, np.isin(np.arange(self.outputs), last_children)
        depth = np.zeros(self.span + 1)
        for node, up in enumerate(self.parent):
            depth[node] = depth[up] + 1
        self.residual_bounds = (1.0, math.sqrt(2 * depth.max()), 2 * depth.max())

    @classmethod
    def from_store(cls, store: Any, tree: Any, l1_alone: bool) -> Loss:
        return cls(tree.parent, tree.leaf_of_label, merge_only_children=l1_alone)

    def encode(self, label_indptr: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return label_indptr, self.leaf_of_label[labels]

    def to_model(self, keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return self.nodes[positions]

    def from_model(self, keys: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return self.position[outputs]

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        return _path_softmax(scores, self._shape, rows.truth, rows.weights)

    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        """The Hessian is the softmax's over the leaves, between a sum down the paths and a sum up them."""
        _path_covariance(change, marginals, self._shape)

    def gradient_at_zero(self, label_sums: np.ndarray) -> np.ndarray:
        by_node = np.zeros((self.span + 1, len(label_sums)))
        by_node[: self.outputs][self.is_leaf] = label_sums.sum(axis=1) / self.is_leaf.sum()
        by_node[self.leaf_of_label] -= label_sums.T
        _add_to_parents(by_node, self.parent)
        return by_node[: self.outputs].T


@kernel
def _add_to_parents(by_node: np.ndarray, parent: np.ndarray) -> None:
    for node in range(len(parent) - 1, -1, -1):
        for column in range(by_node.shape[1]):
            by_node[parent[node], column] += by_node[node, column]


@kernel
def _path_softmax(scores: np.ndarray, tree: _Shape, truth: np.ndarray, weights: np.ndarray) -> float:
    # Sixteen rows go through the tree side by side, a row a lane. Down: path[k] = s[k] + path[parent].
    # Up: mass[leaf] = exp(path - largest leaf), mass[k] = the sum over its children.
    # The residual is mass / mass[root], less 1 along the true path.
    (rows, span), (parent, is_leaf, is_last_child) = scores.shape, tree
    nodes, root = len(parent), span * LANES
    lanes = lane_buffer(scores, span + 1)  # [node, row]
    shifts, factors = np.empty(LANES, scores.dtype), np.zeros(LANES, scores.dtype)
    gold = np.empty(LANES)
    value = 0.0
    for first in range(0, rows, LANES):
        count = min(LANES, rows - first)
        store(lanes, root, 0.0)
        top = splat(scores, NOTHING)
        for start in range(0, span, LANES):
            transpose(scores, (first * span + start, span, count), lanes, (start * LANES, LANES, LANES))
            for node in range(start, min(start + LANES, nodes)):
                path = load(lanes, node * LANES) + load(lanes, parent[node] * LANES)
                store(lanes, node * LANES, path)
                top = maximum(top, path + (0.0 if is_leaf[node] else NOTHING))
        store(shifts, 0, top)
        for lane in range(count):
            gold[lane] = lanes[truth[first + lane] * LANES + lane]

        for node in range(nodes - 1, -1, -1):
            mass = load(lanes, node * LANES)
            if is_leaf[node]:
                mass = exp(mass - top)
                store(lanes, node * LANES, mass)
            above = parent[node] * LANES
            store(lanes, above, mass if is_last_child[node] else mass + load(lanes, above))

        for lane in range(count):
            weight, partition = weights[first + lane], np.float64(lanes[root + lane])
            value += weight * (math.log(partition) + shifts[lane] - gold[lane])
            factors[lane] = weight / partition
            node = truth[first + lane]
            while node != span:
                lanes[node * LANES + lane] -= partition
                node = parent[node]
        factor = load(factors, 0)
        for start in range(0, span, LANES):
            for node in range(start, start + LANES):
                store(lanes, node * LANES, load(lanes, node * LANES) * (factor if node < nodes else factor * 0.0))
            transpose(lanes, (start * LANES, LANES, LANES), scores, (first * span + start, span, count))
    return value


@kernel
def _path_covariance(change: np.ndarray, marginals: np.ndarray, tree: _Shape) -> None:
    # A row a lane, as in the loss. Down: path[k] = change[k] + path[parent].
    # Up: a leaf gives p (path - the mean of path under p), and a node the sum over its children.
    (rows, span), (parent, is_leaf, is_last_child) = change.shape, tree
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
