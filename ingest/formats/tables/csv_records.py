"""Lines to rows of cells. Plain lines are cut at their delimiters, and Python's csv module reads the quoted ones."""

from __future__ import annotations

import csv
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.limits import MAX_LINE_BYTES
from ooc_ingest.formats.decoding import Block
from ooc_ingest.formats.tables.cells import Spans
from ooc_ingest.formats.tables.grid import Records
from ooc_ingest.formats.tables.kernels import cut_lines
from ooc_ingest.formats.tables.table import MAX_CELLS

_HELD_LINES = 100_000  # the most that wait for a closing quote
_NEWLINE = ord("\n")
_FIELD_LIMIT = threading.RLock()


class _Record(NamedTuple):
    cells: list[str]
    lines: int
    fault: str = ""
    may_go_on: bool = False  # more lines might mend the fault
    in_doubt: bool = False


class _Lines:
    """Whole lines. They become Python strings only if the csv module needs them."""

    def __init__(self, data: bytes, first_line: int) -> None:
        self.data, self.first_line = data, first_line
        buffer = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(buffer == _NEWLINE)
        self.spans = Spans(buffer, np.concatenate(([0], ends[:-1] + 1)), ends)

    @cached_property
    def strings(self) -> list[str]:
        return self.spans.tolist()


@contextmanager
def long_cells() -> Iterator[None]:
    """The csv module's limit on a cell is a setting of the whole process, so it is raised only while we read."""
    with _FIELD_LIMIT:
        before = csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
        try:
            yield
        finally:
            csv.field_size_limit(before)


