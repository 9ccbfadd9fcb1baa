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
from ooc.simd import padded
from tests.losses import reference

seeds = st.integers(0, 2**32)
sizes = st.sampled_from([0.0, 1.0, 8.0, 1e4])
precisions = pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-5), (np.float64, 1e-12)])
FLAT = {
    "softmax": Softmax,
    "logistic": lambda labels: Logistic(labels, True),
    "ovr-hinge": lambda labels: OneVsRestHinge(labels, True),
    "hinge": RankingHinge,
}


def rows_of(truth, weights, ends=()):
    indptr = np.concatenate([[0], np.cumsum(truth.sum(axis=1))])
    return Rows(indptr, np.nonzero(truth)[1].astype(np.int32), weights, np.array(ends, np.int64))


def run(loss, scores, rows, dtype=np.float64, transitions=None):
    """`scores` is [rows, tables, outputs]; so is the residual."""
    tile = np.zeros((*scores.shape[:2], loss.span), dtype)
    tile[..., : loss.outputs] = scores
    table, sums = np.zeros((loss.transition_rows, loss.span)), np.zeros((2, loss.transition_rows, loss.span))
    table[:, : loss.outputs] = 0 if transitions is None else transitions
    value = loss.evaluate(tile.reshape(len(tile), -1), rows, table, sums)
    assert not tile[..., loss.outputs :].any()
    return value, tile[..., : loss.outputs], sums[..., : loss.outputs]


def draw(random, size, shape):
    return (size * random.normal(size=shape)).astype(np.float32).astype(float)


def random_tree(random, nodes):
    parent = np.array([random.integers(max(-1, node - 4), node) for node in range(nodes)], np.int32)
    return parent, np.setdiff1d(np.arange(nodes), parent).astype(np.int32)


@precisions
@pytest.mark.parametrize("kind", FLAT)
@given(seed=seeds, labels=st.integers(2, 50), size=sizes)
def test_flat_losses_follow_their_definitions(kind, dtype, error, seed, labels, size):
    random = np.random.default_rng(seed)
    scores, weights = draw(random, size, (9, labels)), random.choice([0, 0.5, 1, 3], 9)
    truth = np.eye(labels, dtype=bool)[random.integers(labels, size=9)]
    if kind != "softmax":
        truth ^= random.random(truth.shape) < 0.2
    value, residual, _ = run(FLAT[kind](labels), scores[:, None], rows_of(truth, weights), dtype)
    expected, slope = reference.flat(kind, scores, truth, weights)
    assert value == pytest.approx(expected, rel=error, abs=error)
    np.testing.assert_allclose(residual[:, 0], slope, atol=error * (1 + abs(slope).max()))


@precisions
@given(seed=seeds, nodes=st.integers(2, 70), rows=st.integers(1, 40), size=sizes)
def test_tree_equals_listing_every_leaf(dtype, error, seed, nodes, rows, size):
    random = np.random.default_rng(seed)
    parent, leaves = random_tree(random, nodes)
    scores, weights = draw(random, size, (rows, nodes)), random.choice([0, 0.5, 1, 3], rows)
    truth = random.choice(leaves, rows)
    loss = Tree(parent, leaves)
    value, residual, _ = run(loss, scores[:, None], rows_of(np.eye(nodes, dtype=bool)[truth], weights), dtype)
    expected, slope = reference.tree(parent, scores, truth, weights)
    assert value == pytest.approx(expected, rel=error, abs=10 * error)
    np.testing.assert_allclose(residual[:, 0], slope, atol=error * (3 + size))


