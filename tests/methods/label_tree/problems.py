"""Small generated problems with many labels, and label trees as dense arrays."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import ooc
from ooc.methods.protocol import Stopping
from ooc.model.file import no_names, write_model
from ooc.model.nodes import SavedForest
from ooc.model.saved import load_model
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.prediction.beam_kernels import OFFSET, STEEPNESS
from ooc.training.engine import Engine
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import scratch_directory
from ooc_ingest.base.sizes import GB
from ooc_ingest.store import open_store

FEATURES, LABELS, TOPICS = 3000, 150, 10


def sample(rows, seed=0, several=True, labels=LABELS):
    """Rows of length 1, and their labels. Label k and its topic, k % TOPICS, each own a few features."""
    random = np.random.default_rng(seed)
    first = random.integers(labels, size=rows)
    second = np.where(random.random(rows) < 0.5 * several, (first + TOPICS) % labels, first)
    columns = np.column_stack(
        [
            *(100 + 3 * label + random.integers(3, size=rows) for label in (first, first, second)),
            *(10 * (first % TOPICS) + random.integers(10, size=rows) for _ in range(2)),
            (FEATURES * random.random((rows, 7)) ** 3).astype(int),
        ]
    )
    columns = np.where(random.random(columns.shape) < 0.3, random.integers(FEATURES, size=columns.shape), columns)
    entries = random.uniform(0.5, 1, columns.size), (np.repeat(np.arange(rows), columns.shape[1]), columns.ravel())
    matrix = sp.csr_matrix(entries, (rows, FEATURES))
    matrix = sp.csr_matrix(matrix.multiply(1 / np.sqrt(matrix.multiply(matrix).sum(axis=1))), dtype=np.float32)
    sets = [sorted({f"L{one}", f"L{other}"}) for one, other in zip(first, second, strict=True)]
    return matrix, sets if several else [own[0] for own in sets]


def make_store(path, matrix, labels, **flags):
    ooc.ingest(matrix, path, labels=labels, **flags)
    return path


def train(store, model, **flags):
    return ooc.train(store, model, **{"model": "label-tree", "auto": False, "threads": 1, "memory": "1GB"} | flags)


def solve(store, model, state=None, early=False, **options):
    """Write the model of one solve by the engine, and return the solution."""
    options = TrainOptions(**{"model": "label-tree", "strengths": {"l2": 1.0}, "prune": 0.1} | options)
    with (
        open_store(store) as opened,
        scratch_directory(model.parent) as scratch,
        Engine(opened, options, Budget(24 * GB), scratch, state=state) as engine,
    ):
        solution = engine.solve(Penalty(l2=1.0), Stopping(gap=options.gap))
        solution = solution.early if early else solution
        write_model(model, replace(engine.job.header, extra=solution.extra), [], no_names, solution.parts())
    return solution


def content(model):
    """All that predictions depend on."""
    with load_model(model) as saved:
        return saved.header.extra, {name: part.tobytes() for name, part in saved.parts()}


class DenseTrees:
    """`weights[node]` is [features + 1, children], with the biases last."""

    def __init__(self, path):
        with load_model(path) as model:
            saved = SavedForest(model)
            self.labels, self.forest, self.weights = model.header.labels, saved.forest, {}
            for some in saved.named_weights():
                table = self.weights.setdefault(some.node, np.zeros((FEATURES + 1, len(some.children))))
                table[some.keys[some.features].astype(int), some.places] = some.values
                if some.biases is not None:
                    table[-1] = some.biases

    def under(self, child):
        return frozenset(self.labels[label] for label in self.forest.labels_under(child))

    def problem(self, matrix, labels, node):
        """The rows that reach a node, with a constant, and for each child whether they are under it."""
        under = self.under(node)
        reach = np.array([node in self.forest.roots or bool(under & set(own)) for own in labels])
        truth = [[bool(group & set(own)) for own in labels] for group in map(self.under, self.forest.children_of(node))]
        return reach, sp.hstack([matrix, np.ones((len(labels), 1))], "csr")[reach], np.array(truth)[:, reach]

    def groups(self):
        return {self.under(node) for node in self.weights}

    def products(self, matrix):
        """[rows, labels]: the product of the probabilities on each label's path; the mean over the trees."""
        found = np.zeros((matrix.shape[0], len(self.labels)))
        pending = [(root, np.ones(matrix.shape[0])) for root in self.forest.roots]
        while pending:
            node, reached = pending.pop()
            taken = expit(STEEPNESS * (matrix @ self.weights[node][:-1] + self.weights[node][-1]) + OFFSET)
            for child, probabilities in zip(self.forest.children_of(node), taken.T, strict=True):
                if child < 0:
                    found[:, ~child] += reached * probabilities
                else:
                    pending.append((child, reached * probabilities))
        return found / len(self.forest.roots)


def precision_at_1(model, matrix, labels):
    with ooc.load(model) as loaded:
        return loaded.evaluate(matrix, labels=labels, top=1)["precision_at_1"]
