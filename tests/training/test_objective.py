"""The reported objective, recomputed in plain numpy from the input and `ooc-inspect --weights`."""

import numpy as np
import pytest

from tests.training.problems import result_of, sample, weights_of, write_libsvm

LENGTH = 5
PATHS = {0: ["a", "0"], 1: ["a", "1"], 2: ["2", "2 own"], 3: ["2", "3"], 4: ["2", "4"]}  # 4 has no rows


def scales(x, scale):
    if scale == "maxabs":
        return 1 / np.abs(x).max(axis=0)
    if scale == "idf":
        return 1 + np.log((1 + len(x)) / (1 + (x != 0).sum(axis=0)))
    return np.ones(x.shape[1])


def arrays(weights, features, outputs):
    matrix, moves = np.zeros((features, len(outputs))), np.zeros((len(outputs), len(outputs)))
    for weight in weights:
        output = outputs.index(weight["label"] + " own" * weight.get("own", False))
        if "feature" in weight:
            matrix[int(weight["feature"]) - 1, output] = weight["weight"]
        else:
            moves[outputs.index(weight["previous"]), output] = weight["weight"]
    return matrix, moves


def softmax_loss(scores, y):
    return (np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(y)), y]).sum()


def chain_loss(scores, y, moves):
    loss = 0.0
    for items, path in zip(scores.reshape(-1, LENGTH, 4), y.reshape(-1, LENGTH), strict=True):
        forward = items[0]
        for item in items[1:]:
            forward = np.logaddexp.reduce(forward[:, None] + moves, axis=0) + item
        loss += np.logaddexp.reduce(forward) - items[np.arange(LENGTH), path].sum() - moves[path[:-1], path[1:]].sum()
    return loss


def loss_of(kind, scores, y, moves, outputs):
    signs = np.where(np.arange(4) == y[:, None], 1, -1)
    if kind == "chain":
        return chain_loss(scores, y, moves)
    if kind == "tree":
        return softmax_loss(np.stack([scores[:, [*map(outputs.index, p)]].sum(axis=1) for p in PATHS.values()], 1), y)
    if kind == "logistic":
        return np.logaddexp(0, -signs * scores).sum()
    if kind == "hinge":
        return (np.maximum(1 - scores[signs > 0][:, None] + scores, 0)[signs < 0] ** 2).sum()
    return softmax_loss(scores, y)


@pytest.mark.parametrize("scale", ["none", "maxabs", "idf"])
@pytest.mark.parametrize(
    ("kind", "penalty"),
    [
        ("chain", {"l1": 0.5}),
        ("chain", {"group": 1.0, "l2": 0.5}),
        ("tree", {"l1": 0.5}),
        ("softmax", {"l1": 0.5, "l2": 1.0}),
        ("logistic", {"l2": 1.0}),
        ("hinge", {"group": 2.0}),
    ],
)
def test_the_weights_give_the_reported_objective(tmp_path, kind, penalty, scale):
    x, y = sample(1)
    data = write_libsvm(tmp_path / "data", x, y, LENGTH if kind == "chain" else None)
    (tmp_path / "taxonomy").write_text("a 0\na 1\n2 3\n2 4\n")
    shape = {"chain": ["--sequences"], "tree": ["--taxonomy", tmp_path / "taxonomy"]}.get(kind, [])
    result_of("ingest", data, "-o", tmp_path / "store", *shape)
    flags = ["--model", kind, "--scale", scale, *(f"--{name}={value}" for name, value in penalty.items())]
    result = result_of("train", tmp_path / "store", "-o", tmp_path / "model", *flags)

    outputs = sorted({node for path in PATHS.values() for node in path}) if kind == "tree" else list("0123")
    weights = weights_of(tmp_path / "model")
    matrix, moves = arrays(weights, x.shape[1], outputs)
    groups = np.vstack([matrix / scales(x, scale)[:, None], moves])
    terms = {"l1": np.abs(groups).sum(), "l2": (groups**2).sum() / 2, "group": np.linalg.norm(groups, axis=1).sum()}
    objective = loss_of(kind, x @ matrix, y, moves, outputs) + sum(penalty[name] * terms[name] for name in penalty)
    assert result["objective"] == pytest.approx(objective, rel=1e-6)
    assert result["nonzeros"] == len(weights) > 0
    assert result["parameters"] == matrix.size + moves.size * (kind == "chain")

    optimum = result_of("train", tmp_path / "store", "-o", tmp_path / "exact", *flags, "--tol", "1e-8")["objective"]
    assert result["converged"]
    assert result["lower_bound"] <= optimum * (1 + 1e-7)
    assert objective <= optimum * (1 + 1e-4)
