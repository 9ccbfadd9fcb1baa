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
from itertools import chain, islice
from typing import NamedTuple

from ooc_ingest.base.encodings import marked_encoding
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_LINE_BYTES
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import codec_name
from ooc_ingest.features.text.mapping import mapped
from ooc_ingest.formats.signatures import HEAD_BYTES, binary_kind
from ooc_ingest.formats.source import Source, file_source

SAMPLE_BYTES = 1 << 16  # the start of a file, which shows how its lines end
_MOST_BLANK_PIECES = 64
_PIECES_A_BLOCK = 8  # a piece stays in the processor's cache while it is decoded and checked
_LONG_BYTES = 3 << 20
_ASCII = bytes(range(128))
_RETURNS_AT_LINE_ENDS = re.compile(rb"(?<!\r)\r++\n")
_MARKS_AT_LINE_STARTS = re.compile(rb"^(?:\xef\xbb\xbf)+", re.MULTILINE)
_LAST_EMPTY_LINE = re.compile(rb".*^[ \t]*\n", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    """Some text in UTF-8, and the line on which it starts."""

    data: bytes
    first_line: int


def text_pieces(
    source: Source, encoding: str | None, reading: Reading | None = None, size: int = 1 << 20, peek: bool = False
) -> Generator[Block, None, None]:
    """The source, decoded `size` bytes at a time. A piece may end between any two characters."""
    line = reading.byte_range.first_line if reading and reading.byte_range else 1
    with source.open(reading, peek) as stream:
        head = stream.read(max(size, SAMPLE_BYTES))
        if what := binary_kind(head[:HEAD_BYTES])[1]:
            raise DataError(f"{source.name} is {what}.")
        codec = codec_of(head, encoding)
        line_end = line_end_of(head, codec)
        reads = _unless_utf8(chain([head], iter(partial(stream.read, size), b"")), source, codec)
        parts = (data[start : start + size] for data in reads for start in range(0, len(data), size))
        try:
            for text in codecs.iterdecode(parts, codec):
                piece = Block(text.replace(line_end, "\n").encode(), line)
                line += count_lines(piece.data)
                yield piece
        except UnicodeError as error:
            found = "this"
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(codec, "replace").count(line_end)
                found = f"0x{error.object[error.start]:02X}"
            raise DataError(
                f"{source.name}, line {line}: {found} is not valid {codec.upper()}. Name the file's encoding with "
                "--encoding (cp1252 for Western European Windows, utf-8, utf-16-le, euc-jp, shift-jis, gbk, ...)."
            ) from None


def text_blocks(
    source: Source,
    encoding: str | None,
    reading: Reading | None = None,
    size: int = 1 << 20,
    sequences: bool = False,
    peek: bool = False,
    compose: bool = True,
) -> Generator[Block, None, None]:
    """Whole lines, in blocks of about `size` bytes. With `sequences`, each but the last ends with an empty line."""
    piece_bytes = max(size if source.live else size // _PIECES_A_BLOCK, 1)
    runs = _whole_lines(source, text_pieces(source, encoding, reading, piece_bytes, peek), compose)
    held: list[bytes] = []
    held_bytes = first_line = 0
    for data, line in _whole_sequences(source, runs) if sequences else runs:
        first_line = first_line or line
        held.append(data)
        held_bytes += len(data)
        if held_bytes + piece_bytes > size or source.live:
            block = Block(b"".join(held), first_line)
            held, held_bytes, first_line = [], 0, 0
            yield block
    if held:
        yield Block(b"".join(held), first_line)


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
        texts = (piece.data.decode().lstrip("\ufeff \t\r\n") for piece in islice(pieces, most))
        return next(filter(None, texts), "").replace("\r", "")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The whole of a small file, such as a template or a config file."""
    source, text = file_source(path), bytearray()
    for block in text_blocks(source, encoding):
        text += block.data
        if len(text) > MAX_LINE_BYTES:
            raise DataError(f"{source.name} is over {MAX_LINE_BYTES >> 20} MB, too long for settings. Check the path.")
    return text.decode()


def count_lines(data: bytes) -> int:
    if len(data) < 1 << 14:
        return data.count(b"\n")
    import numpy as np  # several times as fast; config files are read before numpy is wanted

    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))


def codec_of(head: bytes, encoding: str | None) -> str:
    return marked_encoding(head) or codec_name(encoding or "utf-8")


def line_end_of(head: bytes, codec: str) -> str:
    """CR ends the lines only of a file that starts without any LF. Elsewhere a lone CR is a space."""
    text = head[:SAMPLE_BYTES].decode(codec, "replace")
    return "\r" if "\n" not in text and "\r" in text[:-1] else "\n"


def _unless_utf8(reads: Iterator[bytes], source: Source, codec: str) -> Iterator[bytes]:
    """A code page takes nearly any bytes, so a store or a model that has one would misread UTF-8 in silence."""
    is_checked = codec.startswith("utf")
    for data in reads:
        if not is_checked and not data.isascii():
            is_checked = True
            text = codecs.getincrementaldecoder("utf-8")("ignore").decode(data)
            # A few characters of a two-byte encoding can be valid UTF-8 by chance.
            is_telling = len(data) - len(text) >= 8 or len(data.decode(codec, "replace")) == len(data)
            if is_telling and not text.isascii() and data.startswith(text.encode()):
                raise DataError(
                    f"{source.name} is UTF-8, but the encoding in use is {codec}. Give --encoding utf-8. To read it "
                    f"beside files in {codec}, save it with a byte-order mark."
                )
        yield data


def _whole_lines(source: Source, pieces: Iterator[Block], compose: bool) -> Iterator[Block]:
    held, limits = bytearray(), source.limits
    for piece, line in pieces:
        if (nul := piece.find(b"\0")) >= 0:
            raise DataError(
                f"{source.name}, line {line + count_lines(piece[:nul])}: there is a NUL byte, so this is damaged or "
                "not text. If it is UTF-16 or UTF-32 without a byte-order mark, say so with --encoding (utf-16-le, "
                "utf-16-be, ...)."
            )
        cut = piece.rfind(b"\n") + 1
        if len(held) + (piece.index(b"\n") if cut else len(piece)) > limits.line_bytes:
            raise DataError(
                f"{source.name}, line {line}: the line, which starts {quoted(bytes(held[:300]) or piece)}, is longer "
                f"than the limit of {limits.line_bytes >> 20} MB. Put each row on a line of its own.{limits.remedy}"
            )
        if cut:
            lines, held = b"".join((held, memoryview(piece)[:cut])), bytearray()
            yield Block(_tidied(lines, compose), line)
        held += memoryview(piece)[cut:]
    last = _tidied(bytes(held).removesuffix(b"\x1a") + b"\n", compose)  # DOS ends a file with Ctrl-Z
    if last != b"\n":
        yield Block(last, line + count_lines(piece))


def _whole_sequences(source: Source, runs: Iterator[Block]) -> Iterator[Block]:
    held, first_line, limits = bytearray(), 0, source.limits
    for data, line in runs:
        first_line = first_line or line
        cut = match.end() if (match := _LAST_EMPTY_LINE.match(data)) else 0
        if cut:
            sequences, held = Block(b"".join((held, data[:cut])), first_line), bytearray()
            first_line = line + count_lines(data[:cut])
            yield sequences
        held += data[cut:]
        if len(held) > limits.sequence_bytes or line + count_lines(data) - first_line > limits.items:
            raise DataError(
                f"{source.name}, line {first_line}: the sequence that starts here is longer than the limit of "
                f"{limits.items:,} items or {limits.sequence_bytes >> 20} MB. Put an empty line after each."
                + limits.remedy
            )
    if held:
        sequences, held = Block(bytes(held), first_line), bytearray()
        yield sequences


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
