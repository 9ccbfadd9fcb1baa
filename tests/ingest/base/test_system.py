import os
import subprocess
import sys

import numpy as np
import pytest

from ooc_ingest.base import system
from ooc_ingest.base.durable import replace_file, scratch_directory, writer_lock
from ooc_ingest.base.errors import BusyError, StorageError, UsageError
from ooc_ingest.base.sizes import GB, MB, format_size, parse_size
from tests.ingest.store.faults import crashes, failures, needs_posix_folders


def test_sizes():
    sizes = {"512MB": 512 * MB, "2G": 2 * GB, "1.5GiB": 3 * GB // 2, " 64 kb ": 65536, "100": 100, "7B": 7}
    assert {text: parse_size(text) for text in sizes} == sizes
    assert [format_size(size) for size in (0, 512 * MB, 3 * GB // 2, 1025)] == ["0B", "512MB", "1.5GB", "1KB"]
    for text in ("", "0", "-1G", "lots", "1e9", "5iB", "1,5G", "nan"):
        with pytest.raises(UsageError):
            parse_size(text)


def test_default_memory_follows_the_container(monkeypatch):
    monkeypatch.setattr(system, "_machine_memory", lambda: 64 * GB)
    for limits, workers, expected in [
        (["max"], 0, 16 * GB),
        (["max", str(8 * GB)], 0, 2 * GB),
        ([str(GB)], 0, 512 * MB),
    ]:
        monkeypatch.setattr(system, "_cgroup_settings", lambda *_, limits=limits: limits)
        assert system.default_memory(workers) == expected
    assert system.default_memory(3) == 4 * 384 * MB


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job", {"job/cpu.max": "max 100000", "cpu.max": "250000 100000"}, 3),
        ("4:cpu,cpuacct:/docker/1f", {"cpu/cpu.cfs_quota_us": "150000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("4:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_default_threads_follow_the_cpu_quota(monkeypatch, tmp_path, groups, files, expected):
    for name, text in (files | {"groups": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(system, "_OWN_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(system, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert system.default_threads() == expected


@pytest.mark.parametrize("has_proc", [True, False])
def test_memory_readings_see_an_allocation(monkeypatch, has_proc):
    if not has_proc:
        monkeypatch.setattr(system, "_linux_status", lambda field: None)
    system.release_freed_memory()
    before = system.resident_bytes()
    block = np.ones(96 * MB, np.uint8)
    assert 90 * MB < system.resident_bytes() - before < 120 * MB
    del block
    assert system.peak_resident_bytes() > before + 90 * MB


def test_a_lock_and_scratch_die_with_their_process(tmp_path):
    script = (
        "import sys; from ooc_ingest.base.durable import *\n"
        "with writer_lock(sys.argv[1] + '/m'), scratch_directory(sys.argv[1]) as s: print(s, flush=True); input()"
    )
    command = [sys.executable, "-c", script, str(tmp_path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as other:
        theirs = other.stdout.readline().strip()
        with pytest.raises(BusyError), writer_lock(tmp_path / "m"):
            pass
        with scratch_directory(tmp_path) as ours:
            (ours / "pack").write_text("x")
            assert os.path.isdir(theirs)
        other.kill()
    with writer_lock(tmp_path / "m"), scratch_directory(tmp_path):
        assert not os.path.exists(theirs)
    assert os.listdir(tmp_path) == []


@needs_posix_folders
def test_a_replaced_file_is_old_or_new(tmp_path):
    path = tmp_path / "model"

    def write():
        with replace_file(path) as file:
            file.write(b"new" * 10)

    path.write_bytes(b"old")
    states = {moment: path.read_bytes() for moment in crashes(tmp_path, write)}
    assert set(states.values()) == {b"old", b"new" * 10} and states["a power cut after the end"] != b"old"
    path.write_bytes(b"old")
    for _, outcome in failures(tmp_path, write):
        assert isinstance(outcome, StorageError) and os.listdir(tmp_path) == ["model"]
        assert path.read_bytes() in (b"old", b"new" * 10)
