"""--auto: what it chooses, and that its flags alone give the same model."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import ooc
from ooc.methods.dual_cd.source import RowLoader
from ooc.model.saved import load_model
from ooc.options.train import TrainOptions
from ooc.training.auto import candidates, search
from ooc.training.auto.merit import Judge, Merit
from ooc.training.auto.trials import RoughFitter
from ooc.training.context import open_run
from ooc_ingest.base.budget import Budget
from tests.training.problems import result_of, run, weights_of


def topics(rows, labels=4, seed=0, noise=0.0, several=False):
    """Word counts in which each label has words of its own, grouped by label."""
    random = np.random.default_rng(seed)
    y = np.sort(random.integers(labels, size=rows))
    sets = np.eye(labels)[y] + several * np.eye(labels)[random.integers(labels, size=rows)] > 0
    x = random.poisson(np.hstack([0.02 + 0.4 * np.repeat(sets, 8, axis=1), np.full((rows, 300), 0.03)]))
    y = np.where(random.random(rows) < noise, random.integers(labels, size=rows), y)
    return scipy.sparse.csr_array(x.astype(float)), sets.astype(int) if several else y


def stored(folder, x, y, **flags):
    ooc.ingest(x, folder / "store", labels=y, **flags)
    return folder / "store"


@pytest.mark.parametrize(("model", "several"), [("auto", False), ("ovr-hinge", True), ("label-tree", True)])
def test_the_printed_flags_alone_give_the_same_model(tmp_path, model, several):
    store = stored(tmp_path, *topics(600, several=several))
    outcome = run("train", store, "-o", tmp_path / "auto", "--model", model, "--report", tmp_path / "report.html")
    flags = shlex.split(next(line for line in outcome.out.splitlines() if line.startswith("  chosen")))[1:]
    assert outcome.status == 0 and "tried" in outcome.out
    assert " ".join(flags[:2]) in (tmp_path / "report.html").read_text(encoding="utf-8")
    result_of("train", store, "-o", tmp_path / "plain", *flags)
    assert weights_of(tmp_path / "plain") == weights_of(tmp_path / "auto")
    x, y = topics(300, seed=1, several=several)
    auto, plain = ooc.load(tmp_path / "auto"), ooc.load(tmp_path / "plain")
    assert auto.predict(x) == plain.predict(x)
    if auto.kind in ("ovr-hinge", "label-tree"):  # under a named penalty, a log loss keeps its exact probabilities
        tuned, named = ([top for row in model.stream(x, top=2) for top in row["top"]] for model in (auto, plain))
        assert [top["label"] for top in tuned] == [top["label"] for top in named]
        np.testing.assert_allclose(*([top["probability"] for top in tops] for tops in (tuned, named)), atol=1e-5)
    assert auto.evaluate(x, y)["micro_f1" if several else "accuracy"] > 0.75
    assert auto.describe()["training"]["chosen"] == flags and auto.describe()["training"]["rows"] == 600


@pytest.mark.parametrize(("labels", "several", "min_count"), [(2, False, 1), (20, False, 2), (20, True, 1)])
def test_trials_in_memory_have_the_merits_of_saved_models(tmp_path, monkeypatch, labels, several, min_count):
    """One fitter takes its rows from setting to setting. Each is compared with a new fitter's model file."""
    x, y = topics(400, labels, noise=0.2, several=several)
    words = [" ".join([f"only{row}", *(f"w{word}" for word in x[[row]].indices)]) for row in range(len(y))]
    store = stored(
        tmp_path, [{"text": text} for text in words], y, text="text", ngrams=2, weights=1 + np.arange(400) % 3
    )
    first = TrainOptions.of(model="ovr-hinge", l2=1, scale="tfidf", bias=True, prune=0.01, min_count=min_count)
    changes = {}, {"feature_weight": {"pairs": 0.3}}, {"scale": "tfdc", "prune": 0.1}
    loads = []
    monkeypatch.setattr(RowLoader, "load", lambda *given, load=RowLoader.load: loads.append(1) or load(*given))
    with open_run(store, tmp_path / "model", TrainOptions.of(), Budget.added(1 << 30), 1, ooc.Progress()) as training:
        judge = Judge(training.scorer(0.2))
        with RoughFitter(training, 0.2) as fitter:
            for options in (replace(first, **change) for change in changes):
                fitter.solve(options, "Trying")
                merit = judge.of_solution(*fitter.solved)
                with RoughFitter(training, 0.2) as new, load_model(new.fit(options, "Trying").path) as model:
                    expected = judge.of_model(model)
                np.testing.assert_allclose(merit.rows, expected.rows, atol=1e-4)
                np.testing.assert_allclose(merit.shares, expected.shares)
    assert len(loads) == 1 + len(changes)


