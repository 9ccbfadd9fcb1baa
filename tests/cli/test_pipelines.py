"""What a job that joins predictions back to its rows relies on, from ingest to the printed line."""

import csv
import json
import os
import queue
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooc
from ooc.cli import evaluate, predict
from tests.cli import test_model_commands

run, json_lines = test_model_commands.run, test_model_commands.json_lines
WORDS = {"hat": "cap", "shoe": "boot", "bag": "tote"}


def trained(folder, name, content, training=None, **ingesting):
    (folder / name).write_text(content)
    ooc.ingest(folder / name, folder / f"{name}.store", **ingesting)
    ooc.train(folder / f"{name}.store", folder / f"{name}.model", **training or {"l2": 0.1})
    return folder / f"{name}.model"


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """A row with no word that it knows is "other"."""
    rows = "".join(f"{kind},{word}\n" for kind, word in WORDS.items()) + "other,thing\nother,item\n" * 2
    return trained(tmp_path_factory.mktemp("shop"), "t.csv", "label,text\n" + rows, text="text", ngrams=1, bias=True)


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    """IOB1: a chunk starts with I-, and B- only parts two of one type."""
    text = "Kim I-PER\nRoe I-PER\nleft O\nRome I-LOC\nBari B-LOC\n\nthey O\nsaw O\nAl I-PER\n\n" * 3
    return trained(tmp_path_factory.mktemp("names"), "t.txt", text, {"l1": 0.1})


SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", lineterminator="\r\n"),
    "quoted.csv": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_ALL),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.parametrize("form", [*SAVERS, "frame", "dicts"])
def test_answers_line_up_with_rows(run, shop, form):
    row = st.tuples(
        st.sampled_from([None, None, *WORDS]), st.sampled_from([None, 1.0]), st.sampled_from(["", "007", "a,b"])
    )

    @settings(max_examples=8)
    @given(st.lists(row, max_size=6), st.sampled_from([["text"], ["text", "price"], ["key", "price", "text"]]))
    def check(rows, columns):
        rows = [*rows, ("hat", None, "last")]  # a sheet has no way to say that it ends in empty rows
        cells = [(WORDS.get(kind), price, key or None) for kind, price, key in rows]
        frame, key = pd.DataFrame(cells, columns=["text", "price", "key"])[columns], "key" in columns
        if form in SAVERS:
            SAVERS[form](frame, f"new.{form}")
            answers = json_lines(run(predict, f"{shop} new.{form} --json" + " --id key" * key))
        else:
            data = frame if form == "frame" else json.loads(frame.to_json(orient="records"))
            answers = list(ooc.load(shop).stream(data, id="key" if key else None))
        assert answers == [{"label": kind or "other"} | ({"id": name} if key else {}) for kind, _, name in rows]

    check()


@pytest.mark.parametrize(
    ("name", "labelled", "bare"),
    [
        ("t.svm", "{label} {n}:1", "{n}:1"),
        ("t.txt", "__label__{label} w{n}", "w{n}"),
        ("t.vw", "{label} | w{n}", "| w{n}"),
    ],
    ids=["libsvm", "fasttext", "vw"],
)
def test_answers_line_up_with_lines(run, tmp_path, name, labelled, bare):
    """A row with no feature gets the commonest label, 3."""
    content = "".join(labelled.format(label=min(n, 3), n=n) + "\n" for n in range(1, 7))
    model, empty = trained(tmp_path, name, content, bias=True), "|" * (name == "t.vw")

    @settings(max_examples=8)
    @given(st.lists(st.integers(1, 3), max_size=6))
    def check(labels):
        lines = [empty if label == 3 else bare.format(n=label) for label in [*labels, 1]]
        assert run(predict, f"{model} rows.txt", "\n".join(lines) + "\n\n").split() == list(map(str, [*labels, 1]))

    check()


def test_an_empty_line_is_a_row_only_among_the_rows_of_one_column(run, shop):
    Path("new.csv").write_text("text\ncap\n\nboot\n\n\n")
    assert run(predict, f"{shop} new.csv") == "hat\nother\nshoe\n"
    Path("new.csv").write_text("text,price\ncap,2\n,\nboot,1\n,\n\n")
    assert run(predict, f"{shop} new.csv") == "hat\nother\nshoe\nother\n"


