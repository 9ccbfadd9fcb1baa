"""--suspects, on rows of which a few were given another label."""

import csv

import numpy as np
import pytest

from ooc.training import suspects
from tests.training.problems import result_of, run

ROWS, CHANGED = 600, [7, 250, 251, 599]


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def topics():
    """Each row's true label, and the one that it is given."""
    true = np.random.default_rng(0).integers(6, size=ROWS)
    given = true.copy()
    given[CHANGED] = (true[CHANGED] + 3) % 6
    return true, given


@pytest.mark.parametrize(
    "flags", ["", "--model softmax --l2 1", "--model label-tree --l2 1", "--model ovr-hinge --l1 0.5"], ids=str
)
def test_the_changed_rows_come_first(flags, tmp_path):
    true, given = topics()
    lines = [f"=id{row},t{given[row]},word{true[row]} other{true[row]} rare{row}\n" for row in range(ROWS)]
    for part in (lines[:300], lines[300:]):
        (tmp_path / "rows.csv").write_text("".join(["id,label,text\n", *part]))
        result_of("ingest", tmp_path / "rows.csv", "-o", tmp_path / "store", "--append", "--key", "id", "--ngrams", 1)
    result_of("train", tmp_path / "store", "-o", tmp_path / "model", "--suspects", tmp_path / "s.csv", *flags.split())
    found = read(tmp_path / "s.csv")
    expected = {(f"'=id{row}", f"t{given[row]}", f"t{true[row]}") for row in CHANGED}
    assert {(row["key"], row["label"], row["predicted"]) for row in found} == expected
    probabilities = [float(row["probability"]) for row in found]
    assert probabilities == sorted(probabilities, reverse=True) and probabilities[-1] > 0.5


@pytest.mark.parametrize("kind", ["chain", "sets"])
def test_tags_and_sets_of_labels_are_doubted_one_by_one(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(suspects, "MOST_SUSPECTS", len(CHANGED))
    true, given = topics()
    with open(tmp_path / "rows.svm", "w") as file:
        for row in range(ROWS):
            labels = f"{given[row]},{6 + row % 2}" if kind == "sets" else given[row]
            print(labels, f"{true[row] + 1}:1 {10 + row % 2}:1 {100 + row}:0.1", file=file)
            if kind == "chain" and row % 5 == 4:
                print(file=file)
    result_of("ingest", tmp_path / "rows.svm", "-o", tmp_path / "store", *["--sequences"] * (kind == "chain"))
    result_of("train", tmp_path / "store", "-o", tmp_path / "model", "--l2", 1, "--suspects", tmp_path / "s.csv")
    found = {(int(row["row"]) - 1, int(row["label"]), int(row["predicted"])) for row in read(tmp_path / "s.csv")}
    assert found == {(row, given[row], true[row]) for row in CHANGED}


def test_a_file_that_is_no_table_or_is_the_model_is_refused_before_training(store, tmp_path):
    for name, cause in (("s.txt", "--suspects"), ("model.csv", "both name")):
        outcome = run("train", store, "-o", tmp_path / "model.csv", "--suspects", tmp_path / name)
        assert outcome.status == 2 and cause in outcome.err and not (tmp_path / "model.csv").exists()
