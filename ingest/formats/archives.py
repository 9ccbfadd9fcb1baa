"""The files in a zip or a tar archive, each as a source that is read where it is, without unpacking."""

from __future__ import annotations

import os
import stat
import tarfile
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import IO, Any, NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.limits import MAX_ARCHIVE_BYTES, MAX_ARCHIVE_FILES, MAX_ARCHIVE_RATIO
from ooc_ingest.base.reading import Reading
from ooc_ingest.base.sizes import MB, format_size
from ooc_ingest.formats.source import Source, valid_name
from ooc_ingest.formats.streams import Read, decompressed, reader_of

_WINDOW_BYTES = 2 * MB  # more than a reader looks at before it starts again from the top
_LISTING_BYTES = 16 * MB  # a zip's directory, or the names in a tar
_HEADER_BYTES = MB  # of one file in a tar
_UNPACK = "Unpack it, and give the folder."
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, OSError, ValueError, RuntimeError, OverflowError)

_last_opened = threading.local()


class Entry(NamedTuple):
    """A file in an archive, in far less memory than a ZipInfo or a TarInfo takes."""

    name: str
    offset: int  # in a zip, of its header; in a tar, of its bytes once the tar is decompressed
    size: int
    zipped: tuple[str, int, int, int] | None = None  # its name as written, method, compressed size and checksum


class Member(Source):
    """`path` is the archive's, and the bytes as stored are those that unpacking would give."""

    def __init__(self, archive: Source, entry: Entry) -> None:
        super().__init__(f"{archive.name}/{printable(entry.name)}", archive.path, entry.size)
        self.limits = archive.limits
        self.member, self._archive, self._entry = entry.name, archive, entry

    def _reader(self, stack: ExitStack, reading: Reading | None, peek: bool) -> Read:
        return reader_of(_zip_pieces(self._archive, self._entry) if self._entry.zipped else self._tar_pieces())

    def _tar_pieces(self) -> Iterator[bytes]:
        file, stop = _opened(self._archive), self._entry.offset + self._entry.size
        for position in range(self._entry.offset, stop, 1 << 16):
            file.seek(position)
            yield file.read(min(1 << 16, stop - position))
        if self._entry.size and file.tell() < stop:
            raise EOFError


def _zip_pieces(archive: Source, entry: Entry) -> Iterator[bytes]:
    assert entry.zipped
    info = zipfile.ZipInfo(entry.zipped[0])
    info.header_offset, info.file_size = entry.offset, entry.size
    info.compress_type, info.compress_size, info.CRC = entry.zipped[1:]
    file = _opened(archive)
    try:
        file.zip.infolist().clear()  # the entries have what is needed of the directory
        with file.zip.open(info) as member:
            while piece := member.read(1 << 16):
                yield piece
    except _DAMAGE as error:
        raise OSError(str(error)) from None


class _ArchiveFile:
    """An archive's decompressed bytes, as the file that zipfile and tarfile read.

    It bounds what they ask for, since they would load a directory or a header of any size. A compressed tar can only
    be read forwards, so the last of it is kept for a reader that goes back to the top of a file.
    """

    def __init__(self, archive: Source) -> None:
        assert archive.path is not None
        self.name, self.size, self.compression = archive.name, archive.size or 0, archive.compression
        self.allowance = float("inf")
        self._window, self._position = archive.limits.window, 0
        self._file = open(archive.path, "rb")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._stream: IO[bytes] | None = None
        self._held, self._held_start = bytearray(), 0

    @cached_property
    def zip(self) -> zipfile.ZipFile:
        self.allowance = _LISTING_BYTES
        file = zipfile.ZipFile(weakref.proxy(self))
        self.allowance = float("inf")
        file.NameToInfo.clear()
        return file

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("an offset is negative")
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        size = size if size >= 0 else max(self.size - self._position, 0)
        self.allowance -= size
        if self.allowance < 0:
            raise _too_many(self.name)
        if self.compression:
            data = self._decompress(self.compression, size)
        else:
            self._file.seek(self._position)
            data = self._file.read(size)
        if size > MB and data.count(b"PK\x01\x02") > 1.2 * MAX_ARCHIVE_FILES:  # a zip's directory, with its folders
            raise _too_many(self.name)
        self._position += len(data)
        return data

    def _decompress(self, compression: str, size: int) -> bytes:
        if self._stream is None or self._position < self._held_start:
            self._file.seek(0)
            self._stream = decompressed(self.name, compression, self._file, self._window)
            self._held, self._held_start = bytearray(), 0
        while self._held_start + len(self._held) < self._position + size and (data := self._stream.read(1 << 17)):
            self._held += data
            behind = max(min(self._position - self._held_start, len(self._held)) - _WINDOW_BYTES, 0)
            del self._held[:behind]
            self._held_start += behind
        start = self._position - self._held_start
        return bytes(self._held[start : start + size])


