"""The one place where bytes become text, for every reader and for template, taxonomy and config files.

Whatever was saved, what comes out is UTF-8 in composed form (NFC), without byte-order marks or NUL bytes, and with
every line ended by one LF. The encoding is that of a byte-order mark, or else the one that was named, or else UTF-8.
"""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

from ooc_ingest.base.encodings import marked_encoding
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_LINE_BYTES, RowLimits
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import codec_name
from ooc_ingest.features.text.mapping import mapped
from ooc_ingest.formats.signatures import HEAD_BYTES, binary_kind
from ooc_ingest.formats.source import Source, file_source

SAMPLE_BYTES = 1 << 16  # the start of a file, which shows how its lines end
_MOST_BLANK_PIECES = 64
_LONG_BYTES = 3 << 20
_ASCII = bytes(range(128))
_RETURNS_AT_LINE_ENDS = re.compile(rb"(?<!\r)\r++\n")
_MARKS_AT_LINE_STARTS = re.compile(rb"^(?:\xef\xbb\xbf)+", re.MULTILINE)
_LAST_EMPTY_LINE = re.compile(rb".*\n[ \t]*\r?\n", re.DOTALL)


class Block(NamedTuple):
    """Whole lines. `data` ends with a newline."""

    data: bytes
    first_line: int


class _Unreadable(Exception):
    """A fault in the line that follows all the text given out so far."""


def text_blocks(
    source: Source,
    encoding: str | None,
    reading: Reading | None = None,
    size: int = 1 << 20,
    sequences: bool = False,
    peek: bool = False,
    compose: bool = True,
) -> Generator[Block, None, None]:
    """The source in blocks of about `size` bytes. With `sequences`, each but the last ends with an empty line."""
    line = reading.byte_range.first_line if reading and reading.byte_range else 1
    held, held_line, limits = bytearray(), line, source.limits
    with source.open(reading, peek) as stream:
        try:
            for data in _whole_lines(_utf8_pieces(source, stream, encoding, max(size, 1)), limits, compose):
                if not sequences:
                    yield Block(data, line)
                elif (cut := sequence_end(data)) or not data[: data.index(b"\n")].strip(b" \t"):
                    cut = cut or data.index(b"\n") + 1
                    block = Block(b"".join((held, memoryview(data)[:cut])), held_line)
                    held = bytearray(data[cut:])
                    yield block
                    held_line += count_lines(block.data)
                else:
                    held += data
                line += count_lines(data)
                if len(held) > limits.sequence_bytes or (held and line - held_line > limits.items):
                    raise DataError(
                        f"{source.name}, line {held_line}: the sequence that starts here is longer than the limit of "
                        f"{limits.items:,} items or {limits.sequence_bytes >> 20} MB. Put an empty line after each."
                        + limits.remedy
                    )
        except _Unreadable as fault:
            raise DataError(f"{source.name}, line {line}: {fault}") from None
    if held:
        block, held = Block(bytes(held), held_line), bytearray()
        yield block


def text_pieces(
    source: Source, encoding: str | None, reading: Reading | None = None, size: int = 1 << 20, peek: bool = False
) -> Generator[bytes, None, None]:
    """The source as UTF-8, cut between any two characters, for text that has no lines."""
    line = 1
    with source.open(reading, peek) as stream:
        try:
            for piece in _utf8_pieces(source, stream, encoding, max(size, 1)):
                yield piece
                line += count_lines(piece)
        except _Unreadable as fault:
            raise DataError(f"{source.name}, line {line}: {fault}") from None


def head_text(source: Source, encoding: str | None, size: int = 1 << 16, sequences: bool = False) -> str:
    """About `size` bytes of whole lines from the start. A pipe is not used up.

    A live one gives what it has, once that is a line with something in it or, with `sequences`, a whole sequence.
    """
    head = bytearray()
    with closing(text_blocks(source, encoding, size=size, sequences=sequences and source.live, peek=True)) as blocks:
        for block in blocks:
            head += block.data
            if 2 * len(head) >= size or (source.live and not block.data.isspace()):
                break
    return head.decode()


