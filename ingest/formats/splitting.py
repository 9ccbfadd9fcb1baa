"""Cutting a large plain file into parts that can be read side by side."""

from __future__ import annotations

import re

from ooc_ingest.base.formats import READERS, TABLES
from ooc_ingest.base.reading import ByteRange
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import SAMPLE_BYTES, codec_of, count_lines, line_end_of
from ooc_ingest.formats.detect import format_of
from ooc_ingest.formats.source import Source

_ROW_END = re.compile(rb"\n")
_SEQUENCE_END = re.compile(rb"\n[ \t\r]*\n")
_READ_BYTES = 1 << 20


def split_source(source: Source, recipe: Recipe, part_bytes: int) -> list[ByteRange | None]:
    """Values for `Reading.byte_range` that cover the source in order, or [None] if it must be read whole.

    Parts end where rows or sequences do. The file is read once, at about the speed of a copy, to number the lines.
    """
    if source.path is None or source.size is None or source.size <= part_bytes or source.member or source.compression:
        return [None]
    name = format_of(source, recipe)
    if not READERS[name].splits or recipe.sequence_by or not _is_plain(source, recipe):
        return [None]
    boundary = _SEQUENCE_END if recipe.sequences and name not in TABLES else _ROW_END
    parts: list[ByteRange | None] = []
    start, first_line = 0, 1
    position, line, ends_line = 0, 1, True  # of the piece in hand
    with source.open_stored() as stream:
        while piece := stream.read(_READ_BYTES):
            if name == "csv" and b'"' in piece:  # only a reader that starts at the top knows which newlines are quoted
                return [None]
            counted = 0
            while match := boundary.search(piece, min(max(start + part_bytes - position - 1, counted), len(piece))):
                line += count_lines(piece[counted : match.end()])
                counted = match.end()
                parts.append(ByteRange(start, position + counted, first_line))
                start, first_line = position + counted, line
            line += count_lines(piece[counted:])
            position, ends_line = position + len(piece), piece.endswith(b"\n")
    if name == "libsvm":
        from ooc_ingest.formats.lines.libsvm import lines_promised

        if lines_promised(source, recipe) not in (None, line - ends_line):  # only one reader of it all can tell why
            return [None]
    if start < position:
        parts.append(ByteRange(start, position, first_line))
    return parts


def _is_plain(source: Source, recipe: Recipe) -> bool:
    """Whether the file is UTF-8 with an LF at the end of each line."""
    with source.open_stored() as stream:
        head = stream.read(SAMPLE_BYTES)
    return codec_of(head, recipe.encoding) == "utf-8" and line_end_of(head, "utf-8") == "\n"
