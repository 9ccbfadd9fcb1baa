import gzip
import io
import pickle
import random
import tarfile
import zipfile

import pytest

from ooc_ingest.base.errors import DataError, OocError
from ooc_ingest.formats import archives, expand_inputs
from ooc_ingest.formats.streams import decompressed
from ooc_ingest.pipeline.run import ingest
from tests.ingest.formats.lines.fuzz import damaged
from tests.ingest.formats.lines.reading import row, rows_of
from tests.ingest.formats.packing import WAYS, archive, packed

FILES = {
    "d/README.md": "About the data",
    "d/a.csv": "label,size\r\nx,1\r\n".encode("utf-16"),
    "d/k=v/b.jsonl.gz": gzip.compress(b'{"label": "y", "size": 2}'),
    "__MACOSX/._a.csv": "\0",
}
ROWS = [row("x", {"size": 1}), row("y", {"size": 2})]


@pytest.mark.parametrize("way", WAYS[1:])
def test_an_archive_is_read_as_its_files(save, way):
    path = save(archive(way, FILES))
    assert [(source.name, source.folder) for source in expand_inputs(path)] == [
        (f"{path}/d/a.csv", "d"),
        (f"{path}/d/k=v/b.jsonl.gz", "d/k=v"),
    ]
    assert rows_of(path / "d/a.csv") == ROWS[:1]
    assert rows_of(pickle.loads(pickle.dumps(expand_inputs(path / "d/k=v")))) == ROWS[1:]  # as workers get them


@pytest.mark.parametrize("way", ["zip", "tar.gz"])
def test_parquet_inside(save, way):
    table = pytest.importorskip("pandas").DataFrame({"label": ["x", "y"], "size": [1, 2]})
    assert rows_of(save(archive(way, {"rows.parquet": table.to_parquet()}))) == ROWS


def test_a_compressed_tar_is_not_decompressed_again_for_each_file(save, monkeypatch):
    windows = []
    monkeypatch.setattr(archives, "_WINDOW_BYTES", 1 << 17)
    monkeypatch.setattr(archives, "decompressed", lambda *given: windows.append(1) or decompressed(*given))
    files = {f"{part}": f"{part} 1:1 # {'.' * 30_000}" for part in range(40)}
    assert [read.labels for read in rows_of(save(archive("tar.gz", files)))] == [(name,) for name in files]
    assert len(windows) <= 4


@pytest.mark.parametrize("way", ["zip", "tar.gz"])
def test_an_append_knows_the_files_in_an_archive(tmp_path, way):
    files, store = {"1.svm": "a 1:1\n", "2.svm": "b 2:1\n"}, tmp_path / "store"
    ingest(packed(tmp_path / "unpacked", "folder", files) / "1.svm", store)
    assert ingest(packed(tmp_path / "data", way, files), store, append=True).added_rows == 1
    files |= {"2.svm": "b 2:1\nb 3:1\n", "3.svm": "c 3:1\n"}
    assert ingest(packed(tmp_path / "data", way, files), store, append=True).added_rows == 2
    assert ingest(tmp_path / "data", store, append=True).rows == 4


def tar_of(info):
    return info.tobuf(tarfile.GNU_FORMAT) + bytes(1024)


def test_what_is_refused(save, monkeypatch):
    huge, link, long_name = tarfile.TarInfo("huge"), tarfile.TarInfo("link"), tarfile.TarInfo("name")
    huge.size, link.type, long_name.size, long_name.type = 1 << 40, tarfile.SYMTYPE, 1 << 30, tarfile.GNUTYPE_LONGNAME
    other_method = io.BytesIO()
    with zipfile.ZipFile(other_method, "w", zipfile.ZIP_BZIP2) as file:
        file.writestr("a", "a 1:1")
    whole = archive("tar", {"a": "a 1:1", "b": "b 1:1"})
    monkeypatch.setattr(archives, "MAX_ARCHIVE_FILES", 3)
    for content, message in [
        (tar_of(huge), "unpacks to over"),
        (tar_of(link), "is a link"),
        (tar_of(long_name), "for a header"),
        (other_method.getvalue(), "another method"),
        (archive("zip", dict.fromkeys("abcd", "a 1:1")), "limit of 3 files"),
        (archive("zip", {"inner.zip": archive("zip", {"a": "a 1:1"})}), "inner.zip is a zip archive.*Unpack"),
        (archive("tar", {"inner.tgz": archive("tar.gz", {"a": "a 1:1"})}), "inner.tgz is a tar archive.*Unpack"),
        (archive("zip", {}), "holds no files"),
        (archive("stored zip", {"a": "a 1:1"}).replace(b"1:1", b"1:2"), "damaged.*CRC"),
        (whole[:1024], "incomplete"),
        (whole[:1024] + b"?" + whole[1025:], "damaged"),
    ]:
        with pytest.raises(DataError, match=message):
            rows_of(save(content))


def test_a_damaged_archive_is_refused_or_read_whole(tmp_path):
    files, path = {"a": "a 1:1\n" * 9, "b/c": "b 2:1\n"}, tmp_path / "data"
    whole, refused = rows_of(packed(path, "zip", files)), 0
    for seed in range(300):
        chance = random.Random(seed)
        way = chance.choice(["zip", "stored zip", "tar", "tar.gz"])
        data = bytearray(archive(way, files)[:3072])
        data[chance.randrange(len(data))] = chance.randrange(256)
        path.write_bytes(damaged(data, chance) if seed % 3 == 0 else data)
        try:
            rows = rows_of(path, format="libsvm")
        except OocError:
            refused += 1
        else:
            # A tar has no checksum of its files, and a zip none of its directory.
            assert way == "tar" or not expand_inputs(path)[0].member or all(read in whole for read in rows), seed
    assert refused > 100


def test_files_of_rows_must_fit_the_budget(save):
    path = save(archive("stored zip", {f"{part}.svm": "" for part in range(15_000)}))
    with pytest.raises(DataError, match=r"limit of 14,\d+ for this --memory"):
        expand_inputs(path, memory=256 << 20)
