"""Rows that change: --key, --sync, --delete and --relabel, and the guards against lost and doubled rows."""

import dataclasses
import os
import random
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ooc
from ooc_ingest.base.errors import DataError, QualityError, UsageError
from ooc_ingest.store import open_store
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.writer import SegmentWriter
from tests.ingest.pipeline.test_append import Log
from tests.ingest.store.building import content_of
from tests.ingest.store.faults import image_of

WORDS = [f"w{number}" for number in range(300)]
TEXT = {"text": ["text"], "all_names": True, "ngrams": 2}


@pytest.fixture(autouse=True)
def in_a_folder_without_syncing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def tickets(first, stop):
    """Rows of id, label and text, each always the same."""
    texts = (" ".join(random.Random(number).sample(WORDS, 5)) for number in range(first, stop))
    return [(f"k{number}", f"l{number % 4}", text) for number, text in enumerate(texts, first)]


def clicks(seed, count, kinds):
    draw = np.random.default_rng(seed)
    return [("", f"l{draw.integers(2)}", f"p{kind % kinds}") for kind in draw.zipf(1.3, count)]


def save(name, rows, keyed=False):
    with open(name, "w", encoding="utf-8") as file:
        file.writelines(",".join(row[not keyed :]) + "\n" for row in [("id", "label", "text"), *rows])
    return name


def held(store):
    """The rows in any order, and what the store says about them."""
    with open_store(store) as opened:
        opened.verify()
        rows = Counter((tuple(labels), tuple(sorted(row.items()))) for labels, row in content_of(opened))
        blocks = list(opened.feature_marginals(1 << 16))
        marginals = [np.concatenate(field).tolist() for field in zip(*blocks, strict=True)]
        sums = [opened.label_sums(block.keys).tolist() for block in blocks]
        transitions = opened.transition_counts.tolist() if opened.sequences else None
        return rows, opened.features, opened.labels, opened.label_counts.tolist(), marginals, sums, transitions


def fresh(rows, **flags):
    ooc.ingest(save("fresh.csv", rows), "fresh", overwrite=True, **(flags or TEXT))
    return held("fresh")


def sides(store):
    """Each row's draw, by its identity."""
    with open_store(store) as opened:
        pairs = [
            zip(item.identities().tolist(), item.targets().draws.tolist(), strict=True) for item in opened.segments
        ]
        draws = {identity: draw for own in pairs for identity, draw in own}
        assert len(draws) == opened.rows
        return draws


def counts(result):
    return result.rows, result.added_rows, result.replaced_rows, result.deleted_rows


ROW = st.tuples(st.sampled_from("abcdefgh"), st.sampled_from("xyz"), st.sampled_from(["p", "p q", "q r r", "s t", "u"]))
ROWS = st.lists(ROW, min_size=1, max_size=8)
STEP = st.one_of(
    st.tuples(st.sampled_from(["append", "sync"]), ROWS),
    st.tuples(st.just("delete"), st.lists(st.sampled_from("abcdefgh"), max_size=3)),
    st.tuples(st.just("relabel"), st.dictionaries(st.sampled_from("xyz"), st.sampled_from("xyzw"), max_size=2)),
)


@pytest.mark.parametrize("keyed", [True, False])
def test_any_series_of_changes_gives_the_store_of_a_fresh_ingest(monkeypatch, keyed):
    """With three rows in a segment and five in a hash table, so that every path for large stores is taken."""
    within = Capacity.within
    monkeypatch.setattr(
        Capacity, "within", lambda *given, **named: dataclasses.replace(within(*given, **named), rows=3)
    )
    monkeypatch.setattr(Capacity, "merge_columns", 5)
    flags = TEXT | {"format": "csv"} | ({"key": "id"} if keyed else {})

    @settings(max_examples=8, deadline=None, derandomize=True, database=None)
    @given(ROWS, st.lists(STEP, min_size=2, max_size=5))
    def check(first, steps):
        rows, appended = [], set()
        for number, (action, value) in enumerate([("overwrite", first), *steps]):
            if action == "relabel":
                ooc.ingest(None, "s", relabel=value)
                rows = [(key, value.get(label, label), text) for key, label, text in rows]
            elif action == "delete" and keyed:
                ooc.ingest(None, "s", delete=value)
                rows = [row for row in rows if row[0] not in value]
            elif action != "delete":
                content = tuple(row[1:] for row in value)
                if action == "append" and not keyed and content in appended:
                    continue
                appended.add(content)
                ooc.ingest(save(f"{number}.csv", value, keyed), "s", force=True, **{action: True}, **flags)
                rows = (rows if action == "append" else []) + value
                rows = list({row[0]: row for row in rows}.values()) if keyed else rows
            assert len(sides("s")) == len(rows)
        if rows:
            assert held("s") == fresh(rows, **flags | {"key": None})
        if len({label for _, label, _ in rows}) > 1:
            options = {"model": "softmax", "l2": 1, "tol": 1e-8, "threads": 1}
            optima = [ooc.train(store, "m", **options).objective for store in ("s", "fresh")]
            assert optima[0] == pytest.approx(optima[1], rel=1e-5)

    check()


