"""A kill, a power cut or a full disk at any step leaves the old store or the new, and a rerun finishes the job."""

import sys

import pytest

from ooc_ingest.base import system
from ooc_ingest.base.errors import OocError, StorageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline.run import ingest
from ooc_ingest.store import open_store
from tests.ingest.store.exports import export, leftovers, nights, stored
from tests.ingest.store.faults import crashes, failures, image_of, needs_posix_folders, restore

# The nights in the store before, the run's options, and the nights after it has taken night 9.
SCENARIOS = {
    "first": ([], {"append": True}, [9]),
    "overwrite": ([1], {"overwrite": True}, [9]),
    "append": ([1], {"append": True}, [1, 9]),
    "compact": ([1, 2, 3, 4], {"append": True}, [1, 2, 3, 4, 9]),
    "sync": ([(1, 9)], {"sync": True, "force": True}, [9]),  # one batch, of which half stays
    "window": ([1, 2, 3, 4, 5], {"append": True, "keep_last": 3, "force": True}, [4, 5, 9]),
}


class Scenario:
    def __init__(self, tmp_path, before, options, after):
        self.folder, self.options = tmp_path / "work", options
        self.folder.mkdir()
        self.path = self.folder / "store"
        batches = [batch if isinstance(batch, tuple) else (batch,) for batch in before]
        for batch in batches:
            ingest([export(tmp_path, night) for night in batch], self.path, append=True)
        before = [night for batch in batches for night in batch]
        self.input, self.old, self.new = export(tmp_path, 9), nights(*before) or None, nights(*after)
        self.seen = set()

    def run(self):
        return ingest(self.input, self.path, Recipe(format="libsvm"), threads=1, **self.options)

    def check(self, moment, must_be_new):
        rows = stored(self.path) if self.path.exists() else None
        assert rows == self.new or (rows == self.old and not must_be_new), moment
        self.seen.add(rows == self.new)
        self.run()
        assert stored(self.path) == self.new, moment
        assert leftovers(self.path) == [], moment


@pytest.fixture(params=SCENARIOS)
def scenario(request, tmp_path):
    scenario = Scenario(tmp_path, *SCENARIOS[request.param])
    yield scenario
    assert scenario.seen == ({False} if sys.platform == "win32" else {False, True})  # no step follows its rename
    with open_store(scenario.path) as store:
        assert len(store.segments) == (2 if request.param in ("append", "window") else 1)


@needs_posix_folders
def test_a_crash_at_any_step(scenario):
    for moment in crashes(scenario.folder, scenario.run):
        scenario.check(moment, must_be_new=moment == "a power cut after the end")


def test_a_full_disk_at_any_step(scenario):
    before = image_of(scenario.folder)
    scenario.check("no fault", must_be_new=False)
    restore(scenario.folder, before)
    for moment, outcome in failures(scenario.folder, scenario.run):
        failed = isinstance(outcome, Exception)
        if failed:
            assert isinstance(outcome, StorageError) and "Free some space" in str(outcome), moment
        # Either the run left no trace, and gave back the space that it took, or it had already published.
        if not failed or image_of(scenario.folder) != before:
            scenario.check(moment, must_be_new=True)


@needs_posix_folders
@pytest.mark.parametrize("sync", ["sync_file", "sync_directory"])
def test_the_crashes_would_show_a_missing_sync(tmp_path, monkeypatch, sync):
    scenario = Scenario(tmp_path, *SCENARIOS["first"])
    monkeypatch.setattr(system, sync, lambda *_, **options: None)
    with pytest.raises((AssertionError, OocError)):
        for moment in crashes(scenario.folder, scenario.run):
            if "power cut" in moment:
                scenario.check(moment, must_be_new=moment == "a power cut after the end")
