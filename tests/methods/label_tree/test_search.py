import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import ooc
from ooc.methods.label_tree.calibration import _fit
from ooc.methods.label_tree.loading import _as_new_rows
from ooc.methods.label_tree.routing import RoutedRows
from ooc.model import nodes
from ooc.model.nodes import SavedForest
from ooc.model.saved import load_model
from ooc.model.scaling import UNSCALED, idf_of
from ooc.prediction import beam
from ooc.prediction.beam import BeamSearch, ForestSearch
from ooc.prediction.beam_probabilities import calibrated, logit_terms
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.sizes import MB
from tests.methods.label_tree.problems import FEATURES, LABELS, DenseTrees, make_store, sample, train


def as_batch(matrix):
    entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data
    no_labels = np.zeros(matrix.shape[0] + 1, np.int64), np.empty(0, np.int32), []
    return Batch(*entries, np.arange(FEATURES, dtype=np.uint64), None, *no_labels)


def search(path, matrix, count, width=10):
    with load_model(path) as model:
        return BeamSearch(model, 64 * MB).search(as_batch(matrix), 0, matrix.shape[0], count, width)


@pytest.mark.parametrize("trees", [1, 3])
def test_a_beam_as_wide_as_the_tree_scores_every_label(store, tmp_path, trees):
    train(store, tmp_path / "model", trees=trees)
    matrix = sample(50, 1)[0]
    products = DenseTrees(tmp_path / "model").products(matrix)
    with load_model(tmp_path / "model") as model:
        expected = calibrated(np.sort(-np.log(products)), model.header.extra["calibration"], True)
    labels, probabilities = search(tmp_path / "model", matrix, LABELS + 2, 1000)
    assert (np.sort(labels) == [-1, -1, *range(LABELS)]).all() and not probabilities[:, LABELS:].any()
    assert np.allclose(probabilities[:, :LABELS], expected, 0.02, 0)  # near ties may swap ranks
    assert np.allclose(np.take_along_axis(products, labels[:, :LABELS], 1), -np.sort(-products), 1e-4, 0)
    assert np.array_equal(search(tmp_path / "model", matrix, 3, 1000)[0], np.argsort(-products)[:, :3])


def test_a_narrow_beam_reads_only_the_nodes_that_it_visits(trained):
    reads, matrix = [], sample(1, 1)[0]
    with load_model(trained) as model:
        saved = SavedForest(model)
        forest = replace(saved.forest, read=lambda *place: reads.append(place) or saved.forest.read(*place))
        rows = matrix.indptr.astype(np.int64), saved.keys.searchsorted(matrix.indices).astype(np.uint32), matrix.data
        searcher = ForestSearch(forest, 64 * MB)
        searcher.search(rows, 1, 1)
        searcher.search(rows, 1, 1)
    assert len(reads) == 4 < len(forest.nodes)  # a top node and a leaf, of each tree, once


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


@pytest.mark.parametrize("several", [False, True])
def test_probabilities_match_how_often_a_label_is_right(tmp_path, several):
    train(make_store(tmp_path / "store", *sample(6000, 0, several)), tmp_path / "model", l2=10)
    matrix, truth = sample(4000, 1, several)
    labels, probabilities = search(tmp_path / "model", matrix, LABELS)
    names = np.array(DenseTrees(tmp_path / "model").labels)[labels[:, :3]]
    right = np.array([np.isin(row, own) for row, own in zip(names, truth, strict=True)]).ravel()
    bins = (5 * probabilities[:, :3]).astype(int).ravel()
    errors, sizes = np.abs(np.bincount(bins, probabilities[:, :3].ravel() - right)), np.bincount(bins)
    assert errors.sum() / sizes.sum() < 0.03 and (errors / sizes).max() < 0.15 and sizes.min() > 100
    assert (np.diff(probabilities) <= 0).all() and (several or probabilities.sum(axis=1).max() <= 1)


def test_calibration_rows_are_scaled_as_new_rows_would_be():
    idf = np.array([UNSCALED, *idf_of(np.array([5, 2, 1]), 100)], np.float32)
    values = np.array([1, 0.3, 0.4, 0.75**0.5, 1], np.float32)
    rows = RoutedRows(np.array([0, 4, 5]), np.array([0, 1, 2, 3, 3]), values, None, None, np.ones(2), None)
    assert np.allclose(_as_new_rows(rows, idf, 100).values, [1, 0.6, 0.8, 0, 0])


def test_calibration_recovers_planted_coefficients():
    random, planted = np.random.default_rng(0), [0.7, 2.0, 0.5, -0.4, -0.5]
    costs = np.sort(random.exponential(1.5, (10_000, 3)))
    right = random.random(costs.shape) < calibrated(costs, planted, True)
    terms, right = logit_terms(costs).reshape(-1, 1, 5), right.reshape(-1, 1)
    assert np.allclose(_fit(terms, right, np.ones_like(right), np.ones(len(right))), planted, atol=0.15)


def test_the_threshold_is_close_to_the_best_for_new_rows(trained):
    matrix, truth = sample(2000, 1)
    with ooc.load(trained) as model:
        others = [model.evaluate(matrix, labels=truth, threshold=cut)["micro_f1"] for cut in (0.1, 0.2, 0.3, 0.4, 0.6)]
        assert model.evaluate(matrix, labels=truth)["micro_f1"] > max(others) - 0.01 > min(others)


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