def _opened(archive: Source) -> _ArchiveFile:
    """Each thread keeps one archive open, until it opens another or the archive's sources are dropped."""
    if archive not in getattr(_last_opened, "files", ()):
        _last_opened.files = weakref.WeakKeyDictionary({archive: _ArchiveFile(archive)})
    return _last_opened.files[archive]


def list_archive(archive: Source, wanted: Callable[[str], bool]) -> list[Entry]:
    """Return the files whose names are wanted: in order of name, or in a compressed tar as they come."""
    entries: list[Entry] = []
    room = max(MAX_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO * (archive.size or 0))
    unpacked = name_bytes = 0
    try:
        for entry, fault in (_zip_entries if archive.kind == "zip" else _tar_entries)(_opened(archive)):
            unpacked += entry.size + 512
            if unpacked > room:
                raise DataError(
                    f"{archive.name} unpacks to over {format_size(room)}, and the limit is {MAX_ARCHIVE_RATIO} times "
                    f"its size or {format_size(MAX_ARCHIVE_BYTES)}. {_UNPACK}"
                )
            name = "/".join(part for part in valid_name(entry.name).split("/") if part not in ("", "."))
            if not name or not wanted(name):
                continue
            if fault:
                raise DataError(f"{archive.name}/{printable(name)} is {fault}, which can't be read in place. {_UNPACK}")
            entries.append(entry if name == entry.name else entry._replace(name=name))
            name_bytes += len(name)
            if len(entries) > MAX_ARCHIVE_FILES or name_bytes > _LISTING_BYTES:
                raise _too_many(archive.name)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(
            f"{archive.name} is a damaged or incomplete {archive.kind} archive ({error}). Copy it again."
        ) from None
    # A file that was added again takes the place of the earlier one.
    entries = sorted({entry.name: entry for entry in entries}.values(), key=lambda entry: entry.offset)
    return entries if archive.compression else sorted(entries, key=lambda entry: entry.name.replace("/", "\0"))


def _too_many(name: str) -> DataError:
    return DataError(
        f"{name} is over the limit of {MAX_ARCHIVE_FILES:,} files, or of {_LISTING_BYTES // MB} MB for their "
        f"names and {_HEADER_BYTES // MB} MB for a header. {_UNPACK}"
    )


def _zip_entries(file: _ArchiveFile) -> Iterator[tuple[Entry, str | None]]:
    """Yield each file, and what keeps it from being read. A folder has no name."""
    infos = file.zip.infolist()
    while infos:  # each is let go as it is used
        info, fault = infos.pop(), None
        name = info.filename.replace("\\", "/")
        if not info.flag_bits & 0x800 and not name.isascii():  # macOS and Linux write UTF-8 without saying so
            with suppress(UnicodeError):
                name = name.encode("cp437").decode()
        if info.flag_bits & 1:
            fault = "encrypted"
        elif stat.S_ISLNK(info.external_attr >> 16):
            fault = "a link"
        elif info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile doesn't bound the others
            fault = "compressed by another method than deflate"
        zipped = info.orig_filename, info.compress_type, info.compress_size, info.CRC
        yield Entry("" if name.endswith("/") else name, info.header_offset, info.file_size, zipped), fault


def _tar_entries(file: _ArchiveFile) -> Iterator[tuple[Entry, str | None]]:
    file.allowance = _HEADER_BYTES
    tar: Any
    with tarfile.open(fileobj=file, mode="r:", encoding="utf-8") as tar:  # type: ignore[call-overload]
        while info := tar.next():
            if info.size < 0 or len(tar.pax_headers) > 1000:
                raise ValueError("a header makes no sense")
            tar.members.clear()
            file.allowance = _HEADER_BYTES
            fault = None if info.isreg() and not info.issparse() else "a link, a device or a sparse file"
            yield Entry("" if info.isdir() else info.name, info.offset_data, info.size), fault
    # tarfile takes a damaged header, or none, for the end. Reading on also checks the compression's checksum.
    file.allowance = float("inf")
    file.seek(tar.offset)
    end = file.read(MB)
    if not end or end.strip(b"\0"):
        raise ValueError("it doesn't end as a tar does")
