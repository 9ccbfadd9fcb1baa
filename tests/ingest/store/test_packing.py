"""A packed array reads as the array that it was made from, and only the pages that are read are checked."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc_ingest.base.errors import StorageError
from ooc_ingest.store import packing
from ooc_ingest.store.groups import Group, GroupWriter
from ooc_ingest.store.manifest import SegmentEntry


def stored(folder, name, array):
    writer = GroupWriter(folder / "group", large=True)
    writer.add(name, array, packed=True)
    return Group(folder, SegmentEntry("group", writer.finish({}), [])).arrays[name]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([9, 15, 16, 17, 333, 1024]),
    bits=st.sampled_from([4, 8, 16, 32]),
    name=st.sampled_from(["keys", "values"]),
)
def test_any_part_is_read_back(tmp_path_factory, seed, size, bits, name):
    rng = np.random.default_rng(seed)
    bits = bits if name == "keys" else min(bits, 16)
    array = rng.integers(1, 1 << bits, size, np.uint64)
    array[rng.integers(0, size, size // 9)] = 1 << 40
    if name == "keys":
        array = np.cumsum(array) - array[0]
    else:
        array = array.astype(np.float32)
        array[rng.integers(0, size, size // 30)] = rng.choice([-1, 0.5, 16.0, 3e38])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "BLOCK", 16)
        patch.setattr(packing, "_WINDOW", 64)
        packed = stored(tmp_path_factory.mktemp("packed"), name, array)
        assert isinstance(packed, packing.PackedArray)
        assert np.array_equal(packed.read(), array) and packed.read().dtype == array.dtype
        for count in (1, 3, 40):
            ends = np.sort(rng.integers(0, size + 1, 2 * count))
            expected = [array[start:stop] for start, stop in ends.reshape(-1, 2)]
            assert np.array_equal(packed.read(*ends[:2]), expected[0])
            assert np.array_equal(packed.gather(ends[::2], ends[1::2]), np.concatenate(expected))
            places = ends[ends < size]
            assert np.array_equal(packed.take(places), array[places])
            if name == "keys" and len(places):
                keys = np.unique(np.append(array[places], array[places] + np.uint64(1)))
                assert np.array_equal(packed.find(keys), np.where(np.isin(keys, array), array.searchsorted(keys), -1))
                assert packed.span(keys[0], keys[-1]) == (places[0], array.searchsorted(keys[-1], "right"))


@pytest.mark.parametrize("file", ["c.0", "checksums"])
def test_damage_is_named_by_the_read_that_meets_it(tmp_path, file):
    array = np.random.default_rng(0).normal(size=100_000).astype(np.float32)
    values = stored(tmp_path, "values", array)
    path = tmp_path / "group/values" / file
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    assert np.array_equal(values.read(5, 45_000), array[5:45_000])
    assert np.array_equal(values.gather([3, 99_990], [4, 100_000]), array[[3, *range(99_990, 100_000)]])
    for read in (values.read, lambda: values.gather([3, 49_000], [4, 51_000]), lambda: values.find(np.ones(1, "u8"))):
        if file == "c.0" or read is values.read:
            with pytest.raises(StorageError, match=f"values.{file} doesn't match its checksum"):
                read()
