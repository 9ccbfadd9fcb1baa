import tempfile
from pathlib import Path

import numpy as np
import pytest

import ooc
from ooc.methods import state_changes
from ooc.methods.dual_chain import kept_sequences
from ooc.methods.protocol import Stopping
from ooc.methods.state import SolverState
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.training.engine import Engine
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.keys import TRANSITION
from ooc_ingest.store import open_store
from tests.methods.problems import Dense, make

ITEMS = 4  # of a sequence, as Dense has them


class Nights:
    """Syncs a store with some of the sequences, and trains on it with a state."""

    def __init__(self, folder, penalty, sequences):
        self.folder, self.penalty = folder, penalty
        made = make("chain", rows=ITEMS * sequences, features=40, density=0.1)
        self.x, self.labels, self.row_weights = made.x, made.truth.argmax(axis=1), made.weights

    def __call__(self, sequences):
        rows = (ITEMS * np.array(sequences)[:, None] + np.arange(ITEMS)).ravel()
        lines = []
        for row in rows:
            features = " ".join(f"f{column}:{self.x[row, column]}" for column in np.flatnonzero(self.x[row]))
            lines.append(f"{self.labels[row]} {self.row_weights[row]} | {features}\n" + "\n" * int(row % ITEMS == 3))
        (self.folder / "rows.vw").write_text("".join(lines))
        flags = {"sequences": True, "all_names": True, "sync": True, "force": True}
        ooc.ingest(self.folder / "rows.vw", self.folder / "store", **flags)
        state = SolverState(self.folder / "state")
        options = TrainOptions(model="chain", solver="dual", strengths=self.penalty.named)
        with (
            open_store(self.folder / "store") as store,
            tempfile.TemporaryDirectory(dir=self.folder) as scratch,
            Engine(store, options, Budget.added(1 << 30), Path(scratch), state=state) as engine,
        ):
            self.solution = engine.solve(self.penalty, Stopping())
            truth = self.labels[rows, None] == np.array(store.labels, int)
            self.dense = Dense("chain", self.x[rows], truth, self.row_weights[rows])
            self.weights = np.zeros(self.dense.shape)
            for block in self.solution.weights():
                names = store.names(block.keys[block.keys < TRANSITION])
                places = [int(names[at].lstrip("f")) for at in range(len(names))]
                places += [self.x.shape[1] + int(key) - TRANSITION for key in block.keys[len(names) :]]
                self.weights[np.repeat(places, np.diff(block.indptr)), block.outputs] = block.values
        state.commit()
        return state

    def objective(self):
        return self.dense.objective(self.weights, self.penalty)


@pytest.mark.parametrize("penalty", [Penalty(l2=1.0), Penalty(l1=0.5, l2=1.0)], ids=["l2", "both"])
def test_updates_reach_the_optimum_of_the_sequences_that_are_left(tmp_path, monkeypatch, penalty):
    """Sequences come, go and are corrected, and a label is new."""
    monkeypatch.setattr(kept_sequences, "BLOCK_SIZE", 300)
    nights = Nights(tmp_path, penalty, 44)
    nights.labels[[-2, -7]] = 3
    nights.labels[-12] = 4
    nights.labels[8] = 4
    assert not nights(range(40)).updated
    nights.labels[21] = (nights.labels[21] + 1) % 3
    state = nights([0, 1, 2, *range(5, 44)])
    assert (state.reason, state.new_rows, state.deleted_rows) == (None, 5 * ITEMS, 3 * ITEMS)
    assert nights([0, 1, 2, *range(6, 44)]).updated
    assert nights.objective() == pytest.approx(nights.dense.optimum(penalty), rel=2e-3)
    assert nights.solution.objective == pytest.approx(nights.objective(), rel=1e-4)


def test_nights_of_few_revisits_stay_near_a_cold_run(tmp_path, monkeypatch):
    monkeypatch.setattr(state_changes, "LEAST_REVISITED", 0)
    nights = Nights(tmp_path, Penalty(l1=0.5, l2=1.0), 300)
    assert [nights(range(count)).updated for count in range(270, 301, 6)] == [False] + 5 * [True]
    updated, estimate = nights.objective(), nights.solution.objective
    (tmp_path / "state" / "manifest.json").unlink()
    assert not nights(range(300)).updated
    assert updated < 1.05 * nights.objective() and estimate == pytest.approx(updated, rel=0.25)


@pytest.mark.parametrize("part", ["sums", "duals", "openings", "label"])
def test_a_state_that_cannot_serve_only_costs_a_cold_run(tmp_path, part):
    nights = Nights(tmp_path, Penalty(l2=1.0), 20)
    nights.labels[-1] = 3
    nights(range(20))
    for path in (tmp_path / "state").glob(f"{part}.*"):
        path.write_bytes(path.read_bytes()[:-1])
    state = nights(range(19) if part == "label" else range(1, 20))
    assert not state.updated and ("label" if part == "label" else "damaged") in state.reason
    assert nights(range(1, 19) if part == "label" else range(2, 20)).updated
