import gzip

import numpy as np
import pytest

from ooc.model import file as model_file
from ooc.model.file import write_model
from ooc.model.header import ModelHeader
from ooc.model.hierarchy import Hierarchy
from ooc.model.saved import load_model
from ooc.model.weights import WeightBlock
from ooc.training.checkpoint import no_names
from ooc.training.warm_start import matched_weights
from ooc_ingest.base.keys import EDGE, TRANSITION
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from tests.training.problems import make_store, result_of, run, sample, write_libsvm


def header(kind, labels, outputs=None, parents=None):
    tree = parents and Hierarchy.build(Taxonomy(parents), list(labels))
    return ModelHeader(kind, Recipe(), list(labels), False, tree, outputs or len(tree or labels))


@pytest.fixture
def carried(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "BLOCK_FEATURES", 2)

    def carry(source, weights, target):
        blocks = [
            WeightBlock(
                np.array([key], np.uint64), np.array([0, len(row)]), *map(np.array, zip(*row.items(), strict=True))
            )
            for key, row in weights.items()
        ]
        write_model(tmp_path / "old", source, blocks, no_names)
        found = {}
        for block in matched_weights(load_model(tmp_path / "old"), target):
            for key, start, stop in zip(block.keys.tolist(), block.indptr, block.indptr[1:], strict=False):
                assert key > max(found, default=-1) and (np.diff(block.outputs[start:stop].astype(int)) > 0).all()
                found[key] = dict(zip(block.outputs[start:stop].tolist(), block.values[start:stop], strict=True))
        return found

    return carry


def test_a_chain_follows_its_labels_to_their_new_numbers(carried):
    weights = {
        5: {0: 1.0, 1: 2.0, 2: 3.0},
        6: {1: 4.0},
        EDGE + 1: {0 * 3 + 2: 5.0, 1 * 3 + 2: 6.0, 2 * 3 + 1: 7.0},
        TRANSITION + 0: {1: 8.0, 2: 9.0},
        TRANSITION + 1: {0: 10.0},
        TRANSITION + 2: {0: 11.0},
    }
    assert carried(header("chain", "abc"), weights, header("chain", "cxya")) == {
        5: {0: 3.0, 3: 1.0},
        EDGE + 1: {3 * 4 + 0: 5.0},
        TRANSITION + 0: {3: 11.0},
        TRANSITION + 3: {0: 9.0},
    }
    assert carried(header("chain", "abc"), weights, header("softmax", "abc")) == {5: weights[5], 6: weights[6]}


def test_a_leaf_that_gains_a_child_keeps_its_weights_on_the_node(carried):
    old = header("tree", "bc", parents={"b": None, "c": None})
    new = header("tree", "abcd", parents={"a": None, "b": None, "d": "b", "c": None})
    assert new.tree.names == list("abbdc")
    assert carried(old, {1: {0: 1.0, 1: 2.0}}, new) == {1: {1: 1.0, 4: 2.0}}


def test_one_vector_for_two_classes_keeps_its_margin(carried):
    single = header("logistic", "ac", outputs=1)
    assert carried(single, {1: {0: 2.0}}, header("softmax", "abc")) == {1: {0: -1.0, 2: 1.0}}
    assert carried(single, {1: {0: 2.0}}, header("logistic", "abc")) == {1: {0: -2.0, 2: 2.0}}
    assert carried(single, {1: {0: 2.0}}, header("logistic", "ca", outputs=1)) == {1: {0: -2.0}}
    assert carried(header("softmax", "abc"), {1: {0: -1.0, 1: 5.0, 2: 2.0}}, single) == {1: {0: 3.0}}


def test_a_warm_start_from_an_output_that_is_missing_is_cold(store, model):
    outcome = run("train", store, "-o", model, "--warm-start", model, "--l1", 1, "--json")
    assert "cold start" in outcome.err and '"warm_started": false' in outcome.out


def test_batches_and_warm_starts_reach_the_optimum_of_one_ingest(tmp_path, model):
    files = []
    for night, (labels, features) in enumerate([(2, 12), (3, 18), (4, 24)]):
        x, y = sample(night, labels=labels, features=features)
        files.append(write_libsvm(tmp_path / f"{night}.svm", x, 9 - y))  # a new label sorts first
        result_of("ingest", files[-1], "-o", tmp_path / "grown", "--append")
        grown = result_of("train", tmp_path / "grown", "-o", model, "--warm-start", model, "--l1", 1, "--tol", 1e-7)
    result_of("ingest", *files, "-o", tmp_path / "whole")
    whole = result_of("train", tmp_path / "whole", "-o", tmp_path / "cold", "--l1", 1, "--tol", 1e-7)
    assert grown["objective"] == pytest.approx(whole["objective"], rel=1e-6)
    assert grown["parameters"] == whole["parameters"] == 24 * 4


def test_a_model_of_another_store_changes_the_time_only(store, model, tmp_path):
    (tmp_path / "other").mkdir()
    result_of(
        "train", make_store(tmp_path / "other", seed=5, labels=6, features=40), "-o", tmp_path / "theirs", "--l1", 1
    )
    warm = result_of("train", store, "-o", model, "--warm-start", tmp_path / "theirs", "--l1", 1)
    assert warm["objective"] == pytest.approx(result_of("train", store, "-o", model, "--l1", 1)["objective"], rel=1e-4)


def test_a_damaged_model_is_refused_unless_the_run_replaces_it(store, model, tmp_path):
    result_of("train", store, "-o", model, "--l1", 1)
    model.write_bytes(model.read_bytes()[:-9])
    assert run("train", store, "-o", tmp_path / "next", "--warm-start", model).status == 1
    outcome = run("train", store, "-o", model, "--warm-start", model, "--l1", 1)
    assert outcome.status == 0 and "damaged" in outcome.err and "starts cold" in outcome.err


def test_news20_in_batches_with_a_late_label(shared_data, tmp_path, model):
    lines = gzip.decompress((shared_data / "news20" / "train.svm.gz").read_bytes()).splitlines(keepends=True)
    late = [line for line in lines if line.startswith(b"7 ")]
    early = [line for line in lines if not line.startswith(b"7 ")]
    assert late
    for number, batch in enumerate([early[:5000], early[5000:], late]):
        (tmp_path / f"{number}.svm").write_bytes(b"".join(batch))
        recipe = ("--values", "log", "--normalize", "l2")
        result_of("ingest", tmp_path / f"{number}.svm", "-o", tmp_path / "store", "--append", *recipe)
    result = result_of("train", tmp_path / "store", "-o", model, "--l1", 0.2)
    assert result["objective"] == pytest.approx(6312.434, rel=1e-4)
