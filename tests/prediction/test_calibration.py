"""Calibrators are fitted to rows whose true probabilities are known, and judged on other such rows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.metrics import log_loss

import ooc
from ooc.api.model import Model
from ooc.model.calibration import Calibrator
from ooc.model.file import no_names, write_model
from ooc.model.saved import load_model
from ooc.prediction.ancestors import Ancestry
from ooc.training.calibration import fit_calibrator
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.taxonomy import Taxonomy
from tests.model.builders import batch_of, save_model


def calibrated(model, rows, labels, lengths=None, **options):
    """The model as it is read back with a calibrator that was fitted to these rows."""
    calibrator = fit_calibrator(model, [batch_of(rows, lengths, labels=labels)], 64 * MB, **options)
    path = model.file.name + ".calibrated"
    write_model(path, replace(model.header, calibrator=calibrator), model.blocks(), no_names)
    return Model(load_model(path))


def drawn(random, shares):
    return [f"y{label}" for label in (np.log(shares) + random.gumbel(size=shares.shape)).argmax(axis=1)]


def problem(classes, rows=8000, seed=0):
    """Each feature is a label's score. The true logit is steeper above 0 than below."""
    random = np.random.default_rng(seed)
    scores = random.normal(size=(rows, classes)).astype(np.float32)
    shares = softmax(np.where(scores > 0, 6 * scores, 2 * scores), axis=1)
    return scores, shares, drawn(random, shares)


@pytest.mark.parametrize("classes", [4, 130])
def test_a_hinge_gets_the_true_probabilities_and_keeps_its_answers(tmp_path, classes):
    scores, shares, labels = problem(classes)
    model = calibrated(save_model(tmp_path / "m", "ovr-hinge", np.eye(classes)), scores[:4000], labels[:4000])
    found = model.probabilities(scores[4000:])
    assert np.abs(found - shares[4000:]).sum(axis=1).mean() < 0.06
    assert (found.argmax(axis=1) == scores[4000:].argmax(axis=1)).all()
    best = next(model.stream(scores[4000:4001], top=1))["top"][0]
    assert (best["score"], best["probability"]) == pytest.approx((scores[4000].max(), found[0].max()))


def test_a_rare_second_class_and_its_threshold(tmp_path):
    random = np.random.default_rng(1)
    scores = random.normal(-1, 0.3, size=(40_000, 1)).astype(np.float32)
    shares = expit(np.where(scores > -0.8, 2 * scores, 8 * scores + 4.8))[:, 0]
    labels = np.where(random.random(len(shares)) < shares, "y1", "y0").tolist()
    model = calibrated(save_model(tmp_path / "m", "ovr-hinge", [[1.0]], ["y0", "y1"]), scores, labels)
    found = model.probabilities(scores)
    assert np.abs(found[:, 1] - shares).mean() < 0.005
    assert found.sum(axis=1) == pytest.approx(1)
    assert model.predict(scores, threshold=0.2) == np.where(found[:, 1] >= 0.2, "y1", "y0").tolist()


def test_a_log_loss_can_keep_its_exact_probabilities(tmp_path):
    scores, _, labels = problem(4, 3000)
    model = calibrated(save_model(tmp_path / "m", "softmax", np.eye(4)), scores, labels, exact=True)
    assert model.probabilities(scores) == pytest.approx(softmax(scores.astype(float), axis=1))
    assert model.evaluate(scores, labels, precision=0.9)["precision"] == pytest.approx(0.91, abs=0.01)


def test_precision_holds_on_new_rows_and_a_row_with_no_known_feature_gets_no_answer(tmp_path):
    scores, shares, labels = problem(6)
    model = calibrated(save_model(tmp_path / "m", "hinge", np.eye(6)), scores[:4000], labels[:4000])
    answers = model.predict(scores[4000:], precision=0.95)
    right = [answer == label for answer, label in zip(answers, labels[4000:], strict=True) if answer is not None]
    best = np.sort(shares[4000:].max(axis=1))[::-1]
    attainable = (np.cumsum(best) / np.arange(1, 4001) >= 0.95).mean()
    assert np.mean(right) >= 0.94
    assert len(right) / 4000 > attainable - 0.05
    found = model.evaluate(scores[4000:], labels[4000:], precision=0.95)
    assert (found["coverage"], found["precision"]) == pytest.approx((len(right) / 4000, np.mean(right)))
    assert list(model.stream(np.zeros((1, 6)), precision=0.1)) == [{"label": None, "probability": None}]


