"""An unpenalised intercept, against dense numpy and scikit-learn."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from ooc.methods.intercept_start import FAR
from ooc.methods.protocol import Stopping
from ooc.penalties.base import Penalty
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.store import open_store
from tests.methods.problems import KINDS, Dense, engine_for, make, prox, solve, write

L1, L2, MIXED = Penalty(l1=0.7), Penalty(l2=0.5), Penalty(l1=0.3, l2=0.1, group=0.4, linf=0.5)


@dataclass
class WithIntercept(Dense):
    """The last column of x is all ones, and unpenalised."""

    def objective(self, w, penalty):
        rest = np.delete(w, self.x.shape[1] - 1, axis=0)
        by_group = penalty.group * np.linalg.norm(rest, axis=1) + penalty.linf * abs(rest).max(axis=1)
        return self.loss(w)[0] + penalty.l1 * abs(rest).sum() + penalty.l2 / 2 * (rest**2).sum() + by_group.sum()

    def prox(self, v, penalty):
        return np.where(np.arange(len(v))[:, None] == self.x.shape[1] - 1, v, prox(v, penalty))


def with_ones(dense):
    return WithIntercept(dense.kind, np.column_stack([dense.x, np.ones(len(dense.x))]), dense.truth, dense.weights)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return functools.cache(lambda kind: write(make(kind), tmp_path_factory.mktemp("store")))


@functools.cache
def optimum(kind, penalty):
    return with_ones(make(kind)).optimum(penalty)


CASES = [(kind, L2, solver) for kind in KINDS for solver in ("newton-cg", "prox-qn")]
CASES += [(kind, L1, "prox-qn") for kind in KINDS] + [(kind, MIXED, "prox-qn") for kind in ("softmax", "tree", "chain")]
CASES += [("hinge", MIXED, "bcd"), ("logistic", L1, "bcd"), ("softmax", L1, "bcd-random")]


@pytest.mark.parametrize(("kind", "penalty", "solver"), CASES)
def test_reaches_the_optimum_with_a_valid_bound(stored, kind, penalty, solver):
    dense, bounds = with_ones(make(kind)), []
    solution, w = solve(
        stored(kind), dense, penalty, observer=lambda now: bounds.append(now.lower_bound), solver=solver, intercept=True
    )
    assert solution.converged and solution.objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)
    assert solution.objective == pytest.approx(optimum(kind, penalty), rel=1e-4)
    assert solution.lower_bound > 0 and max([*bounds, solution.lower_bound]) <= optimum(kind, penalty)
    assert penalty.sparse or solution.gap <= 1e-4


@pytest.mark.parametrize("solver", ["newton-cg", "prox-qn"])
def test_the_bound_holds_after_any_number_of_iterations(stored, solver):
    dense, weak = with_ones(make("logistic")), Penalty(l2=30)
    for iterations in (1, 2, 4):
        stopping = Stopping(max_iter=iterations)
        solution, _ = solve(stored("logistic"), dense, weak, stopping, solver=solver, intercept=True)
        assert 0 < solution.lower_bound <= optimum("logistic", weak)


@pytest.mark.parametrize("kind", ["softmax", "binary"])
@pytest.mark.parametrize(("l1", "peer_solver"), [(0.0, "lbfgs"), (0.6, "saga")])
def test_equals_scikit_learn(stored, kind, l1, peer_solver):
    dense, penalty = make(kind), Penalty(l1=l1, l2=1 - l1)
    solution, w = solve(stored(kind), with_ones(dense), penalty, Stopping(gap=1e-9), precise=True, intercept=True)
    peer = LogisticRegression(C=1, solver=peer_solver, tol=1e-10, max_iter=100_000, **({"l1_ratio": l1} if l1 else {}))
    if l1 and peer.get_params().get("penalty") == "l2":  # before scikit-learn 1.8, l1_ratio isn't enough
        peer.set_params(penalty="elasticnet")
    peer.fit(dense.x, dense.truth.argmax(axis=1), dense.weights)
    w[-1] -= (w[-1] - peer.intercept_).mean() * (kind == "softmax")  # which adding a constant leaves as it is
    assert solution.gap <= 1e-9
    np.testing.assert_allclose(w, np.vstack([peer.coef_.T, peer.intercept_]), atol=1e-3)


@pytest.mark.parametrize("kind", ["softmax", "multilabel"])
@pytest.mark.parametrize("penalty", [L1, L2])
def test_a_label_without_rows_costs_nothing_and_comes_back_with_them(stored, tmp_path, kind, penalty):
    whole = make(kind)
    dense = replace(whole, weights=whole.weights * ~whole.truth[:, 0])
    solution, w = solve(write(dense, tmp_path), with_ones(dense), penalty, intercept=True)
    counted = dense.weights > 0
    others = with_ones(Dense(kind, dense.x[counted], dense.truth[counted, 1:], dense.weights[counted]))
    assert solution.converged and w[-1, 0] == pytest.approx(-FAR) and not w[:-1, 0].any()
    assert 0 < solution.lower_bound <= others.optimum(penalty) == pytest.approx(solution.objective, rel=1e-4)
    assert penalty.sparse or solution.gap <= 1e-4

    blocks = list(solution.weights())
    with open_store(stored(kind)) as store, engine_for(store, kind, penalty, tmp_path, intercept=True) as engine:
        assert engine.solve(penalty, Stopping(), lambda: blocks).objective == pytest.approx(
            optimum(kind, penalty), 1e-4
        )


@pytest.mark.parametrize("kind", ["hinge", "tree"])
def test_the_largest_penalty_leaves_only_the_intercept(stored, tmp_path, kind):
    with open_store(stored(kind)) as store, engine_for(store, kind, L1, tmp_path, intercept=True) as engine:
        factor = engine.largest_factor()
        for share, alone in ((1.01, True), (0.9, False), (1e6, True)):
            keys = [key for block in engine.solve(L1.times(factor * share), Stopping()).weights() for key in block.keys]
            assert (keys == [CONSTANT]) == alone


def test_the_dual_solver_refuses_it(stored):
    with pytest.raises(UsageError, match=r"--bias.*--solver newton-cg"):
        solve(stored("softmax"), make("softmax"), L2, solver="dual", intercept=True)
