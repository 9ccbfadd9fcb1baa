"""Choosing, weighing and centring columns, against stores that were made with those columns to begin with."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ooc
from ooc.data import dataset, segments
from ooc.data.dataset import ColumnChoice, Dataset
from ooc_ingest.base.budget import Budget
from ooc_ingest.store import open_store

QUIET = {"threads": 1, "memory": "2GB", "progress": ooc.Progress()}
METHODS = {
    "dual": {"solver": "dual", "l2": 1.0, "model": "ovr-hinge"},
    "prox-qn": {"solver": "prox-qn", "l1": 0.3, "model": "softmax"},
    "bcd": {"solver": "bcd", "group": 0.5, "model": "softmax"},
    "newton-cg": {"solver": "newton-cg", "l2": 1.0, "model": "softmax"},
    "prox-newton": {"solver": "prox-newton", "l1": 0.3, "model": "logistic"},
    "label-tree": {"model": "label-tree", "l2": 1.0, "prune": 0.0, "gap": 1e-6},
    "chain": {"solver": "dual", "l2": 1.0},
}


def counts(rows=120, columns=90, seed=0):
    """Columns that grow rarer, down to one row or none."""
    random = np.random.default_rng(seed)
    matrix = (random.random((rows, columns)) < 1 / (2 + np.arange(columns))) * random.integers(1, 4, (rows, columns))
    return matrix.astype(float), np.argmax(matrix[:, :3] + random.random((rows, 3)), axis=1)


def ingested(path, matrix, labels, **options):
    """In two batches, so that a column's count is spread over segments."""
    for part in (slice(60), slice(60, None)):
        ooc.ingest(sparse.csr_array(matrix[part]), path, labels=labels[part], append=True, **options, **QUIET)
    return path


@pytest.mark.parametrize("min_count", [1, 2, 5, 1000])
def test_a_view_has_the_columns_that_enough_rows_have(min_count, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "RUN_NONZEROS", 16)
    monkeypatch.setattr(dataset, "_MERGED_COLUMNS", 16)
    monkeypatch.setattr(dataset, "_HELD_BYTES", 100)
    matrix, labels = counts()
    expected = matrix * (np.count_nonzero(matrix, axis=0) >= min_count)
    with open_store(ingested(tmp_path / "store", matrix, labels)) as store:
        view = Dataset(store, tmp_path, Budget(2 << 30)).select(ColumnChoice(min_count))
        assert (view.features, view.nonzeros) == (expected.any(axis=0).sum(), np.count_nonzero(expected))
        assert sum(some.total.sum() for some in view.feature_marginals(16)) == expected.sum()
        found = []
        for batch in (segment.to_batch() for segment in view.segments):
            own = batch.values, batch.keys[batch.columns].astype(int), batch.indptr
            found.append(sparse.csr_array(own, (batch.rows, matrix.shape[1])).toarray())
    assert np.array_equal(np.vstack(found), expected)


@pytest.mark.parametrize("scale", ["none", "tfidf"])
@pytest.mark.parametrize("method", METHODS)
def test_min_count_is_as_if_the_rare_columns_had_never_been_stored(method, scale, tmp_path):
    matrix, labels = counts()
    common = matrix * (np.count_nonzero(matrix, axis=0) >= 4)
    lengths = {"lengths": [5] * 12} if method == "chain" else {}
    options = METHODS[method] | {"scale": scale, "tol": 1e-7} | QUIET
    chosen = ooc.train(ingested(tmp_path / "all", matrix, labels, **lengths), tmp_path / "a", min_count=4, **options)
    stored = ooc.train(ingested(tmp_path / "common", common, labels, **lengths), tmp_path / "b", **options)
    assert chosen.objective == pytest.approx(stored.objective, rel=1e-4)
    rows = {"data": sparse.csr_array(matrix[:60]), **lengths}
    with ooc.load(tmp_path / "a") as one, ooc.load(tmp_path / "b") as other:
        assert one.predict(**rows) == other.predict(**rows)


def table(seed=0, rows=150):
    random = np.random.default_rng(seed)
    size, colour = random.integers(1, 40, rows) / 4, random.integers(4, size=rows)
    labels = (size / 4 + colour + random.normal(size=rows)).clip(0, 5).astype(int) // 2
    return pd.DataFrame({"size": size, "colour": [f"c{code}" for code in colour]}), labels


