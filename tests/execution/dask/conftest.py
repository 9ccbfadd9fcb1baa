import dask
import pytest

from ooc.execution.dask.connection import open_cluster
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import GB


@pytest.fixture(scope="package")
def cluster():
    with open_cluster(2, None, Budget(24 * GB), 2) as opened:
        yield opened


@pytest.fixture
def scheduler(cluster, monkeypatch):
    """The cluster's address, with its key in dask's settings, as a user of --scheduler would have it."""
    security = cluster.client.security
    settings = {"ca-file": security.tls_ca_file, "client.cert": security.tls_client_cert}
    settings["client.key"] = security.tls_client_key
    assert len(cluster.await_workers(2)) == 2
    monkeypatch.setattr("ooc.execution.dask.connection.CONNECT_SECONDS", 120)
    with dask.config.set({f"distributed.comm.tls.{name}": value for name, value in settings.items()}):
        yield cluster.client.scheduler.address
