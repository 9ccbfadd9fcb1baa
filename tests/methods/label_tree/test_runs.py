import dataclasses
import itertools

import pytest

import ooc
from ooc.methods.label_tree import finished, growth, routing, subtrees
from ooc.methods.label_tree.memory import TreeMemory
from ooc.model.saved import load_model
from ooc_ingest.base import clock
from tests.methods.label_tree.problems import LABELS, DenseTrees, content, make_store, precision_at_1, sample, train


def plan_with(monkeypatch, **changes):
    plan = TreeMemory.plan
    monkeypatch.setattr(TreeMemory, "plan", lambda *job: dataclasses.replace(plan(*job), **changes))


def test_threads_and_scratch_files_do_not_change_the_model(store, tmp_path, small_blocks, monkeypatch):
    train(store, tmp_path / "one", trees=2)
    plan_with(monkeypatch, buffer=0)
    train(store, tmp_path / "two", trees=2, threads=2)
    assert content(tmp_path / "one") == content(tmp_path / "two")


def test_dask_gives_the_same_model(store, trained, tmp_path, monkeypatch):
    monkeypatch.setattr(growth.Growth, "_grow", None)
    train(store, tmp_path / "model", trees=2, workers=2, memory="2GB")
    assert content(tmp_path / "model") == content(trained)


def test_rows_sorted_by_label_in_many_blocks_give_as_good_a_model(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(routing, "BLOCK_BYTES", 20_000)
    matrix, labels = sample(2000)
    order = sorted(range(len(labels)), key=labels.__getitem__)
    store = make_store(tmp_path / "store", matrix[order], [labels[row] for row in order])
    assert train(store, tmp_path / "model", trees=2, max_iter=20).converged
    new = sample(2000, 1)
    assert precision_at_1(tmp_path / "model", *new) > precision_at_1(trained, *new) - 0.02 > 0.6


@pytest.mark.parametrize("threads", [1, 2])
def test_a_killed_run_goes_on_from_what_it_finished(store, tmp_path, small_blocks, monkeypatch, threads):
    written, write, last = [], finished.FinishedWork.write, [None]

    def dying(self, file, arrays):
        write(self, file, arrays)
        written.append(file)
        if len(written) == last[0]:
            file.write_bytes(file.read_bytes()[:-9])
            raise KeyboardInterrupt

    monkeypatch.setattr(finished.FinishedWork, "write", dying)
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


def test_a_node_with_too_many_features_keeps_the_first_and_says_so(store, tmp_path, monkeypatch):
    plan_with(monkeypatch, most_columns=1500)
    warnings = []

    class Listener(ooc.Progress):
        warn = staticmethod(warnings.append)

    train(store, tmp_path / "model", progress=Listener())
    assert "left out rare features" in warnings[0] and precision_at_1(tmp_path / "model", *sample(500, 1)) > 0.6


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
        assert 0.1 < model.header.threshold < 0.6 and model.nonzeros == result.nonzeros
