"""Running kernels on several threads, with results in a fixed order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Threads:
    """The caller is one of the `count`: waking a thread can take as long as a short task."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count - 1, "ooc") if count > 1 else None

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
    ) -> Generator[Result, None, None]:
        """Results in the items' order, so that sums of them don't depend on the number of threads.

        With `at_most` below the thread count, no more tasks than that run at once; otherwise a few finished
        results may also wait.
        """
        limited = at_most is not None and at_most < self.count
        ahead = at_most if at_most is not None and limited else 2 * self.count
        if self._pool is None or ahead <= 1:
            yield from map(task, items)
            return
        waiting = iter(items)
        pending: deque[tuple[Item, Future[Result]]] = deque()
        try:
            while True:
                pending += [(item, self._pool.submit(task, item)) for item in islice(waiting, ahead - len(pending))]
                if not pending:
                    return
                if pending[0][1].done() or not _take_over(task, pending):
                    yield pending.popleft()[1].result()
        finally:
            wait([future for _, future in pending if not future.cancel()])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _take_over(task: Callable[[Item], Result], pending: deque[tuple[Item, Future[Result]]]) -> bool:
    """Run the first task that no thread has begun, if there is one."""
    for at, (item, future) in enumerate(pending):
        if future.cancel():
            finished: Future[Result] = Future()
            finished.set_result(task(item))
            pending[at] = item, finished
            return True
    return False
