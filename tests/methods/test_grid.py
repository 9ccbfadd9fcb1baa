"""Every method against what may happen to a run. The cap is in tests/promise, and dask in tests/execution/dask."""

import contextlib
import itertools
import re
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import ooc
from ooc.methods.base import all_methods
from ooc.methods.protocol import WIDEST_GAP
from ooc.registry import LABEL_TREE, METHODS
from ooc_ingest.base import clock
from ooc_ingest.base.errors import BudgetError, StorageError, UsageError
from ooc_ingest.base.sizes import MB
from tests.ingest.store.faults import crashes, needs_posix_folders
from tests.methods.grid import ROOMY, accuracy, answers, each_case, each_method, make_store, sequences
from tests.training.problems import content_of, hidden_files


class Trained(NamedTuple):
    store: Path
    model: Path
    result: ooc.TrainResult


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


@pytest.fixture(scope="module")
def trained_once():
    return {}


@pytest.fixture
def cold(case, trained_once, tmp_path_factory):
    """The case's model from an undisturbed run."""
    if case.method not in trained_once:
        folder = tmp_path_factory.mktemp("grid")
        store = make_store(folder / "store", case, sequences())
        trained_once[case.method] = Trained(store, folder / "model", case.train(store, folder / "model"))
    return trained_once[case.method]


@pytest.fixture
def model(cold, tmp_path):
    """A copy of that model, in a folder of its own."""
    (tmp_path / "models").mkdir()
    return Path(shutil.copy(cold.model, tmp_path / "models"))


def closeness(case):
    """A label tree's nodes stop at a gap of 100 times --tol."""
    return 1e-2 if case.options.get("model", LABEL_TREE) == LABEL_TREE else 3e-4


@each_case
def test_it_learns_and_shows_its_progress(case, cold, tmp_path):
    updates = []

    class Shown(ooc.Progress):
        def update(self, stage, done, total, unit, detail=""):
            updates.append((stage, unit, done / total if total else 0.0))

    case.train(cold.store, tmp_path / "model", progress=Shown())
    shares = [share for stage, unit, share in updates if (stage, unit) == ("Training", "iterations")]
    assert cold.result.converged and accuracy(cold.model, cold.store) > 0.8
    assert "Loading the rows" in [stage for stage, _, _ in updates]
    assert shares == pytest.approx(sorted(shares)) and 0.3 < shares[-1] <= 1 + 1e-9


@each_case
def test_threads_do_not_change_the_model(case, cold, tmp_path):
    case.train(cold.store, tmp_path / "model", threads=3)
    assert content_of(tmp_path / "model") == content_of(cold.model)


@each_method
def test_a_row_of_weight_2_counts_twice_and_one_of_weight_0_not_at_all(case, tmp_path):
    data = sequences(60)
    weights = [(2, 1, 0)[number % 3] for number in range(len(data))]
    repeated = [sequence for sequence, weight in zip(data, weights, strict=True) for _ in range(weight)]
    stores = make_store(tmp_path / "weighted", case, data, weights), make_store(tmp_path / "repeated", case, repeated)
    weighted, copied = (case.train(store, store.with_suffix(".model"), scale="none") for store in stores)
    # A label tree's shape depends on the rows' order, so only its answers can be compared.
    assert weighted.kind == LABEL_TREE or weighted.objective == pytest.approx(copied.objective, rel=3e-4)
    assert np.mean(answers(weighted.model, stores[1]) == answers(copied.model, stores[1])) > 0.95


@each_case
def test_a_warm_start_reaches_the_same_optimum_with_no_more_work(case, cold, model):
    warm = case.train(cold.store, model, warm_start=model)
    assert warm.warm_started and warm.converged
    assert warm.objective == pytest.approx(cold.result.objective, rel=closeness(case))
    assert warm.kind == LABEL_TREE or warm.evaluations < cold.result.evaluations


@pytest.fixture
def slow_clock(monkeypatch):
    """Each reading of the clock takes a second, so a time limit ends a run at the same place on any machine."""
    readings = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: float(next(readings)))


@each_case
@pytest.mark.usefixtures("slow_clock")
def test_a_time_limit_ends_the_run_with_a_model(case, cold, tmp_path):
    result = case.train(cold.store, tmp_path / "model", max_time=0.5)
    assert result.published and not result.converged
    assert len(answers(tmp_path / "model", cold.store)) == len(answers(cold.model, cold.store))


