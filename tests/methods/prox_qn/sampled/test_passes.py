"""The exact passes against dense numpy, and the sampled model against the loss."""

import gc
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc.data.spill import SpillBuffer
from ooc.methods.prox_qn.descent import Point
from ooc.methods.prox_qn.sampled import estimated_scan, exact_scan, shard
from ooc.methods.prox_qn.sampled.exact import Sample
from ooc.methods.prox_qn.sampled.leaves import Leaves
from ooc.penalties.base import Penalty
from tests.losses import reference
from tests.methods.prox_qn.sampled.wide import feature_numbers, make, objective_on, preorder

PENALTY = Penalty(l1=0.4, l2=0.01)
KINDS = [("tree", False), ("tree", True), ("softmax", False)]


def some_weights(wide, seed, size=1.0):
    """A few columns have weights on most nodes, and so get a row of the table."""
    random = np.random.default_rng(seed)
    chosen = random.random(wide.shape) < random.choice([0.03, 0.6], (wide.shape[0], 1))
    return chosen, size * random.normal(size=wide.shape) * chosen * (random.random(wide.shape) < 0.8)


def centre(objective, working, w):
    loss, gradient, _ = objective.evaluate(w)
    return Point(objective, PENALTY, working, w, loss, gradient=gradient)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_a_nodes_run_is_the_leaves_under_it(seed, nodes):
    parent = preorder(np.random.default_rng(seed), nodes)
    leaves, under = Leaves.of(parent), [[] for _ in parent]
    for leaf, node in enumerate(leaves.node):
        while node >= 0:
            under[node].append(leaf)
            node = parent[node]
    assert under == [list(range(*run)) for run in zip(leaves.low, leaves.high, strict=True)]


