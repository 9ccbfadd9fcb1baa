from itertools import pairwise, product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp

from tests.tools.small import small_problem
from tools.bench import tasks
from tools.bench.judge import objective


def listed_loss(problem, weights):
    """Every outcome of every example, one at a time."""
    features = len(problem.features)
    scores, total = problem.rows.toarray() @ weights[:features], 0.0

    def path_score(first, labels):
        steps = sum(weights[features + previous, label] for previous, label in pairwise(labels))
        return steps + sum(scores[first + item, label] for item, label in enumerate(labels))

    def node_score(row, node):
        return scores[row, node] + node_score(row, problem.parent[node]) if node >= 0 else 0.0

    for first, last in pairwise(problem.starts):
        truth, row = problem.targets[first], scores[first]
        if problem.kind == "chain":
            paths = product(range(len(row)), repeat=last - first)
            total += logsumexp([path_score(first, path) for path in paths])
            total -= path_score(first, problem.targets[first:last])
        elif problem.kind == "tree":
            leaves = [node for node in range(len(row)) if node not in problem.parent]
            total += logsumexp([node_score(first, leaf) for leaf in leaves]) - node_score(first, truth)
        elif problem.kind == "hinge":
            total += sum(max(0, 1 - row[truth] + row[label]) ** 2 for label in range(len(row)) if label != truth)
        else:
            row = np.array([0, row[0]]) if problem.kind == "logistic" else row
            total += logsumexp(row) - row[truth]
    return total


@pytest.mark.parametrize("kind", ["chain", "tree", "softmax", "hinge", "logistic"])
@pytest.mark.parametrize(("form", "size"), [(np.asarray, 3), (sp.csr_array, 3), (np.asarray, 3000)])
def test_the_judge_agrees_with_listing_every_outcome(tmp_path, kind, form, size):
    problem = small_problem(tmp_path, kind, l1=0.3, l2=0.7, group=1.1)
    weights = size * np.random.default_rng(1).normal(size=problem.shape)
    penalty = 0.3 * np.abs(weights).sum() + 0.35 * (weights**2).sum() + 1.1 * np.linalg.norm(weights, axis=1).sum()
    assert objective(problem, form(weights)) == pytest.approx(listed_loss(problem, weights) + penalty, rel=1e-10)


def test_weights_of_another_shape_are_refused(tmp_path):
    problem = small_problem(tmp_path, "chain")
    with pytest.raises(ValueError, match="shape"):
        objective(problem, np.zeros((len(problem.features), len(problem.outputs))))


@pytest.mark.parametrize(
    ("task", "rows", "shape"),
    [(tasks.LSHTC, 3_718, (29_726, 2_387)), (tasks.A9A, 32_561, (123, 1))],
    ids=["lshtc", "a9a"],
)
def test_reference_tasks_have_their_published_sizes(shared_data, task, rows, shape):
    problem = task.problem(shared_data)
    assert (problem.rows.shape[0], problem.shape) == (rows, shape)
