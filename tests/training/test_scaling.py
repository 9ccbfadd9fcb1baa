"""--scale tfidf and standard, --bias, --prune, --refit and named class weights, against scikit-learn and numpy."""

import numpy as np
import pytest
import scipy.sparse
from scipy.stats import entropy
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler, normalize
from sklearn.svm import LinearSVC

import ooc
from ooc.model import scaling
from ooc_ingest.store import open_store


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(0)
    x = random.poisson(1.5, (200, 30)) * (random.random((200, 30)) < np.linspace(0.7, 0.1, 30))
    y = (x @ random.normal(size=(30, 3)) + random.gumbel(size=(200, 3))).argmax(axis=1)
    return scipy.sparse.csr_array(x.astype(float)), y


@pytest.fixture
def fit(tmp_path):
    def fit(x, y, ingest=(), **flags):
        ooc.ingest(x, tmp_path / "store", labels=y, overwrite=True, **dict(ingest))
        return ooc.train(tmp_path / "store", tmp_path / "model", **flags), ooc.load(tmp_path / "model")

    return fit


def dense_weights(model, features):
    weights, dense = model.weights(), np.zeros((features, len(model.labels)))
    dense[[int(name) for name in weights.features]] = weights.matrix.toarray()
    return dense


@pytest.mark.parametrize("solver", ["newton-cg", "dual"])
@pytest.mark.parametrize(("bias_from", "scale"), [("train", "tfidf"), ("ingest", "tfidf"), ("train", "tf")])
def test_tfidf_with_a_bias_is_scikit_learns(fit, counts, solver, bias_from, scale, monkeypatch):
    monkeypatch.setattr(scaling, "_PART_FEATURES", 8)
    x, y = counts
    flags = {"model": "ovr-hinge", "scale": scale, "l2": 1, "solver": solver, "bias": bias_from == "train"}
    _, model = fit(x[:150], y[:150], {"bias": bias_from == "ingest"}, tol=2e-5, **flags)
    tfidf = TfidfTransformer(sublinear_tf=True, use_idf=scale == "tfidf").fit(x[:150])
    expected = LinearSVC(tol=1e-8).fit(tfidf.transform(x[:150]), y[:150]).decision_function(tfidf.transform(x[150:]))
    unknown = scipy.sparse.hstack([x[150:], np.ones((50, 1))]).tocsr()  # a new feature doesn't count in the length
    np.testing.assert_allclose(model.scores(unknown), expected, atol=0.02)
    assert "(bias)" in model.weights().features

    monkeypatch.setattr(scaling, "_HELD_BYTES", 0)
    np.testing.assert_array_equal(ooc.load(model._saved.file.name).scores(unknown), model.scores(unknown))


def test_standard_scaling_with_an_intercept_is_standardising(fit, counts):
    random, y = np.random.default_rng(1), counts[1]
    x = (random.normal(size=(200, 4)) + y[:, None] * [1, -1, 0, 0.5] + [0, 5, 0, -20]) * [1e-3, 1, 1e3, 1e5]
    _, model = fit(x, y, model="softmax", scale="standard", intercept=True, l2=1, tol=1e-7)
    standardised = StandardScaler().fit_transform(x)
    expected = LogisticRegression(tol=1e-8).fit(standardised, y).predict_proba(standardised)
    np.testing.assert_allclose(model.probabilities(x), expected, atol=2e-3)


@pytest.mark.parametrize("solver", ["newton-cg", "dual"])
def test_pruning_is_by_the_scaled_weights(fit, counts, solver):
    x, y = counts
    flags = {"model": "logistic", "scale": "maxabs", "l2": 1, "solver": solver}
    whole, model = fit(x, y, **flags)
    weights = dense_weights(model, 30)
    pruned, model = fit(x, y, prune=0.5, **flags)
    kept = np.abs(weights * x.toarray().max(axis=0)[:, None]) > 0.5
    np.testing.assert_allclose(dense_weights(model, 30), weights * kept, rtol=1e-6)
    assert pruned.objective == pytest.approx(whole.objective)
    assert (pruned.nonzeros, pruned.features_kept) == (kept.sum(), kept.any(axis=1).sum()) and 0 < kept.sum() < 90


