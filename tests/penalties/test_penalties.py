import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.penalties.base import Groups, Penalty
from ooc.solvers.sparse import inner
from ooc.solvers.sparse.curvature import MEMORY, SIGNS, History
from tests.objectives.problems import prox

strengths = st.sampled_from([0.0, 0.3, 2.0])
penalties = st.builds(Penalty, l1=strengths, l2=strengths, group=strengths, linf=strengths)
seeds = st.integers(0, 2**32)


def groups_of(count, size, free):
    """With `free`, the second is unpenalised."""
    groups = Groups.even(count, size)
    groups.free[size : 2 * size] = free
    return groups


def free_prox(v, penalty, groups):
    return np.where(groups.free, v.ravel(), prox(v, penalty).ravel())


@given(free=st.booleans(), penalty=penalties, seed=seeds, size=st.integers(1, 9))
def test_a_proximal_point_is_optimal(free, penalty, seed, size):
    random = np.random.default_rng(seed)
    v, groups = np.round(random.normal(size=3 * size) * 8) / 4, groups_of(3, size, free)  # with ties and zeros
    steps = np.repeat(random.uniform(0.1, 2, 3), size)
    x = penalty.prox(v, groups, steps)
    slope = (x - v) / steps
    # -slope is a subgradient at x: the penalty lies above that plane, near x and far from it.
    for reach in (1e-4, 1e-2, 1):
        for move in reach * random.normal(size=(20, len(v))) * (random.random((20, len(v))) < 0.4):
            change = penalty.value(x + move, groups) - penalty.value(x, groups)
            assert change >= -slope @ move - 1e-12
            assert penalty.change(x, x + move, groups) == pytest.approx(change, abs=1e-11)
    np.testing.assert_allclose(penalty.violation(x, slope, groups), 0, atol=1e-9)


@given(free=st.booleans(), penalty=penalties, seed=seeds)
def test_the_violation_is_the_slope_of_a_tiny_proximal_step(free, penalty, seed):
    random = np.random.default_rng(seed)
    w, gradient = np.round(random.normal(size=(4, 3))), 2 * random.normal(size=(4, 3))
    groups = groups_of(4, 3, free)
    expected = (w.ravel() - free_prox(w - 1e-7 * gradient, penalty.times(1e-7), groups)) / 1e-7
    np.testing.assert_allclose(penalty.violation(w.ravel(), gradient.ravel(), groups), expected, atol=1e-4)


def history_of(random, steps, size=24):
    root = random.normal(size=(size, size))
    hessian, history = root @ root.T / size + 0.1 * np.eye(size), History()
    history.follow(np.full(size, -1))
    moves = random.normal(size=(steps, size))
    for move in moves:
        history.add(move, hessian @ move)
    return history, moves[-MEMORY:], hessian


@given(seed=seeds, steps=st.integers(1, 2 * MEMORY))
def test_the_compact_model_equals_the_bfgs_updates(seed, steps):
    random = np.random.default_rng(seed)
    history, moves, hessian = history_of(random, steps)
    diagonal, factors = history.model(random.uniform(0.5, 2, 24))
    expected = np.diag(diagonal)
    for s in moves:
        y, pushed = hessian @ s, expected @ s
        expected = expected + np.outer(y, y) / (s @ y) - np.outer(pushed, pushed) / (s @ pushed)
    np.testing.assert_allclose(np.diag(diagonal) + factors * SIGNS @ factors.T, expected, atol=2e-3)


@given(free=st.booleans(), penalty=penalties, seed=seeds, newton_steps=st.sampled_from([0, 10]))
def test_the_inner_solver_gains_most_of_what_the_model_offers(free, penalty, seed, newton_steps):
    random = np.random.default_rng(seed)
    model = history_of(random, 6)[0].model(np.repeat(random.uniform(0.5, 2, 8), 3))
    matrix, groups = np.diag(model.diagonal) + model.factors * SIGNS @ model.factors.T, groups_of(8, 3, free)
    w, gradient = np.round(random.normal(size=24)), 3 * random.normal(size=24)
    best, step = w, 1 / np.linalg.eigvalsh(matrix)[-1]
    for _ in range(200):
        best = free_prox((best - step * (gradient + matrix @ (best - w))).reshape(8, 3), penalty.times(step), groups)

    def gain(x):
        return -(gradient + matrix @ (x - w) / 2) @ (x - w) - penalty.change(w, x, groups)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inner, "_NEWTON_STEPS", newton_steps)
        found = inner.minimise(model, w, gradient, penalty, groups, random)
    assert gain(found) >= (0.99 if newton_steps else 0.8) * gain(best)
