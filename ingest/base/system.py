"""All that differs between Linux, macOS and Windows: memory readings, locks, syncing, renaming and mapping."""

from __future__ import annotations

import contextlib
import errno
import functools
import mmap
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ooc_ingest.base.sizes import MB

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl
    import resource

PAGE_BYTES = mmap.PAGESIZE
WINDOW_ALIGNMENT = mmap.ALLOCATIONGRANULARITY
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_SYNC_FILE_RANGE_WRITE = 2  # from fcntl.h
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.ENOLCK}


def default_memory(workers: int = 0) -> int:
    """A quarter of the machine's or container's memory, but enough for this process and its workers."""
    limits = _cgroup_settings("", "memory.max") + _cgroup_settings("memory", "memory.limit_in_bytes")
    total = min([_machine_memory(), *(int(limit) for limit in limits if limit.isdigit())])
    return max(total // 4, 512 * MB, 384 * MB * (workers + 1))


def default_threads() -> int:
    """The processors that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    version_1 = zip(*(_cgroup_settings("cpu", f"cpu.cfs_{part}_us") for part in ("quota", "period")), strict=False)
    for setting in [*_cgroup_settings("", "cpu.max"), *map(" ".join, version_1)]:
        quota, _, period = setting.partition(" ")
        if quota.isdigit() and period.isdigit():
            count = min(count, -(-int(quota) // int(period)))
    return max(count, 1)


def _machine_memory() -> int:
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    return os.sysconf("SC_PHYS_PAGES") * PAGE_BYTES


def _cgroup_settings(controller: str, name: str) -> list[str]:
    """A setting of this process's control group and of each group above it. Version 2 has no controller name."""
    settings = []
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with contextlib.suppress(OSError):
                        settings.append(Path(_CGROUP_ROOT, controller, folder, name).read_text().strip())
    return settings


def _linux_status(field: str) -> int | None:
    with contextlib.suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(field.encode()):
                return int(line.split()[1]) * 1024
    return None


def resident_bytes() -> int:
    """This process's resident memory now, mapped pages included."""
    if (resident := _linux_status("VmRSS:")) is not None:
        return resident
    import psutil

    return psutil.Process().memory_info().rss


def peak_resident_bytes() -> int:
    """The most that `resident_bytes` has been."""
    # On Linux getrusage would include the peak of whatever program started this one.
    if (peak := _linux_status("VmHWM:")) is not None:
        return peak
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@functools.cache
def _glibc() -> Any:
    """The C library if it is glibc. Other allocators return large blocks at once, and have nothing to set."""
    import ctypes

    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


def release_freed_memory() -> None:
    """Hand back to the system what the allocator keeps after `free`."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


def keep_freed_memory() -> None:
    """Reuse freed blocks until `release_freed_memory`, which saves their page faults. Only for a process ooc owns."""
    if glibc := _glibc():
        glibc.mallopt(_M_MMAP_THRESHOLD, 32 * MB)
        glibc.mallopt(_M_TRIM_THRESHOLD, 128 * MB)
        glibc.mallopt(_M_ARENA_MAX, 1)  # Threads then reuse each other's blocks, and a release reaches them all.


def try_lock(descriptor: int, shared: bool = False) -> bool:
    """Lock an open file until it is closed or the process dies. False if another holder is in the way."""
    try:
        if sys.platform != "win32":
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        elif not shared:  # Windows has no shared lock, and needs none: an open file can't be removed there.
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
            return False
        if not (shared and error.errno in _UNSUPPORTED):  # Reading is still safe where no writer can lock either.
            raise
    return True


def remove_and_close(path: Path, descriptor: int) -> None:
    """Remove a file that `descriptor` has locked. On Windows it stays if another process has it open."""
    if sys.platform == "win32":
        os.close(descriptor)
        with contextlib.suppress(OSError):
            os.unlink(path)
    else:
        with contextlib.suppress(OSError):
            os.unlink(path)
        os.close(descriptor)


def start_writing(descriptor: int) -> None:
    """Have the disk begin on a file's bytes now, so that a later sync has little to wait for."""
    if glibc := _glibc():
        import ctypes

        glibc.sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


def sync_file(path: Path) -> None:
    """Wait until a closed file's bytes are with the disk. A later `sync_directory` empties the drive's own cache."""
    descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_directory(path: Path, barrier: bool = True) -> None:
    """Make a folder's entries durable. With `barrier`, all that was synced before also leaves the drive's cache."""
    if sys.platform == "win32":
        return  # A folder can't be opened there; NTFS journals its entries.
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin" and barrier:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def replace(source: Path, target: Path) -> None:
    """Rename over a file or an empty folder. Windows refuses while a reader has the target open, so wait a while."""
    if sys.platform == "win32":
        if target.is_dir():
            target.rmdir()
        for _ in range(300):
            with contextlib.suppress(PermissionError):
                return os.replace(source, target)
            time.sleep(0.1)
    os.replace(source, target)


def map_window(descriptor: int, start: int, length: int, wanted: Iterable[tuple[int, int]] | None = None) -> mmap.mmap:
    """Map part of a file for reading; `start` is a multiple of WINDOW_ALIGNMENT. Dropping the result unmaps it.

    Any page of a window may become resident, so its whole length counts against a budget. `wanted` lists the
    (offset in the window, length) page runs that will be touched: they are fetched ahead, and no others are read.
    """
    window = mmap.mmap(descriptor, length, access=mmap.ACCESS_READ, offset=start)
    if wanted is not None and sys.platform != "win32":
        window.madvise(mmap.MADV_RANDOM)
        for offset, size in wanted:
            window.madvise(mmap.MADV_WILLNEED, offset, size)
    return window
