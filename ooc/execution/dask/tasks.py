"""Independent tasks on dask workers. The scheduler imports this module too, so it is light."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from ooc import __version__
from ooc.runtime import ensure_kernel_cache
from ooc_ingest.base.errors import UsageError

_ONE_TASK = threading.Lock()  # a worker's budget is for one task, however many threads it has


def wrong_version(worker: str, found: object, wanted: str) -> UsageError:
    has = f"ooc {found}" if isinstance(found, str) else "no ooc"
    return UsageError(f"{worker} has {has}. Install ooc {wanted} there.")


class TaskPool(Executor):
    """dask runs a task again if its worker is lost, so a task must be safe to repeat."""

    def __init__(self, client: Any) -> None:
        self._executor = client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        # Pickled here, so that no kernel is imported before the cache is set, and arrays arrive writable.
        return self._executor.submit(_run, __version__, pickle.dumps((function, arguments, keywords)))


def _run(version: str, call: bytes) -> Any:
    if version != __version__:  # on a worker that joined after the others were checked
        raise wrong_version("a dask worker", __version__, version)
    ensure_kernel_cache()
    with _ONE_TASK:
        function, arguments, keywords = pickle.loads(call)
        return function(*arguments, **keywords)
