"""An input as a stream of bytes: a file, a pipe or standard input, with compression recognised by content."""

from __future__ import annotations

import errno
import io
import os
import shutil
import stat
import sys
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, cast

from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.reading import Reading
from ooc_ingest.base.system import temporary_folder
from ooc_ingest.formats.signatures import HEAD_BYTES, binary_kind
from ooc_ingest.formats.streams import MAGIC_BYTES, Pipe, Read, Stream, compression_of, decompressed


class Source:
    """One input. `path` is None for standard input; `size` is in bytes as stored, and None for a pipe.

    A source in memory subclasses this, and has `resolve(recipe)` and `read(recipe, reading)` of its own.
    """

    folder = ""  # the folders between the folder or archive that was given and this file, such as "a/b"
    member = ""  # its name in the archive at `path`, if it is in one
    limits = RowLimits()
    warning = note = ""  # for whoever reads it
    live = False  # a pipe whose writer may wait for answers: a read gives the lines that are there, however few

    def __init__(self, name: str, path: Path | None = None, size: int | None = None) -> None:
        self.name = name
        self.path = path
        self.size = size
        self._pipe: Pipe | None = None

    def __repr__(self) -> str:
        return f"Source({self.name!r})"

    @cached_property
    def compression(self) -> str | None:
        with self.open_stored(peek=True) as stream:
            return compression_of(stream.read(MAGIC_BYTES))

    @cached_property
    def kind(self) -> str | None:
        """parquet, xlsx, zip or tar, if it is one."""
        with self.open(peek=True) as stream:
            return binary_kind(stream.read(HEAD_BYTES))[0]

    @contextmanager
    def open_stored(self, reading: Reading | None = None, peek: bool = False) -> Iterator[IO[bytes]]:
        """The bytes as they are stored."""
        with ExitStack() as stack:
            stream = self._stream(stack, reading, peek)
            yield cast(IO[bytes], stream) if self.live else io.BufferedReader(stream, 1 << 16)

    def stored_bytes(self) -> bytes:
        """All the bytes as they are stored, or enough of them to show that they are over the limit on a line."""
        data = bytearray()
        with ExitStack() as stack:
            stream = self._stream(stack, None, peek=False)
            while len(data) <= self.limits.line_bytes and (piece := stream.read(1 << 16)):
                data += piece
        return bytes(data)

    @contextmanager
    def open(self, reading: Reading | None = None, peek: bool = False) -> Iterator[IO[bytes]]:
        """The decompressed bytes. Unless it is live, `read(n)` is short only at the end. Damage raises DataError."""
        if self.compression:
            self.live = False
        with self.open_stored(reading, peek) as stored:
            yield decompressed(self.name, self.compression, stored, self.limits.window) if self.compression else stored

    @contextmanager
    def open_seekable(self, reading: Reading | None = None) -> Iterator[IO[bytes]]:
        """The decompressed bytes as a real file: the input itself, or else a temporary copy.

        A pipe's copy is kept, since it can't be made again.
        """
        file: IO[bytes]
        with ExitStack() as stack:
            if self.path is not None and self.size is not None and not self.member and not self.compression:
                file = stack.enter_context(open(self.path, "rb"))
                if reading and reading.on_bytes:
                    reading.on_bytes(self.size)
            elif self.size is None:
                file = self._copy_of_pipe
            else:
                file = stack.enter_context(self._copy(reading))
            file.seek(0)
            yield file

    @cached_property
    def _copy_of_pipe(self) -> IO[bytes]:
        copy = self._copy(None)
        weakref.finalize(self, copy.close)
        return copy

    def _copy(self, reading: Reading | None) -> IO[bytes]:
        with ExitStack() as stack, self.open(reading) as plain:
            try:
                copy = stack.enter_context(tempfile.TemporaryFile(dir=temporary_folder()))
                shutil.copyfileobj(plain, copy)
                copy.flush()
            except OSError as error:
                raise UsageError(
                    f"{self.name} must be copied to {temporary_folder()} to be read, which failed: "
                    f"{error.strerror}. Give it as a plain file, or set TMPDIR to a folder with room."
                ) from None
            stack.pop_all()
        return copy

    def is_waiting(self) -> bool:
        """Whether it is live, and its writer has paused."""
        return self.live and self._pipe is not None and self._pipe.is_waiting()

    def leave_out(self, fingerprints: Iterable[str]) -> bool:
        """For an input of many files: don't read those that have these fingerprints. Returns whether any is left."""
        return True

    def fingerprints(self) -> str:
        """For an input of many files: what to know those that were read by, the next time."""
        return ""

    def _stream(self, stack: ExitStack, reading: Reading | None, peek: bool) -> Stream:
        try:
            return Stream(self.name, self._reader(stack, reading, peek), reading.on_bytes if reading else None)
        except OSError as error:
            raise UsageError(f"{self.name} can't be opened: {error.strerror}. Check its permissions.") from None

    def _reader(self, stack: ExitStack, reading: Reading | None, peek: bool) -> Read:
        if self.path is None or self.size is None:
            self._pipe = self._pipe or Pipe(sys.stdin.buffer if self.path is None else open(self.path, "rb"))  # noqa: SIM115
            return self._pipe.reader(peek, self.live)
        file = stack.enter_context(open(self.path, "rb", buffering=0))  # noqa: SIM115
        if reading is None or reading.byte_range is None:
            return file.read
        start, stop, _ = reading.byte_range
        file.seek(start)
        return lambda size: file.read(min(size, stop - file.tell()))


def file_source(path: str | os.PathLike[str], limits: RowLimits = Source.limits) -> Source:
    """A file, or a named pipe."""
    name = os.fsdecode(path)
    try:
        status = os.stat(path)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.EINVAL):  # the latter on Windows, for a pattern that matched nothing
            raise UsageError(f"{name} doesn't exist. Check the path.") from None
        raise UsageError(f"{name} can't be opened: {error.strerror}. Check the path.") from None
    if stat.S_ISDIR(status.st_mode):
        raise UsageError(f"{name} is a folder. Give a file.")
    source = Source(valid_name(name), Path(path).absolute(), status.st_size if stat.S_ISREG(status.st_mode) else None)
    source.limits = limits
    return source


def valid_name(name: str) -> str:
    """A file's name that is not UTF-8 must still go into messages and manifests."""
    return name.encode(errors="backslashreplace").decode()
