import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.special import expit, logsumexp, softmax

from ooc.model import file as model_file
from ooc.model.hierarchy import Hierarchy
from ooc.options.predict import PredictOptions
from ooc.prediction.predictor import Predictor
from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.sizes import KB, MB
from ooc_ingest.features.taxonomy import Taxonomy
from tests.model.builders import batch_of, save_model, sparse_normal

TAGS = ["B-NP", "I-NP", "I-VP", "O"]


def predicted(model, batch, memory=64 * MB, **request):
    tiles = list(Predictor(model, memory).predict(batch, PredictOptions(**request)))
    assert [0, *(found.tile.stop for found in tiles)] == [*(found.tile.start for found in tiles), batch.rows]
    fields = ("labels", "scores", "marginals", "top", "top_values")
    return {
        name: np.concatenate([getattr(tile, name) for tile in tiles])
        for name in fields
        if getattr(tiles[0], name) is not None
    }


def is_legal(path):
    tags = ["O", *(TAGS[label] for label in path)]
    return all(tag[0] != "I" or before[1:] == tag[1:] for before, tag in itertools.pairwise(tags))


def every_path(scores, pairs, legal):
    paths = [path for path in itertools.product(range(len(TAGS)), repeat=len(scores)) if not legal or is_legal(path)]
    totals = [sum(scores[t, y] + (pairs[t, path[t - 1], y] if t else 0) for t, y in enumerate(path)) for path in paths]
    order = np.argsort(totals)[::-1]
    return np.array(paths)[order], np.exp(np.array(totals) - logsumexp(totals))[order]


@pytest.mark.parametrize("memory", [64 * MB, 16 * KB])
@pytest.mark.parametrize("scale", [1, 1e4])
@pytest.mark.parametrize("legal", [False, True])
@pytest.mark.parametrize("with_edges", [False, True])
def test_chain_agrees_with_listing_every_path(tmp_path, monkeypatch, with_edges, legal, scale, memory):
    monkeypatch.setattr(model_file, "BLOCK_WEIGHTS", 24)
    random = np.random.default_rng(1)
    lengths = [1, 4, 2, 5, 1, 3]
    weights, transitions = scale * random.normal(size=(250, 4)), scale * sparse_normal(random, 4, 4)
    edges = scale * sparse_normal(random, 3, 4, 4) * with_edges
    rows, edge_rows = sparse_normal(random, 16, 255, density=0.04), sparse_normal(random, 16, 3, density=0.3)
    model = save_model(tmp_path / "m", "chain", weights, TAGS, transitions, edges, tag_scheme="IOB2")
    batch = batch_of(rows, lengths, edge_rows)
    best = predicted(model, batch, memory, no_legal_tags=not legal)["labels"]
    result = predicted(model, batch, memory, top=6, marginals=True, no_legal_tags=not legal)
    scores, pairs = rows[:, :250] @ weights, transitions + np.einsum("tf,fij->tij", edge_rows, edges)
    for sequence, (start, stop) in enumerate(itertools.pairwise(batch.sequence_indptr)):
        paths, probabilities = every_path(scores[start:stop], pairs[start:stop], legal)
        count = min(6, len(paths))
        assert best[start:stop].tolist() == result["labels"][start:stop].tolist() == paths[0].tolist()
        assert result["top"][start:stop, :count].T.tolist() == paths[:count].tolist()
        assert result["top_values"][sequence, :count] == pytest.approx(probabilities[:count], abs=1e-9)
        assert np.isnan(result["top_values"][sequence, count:]).all()
        marginals = np.einsum("p,pty->ty", probabilities, np.eye(4)[paths])
        assert result["marginals"][start:stop] == pytest.approx(marginals, abs=1e-9)


def test_pair_weights_larger_than_the_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "BLOCK_WEIGHTS", 64)
    edges = np.random.default_rng(6).normal(size=(200, 4, 4))
    model = save_model(tmp_path / "m", "chain", np.zeros((1, 4)), TAGS, edges=edges)
    labels = predicted(model, batch_of(np.ones((200, 1)), [2] * 100, np.eye(200)), 64 * KB)["labels"]
    assert (labels.reshape(100, 2) @ [4, 1]).tolist() == edges[1::2].reshape(100, 16).argmax(axis=1).tolist()
    one_sequence = batch_of(np.ones((200, 1)), [200], np.eye(200))
    with pytest.raises(BudgetError) as refusal:
        predicted(model, one_sequence, 64 * KB)
    assert len(predicted(model, one_sequence, 64 * KB + refusal.value.missing)["labels"]) == 200


def test_long_sequence_with_huge_scores(tmp_path):
    """Without transitions the items are independent, which gives the answer in closed form."""
    random = np.random.default_rng(2)
    weights, rows = np.array([[1.0, 0, -1], [0, 2, 0], [1e6, 1e6, 1e6]]), sparse_normal(random, 100_000, 3, density=1)
    model = save_model(tmp_path / "m", "chain", weights, transitions=np.full((3, 3), 900.0))
    result = predicted(model, batch_of(rows, [100_000]), top=2, marginals=True)
    expected = softmax(rows[:, :2] @ weights[:2], axis=1)
    assert np.abs(result["marginals"] - expected).max() < 1e-8
    assert (result["labels"] == expected.argmax(axis=1)).mean() > 0.9999
    assert (result["top"][:, 0] != result["top"][:, 1]).sum() == 1
    with pytest.raises(BudgetError, match=r"rows.txt, line 1: .* 100,000 items"):
        predicted(model, batch_of(rows, [100_000]), 2 * MB)


