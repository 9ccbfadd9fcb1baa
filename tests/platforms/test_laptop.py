"""Sleep, a clock that is set, a small disk, and a temporary folder in memory."""

import itertools
import os
import shutil
import sys
import tempfile
import time
from types import SimpleNamespace

import pytest

import ooc
from ooc.estimators import LinearClassifier, fitting
from ooc.methods.prox_qn.method import WorkingSetMethod
from ooc.registry import METHODS
from ooc_ingest.base import clock, system
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.sizes import GB, MB
from tests.training.problems import AtIteration, hidden_files, make_store, sample

NIGHT = 8 * 3600


def test_the_clock_leaves_out_sleep_and_counts_a_long_step(monkeypatch):
    readings = iter([100, 101, 101 + NIGHT, 103 + NIGHT])
    monkeypatch.setattr(clock.AwakeClock, "_tick", lambda self: None)
    now = clock.AwakeClock(readings.__next__)
    assert [now() for _ in range(4)] == [100, 101, 101, 103]

    monkeypatch.undo()
    ticks = itertools.count(step=20)

    def sleep(_):  # in the clock's thread, which is all that reads it during a step of two minutes
        if now._last >= 120:
            raise SystemExit

    monkeypatch.setattr(clock, "time", SimpleNamespace(sleep=sleep))
    now = clock.AwakeClock(ticks.__next__)
    now._last = next(ticks)
    with pytest.raises(SystemExit):
        now._tick()
    assert now() == 140


def test_sleep_and_a_new_date_neither_end_a_run_nor_count_in_it(tmp_path, monkeypatch):
    store, jump, wall = make_store(tmp_path), [0], time.time
    monkeypatch.setattr(clock, "now", clock.AwakeClock(lambda: time.perf_counter() + jump[0]))
    monkeypatch.setattr(time, "time", lambda: wall() + 30 * jump[0])
    progress = AtIteration(1, lambda: jump.__setitem__(0, NIGHT))
    result = ooc.train(store, tmp_path / "model", l1=1, max_time=3600, progress=progress)
    assert jump[0] and result.converged and result.iterations > 2 and result.seconds < 3600


def set_free_space(monkeypatch, free):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))


@pytest.mark.parametrize(
    ("options", "what"),
    [({"valid_fraction": 0.3}, "held-out rows"), ({"scale": "tfidf"}, "scaled copy"), ({}, "rows that don't fit")],
)
def test_too_small_a_disk_is_refused_before_training(tmp_path, monkeypatch, options, what):
    store, progress = make_store(tmp_path), AtIteration(0, pytest.fail)
    set_free_space(monkeypatch, 100)
    monkeypatch.setattr(WorkingSetMethod, "scratch_bytes", lambda method, job: (200, 200))
    with pytest.raises(StorageError, match=f"{what}.* has 100B free. Give --scratch"):
        ooc.train(store, tmp_path / "model", l1=1, progress=progress, **options)
    assert hidden_files(tmp_path) == []


def test_a_disk_that_may_fill_is_warned_of_first(tmp_path, monkeypatch):
    store, progress = make_store(tmp_path), AtIteration()
    set_free_space(monkeypatch, 100)
    assert ooc.train(store, tmp_path / "model", l1=1, progress=progress).converged
    assert not any("scratch" in text for text in progress.said)  # since it all fits in memory
    monkeypatch.setattr(WorkingSetMethod, "scratch_bytes", lambda method, job: (0, 2 * MB))
    progress = AtIteration()
    assert ooc.train(store, tmp_path / "model", l1=1, progress=progress).converged
    assert progress.said[0].startswith("scratch files may come to 2MB")


@pytest.mark.parametrize("name", ["label-tree", "dual-cd", "prox-newton", "prox-qn"])
def test_only_rows_beyond_memory_need_the_disk(name):
    def bytes_for(nonzeros):
        store, budget = SimpleNamespace(nonzeros=nonzeros, rows=nonzeros // 100), SimpleNamespace(size=512 * MB)
        job = SimpleNamespace(store=store, budget=budget, has_values=True, training_size=(store.rows, nonzeros))
        job.state = None
        return METHODS[name]().scratch_bytes(job)

    least, most = bytes_for(GB)
    assert max(bytes_for(MB)) <= 0 and max(least, 9 * GB) < most and (least > 3 * GB) == (name != "prox-qn")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps its temporary folder in memory")
def test_a_temporary_folder_in_memory_is_passed_over(tmp_path, monkeypatch):
    def mounted(path, kind):
        device = os.stat(path).st_dev
        return f"36 35 {os.major(device)}:{os.minor(device)} / /a\\040b rw shared:1 - {kind} none rw\n"

    monkeypatch.setattr(system, "_MOUNTS", tmp_path / "mountinfo")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(system, "_LASTING_TEMPORARY", "/dev/shm")  # for being another device
    for kind, expected in (("ext4", str(tmp_path)), ("tmpfs", "/dev/shm")):
        (tmp_path / "mountinfo").write_text(mounted("/dev/shm", "xfs") + mounted(tmp_path, kind))
        assert system.temporary_folder() == expected


def test_an_estimator_keeps_its_store_in_the_folder_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "temporary_folder", lambda: tmp_path / "disk")
    estimator = LinearClassifier(l1=1).fit(*sample(0))
    assert estimator.result_.model.startswith(str(tmp_path / "disk")) and not os.listdir(tmp_path / "disk")
