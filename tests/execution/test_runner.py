"""The task runner, the journal and the shares of time."""

import math
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc.execution.journal import Journal
from ooc.execution.runner import Task, TaskRunner
from ooc.execution.time_shares import TimeShares
from ooc_ingest.base import clock

RECORD = np.dtype([("column", np.uint32), ("value", np.float64)])


def test_tasks_go_by_priority_and_may_add_others():
    runner, order = TaskRunner(1, 0), []

    def task(name, priority):
        def finish(result):
            order.append(result)
            if name == "b":
                runner.add(task("d", 9))

        return Task(lambda: lambda tick: name, finish, priority)

    for name, priority in (("a", 1), ("b", 2), ("c", 1)):
        runner.add(task(name, priority))
    runner.run()
    assert order == ["b", "d", "a", "c"]


@given(st.lists(st.integers(1, 12), max_size=20), st.integers(2, 4))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_running_tasks_fit_the_room_and_the_threads(sizes, threads):
    runner, running, finished = TaskRunner(threads, 10), [], []

    def task(size):
        """One of an odd size takes two threads."""

        def start():
            running.append(size)
            assert len(running) == 1 or (sum(running) <= 10 and sum(1 + own % 2 for own in running) <= threads)
            return lambda tick: threading.current_thread()

        def finish(thread):
            assert thread is not threading.current_thread() is threading.main_thread()
            running.remove(size)
            finished.append(size)

        return Task(start, finish, size=size, threads=1 + size % 2)

    for size in sizes:
        runner.add(task(size))
    runner.run()
    assert sorted(finished) == sorted(sizes)


def test_a_small_task_passes_one_that_does_not_fit_yet():
    runner, order = TaskRunner(2, 10), []
    for name, size in (("a", 8), ("b", 8), ("c", 2)):
        runner.add(Task(lambda name=name: order.append(name) or (lambda tick: None), lambda result: None, size=size))
    runner.run()
    assert order == ["a", "c", "b"]


def test_an_error_ends_the_other_tasks():
    runner, begun = TaskRunner(2, math.inf), threading.Event()

    def endless(tick):
        begun.set()
        while True:
            tick()

    def failing(tick):
        begun.wait()
        raise KeyError

    for work in (endless, failing):
        runner.add(Task(lambda work=work: work, pytest.fail))
    with pytest.raises(KeyError):
        runner.run()


def test_a_journal_cut_or_damaged_anywhere_keeps_its_whole_entries(tmp_path):
    path, records = tmp_path / "new/journal", np.array([(1, 0.5), (7, -2), (9, 3)], RECORD)
    journal, ends = Journal(path), []
    for name in "ab":
        journal.put(name, {"records": records, "none": np.zeros(0), "bytes": np.arange(3, dtype=np.uint8)}, [name])
        ends.append(path.stat().st_size)
    whole = path.read_bytes()
    for at in [*range(0, len(whole), 7), ends[0] - 1, ends[0], ends[1] - 1]:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert Journal(path).names() == ["a"][: at >= ends[0]]
    Journal(path).put("c", {"records": records[::2]})
    journal = Journal(path)
    assert journal.names() == ["a", "c"] and journal.fields("a") == ["a"] and journal.get("b") is None
    assert journal.get("a")["bytes"].tolist() == [0, 1, 2]
    assert journal.read("c", "records", 1).tolist() == [(9, 3)]


def test_time_that_a_task_leaves_goes_to_the_later_ones(monkeypatch):
    now = 0.0
    monkeypatch.setattr(clock, "now", lambda: now)
    shares = TimeShares(deadline=100, work=10)
    assert shares.take(5, slots=1) == 50
    now = 10.0
    assert shares.take(1, slots=2, reserved=10) == 32
    assert shares.take(4, slots=2) == 90
    assert TimeShares(math.inf, 1).take(0, slots=1) == math.inf