def test_more_paths_asked_for_than_exist(tmp_path):
    model = save_model(tmp_path / "m", "chain", [[1, 0], [0, 2]], transitions=[[0.5, 0], [0, 0]])
    result = predicted(model, batch_of(np.eye(2), [2]), top=10**12)
    assert result["top_values"].shape == (1, 4)
    assert result["top_values"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("kind", "multilabel", "expected"),
    [
        ("softmax", False, lambda scores: softmax(scores, axis=1)),
        ("logistic", False, lambda scores: expit(scores) / expit(scores).sum(axis=1, keepdims=True)),
        ("logistic", True, expit),
        ("hinge", False, lambda scores: softmax(4 * scores, axis=1)),
    ],
)
def test_flat_models(tmp_path, kind, multilabel, expected):
    random = np.random.default_rng(3)
    weights, rows = sparse_normal(random, 12, 7), sparse_normal(random, 40, 12)
    model = save_model(tmp_path / "m", kind, weights, multilabel=multilabel, threshold=0.5)
    result, scores = predicted(model, batch_of(rows), top=3), rows @ weights
    order = np.argsort(-scores, axis=1, kind="stable")[:, :3]
    assert result["top"].tolist() == order.tolist()
    assert result["top_values"] == pytest.approx(np.take_along_axis(expected(scores), order, axis=1))
    assert result["labels"].tolist() == (np.nonzero(scores > 0.5)[1] if multilabel else order[:, 0]).tolist()


def test_one_vector_scores_the_second_label(tmp_path):
    model = save_model(tmp_path / "m", "logistic", [[2.0], [-1e5]], ["-1", "1"])
    result = predicted(model, batch_of([[1, 0], [0, 1], [0, 0]]), marginals=True)
    assert result["labels"].tolist() == [1, 0, 0]
    assert result["marginals"][:, 1] == pytest.approx([expit(2), 0, 0.5])


def test_tree_scores_are_path_sums(tmp_path):
    parents = {"z": None, "b": "a", "a": None, "d": "b", "c": "b", "unused": "a"}
    tree = Hierarchy.build(Taxonomy(parents), ["b", "c", "d", "z"])
    assert tree.names == ["a", "b", "b", "c", "d", "unused", "z"]
    assert tree.own.tolist() == [False, False, True, False, False, False, False]
    assert tree.leaf_of_label.tolist() == [2, 3, 4, 6]
    random = np.random.default_rng(4)
    weights, rows = sparse_normal(random, 5, 7), sparse_normal(random, 9, 5)
    model = save_model(tmp_path / "m", "tree", weights, ["b", "c", "d", "z"], tree=tree)
    paths = [[0, 1, 2], [0, 1, 3], [0, 1, 4], [0, 5], [6]]
    scores = np.stack([rows @ weights[:, path].sum(axis=1) for path in paths], axis=1)
    assert model.header.outcomes == ["b", "c", "d", "unused", "z"]
    assert predicted(model, batch_of(rows), marginals=True)["marginals"] == pytest.approx(softmax(scores, axis=1))


@pytest.mark.parametrize("density", [1, 0.01])
def test_model_and_scores_larger_than_the_budget(tmp_path, monkeypatch, density):
    monkeypatch.setattr(model_file, "BLOCK_WEIGHTS", 20_000)
    random = np.random.default_rng(5)
    weights, rows = random.normal(size=(700, 1000)), sparse_normal(random, 600, 700, density=density / 10)
    model, batch = save_model(tmp_path / "m", "softmax", weights), batch_of(rows)
    expected = (rows @ weights).argmax(axis=1)
    assert predicted(model, batch, 3 * MB)["labels"].tolist() == expected.tolist()
    tracemalloc.start()
    for _ in Predictor(model, 3 * MB).predict(batch, PredictOptions(marginals=True)):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * MB < min(model.file.size, 600 * 1000 * 8)


def test_model_without_weights_predicts_the_first_label(tmp_path):
    model = save_model(tmp_path / "m", "chain", np.zeros((3, 2)))
    assert predicted(model, batch_of(np.ones((3, 3)), [2, 1]))["labels"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("kind", "asked"),
    [("chain", "legal_tags"), ("hinge", "back_off")]
    + [("softmax", asked) for asked in ("legal_tags", "fixed_tags", "beam", "threshold", "at_least")],
)
def test_requests_that_a_model_cannot_meet(tmp_path, kind, asked):
    with pytest.raises(UsageError, match=asked.replace("_", "-")):
        Predictor(save_model(tmp_path / "m", kind, np.eye(3)), MB).doubts(PredictOptions(**{asked: 1}))
