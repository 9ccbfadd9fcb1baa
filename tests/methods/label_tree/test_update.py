from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from ooc.data.packed_rows import HEAD, NUMBER, RowHeads
from ooc.methods import state_changes
from ooc.methods.label_tree import node_rows, revising, update
from ooc.methods.label_tree.classifiers import DUALS, WEIGHTS
from ooc.methods.label_tree.kept_forest import read_forest
from ooc.methods.label_tree.memory import TreeMemory
from ooc.methods.label_tree.placing import nearest_relatives
from ooc.methods.state import DamagedStateError, SolverState
from ooc.methods.state_rows import kept_blocks, stage_rows
from ooc.model.nodes import SavedForest
from ooc.model.saved import load_model
from ooc_ingest.features.taxonomy import Taxonomy
from tests.methods.label_tree.problems import DenseTrees, make_store, precision_at_1, sample, solve


class Nights:
    """Syncs a store with some rows, and trains on it with a state."""

    def __init__(self, folder, **options):
        self.store, self.model, self.folder, self.options = (
            folder / "store",
            folder / "model",
            folder / "state",
            options,
        )

    def __call__(self, matrix, labels, commit=True, **options):
        make_store(self.store, matrix, labels, sync=True, force=True)
        state = SolverState(self.folder)
        self.solution = solve(self.store, self.model, state=state, **self.options | options)
        state.commit() if commit else state.discard()
        return state


def rows_of(data, rows):
    return data[0][rows], [data[1][row] for row in rows]


@pytest.mark.parametrize(("scale", "block_size"), [("none", 3000), ("maxabs", node_rows.BLOCK_SIZE)])
def test_updates_reach_the_optimum_of_the_rows_that_are_left(tmp_path, monkeypatch, scale, block_size):
    """Rows come, go and are corrected, and so do labels. The weights then meet the conditions of the optimum."""
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", block_size)
    monkeypatch.setattr(revising, "SWEEPS_OF_EVERY_ROW", 8 if scale == "none" else 60)
    matrix, labels = sample(700, labels=80)
    matrix = matrix if scale == "none" else sp.csr_matrix((matrix > 0) * np.float32(2))
    first = [row for row in range(660) if "L7" not in labels[row]]
    last = [row for row in range(20, 700) if "L9" not in labels[row]]
    nights = Nights(tmp_path, prune=0.0, scale=scale, gap=1e-6, trees=2)
    assert not nights(*rows_of((matrix, labels), first)).updated
    labels[100:110] = [["L1"]] * 10
    matrix, labels = rows_of((matrix, labels), last)
    state = nights(matrix, labels)
    assert state.updated and state.new_rows > 50 and state.deleted_rows > 30
    for _ in range(6):
        assert nights(matrix, labels).updated
    trees, factor = DenseTrees(nights.model), 1 if scale == "none" else 0.5
    assert "L7" in trees.under(0) and "L9" not in trees.labels
    objective = 0.0
    for node, weights in trees.weights.items():
        _, rows, truth = trees.problem(matrix * factor, labels, node)
        signs, weights = 2.0 * truth.T - 1, np.vstack([weights[:-1] / factor, weights[-1:]])
        excess = np.maximum(1 - signs * (rows @ weights), 0)
        gradient = rows.T @ (-2 * signs * excess) + weights
        assert np.abs(gradient[100:-1]).mean() < 0.03
        assert block_size < 10_000 or np.abs(gradient[:-1]).max() < 0.25  # Blocks vie for the frequent features.
        objective += (excess**2).sum() + (weights**2).sum() / 2
    assert nights.solution.objective == pytest.approx(objective, rel=0.03)


