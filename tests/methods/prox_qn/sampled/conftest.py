import functools

import pytest

from ooc.training import choices
from tests.methods.prox_qn.sampled.wide import make, write


@pytest.fixture(scope="package")
def stored(tmp_path_factory):
    return functools.cache(lambda *kind: write(make(*kind), tmp_path_factory.mktemp("wide")))


@pytest.fixture(autouse=True)
def _few_outputs_are_many(monkeypatch):
    monkeypatch.setattr(choices, "_SAMPLED_FROM", (0, 0))
