import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import ooc
from ooc.methods import state_changes
from ooc.methods.dual_cd import update, update_trainer
from ooc.methods.dual_cd.kept_entries import DUALS, SUMS, Entries
from ooc.methods.protocol import Stopping
from ooc.methods.state import SolverState
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.training.engine import Engine
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.keys import CONSTANT
from ooc_ingest.store import open_store
from tests.losses import reference
from tests.methods.label_tree.problems import FEATURES, sample


class Nights:
    """Syncs a store with some of the rows, and trains on it with a state."""

    def __init__(self, folder, model, labels, rows=400, several=False, **options):
        self.folder, self.model, self.options = folder, model, {"bias": True} | options
        self.matrix, self.labels = sample(rows, several=several, labels=labels)

    def __call__(self, rows, threads=1, **options):
        self.rows = list(rows)
        labels = [self.labels[row] for row in self.rows]
        ooc.ingest(self.matrix[self.rows], self.folder / "store", labels=labels, sync=True, force=True)
        state = SolverState(self.folder / "state")
        options = TrainOptions(model=self.model, strengths={"l2": 1.0}, **self.options | options)
        with (
            open_store(self.folder / "store") as store,
            tempfile.TemporaryDirectory(dir=self.folder) as scratch,
            Engine(store, options, Budget.added(1 << 30), Path(scratch), threads, state=state) as engine,
        ):
            self.solution = engine.solve(Penalty(l2=1.0), Stopping(tol=1e-4))
            self.names, self.weights = store.labels, np.zeros((FEATURES + 1, engine.job.header.outputs))
            for block in self.solution.weights():
                features = np.where(block.keys == CONSTANT, FEATURES, block.keys).astype(int)
                self.weights[np.repeat(features, np.diff(block.indptr)), block.outputs] = block.values
        state.commit()
        return state

    def objective(self, flat):
        """With its gradient."""
        weights = flat.reshape(self.weights.shape)
        x = sp.hstack([self.matrix[self.rows], np.ones((len(self.rows), 1))], "csr")
        truth = np.array([np.isin(self.names, self.labels[row]) for row in self.rows])
        value, slope = reference.flat(self.model, x @ weights, truth[:, -weights.shape[1] :], np.ones(len(self.rows)))
        return value + flat @ flat / 2, (x.T @ slope).ravel() + flat

    def excess(self):
        """How far the last weights are above the optimum of the last rows, as a share of it."""
        start = self.weights.ravel()
        optimum = minimize(self.objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6}).fun
        return self.objective(start)[0] / optimum - 1

    def without(self, label, rows):
        return [row for row in rows if label not in np.atleast_1d(self.labels[row])]


@pytest.mark.parametrize(
    ("model", "labels", "several"),
    [("ovr-hinge", 32, True), ("ovr-hinge", 2, False), ("logistic", 17, False), ("softmax", 17, False)],
)
def test_updates_reach_the_optimum_of_the_rows_that_are_left(tmp_path, monkeypatch, model, labels, several):
    """Rows come, go and are corrected, and so do labels."""
    monkeypatch.setattr(update, "BLOCK_SIZE", 3000)
    nights = Nights(tmp_path, model, labels, rows=600, several=several)
    assert not nights(nights.without("L7", range(590))).updated
    nights.labels[100:105] = [["L1"] if several else "L1"] * 5
    last = nights.without("L9" if model != "softmax" else None, range(10, 600))
    state = nights(last)
    assert state.updated and state.new_rows >= 10 and state.deleted_rows >= 10
    assert nights.excess() < 0.01
    assert nights(last, threads=2).updated
    assert nights.excess() < 1e-3
    assert nights.solution.objective == pytest.approx(nights.objective(nights.weights.ravel())[0], rel=1e-3)