def test_back_off_gives_the_deepest_sure_ancestor_and_never_the_root(tmp_path):
    random, names = np.random.default_rng(2), [f"y{label}" for label in range(6)]
    parents = {"all": None, "left": "all", "right": "all"} | {y: "left" if y < "y3" else "right" for y in names}
    scores = (np.repeat(random.normal(size=(6000, 2)), 3, axis=1) + random.normal(size=(6000, 6)) / 2).astype("f4")
    labels = drawn(random, softmax(4 * scores, axis=1))
    saved = save_model(tmp_path / "m", "hinge", np.eye(6), taxonomy=Taxonomy(parents))
    model = calibrated(saved, scores[:3000], labels[:3000])
    rows = np.array([[3, 0, 0, -3, 0, 0], [2, 2, 2, -3, 0, 0], [1, 1, 1, 1, 1, 1]], float)
    assert model.predict(rows, precision=0.95, back_off=True) == ["y0", "left", None]
    assert model.predict(rows, precision=0.95) == ["y0", None, None]
    plain, backed = (model.evaluate(scores[3000:], labels[3000:], precision=0.95, back_off=on) for on in (False, True))
    assert backed["precision"] >= 0.94
    assert backed["coverage"] > 2 * plain["coverage"]


def test_an_ancestor_has_its_share_of_the_labels_that_are_not_listed():
    parents = {"all": None, "left": "all", "right": "all", "a": "left", "b": "left", "c": "right", "d": "right"}
    ancestry = Ancestry(Taxonomy(parents), list("abcd"))
    levels = ancestry.climb(np.array([[0, 1, 2], [0, -1, -1]]), np.array([[0.4, 0.2, 0.1], [0.7, np.nan, np.nan]]))
    np.testing.assert_allclose([sums for _, sums in levels], [[0.4, 0.7], [0.8, 0.7]])


def label_sets(rows=5000):
    random = np.random.default_rng(3)
    scores = (random.normal(size=(rows, 120)) / 2 - np.log(np.arange(2, 122)) / 2).astype(np.float32)
    shares = expit(3 * scores - 0.5)
    true = random.random(shares.shape) < shares
    return scores, shares, true, [[f"y{label}" for label in np.flatnonzero(row)] for row in true]


def test_label_sets_get_probabilities_a_precision_and_a_threshold_that_shifts(tmp_path):
    scores, shares, true, labels = label_sets()
    saved = save_model(tmp_path / "m", "ovr-hinge", np.eye(120), multilabel=True)
    model = calibrated(saved, scores[:2500], labels[:2500], label_counts=true.sum(axis=0))
    scores, labels, found = scores[2500:], labels[2500:], model.probabilities(scores[2500:])
    assert np.abs(found - shares[2500:]).sum() < 0.06 * shares[2500:].sum()
    assert model.predict(scores, threshold=0.3) == [[f"y{y}" for y in np.flatnonzero(row >= 0.3)] for row in found]
    shifted = model.evaluate(scores, labels)
    flat = max((model.evaluate(scores, labels, threshold=cut) for cut in (0.1, 0.15, 0.2)), key=lambda s: s["micro_f1"])
    assert shifted["micro_f1"] > flat["micro_f1"] - 0.015
    assert shifted["macro_f1"] > flat["macro_f1"]
    assert model.evaluate(scores, labels, precision=0.6)["precision"] >= 0.57


def test_a_chain_gets_one_slope_for_marginals_and_paths(tmp_path):
    random = np.random.default_rng(4)
    scores = random.normal(size=(4000, 3)).astype(np.float32)
    shares, lengths = softmax(3 * scores, axis=1), [4] * 1000
    model = calibrated(save_model(tmp_path / "m", "chain", np.eye(3)), scores, drawn(random, shares), lengths)
    found = model.probabilities(scores[:4], lengths=[4])[0]
    assert found == pytest.approx(shares[:4], abs=0.03)
    answer = next(model.stream(scores[:4], lengths=[4], top=1, precision=0.5))
    assert answer["top"][0]["probability"] == pytest.approx(found.max(axis=1).prod())


