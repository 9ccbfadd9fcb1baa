import gzip
import io
import json
import math
import re
import sys

import numpy as np
import pytest

from ooc.cli import evaluate, ingest, inspect, predict
from ooc.model.file import write_model
from ooc.model.header import ModelHeader
from ooc.model.hierarchy import Hierarchy
from ooc.prediction import fields, output
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import resident_bytes
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from tests.model.builders import block_of, key_names, save_model

LOG = math.log


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds rows.txt, and give its standard output, or its error."""
    monkeypatch.chdir(tmp_path)

    def run(command, words, rows=None, status=0):
        if rows is not None:
            (tmp_path / "rows.txt").write_bytes(rows.encode())
        assert command.main(["--quiet", "--memory", str(resident_bytes() + 512 * MB), *words.split()]) in np.atleast_1d(
            status
        )
        captured = capsys.readouterr()
        run.warnings = captured.err
        return captured.err if status else captured.out

    return run


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.fixture
def flat(tmp_path):
    save_model(tmp_path / "flat", "softmax", [[0, 0, 0], [LOG(5), LOG(2), 0], [0, 0, LOG(6)]], ["a", "b%", "c\x1b"])


@pytest.fixture
def tagger(tmp_path):
    weights = [[0, 0, 0], [0, LOG(4), LOG(2)], [LOG(3), 0, 0]]
    save_model(tmp_path / "tagger", "chain", weights, ["B-X", "I-X", "O"], [[0, 0.001, 0], [0, 0, 0], [0, 0, 0]])


def test_a_line_for_each_row_with_or_without_labels(run, flat, tmp_path, monkeypatch):
    assert run(predict, "flat rows.txt", "b 1:1\nzz 2:1 99:5\nb\n") == "a\nc\\x1b\na\n"
    (tmp_path / "more.gz").write_bytes(gzip.compress(b"2:1\n"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1:1\n")))
    assert run(predict, "flat more.gz - more.gz") == "c\\x1b\na\nc\\x1b\n"
    assert run(predict, "flat rows.txt", "") == ""


def test_top_and_marginals_of_rows(run, flat):
    text = run(predict, "flat rows.txt --top 2 --marginals --echo", "b 1:1\n")
    assert text == "b 1:1\ta\ta:0.625\tb%:0.25\ta:0.625\tb%:0.25\tc\\x1b:0.125\n"
    (row,) = json_lines(run(predict, "flat rows.txt --top 9 --marginals --json"))
    assert row["label"] == "a"
    assert row["marginals"] == pytest.approx({"a": 0.625, "b%": 0.25, "c\x1b": 0.125})
    assert row["top"] == [{"label": label, "probability": value} for label, value in row["marginals"].items()]


def test_label_sets_and_scores(run, tmp_path):
    save_model(tmp_path / "m", "hinge", [[0, 0], [2, 3], [2, -1]], ["a", "b"], multilabel=True, threshold=1.0)
    assert run(predict, "m rows.txt", "a 1:1\na 2:1\na,b 2:0.5\n") == "a,b\na\n\n"
    rows = json_lines(run(predict, "m rows.txt --json --top 1"))
    assert [row["labels"] for row in rows] == [["a", "b"], ["a"], []]
    assert rows[0]["top"] == [{"label": "b", "probability": pytest.approx(1, abs=1e-3), "score": 3}]
    assert json.loads(run(evaluate, "m rows.txt --json"))["micro_f1"] == pytest.approx(4 / 7)
    assert run(predict, "m rows.txt --marginals").startswith("a,b\ta:0.999665\tb:0.999994\n")


def test_sequences(run, tagger, monkeypatch):
    assert run(predict, "tagger rows.txt", "O 1:1\n\nB-X 2:1\nI-X 1:1\n") == "I-X\n\nB-X\nI-X\n\n"
    assert run(predict, "tagger rows.txt --legal-tags") == "O\n\nB-X\nI-X\n\n"
    assert run(predict, "tagger rows.txt --legal-tags --top 3").startswith("O\tO:0.666667\tB-X:0.333333\n\nB-X\t")
    first, second = json_lines(run(predict, "tagger rows.txt --json --top 4 --marginals"))
    assert [path["labels"] for path in first["top"]] == [["I-X"], ["O"], ["B-X"]]
    assert first["marginals"] == [pytest.approx({"B-X": 1 / 7, "I-X": 4 / 7, "O": 2 / 7})]
    assert (second["labels"], len(second["top"]), len(second["marginals"])) == (["B-X", "I-X"], 4, 2)
    commands = [f"tagger rows.txt --top 4 --marginals {flag}" for flag in ("--json", "--echo")]
    whole = [run(predict, words) for words in commands]
    monkeypatch.setattr(fields, "_PIECE_FIELDS", 1)
    monkeypatch.setattr(output, "_PIECE_CHARACTERS", 1)
    assert [run(predict, words) for words in commands] == whole
    assert json.loads(run(evaluate, "tagger rows.txt --json"))["chunk_f1"] == pytest.approx(2 / 3)
    assert re.search(r"^chunk_f1 +1.0000$", run(evaluate, "tagger rows.txt --legal-tags"), re.MULTILINE)


def test_flat_model_on_sequences(run, tmp_path):
    save_model(tmp_path / "m", "softmax", np.eye(2), recipe=Recipe(format="libsvm", sequences=True))
    assert run(predict, "m rows.txt", "1:1\n0:1\n\n1:1\n") == "y1\ny0\n\ny1\n\n"
    first, _ = json_lines(run(predict, "m rows.txt --json --top 1"))
    assert first["labels"] == [item["top"][0]["label"] for item in first["items"]] == ["y1", "y0"]


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_echo_adds_a_column_to_conll(run, tmp_path, gap):
    recipe = Recipe(format="conll", sequences=True, template="U0:%x[0,0]\n", token_columns=1)
    header = ModelHeader("chain", recipe, ["N", "V"], False, None, 2)
    write_model(tmp_path / "m", header, [block_of(np.array([[0, 1.0]]), key_of("U0:run"))], key_names)
    text = run(predict, "m rows.txt --echo", "dogs N\r\nrun N\r\n\r\nrun V".replace(" ", gap))
    assert text == "dogs N N\nrun N V\n\nrun V V\n\n".replace(" ", gap)
    assert run(predict, "m rows.txt --echo", "dogs\nrun\n") == "dogs N\nrun V\n\n"


def test_eval_reports_unseen_labels_and_skipped_rows(run, flat):
    scores = json.loads(run(evaluate, "flat rows.txt --json --skip-bad 1", "a 1:1\nnew 1:1\na 1:x\n"))
    assert (scores["rows"], scores["accuracy"], scores["unseen_labels"], scores["skipped"]) == (2, 0.5, {"new": 1}, 1)
    assert scores["per_label"]["a"] == pytest.approx({"precision": 0.5, "recall": 1, "f1": 2 / 3, "support": 1})
    assert "'new'" in run.warnings and "line 3" in run.warnings
    assert "rows.txt, line 3" in run(evaluate, "flat rows.txt", status=1)


def test_input_for_another_model_is_pointed_out(run, tmp_path):
    save_model(tmp_path / "m", "softmax", np.ones((60, 2)))
    for first, warned in ((59, False), (60, True)):
        run(predict, "m rows.txt", " ".join(f"{key}:1" for key in range(first, 200)))
        assert ("right model" in run.warnings) == warned


def test_mistakes(run, flat):
    assert "not a model" in run(predict, "rows.txt flat", "a 1:1\n", status=1)
    assert "doesn't exist" in run(predict, "flat absent.txt", status=2)
    assert "--echo" in run(predict, "flat rows.txt --echo --json", status=2)
    assert "neither" in run(inspect, "rows.txt", status=1)
    enough = re.search(r"Use --memory (\d+MB)", run(predict, "flat rows.txt --memory 50MB", status=2))[1]
    assert run(predict, f"flat rows.txt --memory {enough}") == "a\n"


def test_weights_of_every_shape(run, tmp_path):
    edges = np.array([[[0, 0], [1 / 3, 0]]])
    save_model(tmp_path / "chain", "chain", [[0, 1.5]], ["a", 'b"'], [[0, 2], [0, 0]], edges)
    assert json_lines(run(inspect, "chain --weights")) == [
        {"feature": "0", "label": 'b"', "weight": 1.5},
        {"feature": "edge0", "previous": 'b"', "label": "a", "weight": 1 / 3},
        {"previous": "a", "label": 'b"', "weight": 2},
    ]
    summary = json.loads(run(inspect, "chain --json --verify"))
    assert [summary[key] for key in ("model", "labels", "features", "nonzeros")] == ["chain", 2, 2, 3]
    save_model(tmp_path / "binary", "logistic", [[-1e-300]], ["-1", "1"])
    assert json_lines(run(inspect, "binary --weights")) == [{"feature": "0", "label": "1", "weight": -1e-300}]
    tree = Hierarchy.build(Taxonomy({"a": None, "b": "a"}), ["a", "b"])
    save_model(tmp_path / "tree", "tree", [[1, 2, 3]], ["a", "b"], tree=tree)
    rows = json_lines(run(inspect, "tree --weights"))
    assert [(row["label"], row.get("own")) for row in rows] == [("a", None), ("a", True), ("b", None)]


def test_damaged_model_gives_no_output(run, flat, tmp_path):
    assert "c\\x1b" in run(inspect, "flat")
    data = bytearray((tmp_path / "flat").read_bytes())
    data[85] ^= 1
    (tmp_path / "flat").write_bytes(data)
    for command, words in ((inspect, "flat --verify"), (inspect, "flat --weights"), (predict, "flat rows.txt")):
        assert "checksum" in run(command, words, "1:1\n", status=1)


def test_inspect_a_store(run, tmp_path):
    run(ingest, "rows.txt -o store", "a 1:2\nb 2:1 3:1\n")
    summary = json.loads(run(inspect, "store --json --verify"))
    assert [summary[key] for key in ("type", "rows", "features", "verified")] == ["store", 2, 3, True]
    assert re.search(r"\nbatches\n +id .*\n +1 .*rows.txt", run(inspect, "store"))
    assert "for a model" in run(inspect, "store --weights", status=2)
    assert "ooc-train store" in run(predict, "store rows.txt", status=2)
