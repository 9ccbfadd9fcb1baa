"""The files in a zip or a tar archive, each as a source that is read where it is, without unpacking."""

from __future__ import annotations

import contextlib
import io
import os
import struct
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.limits import MAX_ARCHIVE_BYTES, MAX_ARCHIVE_FILES, MAX_ARCHIVE_RATIO
from ooc_ingest.base.reading import Reading
from ooc_ingest.base.sizes import MB, format_size
from ooc_ingest.formats.source import Source, valid_name
from ooc_ingest.formats.streams import Read, Stream, decompressed, reader_of

_WINDOW_BYTES = 2 * MB  # more than a reader looks at before it starts again from the top
_LISTING_BYTES = 16 * MB  # a zip's directory, or the names in a tar
_HEADER_BYTES = MB  # of one file in a tar
_LOCAL_HEADER = struct.Struct("<4s22xHH")
_UNPACK = "Unpack it, and give the folder."

_windows = threading.local()


class Entry(NamedTuple):
    name: str
    offset: int  # in a zip, of its header; in a tar, of its bytes once the tar is decompressed
    size: int
    deflated: int | None = None  # its size in a zip, if it is compressed there
    crc: int | None = None  # a tar has none


class Member(Source):
    """`path` is the archive's, and the bytes as stored are those that unpacking would give."""

    def __init__(self, archive: Source, entry: Entry) -> None:
        super().__init__(f"{archive.name}/{printable(entry.name)}", archive.path, entry.size)
        self.limits = archive.limits
        self.member, self._archive, self._entry = entry.name, archive, entry

    def _reader(self, stack: ExitStack, reading: Reading | None, peek: bool) -> Read:
        return reader_of(self._tar_pieces() if self._entry.crc is None else self._zip_pieces())

    def _tar_pieces(self) -> Iterator[bytes]:
        return _range(self._archive, self._entry.offset, self._entry.size)

    def _zip_pieces(self) -> Iterator[bytes]:
        _, offset, size, deflated, crc = self._entry
        magic, *lengths = _LOCAL_HEADER.unpack(b"".join(_range(self._archive, offset, _LOCAL_HEADER.size)))
        if magic != b"PK\x03\x04":
            raise OSError("its header is missing")
        pieces = _range(
            self._archive, offset + _LOCAL_HEADER.size + sum(lengths), size if deflated is None else deflated
        )
        checksum = 0
        for piece in pieces if deflated is None else _inflated(pieces):
            size, checksum = size - len(piece), zlib.crc32(piece, checksum)
            if size < 0:
                break
            yield piece
        if size or checksum != crc:
            raise OSError("its size or its checksum is wrong")


