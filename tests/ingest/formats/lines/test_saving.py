"""Files as people save them give the clean file's result, or a message that names the flag."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import unicodedata
from functools import partial

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from ooc_ingest.base import limits
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.zstd import zstd
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches, resolve_recipe, split_source
from ooc_ingest.formats.decoding import read_text, text_blocks
from ooc_ingest.formats.taxonomy import read_taxonomy
from tests.ingest.formats.lines.reading import batches_of, plain, rows_of

CLEAN = {
    "libsvm": "café 1:0.5 20:2\nnaïve 3:1\n\ncafé 1:1 4:1e-3\nNA 7:1\n",
    "vw": "café |é a:0.5 b\nnaïve 2 | ü\n\ncafé |é a |f c:3\nNA | null\n",
    "crfsuite": "café\tw=é\tx=1:0.5\nnaïve\tw=ü\n\ncafé\tw=é\nNA\tw=null\n",
    "taxonomy": "top café\ncafé naïve\n\ntop NA\n",
}
COMPRESSORS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstd.compress}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "joined files with marks": lambda text: b"".join(line.encode("utf-8-sig") for line in text.splitlines(True)),
    "utf-16 little": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 big": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n").encode(),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "compressed utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    **{
        name: lambda text, pack=pack: pack(text[:9].encode()) + pack(text[9:].encode())
        for name, pack in COMPRESSORS.items()
    },
}
SPACED = {
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "runs of spaces": lambda text: text.replace("\t", " ").replace(" ", "   ").encode(),
    "trailing blanks": lambda text: text.replace("\n", " \t\n").encode(),
    "indented": lambda text: ("  " + text.replace("\n", "\n  ")).encode(),
    "empty rows": lambda text: ("\n\n" + text.replace("\n\n", "\n\n\n\n") + "\n\n").encode(),
}


def result(kind, path, encoding=None):
    if kind == "taxonomy":
        return read_taxonomy(path, encoding=encoding)
    return rows_of(path, sequences=True, encoding=encoding)


@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("way", SAVED | SPACED)
def test_ways_of_saving(save, kind, way):
    assert result(kind, save((SAVED | SPACED)[way](CLEAN[kind]))) == result(kind, save(CLEAN[kind]))


@pytest.mark.parametrize("way", SAVED)
def test_template_and_config_text(save, way):
    text = '[ingest]\nlabel = "catégorie"\n'
    assert read_text(save(SAVED[way](text))) == text


@pytest.mark.parametrize("kind", CLEAN)
def test_a_legacy_code_page_needs_its_flag(save, kind):
    path, clean = save(CLEAN[kind].encode("cp1252")), save(CLEAN[kind])
    with pytest.raises(DataError, match=r"line 1: 0xE9 is not valid UTF-8.*--encoding"):
        result(kind, path)
    assert result(kind, path, "windows-1252") == result(kind, clean)
    # A model keeps --encoding, and then meets newer files.
    with pytest.raises(DataError, match=r"is UTF-8.*--encoding utf-8.*byte-order mark"):
        result(kind, clean, "cp1252")
    for marked in ("utf-16", "utf-8-sig"):
        assert result(kind, save(CLEAN[kind].encode(marked)), "cp1252") == result(kind, clean, "utf-8")


@pytest.mark.parametrize("kind", CLEAN)
def test_utf16_without_a_mark_needs_its_flag(save, kind):
    path = save(CLEAN[kind].encode("utf-16-le"))
    with pytest.raises(DataError, match=r"--encoding.*utf-16-le"):
        result(kind, path)
    assert result(kind, path, "utf-16-le") == result(kind, save(CLEAN[kind]))


def test_a_stray_carriage_return_is_a_space(save):
    assert read_text(save(b"good\rfine\r\nbad\n10%\r20%\r30%\r")) == "good fine\nbad\n10% 20% 30%\n"


@pytest.mark.parametrize("encoding", ["euc-jp", "shift-jis", "iso-2022-jp", "utf-16-be"])
@pytest.mark.parametrize("size", [1, 2, 3, 5, 1000])
def test_japanese_cut_anywhere(save, encoding, size):
    text = "病院 名詞\n表示\n" * 600
    (source,) = expand_inputs(save(text.encode(encoding)))
    assert b"".join(block.data for block in text_blocks(source, encoding, size=size)).decode() == text


@given(
    st.text("a \te\u0301\u1100\u1161\u212b\U0001f600\r\n\ufeff", max_size=40),
    st.sampled_from(["utf-8-sig", "utf-16"]),
    st.integers(1, 9),
    st.booleans(),
)
def test_a_read_may_end_anywhere(save, text, encoding, size, sequences):
    assume(text.lstrip("\ufeff") != "\r")
    (source,) = expand_inputs(save(text.encode(encoding)))
    blocks = list(text_blocks(source, None, size=size, sequences=sequences))
    lines = [
        line.rstrip("\r").replace("\r", " ").lstrip("\ufeff") for line in text.split("\n" if "\n" in text else "\r")
    ]
    expected = "".join(line + "\n" for line in lines[: None if lines[-1] else -1])
    assert b"".join(block.data for block in blocks).decode() == unicodedata.normalize("NFC", expected)
    line = 1
    for block in blocks:
        assert block.first_line == line
        assert not sequences or block is blocks[-1] or not block.data.split(b"\n")[-2].strip()
        line += block.data.count(b"\n")


@pytest.mark.parametrize("kind", ["libsvm", "vw", "crfsuite"])
@pytest.mark.parametrize("way", ["byte-order mark", "crlf", "doubled cr", "decomposed"])
@pytest.mark.parametrize("sequences", [False, True])
def test_batches_and_byte_ranges_change_nothing(save, kind, way, sequences):
    sources = expand_inputs(save(SAVED[way](CLEAN[kind] * 3)))
    recipe = resolve_recipe(Recipe(sequences=sequences), sources)

    def read(readings):
        batches = [batch for reading in readings for batch in read_batches(sources[0], recipe, reading)]
        return plain(batches), [line for batch in batches for line in batch.lines]

    whole = read([Reading()])
    for size in range(1, 60, 3):
        parts, counts = split_source(sources[0], recipe, size), []
        assert len(parts) > 1
        assert read([Reading(byte_range=part, on_bytes=counts.append) for part in parts]) == whole
        assert sum(counts) == sources[0].size
        assert read([Reading(batch_nonzeros=size // 3 + 1)]) == whole


@pytest.mark.parametrize("way", ["gzip", "utf-16 big", "cr"])
def test_what_cannot_be_split(save, way):
    (source,) = expand_inputs(save(SAVED[way](CLEAN["libsvm"])))
    assert split_source(source, Recipe(format="libsvm"), 10) == [None]


@pytest.mark.parametrize("way", ["crlf", "zstd", "compressed utf-16"])
def test_standard_input(save, monkeypatch, way):
    text = CLEAN["vw"] * 3000  # more than detection looks at
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED[way](text))))
    assert rows_of("-") == rows_of(save(text))


@pytest.mark.parametrize("compression", COMPRESSORS)
def test_damaged_archives(save, compression):
    pack = (
        partial(zstd.compress, options={zstd.CompressionParameter.checksum_flag: 1})
        if compression == "zstd"
        else COMPRESSORS[compression]
    )
    packed = pack("".join(f"1 {id}:1\n" for id in range(3000)).encode())
    middle = len(packed) // 2
    for damaged in (packed[:middle], packed[:-1], packed[:middle] + bytes(20) + packed[middle + 20 :], b"?" + packed):
        for before in (b"", packed):
            with pytest.raises(DataError):
                batches_of(save(before + damaged), format="libsvm")
    assert len(rows_of(save(packed + bytes(8) + packed))) == 6000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"PK\x03\x04\x14\0\0\0", "zip archive"),
        (b"1 1:1\n" * 50 + b"\0\0\0", "line 51: there is a NUL"),
        (b"1 1:1\r" * 50 + b"\xff 1:1", "line 51: 0xFF"),
        (b"1 1:1\n" * 50 + b"\xc3", "line 51: 0xC3"),
        ("1 1:1\n1".encode("utf-16")[:-1], "line 2: .*UTF-16"),
    ],
    ids=lambda value: repr(value[-8:]),
)
def test_what_is_not_text(save, content, message):
    with pytest.raises(DataError, match=message):
        rows_of(save(content))


def test_limits_stop_an_endless_line_or_sequence(save):
    endless = partial(gzip.compress, compresslevel=1)
    with pytest.raises(DataError, match=r"line 2: the line, which starts '1 1:1 1 1:1.*limit of 16 MB"):
        batches_of(save(endless(b"1 1:1\n" + b"1 1:1 " * (limits.MAX_LINE_BYTES // 5))), format="libsvm")
    with pytest.raises(DataError, match="line 3: the sequence that starts here is longer than the limit"):
        batches_of(save(endless(b"1 1:1\n\n" + b"1\n" * 2 * limits.MAX_SEQUENCE_ITEMS)), sequences=True)


@pytest.mark.parametrize(
    ("flags", "content"),
    [
        ({"format": "libsvm"}, b"1" + b" 1:1" * (5 << 18)),
        ({"format": "vw", "sequences": True}, b"1 |\n" * 300_000),
        ({"format": "vw"}, b"1 |" + b"n" * 999 + b"".join(b" %d" % name for name in range(20_000))),
        ({"format": "conll"}, b"a B\n" * 120_000),
        ({"format": "fasttext", "ngrams": 5}, b"__label__a" + b"".join(b" %x" % word for word in range(90_000))),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_small_budget_has_lower_limits(save, flags, content):
    (source,) = expand_inputs(save(content), memory=256 << 20)
    with pytest.raises(DataError, match=r"line 1: .*limit.*--memory 512MB"):
        list(read_batches(source, resolve_recipe(Recipe(**flags), [source])))


def test_a_compression_window_that_would_break_the_cap(save):
    wide = lzma.compress(b"1 1:1\n", filters=[{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 96 << 20}])
    assert rows_of(save(wide))
    with pytest.raises(DataError, match=r"window.*xz -dc"):
        expand_inputs(save(wide), memory=256 << 20)


def test_raising_memory_lets_a_long_zstd_window_in(save):
    compressor = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 28})
    path = save(compressor.compress(b"1 1:1\n") + compressor.flush())
    with pytest.raises(DataError, match=r"window of over a third of --memory.*zstd -dc"):
        expand_inputs(path, memory=512 << 20)
    assert len(rows_of(expand_inputs(path, memory=768 << 20))) == 1


def test_folders(tmp_path):
    (tmp_path / "b").mkdir()
    for name, text in {
        "b/2": "c 1:1",
        "b/1": "b 1:1",
        "a": "a 1:1",
        "0": "",
        ".DS_Store": "\0",
        "_SUCCESS": "x",
    }.items():
        (tmp_path / name).write_text(text)
    assert [read.labels for read in rows_of(tmp_path)] == [("a",), ("b",), ("c",)]
    (tmp_path / "c").write_text("d | x")
    with pytest.raises(DataError, match=r"c looks like vw, but .*a looks like libsvm"):
        rows_of(tmp_path)
    with pytest.raises(UsageError, match="doesn't exist"):
        rows_of(tmp_path / "missing")
