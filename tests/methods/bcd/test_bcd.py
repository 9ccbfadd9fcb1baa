"""Block coordinate descent under the engine."""

import gc
import re

import numpy as np
import pytest

from ooc.methods.bcd import columns
from ooc.methods.protocol import Stopping
from ooc.penalties.base import Penalty
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.sizes import GB, MB, parse_size
from ooc_ingest.store import open_store
from tests.ingest.store.building import batch_of, write_store
from tests.methods.problems import make_engine

PENALTY = Penalty(l1=0.2, group=1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(300, 40)) * (random.random((300, 40)) < 0.2) * np.geomspace(0.1, 10, 40)
    labels = (matrix @ random.normal(size=(40, 20)) + random.normal(size=(300, 20))).argmax(axis=1)
    batch = batch_of(matrix, labels, weights=random.choice([0.5, 1, 2], 300))
    with open_store(write_store(tmp_path_factory.mktemp("bcd") / "store", [batch], rows=70)) as opened:
        yield opened


def solve(store, scratch, solver, observer=None, tol=1e-4, **options):
    options = {"model": "hinge", "scale": "maxabs", "memory": 16 * GB, "valid_fraction": 0.1} | options
    with make_engine(store, penalty=PENALTY, scratch=scratch, solver=solver, **options) as engine:
        return engine.solve(PENALTY, Stopping(tol=tol), observer=observer)


@pytest.mark.parametrize("solver", ["bcd", "bcd-random"])
@pytest.mark.parametrize("model", ["hinge", "softmax", "logistic", "ovr-hinge"])
def test_it_descends_to_the_optimum_across_segments(store, tmp_path, model, solver):
    values = []
    found = solve(store, tmp_path, solver, lambda iteration: values.append(iteration.objective), model=model)
    optimum = solve(store, tmp_path, "prox-qn", model=model, tol=1e-7, precise=True).objective
    assert found.converged and found.lower_bound <= optimum and found.objective == pytest.approx(optimum, rel=1e-4)
    assert np.diff(values).max() <= 1e-6 * optimum


def test_columns_in_scratch_files_give_the_same_result(store, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_RUN_NONZEROS", 200)
    held, files = solve(store, tmp_path, "bcd"), []
    spill = columns.SpillBuffer
    monkeypatch.setattr(
        columns, "SpillBuffer", type("Full", (spill,), {"room": property(lambda _: 0, lambda *_: None)})
    )
    spilled = solve(store, tmp_path, "bcd", lambda _: files.append(len(list(tmp_path.iterdir()))))
    assert (spilled.objective, spilled.iterations) == (held.objective, held.iterations)
    gc.collect()
    assert max(files) > 5 and not list(tmp_path.iterdir())


def test_the_seed_decides_the_order(store, tmp_path):
    first, again, other = (solve(store, tmp_path, "bcd-random", seed=seed).objective for seed in (1, 1, 2))
    assert first == again != other


def test_scores_that_do_not_fit_are_refused_with_a_budget_that_does(tmp_path, monkeypatch):
    monkeypatch.setattr("ooc_ingest.base.system.resident_bytes", lambda: 150 * MB)
    batch = batch_of(np.ones((30_000, 1)), np.arange(30_000) % 3000)
    with open_store(write_store(tmp_path / "store", [batch])) as wide:

        def start(solver, memory):
            with make_engine(wide, penalty=PENALTY, scratch=tmp_path, model="hinge", solver=solver, memory=memory):
                pass

        with pytest.raises(BudgetError, match=r"30,000 rows by 3,000 labels.*--solver prox-qn") as refusal:
            start("bcd", 384 * MB)
        start("prox-qn", 384 * MB)
        enough = parse_size(re.search(r"Use --memory (\w+)", str(refusal.value))[1])
        start("bcd", enough)
        assert enough < 768 * MB
