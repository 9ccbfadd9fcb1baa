"""All that differs between Linux, macOS and Windows: memory readings, locks, files, pipes and folders."""

from __future__ import annotations

import contextlib
import errno
import functools
import mmap
import os
import select
import signal
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, BinaryIO

from ooc_ingest.base.sizes import MB

if sys.platform == "win32":
    from ooc_ingest.base import windows
else:
    import fcntl
    import resource

PAGE_BYTES = mmap.PAGESIZE
WINDOW_ALIGNMENT = mmap.ALLOCATIONGRANULARITY
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_SYNC_FILE_RANGE_WRITE = 2  # from fcntl.h
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_RUSAGE_INFO_V4, _RUSAGE_WORDS, _FOOTPRINT, _PEAK_FOOTPRINT = 4, 37, 9, 30  # from macOS's sys/resource.h
_MOUNTS, _LASTING_TEMPORARY = Path("/proc/self/mountinfo"), "/var/tmp"
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.ENOLCK}
STOPPING_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]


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
        for line in _OWN_CGROUPS.read_text().splitlines() if sys.platform == "linux" else ():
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


def _memory() -> tuple[int, int]:
    """The bytes in use now, and at most so far."""
    # On Linux getrusage would include the peak of whatever program started this one.
    if sys.platform == "linux" and (resident := _linux_status("VmRSS:")) and (peak := _linux_status("VmHWM:")):
        return resident, peak
    if sys.platform == "win32":
        resident, peak, committed = windows.memory()
        # Windows takes pages from a waiting process, as in sleep. They will come back, so a plan must count them.
        # Committed memory has them, but is no guide if BLAS has threads, each with a large buffer that it never uses.
        if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
            resident = max(resident, min(committed, peak))
        return resident, peak
    if sys.platform == "darwin":
        import ctypes

        # The physical footprint, which Activity Monitor shows. The resident size doesn't fall when memory is freed.
        usage = (ctypes.c_uint64 * _RUSAGE_WORDS)()
        if _c_library().proc_pid_rusage(os.getpid(), _RUSAGE_INFO_V4, usage) == 0:
            return usage[_FOOTPRINT], max(usage[_FOOTPRINT], usage[_PEAK_FOOTPRINT])
    import psutil

    unit = 1 if sys.platform == "darwin" else 1024
    return psutil.Process().memory_info().rss, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def resident_bytes() -> int:
    """This process's resident memory now. Mapped files are included, except on macOS."""
    return _memory()[0]


def peak_resident_bytes() -> int:
    """The most that `resident_bytes` has been."""
    return _memory()[1]


@functools.cache
def _c_library() -> Any:
    import ctypes

    return ctypes.CDLL(None)


def _glibc() -> Any:
    """The C library if it is glibc. The other allocators have nothing to set."""
    return _c_library() if sys.platform == "linux" and hasattr(_c_library(), "malloc_trim") else None


def release_freed_memory() -> None:
    """Hand back to the system what the allocator keeps after `free`."""
    if glibc := _glibc():
        glibc.malloc_trim(0)
    elif sys.platform == "darwin":
        _c_library().malloc_zone_pressure_relief(None, None)  # every zone, and a size of 0: as much as it can


def keep_freed_memory() -> None:
    """Reuse freed blocks until `release_freed_memory`, which saves their page faults. Only for a process ooc owns."""
    if glibc := _glibc():
        glibc.mallopt(_M_MMAP_THRESHOLD, 32 * MB)
        glibc.mallopt(_M_TRIM_THRESHOLD, 128 * MB)
    share_one_heap()


def share_one_heap() -> None:
    """Make new threads reuse each other's freed blocks. A release doesn't reach all of a thread's own heap."""
    if glibc := _glibc():
        glibc.mallopt(_M_ARENA_MAX, 1)


def try_lock(descriptor: int, shared: bool = False) -> bool:
    """Lock an open file until it is closed or the process dies. False if another holder is in the way."""
    try:
        if sys.platform == "win32":
            return windows.try_lock(descriptor, shared)
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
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
    """Rename over a file or an empty folder."""
    if sys.platform == "win32":
        return windows.replace(source, target)
    os.replace(source, target)


def open_replaceable(path: str | os.PathLike[str]) -> BinaryIO:
    """Open a file for reading. It may be replaced or removed meanwhile, and still reads as it was."""
    if sys.platform == "win32":
        return open(path, "rb", opener=windows.open_replaceable)
    return open(path, "rb")


def change_time(path: Path, status: os.stat_result) -> int:
    """A time that moves at any change to a file, even one that puts its time of modification back."""
    if sys.platform == "win32":
        return windows.change_time(path)
    return status.st_ctime_ns


def is_readable(file: IO[bytes], seconds: float) -> bool:
    """Whether a read from a pipe would return at once, or comes to within some seconds."""
    try:
        if sys.platform == "win32":
            return windows.is_readable(file.fileno(), seconds)
        return bool(select.select([file], [], [], seconds)[0])
    except (OSError, ValueError, TypeError):  # not a file of the system's, so it never makes us wait
        return True


def is_broken_pipe(error: OSError) -> bool:
    """Whether a write failed because the reader has gone."""
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)


def is_child_of(process: int) -> bool:
    if sys.platform == "win32":  # where a virtual environment's python.exe starts the real one
        import psutil

        return process in [parent.pid for parent in psutil.Process().parents()[:2]]
    return os.getppid() == process


def temporary_folder() -> str:
    """The system's temporary folder, unless that is held in memory and another is on a disk."""
    usual = tempfile.gettempdir()
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (usual, _LASTING_TEMPORARY, cache, os.curdir):
        if os.access(folder, os.W_OK | os.X_OK) and not is_in_memory(folder):
            return os.path.abspath(folder)
    return usual


def is_in_memory(folder: str | os.PathLike[str]) -> bool:
    """Whether its files are held in memory, as those of /tmp are on many kinds of Linux."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            device = os.stat(folder).st_dev
            for line in _MOUNTS.read_bytes().splitlines():
                if line.split()[2] == b"%d:%d" % (os.major(device), os.minor(device)):
                    return line.partition(b" - ")[2].split()[0] in (b"tmpfs", b"ramfs")
    return False


def map_window(descriptor: int, start: int, length: int, wanted: Iterable[tuple[int, int]] | None = None) -> mmap.mmap:
    """Map part of a file for reading; `start` is a multiple of WINDOW_ALIGNMENT. Dropping the result unmaps it.

    Any page of a window may become resident, so its whole length counts against a budget. `wanted` lists the
    (offset in the window, length) page runs that will be touched: they are fetched ahead, and no others are read.
    """
    window = mmap.mmap(descriptor, length, access=mmap.ACCESS_READ, offset=start)
    if wanted is not None and sys.platform != "win32":
        with contextlib.suppress(OSError):  # it is only advice
            window.madvise(mmap.MADV_RANDOM)
            for offset, size in wanted:
                window.madvise(mmap.MADV_WILLNEED, offset, size)
    return window
