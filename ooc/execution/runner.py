"""Runs independent tasks on threads or on dask workers, within a number of bytes."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from ooc_ingest.base import clock
from ooc_ingest.base.system import release_freed_memory

REPORT_SECONDS = 0.25

Tick = Callable[[], None]
Work = Callable[[Tick], Any]


@dataclass(frozen=True)
class Task:
    """One piece of work for a TaskRunner.

    `start` and `finish` are called on the runner's own thread, so they need no locks. Either may add tasks.

    `start` is called when the task's turn comes, and returns the work, which runs on a thread or a worker. The work is
    given a function to call several times a second, which raises if the run has ended. Its result goes to `finish`.
    Work that may go to a worker must be picklable, and safe to repeat, since the worker may be lost.
    """

    start: Callable[[], Work]
    finish: Callable[[Any], None]
    priority: float = 0.0  # the highest goes first, and equals go in the order they were added
    size: int = 0  # bytes that it takes in this process while it runs
    local: bool = False  # it never goes to a worker
    threads: int = 1  # that a local task keeps busy


class TaskRunner:
    """Tasks keep at most `threads` threads of this process busy, and one task runs on each worker.

    A task starts only if its size fits in `room` beside those that are running, or if none is. Until then, later
    tasks that fit may pass it. The allocator keeps what a task frees, perhaps for its own thread alone. So that is
    handed back around a task that takes more than a thread's share of the room.

    `report` is called a few times a second, on the thread that calls `run`, which alone can take signals.
    """

    def __init__(self, threads: int, room: float, cluster: Any = None, report: Tick = lambda: None) -> None:
        self._threads, self._room, self._cluster, self._report = threads, room, cluster, report
        self._waiting: dict[bool, list[tuple[float, int, Task]]] = {False: [], True: []}  # heaps: here, and remote
        self._running: dict[Future[Any], Task] = {}
        self._numbers = itertools.count()
        self._reported = clock.now()
        self._ended = False

    @property
    def is_inline(self) -> bool:
        """Whether the work runs on the thread that calls `run`."""
        return self._threads == 1 and self._cluster is None

    @property
    def slots(self) -> int:
        """How many tasks that aren't `local` can run at once, if their sizes allow it."""
        return self._threads if self._cluster is None else self._cluster.workers

    def add(self, task: Task) -> None:
        heapq.heappush(self._waiting[self._is_remote(task)], (-task.priority, next(self._numbers), task))

    def run(self) -> None:
        """Return once every task has finished. The first error ends the other tasks, and is raised."""
        if self.is_inline:
            while self._waiting[False]:
                task = heapq.heappop(self._waiting[False])[-1]
                task.finish(task.start()(self.report_if_due))
                self.report_if_due()
            return
        with ThreadPoolExecutor(self._threads, "ooc") as pool:
            try:
                while self._running or any(self._waiting.values()):
                    self._start_what_fits(pool)
                    done, _ = wait(self._running, REPORT_SECONDS, FIRST_COMPLETED)
                    for future in done:
                        task = self._running.pop(future)
                        task.finish(future.result())
                        self._release_if_large(task)
                    self.report_if_due()
            except BaseException:
                self._ended = True
                raise

    def report_if_due(self) -> None:
        if clock.now() >= self._reported + REPORT_SECONDS:
            self._reported = clock.now()
            self._report()

    def _release_if_large(self, task: Task) -> None:
        if task.size * self._threads > self._room:
            release_freed_memory()

    def _is_remote(self, task: Task) -> bool:
        return self._cluster is not None and not task.local

    def _start_what_fits(self, pool: ThreadPoolExecutor) -> None:
        for remote, waiting in self._waiting.items():
            while (task := self._take_next(waiting, remote)) is not None:
                self._release_if_large(task)
                work = task.start()
                future = self._cluster.tasks.submit(work, _never_ends) if remote else pool.submit(work, self._tick)
                self._running[future] = task

    def _take_next(self, waiting: list[tuple[float, int, Task]], remote: bool) -> Task | None:
        """Remove the first waiting task that fits, if there is a slot for it."""
        running = self._running.values()
        idle = self.slots if remote else self._threads
        idle -= sum(task.threads for task in running if self._is_remote(task) == remote)
        if not waiting or idle <= 0:
            return None
        room = self._room - sum(task.size for task in running)

        def fits(task: Task) -> bool:
            return task.size <= room and task.threads <= idle

        if not running or fits(waiting[0][-1]):
            return heapq.heappop(waiting)[-1]
        first = min((entry for entry in waiting if fits(entry[-1])), default=None)
        if first is None:
            return None
        waiting.remove(first)
        heapq.heapify(waiting)
        return first[-1]

    def _tick(self) -> None:
        if self._ended:
            raise CancelledError


def _never_ends() -> None:
    """The tick on a worker. A run that ends stops its own workers, and leaves others to finish their task."""