@each_case
@pytest.mark.parametrize("limit", [{"max_time": 0.5}, {"max_time": 25}, {"max_iter": 1}], ids=str)
@pytest.mark.usefixtures("slow_clock")
def test_a_warm_start_that_is_cut_short_is_not_made_worse(case, cold, model, limit):
    result = case.train(cold.store, model, warm_start=model, force=True, **limit)
    assert np.mean(answers(model, cold.store) == answers(cold.model, cold.store)) > 0.98
    if case.method and result.kind != LABEL_TREE:
        remeasured = case.train(cold.store, model, warm_start=model, max_iter=1)
        assert remeasured.objective <= cold.result.objective * (1 + 1e-4)


@each_case
@needs_posix_folders
def test_a_kill_leaves_a_whole_model_and_the_same_command_finishes(case, cold, model):
    case.train(cold.store, model, seed=1, max_iter=1, force=True)
    old = content_of(model)

    def run():
        return case.train(cold.store, model, checkpoint_every=0, tol=1e-2)

    moments, resumed = crashes(model.parent, run), []
    with contextlib.closing(moments):
        for number, moment in enumerate(moments):
            if number % 17 != 8 and moment != "a power cut after the end":
                continue
            found = content_of(model)
            assert found == old or found[0]["training"]["converged"], moment
            again = run()
            assert again.converged and accuracy(model, cold.store) > 0.8, moment
            assert hidden_files(model.parent) == [], moment
            resumed.append(again.resumed)
    assert any(resumed)


@each_case
@pytest.mark.skipif(sys.platform == "win32", reason="a limit on the size of files stands in for a full disk")
def test_a_full_disk_keeps_the_old_model_and_says_so(case, cold, model):
    import resource

    old, limits = model.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in (0, 1000, len(old) - 100):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(StorageError, match="can't write"):
                case.train(cold.store, model, checkpoint_every=0)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert model.read_bytes() == old
    assert case.train(cold.store, model).objective == pytest.approx(cold.result.objective, rel=closeness(case))
    assert hidden_files(model.parent) == []


@each_method
def test_too_small_a_budget_is_refused_with_one_that_does(case, cold, tmp_path, monkeypatch):
    monkeypatch.setattr("ooc_ingest.base.system.resident_bytes", lambda: 200 * MB)
    monkeypatch.setattr("ooc_ingest.base.budget.Budget.added", classmethod(lambda cls, stated: cls(stated)))
    with pytest.raises(BudgetError) as refusal:
        case.train(cold.store, tmp_path / "model", memory=210 * MB)
    (enough,) = re.findall(r"Use --memory (\w+)", str(refusal.value))
    assert case.train(cold.store, tmp_path / "model", memory=enough).converged


@each_method
def test_a_wide_gap_is_never_called_converged(case, tmp_path):
    """A column of Unix times beside a bias makes a valley so narrow that progress all but stops."""
    times = 1_700_000_000 + 100_000 * np.arange(40)
    rows = [(f"c{number // 20}", f"time:{time}") for number, time in enumerate(times)]
    store = make_store(tmp_path / "store", case, [rows[first : first + 4] for first in range(0, 40, 4)])
    penalty = {name: 0.01 for name in ("l1", "l2") if name in case.options}
    result = case.train(store, tmp_path / "model", scale="none", bias=True, max_iter=60, force=True, **penalty)
    assert not result.converged or result.gap <= WIDEST_GAP


@each_method
def test_flags_that_a_method_cannot_honour_are_refused(case, cold, tmp_path):
    method = METHODS[case.method]()
    others = [other for other in all_methods() if other.solver == method.solver and other.trains(cold.result.kind)]
    refused = [{"intercept": True}] * (not method.takes_intercept) + [{"trees": 2}] * (cold.result.kind != LABEL_TREE)
    if not any(other.uses_workers for other in others):
        refused.append({"workers": 1})
    for flags in refused:
        with pytest.raises(UsageError, match=f"--{next(iter(flags))}"):
            ooc.train(cold.store, tmp_path / "model", **ROOMY, **case.options, **flags)
    assert refused and not (tmp_path / "model").exists()


def test_the_training_layer_names_no_method():
    names = {name for method in all_methods() for name in (method.name, method.solver)}
    sources = Path(ooc.__file__).with_name("training").rglob("*.py")
    found = {(path.name, name) for path in sources for name in names if f'"{name}"' in path.read_text("utf-8")}
    assert found == set()
