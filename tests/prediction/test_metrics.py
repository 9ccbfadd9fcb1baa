import re

import numpy as np
import pytest
from sklearn import metrics

from ooc.model.hierarchy import Hierarchy
from ooc.prediction.chunks import are_chunk_tags
from ooc.prediction.evaluation import evaluate, fit_threshold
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
    assert (result.main_metric, result.scores["rows"]) == ("chunk_f1", 961)


@pytest.mark.parametrize(
    ("truth", "guess", "precision", "recall"),
    [
        ("B-X I-X O", "I-X I-X O", 1, 1),
        ("B-X I-X I-X", "B-X B-X I-X", 0, 0),
        ("B-X | I-X O", "B-X | B-X B-X", 2 / 3, 1),
        ("B-X I-Y B-A-B", "B-X B-Y B-A-C", 2 / 3, 2 / 3),
        ("S-X B-X E-X", "S-X S-X S-X", 1 / 3, 1 / 2),
        ("B I B", "B I I", 0, 0),
    ],
)
def test_chunk_boundaries(tmp_path, truth, guess, precision, recall):
    lengths = [len(part.split()) for part in truth.split("|")]
    truths, guesses = truth.replace("|", "").split(), guess.replace("|", "").split()
    scores = judged(tmp_path / "m", "chain", sorted({*truths, *guesses}), guesses, truths, lengths).scores
    assert (scores["chunk_precision"], scores["chunk_recall"]) == pytest.approx((precision, recall))


def test_letters_are_not_chunk_tags():
    assert not are_chunk_tags(list("ABCDEFGHIJKLMNO"))


def test_flat_scores_equal_scikit_learn(tmp_path):
    random = np.random.default_rng(0)
    guesses, truths = random.choice(list("abcd"), 5000).tolist(), random.choice(["a", "b", "c", "new"], 5000).tolist()
    result = judged(tmp_path / "m", "softmax", list("abcde"), guesses, truths)
    assert result.main_score == pytest.approx(metrics.accuracy_score(truths, guesses))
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
    assert result.main_score == pytest.approx(metrics.f1_score(true, guessed, average="micro"))
    assert result.scores["macro_f1"] == pytest.approx(metrics.f1_score(true, guessed, average="macro"))
    assert result.scores["accuracy"] == pytest.approx(metrics.accuracy_score(true, guessed))
    ranked = np.take_along_axis(true, np.argsort(-scores, axis=1, kind="stable"), axis=1)
    for k in (1, 3, 5):
        assert result.scores[f"precision_at_{k}"] == pytest.approx(ranked[:, :k].mean())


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
