import threading
import time
import weakref
from contextlib import closing

import pytest

from ooc.execution.threads import Threads


class Tasks:
    def __init__(self, failing=None):
        self.failing, self.running, self.most, self._lock = failing, 0, 0, threading.Lock()

    def __call__(self, item):
        with self._lock:
            self.running += 1
            self.most = max(self.most, self.running)
        time.sleep(item % 3 / 1000)
        with self._lock:
            self.running -= 1
        if item == self.failing:
            raise OSError(item)
        return -item


@pytest.mark.parametrize(("count", "at_most"), [(1, None), (2, None), (4, None), (4, 1), (4, 2), (2, 9)])
def test_results_keep_their_order_and_tasks_their_limit(count, at_most):
    tasks = Tasks()
    with closing(Threads(count)) as threads:
        assert list(threads.map(tasks, range(40), at_most)) == [-item for item in range(40)]
    assert tasks.most <= min(count, at_most or count)


@pytest.mark.parametrize("count", [1, 3])
def test_one_result_is_worked_out_ahead(count):
    begun = []
    with closing(Threads(count)) as threads:
        for item in threads.map_ahead(lambda item: begun.append(item) or item, range(20)):
            assert begun[item] == item and len(begun) <= item + 2
        assert len(begun) == 20
        with pytest.raises(OSError, match="7"):
            list(threads.map_ahead(Tasks(failing=7), range(20)))


def test_the_caller_works_beside_the_pool():
    everyone = threading.Barrier(3, timeout=60)
    with closing(Threads(3)) as threads:
        assert sorted(threads.map(lambda _: everyone.wait(), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_is_raised_once_no_task_is_running(failing):
    tasks = Tasks(failing)
    with closing(Threads(3)) as threads:
        with pytest.raises(OSError, match=str(failing)):
            list(threads.map(tasks, range(20)))
        assert not tasks.running


def test_the_pool_keeps_no_task_that_the_caller_has_taken_over():
    """The pool's one thread is held up, so the cancelled calls are still in its queue."""
    tasks, released = Tasks(), threading.Event()
    kept = weakref.ref(tasks)
    with closing(Threads(2)) as threads:
        threads._pool.submit(released.wait)
        results = list(threads.map(tasks, range(3)))
        del tasks
        is_freed = kept() is None
        released.set()
    assert results == [0, -1, -2] and is_freed
