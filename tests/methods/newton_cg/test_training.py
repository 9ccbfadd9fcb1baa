import contextlib
import dataclasses
import shutil
import types

import numpy as np
import pytest

from ooc.methods.newton_cg import plan as dense_plan
from ooc.methods.newton_cg import products as dense_products
from ooc.methods.newton_cg import shard as dense_shard
from ooc.methods.newton_cg import vectors as dense_vectors
from ooc.methods.protocol import Stopping
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.sizes import GB
from ooc_ingest.store import open_store
from tests.methods.newton_cg.problems import KINDS, ROWS, Reference, data_of
from tests.methods.problems import make_engine

L2 = Penalty(l2=0.5)
solvers = pytest.mark.parametrize("solver", ["newton-cg", "prox-qn"])
_OPTIMA = {}


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    return {kind: data_of(kind).write(folder / kind) for kind in KINDS}


@pytest.fixture
def engine_for(stores, tmp_path):
    with contextlib.ExitStack() as stack:

        def engine_for(kind, memory=64 * GB, **options):
            store = stack.enter_context(open_store(stores[kind]))
            engine = make_engine(store, penalty=L2, model=KINDS[kind][0], memory=memory, scratch=tmp_path, **options)
            return stack.enter_context(engine)

        yield engine_for


@pytest.fixture
def shrink(monkeypatch):
    """Makes blocks, reads and tiles tiny, and returns a function that overrides parts of the plan."""
    monkeypatch.setattr(dense_vectors, "BLOCK_NUMBERS", 60)
    monkeypatch.setattr(dense_vectors, "BLOCK_COLUMNS", 9)
    monkeypatch.setattr(dense_products, "READ_NONZEROS", 50)
    monkeypatch.setattr(dense_shard, "block_rows", lambda width: 12)
    make = dense_plan.DensePlan.make

    def override(**fields):
        monkeypatch.setattr(dense_plan.DensePlan, "make", lambda *given: dataclasses.replace(make(*given), **fields))

    return override


def check_optimal(kind, engine, solution, tol=1e-4):
    reference = Reference(data_of(kind), engine.job.header, L2.l2)
    optimum = _OPTIMA[kind] = _OPTIMA.get(kind) or reference.optimum()
    assert solution.converged
    assert reference.value(solution.weights()) == pytest.approx(solution.objective, rel=tol / 100)
    assert solution.objective == pytest.approx(optimum, rel=tol)
    assert optimum * (1 - 100 * tol) < solution.lower_bound <= optimum * (1 + 1e-14)
    return reference.table(solution.weights())


@solvers
@pytest.mark.parametrize("kind", KINDS)
def test_reaches_the_optimum(kind, solver, engine_for):
    engine, trace = engine_for(kind, solver=solver), []
    solution = engine.solve(L2, Stopping(), observer=trace.append)
    table = check_optimal(kind, engine, solution)
    assert solution.nonzeros == np.count_nonzero(table) <= engine.job.parameters
    assert solution.features_kept == engine.job.store.features
    assert [step.iteration for step in trace] == list(range(1, solution.iterations + 1))
    assert sum(step.bytes_read for step in trace) == solution.bytes_read >= 8 * engine.job.store.nonzeros * len(trace)
    assert (np.diff([step.objective for step in trace]) <= 0).all()


@solvers
@pytest.mark.parametrize("kind", ["binary", "softmax", "tree", "chain", "label pairs"])
def test_files_threads_and_the_cache_do_not_change_the_model(kind, solver, engine_for, shrink, tmp_path):
    tables, files = [], []
    for room, cached_rows, threads in ((GB, ROWS, 1), (0, 50, 2), (GB, 0, 3)):
        shrink(group_rows=30, vector_room=room, index_room=room, cached_rows=cached_rows)
        engine = engine_for(kind, solver=solver, threads=threads)
        solution = engine.solve(L2, Stopping(), observer=lambda _: files.append(len(list(tmp_path.iterdir()))))
        tables.append(check_optimal(kind, engine, solution))
        del solution
        assert (files[-1] > 6) == (room == 0)
        assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(tables[0], tables[1])
    np.testing.assert_array_equal(tables[0], tables[2])


def test_without_the_cache_the_columns_are_read_more_often(engine_for):
    engines = (engine_for("chain", solver="newton-cg", cache_marginals=cache) for cache in (True, False))
    kept, again = (engine.solve(L2, Stopping()) for engine in engines)
    assert (kept.objective, kept.evaluations) == (again.objective, again.evaluations)
    assert kept.bytes_read < again.bytes_read


@solvers
@pytest.mark.parametrize("precise", [True, False])
def test_a_tiny_gap_is_certified_in_float64_even_if_float32_came_first(solver, precise, engine_for):
    engine = engine_for("softmax", solver=solver, precise=precise)
    solution = engine.solve(L2, Stopping(gap=1e-11))
    check_optimal("softmax", engine, solution, 1e-10)
    assert solution.gap <= 1e-11


@solvers
def test_a_gap_below_rounding_ends_unconverged(solver, engine_for):
    solution = engine_for("softmax", solver=solver, precise=True).solve(L2, Stopping(gap=1e-30))
    assert not solution.converged and "rounding" in solution.stop_reason and solution.gap < 1e-12


@solvers
@pytest.mark.parametrize("kind", ["softmax", "label pairs"])
def test_scaled_columns_and_held_out_rows(kind, solver, engine_for, shrink):
    shrink(group_rows=50)
    engine, data = engine_for(kind, solver=solver, scale="maxabs", valid_fraction=0.3), data_of(kind)
    draws = np.concatenate([segment.targets().draws for segment in engine.job.store.segments])
    reference = Reference(data, engine.job.header, L2.l2, 1 / abs(data.x).max(axis=0), data.weights * (draws >= 0.3))
    solution = engine.solve(L2, Stopping())
    assert solution.objective == pytest.approx(reference.optimum(), rel=1e-4)
    assert reference.value(solution.weights()) == pytest.approx(solution.objective, rel=1e-6)

    strangers = WeightBlock(np.array([1, 2**62 + 1], np.uint64), np.arange(3), np.zeros(2, np.uint32), np.ones(2))
    warm = engine.solve(L2, Stopping(tol=1e-2), start=lambda: [strangers, *solution.weights()])
    assert warm.evaluations == 1
    assert warm.objective == pytest.approx(solution.objective, rel=1e-6)


@solvers
def test_limits_leave_the_best_point_so_far(solver, engine_for):
    engine, seen = engine_for("chain", solver=solver), []
    reference = Reference(data_of("chain"), engine.job.header, L2.l2)
    solution = engine.solve(
        L2, Stopping(max_iter=2), observer=lambda step: seen.append(reference.value(step.weights()))
    )
    assert (solution.converged, solution.iterations, solution.stop_reason) == (False, 2, "reached --max-iter 2")
    assert seen[0] > seen[1] == reference.value(solution.weights()) == pytest.approx(solution.objective)
    assert engine.solve(L2, Stopping(max_time=0)).stop_reason == "reached --max-time"


def test_too_small_a_scratch_disk_is_refused(engine_for, shrink, monkeypatch):
    shrink(vector_room=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: types.SimpleNamespace(free=100))
    with pytest.raises(StorageError, match="Give --scratch a larger disk"):
        engine_for("chain")
