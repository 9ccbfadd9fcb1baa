"""Running kernels on several threads, with results in a fixed order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, "ooc") if count > 1 else None

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
    ) -> Iterator[Result]:
        """Results in the items' order, so that sums of them don't depend on the number of threads.

        With `at_most` below the thread count, no more tasks than that run at once; otherwise a few finished
        results may also wait.
        """
        limited = at_most is not None and at_most < self.count
        ahead = at_most if at_most is not None and limited else 2 * self.count
        if self._pool is None or ahead <= 1:
            yield from map(task, items)
            return
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                if len(pending) == ahead:
                    yield pending.popleft().result()
                pending.append(self._pool.submit(task, item))
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
