import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.penalties.base import Groups, Penalty
from tests.methods.problems import prox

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
