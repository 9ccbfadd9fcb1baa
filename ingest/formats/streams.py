"""Streams of bytes: pipes that can be peeked at, and decompression."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import is_readable

Read = Callable[[int], bytes]  # gives at most so many bytes, and none only at the end

MAGIC_BYTES = 10
_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}
_UNPACKERS = {"xz": "xz -dc", "zstd": "zstd -dc --long=31"}
_BULK_BYTES = 4096  # a writer that sends this much at once is about to send more
_BULK_SECONDS, _PAUSE_SECONDS = 0.005, 0.05


class Stream(io.RawIOBase):
    """A read function as a file, which counts bytes and names the input when it fails."""

    def __init__(self, name: str, read: Read, on_bytes: Callable[[int], None] | None = None) -> None:
        self._name, self._read, self._on_bytes = name, read, on_bytes

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if size <= 0:
            return self.readall() if size else b""
        try:
            data = self._read(size)
        except EOFError:
            raise DataError(f"{self._name} ends in the middle of its compressed data. Copy it again.") from None
        except (OSError, zlib.error) as error:
            raise DataError(f"{self._name} is damaged or can't be read ({error}). Copy it again.") from None
        if data and self._on_bytes:
            self._on_bytes(len(data))
        return data

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


class Pipe:
    """A pipe can be read once. What is read while peeking is kept, and the next reader gets it again."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._peeked = bytearray()
        self._ended = self._paused = False

    def reader(self, peek: bool, live: bool) -> Read:
        """A `live` read waits only until it has the end of a line, and then takes what else is ready."""
        position = 0

        def read(size: int) -> bytes:
            nonlocal position
            data = bytearray(self._peeked[position : position + size])
            again, piece = len(data), bytes(data)
            has_line = False
            while len(data) < size and not self._ended:
                has_line = has_line or b"\n" in piece
                if live and has_line and not self._has_more(peek, len(piece) >= _BULK_BYTES):
                    break
                piece = self._take(size - len(data))
                data += piece
            if peek:
                self._peeked += data[again:]
            position += len(data) if peek else again
            return bytes(data)

        return read

    def is_waiting(self) -> bool:
        """Whether the writer has paused with the pipe open, as one does that waits for an answer."""
        return not self._ended and not self._is_ready(_PAUSE_SECONDS)

    def _take(self, size: int) -> bytes:
        piece = getattr(self._file, "read1", self._file.read)(size)
        self._ended = not piece
        return piece

    def _has_more(self, peek: bool, in_bulk: bool) -> bool:
        if peek and not self._paused:  # a fair sample of the start is worth one short wait
            self._paused = not self._is_ready(_PAUSE_SECONDS)
            return not self._paused
        return self._is_ready(_BULK_SECONDS if in_bulk else 0)

    def _is_ready(self, seconds: float) -> bool:
        return is_readable(self._file, seconds)


def compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _COMPRESSIONS.items() if magic.match(head)), None)


def decompressed(name: str, compression: str, stored: IO[bytes], window: int | None = None) -> IO[bytes]:
    """`window` is the most memory that xz or zstd may ask for."""
    if compression == "gzip":
        read: Read = gzip.GzipFile(fileobj=stored).read
    else:
        read = reader_of(_decompressed_pieces(name, compression, stored, window))
    return io.BufferedReader(Stream(name, read))


def reader_of(pieces: Iterator[bytes]) -> Read:
    pieces, pending = filter(None, pieces), memoryview(b"")

    def read(size: int) -> bytes:
        nonlocal pending
        pending = pending or memoryview(next(pieces, b""))
        data, pending = pending[:size], pending[size:]
        return bytes(data)

    return read


def _decompressed_pieces(name: str, compression: str, stored: IO[bytes], window: int | None) -> Iterator[bytes]:
    """Decompress one stream after another. BZ2File and LZMAFile would take a damaged later stream for the end."""
    from ooc_ingest.base.zstd import zstd

    def new_stream() -> Any:
        if compression == "zstd":
            limit = zstd.DecompressionParameter.window_log_max
            return zstd.ZstdDecompressor(
                options={limit: min((window or sys.maxsize).bit_length() - 1, limit.bounds()[1])}
            )
        return bz2.BZ2Decompressor() if compression == "bzip2" else lzma.LZMADecompressor(memlimit=window)

    data = b""
    while data or (data := stored.read(1 << 16)):
        if not (data := data.lstrip(b"\0")):  # streams may be padded
            continue
        stream = new_stream()
        while not stream.eof:
            if stream.needs_input and not data and not (data := stored.read(1 << 16)):
                raise EOFError
            try:
                yield stream.decompress(data, MB)
            except (lzma.LZMAError, zstd.ZstdError) as error:
                if "memory" not in str(error).lower():
                    raise OSError(str(error)) from None
                raise DataError(
                    f"{name} was compressed with a window of over a third of --memory. Raise that, unpack the file, "
                    f"or pipe it in from `{_UNPACKERS[compression]}`."
                ) from None
            data = b""
        data = stream.unused_data
