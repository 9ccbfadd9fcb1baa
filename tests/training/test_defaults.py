"""What a run with no flags does: the features that it chooses, the metric, and a score that can be believed."""

import numpy as np
import pandas
import pytest
import scipy.sparse
from sklearn.metrics import roc_auc_score

import ooc
from ooc.model.saved import load_model
from ooc.training import assessment, fitting
from ooc.training import run as run_module
from ooc.training.auto import features, search
from ooc.training.auto.merit import _area_under_curve
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.store import open_store
from tests.training.problems import run
from tests.training.test_auto import stored, topics


def trained(folder, rows, ingest=(), **flags):
    ooc.ingest(rows, folder / "store", overwrite=True, **dict(ingest))
    return ooc.train(folder / "store", folder / "model", **flags), ooc.load(folder / "model")


def value_of(result, flag):
    return result.chosen[result.chosen.index(flag) + 1]


def messages(count, seed, rare_share=0.03):
    """Rare rows have five times as many cue words as the others."""
    random = np.random.default_rng(seed)
    is_rare = random.random(count) < rare_share
    is_cue = random.random((count, 10)) < np.where(is_rare, 0.2, 0.04)[:, None]
    words = np.where(is_cue, random.integers(6, size=is_cue.shape), random.integers(6, 300, is_cue.shape))
    return [
        {"label": "rare" if rare else "usual", "text": " ".join(f"w{word}" for word in row)}
        for rare, row in zip(is_rare, words, strict=True)
    ]


def test_a_rare_class_is_judged_by_its_auc_and_class_weights_are_not_tuned_away(tmp_path):
    assert trained(tmp_path, messages(4000, 0), {"ngrams": 1})[0].metric == "auc"
    result = ooc.train(tmp_path / "store", tmp_path / "model", class_weight="balanced")
    scores = ooc.load(tmp_path / "model").evaluate(messages(4000, 1))["per_label"]
    assert scores["rare"]["recall"] > 0.5
    assert result.metric == "accuracy" and result.score < 0.9  # of the two classes alike, where 0.97 of rows are usual


def test_held_out_rows_count_by_their_weights(tmp_path):
    x, y = topics(600, noise=0.3)
    weights = np.random.default_rng(0).integers(1, 20, 600).astype(float)
    store = stored(tmp_path, x, y, weights=weights)
    with open_store(store) as opened:
        held = opened.segments[0].targets().draws < 0.3
    result = ooc.train(store, tmp_path / "model", l2=100, valid_fraction=0.3)
    right = np.array(ooc.load(tmp_path / "model").predict(x[held]), int) == y[held]
    assert result.score == pytest.approx(np.average(right, weights=weights[held])) != right.mean()


def test_a_metric_that_should_be_low_chooses_on_a_path_and_bounds_the_score(tmp_path):
    store, model = stored(tmp_path, *topics(400, noise=0.3)), tmp_path / "model"
    flags = {"path": 4, "l1": 0.01, "valid_fraction": 0.3, "metric": "log_loss"}
    result = ooc.train(store, model, **flags, min_score=5)
    assert result.metric == "log_loss" and result.score == min(fit["score"] for fit in result.path)
    with pytest.raises(ooc.QualityError, match="above --min-score"):
        ooc.train(store, model, **flags, min_score=0.01)


def test_the_auc_of_trials_is_scikit_learns():
    random = np.random.default_rng(0)
    is_second, weights = random.random(300) < 0.2, random.random(300)
    scores = np.round(is_second + random.normal(size=300), 1)
    merit = _area_under_curve(np.where(is_second, scores, -scores), is_second, weights)
    assert merit.value == pytest.approx(roc_auc_score(is_second, scores, sample_weight=weights))


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_time": 1e-3}])
def test_a_fit_that_stops_early_is_scored_as_it_is(tmp_path, limit):
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 4)) @ (np.eye(4) + 3)  # so correlated that one step is not enough
    rows = [{"label": int(a > b), "a": a, "b": b, "c": c, "d": d} for a, b, c, d in x.tolist()]
    result, model = trained(tmp_path, rows[:2000], bins=0, **limit)
    on_new_rows = model.evaluate(rows[2000:])["accuracy"]
    assert result.score == pytest.approx(on_new_rows, abs=0.06)


