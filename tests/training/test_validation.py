"""--valid, --valid-fraction, --path, --min-score and the ranking hinge's threshold."""

import io
import json
import sys

import numpy as np
import pytest

from ooc.training.validation import stored_rows
from ooc_ingest.store import open_store
from tests.ingest.store.building import batch_of, write_store
from tests.training.problems import hidden_files, make_store, result_of, run, sample, weights_of, write_libsvm


def test_the_path_descends_to_the_named_penalty_and_keeps_its_best(store, model, valid, tmp_path):
    result = result_of("train", store, "-o", model, "--path", 6, "--l1", 0.01, "--valid", valid)
    penalties, scores = [fit["penalty"]["l1"] for fit in result["path"]], [fit["score"] for fit in result["path"]]
    ratios = np.diff(np.log(penalties))
    assert len(penalties) == 6 and penalties[-1] == 0.01 and ratios == pytest.approx(ratios[0], rel=1e-2)
    assert result["path"][0]["nonzeros"] > 0
    top = penalties[0] / np.exp(ratios[0])
    assert result_of("train", store, "-o", tmp_path / "top", "--l1", top * 1.01)["nonzeros"] == 0
    assert result_of("train", store, "-o", tmp_path / "top", "--l1", top * 0.95)["nonzeros"] > 0

    best = int(np.argmax(scores))
    assert 0 < best < 5 and [fit["kept"] for fit in result["path"]] == [step == best for step in range(6)]
    assert result["score"] == max(scores) == result_of("eval", model, valid)["accuracy"]
    alone = result_of("train", store, "-o", tmp_path / "alone", "--l1", penalties[best])
    assert result["objective"] == pytest.approx(alone["objective"], rel=1e-4)
    assert hidden_files(tmp_path) == []


def test_the_path_scales_every_term_and_prints_a_table(store, model, valid, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(valid.read_bytes())))
    lines = run("train", store, "-o", model, "--path", 3, "--group", 2, "--l2", 1, "--valid", "-").out.splitlines()
    assert lines[0].split() == ["penalty", "non-zeros", "features", "accuracy"]
    for line in lines[1:4]:
        _, l2, _, group = line.split()[:4]
        assert float(group) == pytest.approx(2 * float(l2), rel=1e-3)


def test_max_time_covers_the_whole_path(store, model, valid):
    result = result_of("train", store, "-o", model, "--path", 5, "--valid", valid, "--max-time", 1e-6)
    assert len(result["path"]) == 1 and not result["converged"]


def test_held_out_rows_are_scored_and_not_trained_on(store, model, tmp_path):
    x, y = sample(0)
    with open_store(store) as opened:
        held = np.concatenate([segment.targets().draws for segment in opened.segments]) < 0.3
    result = result_of("train", store, "-o", model, "--valid-fraction", 0.3, "--l1", 1)
    assert result["score"] == result_of("eval", model, write_libsvm(tmp_path / "held", x[held], y[held]))["accuracy"]
    result_of("ingest", write_libsvm(tmp_path / "rest", x[~held], y[~held]), "-o", tmp_path / "rest.store")
    rest = result_of("train", tmp_path / "rest.store", "-o", model, "--l1", 1)
    assert result["objective"] == pytest.approx(rest["objective"], rel=1e-4)


def test_whole_sequences_are_held_out_and_stay_so_as_the_store_grows(tmp_path):
    def sequences(below):
        with open_store(tmp_path / "store") as store:
            return {
                tuple(part.tolist())
                for batch in stored_rows(store, below)
                for part in np.split(batch.keys[batch.columns], batch.sequence_indptr[1:-1])
            }

    def add(first):
        batch = batch_of(np.eye(90), np.arange(90) % 2, keys=range(first, first + 90), lengths=[3] * 30)
        write_store(tmp_path / "store", [batch], rows=40)

    add(0)
    before = sequences(0.4)
    add(90)
    held = sequences(0.4)
    assert before and before == {sequence for sequence in held if sequence[0] < 90}
    assert sequences(0.2) < held < sequences(1) == {(start, start + 1, start + 2) for start in range(0, 180, 3)}


def test_the_gate_leaves_the_old_model(store, model, valid, tmp_path):
    score = result_of("train", store, "-o", model, "--valid", valid)["score"]
    assert run("train", store, "-o", model, "--valid", valid, "--min-score", score).status == 0
    before = model.read_bytes()
    outcome = run("train", store, "-o", model, "--valid", valid, "--min-score", score, "--l1", 1e6, "--json")
    assert outcome.status == 3 and "below --min-score" in outcome.err
    assert json.loads(outcome.out)["published"] is False
    assert model.read_bytes() == before and hidden_files(tmp_path) == []


def test_a_tagger_is_judged_by_its_chunks(tmp_path, model):
    x, y = sample(0, labels=3)
    data = write_libsvm(tmp_path / "data", x, np.array(["B-NP", "I-NP", "O"])[y], 5)
    result_of("ingest", data, "-o", tmp_path / "store", "--sequences")
    result = result_of("train", tmp_path / "store", "-o", model, "--valid", data)
    assert (result["metric"], result["score"]) == ("chunk_f1", result_of("eval", model, data)["chunk_f1"])


@pytest.mark.parametrize(
    ("text", "message"), [("0 1:1\n1 2:oops\n", "line 2"), ("", "no rows"), ("0,1 1:1\n", "line 1")]
)
def test_bad_validation_data_is_met_before_training(store, model, valid, text, message):
    valid.write_text(text)
    outcome = run("train", store, "-o", model, "--valid", valid)
    assert outcome.status == 1 and message in outcome.err and "Training" not in outcome.err


def test_a_fraction_that_holds_out_nothing_is_refused(tmp_path, model):
    outcome = run("train", make_store(tmp_path, rows=8), "-o", model, "--valid-fraction", 1e-6)
    assert outcome.status == 1 and "holds out none" in outcome.err


def test_the_ranking_hinge_cuts_where_training_f1_is_highest(tmp_path, model):
    x, y = sample(3, labels=6)
    truth = (np.arange(6) == y[:, None]) | (x[:, 6:12] > 0)
    data = write_libsvm(tmp_path / "data", x, [",".join(map(str, np.flatnonzero(row))) for row in truth])
    result_of("ingest", data, "-o", tmp_path / "store")
    result = result_of("train", tmp_path / "store", "-o", model, "--model", "hinge", "--l2", 50)
    matrix = np.zeros((24, 6))
    for weight in weights_of(model):
        matrix[int(weight["feature"]) - 1, int(weight["label"])] = weight["weight"]
    scores = x @ matrix

    def f1(threshold):
        return 2 * ((scores > threshold) & truth).sum() / ((scores > threshold).sum() + truth.sum())

    fitted = f1(result_of("inspect", model)["threshold"])
    assert fitted == pytest.approx(max(map(f1, scores.ravel())), abs=2e-3) and fitted > f1(0)
    assert result["score"] is None and fitted == pytest.approx(
        result_of("eval", model, data, "--at-least", 0)["micro_f1"]
    )
