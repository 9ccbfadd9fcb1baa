"""Ingest by tasks gives the store that one process gives. Tasks are pickled here, as they would be for a cluster."""

import io
import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ooc.cli.ingest import main
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.system import peak_resident_bytes
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline import tasks
from ooc_ingest.pipeline.run import ingest
from ooc_ingest.pipeline.tasks import Workers
from ooc_ingest.store import open_store
from tests.ingest.store.exports import export, leftovers, libsvm_text, night_rows, nights, stored


class Cluster(ThreadPoolExecutor):
    def __init__(self, run=lambda task, *arguments: task(*arguments)):
        super().__init__(2)
        self.run, self.tasks = run, 0

    def submit(self, *call):
        self.tasks += 1
        sent = pickle.dumps(call)
        return super().submit(lambda: pickle.loads(pickle.dumps(self.run(*pickle.loads(sent)))))


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    monkeypatch.setattr(tasks, "_MIN_TASK_BYTES", 1)


def on(cluster, inputs, path, recipe=None, **options):
    with cluster:
        return ingest(inputs, path, recipe, workers=Workers(cluster, 2, Budget(384 << 20)), **options)


@pytest.mark.parametrize("recipe", [Recipe(), Recipe(sequences=True, boundaries=True), Recipe(hash_bits=3)])
def test_ranges_and_files_keep_their_order(tmp_path, monkeypatch, recipe):
    large = tmp_path / "large.svm"
    large.write_text("\n".join(libsvm_text(night_rows(night, 7)) for night in range(40)))
    inputs = [export(tmp_path, 50), large, "-", *(export(tmp_path, night, 3) for night in range(51, 57))]

    def pipe():
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(libsvm_text(nights(60)).encode())))

    pipe()
    ingest(inputs, tmp_path / "one", recipe)
    pipe()
    on(cluster := Cluster(), inputs, tmp_path / "many", recipe)
    assert 6 <= cluster.tasks <= 12 and leftovers(tmp_path / "many") == []
    assert stored(tmp_path / "many") == stored(tmp_path / "one")
    with open_store(tmp_path / "one") as one, open_store(tmp_path / "many") as many:
        assert (many.fingerprint, many.sequences) == (one.fingerprint, one.sequences)


def test_a_task_that_runs_twice_counts_once(tmp_path):
    def twice(task, *arguments):
        task(*arguments)
        return task(*arguments)

    on(Cluster(twice), export(tmp_path, 1, 200), tmp_path / "s")
    assert stored(tmp_path / "s") == night_rows(1, 200) and leftovers(tmp_path / "s") == []


def test_bad_rows_are_counted_over_all_tasks_with_their_lines(tmp_path):
    file = tmp_path / "bad.svm"
    file.write_text("".join(libsvm_text(night_rows(night, 49)) + "1 3:x\n" for night in range(4)))
    for allowed, line in ((0, 50), (2, 150)):
        with pytest.raises(DataError, match=f"bad.svm, line {line}:"):
            on(Cluster(), file, tmp_path / "s", skip_bad=allowed)
        assert list(tmp_path.iterdir()) == [file]
    assert on(Cluster(), file, tmp_path / "s", skip_bad=4).skipped == 4


def test_a_worker_that_cannot_see_the_store_says_so(tmp_path):
    def elsewhere(task, parts, job, marker, caller):
        return task(parts, job, tmp_path / "not-shared", caller)

    with pytest.raises(UsageError, match="A worker can't see"):
        on(Cluster(elsewhere), export(tmp_path, 1), tmp_path / "s")


def test_the_command_with_real_workers(tmp_path, capsys):
    file = export(tmp_path, 1, 200)
    assert main([str(file), "-o", str(tmp_path / "s"), "--workers", "2", "--memory", "1200MB", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["peak_memory_bytes"] > peak_resident_bytes() + (50 << 20)
    assert stored(tmp_path / "s") == night_rows(1, 200) and leftovers(tmp_path / "s") == []