def test_the_score_of_a_table_whose_rows_repeat(tmp_path):
    random = np.random.default_rng(0)
    kinds = random.integers(8, size=20_000)
    labels = np.where(random.random(20_000) < 0.7, kinds % 4, random.integers(4, size=20_000))
    rows = [{"label": f"l{label}", "plan": f"p{kind}"} for label, kind in zip(labels, kinds, strict=True)]
    assert trained(tmp_path, rows)[0].score == pytest.approx(0.7 + 0.3 / 4, abs=0.02)


def test_rows_that_belong_together_do_not_flatter_the_score(tmp_path):
    """A customer's name gives the label away, and new rows are of new customers."""
    random = np.random.default_rng(0)
    labels = random.integers(2, size=300)
    rows = [
        {"label": labels[number % 300], "customer": f"c{number % 300}", "text": f"from name{number % 300} no {number}"}
        for number in range(1500)
    ]
    assert trained(tmp_path, rows, {"ignore": ["customer"], "ngrams": 1})[0].score > 0.95
    assert trained(tmp_path, rows, {"split_by": "customer", "ngrams": 1})[0].score < 0.7


def test_the_standard_error_counts_groups_and_not_rows(tmp_path, monkeypatch):
    """Each customer's five rows are alike, so they are one trial."""
    labels, found = np.random.default_rng(0).integers(2, size=(300, 2)), []
    rows = [{"label": label, "customer": f"c{at}", "text": f"word{word}"} for at, (label, word) in enumerate(labels)]
    monkeypatch.setattr(run_module, "assess", lambda *given: found.append(assessment.assess(*given)) or found[0])
    trained(tmp_path, rows * 5, {"split_by": "customer"}, l2=1, valid_fraction=0.5)
    score, groups = found[0].score, found[0].scores.scores["rows"] / 5
    assert found[0].score_error == pytest.approx((score * (1 - score) / groups) ** 0.5)


def test_a_model_without_weights_never_replaces_one_that_has_some(tmp_path):
    store, model = stored(tmp_path, *topics(100)), tmp_path / "model"
    ooc.train(store, model, l1=1)
    before = model.read_bytes()
    outcome = run("train", store, "-o", model, "--l1", 1e6, "--intercept")
    assert outcome.status == 3 and "no feature has a weight" in outcome.err and model.read_bytes() == before
    assert ooc.train(store, model, l1=1e6, force=True).nonzeros == 0


def test_a_column_of_unix_times_trains_as_a_shifted_one(tmp_path):
    random = np.random.default_rng(0)
    seconds, noise = random.uniform(0, 3e7, 300), random.normal(size=300)
    results = []
    for start in (0, 1.7e9):
        rows = [{"label": int(t > 1e7), "amount": start + t, "other": z} for t, z in zip(seconds, noise, strict=True)]
        results.append(trained(tmp_path, rows, {"number": ["amount"]})[0])
    assert results[1].converged and results[1].iterations <= 2 * results[0].iterations
    assert results[1].score == pytest.approx(results[0].score, abs=0.04) and results[0].score > 0.9


def test_a_table_gets_bins_and_the_cross_that_matters(tmp_path):
    random = np.random.default_rng(0)
    a, b, c = random.integers(3, size=(3, 4000))
    size = random.normal(size=4000)
    labels = 2 * (a == b) + 2 * (np.abs(size) > 1) - 1.3 + random.logistic(size=4000) / 3 > 0
    colours = np.array(["red", "green", "blue"])
    rows = pandas.DataFrame({"label": labels, "a": colours[a], "b": colours[b], "c": colours[c], "size": size})
    result, model = trained(tmp_path, rows[:3000])
    assert "a,b" in result.chosen and "--bins" in result.chosen
    assert model.evaluate(rows[3000:])["accuracy"] > 0.88


