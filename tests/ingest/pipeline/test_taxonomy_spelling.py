import pytest

import ooc
from ooc_ingest.store import open_store


@pytest.mark.parametrize(
    ("labels", "taxonomy", "expected"),
    [
        (["250", "250.0", "250.01"], "a 250\n250 250.0\n250 250.01\n", ["250", "250.0", "250.01"]),
        (["250", "250.0"], "a 250\n250 250.0\n250 250.01\n", ["250", "250.0"]),
        (["1.0", "2.0"], "a 1\na 2\n", ["1", "2"]),
        (["1", "2"], "a 1.0\na 2.0\n", ["1", "2"]),
    ],
)
def test_labels_and_nodes_are_spelt_alike(tmp_path, labels, taxonomy, expected):
    (tmp_path / "rows.csv").write_text("label,x\n" + "".join(f"{label},1\n" for label in labels))
    (tmp_path / "taxonomy").write_text(taxonomy)
    ooc.ingest(tmp_path / "rows.csv", tmp_path / "store", label="label", taxonomy=tmp_path / "taxonomy")
    with open_store(tmp_path / "store") as store:
        assert store.labels == expected and set(expected) < set(store.taxonomy.parent)


def test_equal_files_in_two_partitions_are_both_taken(tmp_path):
    for label in "ab":
        (tmp_path / "data" / f"label={label}").mkdir(parents=True)
        (tmp_path / "data" / f"label={label}" / "part.csv").write_text("x,y\n1,2\n")
        result = ooc.ingest(tmp_path / "data", tmp_path / "store", label="label", append=True)
    assert (result.rows, result.labels, result.known_inputs) == (2, 2, 1)