@pytest.mark.parametrize("keyed", [True, False])
def test_a_sync_takes_the_difference_and_other_rows_keep_their_identity_and_side(keyed):
    monday = [*tickets(0, 40), ("gone", "l1", "zebediah quillfeather")]
    ooc.ingest(save("monday.csv", monday, keyed), "s", sync=True, key="id" if keyed else None, **TEXT)
    before = sides("s")
    tuesday = [("k0", "l3", monday[0][2]), *tickets(1, 43)][::-1]
    result = ooc.ingest(save("tuesday.csv", tuesday, keyed), "s", sync=True)
    assert counts(result) == ((43, 3, 1, 1) if keyed else (43, 4, 0, 2))
    assert held("s") == fresh(tuesday) and len(before.items() & sides("s").items()) == 39
    assert not any(b"quillfeather" in data or b"gone" in data for data in filter(None, image_of("s").values()))
    image = image_of("s")
    assert counts(ooc.ingest("tuesday.csv", "s", sync=True)) == (43, 0, 0, 0) and image_of("s") == image


def test_sequences_are_synced_and_relabelled_whole():
    def tagged(name, sentences):
        with open(name, "w") as file:
            file.writelines(
                "".join(f"{token[:-1]} {token[-1]}\n" for token in line.split()) + "\n" for line in sentences
            )
        return name

    ooc.ingest(tagged("1.conll", ["theD dogN", "aD catN sleepsV", "theD dogN", "birdsN singV"]), "s", all_names=True)
    result = ooc.ingest(tagged("2.conll", ["theD dogN", "aD catN sleepsN", "birdsN singV", "goV"]), "s", sync=True)
    assert counts(result) == (8, 4, 0, 5)
    ooc.ingest(None, "s", relabel={"D": "N"})
    ooc.ingest(tagged("3.conll", ["theN dogN", "aN catN sleepsN", "birdsN singV", "goV"]), "fresh", all_names=True)
    assert held("s") == held("fresh") and len(sides("s")) == 8


def test_deleting_and_relabelling_from_files_as_people_save_them(tmp_path):
    ooc.ingest(save("1.csv", tickets(0, 8), keyed=True), "s", key="id", **TEXT)
    with open_store("s") as store:
        fingerprint = store.fingerprint
    (tmp_path / "keys.txt").write_bytes("\ufeffk1\r\n k2 \r\n\r\nnobody".encode())
    (tmp_path / "map.csv").write_bytes("\ufeffNew;Old\r\nl3;l0\r\n;\r\nl0;l3\r\nl5;l9\r\n".encode())
    result = ooc.ingest(None, "s", delete="keys.txt", relabel="map.csv", progress=(log := Log()))
    assert counts(result) == (6, 0, 0, 2) and "1 key that no row has" in log.text and "'l9'" in log.text
    swapped = [(key, {"l0": "l3", "l3": "l0"}.get(label, label), text) for key, label, text in tickets(0, 8)]
    assert held("s") == fresh(swapped[:1] + swapped[3:])
    with open_store("s") as store:
        assert store.fingerprint != fingerprint
    with pytest.raises(UsageError, match="made without --key"):
        ooc.ingest(None, "fresh", delete="keys.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n", "line 1: --relabel needs the columns old and new"),
        ("old,new\na,b\na,c\n", "line 3: 'a' is renamed to both"),
        ("old,new\na,\n", "line 2: the new label is empty"),
        ("old,new\na,b,c\n", "line 2 has 3 cells"),
    ],
)
def test_a_bad_relabelling_names_its_line(tmp_path, text, message):
    ooc.ingest(save("1.csv", tickets(0, 8)), "s", **TEXT)
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        ooc.ingest(None, "s", relabel="map.csv")


def test_a_row_without_a_key_is_an_error():
    with pytest.raises(DataError, match="line 3: the --key column 'id' is empty"):
        ooc.ingest(save("1.csv", [("a", "x", "one"), (" ", "y", "two")], keyed=True), "s", key="id", **TEXT)


