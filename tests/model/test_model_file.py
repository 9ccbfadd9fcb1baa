import io
import itertools
import multiprocessing
import os
import struct
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.model import file as model_file
from ooc.model.file import is_model, write_model
from ooc.model.header import ModelHeader
from ooc.model.packing import key_gaps, pack_arrays, pack_names, unpack_arrays, unpack_names
from ooc.model.saved import SavedModel, load_model
from ooc.model.scaling import idf_of, idf_parts
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.errors import DataError, StorageError, UsageError
from ooc_ingest.features.recipe import Recipe
from tests.model.builders import block_of, key_names, save_model, sparse_normal

HEADER = ModelHeader("softmax", Recipe(format="csv", text=("título",)), list("abc"), False, None, 3, 0.0, {"l1": 2})


def dense(model, shape):
    weights = np.zeros(shape)
    for block in model.blocks():
        weights[np.repeat(block.keys, np.diff(block.indptr)), block.outputs] = block.values
    return weights


@given(st.lists(st.integers(0, 40), max_size=6), st.integers(1, 9), st.integers(1, 9))
def test_weights_come_back_however_they_are_cut(tmp_path_factory, cuts, most_weights, most_features):
    path, weights = tmp_path_factory.mktemp("cut") / "m", sparse_normal(np.random.default_rng(0), 40, 3, density=0.4)
    edges = [0, *sorted(cuts), 40]
    blocks = [block_of(weights[a:b], a) for a, b in itertools.pairwise(edges)]
    for block in blocks:
        block.values[block.values > 1] = 0
    weights[weights > 1] = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model_file, "BLOCK_WEIGHTS", most_weights)
        patch.setattr(model_file, "BLOCK_FEATURES", most_features)
        write_model(path, HEADER, blocks, key_names)
    model = load_model(path)
    assert model.header == HEADER
    assert (dense(model, weights.shape) == weights).all()
    assert model.nonzeros == np.count_nonzero(weights)
    assert all(entry.features <= most_features and entry.weights < most_weights + 3 for entry in model.file.entries)
    names = model.names(np.arange(40)[::-1])
    assert [names[39 - key] for key in range(40)] == [str(key) * bool(weights[key].any()) for key in range(40)]


def test_every_altered_or_missing_byte_is_found(tmp_path):
    save_model(tmp_path / "m", "chain", np.eye(2), transitions=np.eye(2))
    whole = (tmp_path / "m").read_bytes()
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :]):
            with pytest.raises(StorageError, match="the-model"):
                SavedModel(io.BytesIO(damaged), "the-model").verify()


def test_newer_format_is_refused(tmp_path):
    save_model(tmp_path / "m", "softmax", np.eye(2))
    whole = (tmp_path / "m").read_bytes()
    (tmp_path / "m").write_bytes(whole[:8] + struct.pack("<Q", 99) + whole[16:])
    assert is_model(tmp_path / "m")
    with pytest.raises(StorageError, match=r"version 99.*Upgrade"):
        load_model(tmp_path / "m")


def test_failed_write_leaves_the_old_model(tmp_path):
    save_model(tmp_path / "m", "softmax", np.eye(3))
    with pytest.raises(DataError, match="overflowed"):
        write_model(tmp_path / "m", HEADER, [block_of(np.full((1, 3), np.inf))], key_names)
    assert (dense(load_model(tmp_path / "m"), (3, 3)) == np.eye(3)).all()
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_open_model_outlives_its_replacement(tmp_path):
    weights = np.ones((500, 1000))
    with save_model(tmp_path / "m", "softmax", weights) as old:
        save_model(tmp_path / "m", "softmax", np.eye(2))
        assert (dense(old, weights.shape) == weights).all()


def test_paths_that_are_no_model(tmp_path):
    (tmp_path / "rows.txt").write_text("1 1:1\n")
    with pytest.raises(StorageError, match="not a model"):
        load_model(tmp_path / "rows.txt")
    for path, cause in ((tmp_path, "folder"), (tmp_path / "absent", "doesn't exist")):
        assert not is_model(path)
        with pytest.raises(UsageError, match=cause):
            load_model(path)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_forked_processes_read_one_open_model(tmp_path, monkeypatch):
    monkeypatch.setattr("ooc.model.saved._READ_WHOLE", 0)
    monkeypatch.setattr(model_file, "BLOCK_FEATURES", 500)
    weights = sparse_normal(np.random.default_rng(0), 20_000, 3, density=0.9)
    write_model(tmp_path / "m", HEADER, [block_of(weights, 0)], key_names)
    with load_model(tmp_path / "m") as model:

        def read_often():
            for _ in range(20):
                np.testing.assert_array_equal(dense(model, weights.shape), weights)

        children = [multiprocessing.get_context("fork").Process(target=read_often) for _ in range(3)]
        for child in children:
            child.start()
        for child in children:
            child.join()
    assert [child.exitcode for child in children] == [0, 0, 0]


@given(st.sets(st.integers(0, 2**64 - 1), max_size=40), st.lists(st.text(max_size=5), max_size=9))
def test_packed_keys_and_names_come_back(keys, names):
    keys = np.array(sorted(keys), np.uint64)
    gaps, small = unpack_arrays(pack_arrays(key_gaps(keys), keys.astype("<u2")), ("<u8", "<u2"))
    assert (np.cumsum(gaps).tolist(), small.tolist()) == (keys.tolist(), keys.astype("<u2").tolist())
    found = unpack_names(pack_names(Strings.of(names)))
    assert [found[index] for index in range(len(found))] == names


@pytest.mark.parametrize(("dtype", "most_bytes"), [(np.float16, 3.5), (np.float32, 5.5), (np.float64, 9.5)])
def test_weights_take_the_narrowest_form_that_is_exact(tmp_path, dtype, most_bytes):
    weights = np.random.default_rng(0).normal(size=(5000, 20)).astype(dtype).astype(float)
    model = save_model(tmp_path / "m", "softmax", weights)
    assert (dense(model, weights.shape) == weights).all()
    assert model.file.size < most_bytes * weights.size


@pytest.mark.parametrize("tfidf", [False, True])
def test_weights_are_rounded_only_where_rows_have_length_1(tmp_path, tfidf):
    weights = np.random.default_rng(0).normal(size=(50, 3))
    write_model(tmp_path / "m", replace(HEADER, tfidf=tfidf), [block_of(weights)], key_names, rounded=True)
    assert (dense(load_model(tmp_path / "m"), weights.shape) == weights.astype("f2" if tfidf else "f8")).all()


@pytest.mark.parametrize("room", [0, 1 << 20])
def test_idf_is_compact_and_the_same_from_the_file_as_from_memory(tmp_path, monkeypatch, room):
    monkeypatch.setattr("ooc.model.scaling._PART_FEATURES", 7000)
    random = np.random.default_rng(0)
    keys = np.unique(random.integers(0, 2**40, 20_000).astype(np.uint64))
    idf = idf_of(random.zipf(2, len(keys)).clip(max=1000), 1000).astype(np.float32)
    write_model(tmp_path / "m", replace(HEADER, tfidf=True), [], key_names, idf_parts(HEADER.recipe, [(keys, idf)]))
    model, asked = load_model(tmp_path / "m"), random.integers(len(keys), size=500)
    assert model.idf.allow(room) == 12 * len(keys) * (room > 0)
    assert model.idf.look_up(np.append(keys[asked], np.uint64(2**50))).tolist() == [*idf[asked].tolist(), 0]
    assert model.file.size < 5 * len(keys)
