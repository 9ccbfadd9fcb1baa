"""Small stores, and their optima by scipy on the losses' definitions."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from ooc_ingest.base.keys import EDGE, NAMED, TRANSITION
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from tests.ingest.store.building import batch_of, write_store
from tests.losses import reference

ROWS, COLUMNS, EDGE_COLUMNS = 90, 12, 3
KINDS = {  # the model, and the number of labels
    "softmax": ("softmax", 19),
    "binary": ("logistic", 2),
    "multilabel": ("logistic", 5),
    "ovr-hinge": ("ovr-hinge", 4),
    "hinge": ("hinge", 35),
    "ranking": ("hinge", 5),
    "tree": ("tree", 4),
    "chain": ("chain", 3),
    "label pairs": ("chain", 3),
}
PARENTS = {"a": None, "b": None, "0": "a", "1": "a", "c": "b", "2": "c", "3": "b"}


@dataclass(frozen=True)
class Data:
    kind: str
    x: np.ndarray
    keys: np.ndarray
    truth: np.ndarray  # bool [rows, labels]
    weights: np.ndarray
    lengths: list | None

    def write(self, path):
        labels = [np.flatnonzero(row).tolist() for row in self.truth]
        names = [f"f{column}" for column in range(len(self.keys))]
        batch = batch_of(self.x, labels, keys=self.keys, names=names, weights=self.weights, lengths=self.lengths)
        recipe = Recipe(format="libsvm", sequences=self.lengths is not None, all_names=True)
        return write_store(path, [batch], recipe, taxonomy=Taxonomy(PARENTS) if self.kind == "tree" else None, rows=40)


@functools.cache
def data_of(kind):
    random, (model, labels) = np.random.default_rng(0), KINDS[kind]
    edges = EDGE_COLUMNS * (kind == "label pairs")
    shape = ROWS, COLUMNS + edges
    x = (random.random(shape) < 0.3) * (1.0 if kind == "chain" else random.normal(size=shape).astype(np.float32))
    x[45:, 3] = x[:45, 5] = 0  # some segments lack some columns
    keys = [NAMED + 5 * column for column in range(COLUMNS)] + [EDGE + column for column in range(edges)]
    truth = np.eye(labels, dtype=bool)[random.permutation(ROWS) % labels]
    if kind in ("multilabel", "ranking"):
        truth ^= random.random(truth.shape) < 0.2
    lengths = [1, 4, 2, 3] * (ROWS // 10) if model == "chain" else None
    weights = random.choice([0, 0.5, 1, 3], len(lengths) if lengths else ROWS).repeat(lengths or 1)
    return Data(kind, x.astype(float), np.array(keys, np.uint64), truth, weights, lengths)


class Reference:
    """The objective over a table [columns and transitions, outputs], for the weights of unscaled values."""

    def __init__(self, data, header, l2, scale=None, weights=None):
        self.data, self.header, self.l2 = data, header, l2
        self.weights = data.weights if weights is None else weights
        transitions = header.outputs * (header.kind == "chain")
        self.keys = [*data.keys.tolist(), *range(TRANSITION, TRANSITION + transitions)]
        self.scale = np.ones((len(self.keys), 1))
        self.scale[: len(data.keys), 0] = 1 if scale is None else scale
        self.shape = len(self.keys), header.outputs ** (2 if data.kind == "label pairs" else 1)

    def value_and_gradient(self, flat):
        table, x, outputs = flat.reshape(self.shape), self.data.x, self.header.outputs
        scores, gradient, labels = x[:, :COLUMNS] @ table[:COLUMNS, :outputs], np.zeros(self.shape), self.data.truth
        if self.header.kind == "chain":
            steps = np.broadcast_to(table[-outputs:, :outputs], (ROWS, outputs, outputs))
            if self.data.kind == "label pairs":
                steps = steps + (x[:, COLUMNS:] @ table[COLUMNS:-outputs]).reshape(steps.shape)
            ends = np.cumsum([0, *self.data.lengths])
            value, slope, by_step = reference.chain(scores, steps.copy(), labels.argmax(axis=1), ends, self.weights)
            gradient[-outputs:, :outputs] = by_step.sum(axis=0)
            if self.data.kind == "label pairs":
                gradient[COLUMNS:-outputs] = x[:, COLUMNS:].T @ by_step.reshape(ROWS, -1)
        elif self.header.kind == "tree":
            tree = self.header.tree
            value, slope = reference.tree(tree.parent, scores, tree.leaf_of_label[labels.argmax(axis=1)], self.weights)
        else:
            value, slope = reference.flat(self.header.kind, scores, labels[:, -outputs:], self.weights)
        gradient[:COLUMNS, :outputs] = x[:, :COLUMNS].T @ slope
        pull = self.l2 * table / self.scale**2
        return value + (pull * table).sum() / 2, (gradient + pull).ravel()

    def optimum(self):
        options = {"ftol": 1e-15, "gtol": 1e-9}
        start = np.zeros(self.shape).ravel()
        return scipy.optimize.minimize(self.value_and_gradient, start, jac=True, method="L-BFGS-B", options=options).fun

    def table(self, blocks):
        table = np.zeros(self.shape)
        for block in blocks:
            rows = np.repeat([self.keys.index(key) for key in block.keys.tolist()], np.diff(block.indptr))
            table[rows, block.outputs] = block.values
        return table

    def value(self, blocks):
        return self.value_and_gradient(self.table(blocks))[0]