def _inflated(pieces: Iterator[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    for data in pieces:
        while data and not stream.eof:
            yield stream.decompress(data, 1 << 16)
            data = stream.unconsumed_tail
    yield stream.flush()


def _range(archive: Source, start: int, size: int) -> Iterator[bytes]:
    for position in range(start, start + size, 1 << 16):
        wanted = min(1 << 16, start + size - position)
        if len(data := _read_at(archive, position, wanted)) < wanted:
            raise EOFError
        yield data


def _read_at(archive: Source, position: int, size: int) -> bytes:
    """Some of an archive's decompressed bytes. No file is left open, since nothing tells when the last is read."""
    assert archive.path is not None
    if not archive.compression:
        return _read_file(archive.path, position, size)
    window: _Window | None = getattr(_windows, "last", None)
    _windows.last = None  # one that fails is not used again
    if window is None or window.archive is not archive or position < window.start:
        window = _Window(archive)
    data = window.read(position, size)
    _windows.last = window
    return data


def _read_file(path: Path, position: int, size: int) -> bytes:
    with open(path, "rb", buffering=0) as file:
        file.seek(position)
        return file.read(size)


class _Window:
    """A compressed file can only be read forwards. Files are taken in order, so each pass decompresses it once."""

    def __init__(self, archive: Source) -> None:
        path, compression, position = archive.path, archive.compression, 0
        assert path is not None and compression is not None

        def read(size: int) -> bytes:
            nonlocal position
            data = _read_file(path, position, size)
            position += len(data)
            return data

        self.archive, self.start, self._held = archive, 0, bytearray()
        stored = io.BufferedReader(Stream(archive.name, read), 1 << 16)
        self._stream = decompressed(archive.name, compression, stored, archive.limits.window)

    def read(self, position: int, size: int) -> bytes:
        while self.start + len(self._held) < position + size and (data := self._stream.read(1 << 17)):
            self._held += data
            behind = max(min(position - self.start, len(self._held)) - _WINDOW_BYTES, 0)
            del self._held[:behind]
            self.start += behind
        return bytes(self._held[position - self.start : position - self.start + size])


class _Listed(io.RawIOBase):
    """An archive as zipfile and tarfile see it. They would read a directory or a header of any size."""

    def __init__(self, archive: Source, allowance: int) -> None:
        self._archive, self._position, self.allowance = archive, 0, allowance

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._archive.size or 0)[whence]
        if position < 0:
            raise OSError("an offset is negative")
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        size = size if size >= 0 else max((self._archive.size or 0) - self._position, 0)
        self.allowance -= size
        if self.allowance < 0:
            raise _too_many(self._archive)
        data = _read_at(self._archive, self._position, size)
        if size > MB and data.count(b"PK\x01\x02") > 1.2 * MAX_ARCHIVE_FILES:  # with room for its folders
            raise _too_many(self._archive)
        self._position += len(data)
        return data


def list_archive(archive: Source, wanted: Callable[[str], bool]) -> list[Entry]:
    """The files whose names are wanted: in order of name, or in a compressed tar as they come."""
    import tarfile
    import zipfile

    entries: list[Entry] = []
    room, name_bytes = max(MAX_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO * (archive.size or 0)), 0
    unpacked = 0
    try:
        for entry, fault in _zip_entries(archive) if archive.kind == "zip" else _tar_entries(archive):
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
            entries.append(entry._replace(name=name))
            name_bytes += len(name)
            if len(entries) > MAX_ARCHIVE_FILES or name_bytes > _LISTING_BYTES:
                raise _too_many(archive)
    except DataError:
        raise
    except (zipfile.BadZipFile, tarfile.TarError, OSError, ValueError, RuntimeError, OverflowError) as error:
        raise DataError(
            f"{archive.name} is a damaged or incomplete {archive.kind} archive ({error}). Copy it again."
        ) from None
    # A file that was added again takes the place of the earlier one.
    entries = sorted({entry.name: entry for entry in entries}.values(), key=lambda entry: entry.offset)
    return entries if archive.compression else sorted(entries, key=lambda entry: entry.name.replace("/", "\0"))


def _too_many(archive: Source) -> DataError:
    return DataError(
        f"{archive.name} is over the limit of {MAX_ARCHIVE_FILES:,} files, or of {_LISTING_BYTES // MB} MB for their "
        f"names and {_HEADER_BYTES // MB} MB for a header. {_UNPACK}"
    )


def _zip_entries(archive: Source) -> Iterator[tuple[Entry, str | None]]:
    """Each file, and what keeps it from being read. A folder has no name."""
    import stat
    import zipfile

    with zipfile.ZipFile(_Listed(archive, _LISTING_BYTES)) as file:
        infos = file.infolist()
        file.NameToInfo.clear()
    while infos:  # each is let go as it is used
        info, fault = infos.pop(), None
        name = info.filename.replace("\\", "/")
        if not info.flag_bits & 0x800:  # macOS and Linux write UTF-8 without saying so
            with contextlib.suppress(UnicodeError):
                name = name.encode("cp437").decode()
        if info.flag_bits & 1:
            fault = "encrypted"
        elif stat.S_ISLNK(info.external_attr >> 16):
            fault = "a link"
        elif info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            fault = "compressed by another method than deflate"
        deflated = info.compress_size if info.compress_type else None
        if not 0 <= info.header_offset <= (archive.size or 0):
            raise ValueError("a file lies outside it")
        yield Entry("" if name.endswith("/") else name, info.header_offset, info.file_size, deflated, info.CRC), fault


def _tar_entries(archive: Source) -> Iterator[tuple[Entry, str | None]]:
    import tarfile

    listed = _Listed(archive, _HEADER_BYTES)
    file: Any
    with tarfile.open(fileobj=listed, mode="r:", encoding="utf-8") as file:
        while info := file.next():
            if info.size < 0 or len(file.pax_headers) > 1000:
                raise ValueError("a header makes no sense")
            file.members.clear()
            listed.allowance = _HEADER_BYTES
            fault = None if info.isreg() and not info.issparse() else "a link, a device or a sparse file"
            yield Entry("" if info.isdir() else info.name, info.offset_data, info.size), fault
        # tarfile takes a damaged header, or none, for the end. Reading on also checks the compression's checksum.
        end = _read_at(archive, file.offset, MB)
    if not end or end.strip(b"\0"):
        raise ValueError("it doesn't end as a tar does")
