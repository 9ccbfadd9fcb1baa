import re

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn import metrics

from ooc.model.hierarchy import Hierarchy
from ooc.prediction.evaluation import evaluate, fit_threshold
from ooc.prediction.metrics import RocTally
from ooc.prediction.tags import find_spelling
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.sizes import KB, MB
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from tests.model.builders import batch_of, save_model, sparse_normal


def judged(path, kind, labels, guesses, truths, lengths=None):
    """Evaluate a model that predicts whatever its one feature names."""
    model = save_model(path, kind, np.eye(len(labels)), labels)
    rows = np.eye(len(labels))[[labels.index(guess) for guess in guesses]]
    return evaluate(model, [batch_of(rows, lengths, labels=truths)], 256 * KB)


def test_chunk_scores_equal_conlleval(tmp_path, shared_data):
    folder = shared_data / "formats" / "conlleval-sample"
    sentences = [block.splitlines() for block in re.split(r"\n\s*\n", (folder / "output.txt").read_text().strip())]
    truths, guesses = zip(*(line.split()[-2:] for sentence in sentences for line in sentence), strict=True)
    result = judged(tmp_path / "m", "chain", sorted({*truths, *guesses}), guesses, truths, map(len, sentences))
    _, overall, *kinds = (folder / "result.txt").read_text().strip().splitlines()
    names = ("accuracy", "chunk_precision", "chunk_recall", "chunk_f1")
    assert [f"{100 * result.scores[name]:.2f}" for name in names] == re.findall(r"\d+\.\d+", overall)
    assert {
        kind: [f"{100 * row[name]:.2f}" for name in ("precision", "recall", "f1")]
        for kind, row in result.scores["per_label"].items()
    } == {line.split(":")[0].strip(): re.findall(r"\d+\.\d+", line) for line in kinds}
    assert result.scores["rows"] == 961


@pytest.mark.parametrize(
    ("truth", "guess", "precision", "recall"),
    [
        ("B-X I-X O", "I-X I-X O", 1, 1),
        ("B-X I-X I-X", "B-X B-X I-X", 0, 0),
        ("B-X | I-X O", "B-X | B-X B-X", 2 / 3, 1),
        ("B-X I-Y B-A-B", "B-X B-Y B-A-C", 2 / 3, 2 / 3),
        ("S-X B-X E-X", "S-X S-X S-X", 1 / 3, 1 / 2),
        ("B I B", "B I I", 0, 0),
        ("B_X I_X O B_A_B", "B_X I_X B_X B_A_C", 1 / 3, 1 / 2),
        ("X-B X-I O A-B-B", "X-B X-I X-B A-B-B", 2 / 3, 1),
        ("x.b x.e o x.s", "x.s x.s o x.s", 1 / 3, 1 / 2),
    ],
)
def test_chunk_boundaries(tmp_path, truth, guess, precision, recall):
    lengths = [len(part.split()) for part in truth.split("|")]
    truths, guesses = truth.replace("|", "").split(), guess.replace("|", "").split()
    scores = judged(tmp_path / "m", "chain", sorted({*truths, *guesses}), guesses, truths, lengths).scores
    assert (scores["chunk_precision"], scores["chunk_recall"]) == pytest.approx((precision, recall))


@pytest.mark.parametrize("labels", [list("ABCDEFGHIJKLMNO"), ["N_S", "V_B", "ADJ", "DET"], ["a", "b", "i"], ["S", "E"]])
def test_letters_and_parts_of_speech_are_not_chunk_tags(labels):
    assert find_spelling(labels) is None


def test_flat_scores_equal_scikit_learn(tmp_path):
    random = np.random.default_rng(0)
    guesses, truths = random.choice(list("abcd"), 5000).tolist(), random.choice(["a", "b", "c", "new"], 5000).tolist()
    result = judged(tmp_path / "m", "softmax", list("abcde"), guesses, truths)
    assert result.scores["accuracy"] == pytest.approx(metrics.accuracy_score(truths, guesses))
    assert result.scores["macro_f1"] == pytest.approx(metrics.f1_score(truths, guesses, average="macro"))
    expected = np.transpose(metrics.precision_recall_fscore_support(truths, guesses, zero_division=0))
    assert np.array([list(row.values()) for row in result.scores["per_label"].values()]) == pytest.approx(expected)
    assert result.scores["unseen_labels"] == {"new": truths.count("new")}


