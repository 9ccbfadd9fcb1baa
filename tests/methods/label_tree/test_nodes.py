import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.svm import LinearSVC

import ooc
from ooc.methods.label_tree import node_rows
from ooc.methods.label_tree.defaults import default_scale
from ooc.model import nodes, nodes_writing
from ooc.model.nodes import Forest, encode_node, node_table, weight_lines
from ooc.model.saved import load_model
from ooc_ingest.store import open_store
from tests.methods.label_tree.problems import DenseTrees, content, make_store, sample, train


@pytest.mark.parametrize("block_size", [node_rows.BLOCK_SIZE, 2000])
def test_a_node_has_the_weights_that_scikit_learn_finds_on_its_rows(tmp_path, monkeypatch, block_size):
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", block_size)
    matrix, labels = sample(600, labels=80)
    matrix, labels[:20] = matrix * np.float32(3), [[]] * 20
    weights = np.random.default_rng(0).choice([0, 0.5, 2], len(labels), p=[0.1, 0.45, 0.45])
    store = make_store(tmp_path / "store", matrix, labels, weights=weights)
    flags = {"l2": 2, "prune": 0, "gap": 1e-8, "scale": "maxabs", "class_weight": {"L3": 3}}
    result = train(store, tmp_path / "model", **flags)
    weights *= [np.mean([3 if label == "L3" else 1 for label in own] or 1) for own in labels]
    trees, scale = DenseTrees(tmp_path / "model"), 1 / np.append(np.maximum(matrix.max(axis=0).toarray(), 1e-9), 1)
    objective = 0.0
    for node, found in trees.weights.items():
        reach, rows, truth = trees.problem(matrix, labels, node)
        rows = rows.multiply(scale).tocsr()
        for child, signs in enumerate(2.0 * truth - 1):
            ours = found[:, child] / scale
            objective += weights[reach] @ np.maximum(1 - signs * (rows @ ours), 0) ** 2 + ours @ ours
            if child % 9 == 0:
                peer = LinearSVC(C=0.5, fit_intercept=False, dual=False, tol=1e-10).fit(rows, signs, weights[reach])
                assert np.abs(ours - peer.coef_[0]).max() < 2e-3
    assert len(trees.weights) > 2 and result.converged
    assert result.lower_bound <= result.objective == pytest.approx(objective, 1e-4)


def test_with_l1_the_weights_meet_the_conditions_of_the_optimum(tmp_path):
    matrix, labels = sample(300, labels=20)
    train(make_store(tmp_path / "store", matrix, labels), tmp_path / "model", l1=0.3, prune=0, gap=1e-8)
    trees = DenseTrees(tmp_path / "model")
    (_, rows, truth), weights = trees.problem(matrix, labels, 0), trees.weights[0]
    signs = 2.0 * truth.T - 1
    gradient = rows.T @ (-2 * signs * np.maximum(1 - signs * (rows @ weights), 0)) + weights
    assert np.abs(gradient + 0.3 * np.sign(weights))[weights != 0].max() < 0.02
    assert 0.29 < np.abs(gradient[weights == 0]).max() < 0.31


def test_pruning_drops_just_the_small_weights(store, trained, tmp_path):
    train(store, tmp_path / "whole", trees=2, prune=0)
    whole, pruned = DenseTrees(tmp_path / "whole").weights, DenseTrees(trained).weights
    for node, weights in whole.items():
        clear = np.abs(np.abs(weights[:-1]) - 0.1) > 1e-5
        assert np.array_equal((weights[:-1] * (np.abs(weights[:-1]) > 0.1))[clear], pruned[node][:-1][clear])


