"""Training on samples reaches the optimum of an independent solver, whatever the threads and the budget."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from ooc.methods.protocol import Stopping
from ooc.methods.prox_qn.sampled import method, plan, shard
from ooc.methods.prox_qn.sampled.trainer import SampledTrainer
from ooc.penalties.base import Penalty
from ooc_ingest.store import open_store
from tests.methods.problems import make_engine
from tests.methods.prox_qn.sampled.wide import feature_numbers, make

PENALTIES = {"l1": Penalty(l1=0.4), "weak": Penalty(l1=0.08), "net": Penalty(l1=0.2, l2=0.3)}


@functools.cache
def optimum(kind, name):
    return make(kind).optimum(PENALTIES[name])


def train(path, kind, penalty, stopping=None, start=None, observer=None, **options):
    """In float64, as the other tests' kernels are."""
    with (
        open_store(path) as store,
        make_engine(store, penalty, path.parent, model=kind, **{"precise": True} | options) as engine,
    ):
        solution = engine.solve(penalty, stopping or Stopping(), start, observer)
        blocks = list(solution.weights())
        return replace(solution, weights=lambda: iter(blocks)), isinstance(engine._trainer, SampledTrainer)


@pytest.mark.parametrize(("kind", "name"), [("tree", "l1"), ("tree", "net"), ("softmax", "l1"), ("softmax", "weak")])
def test_reaches_the_optimum(stored, kind, name):
    wide, penalty, trace = make(kind), PENALTIES[name], []
    solution, sampled = train(
        stored(kind), kind, penalty, observer=lambda it: trace.append(it.objective), precise=False
    )
    (block,), w = solution.weights(), np.zeros(wide.shape)
    with open_store(stored(kind)) as store:
        w[np.repeat(feature_numbers(store, block.keys), np.diff(block.indptr)), block.outputs] = block.values
    assert sampled and solution.converged
    assert solution.objective == pytest.approx(wide.objective(w, penalty), rel=1e-6)
    assert solution.objective == pytest.approx(optimum(kind, name), rel=1e-4)
    assert 0.95 * solution.objective < solution.lower_bound <= optimum(kind, name)
    assert trace[-1] == pytest.approx(solution.objective, rel=1e-12) and np.diff(trace).max() < 1e-3


def test_a_gap_is_certified_with_precision_rising_as_needed(stored):
    solution, _ = train(stored("tree"), "tree", PENALTIES["l1"], Stopping(gap=1e-7), precise=False)
    assert solution.converged and solution.gap <= 1e-7
    assert solution.objective == pytest.approx(optimum("tree", "l1"), rel=1e-6)


def test_neither_threads_nor_spilling_change_the_model(stored, monkeypatch):
    monkeypatch.setattr(shard, "SAMPLE_LEAVES", 300)
    one = train(stored("tree"), "tree", PENALTIES["l1"], Stopping(max_iter=3))[0]
    monkeypatch.setattr(plan.SampledPlan, "spare", lambda *_: 0)
    two = train(stored("tree"), "tree", PENALTIES["l1"], Stopping(max_iter=3), threads=3)[0]
    assert np.array_equal(next(one.weights()).values, next(two.weights()).values)


def test_a_working_set_that_outgrows_the_plan_is_handed_on(stored, monkeypatch):
    monkeypatch.setattr(plan.SampledPlan, "capacity", 60)
    monkeypatch.setattr(plan, "_LEAST_PAIRS", 10)
    trace = []
    solution, _ = train(stored("tree"), "tree", PENALTIES["net"], observer=trace.append)
    assert solution.converged and solution.nonzeros > 60
    assert solution.objective == pytest.approx(optimum("tree", "net"), rel=1e-4)
    assert list(dict.fromkeys(it.iteration for it in trace)) == list(range(1, solution.iterations + 1))
    again, _ = train(stored("tree"), "tree", PENALTIES["net"], start=solution.weights)
    assert again.objective == pytest.approx(solution.objective, rel=1e-4)


@pytest.mark.parametrize("options", [{"intercept": True}, {"scale": "maxabs", "class_weight": "balanced"}])
def test_options_give_the_optimum_of_exact_steps(stored, monkeypatch, options):
    found, sampled = train(stored("softmax"), "softmax", PENALTIES["l1"], **options)
    monkeypatch.setattr(method, "_FEWEST_OUTPUTS", 1000)
    exact, also = train(stored("softmax"), "softmax", PENALTIES["l1"], **options)
    assert sampled and not also and found.converged
    assert 0 < found.lower_bound <= exact.objective == pytest.approx(found.objective, rel=1e-4)


def test_limits_and_a_penalty_that_leaves_nothing(stored):
    short, _ = train(stored("tree"), "tree", PENALTIES["l1"], Stopping(max_iter=2))
    assert (short.iterations, short.converged) == (2, False) and 0 < short.lower_bound < optimum("tree", "l1")
    assert not train(stored("tree"), "tree", PENALTIES["l1"], Stopping(max_time=1e-9))[0].converged
    empty, _ = train(stored("tree"), "tree", Penalty(l1=1e4))
    assert empty.converged and not empty.nonzeros
    assert empty.objective == pytest.approx(make("tree").loss(np.zeros(make("tree").shape))[0])
