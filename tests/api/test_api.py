import inspect
import json
import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from sklearn.datasets import dump_svmlight_file

import ooc
from ooc.cli import ingest, predict, train
from ooc.prediction import output
from ooc_ingest.base.sizes import MB
from tests.model.builders import save_model


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(data, training=None, **ingesting):
    ooc.ingest(data, "store", overwrite=True, **ingesting)
    return ooc.train("store", "model", **training or {"l1": 0.1}), ooc.load("model")


def test_matrix_to_weights_and_predictions(problem, capsys):
    matrix, labels = problem
    result, model = trained(matrix, {"l1": 1, "valid": matrix, "valid_labels": labels}, labels=labels)
    weights = model.weights()
    scores = matrix[:, list(map(int, weights.features))] @ weights.matrix.toarray()
    truth = scores[np.arange(150), np.searchsorted(weights.labels, labels)]
    assert (logsumexp(scores, axis=1) - truth).sum() + abs(weights.matrix).sum() == pytest.approx(result.objective)
    assert model.scores(matrix) == pytest.approx(scores)
    assert model.probabilities(matrix.toarray()) == pytest.approx(softmax(scores, axis=1))
    predicted = model.predict(matrix)
    assert predicted == [model.labels[column] for column in scores.argmax(axis=1)]
    assert model.evaluate(matrix, labels)["accuracy"] == result.score == np.mean(labels == predicted)
    dump_svmlight_file(matrix.toarray(), np.zeros(150), "rows.svm")
    assert model.predict("rows.svm") == predicted
    assert predict.main(["model", "rows.svm", "--json", "--top", "2"]) == 0
    assert list(model.stream(matrix, top=2)) == list(map(json.loads, capsys.readouterr().out.splitlines()))


def test_file_frame_and_generator_give_one_model():
    frame = pd.DataFrame(
        {
            "title": ["red shoe", "blue shoe", "red hat", "NA hat"] * 5,
            "country": ["NL", "NA", "NL", "DE", "DE"] * 4,
            "price": np.arange(20) / 8,
            "kind": ["shoe", "shoe", "hat", "hat"] * 5,
        }
    )
    frame.to_csv("rows.csv", index=False)
    objectives = []
    for data in ("rows.csv", frame, (row for row in frame.to_dict("records"))):
        result, model = trained(data, label="kind", text="title", ngrams=2)
        objectives.append(result.objective)
        assert "title=shoe" in model.weights().features
        assert model.predict(frame.drop(columns="kind")) == model.predict("rows.csv") == list(frame.kind)
        assert model.predict([{"title": "green hat"}, {"title": "a shoe"}]) == ["hat", "shoe"]
    assert objectives == pytest.approx([objectives[0]] * 3, rel=1e-4)


def test_tokens_with_a_template(sentences, tmp_path):
    words, tags = sentences
    (tmp_path / "template").write_text("U:%x[0,0]\nB\n")
    _, model = trained(words, labels=tags, template="template")
    assert model.predict([[], ["the", "can"], [], [], ["we", "can"], []]) == [[], ["D", "N"], [], [], ["P", "V"], []]
    assert model.evaluate(words, tags)["accuracy"] == 1
    weights = model.weights()
    assert weights.transitions[weights.labels.index("D"), weights.labels.index("N")] > 1
    with pytest.raises(ooc.DataError, match="not a token"):
        model.predict([["New York"]])
    with pytest.raises(ooc.DataError, match="not a sequence"):
        model.predict(iter(["we", "can"]))


def test_sequences_in_a_matrix(tmp_path, monkeypatch):
    edges = np.arange(4.0).reshape(1, 2, 2)
    save_model(tmp_path / "model", "chain", np.eye(2), transitions=[[0, 0], [0.25, 0]], edges=edges)
    model, rows = ooc.load("model"), np.eye(2)[[0, 1, 1]]
    assert model.predict(rows, lengths=[0, 2, 1, 0]) == [[], ["y0", "y1"], ["y1"], []]
    assert [array.shape for array in model.probabilities(rows, lengths=[0, 3])] == [(0, 2), (3, 2)]
    monkeypatch.setattr(output, "_PIECE_CHARACTERS", 1)
    assert [len(row["marginals"]) for row in model.stream(rows, lengths=[1, 0, 2], marginals=True)] == [1, 0, 2]
    weights = model.weights()
    assert weights.transitions.toarray().tolist() == [[0, 0], [0.25, 0]]
    assert (weights.pair_features, weights.pair_matrix.toarray().tolist()) == (["edge0"], [[0, 1, 2, 3]])
    with pytest.raises(ooc.UsageError, match="lengths"):
        model.predict(rows)