def test_rows_count_by_their_weights(tmp_path):
    scores, _, labels = problem(3, 2000)
    model = save_model(tmp_path / "m", "hinge", np.eye(3))
    noisy = batch_of(np.vstack([scores, scores]), labels=labels + labels[::-1])
    noisy.weights = np.repeat(np.float32([5, 0]), 2000)
    alone = fit_calibrator(model, [batch_of(scores, labels=labels)], 64 * MB)
    assert fit_calibrator(model, [noisy], 64 * MB).coefficients == pytest.approx(alone.coefficients, rel=1e-4)


def test_an_update_is_the_mean_by_rows():
    old = Calibrator((2.0, 2.0), (0.0,), curves={"labels": [[300.0], [200.0]]}, rows=300)
    new = Calibrator((6.0, 6.0, 2.0), (0.0, 0.5), curves={"labels": [[100.0], [90.0]]}, rows=100)
    assert old.updated(new) == Calibrator((3.0, 2.5), (0.0,), curves={"labels": [[400.0], [290.0]]}, rows=400)


def test_precision_is_refused_without_held_out_rows(tmp_path):
    model = Model(save_model(tmp_path / "m", "hinge", np.eye(3)))
    assert model.probabilities(np.eye(3)).sum(axis=1) == pytest.approx(1)
    with pytest.raises(UsageError, match="no rows held out"):
        model.predict(np.eye(3), precision=0.9)


@pytest.mark.parametrize("multilabel", [False, True])
def test_a_label_tree_is_calibrated_and_scored_as_scikit_learn_would(tmp_path, multilabel):
    random = np.random.default_rng(5)
    rows = random.normal(size=(6000, 20)).astype(np.float32)
    shares = softmax(rows @ random.normal(size=(20, 70)), axis=1)
    first, second = drawn(random, shares), drawn(random, shares)
    labels = [sorted(set(pair)) for pair in zip(first, second, strict=True)] if multilabel else first
    ooc.ingest(rows[:3000], tmp_path / "store", labels=labels[:3000])
    ooc.train(tmp_path / "store", tmp_path / "m", model="label-tree", l2=30, threads=1)
    saved, unseen = load_model(tmp_path / "m"), batch_of(rows[3000:4500], labels=labels[3000:4500])
    saved.header = replace(saved.header, calibrator=fit_calibrator(saved, [unseen], 64 * MB))
    model, rows, labels = Model(saved), rows[4500:], labels[4500:]
    scores, found = model.evaluate(rows, labels), model.probabilities(rows)
    assert scores["calibration_error"] < 0.06
    if multilabel:
        best = max(model.evaluate(rows, labels, threshold=cut)["micro_f1"] for cut in (0.15, 0.3, 0.5))
        assert scores["micro_f1"] > best - 0.01
    else:
        assert found.sum(axis=1) == pytest.approx(1)
        true = [model.labels.index(label) for label in labels]
        assert scores["log_loss"] == pytest.approx(log_loss(true, found, labels=range(70)))


def test_held_out_rows_that_were_all_easy_vouch_for_no_doubtful_answer(tmp_path):
    model = calibrated(
        save_model(tmp_path / "m", "hinge", np.eye(3)), np.tile(np.eye(3), (100, 1)), ["y0", "y1", "y2"] * 100
    )
    assert model.predict(np.array([[1, 0, 0], [0.51, 0.5, 0]]), precision=0.95) == ["y0", None]


def test_a_label_tree_is_not_too_sure_of_noisy_labels(tmp_path):
    random = np.random.default_rng(6)
    topics = random.integers(4, size=6000)
    rows = random.poisson(0.02 + 0.4 * (np.arange(32) % 4 == topics[:, None])).astype(float)
    labels = np.where(random.random(6000) < 0.3, random.integers(4, size=6000), topics)
    ooc.ingest(rows[:2000], tmp_path / "store", labels=labels[:2000])
    validation = {"valid": rows[2000:3000], "valid_labels": labels[2000:3000]}
    ooc.train(tmp_path / "store", tmp_path / "m", model="label-tree", l2=1, scale="tfidf", threads=1, **validation)
    assert ooc.load(tmp_path / "m").evaluate(rows[3000:], labels[3000:])["calibration_error"] < 0.06
