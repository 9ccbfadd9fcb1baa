"""--solver dual for the flat models, against dense numpy, scikit-learn and the primal solvers."""

import contextlib
import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from ooc.methods.dual_cd import in_memory, plan, trainer
from ooc.methods.label_blocks import finished
from ooc.methods.protocol import Stopping
from ooc.penalties.base import Penalty
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.sizes import GB, MB
from tests.methods.label_blocks import fitter, shaped, text, with_ones
from tests.methods.problems import make

L2, WEAK, ELASTIC = Penalty(l2=1.0), Penalty(l2=0.02), Penalty(l1=0.4, l2=0.3)
KINDS = ["softmax", "logistic", "binary", "multilabel", "ovr-hinge"]
layouts = pytest.mark.parametrize("loads", [0, 3], ids=["in memory", "streamed"])


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    solve = fitter(tmp_path_factory)

    def fit(dense, penalty=L2, stopping=None, start=None, observer=None, folder=None, loads=0, lanes=None, **options):
        changes = {"row_blocks": loads} | ({"lanes": lanes} if lanes else {})
        dual = options.setdefault("solver", "dual") == "dual"
        return solve(dense, penalty, stopping, start, observer, folder, changes if dual else {}, **options)

    return fit


def assert_certified(found, dense, penalty, tol=1e-4):
    assert found.converged and found.gap <= tol
    assert found.objective == pytest.approx(dense.objective(found.w, penalty), rel=tol / 20)