def test_narrow_weights_are_within_three_percent_and_take_less_room(store, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(nodes_writing, "NARROW_FROM", 0)
    monkeypatch.setattr(nodes, "_PIECE", 4000)
    train(store, tmp_path / "model", trees=2)
    narrow, wide = DenseTrees(tmp_path / "model"), DenseTrees(trained)
    for node, weights in wide.weights.items():
        np.testing.assert_allclose(narrow.weights[node], weights, rtol=0.03)
    assert narrow.forest.nodes["size"].sum() < 0.58 * wide.forest.nodes["size"].sum()
    assert narrow.forest.nodes["weights"][0] > 4000
    with load_model(tmp_path / "model") as model:
        forest = nodes.SavedForest(model).forest
        columns, weights = forest.weights(0)
        assert all(map(np.array_equal, forest.weights_of(0, columns), (columns, weights)))


def test_a_saved_model_is_pruned_as_training_would_prune_it(store, trained, tmp_path):
    train(store, tmp_path / "model", trees=2, prune=0.3)
    with load_model(trained) as model:
        parts, extra = nodes_writing.pruned_parts(model, 0.3)
        assert (extra, {name: part.tobytes() for name, part in parts}) == content(tmp_path / "model")
        kept = sum(int((sizes > 0.3).sum()) for sizes in nodes_writing.weight_sizes(model))
    assert extra["nonzeros"] == kept + len(DenseTrees(trained).forest.biases)
    assert extra["features"] < content(trained)[0]["features"]


def test_rows_that_are_held_out_leave_no_trace(tmp_path):
    matrix, labels = sample(90, labels=20)
    weights = np.arange(90) < 60
    train(make_store(tmp_path / "all", matrix, labels, weights=weights), tmp_path / "a", gap=1e-8, prune=0)
    train(make_store(tmp_path / "some", matrix[:60], labels[:60]), tmp_path / "b", gap=1e-8, prune=0)
    products = [DenseTrees(tmp_path / name).products(matrix) for name in "ab"]
    assert np.abs(products[0] - products[1]).max() < 1e-3


@given(st.sets(st.tuples(st.integers(0, 2**31 - 1), st.integers(0, 127), st.integers(0, 2**24 - 1)), max_size=40))
def test_a_node_survives_its_encoding(weights):
    entries = np.array(sorted(column << 32 | value << 8 | child for column, child, value in weights), np.uint64)
    node = encode_node(entries)
    assert np.array_equal(Forest(None, node_table([node], [0]), None, None, lambda *_: node.data).entries(0), entries)


def test_the_listed_weights_are_all_of_them_with_their_names(trained):
    trees = DenseTrees(trained)
    with load_model(trained) as model:
        lines, count = [json.loads(line) for line in "".join(weight_lines(model)).splitlines()], model.nonzeros
    assert len(lines) == count and {line["tree"] for line in lines} == {0, 1}
    for line in lines[::97]:
        child = ~trees.labels.index(line["label"]) if "label" in line else line["child"]
        place = trees.forest.children_of(line["node"]).tolist().index(child)
        feature = -1 if line["feature"] == "(bias)" else int(line["feature"])
        assert trees.weights[line["node"]][feature, place] == line["weight"]


def test_the_default_scale_follows_the_values(tmp_path):
    matrix, labels = sample(100)
    table = np.random.default_rng(0).uniform(1, 1000, (100, 5))
    cases = (matrix, "none"), ((matrix * 9).ceil(), "tfidf"), (table, "maxabs"), (matrix * -5, "maxabs")
    for number, (rows, scale) in enumerate(cases):
        with open_store(make_store(tmp_path / str(number), rows, labels)) as opened:
            assert default_scale(opened) == scale


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ({"group": 1}, "Leave out --group"),
        ({"l1": 1, "l2": 0}, "--l2 above 0"),
        ({"solver": "prox-qn"}, "Leave out --solver"),
        ({"intercept": True}, "Leave out --intercept"),
        ({"tree_from": "taxonomy"}, "--tree-from clusters"),
    ],
)
def test_options_that_it_cannot_take_are_refused(store, tmp_path, flags, remedy):
    with pytest.raises(ooc.UsageError, match=remedy):
        train(store, tmp_path / "model", **flags)
