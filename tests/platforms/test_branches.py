"""The logic of the branches for macOS and Windows, with stand-ins for those systems' calls."""

import errno
import mmap
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from ooc_ingest.base import system
from ooc_ingest.base.durable import replace_file
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import _memory as read_memory
from ooc_ingest.store import arrays

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are built on POSIX calls")
F_FULLFSYNC = 51


@pytest.fixture
def macos(monkeypatch):
    """Its C library, which starts with no functions."""
    import psutil  # noqa: F401 - it chooses its system when imported

    library = SimpleNamespace()
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(system, "_c_library", lambda: library)
    monkeypatch.setattr(system.fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    return library


def test_macos_counts_the_physical_footprint(macos):
    def proc_pid_rusage(process, flavor, buffer):
        assert (process, flavor) == (os.getpid(), 4)
        raw = memoryview(buffer).cast("B")
        raw[:296] = bytes([1]) * 296  # struct rusage_info_v4: a UUID, then 35 counts
        raw[72:80] = (90 * MB).to_bytes(8, sys.byteorder)  # ri_phys_footprint
        raw[240:248] = (300 * MB).to_bytes(8, sys.byteorder)  # ri_lifetime_max_phys_footprint
        return 0

    macos.proc_pid_rusage = proc_pid_rusage
    assert read_memory() == (90 * MB, 300 * MB)


def test_macos_falls_back_on_getrusage_which_is_in_bytes_there(macos, monkeypatch):
    macos.proc_pid_rusage = lambda *_: -1
    monkeypatch.setattr(system.resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=300 * MB))
    resident, peak = read_memory()
    assert resident > 10 * MB and peak == 300 * MB


def test_macos_gets_its_own_allocators_call_and_none_of_glibcs(macos):
    calls = []
    macos.malloc_zone_pressure_relief = lambda *arguments: calls.append(arguments)
    system.keep_freed_memory(), system.start_writing(1), system.release_freed_memory()
    assert calls == [(None, None)]


def test_macos_empties_the_drives_cache_before_and_after_a_rename(macos, monkeypatch, tmp_path):
    steps, rename = [], os.replace
    monkeypatch.setattr(os, "fsync", lambda _: steps.append("fsync"))
    monkeypatch.setattr(system.fcntl, "fcntl", lambda _, command: steps.append(command))
    monkeypatch.setattr(os, "replace", lambda *paths: (steps.append("rename"), rename(*paths)))
    with replace_file(tmp_path / "model") as file:
        file.write(b"new")
    assert steps == ["fsync", "fsync", F_FULLFSYNC, "rename", "fsync", F_FULLFSYNC]


@pytest.mark.parametrize("code", ["ENOTSUP", "ENOTTY", "EINVAL", "EIO"])
def test_macos_writes_to_a_disk_that_lacks_a_full_sync_but_not_to_one_that_fails(macos, monkeypatch, tmp_path, code):
    def refuse(*_):
        raise OSError(getattr(errno, code), code)

    monkeypatch.setattr(system.fcntl, "fcntl", refuse)
    try:
        with replace_file(tmp_path / "model") as file:
            file.write(b"new")
    except StorageError:
        assert code == "EIO"
    assert os.listdir(tmp_path) == ([] if code == "EIO" else ["model"])


def test_pages_of_16_kb(monkeypatch, tmp_path):
    """Apple's Arm chips have them. madvise takes only the start of a page, and mmap only such an offset."""
    page, advised = 16384, []

    class Window(mmap.mmap):
        def __new__(cls, *arguments, offset, **options):
            assert offset % page == 0
            return super().__new__(cls, *arguments, offset=offset, **options)

        def madvise(self, advice, *run):
            advised.extend(run[:1])
            super().madvise(advice, *run)

    values = np.arange(1 << 21, dtype=np.uint32)
    stored = arrays.StoredArray(tmp_path / "a", arrays.write_array(tmp_path / "a", values))
    monkeypatch.setattr(system, "PAGE_BYTES", page)
    monkeypatch.setattr(system, "mmap", SimpleNamespace(**vars(mmap) | {"mmap": Window}))
    starts = np.arange(1030, len(values), 300_001)
    np.testing.assert_array_equal(stored.gather(starts, starts + 2), (starts[:, None] + [0, 1]).ravel())
    assert len(advised) == len(starts) and not any(start % page for start in advised)


@pytest.mark.parametrize(
    ("working_set", "committed", "blas_threads", "counted"),
    [
        (200, 150, "1", 200),  # shared libraries are resident, and not committed
        (8, 250, "1", 250),  # after sleep
        (200, 900, "1", 300),  # what was never touched was never resident
        (200, 900, "16", 200),
    ],
)
def test_windows_counts_pages_that_were_taken_away(monkeypatch, working_set, committed, blas_threads, counted):
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(system, "windows", SimpleNamespace(memory=lambda: (working_set, 300, committed)), raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", blas_threads)
    assert read_memory() == (counted, 300)
