import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.losses.base import Rows
from ooc.losses.chain.loss import Chain
from ooc.losses.hinge import RankingHinge
from ooc.losses.logistic import Logistic
from ooc.losses.ovr_hinge import OneVsRestHinge
from ooc.losses.softmax import Softmax
from ooc.losses.tree import Tree

FLAT = {
    "softmax": Softmax,
    "logistic": lambda labels: Logistic(labels, True),
    "ovr-hinge": lambda labels: OneVsRestHinge(labels, True),
    "hinge": RankingHinge,
}
CHAINS = {
    "chain": Chain,
    "chain without transitions": lambda labels: Chain(labels, transitions=False),
    "chain with label pairs": lambda labels: Chain(labels, edges=True),
    "chain with huge transitions": Chain,
}


def draw_case(kind, random, labels, lengths):
    count, classes = sum(lengths), np.arange(labels)
    if kind == "tree":
        parent = np.array([random.integers(max(-1, node - 4), node) for node in range(labels)], np.int32)
        classes = np.setdiff1d(classes, parent).astype(np.int32)
        loss = Tree(parent, classes)
    else:
        loss = (FLAT | CHAINS)[kind](labels)
    truth = np.eye(labels, dtype=bool)[random.choice(classes, count)]
    if kind in ("logistic", "ovr-hinge", "hinge"):
        truth ^= random.random(truth.shape) < 0.2
    weights = np.repeat(random.choice([0, 0.5, 1, 3], len(lengths)), lengths)
    ends = np.cumsum([5, *lengths] if loss.sequential else [], dtype=np.int64)
    rows = Rows(np.cumsum([0, *truth.sum(axis=1)]), np.nonzero(truth)[1].astype(np.int32), weights, ends)

    def normal(*shape):
        values = random.normal(size=shape).astype(np.float32).astype(float)
        return values * (np.arange(shape[-1]) % loss.span < labels)

    (scores, change), transitions = normal(2, count, loss.width), normal(2, loss.transition_rows, loss.span)
    if "huge" in kind:
        transitions[0, 0, 1] = -1000
    return loss, rows, 2 * scores, change, transitions


def product(loss, rows, scores, change, transitions, dtype):
    scores, change = scores.astype(dtype), change.astype(dtype)
    marginals, sums = np.full((len(scores), loss.marginal_width), np.nan, dtype), np.zeros_like(transitions[:1])
    padding = np.arange(loss.width) % loss.span >= loss.outputs
    scores[:, padding], change[:, padding] = 7, -7  # the products with the data leave anything there
    before = scores.copy()
    loss.prepare(scores, rows, transitions[0], marginals)
    np.testing.assert_array_equal(scores, before)
    loss.multiply(change, rows, transitions, marginals, sums)
    return change, sums


def differences(loss, rows, scores, change, transitions, step=1e-7):
    ends = []
    for move in (step, -step):
        residual, sums = scores + move * change, np.zeros_like(transitions[:1])
        loss.evaluate(residual, rows, transitions[0] + move * transitions[1], sums)
        ends.append((residual, sums))
    return [(up - down) / (2 * step) for up, down in zip(*ends, strict=True)]


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 2e-6)])
@pytest.mark.parametrize("kind", [*FLAT, "tree", *CHAINS])
@given(seed=st.integers(0, 2**32), labels=st.sampled_from([2, 3, 5, 16, 17, 33, 50]))
def test_products_match_finite_differences_of_the_gradient(kind, dtype, error, seed, labels):
    random = np.random.default_rng(seed)
    case = draw_case(kind, random, labels, random.integers(1, 9, size=5))
    for found, expected in zip(product(*case, dtype), differences(*case), strict=True):
        np.testing.assert_allclose(found, expected, atol=error * (1 + abs(expected).max(initial=0)))


@pytest.mark.parametrize("kind", ["chain", "chain with huge transitions"])
def test_a_sequence_of_100000_items_keeps_its_precision(kind):
    loss, rows, scores, change, transitions = draw_case(kind, np.random.default_rng(0), 3, [100_000])
    change[:, :3] += 5  # the change of a path's score then grows with its length
    case = loss, rows._replace(weights=np.ones(len(scores))), 5 * scores, change, transitions
    for found, expected in zip(product(*case, np.float32), differences(*case, step=1e-5), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3 * abs(expected).max())
