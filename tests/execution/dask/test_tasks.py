import os
from functools import partial

import dask
import pytest

import ooc
from ooc.execution.dask import connection, tasks
from ooc.execution.dask.connection import open_cluster
from ooc.execution.runner import Task, TaskRunner
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.sizes import GB, parse_size


def process_of(tick):
    tick()
    return os.getpid()


def test_the_runner_sends_tasks_to_workers_unless_they_are_local(cluster):
    runner, found = TaskRunner(1, 0, cluster), {}
    for local in (True, False):
        runner.add(Task(lambda: process_of, partial(found.__setitem__, local), local=local))
    runner.run()
    assert found[True] == os.getpid() != found[False]


def test_a_tasks_error_is_raised_as_it_is(cluster):
    with pytest.raises(UsageError, match="lots"):
        cluster.tasks.submit(parse_size, "lots").result()


def test_a_task_is_run_again_when_its_worker_is_lost(cluster, tmp_path):
    once = f"import os\nif not os.path.exists(r'{tmp_path / 'died'}'): os.mkdir(r'{tmp_path / 'died'}'); os._exit(1)"
    assert list(cluster.tasks.map(exec, [once, "pass"])) == [None, None] and os.listdir(tmp_path) == ["died"]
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