def test_given_flags_are_kept(tmp_path):
    store = stored(tmp_path, *topics(400))
    given = {"model": "softmax", "scale": "none", "l2": 7, "prune": 0, "tol": 1e-3}
    chosen = " ".join(ooc.train(store, tmp_path / "model", auto=True, **given).chosen)
    assert all(f"--{name} {value}" in chosen for name, value in given.items())


def test_noisy_labels_get_a_stronger_penalty(tmp_path):
    result = ooc.train(stored(tmp_path, *topics(3000, noise=0.6)), tmp_path / "model", auto=True, model="ovr-hinge")
    assert result.penalty["l2"] > 1 and sum(trial["kept"] for trial in result.trials) == 1


def test_labels_with_one_row_do_not_mislead_it(tmp_path):
    x, y = topics(700)
    store, scores = stored(tmp_path, x, np.where(np.arange(700) % 7 == 0, 10 + np.arange(700), y)), []
    for flags in ({"auto": True}, {"model": "ovr-hinge", "scale": "tfidf", "bias": True, "l2": 1}):
        ooc.train(store, tmp_path / "model", **flags)
        scores.append(ooc.load(tmp_path / "model").evaluate(*topics(1000, seed=1))["accuracy"])
    assert scores[0] > scores[1] - 0.01 > 0.8


def test_columns_of_any_size_score_as_standardised_ones(tmp_path):
    random = np.random.default_rng(0)
    standard = random.normal(size=(1500, 5))
    y = (standard @ random.normal(size=(5, 3)) * 2 + random.gumbel(size=(1500, 3))).argmax(axis=1)
    answers = []
    for x in (standard, (standard + np.array([0, 3, -2, 0, 10])) * [1e-3, 1, 1e3, 30, 1e6]):
        rows = [dict(zip("abcde", row, strict=True)) for row in x.tolist()]
        ooc.train(stored(tmp_path, rows[:1000], y[:1000], overwrite=True), tmp_path / "model", auto=True)
        answers.append(np.array(ooc.load(tmp_path / "model").predict(rows[1000:]), int))
    assert (answers[0] == answers[1]).mean() > 0.97 and (answers[1] == y[1000:]).mean() > 0.7


def test_a_solver_that_takes_each_label_alone_is_offered_only_such_models(tmp_path):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 3))
    store = stored(tmp_path, [dict(zip("abc", row, strict=True)) for row in x.tolist()], x.argmax(axis=1))
    ooc.train(store, tmp_path / "model", auto=True)
    result = ooc.train(store, tmp_path / "model", auto=True, solver="prox-newton", warm_start=tmp_path / "model")
    assert (result.kind, result.solver, result.penalty["l2"]) == ("logistic", "prox-newton", 0)
    assert result.score > 0.8


def test_many_labels_get_a_label_tree(tmp_path, monkeypatch):
    monkeypatch.setattr(candidates, "_LEAST_TREE_LABELS", 2)
    monkeypatch.setattr(candidates, "_MOST_FLAT_LABELS", 10)
    result = ooc.train(stored(tmp_path, *topics(600, labels=12)), tmp_path / "model", auto=True)
    assert result.kind == "label-tree" and "--trees 3" in " ".join(result.chosen)
    assert ooc.load(tmp_path / "model").evaluate(*topics(300, labels=12, seed=1))["accuracy"] > 0.7


def test_too_few_rows_still_give_a_model(tmp_path):
    result = ooc.train(stored(tmp_path, np.eye(4), list("aabb")), tmp_path / "model", auto=True)
    assert (result.trials, result.score) == ([], None)
    assert ooc.load(tmp_path / "model").predict(np.eye(4)) == list("aabb")
    with pytest.raises(ooc.UsageError, match="too few"):
        ooc.train(tmp_path / "store", tmp_path / "model", auto=True, min_score=0.5)


