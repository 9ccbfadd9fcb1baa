from tests.training.conftest import model, store, valid  # noqa: F401
