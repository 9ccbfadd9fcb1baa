"""--workers and --scheduler, as a user meets them."""

import asyncio
import json
import os
import socket
import ssl
import subprocess
import sys

import numpy as np
import psutil
import pytest

import ooc
from ooc.cli import ingest, train
from ooc.execution.dask import connection as clusters
from ooc.execution.dask import local_workers as cluster_workers
from ooc.execution.dask.connection import open_cluster
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError, OocError
from ooc_ingest.base.sizes import GB, MB
from ooc_ingest.base.system import peak_resident_bytes


@pytest.fixture
def rows(tmp_path):
    path = tmp_path / "rows.svm"
    path.write_text("".join(f"{row % 3} {1 + row % 3}:1 {4 + row % 7}:0.5\n" for row in range(200)))
    return path


@pytest.fixture
def store(rows, tmp_path):
    assert ingest.main([str(rows), "-o", str(tmp_path / "store"), "--quiet", "--memory", "8GB"]) == 0
    return tmp_path / "store"


def training(store, *flags):
    return [str(store), "-o", str(store.parent / "model"), "--l1", "1", "--memory", "8GB", *flags]


def test_ingest_and_a_path_on_a_scheduler(scheduler, rows, store, tmp_path, capsys):
    there = "--scheduler", scheduler
    assert ingest.main([str(rows), "-o", str(tmp_path / "shared"), "--quiet", *there]) == 0
    results = []
    for place, flags in ((store, ()), (tmp_path / "shared", there)):
        capsys.readouterr()
        assert train.main(training(place, "--json", "--path", "3", "--valid-fraction", "0.2", *flags)) == 0
        results.append([step["objective"] for step in json.loads(capsys.readouterr().out)["path"]])
    assert results[1] == pytest.approx(results[0], rel=1e-4) and len(results[0]) == 3


def test_local_workers_count_in_the_peak(store, capsys):
    capsys.readouterr()
    assert train.main(training(store, "--json", "--workers", "1")) == 0
    assert json.loads(capsys.readouterr().out)["peak_memory_bytes"] > peak_resident_bytes() + 64 * MB


def test_everything_listens_on_loopback(cluster):
    assert cluster.workers == 2
    processes = map(psutil.Process, [os.getpid(), *cluster.client.run(os.getpid).values()])
    ends = [end for process in processes for end in process.net_connections() if end.status == psutil.CONN_LISTEN]
    assert {end.laddr.ip for end in ends} == {"127.0.0.1"}


@pytest.mark.parametrize("key", ["none", "another"])
def test_local_workers_and_their_scheduler_answer_only_the_runs_own_key(cluster, key):
    from distributed import Security
    from distributed.comm import connect

    async def greet(address, security):
        arguments = security.get_connection_args("client")
        if context := arguments["ssl_context"]:  # it is the server's check of the client that is tested
            context.verify_mode = ssl.CERT_NONE
        await (await connect(address, timeout=30 if security is cluster.client.security else 0.3, **arguments)).close()

    stranger = Security() if key == "none" else Security.temporary()
    for address in (cluster.client.scheduler.address, *cluster.await_workers(2)):
        asyncio.run(greet(address, cluster.client.security))
        with pytest.raises(OSError):
            asyncio.run(greet(address.replace("tls:", "tcp:") if key == "none" else address, stranger))


def test_an_unreachable_scheduler_is_one_line(store, capsys, monkeypatch):
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert train.main(training(store, "--scheduler", address)) == 1
    error = capsys.readouterr().err
    assert f"no dask scheduler answers at {address}" in error and error.count("\n") == 1


@pytest.mark.parametrize("address", ["127.0.0.1", "ftp://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_a_usage_error_and_starts_no_client(store, capsys, address, monkeypatch):
    monkeypatch.setattr("distributed.Client", lambda *_, **__: pytest.fail("it would stay open"))
    assert train.main(training(store, "--scheduler", address)) == 2
    assert "tcp://HOST:PORT" in capsys.readouterr().err


def test_a_scheduler_without_workers_is_an_error(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(clusters, "JOIN_SECONDS", 0.1)
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 120)
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=0, **places) as empty,
        pytest.raises(OocError, match="has no workers"),
        open_cluster(None, empty.scheduler_address, Budget(GB), 1) as joined,
    ):
        assert joined.workers


def test_workers_that_cannot_start_are_an_error(monkeypatch):
    monkeypatch.setattr(cluster_workers, "__name__", "ooc.missing")
    with pytest.raises(OocError, match=r"can't start .*ooc\.missing"), open_cluster(1, None, Budget(GB), 1) as broken:
        assert broken.workers


def test_the_budget_covers_every_process(monkeypatch):
    with pytest.raises(BudgetError, match="Use --memory 1152MB"), open_cluster(2, None, Budget(GB), 2):
        pass
    for held in (0, 400 * MB, 2 * GB):
        monkeypatch.setattr("ooc_ingest.base.system.resident_bytes", lambda held=held: held)
        own, worker = Budget(1536 * MB, held).split(2)
        assert own.left() + 2 * worker.size == 1536 * MB and own.left() >= 384 * MB


def test_a_refusal_names_a_budget_for_all_processes():
    refusal = Budget(1536 * MB).split(2)[1].refusal(128 * MB, "for this")
    assert refusal.needed >= 1920 * MB
    assert str(refusal) == f"--memory 1.5GB is too little for this. Use --memory {refusal.needed // MB}MB."


def test_a_large_process_trains_on_a_worker_and_validates(store, tmp_path):
    ballast = np.ones(1200 * MB, np.uint8)
    result = ooc.train(store, tmp_path / "model", l1=1, workers=1, valid_fraction=0.2, memory="800MB", threads=1)
    assert result.score > 0 and ballast[-1]


def test_the_default_path_never_imports_dask(store):
    script = "import sys; from ooc.cli.train import main; assert main(sys.argv[1:]) == 0; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *training(store)], capture_output=True, text=True, check=True)
    assert "numba" in done.stdout.split() and not {"dask", "distributed"} & {*done.stdout.split()}
