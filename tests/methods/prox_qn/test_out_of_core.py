"""What the budget and the threads may change (where things are kept), and what they may not (the model)."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from ooc.data import spill
from ooc.methods.protocol import Stopping
from ooc.methods.prox_qn import epochs, plan
from ooc.methods.prox_qn.passes import pack, shard
from ooc.penalties.base import Groups, Penalty
from ooc_ingest.store import open_store
from ooc_ingest.store.segment import Segment
from tests.methods.problems import engine_for, make, solve, write

SIZES = {"rows": 400, "features": 120, "density": 0.06}
L1 = Penalty(l1=1.5)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return functools.cache(lambda kind: write(make(kind, **SIZES), tmp_path_factory.mktemp("store"), batches=2))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(pack, "TILE_NONZEROS", 300)
    monkeypatch.setattr(shard, "SPILLED_SLABS", 1)
    monkeypatch.setattr(plan, "_BLOCK_SCORES", 256)
    monkeypatch.setattr(epochs, "FIRST_PAIRS", 150)


def with_plan(monkeypatch, **changes):
    make_plan = plan.Plan.make
    monkeypatch.setattr(plan.Plan, "make", lambda *arguments: replace(make_plan(*arguments), **changes))


@pytest.mark.parametrize("kind", ["softmax", "tree", "chain"])
@pytest.mark.parametrize("penalty", [L1, Penalty(group=2.5)])
def test_threads_and_spilling_leave_the_model_as_it_is(stored, monkeypatch, kind, penalty):
    dense, path = make(kind, **SIZES), stored(kind)
    solution, w = solve(path, dense, penalty)
    assert solution.objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)
    np.testing.assert_array_equal(solve(path, dense, penalty, threads=2)[1], w)

    with_plan(monkeypatch, room=0, scan_floor=4000)
    files, get = [], spill.Record.get
    monkeypatch.setattr(
        spill.Record, "get", lambda record: files.append(record.held is None and record.file._path) or get(record)
    )
    spilled, _ = solve(path, dense, penalty, threads=2)
    assert spilled.objective == pytest.approx(solution.objective, rel=1e-4)
    assert len(set(files)) > 10
    assert not any(file.exists() for file in files if file)


def test_between_scans_only_the_working_sets_columns_are_read(stored, monkeypatch):
    events = []

    def record(owner, name, describe):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *call: events.append((name, describe(*call))) or original(*call))

    def gathered_keys(segment, starts, stops):
        keys, indptr = segment.index()
        assert (indptr[np.searchsorted(indptr, starts) + 1] == stops).all()
        return set(keys[np.searchsorted(indptr, starts)])

    with (
        open_store(stored("softmax")) as store,
        engine_for(store, "softmax", Penalty(l1=4), store.path.parent) as engine,
    ):
        monkeypatch.setattr(Segment, "add_label_sums", lambda *_: None)  # leaves the first set to the first scan
        record(shard.Shard, "select", lambda _, working: set(working.keys))
        record(shard.Shard, "begin_scan", lambda *_: None)
        record(Segment, "gather", gathered_keys)
        record(Segment, "read", lambda *_: None)
        engine.solve(Penalty(l1=4), Stopping(), None, lambda _: events.append(("iteration", None)))

    assert {name for name, _ in events} == {"select", "begin_scan", "gather", "read", "iteration"}
    phase = working = None
    for name, keys in events:
        if name == "gather":
            assert phase == "select"
            assert keys <= working < set(np.concatenate([segment.index()[0] for segment in store.segments]))
        elif name == "read":
            assert phase == "begin_scan"
        else:
            phase, working = name, keys


def test_bytes_read_fall_within_an_epoch_unless_shrinking_is_off(tmp_path):
    dense = make("softmax", **SIZES)
    dense = replace(dense, x=dense.x + 2 * np.tile(dense.x[:, 10:20], 12))  # columns alike, so that most drop out
    path = write(dense, tmp_path)

    def falls(shrinking):
        trace = []
        solve(path, dense, Penalty(l1=8), observer=trace.append, shrinking=shrinking)
        firsts = {step.epoch: step for step in reversed(trace)}
        return any(
            step.working_columns < firsts[step.epoch].working_columns
            and 0 < step.bytes_read < firsts[step.epoch].bytes_read
            for step in trace
        )

    assert falls(shrinking=True)
    assert not falls(shrinking=False)


@pytest.mark.parametrize("labels", [40, 300])
@pytest.mark.parametrize("penalty", [Penalty(l1=0.6), Penalty(l1=0.3, group=0.8)])
def test_many_labels_take_sparse_columns_and_several_slabs(tmp_path, monkeypatch, labels, penalty):
    random, few = np.random.default_rng(0), make("softmax", **SIZES)
    chosen = (few.x @ random.normal(size=(120, labels))).argmax(axis=1)
    dense = replace(few, truth=np.eye(labels, dtype=bool)[np.r_[np.arange(labels), chosen[labels:]]])
    with_plan(monkeypatch, room=0)
    solution, w = solve(write(dense, tmp_path), dense, penalty, Stopping(tol=1e-5))
    gradient = dense.loss(w)[1]
    violation = penalty.violation(w.ravel(), gradient.ravel(), Groups.even(120, labels))
    assert solution.objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)
    assert abs(violation).max() < 0.02


@pytest.mark.parametrize("kind", ["binary", "softmax", "tree", "chain"])
def test_columns_of_ones_packed_as_bits_give_the_same_optimum(tmp_path, monkeypatch, kind):
    dense, penalty, kinds = make(kind, **SIZES), Penalty(l1=1.0, l2=0.1), set()
    frequent = np.random.default_rng(0).random(dense.x.shape) < 0.4 * (np.arange(120) % 3 > 0)
    dense = replace(dense, x=1.0 * ((dense.x > 0) | frequent))
    choose = pack.PackLayout.choose
    monkeypatch.setattr(
        pack.PackLayout, "choose", lambda *call: kinds.update((chosen := choose(*call)).kinds) or chosen
    )
    solution, w = solve(write(dense, tmp_path, batches=2), dense, penalty, Stopping(tol=1e-5))
    assert {pack.MASKED, pack.DENSE} <= kinds
    assert solution.objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)
    violation = penalty.violation(w.ravel(), dense.loss(w)[1].ravel(), Groups.even(*w.shape))
    assert abs(violation).max() < 0.02