def test_a_scan_of_old_files_undoes_no_later_change():
    os.mkdir("in")
    for name, rows in (("1", tickets(0, 4)), ("2", tickets(1, 3)), ("3", [("k1", "l0", "new words")])):
        save(f"in/{name}.csv", rows, keyed=True)
        ooc.ingest("in", "s", append=True, key="id", **TEXT)
    ooc.ingest(None, "s", delete=["k2"])
    for inputs in ("in", ["in/1.csv", "in/2.csv", "in/3.csv"]):
        assert counts(ooc.ingest(inputs, "s", append=True)) == (3, 0, 0, 0)
    assert counts(ooc.ingest("in/1.csv", "s", append=True)) == (4, 1, 1, 0)


def test_a_node_moves_for_the_stored_rows_and_follows_a_new_name():
    ooc.ingest(save("1.csv", tickets(0, 2)), "s", taxonomy={"l0": "home", "l1": "garden"}, **TEXT)
    ooc.ingest(None, "s", taxonomy={"l0": "garden"}, relabel={"l1": "seeds"}, progress=(log := Log()))
    assert "moved 'l0' from 'home' to 'garden'" in log.text
    with open_store("s") as store:
        assert store.labels == ["l0", "seeds"] and {store.taxonomy.parent[label] for label in store.labels} == {
            "garden"
        }


@pytest.mark.parametrize(
    ("tuesday", "final"),
    [
        (tickets(0, 70)[::-1], tickets(0, 70)),  # a dump in another order
        (tickets(20, 80), tickets(0, 80)),  # a window that has moved on
        ([("k0", "l1", tickets(0, 1)[0][2]), *tickets(1, 61)], None),  # a corrected label
    ],
)
def test_rows_that_are_sent_again_are_taken_once(tuesday, final):
    ooc.ingest(save("monday.csv", tickets(0, 60)), "s", append=True, **TEXT)
    ooc.ingest(save("tuesday.csv", tuesday), "s", append=True)
    assert held("s") == fresh(final or tuesday)


def test_dumps_that_come_together_are_taken_once():
    ooc.ingest([save(f"{stop}.csv", tickets(0, stop)) for stop in (30, 40, 50)], "s", append=True, **TEXT)
    assert held("s") == fresh(tickets(0, 50))


def test_an_edited_dump_stops_an_append_until_it_is_forced():
    ooc.ingest(save("monday.csv", tickets(0, 60)), "s", append=True, **TEXT)
    image, tuesday = image_of("s"), save("tuesday.csv", tickets(0, 30) + tickets(35, 65))
    with pytest.raises(QualityError, match=r"55 of the 60 rows of tuesday.csv .* lacks 5 .*--sync.*--key"):
        ooc.ingest(tuesday, "s", append=True)
    assert image_of("s") == image and ooc.ingest(tuesday, "s", append=True, force=True).rows == 120


@pytest.mark.parametrize("keyed", [True, False])
@pytest.mark.parametrize("window", [1, 2])
def test_a_row_that_is_sent_again_outlives_its_first_batch(keyed, window):
    for night in range(4):
        dump = save(f"{night}.csv", tickets(0, 40 + night), keyed)
        ooc.ingest(dump, "s", append=True, keep_last=window, key="id" if keyed else None, **TEXT)
    assert held("s") == fresh(tickets(0, 43))


@pytest.mark.parametrize("kinds", [4, 300, 100_000])
def test_a_click_log_is_taken_whole_and_its_equal_rows_fall_on_both_sides(kinds):
    log = []
    for night, count in enumerate([300, 20, 1500, 300]):
        log += (rows := clicks(night, count, kinds))
        assert ooc.ingest(save("log.csv", rows), "s", append=True, category=["text"]).rows == len(log)
    draws = sides("s")
    assert np.mean(np.array(list(draws.values())) < 0.2) == pytest.approx(0.2, abs=0.03)
    ooc.ingest(save("all.csv", log), "t", append=True, category=["text"])
    assert sides("t") == draws
    assert ooc.ingest(save("grown.csv", log + clicks(9, 50, kinds)), "t", append=True).added_rows == 50


def test_rows_with_other_ids_are_other_rows():
    ooc.ingest(save("1.csv", tickets(0, 9), keyed=True), "s", append=True, id="id", **TEXT)
    renamed = [("new-" + key, label, text) for key, label, text in tickets(0, 9)]
    assert ooc.ingest(save("2.csv", renamed, keyed=True), "s", append=True).rows == 18
    assert ooc.ingest(save("3.csv", tickets(9, 12)), "s", append=True).rows == 21
    for tag in "ab":
        Path(f"{tag}.vw").write_text(f"1 '{tag}1| one two\n2 '{tag}2| three\n")
        result = ooc.ingest(f"{tag}.vw", "v", append=True, id="tag")
    assert result.rows == 4


