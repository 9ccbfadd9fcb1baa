from tests.api.conftest import problem, sentences, without_syncing  # noqa: F401
