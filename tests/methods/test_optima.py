"""Every loss x penalty x solver, against an independent solver."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from ooc.methods.dual_cd.method import DualCoordinateDescent
from ooc.methods.protocol import Stopping
from ooc.penalties.base import Penalty
from ooc.training.choices import choose_methods
from ooc_ingest.base.errors import BudgetError, DataError, UsageError
from ooc_ingest.store import open_store
from tests.methods.problems import KINDS, engine_for, make, solve, write

SPARSE = {
    "l1": Penalty(l1=0.7),
    "group": Penalty(group=1.2),
    "linf": Penalty(linf=2),
    "l1+group": Penalty(l1=0.4, group=0.7),
}
PENALTIES = {
    **SPARSE,
    **{f"{name}+l2": Penalty(**penalty.named, l2=0.5) for name, penalty in SPARSE.items()},
    "l2": Penalty(l2=0.5),
    "all": Penalty(l1=0.3, l2=0.1, group=0.4, linf=0.5),
}


def solvers(kind, penalty):
    if not penalty.sparse:
        return ["newton-cg", "prox-qn"]
    return ["prox-qn"] if kind in ("tree", "chain") else ["prox-qn", "bcd", "bcd-random"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return functools.cache(lambda kind, **sizes: write(make(kind, **sizes), tmp_path_factory.mktemp("store")))


@functools.cache
def optimum(kind, penalty):
    return make(kind).optimum(penalty)


@pytest.mark.parametrize(
    ("kind", "name", "solver"),
    [(kind, name, solver) for kind in KINDS for name in PENALTIES for solver in solvers(kind, PENALTIES[name])],
)
def test_reaches_the_optimum_of_an_independent_solver(stored, kind, name, solver):
    dense, penalty = make(kind), PENALTIES[name]
    solution, w = solve(stored(kind), dense, penalty, solver=solver)
    assert solution.converged
    assert solution.objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)
    assert solution.objective == pytest.approx(optimum(kind, penalty), rel=1e-4)
    assert 0 < solution.lower_bound <= optimum(kind, penalty)


@pytest.mark.parametrize("kind", ["softmax", "tree", "chain"])
@pytest.mark.parametrize("name", ["l1", "l1+l2", "l1+group", "linf", "all"])
def test_a_gap_is_certified_with_precision_rising_as_needed(stored, kind, name):
    solution, _ = solve(stored(kind), make(kind), PENALTIES[name], Stopping(gap=1e-8))
    assert solution.converged
    assert solution.gap <= 1e-8
    assert solution.objective == pytest.approx(optimum(kind, PENALTIES[name]), rel=1e-7)


@pytest.mark.parametrize("kind", ["softmax", "binary"])
def test_equals_scikit_learn(stored, kind):
    dense, penalty = make(kind), Penalty(l1=0.6, l2=0.4)
    _, w = solve(stored(kind), dense, penalty, Stopping(gap=1e-10), precise=True)
    peer = LogisticRegression(C=1, l1_ratio=0.6, solver="saga", fit_intercept=False, tol=1e-10, max_iter=100_000)
    if "penalty" in peer.get_params() and peer.penalty == "l2":  # before scikit-learn 1.8, l1_ratio isn't enough
        peer.set_params(penalty="elasticnet")
    peer.fit(dense.x, dense.truth.argmax(axis=1), dense.weights)
    np.testing.assert_allclose(w, peer.coef_.T, atol=1e-4)


@pytest.mark.parametrize("kind", ["softmax", "hinge", "tree", "multilabel"])
@pytest.mark.parametrize("scale", ["maxabs", "idf"])
def test_scales_and_class_weights_define_the_problem_that_is_solved(stored, kind, scale):
    dense, penalty = make(kind), Penalty(l1=0.7)
    solution, w = solve(stored(kind), dense, penalty, scale=scale, class_weight="balanced")
    rows, labels = dense.truth.shape
    idf = 1 + np.log((1 + rows) / (1 + (dense.x != 0).sum(axis=0)))
    factors = idf if scale == "idf" else 1 / abs(dense.x).max(axis=0)
    balance = dense.truth @ (dense.weights.sum() / (labels * (dense.weights @ dense.truth))) / dense.truth.sum(axis=1)
    same = replace(dense, x=dense.x * factors, weights=dense.weights * balance)
    assert solution.objective == pytest.approx(same.objective(w / factors[:, None], penalty), rel=1e-6)
    assert solution.lower_bound <= same.optimum(penalty) == pytest.approx(solution.objective, rel=1e-4)


@pytest.mark.parametrize("kind", ["softmax", "hinge", "tree", "chain"])
@pytest.mark.parametrize("name", SPARSE)
def test_the_largest_penalty_is_the_least_that_gives_zero(stored, tmp_path, kind, name):
    penalty = SPARSE[name]
    with open_store(stored(kind)) as store, engine_for(store, kind, penalty, tmp_path) as engine:
        factor = engine.largest_factor()
        assert engine.solve(penalty.times(factor * 1.001), Stopping()).nonzeros == 0
        assert engine.solve(penalty.times(factor * 0.95), Stopping()).nonzeros > 0


@pytest.mark.parametrize("size", [2.0**-14, 2.0**20])
def test_the_size_of_the_values_does_not_matter(tmp_path, size):
    dense = replace(make("softmax"), x=make("softmax").x * size)
    solution, _ = solve(write(dense, tmp_path), dense, SPARSE["l1"].times(size))
    assert solution.objective == pytest.approx(optimum("softmax", SPARSE["l1"]), rel=1e-4)


@pytest.mark.parametrize("name", ["l1", "l2"])
def test_values_whose_squares_would_overflow_are_refused(tmp_path, name):
    dense = replace(make("softmax"), x=make("softmax").x * 1e20)
    with pytest.raises(DataError, match="--values log"):
        solve(write(dense, tmp_path), dense, PENALTIES[name])


@pytest.mark.parametrize(
    ("kind", "penalty", "options", "expected"),
    [
        ("chain", {"l2": 1}, {}, ["l-bfgs", "newton-cg"]),  # its values are of any size
        ("chain", {"l2": 1}, {"scale": "maxabs"}, ["dual-chain", "l-bfgs", "newton-cg"]),
        ("chain", {"l2": 1}, {"scale": "maxabs", "intercept": True}, ["l-bfgs", "newton-cg"]),
        ("softmax", {"l1": 1, "l2": 1}, {"bias": True}, ["dual-cd", "prox-qn"]),
        ("softmax", {"l1": 20, "l2": 1}, {}, ["prox-qn"]),
        ("softmax", {"group": 1, "l2": 1}, {}, ["prox-qn"]),
        ("softmax", {"l2": 1}, {}, ["dual-cd", "newton-cg"]),
        ("softmax", {"l2": 0.001}, {}, ["newton-cg"]),
        ("hinge", {"l2": 1}, {}, ["newton-cg"]),
    ],
)
def test_auto_picks_by_loss_penalty_and_data(stored, tmp_path, kind, penalty, options, expected):
    with open_store(stored(kind)) as store, engine_for(store, kind, Penalty(**penalty), tmp_path, **options) as engine:
        job = replace(engine.job, solver="auto")
        assert [method.name for method in choose_methods(job)] == expected
        assert "l-bfgs" not in [method.name for method in choose_methods(replace(job, parameters=1 << 40))]


def test_auto_falls_back_if_the_dual_does_not_fit(stored, tmp_path, monkeypatch):
    def refuse(method, job):
        raise job.budget.refusal(1, "for the dual")

    monkeypatch.setattr(DualCoordinateDescent, "trainer", refuse)
    with open_store(stored("softmax")) as store:
        with engine_for(store, "softmax", PENALTIES["l2"], tmp_path, solver="auto") as engine:
            assert engine.job.solver == "newton-cg"
        with pytest.raises(BudgetError, match="for the dual"):
            engine_for(store, "softmax", PENALTIES["l2"], tmp_path, solver="dual")


def test_rows_without_any_feature_give_the_zero_model_or_a_clear_error(tmp_path):
    dense = replace(make("softmax"), x=0 * make("softmax").x)
    path = write(dense, tmp_path)
    assert solve(path, dense, SPARSE["l1"])[0].objective == pytest.approx(dense.weights.sum() * np.log(4))
    with pytest.raises(DataError, match="no row has a feature"):
        solve(path, dense, PENALTIES["l2"])


def test_groups_of_one_are_the_lasso(stored):
    penalties = Penalty(l1=0.7), Penalty(group=0.7), Penalty(linf=0.7)
    values = [solve(stored("binary"), make("binary"), penalty)[0].objective for penalty in penalties]
    assert values == pytest.approx([values[0]] * 3, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "name", "solver", "remedy"),
    [
        ("softmax", "l1", "newton-cg", "prox-qn"),
        ("chain", "group", "bcd", "prox-qn"),
        ("hinge", "l2", "bcd", "newton-cg"),
        ("hinge", "l2", "dual", "newton-cg"),
        ("softmax", "l1", "dual", "prox-qn"),
        ("softmax", "group+l2", "dual", "prox-qn"),
    ],
)
def test_a_pairing_that_cannot_work_names_one_that_can(stored, kind, name, solver, remedy):
    with pytest.raises(UsageError, match=f"--solver {remedy}"):
        solve(stored(kind), make(kind), PENALTIES[name], solver=solver)


@pytest.mark.parametrize("name", ["l1", "group"])
def test_a_scan_is_given_up_soon_after_the_time_limit(stored, monkeypatch, name):
    dense, stopping = make("softmax"), Stopping(max_time=1e-9)
    monkeypatch.setattr("ooc.methods.prox_qn.epochs._LEAST_GRACE", 1e3)
    assert solve(stored("softmax"), dense, SPARSE[name], stopping)[0].lower_bound > 0
    monkeypatch.setattr("ooc.methods.prox_qn.epochs._LEAST_GRACE", 0.0)
    solution, w = solve(stored("softmax"), dense, SPARSE[name], stopping)
    assert (solution.converged, solution.lower_bound) == (False, 0) and "--max-time" in solution.stop_reason
    assert solution.objective == pytest.approx(dense.objective(w, SPARSE[name]), rel=1e-6)
