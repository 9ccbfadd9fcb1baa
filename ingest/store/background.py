"""One job at a time beside the caller's own work."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Background:
    """Runs jobs in order: on a second thread if it `is_threaded`, and otherwise at once. Leaving it waits for them."""

    def __init__(self, is_threaded: bool, name: str) -> None:
        self._pool = ThreadPoolExecutor(1, name) if is_threaded else None
        self._pending: Future[None] | None = None

    def __enter__(self) -> Background:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()
        if failure is None:
            self.wait()

    def run(self, job: Callable[..., None], *arguments: Any) -> None:
        self.wait()
        if self._pool:
            self._pending = self._pool.submit(job, *arguments)
        else:
            job(*arguments)

    def wait(self) -> None:
        """For the last job, whose error is raised here."""
        if self._pending:
            self._pending.result()
