"""Lines to rows of cells. Python's csv module reads the quoting; this adds line numbers and recovery from faults."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, repeat
from typing import Any, NamedTuple

from ingest.formats.decoding import Block
from ingest.formats.limits import MAX_LINE_BYTES
from ingest.formats.table import MAX_CELLS


class Records(NamedTuple):
    cells: list[list[str]]
    lines: list[int]  # where each starts
    written: list[str]
    faults: dict[int, str]  # by record


def split_records(blocks: Iterable[Block], delimiter: str, width: int) -> Iterator[Records]:
    """The records that end in each block. `width`, the header's, tells a TSV file's quoting from its plain quotes."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    lines: list[str] = []
    first = 0
    for block in chain(blocks, [None]):
        if block is not None:
            first = first if lines else block.first_line
            quotes = bool(lines) or b'"' in block.data
            lines += block.data.decode().split("\n")[:-1]
            if cells := _one_a_line(lines, delimiter, width, quotes):
                yield Records(cells, list(range(first, first + len(lines))), lines, {})
                lines = []
                continue
        more = block is not None and sum(map(len, lines)) + 60 * len(lines) <= 2 * MAX_LINE_BYTES
        records, at = Records([], [], [], {}), 0
        while at < len(lines) and (record := _next_record(lines, at, delimiter, width, more)):
            row, count, fault = record
            if fault:
                records.faults[len(records.cells)] = fault
            records.cells.append(row)
            records.lines.append(first + at)
            records.written.append("\n".join(lines[at : at + count]))
            at += count
        lines, first = lines[at:], first + at
        if records.cells:
            yield records


def quoting_reader(lines: list[str], at: int, delimiter: str, strict: bool = False) -> Any:
    rest = (lines[index] + "\n" for index in range(at, len(lines)))
    return csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _one_a_line(lines: list[str], delimiter: str, width: int, quotes: bool) -> list[list[str]] | None:
    """The usual case, with no Python step for each line."""
    if max(map(len, lines)) > MAX_CELLS:
        return None
    if not quotes:
        return list(map(str.split, lines, repeat(delimiter)))
    try:
        cells = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return None
    return cells if len(cells) == len(lines) and (delimiter != "\t" or set(map(len, cells)) <= {0, width}) else None


def _next_record(
    lines: list[str], at: int, delimiter: str, width: int, more: bool
) -> tuple[list[str], int, str] | None:
    """The cells, the number of lines and the fault of the record at lines[at]. None if it goes on after them."""
    if lines[at].count(delimiter) >= MAX_CELLS:
        return (
            [lines[at][:1]],
            1,
            f"the row has more than the limit of {MAX_CELLS:,} cells. Put each row on a line of its own.",
        )
    plain = lines[at].split(delimiter)
    if '"' not in lines[at]:
        return plain, 1, ""
    reader = quoting_reader(lines, at, delimiter, strict=True)
    try:
        cells = next(reader)
    except csv.Error as error:
        unclosed = "end of data" in str(error)
        padded = False
        if not unclosed and re.search(rf'" +(?:[{delimiter}]|$)', lines[at + reader.line_num - 1]):
            # Spaces after a closing quote do no harm, but the lenient reader takes more than that.
            reader, cell = quoting_reader(lines, at, delimiter), rf'(?: *+"(?:[^"]|"")*+" *+|(?! *")[^\n{delimiter}]*+)'
            with suppress(csv.Error):
                cells, end = next(reader), at + reader.line_num
                padded = bool(re.fullmatch(rf"{cell}(?:[{delimiter}]{cell})*+", "\n".join(lines[at:end])))
        if not padded:
            if more and at + reader.line_num == len(lines):
                return None
            if delimiter == "\t":
                return plain, 1, ""
            what = "is not closed" if unclosed or "field limit" in str(error) else "is followed by more text"
            return (
                plain,
                1,
                f'a quoted cell {what}. End it with ", and write each " inside it as "".',
            )
    if delimiter == "\t" and len(plain) == width:
        # Most TSV has no quoting. A quote that would swallow whole rows, or a tab between two cells, is plain text.
        swallowed = lines[at + 1 : at + reader.line_num]
        whole_rows = width > 1 and swallowed and all(line.count("\t") == width - 1 for line in swallowed if line)
        if len(cells) != width or whole_rows:
            return plain, 1, ""
    return cells, reader.line_num, ""