def test_taxonomy_as_a_dict(problem):
    matrix, labels = problem
    _, model = trained(matrix, labels=labels, taxonomy={"ant": "bee", "bee": "animal", "cat": "animal"})
    weights = model.weights()
    assert (model.kind, weights.labels) == ("tree", ["animal", "bee", "bee", "ant", "cat"])
    assert weights.own.tolist() == [False, False, True, False, False]
    with pytest.raises(ooc.DataError, match="cycle"):
        ooc.ingest(matrix, "other", labels=labels, taxonomy={"ant": "bee", "bee": "ant"})


def test_copies_of_a_model(tmp_path):
    save_model(tmp_path / "model", "softmax", np.eye(2))
    with ooc.load("model") as model:
        copy = pickle.loads(pickle.dumps(model))
    copy.save("copy")
    assert (tmp_path / "copy").read_bytes() == (tmp_path / "model").read_bytes()
    assert (copy.predict(np.eye(2)), copy.predict([]), copy.describe()["nonzeros"]) == (["y0", "y1"], [], 2)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ooc.UsageError, match="not a model"):
        copy.save("notes")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"a": [1.0]}), "libsvm"),
        ([[0.5, 1.0]], "numpy array"),
        ({"a": 1}, "is a dict"),
        (np.array([[np.nan, 1]]), "NaN"),
        ("absent.svm", "doesn't exist"),
    ],
)
def test_data_that_a_model_cannot_take(tmp_path, data, message):
    save_model(tmp_path / "model", "softmax", np.eye(2))
    with pytest.raises(ooc.OocError, match=message):
        ooc.load("model").predict(data)


def test_errors_are_one_family_and_warnings_are_logged(problem, caplog):
    matrix, labels = problem
    ooc.ingest(matrix, "store", labels=labels)
    for error, call in (
        (ooc.UsageError, lambda: ooc.ingest(matrix, "store", labels=labels)),
        (ooc.UsageError, lambda: ooc.ingest(matrix, "new", labels=labels, n_grams=2)),
        (ooc.DataError, lambda: ooc.ingest(matrix, "new", labels=labels[1:])),
        (ooc.BudgetError, lambda: ooc.ingest(matrix, "new", labels=labels, memory="1MB")),
        (ooc.UsageError, lambda: ooc.train("store", "model", C=1)),
        (ooc.UsageError, lambda: ooc.train("store", "model", threads=0)),
        (ooc.BudgetError, lambda: ooc.train("store", "model", memory="1MB")),
        (ooc.QualityError, lambda: ooc.train("store", "model", valid_fraction=0.3, min_score=1)),
        (ooc.UsageError, lambda: ooc.load("model")),
    ):
        with pytest.raises(error):
            call()
    with caplog.at_level(logging.WARNING, "ooc"):
        caplog.clear()
        assert not ooc.train("store", "model", max_iter=1).converged
    assert [record.name for record in caplog.records] == ["ooc"]


def test_memory_is_what_ooc_may_add(problem):
    ballast = np.ones(300 * MB, np.uint8)
    matrix, labels = problem
    result, _ = trained(matrix, {"memory": "256MB"}, labels=labels, memory="256MB")
    assert result.converged and result.peak_memory_bytes > ballast.nbytes
    assert len(ooc.load("model", memory="256MB").predict(matrix)) == 150


def test_every_flag_is_a_documented_argument():
    for function, command in ((ooc.ingest, ingest), (ooc.train, train)):
        flags = {action.dest for action in command.build_parser()._actions if action.option_strings}
        flags -= {"help", "version", "config", "quiet", "json", "output"}
        assert len(flags) > 20 and flags <= set(inspect.signature(function).parameters)
        assert all(f"\n    {name} : " in function.__doc__ for name in flags)


def test_exports_need_no_extra():
    script = "import sys; from ooc import *; assert not {'sklearn', 'dask', 'pandas', 'pyarrow'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
