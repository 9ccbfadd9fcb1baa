import pytest

from tests.training.problems import make_store, sample, write_libsvm


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path)


@pytest.fixture
def model(tmp_path):
    return tmp_path / "model"


@pytest.fixture
def valid(tmp_path):
    return write_libsvm(tmp_path / "valid.svm", *sample(99))
