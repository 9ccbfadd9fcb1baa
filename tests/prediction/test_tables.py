"""ooc-predict -o, and texts from Python."""

import json
import logging

import numpy as np
import pandas as pd
import pytest

import ooc
from ooc.api.inspecting import weight_lines
from ooc.cli import predict
from ooc.prediction.table_files import write_table
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import resident_bytes

IDS = ["007", "1e3", "NA", 'say "no"', "-5", "día 1"]
NOTES = ["a,b;c", "two\nlines\r\nand\rmore", "tab\there", "", "  spaced ", "日本語"]
TEXTS = ["bread oven", "coffee brew", "stale bread", "cold coffee", "", "cake"]
FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"]


def trained(folder, labels, **options):
    rows = [
        {"key": str(number), "text": text, "label": label}
        for number, (text, label) in enumerate(
            zip(["bread oven", "coffee brew", "cake tin"] * 2, labels * 2, strict=True)
        )
    ]
    ooc.ingest(rows, folder / "store", text="text", label="label", id="key", **options)
    ooc.train(folder / "store", folder / "model", l2=0.1, model="logistic")
    return folder / "model"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("one"), ["bread", "=drink", "cake, iced"])


@pytest.fixture(scope="module")
def sets_path(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("sets"), [["Food", "Drink"], ["Drink"], ["Food,Drink"]])


def run(*words):
    return predict.main(["--quiet", "--memory", str(resident_bytes() + 512 * MB), *map(str, words)])


def read_back(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    if path.suffix == ".jsonl":
        return pd.read_json(path, lines=True, dtype=False)
    texts = dict.fromkeys(["id", "note", "label"], str)
    return pd.read_csv(path, sep="," if path.suffix == ".csv" else "\t", dtype=texts, keep_default_na=False)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".parquet"])
def test_pandas_reads_ids_and_texts_back(path, tmp_path, suffix):
    frame = pd.DataFrame({"key": IDS * 5, "note": NOTES * 5, "text": TEXTS * 5, "label": "bread"})
    frame.to_json(tmp_path / "new.jsonl", orient="records", lines=True)
    output = tmp_path / f"out{suffix}"
    assert run(path, tmp_path / "new.jsonl", "-o", output, "--keep", "note", "--keep", "label", "--top", 2) == 0
    table, model = read_back(output), ooc.load(path)
    assert list(table) == ["id", "label", "probability", "label_2", "probability_2", "note", "input_label"]
    assert (table["id"].tolist(), table["note"].tolist()) == (IDS * 5, NOTES * 5)
    assert [label.lstrip("'") for label in table["label"]] == model.predict(TEXTS * 5)
    shares = np.sort(model.probabilities(TEXTS * 5))
    assert table[["probability_2", "probability"]].to_numpy() == pytest.approx(shares[:, -2:])


def test_text_in_a_csv_cannot_run_as_a_formula(path, tmp_path):
    rows = [{"key": note, "text": "coffee", "note": note} for note in [*FORMULAS, "-1.5", "+3", "a=b"]]
    assert ooc.load(path).write_table(rows, tmp_path / "out.csv", keep="note") == 9
    table = read_back(tmp_path / "out.csv")
    assert table["note"].tolist() == [f"'{note}" for note in FORMULAS] + ["-1.5", "+3", "a=b"]
    assert set(table["label"]) == {"'=drink"}


def test_a_failure_leaves_the_old_table_and_an_input_is_not_replaced(path, tmp_path, capsys):
    (tmp_path / "new.jsonl").write_text('{"key": 1, "text": "cake"}\n{"key": \n')
    (tmp_path / "out.csv").write_text("old")
    assert run(path, tmp_path / "new.jsonl", "-o", tmp_path / "out.csv") != 0
    for flags, cause in (
        (["-o", tmp_path / "new.jsonl"], "an input"),
        (["-o", "x.xls"], ".csv"),
        (["--keep", "a"], "-o"),
    ):
        assert run(path, tmp_path / "new.jsonl", *flags) == 2
        assert cause in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(item.name for item in tmp_path.iterdir()) == ["new.jsonl", "out.csv"]


