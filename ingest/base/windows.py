"""The calls to Windows that Python lacks. Only `system` imports this."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import os
import struct
import sys
import time
from pathlib import Path

from ooc_ingest.base import clock

assert sys.platform == "win32"  # and so type checkers elsewhere skip the rest

import msvcrt  # noqa: E402
from _winapi import GENERIC_READ, OPEN_EXISTING, CloseHandle, PeekNamedPipe  # noqa: E402
from ctypes.wintypes import HANDLE  # noqa: E402

_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel32.CreateFileW.restype = ctypes.c_ssize_t

_DELETE, _READ_ATTRIBUTES = 0x10000, 0x80  # access rights
_SHARE_ALL = 7  # others may read, write, and delete or rename
_FILE_BASIC_INFO, _FILE_RENAME_INFO_EX = 0, 22
_RENAME_REPLACE, _RENAME_POSIX = 1, 2
_LOCK_AT_ONCE, _LOCK_EXCLUSIVE = 1, 2
_ERROR_LOCK_VIOLATION = 33
_REPLACE_SECONDS = 30.0


def _checked(succeeded: int, path: str | None = None) -> None:
    if not succeeded:
        code = ctypes.get_last_error()
        raise OSError(None, ctypes.FormatError(code).rstrip("."), path, code)


def _open(path: str | os.PathLike[str], access: int) -> int:
    handle = _kernel32.CreateFileW(os.fsdecode(path), access, _SHARE_ALL, None, OPEN_EXISTING, 0, None)
    _checked(handle != -1, os.fsdecode(path))
    return handle


def open_replaceable(path: str, flags: int) -> int:
    """An opener for reading. A file that Python opens its own way can't be replaced or removed."""
    return msvcrt.open_osfhandle(_open(path, GENERIC_READ), os.O_RDONLY | os.O_NOINHERIT)


def memory() -> tuple[int, int, int]:
    """This process's working set, its peak, and the private memory that is committed."""
    counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS
    _checked(_kernel32.K32GetProcessMemoryInfo(HANDLE(-1), counters, ctypes.sizeof(counters)))
    return counters[2], counters[1], counters[7]


def try_lock(descriptor: int, shared: bool) -> bool:
    """A lock keeps others from reading the bytes under it, so it is on one far beyond the end of the file."""
    place = ctypes.create_string_buffer(struct.pack("PPIIP", 0, 0, 0, 1 << 30, 0))  # OVERLAPPED
    flags = _LOCK_AT_ONCE | (0 if shared else _LOCK_EXCLUSIVE)
    locked = _kernel32.LockFileEx(HANDLE(msvcrt.get_osfhandle(descriptor)), flags, 0, 1, 0, place)
    _checked(locked or ctypes.get_last_error() == _ERROR_LOCK_VIOLATION)
    return bool(locked)


def rename_over_open_file(source: Path, target: Path) -> bool:
    """Whether that worked. It does on NTFS since Windows 10, if the target was opened by `open_replaceable`."""
    name = os.path.abspath(target).encode("utf-16-le", "surrogatepass")
    request = struct.pack("IPI", _RENAME_REPLACE | _RENAME_POSIX, 0, len(name)) + name + bytes(4)  # FILE_RENAME_INFO
    handle = _open(source, _DELETE)
    try:
        return bool(_kernel32.SetFileInformationByHandle(HANDLE(handle), _FILE_RENAME_INFO_EX, request, len(request)))
    finally:
        CloseHandle(handle)


def replace(source: Path, target: Path) -> None:
    """Other programs, such as virus scanners, open files for a moment and are then in the way. So wait a while."""
    if target.is_dir():
        target.rmdir()
    for _ in range(int(_REPLACE_SECONDS * 10)):
        try:
            return os.replace(source, target)
        except PermissionError:
            with contextlib.suppress(PermissionError):
                if source.is_file() and rename_over_open_file(source, target):
                    return
        time.sleep(0.1)
    raise OSError(errno.EBUSY, "it is open in another program, or read-only")


def change_time(path: Path) -> int:
    """When a file was last changed in any way. Python's st_ctime is its creation here."""
    times, handle = (ctypes.c_int64 * 5)(), _open(path, _READ_ATTRIBUTES)  # FILE_BASIC_INFO
    try:
        _kernel32.GetFileInformationByHandleEx(HANDLE(handle), _FILE_BASIC_INFO, times, ctypes.sizeof(times))
    finally:
        CloseHandle(handle)
    return times[3]


def is_readable(descriptor: int, seconds: float) -> bool:
    """`select` takes only sockets here. It raises OSError at the end of a pipe, and for what is not one."""
    if os.isatty(descriptor):
        return False  # a console gives a line at a time
    handle, deadline = msvcrt.get_osfhandle(descriptor), clock.now() + seconds
    while not PeekNamedPipe(handle)[0]:
        if clock.now() >= deadline:
            return False
        time.sleep(0.001)
    return True