def test_a_row_without_tokens_gets_its_answer(run, tmp_path):
    model = trained(tmp_path, "t.jsonl", '{"tokens": ["a", "cat"], "tags": ["D", "N"]}\n' * 2, sequences=True)
    sentences, tags = [[], ["a", "cat"], [], ["cat"], []], [[], ["D", "N"], [], ["N"], []]
    rows = [{"n": str(number), "tokens": tokens} for number, tokens in enumerate(sentences)]
    Path("new.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert run(predict, f"{model} new.jsonl") == "\nD\nN\n\n\nN\n\n\n"
    answers = json_lines(run(predict, f"{model} new.jsonl --id n --top 2 --marginals --explain 1 --json"))
    assert answers[2] == {"id": "2", "labels": [], "top": [], "marginals": [], "because": []}
    assert [(answer["id"], answer["labels"]) for answer in answers] == list(zip("01234", tags, strict=True))
    assert ooc.load(model).predict(rows) == ooc.load(model).predict(sentences) == tags


def test_ids_come_out_as_they_were_written(run, tmp_path):
    model = trained(tmp_path, "t.csv", "sku,label,text\n1,hat,cap\n2,shoe,boot\n", text="text", id="sku")
    Path("new.csv").write_text('text,sku\nboot,007\ncap,1.50\ncap,"é\t2"\n')
    assert run(predict, f"{model} new.csv") == "007\tshoe\n1.50\that\né\\t2\that\n"
    assert [row["id"] for row in json_lines(run(predict, f"{model} new.csv --json"))] == ["007", "1.50", "é\t2"]
    assert "'serial'" in run(predict, f"{model} new.csv --id serial", status=(1, 2))
    assert ooc.load(model).predict([{"text": "cap"}]) == ["hat"]
    model = trained(tmp_path, "t.vw", "1 | sun\n2 | rain\n")
    answers = json_lines(run(predict, f"{model} rows.txt --id tag --json", "'mon| rain\n| sun\n"))
    assert answers == [{"id": "mon", "label": "2"}, {"id": "", "label": "1"}]


class Answers:
    """Standard output, from which another thread takes each write."""

    def __init__(self):
        self.written = queue.Queue()
        self.write = self.written.put

    def isatty(self):
        return False

    def flush(self):
        pass


@pytest.mark.parametrize(
    ("name", "training", "header", "exchanges"),
    [
        ("t.vw", "1 | sun\n2 | rain\n", "", [("| rain\n", "2\n"), ("| sun\n", "1\n")]),
        ("t.svm", "1 1:1\n2 2:1\n", "", [("2:1\n", "2\n"), ("1:1\n", "1\n")]),
        ("t.csv", "label,sky\n1,sun\n2,rain\n", "sky\n", [("rain\n", "2\n"), ("sun\n", "1\n")]),
        ("t.csv", "label,sky\n1,sun\n2,rain\n", "", [('{"sky": "rain"}\n', "2\n"), ('{"sky": "sun"}\n', "1\n")]),
        ("t.txt", "__label__1 sun\n__label__2 rain\n", "", [("rain\n", "2\n"), ("sun\n", "1\n")]),
        ("t.conll", "a D\ncat N\n\ncat N\n\n", "", [("a\ncat\n\n", "D\nN\n\n"), ("cat\n\n", "N\n\n")]),
    ],
    ids=["vw", "libsvm", "csv", "jsonl", "fasttext", "conll"],
)
def test_a_pipe_is_answered_as_it_is_fed(run, tmp_path, monkeypatch, name, training, header, exchanges):
    model, output, heard = trained(tmp_path, name, training), Answers(), []
    Path("warm").write_text(header + exchanges[0][0])
    run(predict, f"{model} warm")  # so that no compiling falls in the wait
    reader, writer = os.pipe()

    def ask():
        with open(writer, "wb", buffering=0) as pipe, pytest.raises(queue.Empty):
            pipe.write(header.encode())
            for question, _ in exchanges:
                pipe.write(question.encode())
                heard.append(output.written.get(timeout=20))
            output.written.get_nowait()

    caller = threading.Thread(target=ask)
    with open(reader) as pipe, monkeypatch.context() as patched:
        patched.setattr(sys, "stdin", pipe)
        patched.setattr(sys, "stdout", output)
        caller.start()
        run(predict, f"{model} -")
    caller.join()
    assert heard == [answer for _, answer in exchanges]


def test_thresholds_of_label_sets(run, tmp_path):
    text = "label,text\nx;y,sun rain\nx,sun\ny,rain\nz,fog\nx;z,sun fog\n"
    model = trained(tmp_path, "t.csv", text, {"l2": 1}, text="text", ngrams=1, label_sep=";", bias=True)
    (row,) = json_lines(run(predict, f"{model} rows.txt --marginals --json", "text\nfog\n"))
    z, x, y = (row["marginals"][label] for label in "zxy")
    assert z > 0.5 > x > y
    for flags, expected in (
        ("", "z"),
        (f"--threshold {x - 1e-9}", "x;z"),
        (f"--threshold {x + 1e-9}", "z"),
        ("--threshold 0", "x;y;z"),
        ("--threshold 1", "z"),
        ("--threshold 1 --at-least 0", ""),
        ("--threshold 1 --at-least 2", "x;z"),
        ("--threshold 0 --at-least 1", "x;y;z"),
        ("--at-least 9", "x;y;z"),
    ):
        assert run(predict, f"{model} rows.txt {flags}") == expected + "\n"
    assert json.loads(run(evaluate, f"{model} t.csv --threshold 0 --json"))["micro_f1"] == pytest.approx(
        2 * 7 / (15 + 7)
    )
    assert "probability" in run(predict, f"{model} rows.txt --threshold 40", status=2)
    (row,) = json_lines(run(predict, f"{model} rows.txt --explain 1 --json"))
    assert row["because"] == [{"label": "z", "feature": "text=fog", "contribution": pytest.approx(1, abs=0.5)}]


def test_explanations_name_the_features(run, shop):
    label, *fields = run(predict, f"{shop} rows.txt --explain 9", "text\nnew cap\n").split()
    names, terms = zip(*(field.rsplit(":", 1) for field in fields), strict=True)
    assert (label, names) == ("hat", ("text=cap", "(bias)"))
    assert sum(map(float, terms)) == pytest.approx(ooc.load(shop).scores([{"text": "new cap"}]).max(), abs=1e-4)


def test_legal_tags_follow_iob1(run, names):
    for flag in ("", "--legal-tags"):
        assert json.loads(run(evaluate, f"{names} {names.with_suffix('')} --json {flag}"))["chunk_f1"] == 1
    assert run(predict, f"{names} rows.txt --legal-tags", "Bari\n").split() != ["B-LOC"]
    assert not run.warnings


def test_fixed_tags_are_kept(run, names):
    assert run(predict, f"{names} rows.txt", "Kim I-LOC\nleft ?\nAl _\n").split()[:2] == ["I-PER", "O"]
    (row,) = json_lines(run(predict, f"{names} rows.txt --fixed-tags --top 3 --marginals --explain 2 --json"))
    assert row["labels"][:2] == ["I-LOC", "O"]
    assert {path["labels"][0] for path in row["top"]} == {"I-LOC"}
    assert (row["marginals"][0]["I-LOC"], len(row["because"])) == (1, 3)
    model, words = ooc.load(names), ["Kim", "left", "Al"]
    assert model.predict([words], fixed_tags=[["I-LOC", None, "?"]]) == [row["labels"]]
    assert model.predict([[["Kim", "I-LOC"], ["left", "?"], ["Al", "?"]]], fixed_tags=True) == [row["labels"]]


def test_eval_says_why_there_are_no_chunk_scores(run, tmp_path, capsys):
    model = trained(tmp_path, "t.conll", "a DET\ncat NOUN\n\n" * 2)
    assert evaluate.main([str(model), "t.conll"]) == 0
    assert "No chunk scores: labels such as 'DET'" in capsys.readouterr().err


def test_ranks_of_a_single_label(run, shop):
    scores = json.loads(run(evaluate, f"{shop} rows.txt --top 4 --json", "label,text\nhat,cap\nbag,boot\nnew,cap\n"))
    assert [scores[key] for key in ("accuracy", "recall_at_4", "precision_at_4")] == pytest.approx(
        [1 / 3, 2 / 3, 1 / 6]
    )


def test_a_column_in_another_spelling_is_pointed_out(run, tmp_path):
    model = trained(
        tmp_path, "t.csv", "label,day,town\n" + "wet,Mon 4,Oslo\ndry,Tue 5,Lima\n" * 2, category=["day", "town"]
    )
    for command in (predict, evaluate):
        run(command, f"{model} rows.txt", "label,day,town\nwet,4 Mon,Bern\ndry,5 Tue,Riga\n")
        assert "column 'day'" in run.warnings and "'4 Mon'" in run.warnings and "town" not in run.warnings
    run(predict, f"{model} rows.txt", "day,town\n" + "Mon 4,OSLO\n" * 20)
    assert "column 'town'" in run.warnings and "day" not in run.warnings
