"""Independent tasks on dask workers. The scheduler imports this module too, so it is light."""

from __future__ import annotations

import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from ooc import __version__
from ooc.runtime import ensure_kernel_cache
from ooc_ingest.base.errors import UsageError

_ONE_TASK = threading.Lock()  # a worker's budget is for one task, however many threads it has
_AHEAD = 4  # results a worker that may wait for an earlier one


def wrong_version(worker: str, found: object, wanted: str) -> UsageError:
    has = f"ooc {found}" if isinstance(found, str) else "no ooc"
    return UsageError(f"{worker} has {has}. Install ooc {wanted} there.")


class TaskPool(Executor):
    """dask runs a task again if its worker is lost, so a task must be safe to repeat."""

    def __init__(self, client: Any, workers: int) -> None:
        self._executor, self._workers = client.get_executor(pure=False), workers

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        # Pickled here, so that no kernel is imported before the cache is set, and arrays arrive writable.
        return self._executor.submit(_run, __version__, pickle.dumps((function, arguments, keywords)))

    def results(
        self, function: Callable[[Any], Any], items: Iterable[Any], waiting: Callable[[], None]
    ) -> Iterator[Any]:
        futures, calls = deque[Future[Any]](), (self.submit(function, item) for item in items)
        while True:
            running = [future for future in futures if not future.done()]
            if len(running) < self._workers and len(futures) < _AHEAD * self._workers and (call := next(calls, None)):
                futures.append(call)
            elif not futures:
                return
            elif futures[0] not in running:
                yield futures.popleft().result()
            elif not wait(running, 1.0, FIRST_COMPLETED).done:
                waiting()


def _run(version: str, call: bytes) -> Any:
    if version != __version__:  # on a worker that joined after the others were checked
        raise wrong_version("a dask worker", __version__, version)
    ensure_kernel_cache()
    with _ONE_TASK:
        function, arguments, keywords = pickle.loads(call)
        return function(*arguments, **keywords)
