"""Signals, kills, power cuts, a full disk and other processes."""

import os
import random
import signal
import subprocess
import sys
import threading
import time
from unittest import mock

import pytest

from ooc import train
from ooc.model.saved import load_model
from ooc.prediction import inputs
from ooc.training import monitor as watch
from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.store import open_store
from tests.ingest.store.faults import crashes, failures, needs_posix_folders
from tests.platforms.support import skip_unless_open_files_are_replaced
from tests.training.problems import AtIteration, content_of, hidden_files, make_store, result_of, run

ROOMY = {"memory": 8 << 30, "threads": 1, "auto": False}


def interrupt(store, model, iteration=3, stage="Training", **flags):
    progress = AtIteration(iteration, lambda: signal.raise_signal(signal.SIGINT), stage)
    with pytest.raises(KeyboardInterrupt):
        train(store, model, progress=progress, **ROOMY, **flags)
    assert "checkpoint is saved" in progress.said[-1]


def test_the_same_command_resumes_after_a_signal(store, model, tmp_path):
    whole = train(store, tmp_path / "whole", l1=0.1, **ROOMY)
    interrupt(store, model, whole.iterations - 1, l1=0.1)
    assert not model.exists()
    resumed = train(store, model, l1=0.1, memory=4 << 30, threads=2)
    assert resumed.resumed and resumed.iterations < whole.iterations
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)
    assert hidden_files(tmp_path) == [] and not train(store, model, l1=0.1, **ROOMY).resumed


def test_a_path_resumes_at_its_penalty_and_remembers_its_best(store, model, valid, tmp_path):
    flags = {"path": 6, "l1": 0.01, "valid": valid}
    whole = train(store, tmp_path / "whole", **ROOMY, **flags)
    interrupt(store, model, 1, "Penalty 6 of 6", **flags)
    progress = AtIteration()
    resumed = train(store, model, progress=progress, **ROOMY, **flags)
    assert [line[:9] for line in progress.said if line.startswith("Penalty")] == ["Penalty 6"]
    assert resumed.resumed and resumed.path[:5] == whole.path[:5]
    assert content_of(model) == content_of(tmp_path / "whole")


@pytest.mark.parametrize("change", ["data", "damage", {"l1": 2}, {"scale": "idf"}, {"model": "logistic"}, {"tol": 0.1}])
def test_another_jobs_checkpoint_is_not_used(store, model, tmp_path, change):
    interrupt(store, model)
    if change == "data":
        make_store(tmp_path, seed=1)
    if change == "damage":
        saved = tmp_path / ".model.checkpoint" / "weights-0"
        saved.write_bytes(saved.read_bytes()[:40] + b"?" + saved.read_bytes()[41:])
    flags, progress = change if isinstance(change, dict) else {}, AtIteration()
    assert not train(store, model, progress=progress, **ROOMY, **flags).resumed
    assert any("not used" in line for line in progress.said)
    train(store, tmp_path / "fresh", **ROOMY, **flags)
    assert content_of(model) == content_of(tmp_path / "fresh")


