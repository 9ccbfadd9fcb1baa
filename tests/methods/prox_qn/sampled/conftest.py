import functools

import pytest

from ooc.methods.prox_qn.sampled import method
from tests.methods.prox_qn.sampled.wide import make, write


@pytest.fixture(scope="package")
def stored(tmp_path_factory):
    return functools.cache(lambda *kind: write(make(*kind), tmp_path_factory.mktemp("wide")))


@pytest.fixture(autouse=True)
def _few_outputs_are_many(monkeypatch):
    monkeypatch.setattr(method, "_FEWEST_OUTPUTS", 0)
    monkeypatch.setattr(method, "_FEWEST_SCORES", 0)
