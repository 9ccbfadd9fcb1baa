"""Threads beside the caller's own."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

_HELD_JOBS = 3  # of the usual size, which may be waiting, running or done but not yet taken
_LARGE_JOB = 1.5  # times the usual size


class Background:
    """Runs jobs on `threads` - 1 other threads, or at once if there are none. Leaving it waits for them."""

    def __init__(self, threads: int, name: str) -> None:
        self._pool = ThreadPoolExecutor(min(threads - 1, _HELD_JOBS), name) if threads > 1 else None
        self._last: Future[None] | None = None

    def __enter__(self) -> Background:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=failure is not None)
        if failure is None:
            self.wait()

    def run(self, job: Callable[..., None], *arguments: Any) -> None:
        """Start a job once the last that was given here has ended."""
        self.wait()
        if self._pool:
            self._last = self._pool.submit(job, *arguments)
        else:
            job(*arguments)

    def wait(self) -> None:
        """Wait for the last job given to `run`, and raise its error."""
        if self._last:
            self._last.result()

    def results(self, jobs: Iterable[tuple[Callable[[], Any], float]]) -> Iterator[Any]:
        """Share independent jobs between the caller and the other threads, and yield their results in order.

        Each job comes with its memory as a multiple of the usual. A large one runs when no other is held.
        """
        held: deque[_Job] = deque()
        jobs = iter(jobs)
        while True:
            try:
                call, size = next(jobs)
            except StopIteration:
                break
            except Exception:
                yield from _finish(held, keep=0)  # so that the first fault in the input is the one that is raised
                raise
            if self._pool and size <= _LARGE_JOB:
                held.append(_Job(call, self._pool))
                yield from _finish(held, keep=_HELD_JOBS - 1)
            else:
                yield from _finish(held, keep=0)
                yield call()
            del call
        yield from _finish(held, keep=0)


class _Job:
    def __init__(self, call: Callable[[], Any], pool: ThreadPoolExecutor) -> None:
        self._calls = [call]  # emptied by whoever runs it, since the pool's queue keeps a cancelled job alive
        self.future = pool.submit(_run_once, self._calls)

    def take_over(self) -> None:
        """Run the job here, unless another thread has begun it."""
        if self.future.cancel():
            self.future = Future()
            try:
                self.future.set_result(_run_once(self._calls))
            except Exception as error:
                self.future.set_exception(error)


def _run_once(calls: list[Callable[[], Any]]) -> Any:
    return calls.pop()()


def _finish(held: deque[_Job], keep: int) -> Iterator[Any]:
    """The results of the oldest jobs. Rather than wait for one, the caller runs those that have not begun."""
    while len(held) > keep:
        for number in range(len(held)):
            if not held[0].future.done():
                held[number].take_over()
        yield held.popleft().future.result()