@layouts
@pytest.mark.parametrize("penalty", [L2, WEAK, ELASTIC], ids=["l2", "weak", "elastic"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_lies_between_the_bound_and_the_objective(fit, kind, penalty, loads):
    dense, optimum = with_ones(make(kind)), optimum_of(kind, penalty.l1, penalty.l2)
    found = fit(make(kind), penalty, bias=True, loads=loads)
    assert_certified(found, dense, penalty)
    assert found.lower_bound <= optimum * (1 + 2e-6) and optimum <= found.objective * (1 + 2e-6)


@functools.cache
def optimum_of(kind, l1, l2):
    return with_ones(make(kind)).optimum(Penalty(l1=l1, l2=l2))


@layouts
@pytest.mark.parametrize("kind", ["softmax", "logistic", "ovr-hinge"])
def test_tfidf_with_a_bias_gives_the_weights_of_scikit_learn(fit, kind, loads):
    dense = text(kind, 240, 19)
    scaled = with_ones(dense, TfidfTransformer(sublinear_tf=True).fit_transform(dense.x).toarray())
    found = fit(dense, L2, Stopping(tol=1e-10), scale="tfidf", bias=True, precise=True, loads=loads)
    peer = (LinearSVC if kind == "ovr-hinge" else LogisticRegression)(fit_intercept=False, tol=1e-9, max_iter=10_000)
    truths = [dense.truth.argmax(axis=1)] if kind == "softmax" else dense.truth.T
    expected = np.vstack([peer.fit(scaled.x, truth, dense.weights).coef_ for truth in truths]).T
    assert found.converged and found.gap <= 1e-10
    np.testing.assert_allclose(found.w, expected, atol=3e-4)


@pytest.mark.parametrize(
    "options", [{"scale": "idf"}, {"scale": "maxabs", "class_weight": "balanced"}, {"valid_fraction": 0.3}], ids=str
)
def test_it_solves_the_problem_that_newton_cg_does(fit, options):
    dual, primal = (fit(text(), L2, Stopping(gap=1e-5), solver=solver, **options) for solver in ("dual", "newton-cg"))
    assert dual.objective == pytest.approx(primal.objective, rel=2e-5)
    np.testing.assert_allclose(dual.w, primal.w, atol=0.1)


@layouts
@pytest.mark.parametrize("lanes", [1, 2, 4, 8])
def test_narrow_blocks_reach_the_same_optimum(fit, lanes, loads):
    dense = text("ovr-hinge", 120, 11)
    found = fit(dense, lanes=lanes, loads=loads, bias=True)
    assert_certified(found, with_ones(dense), L2)
    assert found.objective == pytest.approx(fit(dense, bias=True).objective, rel=1e-4)


def test_a_store_sorted_by_label_takes_about_as_many_passes_streamed_as_in_memory(fit):
    held, streamed = (fit(text(), Penalty(l2=0.3), loads=loads, bias=True) for loads in (0, 8))
    assert_certified(streamed, with_ones(text()), Penalty(l2=0.3))
    assert streamed.evaluations <= 1.3 * held.evaluations


def test_sweeps_grow_with_the_root_of_the_condition_number(fit):
    strong, weak = (fit(make("ovr-hinge"), Penalty(l2=l2)) for l2 in (0.3, 0.003))
    assert weak.converged and weak.iterations < 30 * strong.iterations


@pytest.mark.parametrize("kind", ["softmax", "logistic", "ovr-hinge"])
def test_momentum_converges_where_rows_conflict_and_the_penalty_is_weak(fit, kind):
    """Extrapolated probabilities go below 0, and others round to it."""
    dense, penalty = text(kind, 240, 19), Penalty(l2=0.003)
    dense = dataclasses.replace(dense, x=np.vstack([dense.x[:-40], dense.x[:40]]))
    assert_certified(fit(dense, penalty), dense, penalty)


@layouts
def test_threads_and_spilling_do_not_change_the_model(fit, loads, monkeypatch):
    alone = fit(text(), loads=loads, scale="tfidf")
    np.testing.assert_array_equal(fit(text(), loads=loads, scale="tfidf", threads=3).w, alone.w)
    monkeypatch.setattr(finished, "MERGED_WEIGHTS", 200)
    monkeypatch.setattr(finished, "_RUNS_A_RANGE", 1)
    np.testing.assert_array_equal(fit(text(), loads=loads, scale="tfidf").w, alone.w)
    planned = plan.plan_dual
    monkeypatch.setattr(trainer, "plan_dual", lambda *given: tight(planned(*given)))
    monkeypatch.setattr(finished, "_STRIDE", 16)
    spilled = fit(text(), loads=loads, scale="tfidf")
    np.testing.assert_array_equal(spilled.w, alone.w)
    assert spilled.objective == alone.objective and len(spilled.blocks) > 10
    assert spilled.nonzeros == np.count_nonzero(alone.w) and spilled.features_kept == alone.w.any(axis=1).sum()


def tight(own):
    return dataclasses.replace(own, room=own.block_bytes)


def test_dask_workers_reach_the_same_model(fit):
    from ooc.execution.dask.connection import open_cluster

    with open_cluster(2, None, Budget(24 * GB), 2) as cluster:
        for loads in (0, 3):
            here = fit(text(), loads=loads, bias=True)
            np.testing.assert_array_equal(fit(text(), loads=loads, bias=True, cluster=cluster).w, here.w)
        warm = [fit(text(), Penalty(l2=0.5), start=here.blocks, bias=True, cluster=own).w for own in (cluster, None)]
        np.testing.assert_array_equal(*warm)
        lasso = [fit(text(labels=51), Penalty(l1=1), solver="prox-newton", cluster=own).w for own in (cluster, None)]
        np.testing.assert_array_equal(*lasso)


@layouts
def test_pruning_is_measured_in_the_scaled_problem(fit, loads):
    whole, pruned = (fit(text(), loads=loads, scale="maxabs", prune=prune) for prune in (None, 0.05))
    kept = np.abs(whole.w) * text().x.max(axis=0)[:, None] > 0.05
    assert 0 < kept.sum() < np.count_nonzero(whole.w) and pruned.objective == whole.objective
    np.testing.assert_array_equal(pruned.w, whole.w * kept)


@layouts
@pytest.mark.parametrize("kind", ["softmax", "logistic", "ovr-hinge"])
def test_a_warm_start_takes_fewer_sweeps(fit, kind, loads):
    dense, penalty = text(kind, 240, 19), Penalty(l2=0.2)
    cold = fit(dense, penalty, loads=loads, bias=True)
    warm = fit(dense, penalty, start=cold.blocks, loads=loads, bias=True)
    assert_certified(warm, with_ones(dense), penalty)
    assert warm.iterations < 0.75 * cold.iterations


@layouts
@pytest.mark.parametrize("penalty", [WEAK, Penalty(l2=30.0), ELASTIC], ids=["weaker", "stronger", "elastic"])
def test_any_start_leads_to_the_optimum(fit, penalty, loads):
    dense = text("ovr-hinge", 120, 11)
    start = fit(dense, valid_fraction=0.3, prune=0.1, bias=True).blocks
    warm = fit(dense, penalty, start=start, loads=loads, bias=True)
    assert_certified(warm, with_ones(dense), penalty)
    assert warm.objective == pytest.approx(fit(dense, penalty, bias=True).objective, rel=1e-4)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1), st.booleans())