def test_label_sets_can_be_split_again(sets_path, tmp_path, capsys):
    (tmp_path / "new.csv").write_text("key,text\n1,bread oven\n2,cake tin\n")
    assert run(sets_path, tmp_path / "new.csv") == 0
    assert capsys.readouterr().out == '1\tDrink,Food\n2\t"Food,Drink"\n'
    ooc.load(sets_path).write_table(["bread oven", "cake tin"], tmp_path / "out.jsonl")
    rows = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [(row["id"], row["label"], len(row["probability"])) for row in rows] == [
        ("1", ["Drink", "Food"], 2),
        ("2", ["Food,Drink"], 1),
    ]


def test_parquet_has_lists_and_nulls(sets_path, tmp_path):
    assert (
        ooc.load(sets_path).write_table(["bread oven", "zebra"], tmp_path / "out.parquet", at_least=0, threshold=0.6)
        == 2
    )
    assert [list(labels) for labels in read_back(tmp_path / "out.parquet")["label"]] == [["Drink", "Food"], []]
    write_table(tmp_path / "out.parquet", {"a": str, "b": float, "c": int}, [[[None, ""], [np.nan, 0.5], [1, 2]]])
    assert read_back(tmp_path / "out.parquet").isna().to_numpy().tolist() == [[True, True, False], [False] * 3]


def test_a_row_gets_a_label_if_every_training_row_had_one(sets_path):
    model = ooc.load(sets_path)
    assert model.predict(["coffee"], threshold=0.99) == [["Drink"]]
    assert model.predict(["coffee"], threshold=0.99, at_least=0) == [[]]


