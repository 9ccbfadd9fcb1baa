import gzip

import pytest

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, documents, expand_inputs, read_batches, resolve_recipe
from ooc_ingest.pipeline.run import ingest
from tests.ingest.formats.lines.reading import batches_of, plain, row, rows_of
from tests.ingest.formats.packing import WAYS, packed

FILES = {
    "cafe\u0301/1.txt": "Hot black\ncoffee",
    "cafe\u0301/2": "",
    "tea/1.txt": "green tea",
    "tea/2.txt": "tea tea",
}
ROWS = [
    row("café", {"text=hot": 1, "text=black": 1, "text=coffee": 1}),
    row("café", {}),
    row("tea", {"text=green": 1, "text=tea": 1}),
    row("tea", {"text=tea": 2}),
]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("top", ["", "drinks/"])
def test_a_folder_a_class(tmp_path, way, top):
    files = {top + name: text for name, text in {**FILES, "README": "About", "tea/.DS_Store": "\0"}.items()}
    reading = Reading()
    assert rows_of(packed(tmp_path / "data", way, files), reading) == ROWS
    assert ["README is in no class" in warning for warning in reading.warnings] == [True]


def test_each_file_has_its_own_encoding(tmp_path):
    text = "Thé\r\nvert"
    files = {
        "a/1": text.encode("utf-32"),
        "a/2": text.encode("utf-16"),
        "b/1": text.encode("utf-8-sig"),
        "b/2": gzip.compress(text.encode("cp1252")),
    }
    folder = packed(tmp_path, "folder", files | {"b/3": text.encode("cp1252")})
    assert [read.features for read in rows_of(folder, encoding="cp1252")] == [{"text=thé": 1, "text=vert": 1}] * 5
    with pytest.raises(DataError, match=r"b/2, line 1: 0xE9.*--encoding"):
        rows_of(folder)


@pytest.mark.parametrize(
    "text", ["label,a\nx,1\n", "x 1:1\n", '{"label": "x", "a": 1}', "__label__x a", "a x\nb x\n\n"]
)
def test_folders_of_rows_are_not_classes(tmp_path, text):
    rows = rows_of(packed(tmp_path, "folder", {"monday/part": text, "tuesday/part": text}))
    assert {read.labels for read in rows} == {("x",)}


@pytest.mark.parametrize("text", ["kind,size\na,1\nb,2\n", "0.5 1\n0.2 0\n0.1 1\n"])
def test_tables_without_a_label_column_are_not_documents(tmp_path, text):
    with pytest.raises(UsageError):
        rows_of(packed(tmp_path, "folder", {"2023/data.txt": text, "2024/data.txt": text}))


def test_folders_within_classes(tmp_path):
    folder, reading = packed(tmp_path, "folder", {"a/x/1": "one text", "b/y/1": "another"}), Reading()
    assert [read.labels for read in rows_of(folder, reading)] == [("a/x",), ("b/y",)]
    assert "--label-path" in reading.warnings[0]
    assert [read.labels for read in rows_of(folder, label_path=" > ")] == [("a > x",), ("b > y",)]


def test_classes_given_one_by_one(tmp_path):
    folder = packed(tmp_path, "folder", FILES)
    assert rows_of(sorted(folder.iterdir()), format="folders") == ROWS


def test_prediction_takes_loose_files_and_tables(tmp_path):
    recipe = resolve_recipe(Recipe(), expand_inputs(packed(tmp_path / "old", "folder", FILES)))
    new = packed(tmp_path / "new", "folder", {"a.txt": "green\ntea", "b.txt": ""})
    (batch,) = read_batches(*expand_inputs(new, recipe), recipe, Reading(labels_required=False, id="path"))
    assert plain([batch]) == [row("", {"text=green": 1, "text=tea": 1}), row("", {})]
    assert [batch.ids[0], batch.ids[1]] == [str(new / "a.txt"), str(new / "b.txt")]
    (tmp_path / "t.csv").write_text("text\ngreen tea\n")
    for path in (new / "a.txt", tmp_path / "t.csv"):
        batches = read_batches(*expand_inputs(path, recipe), recipe, Reading(labels_required=False))
        assert plain(batches) == plain([batch])[:1]


def test_an_append_takes_only_the_new_files(tmp_path):
    folder, store = packed(tmp_path / "data", "folder", FILES), tmp_path / "store"
    assert ingest(folder, store).rows == 4
    assert ingest(packed(tmp_path / "copy.zip", "zip", FILES), store, append=True).known_inputs == 1
    packed(folder, "folder", {"tea/0.txt": "green tea", "juice/1.txt": "orange"})
    assert ingest(folder, store, append=True).added_rows == 2
    assert ingest(folder, store, append=True).rows == 6


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(DataError, match=r"big, line 1: .*limit of 16 MB"):
        batches_of(packed(tmp_path / "big.zip", "zip", FILES | {"tea/big": b"tea " * (5 << 20)}))
    with pytest.raises(DataError, match="is an image"):
        batches_of(packed(tmp_path / "images", "folder", {"a/1": b"\x89PNG\r\n", "b/1": b"\x89PNG\r\n"}))
    monkeypatch.setattr(documents, "MAX_DOCUMENTS", 3)
    with pytest.raises(DataError, match="limit of 3 files"):
        batches_of(packed(tmp_path / "many", "folder", FILES))