@precisions
@pytest.mark.parametrize("edges", [False, True])
@given(seed=seeds, labels=st.sampled_from([2, 3, 5, 17, 33]), size=sizes, transition_size=sizes)
def test_chain_equals_listing_every_path(edges, dtype, error, seed, labels, size, transition_size):
    random = np.random.default_rng(seed)
    lengths = random.integers(1, 6 if labels < 10 else 3, size=4)
    ends, rows = np.concatenate([[0], np.cumsum(lengths)]), lengths.sum()
    scores = draw(random, size, (rows, 1 + labels * edges, labels))
    transitions = draw(random, transition_size, (labels, labels))
    truth, weights = random.integers(labels, size=rows), np.repeat(random.choice([0, 0.5, 2], 4), lengths)
    told = rows_of(np.eye(labels, dtype=bool)[truth], weights, ends + 7)
    value, residual, sums = run(Chain(labels, edges=edges), scores, told, dtype, transitions)

    steps = transitions + (scores[:, 1:] if edges else np.zeros((rows, 1, 1)))
    expected, by_score, by_edge = reference.chain(scores[:, 0], steps, truth, ends, weights)
    error *= 1 + size + transition_size
    assert value == pytest.approx(expected, abs=10 * error)
    np.testing.assert_allclose(residual[:, 0], by_score, atol=error)
    np.testing.assert_allclose(sums[0], by_edge.sum(axis=0), atol=error)
    if edges:
        np.testing.assert_allclose(residual[:, 1:], by_edge, atol=error)
    variance = abs(by_edge) * (1 - abs(by_edge) / np.maximum(weights, 1e-9)[:, None, None])
    np.testing.assert_allclose(sums[1], variance.sum(axis=0), atol=10 * error)


@precisions
@given(seed=seeds, labels=st.sampled_from([2, 3, 5, 17]), share=st.floats(0, 1), transition_size=sizes | st.just(2.0))
def test_scores_on_some_label_pairs_equal_listing_every_path(dtype, error, seed, labels, share, transition_size):
    random, loss = np.random.default_rng(seed), Chain(labels, edges=True)
    count = random.choice([3, 40])  # many go side by side
    lengths = random.integers(1, 6 if labels < 5 else 4 if labels < 10 else 3, size=count)
    ends, rows = np.concatenate([[0], np.cumsum(lengths)]), lengths.sum()
    size = np.repeat(random.choice([1, 6, 300], count, p=[0.9, 0.07, 0.03]), lengths)[:, None]  # 300: the log domain
    previous, label = np.divmod(random.permutation(labels**2)[: max(int(share * labels**2), 1)], labels)
    scores, listed = draw(random, 8, (rows, loss.span)), draw(random, size, (rows, padded(len(label))))
    transitions, sums = draw(random, transition_size, (labels, loss.span)), np.zeros((2, labels, loss.span))
    truth, weights = random.integers(labels, size=rows), np.repeat(random.choice([0, 0.5, 2], count), lengths)
    steps = np.tile(transitions[:, :labels], (rows, 1, 1))
    steps[:, previous, label] += listed[:, : len(label)]
    expected, by_score, by_edge = reference.chain(scores[:, :labels], steps, truth, ends, weights)

    scores, listed, cells = scores.astype(dtype), listed.astype(dtype), (previous * loss.span + label).astype(np.uint32)
    told = rows_of(np.eye(labels, dtype=bool)[truth], weights, ends + 7)
    value = loss.evaluate_cells(scores, listed, cells, told, transitions, sums)
    error *= 1 + size.max() + transition_size
    assert value == pytest.approx(expected, abs=10 * error)
    np.testing.assert_allclose(scores, np.pad(by_score, [(0, 0), (0, loss.span - labels)]), atol=error)
    np.testing.assert_allclose(listed[:, : len(label)], by_edge[:, previous, label], atol=error)
    np.testing.assert_allclose(sums[0, :, :labels], by_edge.sum(axis=0), atol=error)
    variance = abs(by_edge) * (1 - abs(by_edge) / np.maximum(weights, 1e-9)[:, None, None])
    np.testing.assert_allclose(sums[1, :, :labels], variance.sum(axis=0), atol=10 * error)


@pytest.mark.parametrize(("size", "transition_size"), [(1, 1), (4, 1), (1, 500)])
def test_a_long_sequence_with_label_pairs_is_stable(size, transition_size):
    random = np.random.default_rng(0)
    scores, transitions = draw(random, size, (3000, 4, 3)), draw(random, transition_size, (3, 3))
    scores[:, 0] *= 32
    truth = random.integers(3, size=len(scores))
    told = rows_of(np.eye(3, dtype=bool)[truth], np.ones(len(scores)), [0, len(scores)])
    value, residual, sums = run(Chain(3, edges=True), scores, told, np.float32, transitions)
    steps, alpha = scores[1:, 1:] + transitions + scores[1:, :1], scores[0, 0]
    for step in steps:
        alpha = np.logaddexp.reduce(alpha[:, None] + step)
    gold = scores[0, 0, truth[0]] + steps[np.arange(len(steps)), truth[:-1], truth[1:]].sum()
    assert value == pytest.approx(np.logaddexp.reduce(alpha) - gold, rel=1e-6)
    np.testing.assert_allclose(residual[1:, 1:].sum(axis=1), residual[1:, 0], atol=1e-3)
    np.testing.assert_allclose(residual[:, 1:].sum(axis=0, dtype=float), sums[0], atol=1e-2)