def multilabel_problem():
    random = np.random.default_rng(1)
    weights, rows = sparse_normal(random, 10, 6), sparse_normal(random, 400, 10)
    scores = rows @ weights
    true = np.column_stack([scores + random.normal(size=scores.shape) > 1, random.random(400) < 0.1])
    batches = [
        batch_of(rows[part], labels=[[f"y{label}" for label in np.flatnonzero(row)] for row in true[part]])
        for part in (slice(150), slice(150, None))
    ]
    return weights, scores, true, batches


def test_multilabel_scores_equal_scikit_learn(tmp_path):
    weights, scores, true, batches = multilabel_problem()
    result = evaluate(save_model(tmp_path / "m", "hinge", weights, multilabel=True, threshold=0.7), batches, 64 * KB)
    guessed = np.pad(scores > 0.7, ((0, 0), (0, 1)))
    assert result.scores["micro_f1"] == pytest.approx(metrics.f1_score(true, guessed, average="micro"))
    assert result.scores["macro_f1"] == pytest.approx(metrics.f1_score(true, guessed, average="macro"))
    assert result.scores["accuracy"] == pytest.approx(metrics.accuracy_score(true, guessed))
    ranked = np.take_along_axis(true, np.argsort(-scores, axis=1, kind="stable"), axis=1)
    for k in (1, 3, 5):
        assert result.scores[f"precision_at_{k}"] == pytest.approx(ranked[:, :k].mean())
    untied = np.pad(scores - 1e-9 * np.arange(6), ((0, 0), (0, 1)), constant_values=-1e9)
    for k in (3, 5):
        assert result.scores[f"ndcg_at_{k}"] == pytest.approx(metrics.ndcg_score(true, untied, k=k))
    assert result.scores["recall_at_5"] == pytest.approx((ranked[:, :5].sum(1) / np.maximum(true.sum(1), 1)).mean())


def test_hierarchical_f1_of_label_sets_in_a_dag(tmp_path):
    weights, scores, true, batches = multilabel_problem()
    first = {"top": None, "mid": "top", "y0": "mid", "y1": "y0", "y2": "top", "y3": None, "y4": "y3", "y5": "y2"}
    taxonomy = Taxonomy(first, {"y1": ["y2", "y3"], "y5": ["mid"]})
    model = save_model(tmp_path / "m", "logistic", weights, multilabel=True, taxonomy=taxonomy)
    nodes = [*first, "y6"]  # which the taxonomy lacks
    above = np.array([[node in (taxonomy.ancestors(f"y{y}") if y < 6 else ["y6"]) for node in nodes] for y in range(7)])
    expected = metrics.f1_score(true @ above, (scores > 0) @ above[:6], average="micro")
    assert evaluate(model, batches, 64 * KB).scores["hierarchical_f1"] == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_fitted_threshold_is_as_good_as_any(tmp_path, sign):
    weights, scores, true, batches = multilabel_problem()
    threshold = fit_threshold(save_model(tmp_path / "m", "hinge", sign * weights, multilabel=True), batches, MB)

    def f1(cut):
        guessed = sign * scores > cut
        return 2 * (guessed & true[:, :6]).sum() / (guessed.sum() + true.sum())

    assert f1(threshold) >= max(map(f1, [-np.inf, *np.unique(sign * scores)])) - 1e-3


@pytest.mark.parametrize(
    ("guess", "truth", "common", "edges"),
    [
        ("a>b>c", "a>b>c", 3, 0),
        ("a>b>c", "a>b", 2, 1),  # a label on an inner node
        ("a>b", "a>d", 1, 2),
        ("a>b>c", "a", 1, 2),  # a node that is no label
        ("a>b>c", "z", 0, 4),
        ("a>d", "a>b>new", 1, 3),
        ("a>d", "other", 0, 3),
    ],
)
def test_tree_distances(tmp_path, guess, truth, common, edges):
    labels = ["a>b", "a>b>c", "a>d", "z"]
    tree = Hierarchy.build(Taxonomy.from_label_paths(labels, ">"), labels)
    weights = np.eye(len(tree))[tree.leaf_of_label]
    model = save_model(tmp_path / "m", "tree", weights, labels, tree=tree, recipe=Recipe(label_path=">"))
    scores = evaluate(model, [batch_of(np.eye(4)[[labels.index(guess)]], labels=[truth])], MB).scores
    assert scores["tree_error"] == edges
    assert scores["hierarchical_f1"] == pytest.approx(2 * common / (2 * common + edges))


