import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import ooc
from ooc.model import nodes, nodes_writing
from ooc.model.nodes import SavedForest
from ooc.model.saved import load_model
from ooc.prediction import beam
from ooc.prediction.beam import BeamSearch, ForestSearch
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.sizes import MB
from tests.methods.label_tree.problems import FEATURES, LABELS, DenseTrees, sample, train


def as_batch(matrix):
    entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data
    no_labels = np.zeros(matrix.shape[0] + 1, np.int64), np.empty(0, np.int32), []
    return Batch(*entries, np.arange(FEATURES, dtype=np.uint64), None, *no_labels)


def search(path, matrix, count, width=10):
    with load_model(path) as model:
        return BeamSearch(model, 64 * MB).search(as_batch(matrix), 0, matrix.shape[0], count, width)


@pytest.mark.parametrize(("trees", "narrow_from"), [(1, 0), (3, 10**9)])
def test_a_beam_as_wide_as_the_tree_scores_every_label(store, tmp_path, monkeypatch, trees, narrow_from):
    monkeypatch.setattr(nodes_writing, "NARROW_FROM", narrow_from)
    train(store, tmp_path / "model", trees=trees)
    matrix = sample(50, 1)[0]
    products = DenseTrees(tmp_path / "model").products(matrix)
    labels, costs = search(tmp_path / "model", matrix, LABELS + 2, 1000)
    assert (np.sort(labels) == [-1, -1, *range(LABELS)]).all() and np.isinf(costs[:, LABELS:]).all()
    assert np.allclose(np.exp(-costs[:, :LABELS]), -np.sort(-products), 1e-4, 0)
    assert np.allclose(np.take_along_axis(products, labels[:, :LABELS], 1), -np.sort(-products), 1e-4, 0)
    assert np.array_equal(search(tmp_path / "model", matrix, 3, 1000)[0], np.argsort(-products)[:, :3])


def test_a_narrow_beam_reads_only_the_nodes_that_it_visits(trained):
    reads, matrix = [], sample(1, 1)[0]
    with load_model(trained) as model:
        saved = SavedForest(model)
        forest = replace(saved.forest, read=lambda *place: reads.append(place) or saved.forest.read(*place))
        rows = matrix.indptr.astype(np.int64), saved.keys.searchsorted(matrix.indices).astype(np.uint32), matrix.data
        searcher = ForestSearch(forest, 64 * MB)
        for _ in range(4):
            searcher.search(rows, 1, 1)
    assert len(set(reads)) == 4 < len(forest.nodes)  # a top node and a leaf, of each tree
    assert len(reads) == 8  # They are kept from their second reading.


def test_neither_the_room_nor_threads_nor_single_rows_change_the_answers(trained, monkeypatch):
    matrix = sample(40, 1)[0]
    batch, expected = as_batch(matrix), search(trained, matrix, 5)
    monkeypatch.setattr(beam, "_LEAST_WORDS", 20_000)
    monkeypatch.setattr(nodes, "_PIECE", 4000)
    with load_model(trained) as model, ThreadPoolExecutor(4) as pool:
        searcher = BeamSearch(model, 64 * MB)
        least = searcher._search.least_room
        for spare, most_words in ((0, 10**9), (150_000, 10**9), (0, 20_000)):
            searcher._search = ForestSearch(searcher.saved.forest, least + spare)
            searcher._search._most_words = most_words
            rows = list(pool.map(lambda row: searcher.search(batch, row, row + 1, 5), range(40)))
            for found in (map(np.vstack, zip(*rows, strict=True)), searcher.search(batch, 0, 40, 5)):
                assert all(map(np.array_equal, found, expected))
            assert (searcher._search._places < 0).any() and searcher._search._words.max() > 20_000
        with pytest.raises(ooc.BudgetError, match="largest node"):
            BeamSearch(model, MB)


def test_contributions_add_up_to_the_scores_on_the_path(trained):
    matrix, trees, expected = sample(3, 1)[0], DenseTrees(trained), 0.0
    for node, weights in trees.weights.items():
        for place, child in enumerate(trees.forest.children_of(node)):
            if trees.labels[7] in trees.under(child):
                expected += (matrix[2] @ weights[:-1, place] + weights[-1, place])[0] / 2
    with load_model(trained) as model:
        assert BeamSearch(model, 64 * MB).contributions(as_batch(matrix), 2, 7)[1].sum() == pytest.approx(expected)


@pytest.mark.parametrize("part", ["tree.weights.0", "tree.children", "tree.keys"])
def test_damage_is_reported(trained, tmp_path, part):
    damaged = shutil.copy(trained, tmp_path / "model")
    with load_model(damaged) as model:
        offset = model.file.parts[part].offset + 5
    data = bytearray(damaged.read_bytes())
    data[offset] ^= 1
    damaged.write_bytes(data)
    with pytest.raises(ooc.StorageError, match="damaged"):
        search(damaged, sample(1)[0], 1)