@precisions
@given(seed=seeds, labels=st.sampled_from([2, 7, 16, 22, 33, 64]), longest=st.sampled_from([1, 9, 140]), size=sizes)
def test_sequences_side_by_side_equal_each_alone(dtype, error, seed, labels, longest, size):
    random = np.random.default_rng(seed)
    lengths = random.integers(1, longest + 1, size=random.integers(20, 45))
    ends, rows = np.concatenate([[0], np.cumsum(lengths)]), lengths.sum()
    scores, transitions = draw(random, size, (rows, 1, labels)), draw(random, min(size, 3), (labels, labels))
    truth = np.eye(labels, dtype=bool)[random.integers(labels, size=rows)]
    weights = np.repeat(random.choice([0, 0.5, 2], len(lengths)), lengths)
    value, residual, sums = run(Chain(labels), scores, rows_of(truth, weights, ends + 7), dtype, transitions)

    def alone(start, stop):
        told = rows_of(truth[start:stop], weights[start:stop], [0, stop - start])
        return run(Chain(labels), scores[start:stop], told, np.float64, transitions)

    values, residuals, parts = zip(*map(alone, ends[:-1], ends[1:]), strict=True)
    assert value == pytest.approx(sum(values), rel=error, abs=10 * error)
    np.testing.assert_allclose(residual, np.concatenate(residuals), atol=error)
    np.testing.assert_allclose(sums, sum(parts), atol=error * rows / labels)


@pytest.mark.parametrize("transition_size", [1.0, 500.0])
def test_a_sequence_of_100000_items_is_stable(transition_size):
    random = np.random.default_rng(0)
    scores, transitions = draw(random, 50, (100_000, 1, 3)), draw(random, transition_size, (3, 3))
    truth = random.integers(3, size=len(scores))
    told = rows_of(np.eye(3, dtype=bool)[truth], np.ones(len(scores)), [0, len(scores)])
    value, residual, _ = run(Chain(3), scores, told, np.float32, transitions)
    alpha = scores[0, 0]
    for row in scores[1:, 0]:
        alpha = np.logaddexp.reduce(alpha[:, None] + transitions) + row
    gold = scores[np.arange(len(truth)), 0, truth].sum() + transitions[truth[:-1], truth[1:]].sum()
    assert value == pytest.approx(np.logaddexp.reduce(alpha) - gold, rel=1e-6)
    assert abs(residual.sum(axis=2)).max() < 1e-3


@pytest.mark.parametrize("kind", [*FLAT, "tree", "chain"])
def test_residual_curvature_and_gradient_at_zero_match_finite_differences(kind):
    random = np.random.default_rng(1)
    parent, leaves = random_tree(random, 7)
    loss = Tree(parent, leaves) if kind == "tree" else Chain(7) if kind == "chain" else FLAT[kind](7)
    classes = leaves if kind == "tree" else np.arange(7)
    labels = random.integers(len(classes), size=5)
    told = rows_of(np.eye(7, dtype=bool)[classes[labels]], np.full(5, 1.5), [0, 2, 5])
    scores, transitions = random.normal(size=(5, 1, 7)), random.normal(size=(7, 7)) if kind == "chain" else None
    _, residual, _ = run(loss, scores, told, transitions=transitions)
    curvature = np.pad(residual[:, 0], [(0, 0), (0, 9)])
    loss.curvature(curvature, told)
    for row, output in np.ndindex(5, 7):
        step = np.zeros_like(scores)
        step[row, 0, output] = 1e-6
        up, down = (run(loss, scores + move, told, transitions=transitions) for move in (step, -step))
        assert (up[0] - down[0]) / 2e-6 == pytest.approx(residual[row, 0, output], abs=1e-6)
        assert (up[1] - down[1])[row, 0, output] / 2e-6 == pytest.approx(curvature[row, output], abs=1e-6)

    column = random.normal(size=(1, 5))
    expected = column @ run(loss, 0 * scores, told)[1][:, 0]
    np.testing.assert_allclose(loss.gradient_at_zero(1.5 * column @ np.eye(len(classes))[labels]), expected, atol=1e-12)
