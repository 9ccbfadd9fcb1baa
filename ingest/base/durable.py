"""Writing that survives a kill, a power cut, a full disk and a second writer."""

from __future__ import annotations

import contextlib
import contextvars
import errno
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from ooc_ingest.base import system
from ooc_ingest.base.errors import BusyError, StorageError
from ooc_ingest.base.sizes import format_size

_PARTIAL = re.compile(r"^\.(.+)\.partial$")
_SCRATCH_PREFIX = ".ooc-scratch-"
_SCRATCH_LOCK = re.compile(re.escape(_SCRATCH_PREFIX) + r"\w+\.lock")
_ANY_MODE = 0o7777
_allowed_mode = contextvars.ContextVar("allowed_mode", default=_ANY_MODE)


@contextlib.contextmanager
def write_errors(path: Path) -> Iterator[None]:
    """Turn the system's errors into a StorageError about `path`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            remedy = "Free some space on that disk"
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            remedy = "Choose a folder that you may write to"
        elif error.errno == errno.EBUSY:
            remedy = "Close what is using it"
        else:
            remedy = "Check the path and its disk"
        published = path.parent / _PARTIAL.sub(r"\1", path.name)
        raise StorageError(f"{published}: can't write: {error.strerror or error}. {remedy}, and run again.") from error


def create_file(path: Path) -> BinaryIO:
    """Open an empty file for writing. Every stored file starts here, which is where tests inject faults."""
    return open(path, "w+b", opener=lambda name, flags: os.open(name, flags, 0o666 & _allowed_mode.get()))


def mode_within(paths: Iterable[Path]) -> int:
    """The permission bits that a copy of these files' contents may have, so that it gains no readers."""
    allowed = _ANY_MODE
    if sys.platform != "win32":  # where a file takes its folder's access list
        for path in paths:
            status = path.stat()
            if not status.st_mode & stat.S_IROTH:
                allowed &= ~stat.S_IRWXO
                if not status.st_mode & stat.S_IRGRP or status.st_gid not in (os.getegid(), *os.getgroups()):
                    allowed &= ~stat.S_IRWXG
    return allowed


def restrict(paths: Iterable[Path], allowed: int) -> None:
    """Take from each path the permission bits that are not allowed, where its file system has them."""
    if allowed != _ANY_MODE:
        for path in paths:
            with contextlib.suppress(OSError):
                path.chmod(stat.S_IMODE(path.stat().st_mode) & allowed)


@contextlib.contextmanager
def no_more_readable_than(*paths: Path) -> Iterator[None]:
    """Inside this, the files that the thread makes with `create_file` have no readers that the paths lack."""
    token = _allowed_mode.set(mode_within(paths))
    try:
        yield
    finally:
        _allowed_mode.reset(token)


def make_folders(path: Path) -> None:
    """Create a folder and those above it, durably."""
    if not path.is_dir():
        make_folders(path.parent)
        path.mkdir(exist_ok=True)
        system.sync_directory(path.parent)


def check_writable(folder: Path) -> None:
    """Raise OSError if no file can be made in a folder. The system removes the file, so a kill leaves nothing."""
    if sys.platform == "win32":  # there `tempfile` would try other names for hours
        os.close(os.open(folder / f".ooc-{os.urandom(6).hex()}", os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY))
    else:
        tempfile.TemporaryFile(dir=folder).close()


def require_space(folder: Path, needed: int, what: str, otherwise: str = "") -> None:
    """Refuse a job whose scratch files won't fit. `folder` is its own, and `what` is like "the held-out rows"."""
    if needed > 0 and needed > (free := shutil.disk_usage(folder).free):
        raise StorageError(
            f"{what} would take about {format_size(needed)} of scratch files, but the disk of {folder.parent} has "
            f"{format_size(free)} free. Give --scratch a larger disk{otherwise and f', or {otherwise}'}."
        )


def publish(source: Path, target: Path) -> None:
    """Rename a synced file or folder into place, durably."""
    system.sync_directory(source.parent)
    system.replace(source, target)
    system.sync_directory(target.parent)


def partial_path(path: Path) -> Path:
    """Where `path` is built. The name is fixed, so the next writer reuses what a dead one left."""
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def replace_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write a file that takes the place of `path` whole, or not at all. Hold `writer_lock` if others may write it."""
    target = Path(os.path.realpath(path))
    partial = partial_path(target)
    try:
        with write_errors(Path(path)):
            make_folders(target.parent)
            partial.unlink(missing_ok=True)
            with create_file(partial) as file:
                yield file
            system.sync_file(partial)
            with contextlib.suppress(OSError):
                partial.chmod(stat.S_IMODE(target.stat().st_mode) & _allowed_mode.get())
            publish(partial, target)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def lock_file(path: Path, flags: int = os.O_RDWR, shared: bool = False) -> int | None:
    """Open and lock a file, and return its descriptor; None if another holder is in the way."""
    while True:
        descriptor = os.open(path, flags, 0o666)
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(os.close, descriptor)
            if not system.try_lock(descriptor, shared):
                return None
            # The last holder may have removed the file between our opening and our locking it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    cleanup.pop_all()
                    return descriptor


@contextlib.contextmanager
def writer_lock(path: str | os.PathLike[str]) -> Iterator[None]:
    """Be the only writer of a store or model, which need not exist yet. The lock dies with the process."""
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name}.lock")
    with write_errors(Path(path)):
        make_folders(target.parent)
        descriptor = lock_file(lock, os.O_RDWR | os.O_CREAT)
    if descriptor is None:
        raise BusyError(f"{path}: another process is writing it. Run again when that one has finished.")
    try:
        yield
    finally:
        system.remove_and_close(lock, descriptor)


@contextlib.contextmanager
def scratch_directory(parent: str | os.PathLike[str]) -> Iterator[Path]:
    """A new folder in `parent` that is removed afterwards. Those that dead runs left there are removed first."""
    parent = Path(parent).absolute()
    with write_errors(parent):
        make_folders(parent)
        for name in filter(_SCRATCH_LOCK.fullmatch, os.listdir(parent)):
            with contextlib.suppress(OSError):
                if (descriptor := lock_file(parent / name)) is not None:
                    _remove_scratch(parent / name, descriptor)
        descriptor = None
        while descriptor is None:  # Another run's sweep can take a lock file before we have locked it.
            lock = parent / f"{_SCRATCH_PREFIX}{os.urandom(6).hex()}.lock"
            descriptor = lock_file(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL)
    try:
        with write_errors(parent):
            lock.with_suffix("").mkdir(mode=0o700)
        yield lock.with_suffix("")
    finally:
        _remove_scratch(lock, descriptor)


def _remove_scratch(lock: Path, descriptor: int) -> None:
    shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
    if lock.with_suffix("").exists():  # On Windows an open file may keep it. The lock file tells the next run of it.
        os.close(descriptor)
    else:
        system.remove_and_close(lock, descriptor)