@pytest.mark.parametrize("whole_labels", [False, True])
def test_nights_of_few_revisits_end_as_accurate_as_a_cold_run(tmp_path, monkeypatch, whole_labels):
    monkeypatch.setattr(state_changes, "LEAST_REVISITED", 0)
    data, new = sample(3000, 0, False), sample(3000, 1, False)
    order = np.argsort([int(label[1:]) for label in data[1]], kind="stable") if whole_labels else np.arange(3000)
    nights = Nights(tmp_path, scale="tfidf")
    updated = [nights(*rows_of(data, order[:count])).updated for count in range(2520, 3001, 60)]
    assert updated == [False] + 8 * [True]
    solve(nights.store, tmp_path / "cold", scale="tfidf")
    assert precision_at_1(nights.model, *new) > precision_at_1(tmp_path / "cold", *new) - 0.015


def test_correcting_many_rows_of_one_label_spoils_no_weights(tmp_path, monkeypatch):
    """The wrong rows have large duals of one sign, so taking them out moves the biases and the frequent features."""
    monkeypatch.setattr(state_changes, "LEAST_REVISITED", 0)
    (matrix, labels), new = sample(4000, 0, False, labels=30), sample(3000, 1, False, labels=30)
    nights = Nights(tmp_path, scale="tfidf")
    nights(matrix, ["L0"] * 100 + labels[100:])
    assert nights(matrix, labels).updated
    cold = solve(nights.store, tmp_path / "cold", scale="tfidf")
    assert precision_at_1(nights.model, *new) > precision_at_1(tmp_path / "cold", *new) - 0.01
    assert nights.solution.objective < 1.3 * cold.objective


def test_a_deleted_row_leaves_the_state_and_the_model(tmp_path):
    rows = [(f"k{row}", f"L{row % 3}", f"word{row % 3} other{row % 7}") for row in range(60)]
    secret = [(f"s{row}", "Lsecret", "word0 topsecret") for row in range(3)]

    def night(rows):
        (tmp_path / "rows.csv").write_text("id,label,text\n" + "".join(",".join(row) + "\n" for row in rows))
        make_store(
            tmp_path / "store", tmp_path / "rows.csv", None, text="text", ngrams=1, key="id", sync=True, force=True
        )
        with ExitStack() as stack:
            earlier = stack.enter_context(load_model(tmp_path / "model")) if (tmp_path / "model").exists() else None
            state = SolverState(tmp_path / "state", earlier)
            solve(tmp_path / "store", tmp_path / "new", state=state, scale="tfidf", prune=0.0)
        (tmp_path / "new").replace(tmp_path / "model")
        state.commit()
        (block,) = kept_blocks(state, "rows-0")
        data = block.path.read_bytes()
        kept = block.numbers[[any(data[start:stop]) for start, stop in pairwise(block.offsets)]]
        assert len(kept) == len(rows) and np.isin(read_forest(state, DUALS).weights(0)[0], kept).all()
        with load_model(tmp_path / "model") as model:
            saved = SavedForest(model)
            names = saved.names(np.arange(len(saved.keys)))
            return state, [names[at] for at in range(len(saved.keys))], sum(len(keys) for keys, _ in model.idf.blocks())

    _, names, features = night(rows + secret)
    state, later_names, later_features = night(rows)
    assert state.updated and "topsecret" in " ".join(names) and "topsecret" not in " ".join(later_names)
    assert {name for name in later_names if name} >= {name for name in names if name and "topsecret" not in name}
    assert "word0" in " ".join(later_names) and later_features < features
    assert not any(b"Lsecret" in path.read_bytes() for path in (tmp_path / "state").iterdir())


def test_it_says_why_it_trains_cold(tmp_path):
    data, nights = sample(400, labels=20), Nights(tmp_path)
    assert nights(*rows_of(data, range(200))).reason == "no state was kept"
    assert nights(*rows_of(data, range(230))).updated
    assert "60 rows have come or gone" in nights(*rows_of(data, range(260))).reason
    assert "options" in nights(*rows_of(data, range(260)), prune=0.2).reason


