"""Batches: recognising input, the window, compaction, and readers and writers that meet."""

import contextlib
import gzip
import io
import os
import sys
import threading

import pytest

from ooc_ingest.base.durable import writer_lock
from ooc_ingest.base.errors import BusyError, DataError, StorageError, UsageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline import recognition
from ooc_ingest.pipeline.run import ingest
from ooc_ingest.store import open_store
from tests.ingest.store.building import content_of
from tests.ingest.store.exports import export, leftovers, libsvm_text, night_rows, nights, stored
from tests.ingest.store.faults import image_of


class Log(Progress):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"

    warn = note


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


def append(path, *numbers, **options):
    for night in numbers:
        result = ingest(export(path.parent / "exports", night), path, append=True, force=True, **options)
    return result


def test_batches_add_up_to_one_whole_ingest(tmp_path, path):
    append(path, 1)
    first = image_of(path / "segments")
    result = append(path, 2, 3)
    assert (result.rows, result.added_rows, result.batch) == (60, 20, 3)
    assert first.items() <= image_of(path / "segments").items()
    ingest(tmp_path / "exports", tmp_path / "whole")
    assert stored(path) == stored(tmp_path / "whole") == nights(1, 2, 3)
    with open_store(path) as batched, open_store(tmp_path / "whole") as whole:
        assert batched.fingerprint == whole.fingerprint and batched.labels == whole.labels == ["0", "1", "2", "3"]


@pytest.mark.parametrize("form", ["same", "copy", "gzip", "crlf", "pipe"])
def test_known_input_changes_nothing(tmp_path, path, monkeypatch, form):
    append(path, 1)
    before, again = image_of(path), export(tmp_path / "exports", 1)
    data = again.read_bytes()
    if form == "pipe":
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        again = "-"
    elif form != "same":
        again = tmp_path / "other"
        again.write_bytes({"copy": data, "gzip": gzip.compress(data), "crlf": data.replace(b"\n", b"\r\n")}[form])
    result = ingest(again, path, append=True, keep_last=1, progress=(log := Log()))
    assert (result.added_rows, result.known_inputs, result.batch) == (0, 1, None)
    assert "already ingested" in log.text and image_of(path) == before


def test_a_twin_among_new_files_is_taken_once_by_append_only(tmp_path, path):
    files = [export(tmp_path, 1), export(tmp_path, 2), export(tmp_path / "copy", 1), export(tmp_path, 3)]
    ingest(files, path, append=True)
    assert stored(path) == nights(1, 2, 3) and leftovers(path) == []
    ingest(files, path, overwrite=True)
    assert stored(path) == nights(1, 2, 1, 3)


def test_a_growing_folder_is_read_only_where_it_is_new(tmp_path, path, monkeypatch):
    monkeypatch.setattr(recognition, "_SETTLED_SECONDS", -1)
    opened, open_stored = set(), recognition.Source.open_stored

    def noted(source, reading=None, peek=False):
        if not peek:  # every file's first bytes are looked at, as it may be an archive
            opened.add(source.path)
        return open_stored(source, reading, peek)

    monkeypatch.setattr(recognition.Source, "open_stored", noted)
    for night in range(1, 5):
        opened.clear()
        new = export(tmp_path / "exports", night)
        ingest(tmp_path / "exports", path, append=True, keep_last=2, force=True)
        assert opened == {new}
    assert stored(path) == nights(3, 4)


def test_a_file_rewritten_with_its_old_size_and_time_is_new(tmp_path, path):
    file = tmp_path / "export.svm"
    for text in ("1 1:1\n", "2 2:1\n"):
        file.write_text(text)
        os.utime(file, (1e9, 1e9))
        ingest(file, path, append=True)
    assert stored(path) == [(["1"], {"1": 1}), (["2"], {"2": 1})]


