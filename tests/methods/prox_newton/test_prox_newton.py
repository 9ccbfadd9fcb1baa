"""--solver prox-newton, against dense numpy and scikit-learn."""

import dataclasses
import functools
import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from ooc.methods.label_blocks import time_limit
from ooc.methods.protocol import Stopping
from ooc.methods.prox_newton import matrix, plan, source
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.sizes import MB
from tests.methods.label_blocks import fitter, shaped, text, with_ones
from tests.methods.problems import make

L1, WEAK, ELASTIC = Penalty(l1=1.0), Penalty(l1=0.1), Penalty(l1=0.4, l2=0.3)
SPILLED = {"run_nonzeros": 700, "matrix_room": 0, "copy_room": 0}
losses = pytest.mark.parametrize("kind", ["logistic", "ovr-hinge"])


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    solve = fitter(tmp_path_factory)

    def fit(dense, penalty=L1, stopping=None, start=None, observer=None, folder=None, plan=None, **options):
        options.setdefault("solver", "prox-newton")
        return solve(dense, penalty, stopping, start, observer, folder, plan, **options)

    return fit


def many(kind="logistic"):
    """Enough labels for a common start, and a last block of three."""
    return text(kind, 300, 51)


@functools.cache
def without_a_label(kind):
    """The last label's rows have weight 0."""
    dense = text(kind, 120, 11)
    return dataclasses.replace(dense, weights=dense.weights * ~dense.truth[:, -1])


def assert_solved(found, dense, penalty, gap=3e-3):
    assert found.converged and 0 <= found.gap <= gap
    assert found.objective == pytest.approx(dense.objective(found.w, penalty), rel=2e-6)


@functools.cache
def optimum_of(kind, l1, l2):
    return with_ones(make(kind)).optimum(Penalty(l1=l1, l2=l2))


@pytest.mark.parametrize("penalty", [L1, WEAK, ELASTIC], ids=["l1", "weak", "elastic"])
@pytest.mark.parametrize("kind", ["logistic", "binary", "multilabel", "ovr-hinge"])
def test_the_optimum_lies_between_the_bound_and_the_objective(fit, kind, penalty):
    optimum, found = optimum_of(kind, penalty.l1, penalty.l2), fit(make(kind), penalty, bias=True)
    assert_solved(found, with_ones(make(kind)), penalty)
    assert found.lower_bound <= optimum * (1 + 1e-7) and optimum * (1 - 1e-6) <= found.objective <= optimum * (1 + 1e-4)
    for steps in (1, 2, 4):
        early = fit(make(kind), penalty, Stopping(max_iter=steps), bias=True)
        assert early.iterations <= steps and 0 < early.lower_bound <= optimum * (1 + 1e-7)


@losses
def test_tfidf_with_a_bias_reaches_the_optimum_of_scikit_learn(fit, kind):
    dense, penalty = text(kind, 120, 11), Penalty(l1=0.25)
    scaled = with_ones(dense, TfidfTransformer(sublinear_tf=True).fit_transform(dense.x).toarray())
    found = fit(dense, penalty, Stopping(gap=1e-9), scale="tfidf", bias=True, precise=True)
    settings = {"C": 4, "fit_intercept": False, "tol": 1e-6, "max_iter": 2000, "random_state": 0}
    peer = (
        LinearSVC(penalty="l1", dual=False)
        if kind == "ovr-hinge"
        else LogisticRegression(l1_ratio=1, solver="liblinear")
    )
    with warnings.catch_warnings(action="ignore"):
        expected = np.vstack(
            [peer.set_params(**settings).fit(scaled.x, y, dense.weights).coef_ for y in dense.truth.T]
        ).T
    assert_solved(found, scaled, penalty, 1e-9)
    assert found.objective == pytest.approx(scaled.objective(expected, penalty), rel=1e-6)
    assert found.lower_bound <= scaled.objective(expected, penalty) * (1 + 1e-8)  # an idf is kept as a float32


