import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.zstd import zstd
from ooc_ingest.features.hashing import key_of, xxh64
from ooc_ingest.features.vocabulary import FULL, NAMED, contents, intern, intern_all, new_vocabulary
from ooc_ingest.formats.numbers import parse_number
from tests.ingest.formats.lines.reading import batches_of


def as_array(data):
    return np.frombuffer(bytearray(data), np.uint8)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"", 0xEF46DB3751D8E999),
        (b"a", 0xD24EC4F1A98C6E5B),
        (b"abc", 0x44BC2CF5AD770999),
        (b"Nobody inspects the spammish repetition", 0xFBCEA83C8A378BF1),
    ],
)
def test_published_xxh64_vectors(data, expected):
    assert xxh64(as_array(data), 0, len(data)) == expected


def test_every_length_agrees_with_zstd_whose_checksum_is_half_an_xxh64():
    data = np.random.default_rng(0).bytes(200)
    options = {zstd.CompressionParameter.checksum_flag: 1}
    for stop in range(3, 200):
        checksum = int.from_bytes(zstd.compress(data[3:stop], options=options)[-4:], "little")
        assert xxh64(as_array(data), 3, stop) & 0xFFFFFFFF == checksum


def test_keys_never_change(save):
    assert key_of("abc") == 0x44BC2CF5AD770999
    assert key_of("a") == 0x524EC4F1A98C6E5B
    assert key_of("a", EDGE) == 0x924EC4F1A98C6E5B

    def avalanche(word):
        word %= 2**64
        word = (word ^ word >> 33) * 0xC2B2AE3D27D4EB4F % 2**64
        word = (word ^ word >> 29) * 0x165667B19E3779F9 % 2**64
        return word ^ word >> 32

    mixed = [avalanche(key + 0x27D4EB2F165667C5) for key in (3, 17)]
    (paired,) = batches_of(save("1 3:1 17:1\n"), degree=2)
    assert set(paired.keys.tolist()) == {3, 17, 2**62 + avalanche(sum(mixed)) % 2**62}
    (folded,) = batches_of(save("1 3:1 17:1\n"), hash_bits=20)
    assert set(folded.keys.tolist()) == {2**62 + word % 2**20 for word in mixed}


def test_vocabulary_numbers_names_as_they_come_and_says_when_it_is_full():
    vocabulary = new_vocabulary(3000, 20_000)
    names = [f"é{number}" for number in range(3000)]
    for column, name in [*enumerate(names), *enumerate(names), (FULL, "one more")]:
        data = as_array(name.encode())
        assert intern(vocabulary, data, 0, len(data), NAMED) == column
    keys, kept = contents(vocabulary)
    assert [kept[column] for column in range(3000)] == names
    assert keys.tolist() == [key_of(name) for name in names]
    assert intern(new_vocabulary(5, 2), as_array(b"abc"), 0, 3, NAMED) == FULL


@pytest.mark.parametrize("largest", [1, 64, 5000, 2**61])
def test_ids_get_one_column_each(largest):
    ids = np.random.default_rng(0).integers(0, largest, 2000, np.uint64, endpoint=True)
    vocabulary, columns = new_vocabulary(2000, 0), np.empty(2000, np.uint32)
    intern_all(vocabulary, ids, columns)
    keys, _ = contents(vocabulary)
    assert sorted(keys) == sorted(set(ids))
    assert (keys[columns] == ids).all()


@given(st.from_regex(r"[+-]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})([eE][+-]?[0-9]{1,2})?", fullmatch=True))
def test_numbers_agree_with_python(text):
    assert parse_number(as_array(text.encode()), 0, len(text)) == pytest.approx(float(text), rel=1e-15, abs=0)


@pytest.mark.parametrize("text", ["", ".", "-", "1e", "1e+", "e5", "1.2.3", "1,5", "0x10", "nan", "inf", "--1", "1 "])
def test_what_is_not_a_number(text):
    assert np.isnan(parse_number(as_array(text.encode()), 0, len(text)))
