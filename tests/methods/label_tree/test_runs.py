import dataclasses
import itertools

import numpy as np
import pytest

import ooc
from ooc.execution.journal import Journal
from ooc.methods.label_tree import node_rows, stopping, subtrees
from ooc.methods.label_tree.memory import FitPlan, TreeMemory
from ooc.model.saved import load_model
from ooc_ingest.base import clock
from ooc_ingest.store import open_store
from tests.methods.label_tree.problems import (
    LABELS,
    DenseTrees,
    content,
    make_store,
    precision_at_1,
    sample,
    solve,
    train,
)


def plan_with(monkeypatch, **changes):
    plan = TreeMemory.plan
    monkeypatch.setattr(TreeMemory, "plan", lambda *job: dataclasses.replace(plan(*job), **changes))


def test_threads_and_scratch_files_do_not_change_the_model(store, tmp_path, small_blocks, monkeypatch):
    train(store, tmp_path / "one", trees=2)
    plan_with(monkeypatch, buffer=0)
    train(store, tmp_path / "two", trees=2, threads=2)
    assert content(tmp_path / "one") == content(tmp_path / "two")


def test_nodes_that_share_their_taxonomys_rows_get_the_model_of_those_that_copy_them(tmp_path, monkeypatch):
    """So do nodes that hold their blocks unpacked, and those that unpack them on a second thread."""
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", 4000)
    links = [f"t{label % 3} L{label}\n" for label in range(LABELS)]
    (tmp_path / "taxonomy").write_text("".join(links))
    store = make_store(tmp_path / "store", *sample(1500, 0, False), taxonomy=tmp_path / "taxonomy")
    with monkeypatch.context() as patched:
        patched.setattr(node_rows, "append_rows", None)
        train(store, tmp_path / "shared", max_iter=4)
        plan_with(patched, buffer=0, sorting=0)
        patched.setattr(TreeMemory, "plan_fit", lambda *_: FitPlan(size=0, duals=0, held=0, threads=2))
        train(store, tmp_path / "ahead", max_iter=4, threads=2)
    monkeypatch.setattr(node_rows, "_RANGES_A_BLOCK", 0)
    train(store, tmp_path / "copied", max_iter=4)
    assert content(tmp_path / "shared") == content(tmp_path / "ahead") == content(tmp_path / "copied")


