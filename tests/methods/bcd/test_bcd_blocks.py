"""The kernels of one block's step, against the losses' definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.losses import scratch as kernels
from ooc.losses.softmax import Softmax
from ooc.methods.bcd.sweep import KINDS, _proximal_step, derivatives, remainder
from ooc.penalties.base import Groups, Penalty
from ooc.penalties.fused import FUSED
from tests.losses import reference
from tests.losses.test_losses import FLAT

cases = given(seed=st.integers(0, 10**6), labels=st.sampled_from([2, 5, 16, 35]), multilabel=st.booleans())


class Column:
    """A random column over 12 rows with random scores."""

    def __init__(self, kind, seed, labels, multilabel):
        self.kind, self.labels, self.random = kind, labels, np.random.default_rng(seed)
        random, padding = self.random, Softmax(labels).padding
        self.table = np.eye(labels, dtype=bool)[random.integers(labels, size=12)]
        if multilabel and kind != "softmax":
            self.table = random.random((12, labels)) < 1.5 / labels
        self.weights = random.choice([0, 0.5, 1, 3.0], 12)
        self.truth = (
            np.append(0, self.table.sum(axis=1).cumsum()),
            self.table.nonzero()[1].astype(np.int32),
            self.weights,
        )
        self.x = (random.normal(size=12) * (random.random(12) < 0.7)).astype(np.float32)
        self.entries = np.flatnonzero(self.x).astype(np.uint32), self.x[self.x != 0]
        self.scores = np.zeros((12, len(padding)))
        self.scores[:, :labels] = random.normal(size=(12, labels)) * random.choice([0.1, 2])
        self.lanes = np.arange(0, len(padding), 16)
        self.scratch = np.zeros((kernels.SCRATCH_ROWS, len(padding)))
        self.scratch[kernels.PADDING], self.scratch[kernels.SIGNS] = padding, 1

    def after(self, step):
        scores = self.scores[:, : self.labels] + np.outer(self.x, step)
        value, slope = reference.flat(self.kind, scores, self.table, self.weights)
        return value, self.x @ slope

    def true_remainder(self, step):
        value, gradient = self.after(0 * step)
        return self.after(step)[0] - value - gradient @ step


@pytest.mark.parametrize("kind", KINDS)
@cases
def test_derivatives_match_the_definition(kind, seed, labels, multilabel):
    column = Column(kind, seed, labels, multilabel)
    derivatives(KINDS.index(kind), column.entries, column.truth, column.scores, column.lanes, True, column.scratch)
    sums, gradient = column.scratch[:, :labels], column.after(np.zeros(labels))[1]
    np.testing.assert_allclose(sums[kernels.GRADIENT] + sums[kernels.TRUE_GRADIENT], gradient, atol=1e-9)
    bend = [(column.after(1e-8 * unit)[1] - gradient) @ unit / 1e-8 for unit in np.eye(labels)]
    np.testing.assert_allclose(sums[kernels.CURVATURE] + sums[kernels.TRUE_CURVATURE], bend, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@cases
def test_the_remainder_is_a_close_upper_bound(kind, seed, labels, multilabel):
    column = Column(kind, seed, labels, multilabel)
    for size in (0.003, 0.1, 5):
        column.scratch[kernels.STEP, :labels] = step = size * column.random.normal(size=labels)
        found = remainder(KINDS.index(kind), column.entries, column.truth, column.scores, column.lanes, column.scratch)
        true = column.true_remainder(step)
        assert true * (1 - 1e-6) - 1e-11 <= found <= true * 1.5 + 1e-11


@pytest.mark.parametrize("kind", KINDS)
@cases
def test_the_lipschitz_constant_bounds_the_steepest_direction(kind, seed, labels, multilabel):
    column = Column(kind, seed, labels, multilabel)
    column.scores[:] = 0  # where every one of these losses bends most
    packed = np.array([0, len(column.entries[0])]), *column.entries
    constant = FLAT[kind](labels).lipschitz_constants(packed, column.truth)
    hessian = [(column.after(1e-5 * unit)[1] - column.after(-1e-5 * unit)[1]) / 2e-5 for unit in np.eye(labels)]
    assert np.linalg.eigvalsh(hessian)[-1] <= constant[0] * (1 + 1e-5) + 1e-9


@given(st.integers(0, 10**6), st.tuples(*[st.sampled_from([0.0, 0.3, 2.0])] * 4))
def test_the_proximal_step_is_optimal_in_its_metric(seed, strengths):
    random, penalty = np.random.default_rng(seed), Penalty(**dict(zip(FUSED, strengths, strict=True)))
    w, gradient, moved = random.normal(size=(3, 7))
    metric = np.full(7, 1.7) if penalty.linf else np.exp(random.uniform(-5, 5, 7))
    _proximal_step(w, gradient, metric, penalty.strengths, moved)
    violation = penalty.violation(moved, gradient + metric * (moved - w), Groups.even(1, 7))
    assert np.abs(violation).max() < 1e-7