def test_a_held_signal_gets_through_a_long_iteration_or_when_repeated(monkeypatch):
    survived = 0
    with pytest.raises(KeyboardInterrupt), watch.HeldSignals():
        while survived < 2:
            signal.raise_signal(signal.SIGINT)
            survived += 1
    assert survived == 1
    monkeypatch.setattr(watch, "SIGNAL_GRACE_SECONDS", 0.01)
    waits = 0
    with pytest.raises(KeyboardInterrupt), watch.HeldSignals():
        signal.raise_signal(signal.SIGINT)
        while waits < 3000:
            waits += 1
            time.sleep(0.01)
    assert waits < 3000 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_sigterm_exits_143_quietly_and_resumes(store, model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(watch.TrainingMonitor, "_write_trace", lambda self, row: signal.raise_signal(signal.SIGTERM))
        assert run("train", store, "-o", model, "--l1", 1, "--quiet") == (143, "", "")
    assert result_of("train", store, "-o", model, "--l1", 1)["resumed"]


def test_training_works_off_the_main_thread(store, model):
    thread = threading.Thread(target=train, args=(store, model), kwargs=ROOMY)
    thread.start()
    thread.join()
    assert load_model(model).nonzeros


class Scenario:
    """A night's run over yesterday's model, which saves a checkpoint at each solve's first iteration and end."""

    def __init__(self, tmp_path, **flags):
        self.folder = tmp_path / "models"
        self.model, self.store = self.folder / "model", make_store(tmp_path, rows=40, labels=3, features=5)
        self.flags = {"l1": 3, "tol": 1e-3, "warm_start": self.model, **ROOMY, **flags}
        train(self.store, self.model, **ROOMY, l1=20)
        self.old = content_of(self.model)
        self.optimum = train(self.store, tmp_path / "optimum", **self.flags).objective
        self.seen = set()

    def run(self):
        with mock.patch.object(watch, "checkpoint_interval", lambda elapsed, cost: 1e9 if elapsed else 0):
            return train(self.store, self.model, **self.flags)

    def check(self, moment, must_be_new=False):
        found = content_of(self.model)
        if must_be_new or found != self.old:
            assert found[0]["training"]["objective"] == pytest.approx(self.optimum, rel=2e-3), moment
        again = train(self.store, self.model, **self.flags)
        assert again.objective == pytest.approx(self.optimum, rel=2e-3), moment
        assert hidden_files(self.folder) == [], moment
        self.seen |= {"old" if found == self.old else "new", "resumed" if again.resumed else "restarted"}


@pytest.fixture(params=["plain", "path"])
def scenario(request, tmp_path):
    flags = {"path": 2, "valid": tmp_path / "0.svm", "report": tmp_path / "models" / "report.html"}
    scenario = Scenario(tmp_path, **flags if request.param == "path" else {})
    yield scenario
    assert scenario.seen | ({"new"} if sys.platform == "win32" else set()) == {"old", "new", "resumed", "restarted"}


@needs_posix_folders
def test_a_crash_at_any_step(scenario):
    for moment in crashes(scenario.folder, scenario.run):
        scenario.check(moment, must_be_new=moment == "a power cut after the end")


def test_a_full_disk_at_any_step(scenario):
    for moment, outcome in failures(scenario.folder, scenario.run):
        failed = isinstance(outcome, Exception)
        assert not failed or (isinstance(outcome, StorageError) and "Free some space" in str(outcome)), moment
        scenario.check(moment, must_be_new=not failed)


def test_kills_at_random_moments(tmp_path):
    """OOC_KILLS sets how many. The child trains over and over, and is killed in its second run or later."""
    scenario, rng = Scenario(tmp_path), random.Random(0)
    script = (
        "import sys, time\nfrom ooc import train\nwhile True:\n    start = time.monotonic()\n"
        "    train(sys.argv[1], sys.argv[2], l1=3, tol=1e-3, checkpoint_every=0, threads=1)\n"
        "    print(time.monotonic() - start, flush=True)"
    )
    for kill in range(int(os.environ.get("OOC_KILLS", 2))):
        call = [sys.executable, "-c", script, scenario.store, scenario.model]
        with subprocess.Popen(call, stdout=subprocess.PIPE) as child:
            try:
                child.stdout.readline()
                time.sleep(rng.uniform(0, 2 * float(child.stdout.readline())))
            finally:
                child.kill()
        scenario.check(f"kill {kill}", must_be_new=True)


def test_a_second_writer_exits_75_and_disturbs_nothing(store, model, tmp_path):
    second = []
    progress = AtIteration(2, lambda: second.append(run("train", store, "-o", model, "--l1", 5)))
    train(store, model, progress=progress, checkpoint_every=0, **ROOMY)
    assert second[0].status == 75 and "another process" in second[0].err
    train(store, tmp_path / "alone", **ROOMY)
    assert content_of(model) == content_of(tmp_path / "alone")


def test_training_keeps_its_view_while_its_rows_are_replaced(store, model, tmp_path):
    train(store, tmp_path / "before", valid_fraction=0.2, **ROOMY)

    def slide_the_window():
        make_store(tmp_path, seed=1, labels=6)
        result_of("ingest", "-o", store, "--drop-batch", 1)

    train(store, model, valid_fraction=0.2, progress=AtIteration(1, slide_the_window), **ROOMY)
    assert content_of(model) == content_of(tmp_path / "before")
    with open_store(store) as opened:
        assert (opened.rows, len(opened.labels)) == (200, 6)


def test_prediction_keeps_its_model_while_a_new_one_lands(store, model, valid, monkeypatch, tmp_path):
    skip_unless_open_files_are_replaced(tmp_path)
    train(store, model, **ROOMY)
    before = run("predict", model, valid, "--top", 2).out
    recipe_for = inputs.recipe_for

    def replace_the_model(*arguments, **options):
        train(store, model, l1=20, **ROOMY)
        return recipe_for(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr("ooc.model.saved._READ_WHOLE", 0)
        patch.setattr(inputs, "recipe_for", replace_the_model)
        assert run("predict", model, valid, "--top", 2).out == before
    assert run("predict", model, valid, "--top", 2).out != before


def test_a_file_that_appears_during_training_is_not_replaced(store, model):
    with pytest.raises(UsageError, match="not a model"):
        train(store, model, progress=AtIteration(1, lambda: model.write_text("notes")), **ROOMY)
    assert model.read_text() == "notes"
