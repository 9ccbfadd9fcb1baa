"""A small problem with enough leaves to fill several vectors, as a store and as dense arrays."""

import functools
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from ooc.methods.prox_qn.sampled.objective import LeafObjective
from ooc.methods.prox_qn.sampled.trainer import SampledTrainer
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc_ingest.base.budget import Budget
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline.run import ingest
from ooc_ingest.store import open_store
from tests.losses import reference
from tests.methods.problems import Dense, make_engine

ROWS, FEATURES, NODES = 150, 14, 90


def preorder(random, nodes):
    parent, path = [], [-1]
    for node in range(nodes):
        path = path[: max(len(path) - random.choice([0, 1, 1, 1, 2]), 1)]
        parent.append(path[-1])
        path.append(node)
    return np.array(parent)


@dataclass
class Wide(Dense):
    parent: np.ndarray

    @property
    def shape(self):
        return self.x.shape[1], len(self.parent)

    def loss(self, w):
        value, slope = reference.tree(self.parent, self.x @ w, self.truth, self.weights)
        return value, self.x.T @ slope


@functools.cache
def make(kind, binary=False):
    random = np.random.default_rng(len(kind))
    parent = preorder(random, NODES) if kind == "tree" else np.full(NODES // 2, -1)
    leaves = np.setdiff1d(np.arange(len(parent)), parent)
    x = np.round(random.normal(0.5, 1, (ROWS, FEATURES)) * 16) / 16 * (random.random((ROWS, FEATURES)) < 0.3)
    x[:, 1] = x[:, 0]
    x = (x != 0) * 1.0 if binary else x
    planted = 2 * x @ random.normal(size=(FEATURES, len(leaves))) + random.gumbel(size=(ROWS, len(leaves)))
    truth = np.append(leaves, leaves[planted.argmax(axis=1)][len(leaves) :])
    return Wide(kind, x, truth, random.choice([0, 0.5, 1, 2], ROWS, p=[0.05, 0.3, 0.35, 0.3]), parent)


def write(wide, folder):
    """In three segments. Names sort as numbers do, so the store's nodes are in this order."""
    rows = zip(wide.x, wide.truth, wide.weights, strict=True)
    lines = [f"n{leaf:02} {c} | " + " ".join(f"f{j}:{x[j]}" for j in np.flatnonzero(x)) + "\n" for x, leaf, c in rows]
    edges = (f"n{up:02} n{node:02}\n" if up >= 0 else f"n{node:02}\n" for node, up in enumerate(wide.parent))
    (folder / "taxonomy.txt").write_text("".join(edges))
    for number, part in enumerate(np.array_split(lines, 3)):
        (folder / f"{number}.vw").write_text("".join(part))
        options = {"taxonomy": folder / "taxonomy.txt" if wide.kind == "tree" else None}
        options["budget"] = Budget.added(1 << 30)
        ingest(folder / f"{number}.vw", folder / "store", Recipe(format="vw", all_names=True), append=True, **options)
    return folder / "store"


def feature_numbers(store, keys):
    keys, places = np.unique(keys, return_inverse=True)
    names = store.names(keys)
    return np.array([int(names[i].lstrip("f")) for i in range(len(keys))], int)[places]


@contextmanager
def objective_on(path, wide, penalty, chosen):
    """The float64 objective on the pairs in the mask `chosen`, and each pair's place in a matrix of weights.

    With l2, a node and its only child stay apart.
    """
    with open_store(path) as store, make_engine(store, penalty, path.parent, model=wide.kind, precise=True) as engine:
        job, keys = engine._trainer.job, np.concatenate([part.keys for part in store.feature_marginals(100)])
        runner = SampledTrainer(job).runner
        with closing(
            LeafObjective(store, job.problem, penalty, runner, np.float64, path.parent, job.mass)
        ) as objective:
            columns, nodes = np.nonzero(chosen[feature_numbers(store, keys)])
            working = WorkingSet.of(Pairs(keys[columns], np.ones(len(nodes)), nodes.astype(np.int32)))[0]
            objective.select(working)
            yield objective, working, (feature_numbers(store, working.pairs().keys), working.positions)