def test_dask_gives_the_same_model(store, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(subtrees.Grower, "grow", None)
    train(store, tmp_path / "model", trees=2, workers=2, memory="2GB")
    assert content(tmp_path / "model") == content(trained)


def test_rows_sorted_by_label_in_many_blocks_give_as_good_a_model(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", 3000)
    matrix, labels = sample(2000)
    order = sorted(range(len(labels)), key=labels.__getitem__)
    store = make_store(tmp_path / "store", matrix[order], [labels[row] for row in order])
    assert train(store, tmp_path / "model", trees=2, max_iter=20).converged
    new = sample(2000, 1)
    assert precision_at_1(tmp_path / "model", *new) > precision_at_1(trained, *new) - 0.02 > 0.6


@pytest.mark.parametrize("threads", [1, 2])
def test_a_killed_run_goes_on_from_what_it_finished(store, tmp_path, small_blocks, monkeypatch, threads):
    written, put, last = [], Journal.put, [None]

    def dying(self, name, arrays):
        if len(written) == last[0]:
            raise KeyboardInterrupt
        put(self, name, arrays)
        written.append(name)

    monkeypatch.setattr(Journal, "put", dying)
    train(store, tmp_path / "whole")
    whole = len(written)
    written[:], last[0] = [], whole - 3
    with pytest.raises(KeyboardInterrupt):
        train(store, tmp_path / "model", threads=threads)
    written[:], last[0] = [], None
    assert train(store, tmp_path / "model").resumed and 1 <= len(written) <= 4
    assert content(tmp_path / "model") == content(tmp_path / "whole")


def test_with_no_time_at_all_it_gives_the_most_frequent_label(tmp_path):
    matrix, labels = sample(1500, 0, False)
    labels[:300] = ["L5"] * 300
    result = train(make_store(tmp_path / "store", matrix, labels), tmp_path / "model", max_time=1e-6)
    assert not result.converged and len(DenseTrees(tmp_path / "model").under(0)) == LABELS
    with ooc.load(tmp_path / "model") as model:
        assert set(model.predict(matrix[:20])) == {"L5"}


def test_short_of_time_every_node_is_still_trained(store, trained, tmp_path, small_blocks, monkeypatch):
    """The clock moves on at each look. Without a limit, the tolerance would take many times as long."""
    ticks = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(ticks) / 100)
    monkeypatch.setattr(subtrees, "_by_frequency", None)
    result = train(store, tmp_path / "model", gap=1e-12, max_time=12)
    assert not result.converged and 6 < result.seconds < 12
    monkeypatch.undo()
    new = sample(2000, 1)
    assert precision_at_1(tmp_path / "model", *new) > precision_at_1(trained, *new) - 0.05


@pytest.mark.parametrize("limit", [{"max_time": 1e-9}, {"max_iter": 1}], ids=str)
def test_a_warm_start_that_is_cut_short_keeps_the_earlier_weights(tmp_path, limit):
    store = make_store(tmp_path / "store", *sample(1500))
    train(store, tmp_path / "old")
    make_store(store, *sample(100, 2), append=True)
    assert not train(store, tmp_path / "new", warm_start=tmp_path / "old", **limit).converged
    old, new = DenseTrees(tmp_path / "old"), DenseTrees(tmp_path / "new")
    matrix = sample(50, 1)[0]
    np.testing.assert_allclose(new.products(matrix), old.products(matrix), rtol=1e-9)


@pytest.fixture
def quick(monkeypatch):
    """As for a large store."""
    monkeypatch.setattr(stopping, "QUICK_SWEEPS", ((0, 2),))
    monkeypatch.setattr(stopping, "QUICK_FEATURES", 0)


def test_on_large_data_a_few_sweeps_predict_as_well_and_estimate_the_objective(store, tmp_path, small_blocks, quick):
    few, exact = solve(store, tmp_path / "few"), solve(store, tmp_path / "exact", gap=1e-4)
    assert few.is_estimate and few.converged and not exact.is_estimate and few.evaluations < exact.evaluations / 2
    assert 0.9 * exact.objective < few.lower_bound < exact.objective < few.objective < 1.2 * exact.objective
    new = sample(2000, 1)
    assert precision_at_1(tmp_path / "few", *new) > precision_at_1(tmp_path / "exact", *new) - 0.015


@pytest.mark.parametrize("is_large", [False, True])
def test_the_early_model_is_like_one_that_never_saw_the_late_rows(store, tmp_path, small_blocks, request, is_large):
    if is_large:
        request.getfixturevalue("quick")

    def scores(early, **flags):
        solve(store, tmp_path / "model", early=early, scale="tfidf", **flags)
        return precision_at_1(tmp_path / "model", matrix[late], [labels[row] for row in late])

    matrix, labels = sample(2000)
    with open_store(store) as opened:
        late = np.flatnonzero(np.concatenate([segment.targets().draws for segment in opened.segments]) < 0.2)
        early, final = scores(True, late_fraction=0.2), scores(False, late_fraction=0.2)
        assert early == pytest.approx(scores(False, valid_fraction=0.2), abs=0.04)
        assert final == pytest.approx(scores(False), abs=0.05 if is_large else 0.01) and final > early + 0.1


@pytest.mark.parametrize("limit", ["memory", "weights"])
def test_too_little_memory_is_refused_with_a_budget(store, tmp_path, monkeypatch, limit):
    plan_with(monkeypatch, most_weights=1000)
    with pytest.raises(ooc.BudgetError, match=r"Use --memory \d+MB"):
        train(store, tmp_path / "model", memory="20MB" if limit == "memory" else "1GB")
    assert not (tmp_path / "model").exists()


def test_a_path_with_validation_and_a_report(store, tmp_path):
    flags = {"path": 2, "l2": 0.5, "valid_fraction": 0.2, "refit": True, "report": tmp_path / "report.html"}
    result = train(store, tmp_path / "model", **flags)
    assert result.score > 0.5 and "label-tree" in (tmp_path / "report.html").read_text()
    with load_model(tmp_path / "model") as model:
        model.verify()
        assert model.nonzeros == result.nonzeros
