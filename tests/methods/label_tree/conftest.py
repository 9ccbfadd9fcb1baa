import pytest

from ooc.methods.label_tree import node_rows
from tests.methods.label_tree.problems import make_store, sample, train


@pytest.fixture(scope="package")
def store(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("tree") / "store", *sample(2000))


@pytest.fixture(scope="package")
def trained(store):
    train(store, store.with_name("model"), trees=2)
    return store.with_name("model")


@pytest.fixture
def small_blocks(monkeypatch):
    """The top node then has five blocks, and its children two."""
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", 7000)
