import pytest

from ooc.execution.dask.connection import open_cluster
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import GB


@pytest.fixture(scope="package")
def cluster():
    with open_cluster(2, None, Budget(24 * GB), 2) as opened:
        yield opened