@pytest.mark.parametrize("part", ["manifest", "identities", "columns", "rows-0", "rows-0-index", WEIGHTS, DUALS])
def test_a_damaged_state_only_costs_a_cold_run(tmp_path, part):
    data, nights = sample(220, labels=20), Nights(tmp_path)
    nights(*rows_of(data, range(200)))
    (path,) = nights.folder.glob(f"{part}.*")
    damaged = bytearray(path.read_bytes())
    damaged[-20] ^= 1
    path.write_bytes(damaged)
    assert not nights(*rows_of(data, range(210))).updated
    assert nights(*data).updated


def test_without_room_for_an_update_or_for_the_duals_it_trains_cold(tmp_path, monkeypatch):
    data, nights = sample(220, labels=20), Nights(tmp_path, prune=1.0)
    nights(*rows_of(data, range(200)))
    monkeypatch.setattr(update, "_SMALL_NODE", 0)
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", 1 << 40)
    assert "more memory" in nights(*rows_of(data, range(210))).reason
    plan = TreeMemory.plan
    monkeypatch.setattr(TreeMemory, "plan", lambda job: replace(plan(job), most_weights=300))
    assert not nights(*data).fields and not any(nights.folder.iterdir())


def test_a_refused_or_killed_update_leaves_the_kept_state(tmp_path, monkeypatch):
    data, nights = sample(220, labels=20), Nights(tmp_path)
    nights(*rows_of(data, range(200)))
    before = {path.name: path.read_bytes() for path in nights.folder.iterdir()}
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(update, "ForestWriter", None)
        nights(*rows_of(data, range(5, 220)))
    assert nights(*rows_of(data, range(5, 220)), commit=False).updated
    assert {path.name: path.read_bytes() for path in nights.folder.iterdir()} == before


def test_with_little_room_fewer_children_are_revised_at_a_time(tmp_path, monkeypatch):
    data, objectives = sample(440, labels=40), []
    for lanes in (16, 4):
        monkeypatch.setattr(update.TreeUpdate, "_lanes_that_fit", lambda *_, lanes=lanes: lanes)
        (tmp_path / str(lanes)).mkdir()
        nights = Nights(tmp_path / str(lanes))
        nights(*rows_of(data, range(400)))
        assert nights(*rows_of(data, range(10, 440))).updated
        objectives.append(nights.solution.lower_bound)
    assert objectives[1] == pytest.approx(objectives[0], rel=0.005)


def test_a_new_label_joins_its_relatives_in_the_taxonomy():
    names = ["a/x", "a/y/1", "a/y/2", None, "b/z", "a/y/3", "a/w", "c"]
    taxonomy = Taxonomy.from_label_paths([name for name in names if name], "/")
    assert nearest_relatives(taxonomy, names, [5, 6, 7]) == {5: [1, 2], 6: [0, 1, 2], 7: []}


@given(rows=st.lists(st.lists(st.integers(0, 2**32 - 1), max_size=5), min_size=1, max_size=5), spot=st.integers(0))
def test_any_words_survive_their_encoding_and_damage_is_seen(tmp_path_factory, rows, spot):
    words = [word for number, row in enumerate(rows) for word in [len(row), 0, number, *[0] * (HEAD - 3), *row]]
    heads = RowHeads.of(np.array(words, np.uint32), len(rows))
    state = SolverState(tmp_path_factory.mktemp("state"))
    stage_rows(state, "rows", [heads, heads])
    state.finish({"rows": len(rows)})
    state.commit()
    block = list(kept_blocks(state, "rows"))[1]
    chosen = np.arange(len(rows)) % 2 == 0
    found = block.read(chosen)
    assert np.array_equal(found.field(NUMBER), block.numbers[chosen])
    assert np.array_equal(found.words, heads.take(block.numbers[chosen]).words)
    data = bytearray(block.path.read_bytes())
    data[-1 - spot % (len(data) // 2)] ^= 0x08  # Some of a word's higher bits are spare.
    block.path.write_bytes(data)
    with pytest.raises(DamagedStateError):
        block.read(np.ones(len(rows), bool))
