import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading
from ooc_ingest.formats.label_checks import label_warnings
from tests.ingest.formats.lines.reading import rows_of


@pytest.mark.parametrize("labels", ["7 9 7.0", "7.0 9 7", "7.00 9 7.0"])
@pytest.mark.parametrize("size", [1, 1000])
def test_two_spellings_of_a_number_in_one_input_stop(tmp_path, labels, size):
    paths = [tmp_path / name for name in "abc"]
    for path, label in zip(paths, labels.split(), strict=True):
        path.write_text(f"{label} 1:1\n")
    assert [read.labels for read in rows_of(paths)] == [("7",), ("9",), ("7",)]  # each program has its way
    paths[0].write_text("".join(path.read_text() for path in paths))
    with pytest.raises(DataError, match=r"both the labels '7.*' and '7.*--codes"):
        rows_of(paths[0], Reading(batch_nonzeros=size))
    assert [read.labels[0] for read in rows_of(paths[0], codes=True)] == labels.split()


def test_warnings_about_the_labels_of_a_store():
    (warning,) = label_warnings(["spam", "Ham", "SPAM", "a", "A", "HAM"], Recipe())
    assert "letter case: 'SPAM' and 'spam', 'Ham' and 'HAM'." in warning
    assert "SVMlight" in label_warnings(["1", "-1", "0"], Recipe(format="libsvm"))[0]
    assert label_warnings(["1", "-1", "0", "2"], Recipe(format="libsvm")) == []