def first_characters(source: Source, encoding: str | None, size: int = 1 << 16, wait: bool = True) -> str:
    """The start of a source from its first visible character, however long its first line is.

    Unless we `wait`, a live pipe that has only sent empty lines gives nothing.
    """
    most = _MOST_BLANK_PIECES if wait or not source.live else 1
    with closing(text_pieces(source, encoding, size=size, peek=True)) as pieces:
        texts = (piece.decode().lstrip("\ufeff \t\r\n") for piece in islice(pieces, most))
        return next(filter(None, texts), "").replace("\r", "")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The whole of a small file, such as a template or a config file."""
    source, text = file_source(path), bytearray()
    for block in text_blocks(source, encoding):
        text += block.data
        if len(text) > MAX_LINE_BYTES:
            raise DataError(f"{source.name} is over {MAX_LINE_BYTES >> 20} MB, too long for settings. Check the path.")
    return text.decode()


def sequence_end(data: bytes) -> int:
    """The position after the last empty line that follows a newline, or 0."""
    match = _LAST_EMPTY_LINE.match(data)
    return match.end() if match else 0


def count_lines(data: bytes) -> int:
    if len(data) < 1 << 16:
        return data.count(b"\n")
    import numpy as np  # several times as fast; config files are read before numpy is wanted

    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))


def codec_of(head: bytes, encoding: str | None) -> str:
    return marked_encoding(head) or codec_name(encoding or "utf-8")


def returns_end_lines(text: str) -> bool:
    """Whether a file that starts so ends its lines with CR alone. Where there is an LF, a lone CR is a space."""
    return "\n" not in text and "\r" in text[:-1]


def _utf8_pieces(source: Source, stream: IO[bytes], encoding: str | None, size: int) -> Iterator[bytes]:
    """Yield valid UTF-8, cut between any two characters."""
    data = stream.read(max(size, SAMPLE_BYTES))
    if what := binary_kind(data[:HEAD_BYTES])[1]:
        raise DataError(f"{source.name} is {what}.")
    codec = codec_of(data, encoding)
    decoder = codecs.getincrementaldecoder(codec)()
    line_end = b"\r" if returns_end_lines(data[:SAMPLE_BYTES].decode(codec, "replace")) else b"\n"
    is_checked = codec.startswith("utf")
    while True:
        if not is_checked and not data.isascii():
            _refuse_utf8(data, source, codec)
            is_checked = True
        for start in range(0, max(len(data), 1), size):
            for piece in filter(None, _decoded(data[start : start + size], decoder, codec)):
                yield piece if line_end == b"\n" else piece.replace(line_end, b"\n")
        if not data:
            return
        data = stream.read(size)


def _decoded(data: bytes, decoder: codecs.IncrementalDecoder, codec: str) -> Iterator[bytes]:
    pending, flags = decoder.getstate()
    try:
        if codec != "utf-8":
            yield decoder.decode(data, final=not data).encode()
        elif pending or not data.isascii():
            decoder.decode(data, final=not data)  # only to check it
            yield (pending + data)[: -len(decoder.getstate()[0]) or None]
        else:
            yield data
    except UnicodeDecodeError as error:
        decoder.setstate((b"", flags))
        yield decoder.decode(error.object[: error.start]).encode()  # so that the lines are counted
        found = " ".join(f"0x{byte:02X}" for byte in error.object[error.start : error.end])
        raise _Unreadable(
            f"{found} is not valid {codec.upper()}. Name the file's encoding with --encoding (cp1252 for Western "
            "European Windows, utf-8, utf-16-le, euc-jp, shift-jis, gbk, ...)."
        ) from None
    except UnicodeError as error:
        raise _Unreadable(f"this is not {codec.upper()} ({error}). Give --encoding utf-16-le, or the like.") from None


def _refuse_utf8(data: bytes, source: Source, codec: str) -> None:
    """A code page takes any bytes, so a model that was trained on one would misread UTF-8 without an error."""
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return
    # A few characters of a two-byte encoding can be valid UTF-8 by chance.
    if not text.isascii() and (len(data) - len(text) >= 8 or len(data.decode(codec, "replace")) == len(data)):
        raise DataError(
            f"{source.name} is UTF-8, but the encoding in use is {codec}. Give --encoding utf-8. To read it beside "
            f"files in {codec}, save it with a byte-order mark."
        )


def _whole_lines(pieces: Iterator[bytes], limits: RowLimits, compose: bool) -> Iterator[bytes]:
    held = bytearray()
    for piece in pieces:
        nul = piece.find(b"\0")
        cut = piece.rfind(b"\n", 0, None if nul < 0 else nul) + 1
        if len(held) + (piece.index(b"\n") if cut else len(piece)) > limits.line_bytes:
            raise _Unreadable(
                f"the line, which starts {quoted(bytes(held[:300]) or piece)}, is longer than the limit of "
                f"{limits.line_bytes >> 20} MB. Put each row on a line of its own.{limits.remedy}"
            )
        if cut:
            lines, held = b"".join((held, memoryview(piece)[:cut])), bytearray()
            yield _tidied(lines, compose)
        held += memoryview(piece)[cut:]
        if nul >= 0:
            raise _Unreadable(
                "there is a NUL byte, so this is damaged or not text. If it is UTF-16 or UTF-32 without a byte-order "
                "mark, say so with --encoding (utf-16-le, utf-16-be, ...)."
            )
    last = _tidied(bytes(held).removesuffix(b"\x1a") + b"\n", compose)  # DOS ends a file with Ctrl-Z
    if last != b"\n":
        yield last


def _tidied(lines: bytes, compose: bool) -> bytes:
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n")
    if b"\r" in lines:
        lines = _RETURNS_AT_LINE_ENDS.sub(b"\n", lines).replace(b"\r", b" ")
    if lines.isascii():
        return lines
    others = lines.translate(None, _ASCII)
    if codecs.BOM_UTF8 in others:  # files that were joined with `cat` have their marks at the starts of lines
        lines = _MARKS_AT_LINE_STARTS.sub(b"", lines)
    # Only the accents from U+0300 to U+036F, which start with these bytes, combine with an ASCII character.
    checked = lines if b"\xcc" in others or b"\xcd" in others else others
    if not compose or (len(checked) < _LONG_BYTES and unicodedata.is_normalized("NFC", checked.decode())):
        return lines
    return mapped(lines, partial(unicodedata.normalize, "NFC"))
