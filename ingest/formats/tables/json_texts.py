"""A JSON file cut into the texts of its rows: the lines of JSON Lines, or the objects of an array."""

from __future__ import annotations

import json
import re
from collections.abc import Generator
from itertools import chain
from typing import NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.decoding import first_characters, text_blocks, text_pieces
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.records import TOO_DEEP
from ooc_ingest.formats.tables.table import MAX_CELLS

DECODER = json.JSONDecoder(strict=False)  # a raw tab in a string can mean only one thing
AS_RECORDS = "Give an object for each row, as pandas does with to_json(orient='records', lines=True)."
TOO_MANY = f"the row has more than the limit of {MAX_CELLS:,} values. {AS_RECORDS}"

_NOT_LINES = re.compile(r"\[|\{\s*\n")  # an array, or objects of several lines each, as jq prints them
_BLANK = re.compile(r"[\s\ufeff\x1a]*")
_OUTSIDE, _BEFORE_ROW, _AFTER_ROW = range(3)  # where the reading is, as to an array
_AFTER_MARK = {
    ("[", _OUTSIDE): _BEFORE_ROW,
    (",", _AFTER_ROW): _BEFORE_ROW,
    ("]", _BEFORE_ROW): _OUTSIDE,
    ("]", _AFTER_ROW): _OUTSIDE,
}
_LONGEST_TOKEN = 12  # of those that read as a fault when cut short: -Infinity, or an escaped pair


class RowTexts(NamedTuple):
    lines: list[int]
    texts: list[str]


def row_texts(
    source: Source, encoding: str | None, reading: Reading, size: int, peek: bool = False
) -> Generator[RowTexts, None, None]:
    """The rows in each `size` bytes or so that have any."""
    is_lines = reading.byte_range is not None or not _NOT_LINES.match(first_characters(source, encoding))
    return (_lines if is_lines else _objects)(source, encoding, reading, size, peek)


def has_too_many(text: str) -> bool:
    return len(text) > MAX_CELLS and sum(map(text.count, ",[{")) > MAX_CELLS


def fault_of(error: Exception) -> str:
    """What the json module found wrong with a row."""
    if isinstance(error, json.JSONDecodeError):
        cause = error.msg.removesuffix(" at").removesuffix(" starting").lower()
        return f"this is not JSON: {cause} at {quoted(error.doc[error.pos : error.pos + 30])}. Correct it."
    return TOO_DEEP if isinstance(error, RecursionError) else "a number has thousands of digits. Put it in quotes."


def _lines(
    source: Source, encoding: str | None, reading: Reading, size: int, peek: bool
) -> Generator[RowTexts, None, None]:
    expected, warned = None, reading.labels_required
    for block in text_blocks(source, encoding, reading, size, peek=peek):
        texts = block.data.decode().split("\n")
        lines = [line for line, text in enumerate(texts, block.first_line) if text.strip()]
        if not lines:
            continue
        expected = expected or lines[0]
        if not warned and lines[-1] - expected >= len(lines):
            line = next(line for line, found in enumerate(lines, expected) if found != line)
            reading.warn(f"{source.name}, line {line}: an empty line is no row, and gets no answer. Write one as {{}}.")
            warned = True
        expected = lines[-1] + 1
        yield RowTexts(lines, list(filter(str.strip, texts)))


def _objects(
    source: Source, encoding: str | None, reading: Reading, size: int, peek: bool
) -> Generator[RowTexts, None, None]:
    """A fault in the syntax ends the reading, even under --skip-bad: nothing shows where the next row starts."""
    text, line, place, limits = "", 1, _OUTSIDE, source.limits

    def refusal(problem: str) -> DataError:
        return DataError(f"{source.name}, line {line}: {problem}")

    for piece in chain(text_pieces(source, encoding, reading, size, peek), [None]):
        text += piece.data.decode() if piece else ""
        rows, at = RowTexts([], []), 0
        while True:
            gap = _BLANK.match(text, at)[0]  # type: ignore[index]
            at, line = at + len(gap), line + gap.count("\n")
            if at == len(text):
                break
            if (text[at], place) in _AFTER_MARK:
                at, place = at + 1, _AFTER_MARK[text[at], place]
                continue
            if place == _AFTER_ROW:
                raise refusal("a comma is missing between two rows. Put it in.")
            if text[at] != "{":
                raise refusal(f"{quoted(text[at : at + 30])} is not a JSON object. {AS_RECORDS}")
            try:
                end = DECODER.raw_decode(text, at)[1]
            except json.JSONDecodeError as error:
                if piece and (error.msg.startswith("Unterminated") or error.pos >= len(text) - _LONGEST_TOKEN):
                    break  # the next piece may complete it
                line += text.count("\n", at, error.pos)
                raise refusal(fault_of(error)) from None
            except (ValueError, RecursionError) as error:
                raise refusal(fault_of(error)) from None
            rows.lines.append(line)
            rows.texts.append(clean(text[at:end]))  # composed as lines are, so that keys match
            at, line = end, line + text.count("\n", at, end)
            place = _OUTSIDE if place == _OUTSIDE else _AFTER_ROW
        text = text[at:]
        if rows.lines:
            yield rows
        if has_too_many(text):
            raise refusal(TOO_MANY)
        if len(text) > limits.line_bytes:
            raise refusal(f"the row passes the limit of {limits.line_bytes >> 20} MB. Check its quotes.{limits.remedy}")
    if place != _OUTSIDE:
        raise refusal("the array is not closed, so the file may be cut short. Copy it again.")
