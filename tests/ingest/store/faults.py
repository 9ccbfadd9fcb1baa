"""Faults at every write, sync, rename and removal that an action makes under a folder.

`crashes` and `failures` each put the folder into every state that the action can leave it in, one state a turn:

    for moment in crashes(folder, action):
        assert the old or the new result opens whole, moment
        action()
        assert the new result is there, moment
"""

import contextlib
import errno
import io
import itertools
import os
import stat
import sys
import threading
from pathlib import Path
from unittest import mock

import pytest

from ooc_ingest.base import durable

needs_posix_folders = pytest.mark.skipif(
    sys.platform == "win32", reason="power cuts are simulated by holding folders open, which Windows can't do"
)


def image_of(folder):
    """Each path under the folder, with its bytes, or None for a folder."""
    image = {}
    for entry in os.scandir(folder):
        if entry.is_dir():
            image[entry.name] = None
            image |= {f"{entry.name}/{path}": data for path, data in image_of(entry.path).items()}
        else:
            with open(entry.path, "rb", buffering=0) as file:
                image[entry.name] = file.read()
    return image


def restore(folder, image):
    now = image_of(folder)
    for path, _ in sorted(now.items() - image.items(), reverse=True):
        (folder / path).rmdir() if now[path] is None else (folder / path).unlink()
    for path, data in sorted(image.items() - now.items()):
        (folder / path).mkdir() if data is None else (folder / path).write_bytes(data)


@contextlib.contextmanager
def intercepted(folder, hook):
    """Call hook(kind, subject) before each change under the folder, and in the middle of each write.

    Syncs only reach the hook, which saves tests the disk's time.
    """
    lock = threading.RLock()

    def call(kind, subject):
        with lock:
            hook(kind, subject)

    def watched(kind, real):
        def operation(path, *args, **options):
            if options.get("dir_fd") is not None or Path(os.path.realpath(path)).is_relative_to(folder.resolve()):
                call(kind, path)
            return real(path, *args, **options)

        return operation

    class TornFile(io.FileIO):
        def write(self, data):
            data = memoryview(data).cast("B")
            done = super().write(data[: len(data) // 2])
            call("write", self.name)
            return done + super().write(data[done:])

    kinds = {"replace": "rename", "rename": "rename", "mkdir": "create", "unlink": "remove", "rmdir": "remove"}
    with (
        mock.patch.multiple(os, **{name: watched(kind, getattr(os, name)) for name, kind in kinds.items()}),
        mock.patch.object(os, "fsync", lambda descriptor: call("sync", descriptor)),
        mock.patch.object(durable, "create_file", lambda path: io.BufferedRandom(TornFile(path, "w+"))),
    ):
        yield


class _Disk:
    """What a power cut is sure to leave: each file's bytes and each folder's entries as they were last synced."""

    def __init__(self, folder):
        self.folder, self.synced, self.held = folder, {}, {}
        for path in [folder, *folder.rglob("*")]:
            self.sync(self._hold(path))

    def _hold(self, path, dir_fd=None):
        """Keeping a file open keeps its inode number from being used again."""
        inode = os.stat(path, dir_fd=dir_fd).st_ino
        if inode not in self.held:
            self.held[inode] = os.open(path, os.O_RDONLY, dir_fd=dir_fd)
        return self.held[inode]

    def sync(self, descriptor):
        status = os.fstat(descriptor)
        if status.st_ino not in self.held:
            self.held[status.st_ino] = os.dup(descriptor)
        if stat.S_ISDIR(status.st_mode):
            entries = {name: os.fstat(self._hold(name, descriptor)) for name in os.listdir(descriptor)}
            self.synced[status.st_ino] = entries
        else:
            self.synced[status.st_ino] = os.pread(descriptor, status.st_size, 0)

    def image(self, entries_of):
        def walk(path, status):
            if not stat.S_ISDIR(status.st_mode):
                yield path.as_posix(), self.synced.get(status.st_ino, b"")
                return
            yield path.as_posix(), None
            for name, child in entries_of(path, status).items():
                yield from walk(path / name, child)

        return dict(itertools.islice(walk(Path(), self.folder.stat()), 1, None))

    def synced_entries(self, path, status):
        return self.synced.get(status.st_ino, {})

    def all_entries(self, path, status):
        return {child.name: child.stat() for child in (self.folder / path).iterdir()}

    def renamed_first(self, path, status):
        """Changes to the top two levels, where results are published, overtake all that is not synced."""
        return (
            self.all_entries(path, status)
            if len(path.parts) < 2 and (self.folder / path).exists()
            else self.synced_entries(path, status)
        )


def crashes(folder, action):
    """The states after a kill, or a power cut, at each step. The last is named "a power cut after the end"."""
    disk, states, kinds = _Disk(folder), {}, []

    def record(kind, subject):
        kinds.append(kind)
        images = {}
        if kind != "remove" or kinds.count("remove") % 16 == 1:  # Halves of a removed tree are much alike.
            images["a kill"] = image_of(folder)
        if "rename" in kinds[-4:]:  # Only a rename can expose what is not synced.
            images["a power cut that keeps only what was synced"] = disk.image(disk.synced_entries)
            images["a power cut that keeps every name"] = disk.image(disk.all_entries)
            images["a power cut that keeps the upper names"] = disk.image(disk.renamed_first)
        for cause, image in images.items():
            states.setdefault(frozenset(image.items()), f"{cause} at step {len(kinds)} ({kind} {subject})")
        if kind == "sync":
            disk.sync(subject)

    try:
        with intercepted(folder, record):
            action()
        states.setdefault(frozenset(disk.image(disk.all_entries).items()), "a power cut that keeps every last name")
        last = disk.image(disk.synced_entries)
    finally:
        for descriptor in disk.held.values():
            os.close(descriptor)
    with mock.patch.object(os, "fsync", lambda descriptor: None):
        for image, moment in [*states.items(), (last, "a power cut after the end")]:
            restore(folder, dict(image))
            yield moment


def failures(folder, action):
    """Run the action with the disk filling up at each step in turn. Yields the moment and the action's outcome.

    The outcome is its result, or the exception that it raised. Once the disk is full, only removals work.
    """
    start = image_of(folder)
    for failing in itertools.count(1):
        steps = []

        def fill(kind, subject, steps=steps, failing=failing):
            if kind != "remove":
                steps.append(f"a full disk at step {len(steps) + 1} ({kind} {subject})")
                if len(steps) >= failing:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        restore(folder, start)
        with intercepted(folder, fill):
            try:
                outcome = action()
            except Exception as error:
                outcome = error
        if len(steps) < failing:
            assert failing > 1, "the action wrote nothing"
            return
        with mock.patch.object(os, "fsync", lambda descriptor: None):
            yield steps[failing - 1], outcome
