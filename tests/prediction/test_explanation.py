import numpy as np
import pytest

import ooc
from ooc.model import file as model_file
from ooc.model.hierarchy import Hierarchy
from ooc.options.predict import PredictOptions
from ooc.prediction import explanation
from ooc.prediction.predictor import Predictor
from ooc_ingest.base.sizes import KB, MB
from ooc_ingest.features.taxonomy import Taxonomy
from tests.model.builders import batch_of, save_model, sparse_normal

LABELS = ["b", "c", "d", "z"]
TREE = Hierarchy.build(Taxonomy({"z": None, "b": "a", "a": None, "d": "b", "c": "b"}), LABELS)


@pytest.fixture(autouse=True)
def in_small_pieces(monkeypatch):
    monkeypatch.setattr(model_file, "BLOCK_WEIGHTS", 500)
    monkeypatch.setattr(explanation, "_TERMS_AT_ONCE", 100)


def explained(model, batch, memory, count, **request):
    """Each row's reasons, and the predictions."""
    tiles = list(Predictor(model, memory).predict(batch, PredictOptions(explain=count, **request)))
    return [row for found in tiles for row in found.reasons(slice(0, found.tile.rows))], tiles


@pytest.mark.parametrize("memory", [MB, 200 * KB], ids=["held", "read from the file"])
@pytest.mark.parametrize(
    ("kind", "outputs", "fields"),
    [
        ("softmax", 4, {"labels": LABELS}),
        ("logistic", 1, {"labels": ["no", "yes"]}),
        ("hinge", 4, {"labels": LABELS, "multilabel": True, "threshold": 0.5}),
        ("tree", len(TREE), {"labels": LABELS, "tree": TREE}),
    ],
)
def test_contributions_add_up_to_the_score(tmp_path, kind, outputs, fields, memory):
    random = np.random.default_rng(0)
    weights, rows = sparse_normal(random, 10_000, outputs), sparse_normal(random, 30, 10_000, density=0.001)
    rows[3] = 0
    model, batch = save_model(tmp_path / "m", kind, weights, **fields), batch_of(rows)
    every, tiles = explained(model, batch, memory, 10**9, scores=True)
    scores, outcomes = np.concatenate([found.scores for found in tiles]), model.header.outcomes
    chosen = scores > 0.5 if kind == "hinge" else np.eye(len(outcomes), dtype=bool)[scores.argmax(axis=1)]
    sums = [[sum(term for label, _, term in row if label == name) for name in outcomes] for row in every]
    assert np.array(sums) == pytest.approx(scores * chosen)
    for row, few, all_of_them in zip(rows, explained(model, batch, memory, 2)[0], every, strict=True):
        for name in outcomes:
            own = [reason for reason in all_of_them if reason.label == name]
            assert [reason for reason in few if reason.label == name] == sorted(own, key=lambda r: -r.contribution)[:2]
            for _, feature, term in own if outputs == len(outcomes) else ():
                assert term == pytest.approx(row[int(feature)] * weights[int(feature), outcomes.index(name)])


def test_a_chains_contributions_add_up_to_its_paths_score(tmp_path):
    random = np.random.default_rng(1)
    weights, transitions, edges = (
        sparse_normal(random, 20, 4),
        random.normal(size=(4, 4)),
        sparse_normal(random, 3, 4, 4),
    )
    rows, edge_rows = sparse_normal(random, 24, 20), sparse_normal(random, 24, 3)
    model = save_model(tmp_path / "m", "chain", weights, LABELS, transitions, edges)
    reasons, (found,) = explained(model, batch_of(rows, [1, 19, 4], edge_rows), MB, 99)
    path, pairs = found.labels, transitions + np.einsum("tf,fij->tij", edge_rows, edges)
    for item, row in enumerate(reasons):
        first = item in (0, 1, 20)
        expected = rows[item] @ weights[:, path[item]] + (0 if first else pairs[item, path[item - 1], path[item]])
        assert sum(reason.contribution for reason in row) == pytest.approx(expected)
        assert (f"(previous={LABELS[path[item - 1]]})" in [reason.feature for reason in row]) != first


def test_bins_and_crosses_are_named(tmp_path):
    amounts = np.arange(1.0, 41)
    labels = np.where(abs(amounts - 20.5) < 10, "middle", "edge")
    table = [{"price": price, "size": "SM"[row % 2], "shop": "ab"[row % 3 > 0]} for row, price in enumerate(amounts)]
    for name, data, cross in (("table", table, ["size,shop"]), ("matrix", amounts[:, None], [])):
        ooc.ingest(data, tmp_path / name, labels=labels)
        ooc.train(tmp_path / name, tmp_path / "model", l2=1, bins=4, cross=cross)
        model = ooc.load(tmp_path / "model")
        answers = list(model.stream(data, explain=10))
        named = {reason["feature"] for answer in answers for reason in answer["because"]}
        assert named == set(model.weights().features)
        assert any(feature.endswith("in (10, 20] of 4 bins") for feature in named)
        assert any(" & " in feature for feature in named) == bool(cross)
