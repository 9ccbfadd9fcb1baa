"""Any file of a store that is lost, cut or altered is named."""

import json

import pytest

import ooc
from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.pipeline.run import ingest
from ooc_ingest.store import open_store
from tests.ingest.store.building import write_store
from tests.ingest.store.exports import export, leftovers, nights, stored
from tests.ingest.store.test_store import random_data

pytestmark = pytest.mark.usefixtures("packed_as_large_segments_are")


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda data: None, lambda data: data[:-1], flipped], ids=["lost", "cut", "altered"])
def test_every_damaged_file_is_named(tmp_path, damage):
    path = write_store(tmp_path / "s", [random_data(0, weighted=True, multilabel=True, sequences=True)[2]])
    files = [file for file in path.rglob("*") if file.is_file()]
    assert len(files) > 40
    for file in files:
        data = file.read_bytes()
        file.unlink() if damage(data) is None else file.write_bytes(damage(data))
        with pytest.raises(StorageError, match="damaged") as raised, open_store(path) as store:
            assert damage is flipped or file.name == "zarr.json", "a chunk's size is checked on opening"
            store.verify()
        assert str(file) in str(raised.value)
        file.write_bytes(data)


@pytest.mark.parametrize("array", ["rows", "values_narrow", "keys_narrow", "labels"])
def test_an_altered_file_is_never_trained_on_or_copied(tmp_path, array):
    path = tmp_path / "s"
    ooc.ingest([({"id": n, 1 + n % 50: 1 + n % 3, 60: 2}, n % 2) for n in range(200)], path, key="id")
    (file,) = path.glob(f"segments/*/{array}/c.0")
    file.write_bytes(flipped(file.read_bytes()))
    with pytest.raises(StorageError, match=f"{array}.c.0 doesn't match its checksum"):
        ooc.train(path, tmp_path / "model", l2=1)
    (tmp_path / "keys").write_text("7\n")
    with pytest.raises(StorageError, match=f"{array}.c.0 doesn't match its checksum"):
        ooc.ingest(None, path, delete=tmp_path / "keys")


def test_a_chunk_cut_after_opening_is_an_error(tmp_path):
    with open_store(write_store(tmp_path / "s", [random_data(0)[2]])) as store:
        next(store.path.glob("segments/*/rows/c.0")).write_bytes(b"1234")
        with pytest.raises(StorageError, match="cut short"):
            store.segments[0].read(0, 10)
        with pytest.raises(StorageError, match="cut short"):
            store.segments[0].gather([5], [10])


def test_a_newer_store_is_refused(tmp_path):
    path = tmp_path / "s"
    ingest(export(tmp_path, 1), path)
    document = json.loads((path / "zarr.json").read_text())
    document["attributes"]["format_version"] = 99
    (path / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(StorageError, match="newer ooc"):
        open_store(path)
    with pytest.raises(StorageError, match="newer ooc"):
        ingest(export(tmp_path, 2), path, append=True)


@pytest.mark.parametrize("lost", ["zarr.json", "segments/zarr.json", "segments/*/rows/c.0", "snapshots/*/zarr.json"])
def test_overwrite_mends_a_damaged_store(tmp_path, lost):
    path = tmp_path / "s"
    ingest(export(tmp_path, 1), path)
    next(path.glob(lost)).unlink()
    ingest(export(tmp_path, 2), path, overwrite=True)
    assert stored(path) == nights(2) and leftovers(path) == []


def test_what_is_not_a_store_is_not_opened(tmp_path):
    with pytest.raises(UsageError, match="doesn't exist"):
        open_store(tmp_path / "missing")
    for path in (tmp_path, export(tmp_path, 1)):
        with pytest.raises(UsageError, match="not a store"):
            open_store(path)
