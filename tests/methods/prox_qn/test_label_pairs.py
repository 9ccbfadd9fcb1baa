"""A chain with columns on label pairs: the passes over its store, against listing every path."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from ooc.data.problem import Problem
from ooc.execution.threads import Threads
from ooc.losses.chain.loss import Chain
from ooc.methods.protocol import Stopping
from ooc.methods.prox_qn import plan
from ooc.methods.prox_qn.passes import pack, shard
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Groups, Penalty
from ooc_ingest.base.keys import EDGE, NAMED, TRANSITION
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.store import open_store
from tests.ingest.store.building import batch_of, write_store
from tests.losses import reference
from tests.methods.problems import make_engine

LABELS, SPAN, PLAIN, ON_PAIRS = 9, 16, 5, 30
LENGTHS = [1, 3, 2, 3] * 20
ENDS = np.cumsum([0, *LENGTHS])
KEYS = np.array(
    [first + at for first, count in ((NAMED, PLAIN), (EDGE, ON_PAIRS), (TRANSITION, LABELS)) for at in range(count)],
    np.uint64,
)
EDGES = slice(PLAIN, PLAIN + ON_PAIRS)
EXISTS = np.zeros((len(KEYS), 1 + LABELS, SPAN), bool)  # a table of weights is [key, position]
EXISTS[:, 0, :LABELS] = True
EXISTS[EDGES] = ~EXISTS[EDGES] & (np.arange(SPAN) < LABELS)
EXISTS = EXISTS.reshape(len(KEYS), -1)


class Data:
    def __init__(self, folder, valued):
        random, shape = np.random.default_rng(0), (ENDS[-1], PLAIN + ON_PAIRS)
        self.x = (random.random(shape) < np.r_[[0.3] * PLAIN, 1, 0.9, 0.8, [0.3] * 17, [0.03] * 10]) * 1.0
        self.x[:, -10:] *= random.random((shape[0], 10)) < 0.3
        self.x *= random.integers(-4, 9, shape) / 2 if valued else 1
        self.truth = np.cumsum(random.choice([0, 1, 4], shape[0])) % LABELS  # most label pairs never occur
        self.weights = random.choice([0, 0.5, 2], len(LENGTHS)).repeat(LENGTHS)
        names, labels = [f"f{column}" for column in range(shape[1])], self.truth[:, None].tolist()
        batch = batch_of(self.x, labels, keys=KEYS[: shape[1]], names=names, weights=self.weights, lengths=LENGTHS)
        self.path = write_store(folder / "store", [batch], Recipe(format="libsvm", sequences=True), rows=100)

    def loss(self, table):
        """The value, and the gradient as a table."""
        table, gradient = table.reshape(len(KEYS), -1, SPAN)[..., :LABELS], np.zeros((len(KEYS), 1 + LABELS, SPAN))
        steps = table[-LABELS:, 0] + np.tensordot(self.x[:, EDGES], table[EDGES, 1:], 1)
        scores = self.x[:, :PLAIN] @ table[:PLAIN, 0]
        value, by_score, by_step = reference.chain(scores, steps, self.truth, ENDS, self.weights)
        gradient[:PLAIN, 0, :LABELS], gradient[-LABELS:, 0, :LABELS] = self.x[:, :PLAIN].T @ by_score, by_step.sum(0)
        gradient[EDGES, 1:, :LABELS] = np.tensordot(self.x[:, EDGES].T, by_step, 1)
        return value, gradient.reshape(EXISTS.shape)


@pytest.fixture(scope="module", params=[False, True], ids=["ones", "values"])
def data(request, tmp_path_factory):
    return Data(tmp_path_factory.mktemp("pairs"), request.param)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(pack, "TILE_NONZEROS", 600)
    monkeypatch.setattr(pack, "_RANGE_NONZEROS", 50)
    monkeypatch.setattr(shard, "SPILLED_SLABS", 1)
    monkeypatch.setattr(plan, "_BLOCK_SCORES", 256)


def some_weights(share):
    """A mask with every transition and label weight, and long and short lists on label pairs."""
    random = np.random.default_rng(1)
    chosen = EXISTS & (random.random(EXISTS.shape[1]) < 0.8)
    chosen[EDGES] &= random.random(chosen[EDGES].shape) < share * random.random((ON_PAIRS, 1))
    chosen[-LABELS:] = EXISTS[-LABELS:]
    return chosen, chosen * random.normal(size=chosen.shape) / 4


def working_set(chosen):
    columns, positions = np.nonzero(chosen)
    return WorkingSet.of(Pairs(KEYS[columns], np.ones(len(columns)), positions.astype(np.int32)))[0]


def shard_of(store, threads=1, transitions=True, **changes):
    problem, sizes = (
        Problem(Chain(LABELS, transitions, True)),
        replace(plan.Plan.ample(), thread_room=1 << 30, **changes),
    )
    return closing(shard.Shard(store.segments, problem, sizes, Threads(threads), store.path.parent, np.float64))


@pytest.mark.parametrize("transitions", [True, False])
def test_evaluations_hold_as_the_working_set_narrows_to_no_label_pairs(data, transitions, monkeypatch):
    def every_kind(working, span, segments, invert, choose=pack.PackLayout.choose):
        layout = choose(working, span, segments, invert)
        kinds = np.where(np.isin(layout.keys, layout.inverted) | segments[0].has_values, 2, 3)
        assert bool(len(layout.inverted)) == (invert and not segments[0].has_values)
        return replace(layout, kinds=np.arange(len(kinds)) % kinds)

    monkeypatch.setattr(pack.PackLayout, "choose", every_kind)
    with (
        open_store(data.path) as store,
        shard_of(store, 1, transitions) as one,
        shard_of(store, 3, transitions, room=0) as other,
    ):
        for share in (1, 0.2, 0):
            chosen, table = some_weights(share)
            chosen[-LABELS:] &= transitions
            table *= chosen
            for own in (one, other):
                (own.select if share == 1 else own.narrow)(working_set(chosen))
            (value, sums), (expected, gradient) = one.evaluate(table[chosen], True), data.loss(table)
            assert value == pytest.approx(expected, rel=1e-12)
            np.testing.assert_allclose(sums[0], gradient[chosen], atol=1e-10)
            np.testing.assert_array_equal(other.evaluate(table[chosen], True)[1], sums)


def test_gradient_and_curvature_match_finite_differences(data, monkeypatch):
    chosen, table = some_weights(1)
    w, columns = table[chosen], np.nonzero(chosen)[0]
    # The curvature sums over steps as if they were independent, which they are if no sequence has a column twice.
    counts = np.add.reduceat(data.x != 0, ENDS[:-1]).max(axis=0)
    rare = np.flatnonzero(np.isin(columns, np.flatnonzero(counts == 1)))
    assert len(rare)
    with open_store(data.path) as store, shard_of(store) as own:
        own.select(working_set(chosen))
        gradient, curvature = own.evaluate(w, True)[1]
        with shard_of(store) as plain:
            monkeypatch.setattr(
                pack.PackLayout, "choose", lambda *call, choose=pack.PackLayout.choose: choose(*call[:3])
            )
            plain.select(working_set(chosen))  # with no column inverted
            np.testing.assert_allclose(plain.evaluate(w, True)[1][1], curvature, atol=1e-10)
        for at in [*rare[:5], *range(0, len(w), 60)]:
            up, down = (own.evaluate(w + step * (np.arange(len(w)) == at), False) for step in (1e-5, -1e-5))
            assert (up[0] - down[0]) / 2e-5 == pytest.approx(gradient[at], abs=1e-6)
            assert at not in rare or (up[1] - down[1])[0, at] / 2e-5 == pytest.approx(curvature[at], abs=1e-6)


@pytest.mark.parametrize(("share", "room"), [(0, 0), (0.2, 1 << 30)])
def test_a_scan_finds_every_gradient_that_passes_its_floor(data, share, room):
    chosen, table = some_weights(share)
    expected = data.loss(table)[1][EDGES, SPAN:]
    with open_store(data.path) as store, shard_of(store, room=room, scan_floor=0) as own:
        own.select(working_set(chosen))
        own.begin_scan(table[chosen])
        for floor in (1e3, 2.0, 1.0, 0.0):
            floors = np.full(ON_PAIRS, floor)
            firsts = plan.slab_starts(own.loss, EDGE)
            gradient = np.hstack([own.gradient_block(KEYS[EDGES], first, floors) for first in firsts])
            skipped = (gradient == 0) & (abs(expected) > 1e-10)
            np.testing.assert_allclose(gradient[~skipped], expected[~skipped], atol=1e-10)
            assert (abs(expected[skipped]) <= floor).all()
            assert skipped.any() == (floor > 0 and not store.segments[0].has_values)


@pytest.mark.parametrize("penalty", [Penalty(l1=0.7), Penalty(l1=0.2, group=1.5)])
def test_training_reaches_the_optimum(data, penalty):
    table = np.zeros(EXISTS.shape)
    with open_store(data.path) as store, make_engine(store, penalty, data.path.parent, model="chain") as engine:
        solution = engine.solve(penalty, Stopping(tol=1e-5))
        for block in solution.weights():
            keys = np.repeat(block.keys, np.diff(block.indptr))
            table[KEYS.searchsorted(keys), Chain(LABELS).from_model(keys, block.outputs.astype(int))] = block.values
    (value, gradient), groups = data.loss(table), Groups.even(*table.shape)
    assert table[EDGES].any()
    assert solution.objective == pytest.approx(value + penalty.value(table.ravel(), groups), rel=1e-6)
    assert abs(penalty.violation(table.ravel(), gradient.ravel(), groups)).max() < 0.03
