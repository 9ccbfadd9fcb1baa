"""A feature has a name if, and only if, two of the store's rows have it."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooc
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.keys import NAMED
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.store import merging, names, open_store
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.merging import merged_counts
from ooc_ingest.store.rewriting import Edit
from ooc_ingest.store.transaction import change_store
from tests.ingest.store.building import batch_of, matrix_of, write_store

KEYS = np.uint64(NAMED) + np.arange(40, dtype=np.uint64) ** 7 * 99
NAMES = [f"<secret {number}>" for number in range(len(KEYS))]


def bytes_in(path):
    return b"".join(file.read_bytes() for file in path.rglob("*") if file.is_file())


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    steps=st.lists(st.sampled_from(["append", "append", "delete", "compact"]), min_size=2, max_size=5),
    all_names=st.booleans(),
)
def test_names_follow_appends_and_deletions(tmp_path_factory, seed, steps, all_names):
    rng, path, rows = np.random.default_rng(seed), tmp_path_factory.mktemp("names") / "s", np.empty((0, len(KEYS)))
    for step in ["append", *steps]:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(names, "_TABLE_BYTES", 250)
            if step == "append":
                new = (rng.random((6, len(KEYS))) < 0.12) * rng.integers(1, 20, (6, len(KEYS)))
                batch = batch_of(new, ["a"] * 6, keys=KEYS, names=NAMES)
                write_store(path, [batch], Recipe(format="libsvm", all_names=all_names), rows=3)
                rows = np.vstack((rows, new))
            else:
                keep = rng.random(len(rows)) < (0.6 if step == "delete" else 1)
                with change_store(path, Capacity(Budget(1 << 30), 1 << 27), True, False) as change:
                    parts = np.split(keep, np.cumsum([segment.rows for segment in change.segments]))[:-1]
                    change.edit_rows(Edit(keep=part) for part in parts)
                    change.compact()
                    change.commit()
                rows = rows[keep]
        counts = np.count_nonzero(rows, axis=0)
        expected = [name if count >= 2 - all_names else "" for name, count in zip(NAMES, counts, strict=True)]
        with open_store(path) as store:
            found = store.names(KEYS)
            assert [found[index] for index in range(len(KEYS))] == expected
            assert store.features == np.count_nonzero(counts)
            assert np.array_equal(matrix_of(store)[1].toarray(), rows[:, counts > 0])
            common = [pair for some in merged_counts(store.segments, 2) for pair in zip(*some, strict=True)]
            assert common == list(zip(KEYS[counts > 1], counts[counts > 1], strict=True))
        held = bytes_in(path)
        assert [held.count(name.encode()) for name in NAMES] == list(map(bool, expected))


@pytest.mark.usefixtures("packed_as_large_segments_are")
@pytest.mark.parametrize("threads", [1, 2])
def test_many_names_fill_several_compressed_tables(tmp_path, monkeypatch, threads):
    monkeypatch.setattr(names, "_LARGE_TABLE", 0)
    monkeypatch.setattr(names, "_TABLE_NAMES", 2000)
    monkeypatch.setattr(merging, "_COUNTED_COLUMNS", 3000)
    rng = np.random.default_rng(0)
    keys = np.uint64(NAMED) + np.sort(rng.choice(1 << 48, 30_000, replace=False)).astype(np.uint64)
    rows, given = rng.random((6, len(keys))) < 0.2, [f"name {number}" for number in range(len(keys))]
    path = write_store(tmp_path / "s", [batch_of(rows, ["a"] * 6, keys=keys, names=given)], rows=2, threads=threads)
    with change_store(path, Capacity(Budget(1 << 30), 1 << 27), True, False) as change:
        change.edit_rows([Edit(), Edit(keep=np.array([False, True])), Edit()])
        change.commit()
    counts = np.delete(rows, 2, axis=0).sum(axis=0)
    with open_store(path) as store:
        assert len(store.manifest.name_tables) > 2 and store.features == np.count_nonzero(counts)
        for step in (1, 997):
            found = store.names(keys[::step])
            expected = [name if count > 1 else "" for name, count in zip(given, counts, strict=True)]
            assert [found[index] for index in range(len(found))] == expected[::step]


def test_a_released_store_gives_no_name_of_one_row_before_or_after_an_append(tmp_path):
    path = shutil.copytree(Path(__file__).parents[2] / "fixtures/v2/scripts.store", tmp_path / "store")

    def check():
        with open_store(path) as store:
            keys, matrix = matrix_of(store)
            is_named = np.diff(store.names(keys).offsets) > 0
            assert np.array_equal(is_named, np.diff(matrix.tocsc().indptr) > 1) and len(Counter(is_named)) == 2
            return store.recipe

    recipe = check()
    ooc.ingest([({recipe.text[0]: "an unheard word"}, "x")], path, append=True)
    check()
    ooc.ingest([({recipe.text[0]: "unheard again"}, "x")], path, append=True)
    check()


def test_a_folded_column_is_not_named_after_one_rows_feature(tmp_path):
    rows = [({"text": f"secret{number} " + "usual" * (number > 3)}, "ab"[number % 2]) for number in range(40)]
    ooc.ingest(rows, tmp_path / "s", text="text", ngrams=1, hash_bits=2)
    with open_store(tmp_path / "s") as store:
        found = store.names(matrix_of(store)[0])
    assert sorted(found[index] for index in range(len(found))) == ["", "", "", "text=usual"]
