import subprocess
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from ooc.methods.prox_qn import compile_ahead
from ooc.penalties.base import Penalty
from ooc_ingest.base import system
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB


def compile_in(module):
    def function():
        pass

    function.__module__ = module
    numba.njit(function)()


@pytest.fixture
def children(monkeypatch):
    started, start = [], subprocess.Popen

    def recorded(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recorded)
    monkeypatch.setattr(system, "_peak_with_child", 0)
    return started


def warming_up(folder, threads=2, memory=1024 * MB):
    job = SimpleNamespace(threads=SimpleNamespace(count=threads), budget=Budget.added(memory), scratch=folder)
    job.store = SimpleNamespace(segments=[SimpleNamespace(has_values=False)])
    job.solver, job.penalty = "prox-qn", Penalty(l1=1)
    return compile_ahead.compiling_ahead(job, np.float32)


def test_the_second_process_does_its_work_and_is_counted(tmp_path, children):
    with warming_up(tmp_path):
        compile_in("ooc.methods.prox_qn.pack")
        compile_in("ooc.methods.prox_qn.products")
        (child,) = children
        assert child.wait() == 0
    assert system.peak_resident_bytes() > system._memory()[1] + 64 * MB


def test_it_ends_with_the_warm_up_however_that_ends(tmp_path, children):
    with pytest.raises(KeyboardInterrupt), warming_up(tmp_path):
        compile_in("ooc.methods.prox_qn.pack")
        raise KeyboardInterrupt
    assert children[0].poll() not in (None, 0)


@pytest.mark.parametrize(
    ("module", "limits"),
    [
        ("ooc.losses.tree", {}),
        *(("ooc.methods.prox_qn.pack", less) for less in ({"threads": 1}, {"memory": 400 * MB})),
    ],
)
def test_it_needs_work_to_do_and_a_thread_and_memory(tmp_path, children, module, limits):
    with warming_up(tmp_path, **limits):
        compile_in(module)
    assert children == []