def test_refit_is_the_best_penalty_on_every_row(fit, counts):
    held_out, _ = fit(*counts, l1=0.1, path=4, valid_fraction=0.3)
    refitted, _ = fit(*counts, l1=0.1, path=4, valid_fraction=0.3, refit=True)
    assert (refitted.penalty, refitted.score, refitted.path) == (held_out.penalty, held_out.score, held_out.path)
    assert refitted.objective == pytest.approx(fit(*counts, **held_out.penalty)[0].objective, rel=2e-4)
    assert refitted.objective > 1.1 * held_out.objective


@pytest.mark.parametrize("named", ["0=2, 2.0=0.5", {0: 2, "2": 0.5}])
def test_named_class_weights_are_row_weights(fit, counts, named):
    x, y = counts
    expected, _ = fit(x, y, {"weights": np.array([2, 1, 0.5])[y]}, l1=1)
    assert fit(x, y, class_weight=named, l1=1)[0].objective == pytest.approx(expected.objective, rel=2e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"class_weight": "7=2"}, "'7', which is not a label"),
        ({"class_weight": "0=-1"}, "weights from 0 up"),
        ({"class_weight": "0:2"}, "such as A=2"),
        ({"refit": True, "l1": 1}, "--valid-fraction"),
        ({"trees": 2, "model": "softmax"}, "for --model label-tree"),
        ({"threshold": 0.5}, "sets of labels"),
    ],
)
def test_wrong_calls(fit, counts, flags, message):
    with pytest.raises(ooc.UsageError, match=message):
        fit(*counts, **flags)


def test_a_column_of_times_reaches_the_standardised_optimum(fit):
    random = np.random.default_rng(0)
    x = np.column_stack([random.normal(size=400), 1.7e9 + random.uniform(0, 30 * 86400, 400)]).astype(np.float32)
    standardised = StandardScaler().fit_transform(x.astype(float))
    y = (standardised @ [2, 4] + random.logistic(size=400) > 0).astype(int)
    flags = {"model": "logistic", "intercept": True, "l2": 1}
    expected = fit(standardised, y, **flags)[0].objective
    assert fit(x, y, scale="standard", **flags)[0].objective == pytest.approx(expected, rel=1e-3)


def test_standard_scaling_is_the_same_problem_by_row_and_by_column(fit, counts):
    flags = {"model": "logistic", "scale": "standard", "l2": 10}
    by_row, by_column = (fit(*counts, solver=solver, **flags)[0].objective for solver in ("dual", "newton-cg"))
    assert by_row == pytest.approx(by_column, rel=3e-4)


@pytest.mark.parametrize("solver", ["dual", "newton-cg"])
def test_tfdc_weighs_columns_by_the_labels_of_the_rows_that_are_trained_on(fit, counts, tmp_path, solver):
    x, y = counts
    result, model = fit(x, y, model="logistic", scale="tfdc", l2=1, valid_fraction=0.3, solver=solver)
    with open_store(tmp_path / "store") as store:
        trained = store.segments[0].targets().draws >= 0.3
    dense = x.toarray()
    by_label = (dense[trained] > 0).T @ np.eye(3)[y[trained]]
    overall, rows = entropy(np.bincount(y)), by_label.sum(axis=1)
    concentration = 0.05 + np.maximum(1 - (rows * entropy(by_label, axis=1) / overall + 3) / (rows + 3), 0)
    factors = np.sqrt(TfidfTransformer().fit(x).idf_ * concentration)
    expected = normalize(np.where(dense > 0, 1 + np.log(np.maximum(dense, 1)), 0) * factors)
    expected_fit, _ = fit(expected[trained], y[trained], model="logistic", l2=1, solver=solver)
    assert result.objective == pytest.approx(expected_fit.objective, rel=3e-4)
    assert model.predict(x) == ooc.load(tmp_path / "model").predict(expected)
