"""The lower bound is a proof at any point, and close where a run stops."""

import functools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc.methods.prox_qn import epochs
from ooc.methods.prox_qn.descent import Point
from ooc.methods.prox_qn.dual_point import tighten
from ooc.methods.prox_qn.optimality import lower_bound
from ooc.methods.prox_qn.protocol import Evaluation
from ooc.methods.prox_qn.step.solver import ProxQN
from ooc.penalties.base import Groups, Outside, Penalty
from tests.methods.problems import make, solve, write
from tests.penalties.test_penalties import penalties, seeds


def known_optimum(dense, penalty, random):
    """An objective, and a point that is exactly its optimum: a linear term cancels the violation there."""
    best = dense.prox(random.normal(size=dense.shape), penalty).ravel()
    groups = Groups.even(*dense.shape)
    tilt = penalty.violation(best, dense.loss(best.reshape(dense.shape))[1].ravel(), groups)

    def evaluate(w, curvature=False):
        # The square keeps the tilted loss above 0, as a loss must be.
        loss, gradient = dense.loss(w.reshape(dense.shape))
        move = w - best - tilt
        return Evaluation(loss + move @ move / 2, gradient.ravel() + move, np.full(len(w), 4.0))

    objective = SimpleNamespace(evaluate=evaluate, groups=groups, units=np.ones(len(best)), rounding=lambda _: 1e-12)
    return objective, best


@settings(max_examples=60)
@given(
    penalty=penalties,
    seed=seeds,
    distance=st.sampled_from([0, 1e-3, 0.1, 3]),
    kind=st.sampled_from(["softmax", "hinge"]),
)
def test_the_bound_never_passes_the_optimum_and_tightening_never_loses(penalty, seed, distance, kind):
    random = np.random.default_rng(seed)
    objective, best = known_optimum(make(kind), penalty, random)
    optimum = objective.evaluate(best).loss + penalty.value(best, objective.groups)
    point = Point(objective, penalty, None, best + distance * random.normal(size=len(best)))
    point.refresh()
    value, bound = point.value, lower_bound(point, Outside())
    assert bound <= optimum * (1 + 1e-12)
    if penalty.named and not distance:
        assert bound == pytest.approx(optimum, rel=1e-6)

    tighten(point, ProxQN(0), 1e-3, 8, bool)
    found = objective.evaluate(point.w)
    np.testing.assert_allclose([point.loss, *point.gradient], [found.loss, *found.gradient], atol=1e-9)
    assert point.value <= value * (1 + 1e-12) and bound <= lower_bound(point, Outside()) <= optimum * (1 + 1e-12)


@pytest.mark.parametrize("penalty", [Penalty(l1=0.5, l2=1e-5), Penalty(group=1)])
def test_frequent_columns_leave_a_gap_that_tightening_closes(tmp_path, monkeypatch, penalty):
    dense = make("softmax", rows=2000, features=40, density=0.3)
    dense = replace(dense, x=1.0 * (dense.x > 0) + 2 * (np.arange(40) < 20))
    run = functools.partial(solve, write(dense, tmp_path), dense, penalty)
    usual, found = run()[0], {}
    for share in (0, 1):
        monkeypatch.setattr(epochs, "_TIGHTENING_SHARE", share)
        found[share], w = run()
    assert found[1].objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)
    assert found[1].gap <= 1e-2 < found[0].gap
    assert usual.gap < found[0].gap / 2 and usual.evaluations <= 1.35 * found[0].evaluations
