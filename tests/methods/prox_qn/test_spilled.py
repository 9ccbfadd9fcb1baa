"""A working set that outgrows memory goes on from scratch files, to the same optimum."""

import functools
import gc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ooc
from ooc.methods.protocol import Stopping
from ooc.methods.prox_qn import epochs, plan
from ooc.methods.prox_qn.objective import StoreObjective
from ooc.methods.prox_qn.spilled import bands
from ooc.methods.prox_qn.spilled import objective as spilled
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Penalty
from ooc.training import warm_start
from ooc_ingest.store import open_store
from tests.methods.problems import engine_for, make, solve, write

SIZES = {"rows": 80, "features": 30, "density": 0.2}
L1 = Penalty(l1=0.8)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return functools.cache(lambda kind: write(make(kind, **SIZES), tmp_path_factory.mktemp("store"), batches=2))


def cramp(monkeypatch, capacity=40):
    """Room for a few weights, in several blocks, runs and bands. Returns a list that gets each count of runs."""
    make_plan, select, runs = plan.Plan.make, spilled.ScratchObjective.select, []
    monkeypatch.setattr(plan.Plan, "make", lambda *arguments: replace(make_plan(*arguments), capacity=capacity))
    monkeypatch.setattr(epochs, "FIRST_PAIRS", 20)
    monkeypatch.setattr(spilled, "_BLOCK_SHARE", 2)
    monkeypatch.setattr(bands, "block_rows", lambda _: 16)
    monkeypatch.setattr(plan.Plan, "spilled_share", 2000)
    monkeypatch.setattr(
        spilled.ScratchObjective, "select", lambda *call: select(*call) or runs.append(len(call[0]._runs))
    )
    return runs


@pytest.mark.parametrize(
    ("kind", "penalty", "options"),
    [
        ("softmax", L1, {"scale": "maxabs"}),
        ("tree", Penalty(l1=0.5, l2=3), {}),
        ("chain", Penalty(l1=0.3, l2=3), {}),
        ("hinge", Penalty(l1=0.3, group=2, l2=10), {"solver": "bcd"}),
        ("softmax", Penalty(linf=2, l2=3), {"intercept": True}),
    ],
)
def test_it_reaches_the_optimum_of_a_run_in_memory(stored, monkeypatch, kind, penalty, options):
    dense, path = make(kind, **SIZES), stored(kind)
    whole, expected = solve(path, dense, penalty, **options)
    runs = cramp(monkeypatch)
    solution, w = solve(path, dense, penalty, **options)
    assert max(runs) > 1 and solution.nonzeros > 40
    assert solution.converged and solution.objective == pytest.approx(whole.objective, rel=1e-4)
    assert 0.9 * whole.objective < solution.lower_bound <= whole.objective
    assert dense.loss(w)[0] == pytest.approx(dense.loss(expected)[0], rel=2e-2)
    if "scale" not in options and "intercept" not in options:
        assert solution.objective == pytest.approx(dense.objective(w, penalty), rel=1e-6)


def test_threads_leave_the_model_as_it_is_and_no_file_is_left(tmp_path, monkeypatch):
    dense = make("softmax", **SIZES)
    path, runs, before = write(dense, tmp_path), cramp(monkeypatch), set(tmp_path.iterdir())
    one, two = (solve(path, dense, L1, Stopping(max_iter=8), threads=count)[1] for count in (1, 2))
    np.testing.assert_array_equal(one, two)
    gc.collect()
    assert runs and set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(("kind", "options"), [("chain", {}), ("softmax", {"intercept": True})])
def test_a_start_too_large_for_memory_is_taken_whole(stored, tmp_path, monkeypatch, kind, options):
    with open_store(stored(kind)) as store, engine_for(store, kind, L1, tmp_path, **options) as engine:
        first = engine.solve(L1, Stopping(tol=1e-5))
        blocks, runs = list(first.weights()), cramp(monkeypatch, 30)
        again = engine.solve(L1, Stopping(max_iter=0), lambda: blocks)
        assert runs and again.nonzeros == first.nonzeros and again.features_kept == first.features_kept
        assert again.objective == pytest.approx(first.objective, rel=1e-6)
        if kind == "softmax":  # where every weight must go
            assert engine.solve(L1.times(1e3), Stopping(), lambda: blocks).nonzeros <= 4


def test_precision_rises_on_scratch_too(stored, monkeypatch):
    dense, penalty, runs = make("binary", **SIZES), Penalty(l1=0.3, l2=3), cramp(monkeypatch, 20)
    solution, _ = solve(stored("binary"), dense, penalty, Stopping(gap=1e-9))
    assert runs and solution.gap <= 1e-9 and solution.objective == pytest.approx(dense.optimum(penalty), rel=1e-8)


@pytest.mark.parametrize(("earlier", "now", "most"), [("l2", "l1", 25), ("l1", "group", 25), ("l1", "l1", None)])
def test_only_a_model_with_another_kind_of_penalty_is_cut_down(stored, tmp_path, monkeypatch, earlier, now, most):
    first, sizes, start = ooc.train(stored("softmax"), tmp_path / "a", **{earlier: 0.5}), [], StoreObjective.start
    monkeypatch.setattr(warm_start, "_BYTES_A_WEIGHT", 1 << 26)
    monkeypatch.setattr(StoreObjective, "start", lambda *call: sizes.append(found := start(*call)) or found)
    ooc.train(stored("softmax"), tmp_path / "b", warm_start=tmp_path / "a", memory="1GB", max_iter=1, **{now: 1})
    w = max((w for _, w in sizes), key=np.count_nonzero)  # The warm-up and the fit for the calibrator start cold.
    assert first.nonzeros > 25 and (0 < len(w) <= most if most else np.count_nonzero(w) == first.nonzeros)


@given(st.lists(st.sets(st.tuples(st.integers(0, 6), st.integers(0, 4))), min_size=2, max_size=2))
def test_merging_is_the_union(sets):
    def of(pairs):
        keys, positions = np.array(sorted(pairs), np.int32).reshape(-1, 2).T
        return WorkingSet.of(Pairs(keys.astype(np.uint64), keys + 1.0, positions))[0]

    union, sources = of(sets[0]).merged(of(sets[1]))
    keys, scale, positions = union.pairs()
    assert list(zip(keys, positions, strict=True)) == sorted(sets[0] | sets[1]) and (scale == keys + 1).all()
    own = sorted(sets[0])
    assert sources.tolist() == [own.index(pair) if pair in own else -1 for pair in sorted(sets[0] | sets[1])]


def test_label_pairs_and_columns_of_ones_go_on_from_scratch(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    items = [
        [f"w{word} {'BIO'[(word + random.integers(2)) % 3]}\n" for word in random.integers(6, size=5)]
        for _ in range(30)
    ]
    (tmp_path / "train.txt").write_text("\n".join(map("".join, items)))
    (tmp_path / "template").write_text("U0:%x[0,0]\nU1:%x[-1,0]\nB\nB0:%x[0,0]\n")
    ooc.ingest(tmp_path / "train.txt", tmp_path / "store", template=tmp_path / "template")
    options = {"l1": 0.1, "l2": 3, "solver": "prox-qn", "path": 2, "valid_fraction": 0.2}
    whole, runs = ooc.train(tmp_path / "store", tmp_path / "a", **options), cramp(monkeypatch, 60)
    result = ooc.train(tmp_path / "store", tmp_path / "b", **options)
    assert max(runs) > 1 and result.converged and result.nonzeros > 60
    assert [step["objective"] for step in result.path] == pytest.approx(
        [step["objective"] for step in whole.path], rel=1e-4
    )