@losses
@pytest.mark.parametrize("penalty", [L1, ELASTIC], ids=["l1", "elastic"])
def test_an_intercept_is_not_penalised(fit, kind, penalty):
    dense = without_a_label(kind)
    found = fit(dense, penalty, Stopping(gap=1e-8), intercept=True, precise=True)
    loss, gradient = with_ones(dense).loss(found.w)
    w, slope = found.w[:-1], gradient[:-1] + penalty.l2 * found.w[:-1]
    assert found.converged and found.gap <= 1e-8
    assert found.objective == pytest.approx(loss + penalty.l1 * abs(w).sum() + penalty.l2 / 2 * (w**2).sum())
    assert abs(gradient[-1]).max() < 1e-3 and abs(slope + penalty.l1 * np.sign(w))[w != 0].max() < 1e-3
    assert abs(slope).max() < penalty.l1 + 1e-3
    never = dense.weights @ dense.truth == 0
    assert never.any() and (found.w[-1, never] == -1000).all()
    for steps in (1, 3, None):
        assert 0 < fit(dense, penalty, Stopping(max_iter=steps), intercept=True).lower_bound <= found.objective
    assert fit(dense, penalty, start=found.blocks, intercept=True).iterations <= 1


@pytest.mark.parametrize(
    "options",
    [{"scale": "idf"}, {"scale": "maxabs", "class_weight": "balanced"}, {"valid_fraction": 0.3, "scale": "standard"}],
    ids=str,
)
def test_it_solves_the_problem_that_prox_qn_does(fit, options):
    ours, other = (fit(text("logistic", 240, 19), solver=solver, **options) for solver in ("auto", "prox-qn"))
    assert ours.solver == "prox-newton" and ours.objective == pytest.approx(other.objective, rel=1e-4)
    assert ours.lower_bound <= other.objective and other.lower_bound <= ours.objective


def test_auto_leaves_few_labels_to_prox_qn_and_other_models_are_refused(fit):
    assert fit(make("logistic"), solver="auto").solver == "prox-qn"
    with pytest.raises(UsageError, match=r"can't train a softmax model\. Use --solver prox-qn"):
        fit(make("softmax"))
    with pytest.raises(UsageError, match="needs --l1, alone or with --l2"):
        fit(make("logistic"), Penalty(l1=1, group=1))


def test_of_equal_columns_only_one_has_weights_under_l1_alone(fit):
    alone, elastic = (fit(make("multilabel"), penalty).w for penalty in (WEAK, ELASTIC))
    assert alone[0].any() != alone[1].any()
    np.testing.assert_allclose(elastic[0], elastic[1], atol=0.05)


def test_large_values_are_solved_in_float64(fit):
    dense = dataclasses.replace(make("logistic"), x=make("logistic").x * 2.0**20)
    assert_solved(fit(dense, L1), dense, L1)


@losses
@pytest.mark.parametrize(
    "changes",
    [SPILLED, SPILLED | {"matrix_room": 9000, "copy_room": 3000}, {"lanes": 4}, {"capacity": 500}],
    ids=["on scratch", "partly held", "narrow", "crowded"],
)
def test_a_tight_plan_reaches_the_same_optimum(fit, kind, changes, monkeypatch):
    monkeypatch.setattr(matrix, "MOVED_NONZEROS", 300)
    dense = text(kind, 240, 19)
    found, ample = fit(dense, plan=changes, bias=True), fit(dense, bias=True)
    assert_solved(found, with_ones(dense), L1)
    assert found.objective == pytest.approx(ample.objective, rel=1e-4)
    assert found.bytes_read > ample.bytes_read or "run_nonzeros" not in changes
    assert found.nonzeros == np.count_nonzero(found.w)


def test_a_crowded_block_is_halved_until_its_columns_fit(fit, monkeypatch):
    sizes, advance = [], source.ProxNewton.advance

    def watched(self, overdue):
        sizes.append(self.working.weights.shape)
        return advance(self, overdue)

    monkeypatch.setattr(source.ProxNewton, "advance", watched)
    dense = text("logistic", 240, 19)
    start = fit(dense, WEAK).blocks
    for given_start in (None, start):
        sizes.clear()
        assert_solved(fit(dense, WEAK, start=given_start, plan={"capacity": 600}), dense, WEAK)
        assert 300 < max(columns * width for columns, width in sizes) <= 600


def test_pruning_is_measured_in_the_scaled_problem_and_spares_the_intercept(fit):
    dense = text("ovr-hinge", 240, 19)
    whole, pruned = (fit(dense, scale="maxabs", intercept=True, prune=prune) for prune in (None, 1.1))
    kept = np.abs(whole.w) * np.append(dense.x.max(axis=0), np.inf)[:, None] > 1.1
    assert len(kept[-1]) < kept.sum() < np.count_nonzero(whole.w) and pruned.objective == whole.objective
    np.testing.assert_array_equal(pruned.w, whole.w * kept)


