"""What is written is what scipy, and plain zarr, say it should be."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc_ingest.base.key_sort import first_places, sort_keys
from ooc_ingest.base.keys import EDGE, NAMED, TRANSITION
from ooc_ingest.store import Segment, arrays, open_store, writer
from ooc_ingest.store.capacity import select_rows
from ooc_ingest.store.kernels import positions_in
from ooc_ingest.store.rewriting import Edit, rewrite_segment
from tests.ingest.store.building import batch_of, labels_of, matrix_of, write_store

pytestmark = pytest.mark.usefixtures("packed_as_large_segments_are")


def random_data(seed, rows=300, columns=60, values="signed", multilabel=False, weighted=False, sequences=False):
    rng = np.random.default_rng(seed)
    present = rng.random((rows, columns)) < rng.random(columns) ** 3
    numbers = rng.normal(size=(rows, columns)).astype(np.float32)
    dense = (
        present
        * {"signed": numbers, "positive": abs(numbers), "counts": (numbers**2).round(), "ones": np.float32(1)}[values]
    )
    keys = rng.choice(1 << 40, columns, replace=False).astype(np.uint64)
    keys += rng.choice(np.array([0, NAMED, EDGE], np.uint64), columns)
    names = ["" if key < NAMED else f"näme {key % 1000}" * int(1 + key % 3) for key in keys.tolist()]
    sizes = rng.integers(0, 4, rows) if multilabel else np.ones(rows, int)
    labels = [sorted(rng.choice(["10", "9", "-1", "b", "a"], size, replace=False).tolist()) for size in sizes]
    weights = rng.integers(0, 5, rows) / 2 if weighted else None
    lengths = np.diff(np.unique([0, rows, *rng.integers(0, rows, rows // 4)])) if sequences else None
    return dense, labels, batch_of(dense, labels, keys=keys, names=names, weights=weights, lengths=lengths)


def in_batches(batch, count):
    starts = np.arange(batch.rows) if batch.sequence_indptr is None else batch.sequence_indptr[:-1]
    cuts = [part[0] for part in np.array_split(starts, min(count, len(starts)))]
    owner = np.searchsorted(cuts, np.arange(batch.rows), "right")
    return [select_rows(batch, owner == number) for number in np.unique(owner)]


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    rows=st.sampled_from([300, 40, 1]),
    segment_rows=st.sampled_from([1000, 110]),
    batches=st.integers(1, 7),
    max_columns=st.sampled_from([1, 25, 1000]),
    values=st.sampled_from(["signed", "positive", "counts", "ones"]),
    multilabel=st.booleans(),
    weighted=st.booleans(),
    sequences=st.booleans(),
)
def test_a_store_equals_its_matrix(tmp_path_factory, seed, rows, segment_rows, batches, max_columns, **kind):
    dense, labels, batch = random_data(seed, rows, **kind)
    path = write_store(tmp_path_factory.mktemp("store") / "s", in_batches(batch, batches), rows=segment_rows)
    order = np.array([column for column in np.argsort(batch.keys) if dense[:, column].any()], int)
    keys, dense = batch.keys[order], dense[:, order].astype(np.float64)
    weights = np.ones(rows) if batch.weights is None else batch.weights.astype(np.float64)
    with open_store(path) as store:
        store.verify()
        found_keys, matrix = matrix_of(store)
        assert np.array_equal(found_keys, keys) and np.array_equal(matrix.toarray(), dense)
        assert labels_of(store) == labels
        assert (store.rows, store.features, store.nonzeros) == (rows, len(keys), np.count_nonzero(dense))
        assert store.edge_features == np.count_nonzero(keys >= EDGE)
        assert store.labels == [label for label in ["-1", "9", "10", "a", "b"] if label in batch.label_names]
        assert store.multilabel == any(len(row) != 1 for row in labels)
        assert all(segment.rows <= segment_rows for segment in store.segments)

        names = store.names(keys)
        shared = [
            batch.names[column] * bool(count > 1) for column, count in zip(order, (dense != 0).sum(0), strict=True)
        ]
        expected_names = [name if key >= NAMED else str(key) for key, name in zip(keys, shared, strict=True)]
        assert [names[index] for index in range(len(keys))] == expected_names

        blocks = list(store.feature_marginals(max_columns))
        assert all(0 < len(block.keys) <= max_columns for block in blocks)
        expected = (
            keys,
            (dense != 0).sum(0),
            weights @ dense,
            weights @ abs(dense),
            weights @ dense**2,
            abs(dense).max(0),
        )
        for found, wanted in zip(zip(*blocks, strict=True), expected, strict=bool(len(keys))):
            np.testing.assert_allclose(np.concatenate(found), wanted, rtol=1e-12, atol=1e-12)

        has_label = np.array([[label in row for label in store.labels] for row in labels]).reshape(rows, -1)
        assert np.array_equal(store.label_counts, has_label.sum(0))
        sums = store.label_sums(np.append(keys, np.uint64(TRANSITION)))
        np.testing.assert_allclose(sums[:-1], (dense.T * weights) @ has_label, atol=1e-12)
        assert not sums[-1].any()

        if kind["sequences"] and not store.multilabel:
            transitions = np.zeros((len(store.labels),) * 2)
            for row in set(range(rows)) - set(batch.sequence_indptr.tolist()):
                transitions[has_label[row - 1].argmax(), has_label[row].argmax()] += 1
            assert np.array_equal(store.transition_counts, transitions)


@pytest.mark.parametrize("size", [0, 1, 2, 32, 5000, 65_535])
def test_keys_sort_as_numpy_sorts_them(size):
    rng = np.random.default_rng(size)
    hashes = rng.integers(0, 1 << 64, size, np.uint64)
    skewed = hashes >> rng.integers(0, 64, size, np.uint64)
    for keys in (hashes, skewed, hashes % 3, np.where(hashes % 2, hashes % 1000, hashes), np.sort(skewed)[::-1]):
        found, order = keys.copy(), np.arange(size, dtype=np.uint32)
        sort_keys(found, order)
        assert np.array_equal(order, np.argsort(keys, kind="stable")) and np.array_equal(found, keys[order])
        assert np.array_equal(found[first_places(found)], np.unique(keys))


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 40, 5000])
def test_sorted_keys_are_found_where_numpy_finds_them(size):
    rng = np.random.default_rng(size)
    haystack = np.unique(rng.integers(0, 3 * size + 1, size, np.uint64))
    for count in (1, 7, 300, 20_000):
        needles = np.sort(rng.integers(0, 3 * size + 3, count, np.uint64))
        expected = np.where(np.isin(needles, haystack), haystack.searchsorted(needles), -1)
        assert np.array_equal(positions_in(haystack, needles), expected)


def test_segments_transpose_back_to_their_rows(tmp_path):
    dense, labels, batch = random_data(1, weighted=True, sequences=True)
    with open_store(write_store(tmp_path / "s", [batch], nonzeros=900)) as store:
        assert len(store.segments) > 3 and all(segment.nonzeros <= 900 for segment in store.segments)
        batches = [segment.to_batch() for segment in store.segments]
    column_of = {key: column for column, key in enumerate(batch.keys.tolist())}
    blocks = []
    for back in batches:
        columns = np.array([column_of[key] for key in back.keys.tolist()])[back.columns]
        blocks.append(scipy.sparse.csr_array((back.values, columns, back.indptr), (back.rows, dense.shape[1])))
    assert np.array_equal(scipy.sparse.vstack(blocks).toarray(), dense)
    assert [[back.label_names[label]] for back in batches for label in back.labels] == labels
    assert np.array_equal(np.concatenate([back.weights for back in batches]), batch.weights)
    lengths = np.concatenate([np.diff(back.sequence_indptr) for back in batches])
    assert np.array_equal(lengths, np.diff(batch.sequence_indptr))


@pytest.mark.parametrize("values", ["signed", "counts"])
def test_a_rewritten_segment_is_that_of_the_rows_that_are_kept(tmp_path, values):
    _, labels, batch = random_data(6, rows=600, values=values, multilabel=True, weighted=True)
    keep = np.arange(batch.rows) % 7 > 0
    with open_store(write_store(tmp_path / "s", [batch])) as store:
        whole = Segment(store.path / "segments", store.segments[0].entry)
        entry, _ = rewrite_segment(tmp_path, "copy", whole, Edit(keep=keep, renamed={"a": "b"}))
    copy = Segment(tmp_path, entry)
    with open_store(write_store(tmp_path / "kept", [select_rows(batch, keep)])) as store:
        (fresh,) = store.segments
        for read in (Segment.index, lambda own: own.read(0, own.nonzeros), lambda own: own.marginals(3, own.columns)):
            assert all(map(np.array_equal, read(copy), read(fresh)))
    targets, names = copy.targets(), copy.own_labels()
    found = [sorted(names[label] for label in row) for row in np.split(targets.labels, targets.label_indptr[1:-1])]
    assert found == [sorted({label.replace("a", "b") for label in labels[row]}) for row in np.flatnonzero(keep)]


def test_a_sequence_longer_than_a_segment_stays_whole(tmp_path):
    batch = batch_of(np.ones((30, 2)), ["a"] * 30, lengths=[2, 25, 3])
    with open_store(write_store(tmp_path / "s", [batch], rows=10)) as store:
        assert [(segment.rows, segment.sequences) for segment in store.segments] == [(2, 1), (25, 1), (3, 1)]


def test_rows_without_features_or_labels(tmp_path):
    with open_store(write_store(tmp_path / "s", [batch_of(np.zeros((3, 2)), [[], [], []])])) as store:
        store.verify()
        assert (store.rows, store.features, store.labels, store.multilabel) == (3, 0, [], True)
        assert list(store.feature_marginals(10)) == []
        assert store.segments[0].to_batch().indptr.tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("compressed", [False, True])
def test_gather_joins_ranges_across_windows_and_chunks(tmp_path, monkeypatch, compressed):
    monkeypatch.setattr(arrays, "_WINDOW_BYTES", 1 << 16)
    monkeypatch.setattr(arrays, "_COMPRESSED_CHUNK_BYTES", 1 << 16)
    rng = np.random.default_rng(0)
    data = rng.integers(0, 1 << 32, 100_003, np.uint32)
    stored = arrays.StoredArray(tmp_path / "a", arrays.write_array(tmp_path / "a", data, compressed))
    assert np.array_equal(zarr.open_array(tmp_path / "a", mode="r")[:], data)
    bounds = [np.sort(rng.integers(0, len(data) + 1, 2 * count)) for count in (0, 1, 3, 40, 30_000)]
    for ends in [*bounds, np.array([0, 1 << 14, 1 << 14, 1 << 14, 1 << 15, len(data)])]:
        expected = [data[start:stop] for start, stop in ends.reshape(-1, 2)]
        assert np.array_equal(stored.gather(ends[::2], ends[1::2]), np.concatenate([data[:0], *expected]))
    with pytest.raises(IndexError):
        stored.gather([5], [len(data) + 1])
    with pytest.raises(ValueError, match="ascend"):
        stored.gather([5, 0], [6, 1])


@pytest.mark.parametrize("small_nonzeros", [0, 1 << 20])
def test_plain_zarr_reads_the_store_as_the_manual_says(tmp_path, monkeypatch, small_nonzeros):
    monkeypatch.setattr(writer, "_SMALL_NONZEROS", small_nonzeros)
    monkeypatch.chdir(tmp_path)
    dense, _, batch = random_data(2, rows=301, values="counts", weighted=True)
    write_store(tmp_path / "news.store", [batch])
    example = (
        (Path(__file__).parents[3] / "docs/file-formats.md").read_text("utf-8").split("```python")[1].split("```")[0]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exec(example, found := {})
        members = dict(found["store"].members(max_depth=None))
    assert ("values_narrow" in found["segment"]) == (small_nonzeros == 0)
    assert all(member[:].ndim == 1 for member in members.values() if isinstance(member, zarr.Array))
    assert found["store"].attrs["format_version"] == 3
    order = [column for column in np.argsort(batch.keys) if dense[:, column].any()]
    assert np.array_equal(found["keys"], batch.keys[order]) and found["matrix"].has_sorted_indices
    assert np.array_equal(found["matrix"].toarray(), dense[:, order])


def test_draws_are_uniform_and_follow_content_alone(tmp_path):
    def draws(name, batches, **options):
        with open_store(write_store(tmp_path / name, batches, **options)) as store:
            return np.concatenate([segment.targets().draws for segment in store.segments]), store.fingerprint

    _, _, batch = random_data(3, rows=4000)
    whole, fingerprint = draws("whole", [batch])
    assert np.abs(np.sort(whole) - np.linspace(0, 1, len(whole))).max() < 0.03 and whole.max() < 1
    backwards = np.concatenate([np.arange(*ends)[::-1] for ends in zip(batch.indptr, batch.indptr[1:], strict=False)])
    respelt = dataclasses.replace(batch, columns=batch.columns[backwards], values=batch.values[backwards])
    cut, cut_fingerprint = draws("cut", in_batches(respelt, 9), rows=700)
    assert np.array_equal(cut, whole) and cut_fingerprint == fingerprint
    assert draws("relabelled", [dataclasses.replace(batch, labels=batch.labels[::-1])])[1] != fingerprint

    _, _, batch = random_data(4, sequences=True)
    by_sequence = np.split(draws("sequences", [batch])[0], batch.sequence_indptr[1:-1])
    assert all(len(set(sequence)) == 1 for sequence in by_sequence)
    assert len({sequence[0] for sequence in by_sequence}) == len(by_sequence)


def test_a_folded_column_keeps_its_first_name(tmp_path):
    batches = [batch_of([[1]], ["a"], keys=[NAMED + 5], names=[name]) for name in ("first", "second", "third")]
    with open_store(write_store(tmp_path / "s", batches, rows=2)) as store:
        assert store.names(np.array([NAMED + 5], np.uint64))[0] == "first"


def test_a_second_thread_writes_the_same_segments(tmp_path):
    def files(threads):
        path = write_store(tmp_path / str(threads), in_batches(random_data(5)[2], 20), rows=50, threads=threads)
        return {file.relative_to(path): file.read_bytes() for file in path.glob("segments/**/*") if file.is_file()}

    assert files(1) == files(2)


@pytest.mark.parametrize(("low", "high"), [(0, 5), (3, 3), (4, 4), (3001, 30_000), (59_000, 70_000), (70_000, 80_000)])
def test_part_of_a_large_index_has_every_column_between_the_keys(tmp_path, low, high):
    keys = 3 * np.arange(20_000)
    matrix = np.stack([keys + 1, keys % 2])
    with open_store(write_store(tmp_path / "store", [batch_of(matrix, [0, 1], keys=keys)])) as store:
        found, indptr = store.segments[0].index(np.array([low, high], np.uint64))
        values = store.segments[0].read(indptr[0], indptr[-1])[1]
    wanted = (keys >= low) & (keys <= high)
    np.testing.assert_array_equal(found, keys[wanted])
    np.testing.assert_array_equal(np.diff(indptr), 1 + keys[wanted] % 2)
    np.testing.assert_array_equal(values[indptr[:-1] - indptr[0]], keys[wanted] + 1)
