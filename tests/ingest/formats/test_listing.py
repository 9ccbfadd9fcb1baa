import re

import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.formats import Reading
from tests.ingest.formats.lines.reading import rows_of
from tests.ingest.formats.packing import packed

pytestmark = pytest.mark.parametrize("way", ["folder", "zip", "tar.gz"])


def labels_of(inputs, reading=None):
    return sorted(label for read in rows_of(inputs, reading) for label in read.labels)


def test_only_known_litter_is_passed_over_and_it_is_counted(tmp_path, way):
    litter = dict.fromkeys([".git/HEAD", "C/.DS_Store", "C/._1.txt", "C/1.txt~", "_SUCCESS"], "\0")
    texts = dict.fromkeys([".NET/1.txt", "_misc/1.txt", "C/1.txt", "C/_2.txt", "C/.3.txt"], "some words here")
    reading = Reading()
    assert labels_of(packed(tmp_path / "posts", way, litter | texts), reading) == [".NET", "C", "C", "C", "_misc"]
    (note,) = reading.notes()
    assert note.startswith("Passed over 5 ")

    reading, rows = Reading(), {"_a.svm": "a 1:1", ".b.svm": "b 1:1", "README.md": "About", ".a.svm.crc": "\0"}
    assert labels_of(packed(tmp_path / "rows", way, rows), reading) == ["a", "b"]
    assert re.match(r"Passed over 2 .*README", reading.notes()[0])


@pytest.mark.parametrize(
    ("training", "other"),
    [
        ("train.svm", "test.svm"),
        ("train_test/myTrainData.svm", "train_test/dev.svm"),
        ("split=train/0.svm", "split=validation/0.svm"),
    ],
)
def test_a_held_out_part_stops_and_the_advice_reads_the_training_part(tmp_path, way, training, other):
    path = packed(tmp_path / "all", way, {training: "a 1:1", other: "b 1:1"})
    with pytest.raises(DataError, match="held out") as refusal:
        rows_of(path)
    assert labels_of(re.search(r"for training, (.*)\. To read both", str(refusal.value))[1]) == ["a"]
    assert labels_of([path / training, path / other]) == ["a", "b"]


def test_parts_above_class_folders_but_not_classes_of_such_names(tmp_path, way):
    names = ["news/train/a/1", "news/train/b/1", "news/test/a/1"]
    path = packed(tmp_path / "all", way, dict.fromkeys(names, "some words here"))
    with pytest.raises(DataError, match=r"for training, .*news/train\. "):
        rows_of(path)
    assert labels_of(path / "news/train") == ["a", "b"]
    classes = dict.fromkeys(["train/1", "test/1"], "some words here")
    assert labels_of(packed(tmp_path / "classes", way, classes)) == ["test", "train"]


@pytest.mark.parametrize(
    ("kind", "log"), [("Delta", "_delta_log/0.json"), ("Hudi", ".hoodie/a"), ("Iceberg", "metadata/v1.metadata.json")]
)
def test_a_table_with_a_log_of_versions_is_refused(tmp_path, way, kind, log):
    path = packed(tmp_path / "lake", way, {f"t/{log}": "{}", "t/data/day=1/old.svm": "a 1:1"})
    for given in [path, path / "t", *[path / "t/data/day=1"] * (way == "folder")]:
        with pytest.raises(DataError, match=f"{kind} format.*Export the current rows"):
            rows_of(given)