@pytest.mark.parametrize("weight", [0.0, 0.25])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "chain"])
def test_a_family_weight_is_as_if_its_values_had_been_multiplied(method, weight, tmp_path):
    rows, labels = table()
    multiplied = rows.assign(size=rows["size"] * weight)
    ooc.ingest(rows, tmp_path / "plain", labels=labels, **QUIET)
    ooc.ingest(multiplied, tmp_path / "multiplied", labels=labels, **QUIET)
    options = METHODS[method] | {"scale": "none", "tol": 1e-7} | QUIET
    weighted = ooc.train(tmp_path / "plain", tmp_path / "a", feature_weight={"numbers": weight}, **options)
    stored = ooc.train(tmp_path / "multiplied", tmp_path / "b", **options)
    assert weighted.objective == pytest.approx(stored.objective, rel=1e-4)
    with ooc.load(tmp_path / "a") as one, ooc.load(tmp_path / "b") as other:
        assert one.predict(rows) == other.predict(multiplied)
        if method != "label-tree":  # whose scores are calibrated, on rows that follow from their content
            assert np.allclose(one.scores(rows), other.scores(multiplied), atol=0.02)


@pytest.mark.parametrize("solver", ["dual", "newton-cg"])
def test_under_tf_idf_a_model_weighs_families_as_training_did(solver, tmp_path):
    """The objective follows from the model's own scores of the training rows only if it scales them the same way."""
    random = np.random.default_rng(1)
    words = random.integers(12, size=(80, 6))
    rows, labels = [{"text": " ".join(f"w{word}" for word in own)} for own in words], words[:, 0] < 6
    ooc.ingest(rows, tmp_path / "store", labels=labels, text="text", ngrams=2, **QUIET)
    options = {"model": "logistic", "l2": 0.1, "scale": "tfidf", "solver": solver, "tol": 1e-8, "min_count": 2}
    objectives = []
    for weights in ("pairs=0.3", "pairs=0", "words=0.5,pairs=0.15"):
        result = ooc.train(tmp_path / "store", tmp_path / "model", feature_weight=weights, **options, **QUIET)
        with ooc.load(tmp_path / "model") as model:
            likelihoods = model.probabilities(rows)[np.arange(80), labels.astype(int)]
            penalty = 0.05 * (model.weights().matrix.data ** 2).sum()
        assert result.objective == pytest.approx(penalty - np.log(likelihoods).sum(), rel=1e-4)
        objectives.append(result.objective)
    assert objectives[0] == pytest.approx(objectives[2], rel=1e-5) != objectives[1]


def test_a_weight_that_names_nothing_is_refused(tmp_path):
    rows, labels = table()
    ooc.ingest(rows, tmp_path / "table", labels=labels, **QUIET)
    with pytest.raises(ooc.UsageError, match=r"'pears'.*neither a column"):
        ooc.train(tmp_path / "table", tmp_path / "model", l2=1, feature_weight="pears=0.5", **QUIET)
    with pytest.raises(ooc.UsageError, match="no families"):
        ooc.train(ingested(tmp_path / "ids", *counts()), tmp_path / "model", l2=1, feature_weight="pairs=0", **QUIET)


@pytest.mark.parametrize("scale", ["none", "standard"])
@pytest.mark.parametrize("method", ["prox-qn", "bcd", "newton-cg", "prox-newton", "chain"])
def test_beside_an_intercept_an_offset_changes_nothing(method, scale, tmp_path):
    """Unix times, and the same less 1,700,000,000. Multiples of 128 are exact in float32."""
    matrix, labels = counts(columns=4)
    matrix[:, 3] = 128 * (np.random.default_rng(2).integers(-30, 30, len(labels)) + 25 * labels)
    lengths = {"lengths": [5] * 12} if method == "chain" else {}
    options = METHODS[method] | {"scale": scale, "intercept": True, "tol": 1e-7} | QUIET
    options |= {"solver": "newton-cg"} if method == "chain" else {}
    results, answers = [], []
    for name, rows in (("small", matrix), ("times", matrix + np.array([0, 0, 0, 1_700_000_000]))):
        store, model = ingested(tmp_path / name, rows, labels, **lengths), tmp_path / f"{name}.model"
        results.append(ooc.train(store, model, **options))
        with ooc.load(model) as opened:
            answers.append(opened.predict(sparse.csr_array(rows[:60]), **lengths))
    assert results[1].converged and results[1].objective == pytest.approx(results[0].objective, rel=1e-4)
    assert answers[0] == answers[1]
    again = ooc.train(store, model, warm_start=model, **options | {"max_iter": 1})
    assert again.objective == pytest.approx(results[1].objective, rel=1e-4)