def test_a_file_that_grows_gives_only_its_new_rows(tmp_path, path):
    file, log = tmp_path / "export.svm.gz", Log()
    for numbers in ([1], [1, 2], [1, 2, 3], [4, 5, 6, 7]):
        file.write_bytes(gzip.compress(libsvm_text(nights(*numbers)).encode()))
        ingest(file, path, append=True, progress=log)
    assert stored(path) == nights(1, 2, 3, 4, 5, 6, 7) and "first 40 rows" in log.text


def test_a_file_that_is_still_being_written_is_refused(tmp_path, path):
    file = export(tmp_path, 1)

    class Exporter(Progress):
        def update(self, *_):
            os.utime(file, (1e9, 1e9))

    with pytest.raises(DataError, match="changed while it was being read"):
        ingest(file, path, progress=Exporter())
    assert not path.exists()


def test_forty_batches_leave_few_segments_and_keep_the_window(tmp_path, path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    append(path, *range(1, 41))
    with open_store(path) as store:
        assert len(store.segments) <= 4
    assert stored(path) == nights(*range(1, 41))
    ingest([], path, drop_batch=[35, 2])
    result = append(path, 41, keep_last=10)
    assert stored(path) == nights(31, 32, 33, 34, 36, 37, 38, 39, 40, 41) and len(result.dropped_batches) == 29
    assert ingest(tmp_path / "exports", path, append=True).known_inputs == 41
    assert leftovers(path) == []


def test_compaction_keeps_names_sequences_weights_and_draws(tmp_path, path):
    recipe, files = Recipe(format="vw", sequences=True), []
    for night in range(7):
        files.append(tmp_path / f"{night}.vw")
        text = f"x{night} {1 + night % 2} |w é{night} the:{1 + night // 5}\ny |w the\n\ny |w n{night}\n"
        files[-1].write_text(text, "utf-8")
        ingest(files[-1], path, recipe, append=True)
    ingest([], path, drop_batch=2)
    ingest(files[:1] + files[2:], tmp_path / "whole", recipe)

    def targets(store):
        batches = [segment.targets() for segment in store.segments]
        weights = [
            1 if part.weights is None else part.weights[row] for part in batches for row in range(len(part.draws))
        ]
        return weights, [draw for part in batches for draw in part.draws], store.transition_counts.tolist()

    with open_store(path) as batched, open_store(tmp_path / "whole") as whole:
        assert len(batched.segments) == 3 and batched.sequences == whole.sequences == 12
        assert content_of(batched) == content_of(whole) and targets(batched) == targets(whole)
        assert batched.fingerprint == whole.fingerprint and batched.features == whole.features


def test_compaction_does_not_copy_damage(path):
    append(path, 1, 2, 3, 4)
    chunk = min(path.glob("segments/*/values/c.0"))
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(StorageError, match=r"values.c\.0 doesn't match"):
        append(path, 5)


def test_dropping_batches(path):
    append(path, 1, 6)
    assert ingest([], path, drop_batch=2).labels == 3 and stored(path) == nights(1)
    assert ingest([], path, drop_batch=2).dropped_batches == ()
    with pytest.raises(UsageError, match="no batch 3"):
        ingest([], path, drop_batch=3)
    assert ingest([], path, drop_batch=1).rows == 0 and stored(path) == []
    export(path.parent / "exports", 2)
    assert ingest(path.parent / "exports", path, append=True).batch == 3 and stored(path) == nights(2)
    assert append(path, 6).batch == 4 and stored(path) == nights(2, 6)


def test_a_broken_export_changes_nothing(tmp_path, path):
    append(path, 1, 2)
    before = image_of(path)
    (tmp_path / "bad.svm").write_text(libsvm_text(night_rows(3)) + "1 7:oops\n")
    with pytest.raises(DataError, match="line 21"):
        ingest([export(tmp_path, 4), tmp_path / "bad.svm"], path, append=True, keep_last=1)
    assert image_of(path) == before


def test_an_empty_export_is_an_error_until_rows_come_with_it(tmp_path, path):
    append(path, 1)
    (tmp_path / "exports" / "empty.svm").touch()
    with pytest.raises(DataError, match=r"empty\.svm has no rows"):
        ingest(tmp_path / "exports", path, append=True)
    export(tmp_path / "exports", 2)
    ingest(tmp_path / "exports", path, append=True, progress=(log := Log()))
    assert "empty.svm has no rows" in log.text
    assert ingest(tmp_path / "exports", path, append=True).added_rows == 0
    (tmp_path / "exports" / "empty-again.svm").touch()
    with pytest.raises(DataError, match=r"empty-again\.svm has no rows"):
        ingest(tmp_path / "exports", path, append=True)


def test_the_taxonomy_grows(tmp_path, path):
    taxonomy = tmp_path / "taxonomy"
    taxonomy.write_text("top 0\ntop 1\nother 2\n")
    append(path, 1, taxonomy=taxonomy)
    line = 1 + [labels for labels, _ in night_rows(3)].index(["3"])
    with pytest.raises(DataError, match=rf"night-003.svm, line {line}: the label '3' is not in the taxonomy"):
        append(path, 3)
    taxonomy.write_text("other new 3\n")
    append(path, 3, taxonomy=taxonomy)
    append(path, 4)
    with open_store(path) as store:
        assert store.taxonomy.parent == {
            "top": None, "0": "top", "1": "top", "other": None, "2": "other", "new": "other", "3": "new",
        }  # fmt: skip


def test_a_taxonomy_from_label_paths_follows_the_live_rows(tmp_path, path):
    for number, label in enumerate(["a/b", "c/d"]):
        (tmp_path / "rows.csv").write_text(f"kind,price\n{label},{number + 1}\n")
        ingest(tmp_path / "rows.csv", path, Recipe(label="kind", label_path="/"), append=True, keep_last=1, force=True)
    with open_store(path) as store:
        assert store.taxonomy.parent == {"c": None, "c/d": "c"}


def test_a_reader_keeps_its_view_and_its_files_go_after_it(path):
    append(path, 1, 2, 3, 4)
    with open_store(path) as store:
        append(path, 5, 6, keep_last=5)
        ingest(export(path.parent, 7), path, overwrite=True)
        store.verify()
        assert content_of(store) == nights(1, 2, 3, 4) and stored(path) == nights(7)
        with open_store(path, snapshot=store.snapshot) as same:
            assert content_of(same) == nights(1, 2, 3, 4)
    append(path, 8)
    assert leftovers(path) == []
    with pytest.raises(StorageError, match="not the store that this run opened"):
        open_store(path, snapshot=store.snapshot)


def test_readers_during_appends_see_whole_windows(path):
    append(path, 1)
    writer = threading.Thread(target=append, args=(path, *range(2, 16)), kwargs={"keep_last": 6})
    windows, views = [nights(*range(max(last - 5, 1), last + 1)) for last in range(1, 16)], []
    writer.start()
    while writer.is_alive():
        views.append(windows.index(stored(path)))
    assert views == sorted(views) and len(set(views)) > 1 and stored(path) == windows[-1]


def test_a_second_writer_is_turned_away(tmp_path, path):
    with contextlib.suppress(OSError):  # Windows makes links only for some users, and wine for none
        (tmp_path / "link").symlink_to(path)
    names = [path, tmp_path / "link"] if (tmp_path / "link").is_symlink() else [path]

    class SecondWriter(Progress):
        tries = 0

        def update(self, *_):
            for name in names:
                with pytest.raises(BusyError):
                    ingest(export(tmp_path, 9), name, append=True)
                self.tries += 1

    append(path, 1, 2, progress=(second := SecondWriter()))
    assert second.tries >= 2 * len(names) and stored(path) == nights(1, 2)
    with writer_lock(path):
        assert stored(path) == nights(1, 2)


def test_an_error_that_is_not_the_stores_is_not_called_a_failed_write(tmp_path, path):
    class Failing(Progress):
        def note(self, text):
            raise FileNotFoundError("the caller's own")

    with pytest.raises(FileNotFoundError, match="caller's own"):
        append(path, 1, progress=Failing())
    assert os.listdir(tmp_path) == ["exports"]
