"""Two workers compute what one process does, send little, and survive the loss of one."""

import os
from contextlib import closing

import numpy as np
import psutil
import pytest

from ooc.methods.protocol import Stopping
from ooc.methods.worker_group import WorkerGroup
from ooc.penalties.base import Penalty
from ooc_ingest.base.errors import OocError, UsageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import GB
from tests.execution.dask.stores import random_store
from tests.methods.problems import make_engine
from tests.methods.prox_qn.test_spilled import cramp


def engine_for(store, penalty, cluster=None, **options):
    return make_engine(store, penalty=penalty, memory=8 * GB, scratch=store.path.parent, cluster=cluster, **options)


def solve(store, penalty, cluster=None, observer=None, **options):
    with engine_for(store, penalty, cluster, **options) as engine:
        return engine.solve(penalty, Stopping(), observer=observer)


def kill_a_worker(cluster):
    process = psutil.Process(min(cluster.client.run(os.getpid).values()))
    assert process.ppid() == os.getpid()
    process.kill()


@pytest.mark.parametrize("kind", ["logistic", "tree", "chain"])
@pytest.mark.parametrize("penalty", [Penalty(l1=1), Penalty(l2=1)], ids=["l1", "l2"])
def test_workers_reach_the_optimum_of_one_process(cluster, tmp_path, kind, penalty):
    with random_store(tmp_path / "store", kind, segment_rows=100) as store:
        options = {"scale": "maxabs", "valid_fraction": 0.1}
        alone, shared = solve(store, penalty, **options), solve(store, penalty, cluster, **options)
        assert shared.converged and shared.bytes_read and shared.lower_bound <= alone.objective
        assert shared.objective == pytest.approx(alone.objective, rel=1e-4)


def test_a_working_set_that_outgrows_memory_goes_on_in_the_client(cluster, tmp_path, monkeypatch):
    with random_store(tmp_path / "store", "tree", rows=48, columns=20) as store:
        penalty = Penalty(l1=0.5, l2=10)
        alone, runs = solve(store, penalty), cramp(monkeypatch, 60)
        shared = solve(store, penalty, cluster)
        assert runs and shared.converged and shared.objective == pytest.approx(alone.objective, rel=1e-4)


@pytest.mark.parametrize(("name", "solver"), [("l1", "prox-qn"), ("l2", "prox-qn"), ("l2", "newton-cg")])
def test_workers_leave_an_intercept_unpenalised(cluster, tmp_path, name, solver):
    with random_store(tmp_path / "store", "logistic", segment_rows=100) as store:
        penalty = Penalty(**{name: 3})
        alone, shared = (solve(store, penalty, where, solver=solver, intercept=True) for where in (None, cluster))
        assert 0 < shared.lower_bound <= alone.objective == pytest.approx(shared.objective, rel=1e-4)
        assert shared.objective < solve(store, penalty, solver=solver, bias=True).objective


@pytest.mark.parametrize(
    "penalty",
    [Penalty(l1=6), Penalty(group=12), Penalty(linf=30), Penalty(l1=2, group=8, l2=1)],
    ids=lambda penalty: str(penalty.named),
)
def test_a_scan_finds_the_same_violators_and_sends_little(cluster, tmp_path, penalty):
    with random_store(tmp_path / "store", rows=1200, columns=3000, labels=100) as store:
        scans = []
        for where in (None, cluster):
            with (
                engine_for(store, penalty, where) as engine,
                closing(engine._trainer._objective(Penalty())) as objective,
            ):
                working, w = objective.start([], penalty)
                objective.select(working)
                before = cluster.traffic.bytes_received
                scans.append(objective.scan(w, penalty, 300))
                received = cluster.traffic.bytes_received - before
        alone, shared = ({*zip(scan.entering.keys, scan.entering.positions, strict=True)} for scan in scans)
        assert shared == alone != set()
        assert scans[1].outside == pytest.approx(scans[0].outside, rel=1e-5)
        assert received < 2 * store.features * len(store.labels) * 4 / 20


@pytest.mark.parametrize(
    ("penalty", "methods"), [(Penalty(l1=1), ["evaluate", "cells"]), (Penalty(l2=1), ["multiply"])], ids=["l1", "l2"]
)
def test_a_killed_worker_changes_nothing(cluster, tmp_path, monkeypatch, penalty, methods):
    ask, calls, warnings, progress = WorkerGroup.ask, [], [], Progress()
    progress.warn = warnings.append

    def ask_after_a_kill(team, method, *arguments, **options):
        calls.append(method)
        if method in methods and calls.count(method) == (1 if method == "cells" else 3):
            kill_a_worker(cluster)
        return ask(team, method, *arguments, **options)

    with random_store(tmp_path / "store", "chain") as store:
        solver = "prox-qn" if penalty.sparse else "newton-cg"
        calm = solve(store, penalty, cluster, solver=solver)
        monkeypatch.setattr(WorkerGroup, "ask", ask_after_a_kill)
        troubled = solve(store, penalty, cluster, solver=solver, progress=progress)
    assert len(warnings) == len(methods) and "lost the dask worker" in warnings[0]
    assert troubled.converged and troubled.objective == pytest.approx(calm.objective, rel=1e-6)
    assert len(cluster.present()) == 2


def test_workers_that_keep_being_lost_end_the_run(cluster, tmp_path, monkeypatch):
    def unreachable(_timeout):
        raise OSError("Unable to contact Actor's worker")

    with random_store(tmp_path / "store") as store, engine_for(store, Penalty(l1=1), cluster) as engine:
        wait = WorkerGroup._wait
        monkeypatch.setattr("ooc.methods.worker_group._POLL_SECONDS", 0.01)
        monkeypatch.setattr(WorkerGroup, "_wait", lambda team, address, _: wait(team, address, unreachable))
        with pytest.raises(OocError, match="one dask worker after another"):
            engine.solve(Penalty(l1=1), Stopping())


def test_a_store_that_workers_cannot_see_is_named(cluster, tmp_path):
    with random_store(tmp_path / "store") as store:
        store.path = tmp_path / "only-here"
        with pytest.raises(UsageError, match=r"worker at tls://127\.0\.0\.1:\d+: can't see the store .*only-here"):
            solve(store, Penalty(l1=1), cluster)


def test_another_version_on_the_workers_is_refused(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("ooc.execution.dask.connection.__version__", "99")
    with random_store(tmp_path / "store") as store, pytest.raises(UsageError, match="Install ooc 99 there"):
        solve(store, Penalty(l1=1), cluster)


def test_workers_leave_no_files(cluster, tmp_path):
    with random_store(tmp_path / "store") as store:
        assert np.isfinite(solve(store, Penalty(l1=1), cluster).objective)
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