@settings(max_examples=3, deadline=None)
@given(
    st.sampled_from(["ovr-hinge", "logistic", "softmax"]),
    st.lists(st.sets(st.integers(0, 199), max_size=20), min_size=1, max_size=3),
)
def test_any_series_of_appends_and_deletions_ends_at_the_optimum(model, series):
    with tempfile.TemporaryDirectory() as folder:
        nights, present = Nights(Path(folder), model, labels=3, rows=200), set(range(150))
        nights(sorted(present))
        for toggled in series:
            present ^= toggled
            nights(sorted(present))
        assert nights(sorted(present)).updated and nights.excess() < 2e-3


def test_nights_of_few_revisits_stay_near_the_optimum_and_read_only_new_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(state_changes, "LEAST_REVISITED", 0)
    nights = Nights(tmp_path, "ovr-hinge", labels=8, rows=2000)
    assert [nights(range(count)).updated for count in range(1760, 2001, 40)] == [False] + 6 * [True]
    assert nights.excess() < 0.05
    assert nights.solution.objective == pytest.approx(nights.objective(nights.weights.ravel())[0], rel=0.1)
    with open_store(tmp_path / "store") as store:
        assert 0 < nights.solution.bytes_read < store.stored_bytes / 5


@pytest.mark.parametrize("rows", [9, 10])
def test_a_new_label_meets_every_row_unless_it_is_rare(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(state_changes, "LEAST_REVISITED", 0)
    nights = Nights(tmp_path, "ovr-hinge", labels=4, rows=600 + rows)
    nights.labels[600:] = ["new"] * rows
    nights(range(600))
    assert nights(range(600 + rows)).updated
    assert nights.solution.converged and (nights.excess() < 0.01) == (rows == 10)


def test_scaled_columns_and_pruning_give_a_cold_run_s_weights(tmp_path):
    nights = Nights(tmp_path, "ovr-hinge", labels=4, scale="maxabs", prune=0.02)
    nights.matrix = sp.csr_matrix((nights.matrix > 0) * np.float32(4))
    nights(range(380))
    for _ in range(5):
        assert nights(range(400)).updated
    updated = nights.weights
    assert 4 * abs(updated[updated != 0]).min() >= 0.02
    nights(range(400), seed=1, prune=0.021)
    assert np.linalg.norm(updated - nights.weights) < 0.15 * np.linalg.norm(updated)


def test_a_label_whose_rows_are_all_held_out_scores_low(tmp_path):
    nights = Nights(tmp_path, "ovr-hinge", labels=4, valid_fraction=0.5)
    nights(range(380))
    for row in range(380, 388):
        nights.labels[row] = "new"
        state = nights([*range(380), row])
        assert state.updated and nights.weights[-1, nights.names.index("new")] < -0.5
        if not state.new_rows:
            return
    pytest.fail("no row was held out")


@pytest.mark.parametrize("part", [SUMS, DUALS, "columns", "rows-0", "memory", "label"])
def test_a_state_that_cannot_serve_only_costs_a_cold_run(tmp_path, monkeypatch, part):
    nights = Nights(tmp_path, "softmax", labels=10, rows=220, min_count=2)
    nights(range(200))
    for path in (tmp_path / "state").glob(f"{part}.*"):
        path.write_bytes(path.read_bytes()[:-5])
    with monkeypatch.context() as patch:
        if part == "memory":
            patch.setattr(update_trainer, "_BLOCK_BYTES", 1 << 40)
        state = nights(rows := nights.without("L3" if part == "label" else None, range(210)))
    assert not state.updated and (part if part in ("memory", "label") else "damaged") in state.reason
    fallen_back = nights.weights
    assert nights(rows).updated == (part != "memory")
    nights(rows, max_iter=1000)
    assert np.array_equal(fallen_back, nights.weights)


def test_small_values_keep_their_sum():
    table = np.full((50_000, 2), [-1e-4, 0.5], np.float32)
    entries = Entries.of_table(table, np.arange(len(table)), np.arange(2), 1e-3, np.random.default_rng(0))
    assert len(entries.values) < 0.6 * table.size
    assert np.bincount(entries.labels, entries.values) == pytest.approx([-5, 25_000], rel=0.05)
