import pytest

from ingest.sizes import GB
from ooc.cluster import open_cluster


@pytest.fixture(scope="package")
def cluster():
    with open_cluster(2, None, 24 * GB, 2) as opened:
        yield opened
