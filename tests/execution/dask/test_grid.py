"""Every method that uses workers, and --auto, on a cluster."""

import numpy as np
import pytest

from ooc.registry import METHODS
from tests.methods.grid import METHOD_CASES, Case, answers, make_store, sequences

CASES = [case for case in METHOD_CASES if METHODS[case.method].uses_workers] + [Case(None, {})]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.method or "auto")
def test_workers_reach_the_model_of_one_process_and_keep_a_warm_start(case, scheduler, tmp_path):
    store, here, there = make_store(tmp_path / "store", case, sequences()), tmp_path / "here", tmp_path / "there"
    alone, shared = case.train(store, here, tol=1e-3), case.train(store, there, tol=1e-3, scheduler=scheduler)
    assert shared.converged and (case.method is None or shared.objective == pytest.approx(alone.objective, rel=2e-3))
    assert np.mean(answers(there, store) == answers(here, store)) > 0.97
    case.train(store, there, tol=1e-3, scheduler=scheduler, warm_start=there, max_time=1e-9, force=True)
    assert np.mean(answers(there, store) == answers(here, store)) > 0.97
