import os
from functools import partial

import dask
import pytest

import ooc
from ooc.execution.dask import connection, tasks
from ooc.execution.dask.connection import open_cluster
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import UsageError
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
def test_ingest_refuses_workers_of_another_version(scheduler, tmp_path, monkeypatch, checker):
    monkeypatch.setattr(checker, "__version__", "99")
    (tmp_path / "rows.svm").write_text("1 1:1\n2 2:1\n")
    with pytest.raises(UsageError, match="Install ooc 99 there"):
        ooc.ingest(tmp_path / "rows.svm", tmp_path / "store", scheduler=scheduler)
    assert os.listdir(tmp_path) == ["rows.svm"]


@pytest.fixture
def encrypted():
    with dask.config.set({"distributed.comm.require-encryption": True}):
        yield partial(open_cluster, budget=Budget(8 * GB), threads=1)


def test_an_address_without_tls_is_refused_where_dask_requires_it(encrypted, scheduler):
    with pytest.raises(UsageError, match="tls://HOST:PORT"), encrypted(None, scheduler.replace("tls", "tcp")):
        pass


@pytest.mark.parametrize("ca_file", [None, "absent.pem"])
def test_tls_without_certificates_names_the_settings(encrypted, ca_file):
    settings = {"distributed.comm.tls.ca-file": ca_file, "distributed.comm.tls.client.cert": ca_file}
    with (
        dask.config.set(settings),
        pytest.raises(UsageError, match=r"distributed\.comm\.tls\.ca-file"),
        encrypted(None, "tls://127.0.0.1:1") as cluster,
    ):
        assert cluster.workers
