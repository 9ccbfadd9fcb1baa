"""Small problems, as stores for the engine and as dense arrays for an independent solver."""

import functools
import json
from dataclasses import dataclass

import numpy as np

from ooc.methods.protocol import Stopping
from ooc.options.train import TrainOptions
from ooc.training.engine import Engine
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.keys import CONSTANT, TRANSITION
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline.run import ingest
from ooc_ingest.store import open_store
from tests.losses import reference

PARENT = np.array([-1, 0, 1, 0, 0, -1, 5, 5])  # node 1 has an only child
LEAVES = np.array([2, 3, 4, 6, 7])
# name: (--model, labels, several labels a row)
KINDS = {
    "softmax": ("softmax", 4, False),
    "logistic": ("logistic", 3, False),
    "binary": ("logistic", 2, False),
    "multilabel": ("logistic", 4, True),
    "ovr-hinge": ("ovr-hinge", 3, False),
    "hinge": ("hinge", 4, False),
    "ranking": ("hinge", 4, True),
    "tree": ("tree", 5, False),
    "chain": ("chain", 3, False),
}


@dataclass
class Dense:
    kind: str
    x: np.ndarray
    truth: np.ndarray  # bool [rows, labels]
    weights: np.ndarray

    @property
    def shape(self):
        """Of the weights. A chain's transitions are further rows."""
        outputs = {"tree": len(PARENT), "binary": 1}.get(self.kind, self.truth.shape[1])
        return self.x.shape[1] + outputs * (self.kind == "chain"), outputs

    def loss(self, w):
        scores, labels = self.x @ w[: self.x.shape[1]], self.truth.argmax(axis=1)
        if self.kind == "chain":
            steps = np.tile(w[self.x.shape[1] :], (len(scores), 1, 1))
            value, slope, by_step = reference.chain(scores, steps, labels, range(0, len(scores) + 1, 4), self.weights)
            return value, np.vstack([self.x.T @ slope, by_step.sum(axis=0)])
        if self.kind == "tree":
            value, slope = reference.tree(PARENT, scores, LEAVES[labels], self.weights)
        else:
            value, slope = reference.flat(KINDS[self.kind][0], scores, self.truth[:, -w.shape[1] :], self.weights)
        return value, self.x.T @ slope

    def objective(self, w, penalty):
        by_group = penalty.group * np.linalg.norm(w, axis=1) + penalty.linf * abs(w).max(axis=1)
        return self.loss(w)[0] + penalty.l1 * abs(w).sum() + penalty.l2 / 2 * (w**2).sum() + by_group.sum()

    def prox(self, v, penalty):
        return prox(v, penalty)

    def optimum(self, penalty):
        """By FISTA with backtracking and restarts."""
        w = ahead = np.zeros(self.shape)
        step = momentum = 1.0
        for _ in range(20_000):
            value, gradient = self.loss(ahead)
            while True:
                new = self.prox(ahead - step * gradient, penalty.times(step))
                move = new - ahead
                if self.loss(new)[0] <= value + (gradient * move).sum() + (move**2).sum() / (2 * step) + 1e-12:
                    break
                step /= 2
            if abs(move).max() < 1e-6 * step:
                return self.objective(new, penalty)
            following = 1.0 if (move * (new - w)).sum() < 0 else (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            ahead, w, momentum = new + (following > 1) * (momentum - 1) / following * (new - w), new, following
            step *= 1.1
        raise AssertionError("the reference solver has not converged")


def prox(v, penalty):
    v = np.sign(v) * np.maximum(abs(v) - penalty.l1, 0)
    if penalty.linf:
        levels = (np.cumsum(-np.sort(-abs(v), axis=1), axis=1) - penalty.linf) / np.arange(1, v.shape[1] + 1)
        level = np.maximum(levels.max(axis=1, keepdims=True), 0)
        v = np.clip(v, -level, level)
    lengths = np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-300)
    return v * np.maximum(1 - penalty.group / lengths, 0) / (1 + penalty.l2)


@functools.cache
def make(kind, rows=40, features=10, density=0.35, weighted=True):
    random = np.random.default_rng(len(kind))
    _, labels, several = KINDS[kind]
    x = np.round(random.normal(0.5, 1, (rows, features)) * 16) / 16 * (random.random((rows, features)) < density)
    x[:, 1] = x[:, 0]  # a duplicate column
    x[:, 2] = 0
    x[3, 2] = 0.25  # one that screening removes
    planted = x @ random.normal(size=(features, labels)) + random.gumbel(size=(rows, labels))
    truth = planted > 1 if several else np.eye(labels, dtype=bool)[planted.argmax(axis=1)]
    truth[:labels] = np.eye(labels)
    truth[~truth.any(axis=1), 0] = True
    weights = np.repeat(random.choice([0.5, 1, 2], rows // 4), 4) if weighted else np.ones(rows)
    return Dense(kind, x, truth, weights)


def write(dense, folder, batches=1):
    """Through VW's format, which has row weights, several labels and sequences."""
    names = [f"n{leaf}" for leaf in LEAVES] if dense.kind == "tree" else list(map(str, range(dense.truth.shape[1])))
    lines = []
    for row, (values, truth, weight) in enumerate(zip(dense.x, dense.truth, dense.weights, strict=True)):
        features = " ".join(f"f{j}:{json.dumps(values[j])}" for j in np.flatnonzero(values))
        end = "\n" * (dense.kind == "chain" and row % 4 == 3)
        lines.append(f"{','.join(np.array(names)[truth])} {weight} | {features}\n{end}")
    taxonomy = folder / "taxonomy.txt"
    taxonomy.write_text("".join(f"n{up} n{node}\n" for node, up in enumerate(PARENT) if up >= 0))
    recipe = Recipe(format="vw", sequences=dense.kind == "chain", all_names=True)
    for number, part in enumerate(np.array_split(lines, batches)):
        (folder / f"{number}.vw").write_text("".join(part))
        options = {"taxonomy": taxonomy if dense.kind == "tree" else None, "budget": Budget.added(1 << 30)}
        ingest(folder / f"{number}.vw", folder / "store", recipe, append=True, **options)
    return folder / "store"


def engine_for(store, kind, penalty, scratch, **options):
    return make_engine(store, penalty, scratch, model=KINDS[kind][0], **options)


def solve(path, dense, penalty, stopping=None, observer=None, **options):
    """The solution, and its weights as `Dense` takes them. A constant's go with the last column."""
    with open_store(path) as store, engine_for(store, dense.kind, penalty, path.parent, **options) as engine:
        solution, w = engine.solve(penalty, stopping or Stopping(), None, observer), np.zeros(dense.shape)
        for block in solution.weights():
            names = store.names(block.keys[block.keys < CONSTANT])
            rows = [int(names[i].lstrip("f")) for i in range(len(names))]
            rows += [dense.x.shape[1] + max(int(key) - TRANSITION, -1) for key in block.keys[len(names) :]]
            w[np.repeat(rows, np.diff(block.indptr)), block.outputs] = block.values
    return solution, w


def make_engine(store, penalty, scratch, memory=None, precise=False, **options):
    options.setdefault("solver", "prox-qn" if penalty.sparse else "newton-cg")
    resources = {
        name: options.pop(name)
        for name in ("threads", "cluster", "progress", "shrinking", "cache_marginals")
        if name in options
    }
    flags = TrainOptions.of(
        **(penalty.named or {"l1": 0}), tol=1e-6 if precise else 1e-4, **{k: v for k, v in options.items() if v}
    )
    return Engine(store, flags, Budget(memory) if memory else Budget.added(1 << 30), scratch, **resources)
