"""Runs kernels on several threads, with results in a fixed order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

from ooc_ingest.base.system import share_one_heap

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class _Call:
    """A task and its item. The pool keeps a call for a while after it ends, so the call lets go of both at once.

    Scratch files are removed when their arrays are freed, and would otherwise linger for as long as the pool took.
    """

    task: Any
    item: Any

    def __call__(self) -> Any:
        task, item = self.task, self.item
        self.forget()
        return task(item)

    def forget(self) -> None:
        self.task = self.item = None


class Threads:
    """A pool of `count` threads. The caller is one of them, since waking a thread can take as long as a short task."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = None
        if count > 1:
            share_one_heap()
            self._pool = ThreadPoolExecutor(count - 1, "ooc")

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
    ) -> Generator[Result, None, None]:
        """Yield the results in the items' order, so that sums of them don't depend on the number of threads.

        With `at_most` below the thread count, no more tasks than that run at once; otherwise a few finished
        results may also wait.
        """
        ahead = at_most if at_most is not None and at_most < self.count else 2 * self.count
        if self._pool is None or ahead <= 1:
            yield from map(task, items)
            return
        waiting = iter(items)
        pending: deque[tuple[_Call, Future[Result]]] = deque()
        try:
            while True:
                for item in islice(waiting, ahead - len(pending)):
                    call = _Call(task, item)
                    pending.append((call, self._pool.submit(call)))
                if not pending:
                    return
                if pending[0][1].done() or not _take_over(pending):
                    yield pending.popleft()[1].result()
        finally:
            wait([future for _, future in pending if not future.cancel()])
            for call, _ in pending:
                call.forget()

    def map_ahead(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Generator[Result, None, None]:
        """Yield the results in order. While the caller uses one, another thread works out the next."""
        if self._pool is None:
            yield from map(task, items)
            return
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                wait(pending)
                pending.append(self._pool.submit(_Call(task, item)))
                if len(pending) > 1:
                    yield pending.popleft().result()
            if pending:
                yield pending.popleft().result()
        finally:
            wait(pending)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _take_over(pending: deque[tuple[_Call, Future[Any]]]) -> bool:
    """Run the first call that no thread has begun, if there is one."""
    for at, (call, future) in enumerate(pending):
        if future.cancel():
            finished: Future[Any] = Future()
            finished.set_result(call())
            pending[at] = call, finished
            return True
    return False
