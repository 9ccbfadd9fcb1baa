"""ooc-train's flags, messages and exit statuses."""

import json
import subprocess
import sys

import pytest

from ooc.options.train import train_options
from tests.training.problems import hidden_files, make_store, result_of, run


def test_help_has_every_flag_and_loads_no_numpy():
    script = "import sys; from ooc.cli.train import main; main(['--help']); assert 'numpy' not in sys.modules"
    text = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "sum of losses + l1 * |w|_1" in text
    for name in train_options():
        assert f"--{name.replace('_', '-')} " in text


def test_the_summary_and_the_json(store, model):
    outcome = run("train", store, "-o", model, "--l1", 1)
    for part in ("--l1 1", "features kept", "of 24 columns", "bytes read", "peak memory", f"Next: ooc-eval {model}"):
        assert part in outcome.out
    promised = "objective lower_bound gap converged parameters nonzeros epochs iterations evaluations bytes_read"
    result = result_of("train", store, "-o", model, "--l1", 1)
    assert all(result[key] for key in [*promised.split(), "seconds", "peak_memory_bytes"])
    assert result["resumed"] is False
    assert run("train", store, "-o", model, "--quiet").err == ""
    assert hidden_files(model.parent) == []


def test_penalties_not_named_are_zero(store, model):
    assert result_of("train", store, "-o", model, "--l2", 2)["penalty"] == {"l1": 0, "l2": 2, "group": 0, "linf": 0}


def test_the_trace_has_a_line_for_each_iteration(store, model, tmp_path):
    result = result_of("train", store, "-o", model, "--l1", 1, "--trace", tmp_path / "logs" / "trace")
    rows = [json.loads(line) for line in (tmp_path / "logs" / "trace").read_text().splitlines()]
    assert len(rows) >= result["iterations"] > 1
    assert {"seconds", "epoch", "objective", "nonzeros", "working_set", "bytes_read"} <= set(rows[0])
    assert rows[-1]["objective"] == pytest.approx(result["objective"], rel=1e-6)
    assert [row["seconds"] for row in rows] == sorted(row["seconds"] for row in rows)


@pytest.mark.parametrize("limit", [("--max-iter", 2), ("--max-time", 1e-6)])
def test_stopping_early_writes_a_model_and_warns(store, model, limit):
    outcome = run("train", store, "-o", model, "--json", "--quiet", "--tol", 1e-12, "--l1", 0.01, *limit)
    assert (outcome.status, json.loads(outcome.out)["converged"]) == (0, False)
    assert "warning: stopped before converging" in outcome.err
    assert result_of("inspect", model)["training"]["converged"] is False


def test_an_empty_model_is_warned_of(store, model):
    assert "every weight is zero" in run("train", store, "-o", model, "--l1", 1e6).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--l1 -1", "--l1 can't be"),
        ("--l2 nan", "--l2 can't be"),
        ("--tol 0", "--tol can't be"),
        ("--max-iter 0", "--max-iter can't be"),
        ("--seed -1", "--seed can't be"),
        ("--valid-fraction 1", "between 0 and 1"),
        ("--path 3", "--valid-fraction"),
        ("--l1 1 --min-score 0.5", "--valid"),
        ("--l1 1 --metric auc", "--valid"),
        ("--metric f2", "Choose from accuracy"),
        ("--metric auc", "can't be computed"),
        ("--max-size big", "not a size"),
        ("--path 3 --l1 0 --valid-fraction 0.2", "Name the smallest"),
        ("--valid 0.svm --valid-fraction 0.2", "not allowed with"),
        ("--valid nowhere", "doesn't exist"),
        ("--warm-start nowhere", "doesn't exist"),
        ("--trace model", "both name"),
        ("--report 0.svm --valid 0.svm", "both name"),
        ("--trace store/zarr.json", "inside the store"),
        ("--report .", "is a folder"),
        ("--model chain", "sequences"),
    ],
)
def test_a_wrong_call_changes_nothing(store, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    outcome = run("train", "store", "-o", "model", *flags.split())
    assert outcome.status == 2 and message in outcome.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.svm", "store"]


@pytest.mark.parametrize("name", ["0.svm", "store", "store/model", ".", "new/"])
def test_only_a_model_is_replaced(store, tmp_path, name):
    before = (tmp_path / "0.svm").read_bytes()
    outcome = run("train", store, "-o", f"{tmp_path}/{name}")
    assert outcome.status == 2 and "Training" not in outcome.err
    assert (tmp_path / "0.svm").read_bytes() == before
    assert run("inspect", store, "--verify").status == 0


def test_a_link_to_a_model_stays_a_link(store, model, tmp_path):
    (tmp_path / "current").symlink_to(model)
    result_of("train", store, "-o", tmp_path / "current")
    assert (tmp_path / "current").is_symlink() and result_of("inspect", model)["nonzeros"]


def test_one_class_is_bad_data(tmp_path, model):
    assert run("train", make_store(tmp_path, labels=1), "-o", model).status == 1
    assert not model.exists()


@pytest.mark.parametrize("flags", [[], ["--valid-fraction", 0.2]])
def test_an_altered_store_never_reaches_the_model(store, model, flags):
    result_of("train", store, "-o", model)
    before = model.read_bytes()
    chunk = next(path for path in store.glob("segments/*/rows/**/*") if path.is_file() and path.name != "zarr.json")
    chunk.write_bytes(b"\xff" * 4 + chunk.read_bytes()[4:])
    outcome = run("train", store, "-o", model, *flags)
    assert outcome.status == 1 and str(chunk) in outcome.err
    assert model.read_bytes() == before
