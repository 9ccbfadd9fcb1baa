"""Prox-QN's model and inner solver, in blocks, against dense matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.methods.prox_qn.blocks import lend
from ooc.methods.prox_qn.descent import Point
from ooc.methods.prox_qn.protocol import Evaluation
from ooc.methods.prox_qn.step import chunks, inner
from ooc.methods.prox_qn.step.curvature import SIGNS, History
from ooc.methods.prox_qn.step.history_kernels import MEMORY, RANK
from ooc.methods.prox_qn.step.solver import ProxQN
from ooc.penalties.base import Groups, Penalty
from tests.penalties.test_penalties import free_prox, groups_of, penalties, seeds

sizes = st.sampled_from([7, 100])


def attach(blocks, size, groups, penalty=None, w=None, gradient=None):
    zeros = np.zeros(len(groups.free))
    w, gradient = (zeros if array is None else array for array in (w, gradient))
    objective = SimpleNamespace(groups=groups, units=zeros + 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ooc.methods.prox_qn.blocks.CHUNK", size)
        blocks.attach(Point(objective, penalty or Penalty(), None, w, 0, 0, gradient, zeros))
    return blocks


def joined(blocks, name):
    return np.hstack([block[name] for block in blocks.blocks])


def remember(random, blocks, shape, count):
    """A history of steps on a random quadratic, with the steps and its Hessian."""
    root, history, moves = random.normal(size=(24, 24)), History(), random.normal(size=(count, 24))
    hessian = root @ root.T / 24 + 0.1 * np.eye(24)
    lend(blocks.blocks, given=shape)
    for block in blocks.blocks:
        block["history"] = np.zeros((RANK, block.size), np.float32)
    history.reshape(blocks, lambda block: block["given"])
    for step in moves:
        lend(blocks.blocks, x=joined(blocks, "w") + step, new_gradient=joined(blocks, "gradient") + hessian @ step)
        history.add(blocks, step @ hessian @ step)
    return history, moves, hessian


def matrix_of(model, blocks):
    diagonal, table = model.scale * joined(blocks, "shape"), joined(blocks, "history")
    factors = np.vstack([table[:MEMORY] * diagonal, table[MEMORY:]]).T @ model.mixing
    return np.diag(diagonal) + factors * SIGNS @ factors.T


@given(seed=seeds, count=st.integers(1, 2 * MEMORY), size=sizes, reshaped=st.booleans())
def test_the_compact_model_is_the_bfgs_recursion(seed, count, size, reshaped):
    random, blocks = np.random.default_rng(seed), attach(chunks.Chunks(), size, Groups.even(8, 3))
    history, moves, hessian = remember(random, blocks, random.uniform(0.5, 2, 24), count)
    if reshaped:
        history.reshape(blocks, lambda block: 1 / block["shape"])
    model = history.model()
    expected = np.diag(model.scale * joined(blocks, "shape"))
    for s in moves[-MEMORY:]:
        y, pushed = hessian @ s, expected @ s
        expected = expected + np.outer(y, y) / (s @ y) - np.outer(pushed, pushed) / (s @ pushed)
    np.testing.assert_allclose(matrix_of(model, blocks), expected, atol=2e-3)


@given(seed=seeds, changes=st.integers(1, 3), ordered=st.booleans())
def test_the_history_follows_its_weights_through_changes_of_working_set(seed, changes, ordered):
    random, blocks = np.random.default_rng(seed), attach(chunks.Chunks(), 7, Groups.even(40, 1))
    for block in blocks.blocks:
        block["history"] = random.normal(size=(RANK, block.size)).astype(np.float32)
    expected = joined(blocks, "history")
    for _ in range(changes):
        kept = np.flatnonzero(np.append(True, random.random(expected.shape[1] - 1) < 0.8))
        sources = np.insert(kept, random.integers(len(kept) + 1, size=12) // 8 * 8, -1)
        sources = sources if ordered else random.permutation(sources)
        blocks.follow(sources)
        expected = expected[:, sources] * (sources >= 0)
    attach(blocks, 7, Groups.even(expected.shape[1], 1))
    if expected.any():
        np.testing.assert_array_equal(joined(blocks, "history"), expected)


@given(free=st.booleans(), penalty=penalties, seed=seeds, newton_steps=st.sampled_from([0, 10]), size=sizes)
def test_the_inner_solver_gains_most_of_what_the_model_offers(free, penalty, seed, newton_steps, size):
    random, groups = np.random.default_rng(seed), groups_of(8, 3, free)
    w, gradient = np.round(random.normal(size=24)), 3 * random.normal(size=24)
    blocks = attach(chunks.Chunks(), size, groups, penalty, w, gradient)
    model = remember(random, blocks, np.repeat(random.uniform(0.5, 2, 8), 3), 6)[0].model()
    matrix = matrix_of(model, blocks)
    best, step = w, 1 / np.linalg.eigvalsh(matrix)[-1]
    for _ in range(200):
        best = free_prox((best - step * (gradient + matrix @ (best - w))).reshape(8, 3), penalty.times(step), groups)

    def gain(x):
        return -(gradient + matrix @ (x - w) / 2) @ (x - w) - penalty.change(w, x, groups)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inner, "_NEWTON_STEPS", newton_steps)
        inner.minimise(model, blocks, random)
    assert gain(joined(blocks, "x")) >= (0.99 if newton_steps else 0.8) * gain(best)


def test_the_gram_matrix_that_is_kept_between_steps_is_the_one_summed_afresh(monkeypatch):
    random, size, minimise, kept = np.random.default_rng(0), 2500, inner.minimise, []
    mixed, pull = random.normal(size=(5, size)) / 10, random.normal(size=size)

    def evaluate(w, curvature=False):
        slope = w + 0.4 * (np.roll(w, 1) + np.roll(w, -1)) + mixed @ w @ mixed
        return Evaluation(w @ (slope / 2 - pull), slope - pull, 1 + (mixed**2).sum(axis=0) if curvature else None)

    def checked(model, blocks, random):
        if model.gram is not None:
            diagonal, table = model.scale * joined(blocks, "shape"), joined(blocks, "history")
            rows = np.vstack([table[:MEMORY] * diagonal, table[MEMORY:]])
            kept.append(model.gram)
            np.testing.assert_allclose(model.gram, rows * joined(blocks, "slopes") / diagonal @ rows.T, atol=1e-3)
        return minimise(model, blocks, random)

    monkeypatch.setattr(inner, "minimise", checked)
    monkeypatch.setattr("ooc.methods.prox_qn.blocks.CHUNK", 1300)
    objective = SimpleNamespace(
        evaluate=evaluate, groups=Groups.even(size, 1), units=np.ones(size), rounding=lambda _: 0
    )
    point, descent = Point(objective, Penalty(l1=0.5), None, np.zeros(size)), ProxQN(0)
    point.refresh()
    assert all(descent.step(point) for _ in range(20)) and len(kept) > 15