@settings(max_examples=4)
@given(st.sampled_from([Penalty(l1=0.05), Penalty(l1=30.0), Penalty(l1=0.01, l2=1.0)]), st.floats(-3, 3))
def test_any_start_leads_to_the_optimum(fit, penalty, factor):
    dense = text("logistic", 240, 19)
    start = [dataclasses.replace(block, values=block.values * factor) for block in fit(dense, penalty).blocks]
    warm = fit(dense, start=start)
    assert_solved(warm, dense, L1)
    assert warm.objective == pytest.approx(fit(dense).objective, rel=1e-4)


def test_an_interrupted_solve_resumes_to_the_same_model(fit, tmp_path):
    whole, seen = fit(many()), []

    def interrupt(iteration):
        seen.append(iteration.objective)
        if iteration.nonzeros > whole.nonzeros * 0.7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(many(), observer=interrupt, folder=tmp_path)
    assert len(seen) > 10 and all(later <= earlier * (1 + 1e-6) for earlier, later in itertools.pairwise(seen))
    first = []
    resumed = fit(many(), folder=tmp_path, observer=first.append)
    np.testing.assert_array_equal(resumed.w, whole.w)
    assert first[0].nonzeros > whole.nonzeros * 0.7


def test_a_single_block_offers_its_weights_for_checkpoints(fit):
    dense, seen = make("multilabel"), []

    def observe(iteration):
        if iteration.weights is not None:
            seen.append(np.concatenate([block.values for block in iteration.weights()]))

    found = fit(dense, observer=observe)
    np.testing.assert_array_equal(seen[-1], np.concatenate([block.values for block in found.blocks]))


@losses
@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"solver": "dual", "bias": True}], ids=str)
def test_labels_that_the_time_limit_leaves_unsolved_still_get_a_model(fit, kind, options, monkeypatch):
    """By this clock every block takes seconds, so only the first is solved."""
    ticks = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: float(next(ticks)))
    monkeypatch.setattr(time_limit, "_FEWEST_WEIGHTS", 8)
    dense, penalty = many(kind), Penalty(l1=0.2, l2=0.2)
    found = fit(dense, penalty, Stopping(max_time=1e-3), **options)
    assert not found.converged and found.stop_reason.startswith("reached --max-time")
    problem = with_ones(dense) if options else dense
    rare = np.argsort(-dense.truth.sum(axis=0), kind="stable")[16:]
    assert ((problem.x @ found.w)[:, rare] < 0).mean() > 0.9 and np.count_nonzero(found.w[:, rare], axis=0).max() <= 8
    if "solver" not in options:  # the dual's objective is then an estimate
        free = found.w[-1] * bool(options)
        expected = problem.objective(found.w, penalty) - 0.2 * abs(free).sum() - 0.1 * free @ free
        assert found.objective == pytest.approx(expected, rel=1e-4)
        again = fit(dense, penalty, Stopping(max_time=1e-3), start=found.blocks, **options)
        np.testing.assert_array_equal(again.w[:, rare], found.w[:, rare])
        assert again.objective < found.objective


def test_a_gap_below_rounding_ends_the_solve(fit):
    found = fit(make("logistic"), L1, Stopping(gap=1e-30))
    assert not found.converged and found.gap < 1e-4 and found.iterations < 200


def test_the_plan_spills_columns_then_narrows_blocks_then_refuses():
    def planned(*shape):
        return plan.plan_columns(shaped(*shape), 40, False, np.float32, Budget(512 * MB), 300 * MB)

    small, full, long = planned(10**5, 10**7, 10**5), planned(2 * 10**5, 10**9, 10**6), planned(10**6, 10**8, 10**5)
    assert (small.lanes, small.run_nonzeros, full.lanes) == (16, 0, 16) and full.run_nonzeros and long.lanes < 16
    assert all(own.block_bytes <= own.room for own in (small, full, long))
    with pytest.raises(
        BudgetError, match=r"too little for --solver prox-newton.*Use --memory \d+MB, or --solver prox-qn"
    ):
        planned(10**8, 10**9, 10**5)
