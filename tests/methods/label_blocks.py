"""What the tests share of the solvers that take a block of labels at a time."""

import dataclasses
import functools
import itertools
import types

import numpy as np

from ooc.methods.protocol import Stopping
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.store import open_store
from tests.methods.problems import Dense, engine_for, write


@functools.cache
def text(kind="ovr-hinge", rows=480, labels=37):
    """Counts of Zipf words, a third of them in one row only, with the rows sorted by label."""
    random = np.random.default_rng(labels)
    truth = np.sort(np.append(np.arange(labels), random.zipf(1.3, rows - labels) % labels))
    x = np.zeros((rows, 400 + 3 * labels))
    for row, label in enumerate(truth):
        np.add.at(x[row], np.append(random.zipf(1.5, 5) % 400, 400 + 3 * label + random.integers(3, size=2)), 1)
    return Dense(kind, x[:, x.any(axis=0)], np.eye(labels, dtype=bool)[truth], random.choice([0, 1, 1, 2.0], rows))


def with_ones(dense, x=None):
    return dataclasses.replace(dense, x=np.hstack([dense.x if x is None else x, np.ones((len(dense.x), 1))]))


def shaped(rows, nonzeros, features):
    count = -(-nonzeros // (1 << 22))
    segment = types.SimpleNamespace(rows=rows // count, nonzeros=nonzeros // count, columns=min(features, 1 << 19))
    segment.label_counts = np.array([segment.rows])
    return types.SimpleNamespace(
        rows=rows,
        nonzeros=nonzeros,
        features=features,
        segments=[segment] * count,
        labels=range(40),
        label_counts=np.array([rows]),
    )


def fitter(tmp_path_factory):
    """A function that solves a Dense problem, with the fields `plan` of its solver's plan changed.

    It returns the solution, its weights as `Dense` takes them (a constant's last), and its blocks.
    """
    paths = {}

    def fit(dense, penalty, stopping, start, observer, folder, plan, **options):
        if id(dense) not in paths:
            paths[id(dense)] = write(dense, tmp_path_factory.mktemp("store"), batches=2), dense
        path = paths[id(dense)][0]
        with open_store(path) as store, engine_for(store, dense.kind, penalty, path.parent, **options) as engine:
            if plan:
                engine._trainer.plan = dataclasses.replace(engine._trainer.plan, **plan)
            solution = engine.solve(penalty, stopping or Stopping(), start and (lambda: start), observer, folder)
            blocks, w = list(solution.weights()), np.zeros((dense.x.shape[1] + 1, dense.shape[1]))
            for block in blocks:
                names = store.names(block.keys[block.keys < CONSTANT])
                rows = [int(names[i][1:]) for i in range(len(names))] + [-1] * (len(block.keys) - len(names))
                w[np.repeat(rows, np.diff(block.indptr)), block.outputs] = block.values
                assert all(
                    np.all(np.diff(block.outputs[a:b].astype(int)) > 0) for a, b in itertools.pairwise(block.indptr)
                )
        assert np.all(np.diff(np.concatenate([block.keys for block in blocks]).astype(object)) > 0)
        return types.SimpleNamespace(
            **vars(solution),
            gap=solution.gap,
            solver=engine.job.solver,
            w=w if engine.job.problem.constant else w[:-1],
            blocks=blocks,
        )

    return fit
