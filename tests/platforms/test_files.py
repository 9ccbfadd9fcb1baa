"""Locks, files that are open or mapped, and pipes. No kernel is compiled."""

import os
import subprocess
import sys
import threading

import pytest

from ooc_ingest.base import system
from ooc_ingest.base.durable import check_writable, lock_file, replace_file, scratch_directory
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.escaping import shell_words
from tests.platforms.support import only_on_windows, skip_unless_open_files_are_replaced


@pytest.fixture
def path(tmp_path):
    (tmp_path / "модель").write_bytes(b"old")
    return tmp_path / "модель"


def write_new(path):
    with replace_file(path) as file:
        file.write(b"new")


def test_readers_share_a_lock_that_keeps_a_writer_out_and_hides_no_bytes(path):
    readers = [lock_file(path, os.O_RDONLY, shared=True) for _ in range(2)]
    for reader in readers:
        assert lock_file(path) is None
        os.close(reader)
    writer = lock_file(path)
    assert lock_file(path, os.O_RDONLY, shared=True) is None and path.read_bytes() == b"old"
    os.close(writer)


def test_a_reader_keeps_a_file_that_is_replaced(path, tmp_path):
    skip_unless_open_files_are_replaced(tmp_path)
    with system.open_replaceable(path) as reader:
        write_new(path)
        assert (reader.read(), path.read_bytes()) == (b"old", b"new")


def test_a_file_that_another_program_has_open_for_a_moment_is_replaced(path):
    reader = open(path, "rb")  # noqa: SIM115
    closing = threading.Timer(0.2, reader.close)
    closing.start()
    write_new(path)
    closing.cancel(), reader.close()
    assert path.read_bytes() == b"new"


@only_on_windows
def test_a_file_that_stays_open_is_left_as_it_was(path, monkeypatch):
    monkeypatch.setattr(system.windows, "_REPLACE_SECONDS", 0.2)
    with open(path, "rb"), pytest.raises(StorageError, match=r"модель: .* open in another program"):
        write_new(path)
    assert path.read_bytes() == b"old" and os.listdir(path.parent) == [path.name]


def test_scratch_files_that_are_still_open_or_mapped_go_with_the_next_run(tmp_path):
    with scratch_directory(tmp_path) as folder:
        for name in ("model", "column"):
            (folder / name).write_bytes(bytes(system.WINDOW_ALIGNMENT) + name.encode())
        model = system.open_replaceable(folder / "model")
        with open(folder / "column", "rb") as file:
            window = system.map_window(file.fileno(), system.WINDOW_ALIGNMENT, 6, [(0, 6)])
    with model, window:
        assert model.read().endswith(b"model") and window[:] == b"column"
    with scratch_directory(tmp_path):
        pass
    assert os.listdir(tmp_path) == []


def test_a_check_of_a_folder_leaves_nothing(tmp_path):
    check_writable(tmp_path)
    assert os.listdir(tmp_path) == []
    with pytest.raises(OSError):
        check_writable(tmp_path / "missing")


def test_a_pipe_is_readable_when_it_has_bytes_or_has_ended(path):
    ends = os.pipe()
    with open(ends[0], "rb", 0) as reader, open(path, "rb") as plain:
        with open(ends[1], "wb", 0) as writer:
            assert not system.is_readable(reader, 0.01)
            writer.write(b"x")
            assert system.is_readable(reader, 0) and reader.read(1) == b"x" and not system.is_readable(reader, 0)
        assert system.is_readable(reader, 0) and system.is_readable(plain, 0)


def test_a_suggested_command_reaches_a_program_through_the_shell(tmp_path):
    words = ["a b.store", " > ", "it's", "été", "a,b", "x|y&z", "", 'a "b"', "my folder\\", "C:\\data\\a.store"]
    (tmp_path / "show.py").write_text("import sys; print(ascii(sys.argv[1:]))")
    command = shell_words(sys.executable, "show.py", *words)
    assert subprocess.check_output(command, shell=True, cwd=tmp_path, text=True).strip() == ascii(words)