def test_sequences_are_replaced_and_deleted_by_key():
    def tagged(name, sentences):
        lines = (f"{key},{token[:-1]},{token[-1]}\n" for key, line in sentences.items() for token in line.split())
        Path(name).write_text("sentence,word,label\n" + "".join(lines))
        return name

    flags = {"sequence_by": "sentence", "key": "sentence", "all_names": True}
    ooc.ingest(tagged("1.csv", {1: "theD dogN", 2: "aD catN runsV", 3: "goV"}), "s", **flags)
    result = ooc.ingest(tagged("2.csv", {2: "aD catN", 4: "birdsN singV"}), "s", append=True, delete=[1.0])
    ooc.ingest(tagged("3.csv", {3: "goV", 2: "aD catN", 4: "birdsN singV"}), "fresh", **flags)
    assert counts(result) == (5, 2, 2, 2) and held("s") == held("fresh")


def test_the_rows_of_a_released_store_keep_their_identities():
    fixtures = Path(__file__).parents[2] / "fixtures"
    shutil.copytree(fixtures / "v1/multilabel.store", "s")
    before = sides("s")
    result = ooc.ingest([fixtures / "inputs/tags.svm", fixtures / "inputs/more/tags.svm"], "s", sync=True)
    assert counts(result) == (7, 1, 0, 0) and before.items() < sides("s").items()


def test_a_group_is_held_out_together():
    rows = [(f"customer{number % 7}", label, text) for number, (_, label, text) in enumerate(tickets(0, 70))]
    ooc.ingest(save("1.csv", rows, keyed=True), "s", split_by="id", **TEXT)
    assert sorted(Counter(sides("s").values()).values()) == [10] * 7
    rows[0] = ("customer1", *rows[0][1:])
    assert counts(ooc.ingest(save("2.csv", rows, keyed=True), "s", sync=True)) == (70, 1, 0, 1)
    assert sorted(Counter(sides("s").values()).values()) == [9, *[10] * 5, 11]


@pytest.mark.parametrize("keyed", [True, False])
def test_a_sync_makes_features_only_for_the_rows_that_changed(monkeypatch, keyed):
    ooc.ingest(save("1.csv", tickets(0, 50), keyed), "s", key="id" if keyed else None, **TEXT)
    written, add = [], SegmentWriter.add
    monkeypatch.setattr(SegmentWriter, "add", lambda *given: (written.append(given[1].rows), add(*given)))
    assert ooc.ingest(save("2.csv", tickets(1, 52), keyed), "s", sync=True).rows == 51 and sum(written) == 2


@pytest.mark.parametrize("mode", [{"sync": True}, {"append": True, "keep_last": 1}])
@pytest.mark.parametrize(
    ("tuesday", "message"),
    [
        (tickets(1, 21), "from 40 rows to 20"),
        ([row for row in tickets(0, 50) if row[1] != "l2"], "1 of its 4 labels, which have 10 rows: 'l2'"),
    ],
)
def test_a_cut_export_changes_nothing_unless_forced(mode, tuesday, message):
    ooc.ingest(save("monday.csv", tickets(0, 40)), "s", **mode, **TEXT)
    image = image_of("s")
    with pytest.raises(QualityError, match=message):
        ooc.ingest(save("tuesday.csv", tuesday), "s", **mode)
    assert image_of("s") == image
    assert ooc.ingest("tuesday.csv", "s", force=True, **mode).rows == len(tuesday)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has access lists in place of modes")
@pytest.mark.parametrize("folder_mode", [None, 0o700, 0o755])
def test_a_store_is_no_more_readable_than_its_input(tmp_path, folder_mode):
    store = tmp_path / "s"
    if folder_mode:
        store.mkdir()
        store.chmod(folder_mode)
    os.chmod(save("1.csv", tickets(0, 20)), 0o600)
    ooc.ingest("1.csv", store, **TEXT)
    ooc.ingest(save("2.csv", tickets(20, 30)), store, append=True)
    assert store.stat().st_mode & 0o777 == (folder_mode or 0o700)
    assert {path.stat().st_mode & 0o077 for path in store.rglob("*") if path.name == "c.0"} == {0}
    assert (store / "zarr.json").stat().st_mode & 0o077 == 0
