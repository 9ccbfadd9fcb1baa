"""Jobs that threads share give their results, and their faults, in order."""

import threading
from functools import partial

import pytest

from ooc_ingest.store.background import Background


def test_the_caller_runs_the_jobs_while_the_other_thread_is_busy():
    release = threading.Event()
    with Background(2, "test") as background:
        background.run(release.wait)
        threads = list(background.results((threading.current_thread, 1) for _ in range(7)))
        release.set()
    assert threads == [threading.current_thread()] * 7


@pytest.mark.parametrize("threads", [1, 2, 8])
def test_few_jobs_are_held_and_a_large_one_is_alone(threads):
    begun, taken = [], []

    def job(number):
        begun.append(number)
        return number, len(begun) - len(taken)

    with Background(threads, "test") as background:
        for result in background.results((partial(job, number), 9 if number == 10 else 1) for number in range(20)):
            taken.append(result)
    numbers, held = zip(*taken, strict=True)
    assert numbers == tuple(range(20)) and max(held) <= 3 and held[10] == 1


@pytest.mark.parametrize("threads", [1, 2])
def test_a_jobs_fault_comes_before_a_later_one_of_the_input(threads):
    def jobs():
        yield partial(int, "x"), 1
        raise KeyError

    with pytest.raises(ValueError), Background(threads, "test") as background:
        list(background.results(jobs()))