def split_records(
    blocks: Iterable[Block], delimiter: str, width: int, longest: int, doubt: Callable[[int], None] | None = None
) -> Iterator[Records]:
    """The records that end in each block. `width`, the header's, tells a TSV file's quoting from its plain quotes.

    `doubt` is given each line at which both would fit. A record may take `longest` bytes.
    """
    held = b""  # the lines from a quote that is still open
    first_line = held_lines = size = 0
    for block in chain(blocks, [None]):
        more = block is not None
        if block is not None and held:
            held += block.data
            held_lines += block.data.count(b"\n")
            more = len(held) <= longest and held_lines <= _HELD_LINES
            if more and b'"' not in block.data:
                continue
        elif block is not None:
            held, first_line = block
            size = min(max(size, len(held)), 1 << 22)
        if not held:
            continue
        lines, at, is_open = _Lines(held, first_line), 0, False
        while at < len(lines.spans) and not is_open:
            # The lines held for a quote that never closed are many blocks, and a wide row may be short.
            stop = int(np.searchsorted(lines.spans.stops, lines.spans.starts[at] + size))
            stop = max(min(stop, at + size // width), at + 1)
            records, at, is_open = _records(lines, at, stop, delimiter, width, more, doubt)
            if len(records):
                yield records
        held = held[lines.spans.starts[at] :] if is_open else b""
        first_line, held_lines = first_line + at, len(lines.spans) - at


def quoting_reader(lines: Sequence[str], at: int, delimiter: str, strict: bool = False) -> Any:
    def rest(cells: int = 0) -> Iterator[str]:
        for line in map(lines.__getitem__, range(at, len(lines))):
            if '"' in line and (cells := cells + line.count(delimiter)) >= MAX_CELLS:
                return
            yield line + "\n"

    return csv.reader(rest(), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _records(
    lines: _Lines, start: int, stop: int, delimiter: str, width: int, more: bool, doubt: Callable[[int], None] | None
) -> tuple[Records, int, bool]:
    """The records that start in these lines, the next line, and whether the record there needs more lines."""
    written = lines.spans[np.arange(start, stop)]
    cells, is_plain = _cut(written, delimiter, width)
    records = Records(cells, np.arange(start, stop) + lines.first_line, written, {}, {})
    if is_plain.all():
        return records, stop, False
    is_record, after, is_open = np.ones(stop - start, np.bool_), start, False
    odd = np.flatnonzero(~is_plain)
    with long_cells():
        found = dict(zip(odd.tolist(), _one_a_line(written[odd], delimiter, width), strict=False))
        for at in () if found else (odd + start).tolist():
            if at < after:
                continue
            record = _next_record(lines.strings, at, delimiter, width, more)
            if record is None:
                is_record[at - start :], stop, is_open = False, at, True
                break
            if record.in_doubt and doubt:
                doubt(lines.first_line + at)
            if record.fault:
                records.faults[at - start] = record.fault
            found[at - start], after = record.cells, at + record.lines
            if record.lines > 1:
                is_record[at - start + 1 : after - start] = False
                written.stops[at - start] = lines.spans.stops[after - 1]
    rows = np.array(list(found), np.int64)
    quoted = Records.of(list(found.values()), (), (), {}, width)
    records.cells = cells.replaced(rows, quoted.cells)
    records.uneven = {int(rows[index]): row for index, row in quoted.uneven.items()}
    return records.where(is_record), max(stop, after), is_open


def _cut(lines: Spans, delimiter: str, width: int) -> tuple[Spans, np.ndarray]:
    """Consecutive lines as cells, [lines, width], and which lines are plain. The others' cells mean nothing."""
    data = lines.data[lines.starts[0] : lines.stops[-1] + 1]
    starts, stops = np.zeros((2, width, len(lines)), np.int64)
    is_plain = np.full(len(lines), delimiter != " " and (len(lines) > 1 or len(data) <= MAX_CELLS))
    if is_plain[0]:
        cut_lines(data, np.flatnonzero((data == ord(delimiter)) | (data == _NEWLINE)), starts, stops, is_plain)
    return Spans(data, starts.T, stops.T), is_plain


def _one_a_line(lines: Spans, delimiter: str, width: int) -> list[list[str]]:
    """The cells of lines that are each a sound record, with no Python step for each line. Otherwise nothing."""
    if delimiter == " " or lines.lengths.max() > MAX_CELLS:
        return []
    try:
        rows = list(csv.reader(lines.tolist(), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return []
    return rows if len(rows) == len(lines) and set(map(len, rows)) == {width} else []


def _next_record(lines: list[str], at: int, delimiter: str, width: int, more: bool) -> _Record | None:
    """The record at lines[at], or None if it may go on after `lines`."""
    if lines[at].count(delimiter) >= MAX_CELLS:
        return _Record([""], 1, f"the row has more than the limit of {MAX_CELLS:,} cells. Check its line ends.")
    plain = _Record(lines[at].split(None if delimiter == " " else delimiter), 1)
    if '"' not in lines[at]:
        return plain
    record = _quoted_record(lines, at, delimiter)
    if record.fault:
        if more and record.may_go_on and at + record.lines == len(lines):
            return None
        return plain if delimiter == "\t" else plain._replace(fault=record.fault)
    if delimiter == "\t" and len(plain.cells) == width:
        # Most TSV has no quoting. A quote that would swallow whole rows, or a tab between two cells, is plain text.
        swallowed = lines[at + 1 : at + record.lines]
        whole_rows = width > 1 and swallowed and all(line.count("\t") == width - 1 for line in swallowed if line)
        if len(record.cells) != width or whole_rows:
            return plain._replace(in_doubt=len(record.cells) == width)
    return record


def _quoted_record(lines: list[str], at: int, delimiter: str) -> _Record:
    reader = quoting_reader(lines, at, delimiter, strict=True)
    try:
        return _Record(next(reader), reader.line_num)
    except csv.Error as error:
        what = "is followed by more text" if "expected after" in str(error) else "is not closed"
    if spaced := delimiter != " " and bool(re.search(rf'" +(?:[{delimiter}]|$)', lines[at + reader.line_num - 1])):
        # Spaces after a closing quote do no harm, but the lenient reader lets more than that pass.
        reader = quoting_reader(lines, at, delimiter)
        cell = rf'(?: *+"(?:[^"]|"")*+" *+|(?! *")[^\n{delimiter}]*+)'
        with suppress(csv.Error):
            cells = next(reader)
            if re.fullmatch(rf"{cell}(?:[{delimiter}]{cell})*+", "\n".join(lines[at : at + reader.line_num])):
                return _Record(cells, reader.line_num)
    fault = f'a quoted cell {what}. End it with ", and write each " inside it as "".'
    return _Record([], reader.line_num, fault, spaced or what == "is not closed")
