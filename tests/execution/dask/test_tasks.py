import os
from functools import partial

import dask
import distributed
import pytest

import ooc
from ooc.execution.dask import connection, tasks
from ooc.execution.dask.connection import open_cluster
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import OocError, UsageError
from ooc_ingest.base.sizes import GB, parse_size


def test_results_keep_their_order_and_a_long_wait_is_reported(cluster, tmp_path):
    """The first task ends last, and only once the wait for it has been reported."""
    patient = f"any(__import__('time').sleep(0.02) or __import__('os').listdir(r'{tmp_path}') for _ in range(3000))"
    assert list(cluster.map(eval, [patient, *map(str, range(11))], (tmp_path / "waited").touch)) == [True, *range(11)]
    assert list(cluster.map(eval, [])) == []


def test_a_tasks_error_is_raised_as_it_is(cluster):
    with pytest.raises(UsageError, match="lots"):
        list(cluster.map(parse_size, ["1MB", "lots"]))


def test_a_task_is_run_again_when_its_worker_is_lost(cluster, tmp_path):
    once = f"import os\nif not os.path.exists(r'{tmp_path / 'died'}'): os.mkdir(r'{tmp_path / 'died'}'); os._exit(1)"
    assert list(cluster.map(exec, [once, "pass"])) == [None, None] and os.listdir(tmp_path) == ["died"]
    assert len(cluster.await_workers(2)) == 2


@pytest.mark.parametrize("checker", [connection, tasks])
def test_ingest_refuses_workers_of_another_version(cluster, tmp_path, monkeypatch, checker):
    assert cluster.workers == 2
    monkeypatch.setattr(checker, "__version__", "99")
    (tmp_path / "rows.svm").write_text("1 1:1\n2 2:1\n")
    with pytest.raises(UsageError, match="Install ooc 99 there"):
        ooc.ingest(tmp_path / "rows.svm", tmp_path / "store", scheduler=cluster.client.scheduler.address)
    assert os.listdir(tmp_path) == ["rows.svm"]


@pytest.fixture
def encrypted():
    with dask.config.set({"distributed.comm.require-encryption": True}):
        yield partial(open_cluster, budget=Budget(8 * GB), threads=1)


def test_a_cluster_over_tls(encrypted, tmp_path, monkeypatch):
    keys = distributed.Security.temporary()
    settings = {"distributed.comm.tls.ca-file": keys.tls_ca_file}
    for role in ("client", "scheduler", "worker"):
        settings |= {
            f"distributed.comm.tls.{role}.{part}": getattr(keys, f"tls_{role}_{part}") for part in ("cert", "key")
        }
    (tmp_path / "rows.svm").write_text("1 1:1\n2 2:1\n" * 9)
    with dask.config.set(settings):
        with encrypted(1, None) as cluster:
            address = cluster.client.scheduler.address
            assert all(place.startswith("tls://127.0.0.1:") for place in (address, *cluster.await_workers(1)))
            ooc.ingest(tmp_path / "rows.svm", tmp_path / "store", scheduler=address)
            assert ooc.train(tmp_path / "store", tmp_path / "model", scheduler=address).nonzeros > 0
            with pytest.raises(UsageError, match="tls://HOST:PORT"), encrypted(None, address.replace("tls", "tcp")):
                pass
        monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.3)
        with pytest.raises(OocError, match=r"answers at tls://.*certificates"), encrypted(None, address):
            pass


@pytest.mark.parametrize("ca_file", [None, "absent.pem"])
@pytest.mark.parametrize("place", [(1, None), (None, "tls://127.0.0.1:1")])
def test_tls_without_certificates_names_the_settings(encrypted, place, ca_file):
    settings = {"distributed.comm.tls.ca-file": ca_file, "distributed.comm.tls.client.cert": ca_file}
    with (
        dask.config.set(settings),
        pytest.raises(UsageError, match=r"distributed\.comm\.tls\.ca-file"),
        encrypted(*place) as cluster,
    ):
        assert cluster.workers