def test_a_warm_start_keeps_its_choices_and_a_low_score_keeps_the_old_model(tmp_path, monkeypatch):
    store, model = stored(tmp_path, *topics(600)), tmp_path / "model"
    first = ooc.train(store, model, auto=True, scale="idf", l2=500)
    stored(tmp_path, *topics(60, seed=2), append=True)
    monkeypatch.setattr(Judge, "_merit", lambda *_: Merit(0.5, 0.5, 100))  # nothing speaks for a change
    second = ooc.train(store, model, auto=True, warm_start=model, min_score=0.5)
    assert second.warm_started and second.chosen == first.chosen and second.score > 0.5
    monkeypatch.undo()

    before = model.read_bytes()
    outcome = run("train", store, "-o", model, "--auto", "--warm-start", model, "--min-score", 1.01, "--json")
    assert outcome.status == 3 and model.read_bytes() == before and not json.loads(outcome.out)["published"]


def test_a_warm_start_leaves_choices_that_are_clearly_worse(tmp_path):
    store, model = stored(tmp_path, *topics(600)), tmp_path / "model"
    poor = ooc.train(store, model, auto=True, l2=1, prune=100)
    assert ooc.train(store, model, auto=True, warm_start=model).score > poor.score + 0.3


def test_no_time_for_trials_still_ends_with_a_model(tmp_path):
    result = ooc.train(stored(tmp_path, *topics(600)), tmp_path / "model", auto=True, max_time=1e-3)
    assert result.published and len(result.trials) == 1 and result.score is not None
    assert "--valid-fraction" in result.chosen and "--refit" not in result.chosen  # so the model itself was scored


@pytest.mark.parametrize("model", ["auto", "label-tree"])
def test_trials_on_a_sample_do_not_lower_the_score(tmp_path, monkeypatch, model):
    monkeypatch.setattr(search, "_LEAST_WORK", 0)
    monkeypatch.setattr(search, "_LEAST_SAMPLE_ROWS", 150)
    monkeypatch.setattr(search, "_USUAL_SAMPLE_ROWS", 150)
    monkeypatch.setattr(search, "_SHARE_OF_LAST_FIT", 0)
    result = ooc.train(stored(tmp_path, *topics(6000, labels=20)), tmp_path / "model", model=model)
    on_new_rows = ooc.load(tmp_path / "model").evaluate(*topics(4000, labels=20, seed=1))["accuracy"]
    assert max(trial["score"] for trial in result.trials) < on_new_rows - 0.08
    assert result.score == pytest.approx(on_new_rows, abs=0.04)


def test_it_is_the_default_unless_a_penalty_or_a_path_is_named(tmp_path):
    store, model = stored(tmp_path, *topics(200)), tmp_path / "model"
    assert result_of("train", store, "-o", model)["chosen"] == ooc.train(store, model, auto=True).chosen
    assert ooc.train(store, model, l1=1).chosen is None
    assert ooc.train(store, model, path=2, valid_fraction=0.2).chosen is None
    assert ooc.train(store, model, auto=False).penalty["l1"] == 1


def test_a_warm_start_drops_choices_that_no_longer_suit(tmp_path):
    store, model = stored(tmp_path, *topics(200)), tmp_path / "model"
    ooc.train(store, model, auto=True, model="softmax")
    assert ooc.train(store, tmp_path / "trees", auto=True, warm_start=model, trees=2).kind == "label-tree"
    stored(tmp_path, *topics(200, several=True), overwrite=True)
    assert ooc.train(store, model, auto=True, warm_start=model).kind in ("ovr-hinge", "logistic")


def test_the_unit_of_row_weights_makes_no_difference(tmp_path):
    answers = []
    for unit in (1.0, 1e-6):
        store = stored(tmp_path, *topics(300), weights=np.full(300, unit), overwrite=True)
        ooc.train(store, tmp_path / "model", auto=True)
        answers.append(np.array(ooc.load(tmp_path / "model").predict(topics(200, seed=1)[0])))
    assert (answers[0] == answers[1]).mean() > 0.98


def test_rows_without_features_give_the_commonest_label(tmp_path):
    ooc.train(stored(tmp_path, np.zeros((90, 2)), list("aab") * 30), tmp_path / "model", auto=True)
    assert ooc.load(tmp_path / "model").predict(np.zeros((1, 2))) == ["a"]


@pytest.mark.parametrize("metric", ["tree_error", "hierarchical_f1"])
def test_a_metric_of_the_taxonomy_gets_a_model_that_has_it(tmp_path, metric):
    x, y = topics(200)
    store = stored(tmp_path, x, [f"{int(label) % 2}/{label}" for label in y], label_path="/")
    assert ooc.train(store, tmp_path / "model", metric=metric).metric == metric
