import json
import re
import shutil
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ooc
from ooc_ingest.store import capacity, open_store
from ooc_ingest.store.labels import LabelNumbers, label_keys, label_order

NUMBER = r"[-+]?([0-9]{1,2}|1234567890123456789[0-9])(\.[01]{0,2})?(e-?(1|999))?"


@given(st.sets(st.from_regex(NUMBER, fullmatch=True) | st.text("ab\0é😀", max_size=3) | st.just("nan")).map(list))
def test_numbers_come_first_by_exact_value(labels):
    expected = sorted(
        labels, key=lambda label: (0, Decimal(label), label) if re.fullmatch(NUMBER, label) else (1, label)
    )
    assert [labels[index] for index in label_order(labels)] == expected


def add(tmp_path, labels):
    rows = [{"label": str(label), "x": 1} for label in labels]
    return ooc.ingest(rows, tmp_path / "store", label="label", append=True, force=True, memory="8GB")


def test_the_limit_on_labels_counts_earlier_batches_and_long_names_but_no_repeats(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity.Capacity, "labels", 50)
    assert add(tmp_path, range(40)).labels == 40
    assert add(tmp_path, range(10, 45)).labels == 45
    for more in (range(45, 51), ["long " * 100]):
        with pytest.raises(ooc.DataError, match="different labels, too many for 8GB"):
            add(tmp_path, more)
    assert add(tmp_path, range(45, 50)).labels == 50


def test_a_released_store_becomes_the_newest_format_when_it_changes(tmp_path):
    fixtures = Path(__file__).parents[2] / "fixtures"
    store = shutil.copytree(fixtures / "v1/multilabel.store", tmp_path / "store")
    with open_store(store) as opened:
        assert opened.describe()["format_version"] == 1
    ooc.ingest(fixtures / "inputs/more/tags.svm", store, append=True)
    assert json.loads((store / "zarr.json").read_text())["attributes"]["format_version"] == 3


@given(st.lists(st.lists(st.text("abc", max_size=3), unique=True)))
def test_labels_are_numbered_as_they_are_first_met(segments):
    numbers, met = LabelNumbers(), list(dict.fromkeys(name for names in segments for name in names))
    for names in segments:
        assert numbers.add(names, label_keys(names)).tolist() == [met.index(name) for name in names]
    assert numbers.names == met


def test_stored_keys_and_hashed_names_match(tmp_path):
    add(tmp_path, range(300))
    add(tmp_path, range(290, 310))
    with open_store(tmp_path / "store") as store:
        assert len(list(store.path.glob("segments/*/label_keys"))) == 1
        assert store.labels == list(map(str, range(310)))
        assert store.label_counts.tolist() == [1] * 290 + [2] * 10 + [1] * 10