@settings(max_examples=12)
@given(st.sampled_from(KINDS), st.integers(0, 1000), st.sampled_from([0, 1, 40]))
def test_the_loss_and_gradient_are_exact(stored, kind, seed, size):
    wide = make(*kind)
    chosen, w = some_weights(wide, seed, size)
    with objective_on(stored(*kind), wide, PENALTY, chosen) as (objective, _, places):
        loss, gradient, _ = objective.evaluate(w[places])
    assert loss == pytest.approx(wide.loss(w)[0], rel=1e-12)
    assert gradient == pytest.approx(wide.loss(w)[1][places], abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("room", [0, 1 << 30])
def test_the_exact_scan_finds_every_violator(stored, monkeypatch, kind, room):
    wide = make(*kind)
    chosen, w = some_weights(wide, 1)
    sizes = np.abs(wide.loss(w)[1]) * ~chosen
    with objective_on(stored(*kind), wide, PENALTY, chosen) as (objective, _, places):
        monkeypatch.setattr(objective, "spare", lambda _: SpillBuffer(objective.scratch, room))
        monkeypatch.setattr(exact_scan, "_COLUMN_BYTES", 0 if room else 1 << 30)  # or the columns would still be held
        entering = objective.scan(w[places], PENALTY, 10_000).entering
        found = {
            (feature_numbers(objective.store, entering.keys[[at]])[0], node)
            for at, node in enumerate(entering.positions)
        }
        assert found == set(zip(*np.nonzero(sizes > 0.95 * PENALTY.l1), strict=True))
        outside = objective.scan(w[places], PENALTY, 0).outside
    assert outside.gauge == pytest.approx(sizes.max() / PENALTY.l1)
    assert outside.squares == pytest.approx((np.maximum(sizes - PENALTY.l1, 0) ** 2).sum())


def test_samples_average_to_the_probabilities(stored, monkeypatch):
    monkeypatch.setattr(shard, "_DRAWS", 12)
    wide = make("softmax")
    chosen, w = some_weights(wide, 2)
    onehot = wide.truth[:, None] == np.arange(wide.shape[1])
    expected = (reference.flat("softmax", wide.x @ w, onehot, np.ones(len(onehot)))[1] + onehot) * (wide.weights > 0)[
        :, None
    ]
    mean = np.zeros_like(expected)
    with objective_on(stored("softmax"), wide, PENALTY, chosen) as (objective, _, places):
        for _ in range(100):
            objective.evaluate(w[places])
            for segment, first, record in objective.runner.samples:
                sample = Sample(*record.get())
                rows = np.repeat(np.arange(len(sample.weights)), np.diff(sample.indptr))
                mean[objective.runner.first_rows[segment] + first + rows, sample.leaves] += sample.shares / 100
                assert len(sample.leaves) < 0.5 * expected[: len(sample.weights)].size
    deviation = np.sqrt(expected * 0.1 / 100)  # of a mean of 100 draws, with shares of 0.1 at most
    assert (np.abs(mean - expected) <= 5 * deviation + 1e-3).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_model_touches_the_loss_is_convex_and_has_its_own_gradient(stored, kind, monkeypatch):
    monkeypatch.setattr(shard, "_DRAWS", 12)  # The closeness of its curvature depends on the draws.
    wide = make(*kind)
    (chosen, w), random = some_weights(wide, 3), np.random.default_rng(0)
    with objective_on(stored(*kind), wide, PENALTY, chosen) as (objective, working, places):
        point = centre(objective, working, w[places])
        model = objective.model(point, 0.01)
        assert model.evaluate(point.w).loss == pytest.approx(point.loss)
        assert model.evaluate(point.w).gradient == pytest.approx(point.gradient, abs=1e-10)
        for size in (0.1, 0.7):
            x, y = point.w + size * random.normal(size=(2, len(point)))
            loss, gradient, _ = model.evaluate(x)
            assert model.evaluate(y).loss > loss + gradient @ (y - x)
            ahead, behind = (model.evaluate(x + step * (y - x)).loss for step in (1e-6, -1e-6))
            assert (ahead - behind) / 2e-6 == pytest.approx(gradient @ (y - x), rel=1e-5)
        move = 0.1 * random.normal(size=len(point))
        rises = [one.evaluate(point.w + move).loss - point.loss - point.gradient @ move for one in (model, objective)]
    assert rises[0] == pytest.approx(rises[1], rel=0.35)


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimated_scan_finds_the_strong_violators(stored, kind):
    wide = make(*kind)
    chosen, w = some_weights(wide, 4)
    sizes = np.abs(wide.loss(w)[1]) * ~chosen
    with objective_on(stored(*kind), wide, PENALTY, chosen) as (objective, working, places):
        point = centre(objective, working, w[places])
        entering = objective.model(point, 0).propose(point.w, working, PENALTY, 10_000)
        found = np.zeros_like(chosen)
        for at, node in enumerate(entering.positions):
            found[feature_numbers(objective.store, entering.keys[[at]]), node] = True
    assert not (found & chosen).any()
    assert found[sizes > 1].mean() > 0.98 and found[sizes < 0.1].mean() < 0.05


def test_a_run_with_too_many_results_keeps_its_strongest(stored, monkeypatch):
    wide, found = make("softmax"), []
    chosen, w = some_weights(wide, 4)
    for most in (1 << 16, 30):
        monkeypatch.setattr(estimated_scan, "_RUN_RESULTS", most)
        with objective_on(stored("softmax"), wide, PENALTY, chosen & False) as (objective, working, places):
            model = objective.model(centre(objective, working, w[places]), 0)
            entering = model.propose(w[places], working, PENALTY, 21)
            found.append(sorted(zip(entering.keys, entering.positions, strict=True)))
    assert len(found[0]) == 21 and found[0] == found[1]


def test_an_error_in_the_estimated_scan_comes_out_alone(stored, monkeypatch):
    wide = make("softmax")
    chosen, w = some_weights(wide, 4)
    monkeypatch.setattr(sys, "unraisablehook", (unraised := []).append)
    with objective_on(stored("softmax"), wide, PENALTY, chosen) as (objective, working, places):
        model = objective.model(centre(objective, working, w[places]), 0)
        monkeypatch.setattr(estimated_scan, "_scan_run", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.propose(w[places], working, PENALTY, 10)
    gc.collect()
    assert not unraised
