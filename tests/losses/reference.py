"""The losses from their definitions, in dense numpy, sharing no code with the product."""

import itertools

import numpy as np
from scipy.special import expit, logsumexp


def flat(kind, scores, truth, weights):
    """Value and derivative. `truth` is a boolean [rows, outputs] table."""
    c, sign = weights[:, None], np.where(truth, 1.0, -1.0)
    if kind == "softmax":
        log_p = scores - logsumexp(scores, axis=1, keepdims=True)
        return -(c * log_p)[truth].sum(), c * (np.exp(log_p) - truth)
    if kind == "logistic":
        return (c * np.logaddexp(0, -sign * scores)).sum(), -c * sign * expit(-sign * scores)
    if kind == "ovr-hinge":
        excess = np.maximum(0, 1 - sign * scores)
        return (c * excess**2).sum(), -2 * c * sign * excess
    excess = np.maximum(0, 1 - scores[:, :, None] + scores[:, None, :]) * (truth[:, :, None] & ~truth[:, None, :])
    return (c[:, :, None] * excess**2).sum(), 2 * c * (excess.sum(axis=1) - excess.sum(axis=2))


def tree(parent, scores, true_leaves, weights):
    leaves = [node for node in range(len(parent)) if node not in parent]
    paths = np.zeros((len(leaves), len(parent)))
    for path, node in zip(paths, leaves, strict=True):
        while node >= 0:
            path[node], node = 1, parent[node]
    value, slope = flat("softmax", scores @ paths.T, true_leaves[:, None] == np.array(leaves), weights)
    return value, slope @ paths


def chain(scores, edges, truth, ends, weights):
    """By listing every path. `edges` [rows, previous, label] include the transitions."""
    labels = scores.shape[1]
    value, by_score, by_edge = 0.0, np.zeros_like(scores), np.zeros_like(edges)
    for start, stop in itertools.pairwise(ends):
        rows = np.arange(start, stop)
        paths = np.array(list(itertools.product(range(labels), repeat=stop - start)))
        totals = scores[rows, paths].sum(axis=1) + edges[rows[1:], paths[:, :-1], paths[:, 1:]].sum(axis=1)
        part, slope = flat("softmax", totals[None], (paths == truth[rows]).all(axis=1)[None], weights[[start]])
        value += part
        np.add.at(by_score, (rows, paths), slope.T)
        np.add.at(by_edge, (rows[1:], paths[:, :-1], paths[:, 1:]), slope.T)
    return value, by_score, by_edge