def test_an_interrupted_solve_resumes_from_its_whole_blocks(fit, tmp_path_factory, place, cut):
    folder, whole = tmp_path_factory.mktemp("solve"), fit(text(), lanes=8)

    def interrupt(iteration):
        if iteration.nonzeros > whole.nonzeros * 0.7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(text(), observer=interrupt, folder=folder, lanes=8)
    data = bytearray((folder / "journal").read_bytes())
    at = int(place * len(data))
    data[at:] = b"" if cut or at == len(data) else bytes([data[at] ^ 1]) + data[at + 1 :]
    (folder / "journal").write_bytes(data)
    resumed = fit(text(), folder=folder, lanes=8)
    np.testing.assert_array_equal(resumed.w, whole.w)
    assert resumed.objective == whole.objective


def test_finished_blocks_are_not_solved_again(fit, tmp_path, monkeypatch):
    solved, solve = [], in_memory.MemoryRows.solve

    def counted(self, task, listener):
        solved.append(task.blocks[0][0])
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(self, task, listener)

    monkeypatch.setattr(in_memory.MemoryRows, "solve", counted)
    with contextlib.suppress(KeyboardInterrupt):
        fit(text(), folder=tmp_path / "solve")
    assert fit(text(), folder=tmp_path / "solve").converged
    assert len(solved) == 4 and solved[2] == solved[3]


@layouts
@pytest.mark.parametrize("kind", ["softmax", "ovr-hinge"])
def test_limits_leave_a_model_for_every_label(fit, kind, loads):
    dense = dataclasses.replace(text(kind), weights=np.ones(480))
    few = fit(dense, WEAK, Stopping(max_iter=6), loads=loads)
    assert (few.converged, few.stop_reason, few.iterations) == (False, "reached --max-iter 6", 6)
    assert few.objective == pytest.approx(dense.objective(few.w, WEAK), rel=1e-5)
    assert few.lower_bound <= fit(dense, WEAK).objective
    hurried = fit(dense, L2, Stopping(max_time=1e-6), loads=loads)
    assert not hurried.converged and hurried.stop_reason.startswith("reached --max-time")
    assert (
        hurried.w.any(axis=0).all()
        and ((dense.x @ hurried.w).argmax(axis=1) == dense.truth.argmax(axis=1)).mean() > 0.4
    )


def test_a_tolerance_below_rounding_ends_the_solve(fit):
    found = fit(make("softmax"), L2, Stopping(tol=1e-30), bias=True)
    assert found.gap < 1e-5 and found.iterations < 2000


def test_the_observer_sees_the_objective_fall_to_the_solution(fit):
    seen = []
    found = fit(text(), observer=seen.append)
    objectives = [iteration.objective for iteration in seen]
    assert len(seen) >= 3 and objectives == sorted(objectives, reverse=True)
    assert (objectives[-1], seen[-1].lower_bound) == pytest.approx((found.objective, found.lower_bound))


def test_standard_scaling_takes_the_columns_sums(fit):
    dense = make("logistic")
    dual, primal = (fit(dense, scale="standard", solver=solver) for solver in ("dual", "newton-cg"))
    assert dual.objective == pytest.approx(primal.objective, rel=2e-4)


def test_the_plan_streams_rows_then_narrows_blocks_then_refuses():
    def planned(store, loss="ovr-hinge"):
        return plan.plan_dual(store, loss, 40, store.features, np.float32, Budget(512 * MB), 300 * MB)

    small, long, wide = (
        planned(shaped(10**5 * k**2, 10**7 * k**2, f)) for k, f in ((1, 10**4), (9, 10**6), (9, 4 * 10**6))
    )
    assert not small.row_blocks
    assert long.row_blocks and long.lanes == 16 and wide.row_blocks and wide.lanes < 16
    assert all(own.block_bytes <= own.room for own in (small, long, wide))
    with pytest.raises(BudgetError, match=r"too little for --solver dual.*Use --memory \d+MB, or --model ovr-hinge"):
        planned(shaped(10**6, 10**8, 4 * 10**6), "softmax")