def test_rows_that_cannot_be_judged(tmp_path):
    model = save_model(tmp_path / "m", "softmax", np.eye(2))
    with pytest.raises(DataError, match="line 2: the row has no labels"):
        evaluate(model, [batch_of(np.eye(2), labels=["y0", []])], MB)
    with pytest.raises(DataError, match="no rows"):
        evaluate(model, [], MB)


def weighted(batch, weights):
    batch.weights = weights.astype(np.float32)
    return [batch]


@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.parametrize("by_weight", [False, True])
def test_scores_of_probabilities_equal_scikit_learn(tmp_path, classes, by_weight):
    random = np.random.default_rng(2)
    weights, rows = sparse_normal(random, 4, classes), random.integers(-2, 3, (3000, 4))  # which has ties
    shares = softmax(rows @ weights, axis=1)
    true, guessed = (rows @ weights + 2 * random.gumbel(size=shares.shape)).argmax(1), shares.argmax(1)
    own = random.integers(0, 4, len(rows))
    batches = weighted(batch_of(rows, labels=[f"y{label}" for label in true]), own)
    scores = evaluate(save_model(tmp_path / "m", "softmax", weights), batches, 256 * KB, weighted=by_weight).scores
    own = own if by_weight else np.ones(len(rows))
    bins = np.minimum(shares.max(1) * 15, 14).astype(int)
    expected = {
        "accuracy": metrics.accuracy_score(true, guessed, sample_weight=own),
        "macro_f1": metrics.f1_score(true, guessed, average="macro", sample_weight=own),
        "log_loss": metrics.log_loss(true, shares, sample_weight=own),
        "calibration_error": np.abs(np.bincount(bins, own * (shares.max(1) - (true == guessed)))).sum() / own.sum(),
    }
    if classes == 2:
        margins = rows @ weights @ [-1, 1]
        expected["auc"] = metrics.roc_auc_score(true, margins, sample_weight=own)
        expected["average_precision"] = metrics.average_precision_score(true, margins, sample_weight=own)
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    assert ("auc" in scores) == (classes == 2)
    matrix = metrics.confusion_matrix(true, guessed, sample_weight=own) * (1 - np.eye(classes))
    counts = [matrix[int(pair["label"][1]), int(pair["predicted"][1])] for pair in scores["confusions"]]
    assert counts == [pair["count"] for pair in scores["confusions"]] == sorted(matrix[matrix > 0], reverse=True)


def test_log_loss_of_label_sets_is_the_mean_over_labels(tmp_path):
    weights, scores, true, batches = multilabel_problem()
    result = evaluate(save_model(tmp_path / "m", "logistic", weights, multilabel=True), batches, 64 * KB)
    unseen = -np.log(np.finfo(float).eps) * true[:, 6].mean() / 6
    expected = metrics.log_loss(true[:, :6].ravel(), expit(scores).ravel()) + unseen
    assert result.scores["log_loss"] == pytest.approx(expected)


def test_auc_of_more_scores_than_are_kept_is_close(monkeypatch):
    monkeypatch.setattr("ooc.prediction.metrics.MOST_KEYS", 2048)
    random, tally = np.random.default_rng(3), RocTally()
    scores = random.normal(size=50_000)
    positive = scores + random.normal(size=len(scores)) > 2
    for part in np.split(np.arange(len(scores)), 50):
        tally.add_scores(scores[part], positive[part], np.ones(len(part)))
    assert len(tally.merged()[0]) <= 2048
    assert tally.scores()["auc"] == pytest.approx(metrics.roc_auc_score(positive, scores), abs=1e-4)
    assert tally.scores()["average_precision"] == pytest.approx(metrics.average_precision_score(positive, scores), 1e-2)
