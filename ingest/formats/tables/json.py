"""A JSON array of objects, read an object at a time. Several arrays, or bare objects, may follow each other."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.decoding import text_pieces
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import SAMPLE_ROWS, sample_size
from ooc_ingest.formats.tables.json_rows import (
    DECODER,
    LONG_NUMBER,
    TOO_MANY,
    Row,
    Rows,
    has_too_many,
    read_rows,
    sample_of,
)
from ooc_ingest.formats.tables.records import TOO_DEEP, Sample
from ooc_ingest.formats.tables.settling import settle_columns
from ooc_ingest.formats.tables.table import block_bytes

_PIECE_BYTES = 1 << 16
_BLANK = re.compile(r"[ \t\n\ufeff\x1a]*")
_LONGEST_TOKEN = 12  # of those that read as a fault when cut short: -Infinity, or an escaped pair
# What may come next: outside any array; after `[` or a comma; after a row.
_OUTSIDE, _ROW, _COMMA = range(3)


def resolve(recipe: Recipe, source: Source) -> Recipe:
    if recipe.columns is not None:
        return recipe
    return settle_columns(recipe, _sample(source, recipe), source, typed=True)


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    size = max(block_bytes(recipe, reading), 1)
    chunks = _Splitter(source).chunks(text_pieces(source, recipe.encoding, reading, size=size), reading.live)
    if not reading.live:
        return read_rows(source, recipe, reading, _sample(source, recipe), map(Rows.of, chunks))
    first = next(chunks, [])
    sample = sample_of(first[:SAMPLE_ROWS], source, recipe)
    return read_rows(source, recipe, reading, sample, map(Rows.of, filter(None, chain([first], chunks))))


def _sample(source: Source, recipe: Recipe) -> Sample:
    rows: list[Row] = []
    count, size = sample_size(recipe)
    with closing(text_pieces(source, recipe.encoding, None, size=_PIECE_BYTES, peek=True)) as pieces:
        for chunk in _Splitter(source).chunks(pieces, live=False):
            rows += chunk
            if len(rows) >= count or sum(len(row.written) for row in rows) >= size:
                break
    return sample_of(rows[:count], source, recipe)


class _Splitter:
    """A fault in the syntax ends the reading, even under --skip-bad: nothing shows where the next row starts."""

    def __init__(self, source: Source) -> None:
        self._source, self._text, self._line, self._state = source, "", 1, _OUTSIDE

    def chunks(self, pieces: Iterator[bytes], live: bool) -> Iterator[list[Row]]:
        """The rows that end in each piece."""
        waiting: list[str] = []
        size, after_return = 0, False
        for piece in filter(None, pieces):
            text = piece.decode().removeprefix("\n" * after_return)
            after_return = piece.endswith(b"\r")
            waiting.append(text.replace("\r\n", "\n").replace("\r", "\n"))
            size += len(text)
            # A long row is parsed from its start each time, so each try waits for a good deal more.
            if live or size >= min(len(self._text) // 2, 1 << 20):
                yield from self._parsed(waiting, last=False)
                size = 0
        yield from self._parsed(waiting, last=True)
        if self._state != _OUTSIDE:
            raise self._fault("the array is not closed, so the file may be cut short. Copy it again.")

    def _parsed(self, waiting: list[str], last: bool) -> Iterator[list[Row]]:
        if has_too_many(self._text):
            raise self._fault(f"{TOO_MANY} Split it.")
        self._text = "".join([self._text, *waiting])
        waiting.clear()
        rows: list[Row] = []
        fault = None
        try:
            self._split(rows, last)
        except DataError as error:
            fault = error  # after the rows above it, whose own faults come first
        if rows:
            yield rows
        if fault:
            raise fault
        if len(self._text) > (limits := self._source.limits).line_bytes:
            raise self._fault(
                f"the row passes the limit of {limits.line_bytes >> 20} MB. Check its quotes.{limits.remedy}"
            )

    def _split(self, rows: list[Row], last: bool) -> None:
        text, at = self._text, 0
        while True:
            end = _BLANK.match(text, at).end()  # type: ignore[union-attr]
            self._line, at = self._line + text.count("\n", at, end), end
            if at == len(text):
                break
            mark, state = text[at], self._state
            if (mark, state) in (("[", _OUTSIDE), (",", _COMMA)):
                self._state, at = _ROW, at + 1
            elif mark == "]" and state != _OUTSIDE:
                self._state, at = _OUTSIDE, at + 1
            elif state == _COMMA:
                raise self._fault("a comma is missing between two rows. Put it in.")
            elif row := self._row(text, at, last):
                rows.append(row)
                self._line += row.written.count("\n")
                self._state, at = _OUTSIDE if state == _OUTSIDE else _COMMA, at + len(row.written)
            else:
                break
        self._text = text[at:]

    def _row(self, text: str, at: int, last: bool) -> Row | None:
        """None if it goes on after the text."""
        try:
            record, end = DECODER.raw_decode(text, at)
        except json.JSONDecodeError as error:
            if not last and (error.msg.startswith("Unterminated") or error.pos >= len(text) - _LONGEST_TOKEN):
                return None
            self._line += text.count("\n", at, error.pos)
            cause = error.msg.removesuffix(" at").removesuffix(" starting").lower()
            raise self._fault(
                f"this is not JSON: {cause} at {quoted(text[error.pos : error.pos + 1])}. Correct it."
            ) from None
        except ValueError:
            raise self._fault(f"the row {LONG_NUMBER}") from None
        except RecursionError:
            raise self._fault(TOO_DEEP) from None
        written = text[at:end]
        if isinstance(record, dict):
            if has_too_many(written):
                return Row(self._line, written, f"{TOO_MANY} Split it.")
            composed = clean(written)  # as lines are, so that keys match
            return Row(self._line, written, record if composed == written else _keys_composed(record))
        if not last and end >= len(text) - 2 and not isinstance(record, list):  # a number may go on
            return None
        remedy = "Give each row as an object, as pandas does with to_json(orient='records')."
        return Row(self._line, written, f"{quoted(written)} is not a JSON object. {remedy}")

    def _fault(self, problem: str) -> DataError:
        return DataError(f"{self._source.name}, line {self._line}: {problem}")


def _keys_composed(record: dict[str, object]) -> dict[str, object]:
    return {clean(key): value for key, value in record.items()}