def test_a_column_of_text_that_is_only_noise_gets_less_weight(tmp_path):
    random = np.random.default_rng(0)

    def words(count, first, last):
        return " ".join(f"w{number}" for number in random.integers(first, last, count))

    rows = [
        {"label": label, "body": words(40, 0, 500), "title": words(3, 30 * label, 30 * label + 60)}
        for label in random.integers(3, size=1500).tolist()
    ]
    result, _ = trained(tmp_path, rows, {"text": ["body", "title"], "ngrams": 1})
    weights = dict(item.split("=") for item in value_of(result, "--feature-weight").split(","))
    assert float(weights["title"]) > 1
    assert max(trial["score"] for trial in result.trials) > result.trials[0]["score"] + 0.02


def with_rare_features(rows):
    x, y = topics(rows)
    return scipy.sparse.hstack([x, scipy.sparse.kron(scipy.sparse.eye(rows), np.ones((1, 50)))], "csr"), y


def test_features_that_would_not_fit_are_left_out(tmp_path, monkeypatch):
    store = stored(tmp_path, *with_rare_features(400))
    monkeypatch.setattr(features, "_BYTES_A_FEATURE", 1 << 16)
    result = ooc.train(store, tmp_path / "model", memory="512MB")
    assert value_of(result, "--min-count") == "2" and result.score > 0.7
    assert value_of(ooc.train(store, tmp_path / "model", memory="512MB", min_count=1), "--min-count") == "1"


def test_a_last_fit_that_is_refused_is_tried_with_fewer_features(tmp_path, monkeypatch):
    def short_of_memory(run, choice, options):
        if not options.min_count:
            raise BudgetError("too little")
        return fit(run, choice, options)

    fit = fitting._fit
    monkeypatch.setattr(fitting, "_fit", short_of_memory)
    result = ooc.train(stored(tmp_path, *with_rare_features(400)), tmp_path / "model")
    assert value_of(result, "--min-count") == "2" and result.features_kept < 400 and result.score > 0.7


def test_pruning_is_raised_while_it_costs_nothing(tmp_path, monkeypatch):
    store = stored(tmp_path, *topics(2000))
    usual = ooc.train(store, tmp_path / "model", model="ovr-hinge")
    monkeypatch.setattr(search, "_SMALL_MODEL", 0)
    pruned = ooc.train(store, tmp_path / "model", model="ovr-hinge")
    assert pruned.nonzeros < usual.nonzeros and pruned.score > usual.score - 0.02


@pytest.mark.parametrize("flags", [{}, {"model": "label-tree"}, {"l2": 100, "scale": "idf", "model": "softmax"}])
def test_max_size_gives_a_model_of_about_that_size(tmp_path, flags):
    store, model = stored(tmp_path, *topics(2000, labels=30)), tmp_path / "model"
    new_rows = topics(1000, labels=30, seed=1)
    ooc.train(store, model, **flags)
    limit, whole = model.stat().st_size * 2 // 3, ooc.load(model).evaluate(*new_rows)["accuracy"]
    result = ooc.train(store, model, max_size=limit, **flags)
    assert 0.5 * limit < model.stat().st_size <= limit and result.nonzeros == ooc.load(model).describe()["nonzeros"]
    assert ooc.load(model).evaluate(*new_rows)["accuracy"] > whole - 0.02
    with pytest.raises(ooc.UsageError, match="too small"):
        ooc.train(store, model, max_size="1KB", **flags)


def test_a_hinge_under_a_named_penalty_gets_true_probabilities(tmp_path):
    store = stored(tmp_path, *topics(4000, noise=0.3))
    result = ooc.train(store, tmp_path / "model", model="ovr-hinge", l2=300, scale="tfidf")
    assert ooc.load(tmp_path / "model").evaluate(*topics(3000, noise=0.3, seed=1))["calibration_error"] < 0.1
    assert result.score is None


def test_a_label_tree_under_a_named_penalty_is_calibrated_on_rows_that_join_it_last(tmp_path, monkeypatch):
    monkeypatch.setattr(assessment, "RoughFitter", None)  # so no second fit can be made
    ooc.train(stored(tmp_path, *topics(1000)), tmp_path / "model", model="label-tree", l2=1)
    with load_model(tmp_path / "model") as model:
        assert 50 < model.header.calibrator.rows < 150