@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.parametrize("form", [list, tuple, pd.Series, np.array, iter, lambda texts: pd.DataFrame({"text": texts})])
def test_texts_in_any_form(path, form, count, caplog):
    texts, model = ["bread", "coffee"] * (count // 2), ooc.load(path)
    with caplog.at_level(logging.WARNING):
        assert model.predict(form(texts)) == ["bread", "=drink"] * (count // 2)
        assert [row["label"] for row in model.stream(form(texts))] == model.predict([{"text": text} for text in texts])
    assert not caplog.text


def test_a_frame_of_one_row_skips_the_readers_and_gives_their_answer(tmp_path, monkeypatch):
    frame = pd.DataFrame({"text": TEXTS * 4, "price": [1.5, np.nan, 0.25] * 8, "town": ["Oslo", None] * 12})
    ooc.ingest(frame, tmp_path / "store", labels=list("abb") * 8, text="text")
    ooc.train(tmp_path / "store", tmp_path / "model", l2=1)
    model = ooc.load(tmp_path / "model")
    expected = model.scores(frame)[:6]
    monkeypatch.delattr("ooc.api.runner.read_batches")
    assert np.vstack([model.scores(frame[row : row + 1]) for row in range(6)]) == pytest.approx(expected, abs=1e-6)


def test_a_list_of_files_is_still_files_and_a_folders_name_is_a_word(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "coffee").mkdir()
    (tmp_path / "new.csv").write_text("key,text\n1,cake tin\n")
    model = ooc.load(path)
    assert (model.predict(["new.csv"]), model.predict(["coffee"])) == (["cake, iced"], ["=drink"])
    assert model.predict(pd.Series(["cake", None])) == model.predict(["cake", ""])
    with pytest.raises(ooc.UsageError, match="doesn't exist"):
        model.predict(["nwe.csv"])


@pytest.mark.parametrize("training", [{"scale": "tfidf", "bias": True}, {"model": "label-tree", "scale": "tfidf"}])
def test_exported_weights_reproduce_the_scores(path, tmp_path, training):
    ooc.train(path.parent / "store", tmp_path / "model", l2=0.1, **training)
    model = ooc.load(tmp_path / "model")
    found = (model.transform(TEXTS) @ model.weights().matrix).toarray()
    if model.kind == "label-tree":  # of one node, whose classifiers put the labels in the same order
        assert np.array(model.weights().labels)[found.argmax(axis=1)].tolist() == model.predict(TEXTS)
    else:
        assert found == pytest.approx(model.scores(TEXTS))


def test_a_feature_that_one_row_had_is_shown_by_its_key(tmp_path):
    rows = [{"text": text} for text in ("loaf secret", "loaf", "cup", "cup")]
    ooc.ingest(rows, tmp_path / "store", labels=list("aabb"), text="text", ngrams=1)
    ooc.train(tmp_path / "store", tmp_path / "model", l2=1)
    model = ooc.load(tmp_path / "model")
    key, *names = sorted(model.weights().features)
    assert key.isdigit() and names == ["text=cup", "text=loaf"]
    assert {json.loads(line)["feature"] for line in "".join(weight_lines(tmp_path / "model")).splitlines()} == {
        key,
        *names,
    }
    assert model.weights().features[model.transform(["secret"]).indices[0]] == key


def test_under_a_threshold_the_ranks_start_at_the_best_label(tmp_path):
    model = ooc.load(trained(tmp_path, ["food", "not food", "food"]))
    model.write_table(["bread oven"], tmp_path / "out.csv", threshold=0.0001, top=2)
    (row,) = read_back(tmp_path / "out.csv").itertuples()
    assert (row.label, row.label_1, row.label_2) == ("not food", "food", "not food")


def test_lines_of_text_serve_a_model_whose_table_had_other_columns(tmp_path):
    (tmp_path / "train.csv").write_text("key,title,weight,label\nk1,bread oven,1,food\nk2,coffee brew,2,drink\n")
    ooc.ingest(tmp_path / "train.csv", tmp_path / "store", label="label", text="title", key="key", weight="weight")
    ooc.train(tmp_path / "store", tmp_path / "model", l2=0.1)
    (tmp_path / "new.txt").write_text("stale bread\ncold, coffee\n")
    assert run(tmp_path / "model", tmp_path / "new.txt", "--format", "text", "-o", tmp_path / "out.csv") == 0
    table, model = read_back(tmp_path / "out.csv"), ooc.load(tmp_path / "model")
    assert table.columns.tolist() == ["id", "label", "probability"]
    assert table.probability.tolist() == pytest.approx(model.probabilities(["stale bread", "cold, coffee"]).max(axis=1))
    assert list(model.stream(tmp_path / "new.txt", format="text")) == [{"label": "food"}, {"label": "drink"}]


def test_a_tagger_of_a_token_table_takes_lists_of_tokens_and_running_text(tmp_path):
    frame = pd.DataFrame({"sentence": [1, 1, 2, 2], "word": ["to", "Oslo", "Rome", "is"], "tag": list("OLLO")})
    ooc.ingest(frame, tmp_path / "store", label="tag", text="word", sequence_by="sentence")
    ooc.train(tmp_path / "store", tmp_path / "model", l2=0.1)
    model = ooc.load(tmp_path / "model")
    assert model.predict([["to", "Oslo"], [], ["Rome", "is"]]) == [["O", "L"], [], ["L", "O"]]
    assert (model.transform(["to Oslo", "Rome is"]) != model.transform(frame)).nnz == 0
    with pytest.raises(ooc.UsageError, match="running text isn't split"):
        model.predict(["to Oslo"], fixed_tags=[["L", None]])
    with pytest.raises(ooc.UsageError, match="a list of words"):
        model.evaluate(["to Oslo"], [["O", "L"]])


def test_columns_that_count_only_when_crossed_are_not_called_unfamiliar(tmp_path, caplog):
    rows = [{"shop": shop, "day": day, "label": (shop == "a") == (day == "x")} for shop in "ab" for day in "xy"] * 20
    ooc.ingest(rows, tmp_path / "store", label="label")
    ooc.train(tmp_path / "store", tmp_path / "model", l1=3, cross="shop,day")
    assert ooc.load(tmp_path / "model").evaluate(rows)["accuracy"] == 1
    assert "never seen" not in caplog.text
