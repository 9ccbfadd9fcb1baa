"""Inputs as streams of bytes: files, folders, pipes and standard input, with compression recognised by content."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading

_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}
_MAGIC_BYTES = 10
_NOT_DATA = re.compile(r"[._].*|~\$.*|.*~|Thumbs\.db|desktop\.ini", re.DOTALL)


class Source:
    """One input. `path` is None for standard input; `size` is in bytes as stored, and None for a pipe.

    A pipe can be read once. What is read while peeking is kept, and the next reader gets it again.
    A source in memory subclasses this, and has `resolve(recipe)` and `read(recipe, reading)` of its own.
    """

    def __init__(self, name: str, path: Path | None = None, size: int | None = None) -> None:
        self.name = name
        self.path = path
        self.size = size
        self._pipe: IO[bytes] | None = None
        self._peeked = bytearray()

    def __repr__(self) -> str:
        return f"Source({self.name!r})"

    @property
    def compression(self) -> str | None:
        with self.open_stored(peek=True) as stream:
            return _compression_of(stream.read(_MAGIC_BYTES))

    @contextmanager
    def open_stored(self, reading: Reading | None = None, peek: bool = False) -> Iterator[IO[bytes]]:
        """The bytes as they are stored."""
        with ExitStack() as stack:
            try:
                if self.path is not None and self.size is not None:
                    read = self._file_reader(stack.enter_context(open(self.path, "rb", buffering=0)), reading)
                else:
                    read = self._pipe_reader(peek)
            except OSError as error:
                raise UsageError(f"{self.name} can't be opened: {error.strerror}. Check its permissions.") from None
            yield io.BufferedReader(_Stream(self.name, read, reading.on_bytes if reading else None), 1 << 16)

    @contextmanager
    def open(self, reading: Reading | None = None, peek: bool = False) -> Iterator[IO[bytes]]:
        """The decompressed bytes. `read(n)` is short only at the end; damage raises DataError."""
        compression = self.compression
        with self.open_stored(reading, peek) as stored:
            if compression is None:
                yield stored
            else:
                yield io.BufferedReader(_Stream(self.name, _decompressor(compression, stored), None))

    def _file_reader(self, file: IO[bytes], reading: Reading | None) -> Callable[[int], bytes]:
        if reading is None or reading.byte_range is None:
            return file.read
        start, stop, _ = reading.byte_range
        file.seek(start)
        return lambda size: file.read(min(size, stop - file.tell()))

    def _pipe_reader(self, peek: bool) -> Callable[[int], bytes]:
        if self._pipe is None:
            self._pipe = sys.stdin.buffer if self.path is None else open(self.path, "rb")  # noqa: SIM115
        pipe, again = self._pipe, io.BytesIO(self._peeked)

        def read(size: int) -> bytes:
            data = again.read(size)
            if not data:
                data = pipe.read(size)
                if peek:
                    self._peeked += data
            return data

        return read


class _Stream(io.RawIOBase):
    """A read function as a file, which counts bytes and names the input when it fails."""

    def __init__(self, name: str, read: Callable[[int], bytes], on_bytes: Callable[[int], None] | None) -> None:
        self._name, self._read, self._on_bytes = name, read, on_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._read(len(buffer))
        except EOFError:
            raise DataError(f"{self._name} ends in the middle of its compressed data. Copy it again.") from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"{self._name} is damaged or can't be read ({error}). Copy it again.") from None
        buffer[: len(data)] = data
        if data and self._on_bytes:
            self._on_bytes(len(data))
        return len(data)


def _compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _COMPRESSIONS.items() if magic.match(head)), None)


def _decompressor(compression: str, stored: IO[bytes]) -> Callable[[int], bytes]:
    if compression == "gzip":
        return gzip.GzipFile(fileobj=stored).read
    if compression == "bzip2":
        return bz2.BZ2File(stored).read
    if compression == "xz":
        return lzma.LZMAFile(stored).read
    pieces, pending = _zstd_pieces(stored), memoryview(b"")

    def read(size: int) -> bytes:
        nonlocal pending
        pending = pending or memoryview(next(pieces, b""))
        data, pending = pending[:size], pending[size:]
        return bytes(data)

    return read


def _zstd_pieces(stored: IO[bytes]) -> Iterator[bytes]:
    """Frame by frame, since the library's own reader takes a file that was cut short for a whole one."""
    import zstandard

    frame = None
    # Four stored bytes can stand for 128 KB, so small steps bound the memory.
    while data := stored.read(512):
        while data:
            frame = frame or zstandard.ZstdDecompressor().decompressobj()
            try:
                piece = frame.decompress(data)
            except zstandard.ZstdError as error:
                raise OSError(str(error)) from None
            data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
            if piece:
                yield piece
    if frame is not None:
        raise EOFError


def file_source(path: str | os.PathLike[str]) -> Source:
    """A file, or a named pipe."""
    name = os.fsdecode(path)
    try:
        status = os.stat(path)
    except FileNotFoundError:
        raise UsageError(f"{name} doesn't exist. Check the path.") from None
    except OSError as error:
        raise UsageError(f"{name} can't be opened: {error.strerror}. Check the path.") from None
    if stat.S_ISDIR(status.st_mode):
        raise UsageError(f"{name} is a folder. Give a file.")
    # A name that is not UTF-8 must still go into messages and manifests.
    name = name.encode(errors="backslashreplace").decode()
    return Source(name, Path(path).absolute(), status.st_size if stat.S_ISREG(status.st_mode) else None)


def expand_inputs(inputs: Iterable[str | os.PathLike[str] | Source] | str | os.PathLike[str] | Source) -> list[Source]:
    """A source for each file, in the order given. A folder gives the files under it, sorted by name."""
    sources: list[Source] = []
    for item in [inputs] if isinstance(inputs, str | os.PathLike | Source) else inputs:
        if isinstance(item, Source):
            sources.append(item)
        elif item == "-":
            if any(type(source) is Source and source.path is None for source in sources):
                raise UsageError("Standard input can be read only once. Give - once.")
            sources.append(Source("standard input"))
        elif os.path.isdir(item):
            files = [file_source(path) for path in _files_under(Path(item), ())]
            if not files:
                raise DataError(f"The folder {os.fsdecode(item)} holds no files to read. Check the path.")
            sources += files
        else:
            sources.append(file_source(item))
    if not sources:
        raise UsageError("There is no input. Give files, folders, or - for standard input.")
    return sources


def _files_under(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if folder.resolve() in above:  # a link back up
        return
    if (folder / "zarr.json").exists():
        if above:
            return
        raise UsageError(f"{folder} is a store, not input. Give the files that hold the rows.")
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise UsageError(f"{folder} can't be listed: {error.strerror}. Check its permissions.") from None
    for path in paths:
        if _NOT_DATA.fullmatch(path.name):
            continue
        if path.is_dir():
            yield from _files_under(path, (*above, folder.resolve()))
        else:
            yield path
