"""Lines to rows of cells. Python's csv module reads the quoting; this adds line numbers and recovery from faults."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec, module_from_spec
from itertools import chain, repeat
from typing import Any, NamedTuple

from ooc_ingest.base.limits import MAX_LINE_BYTES
from ooc_ingest.formats.decoding import Block
from ooc_ingest.formats.tables.grid import Records
from ooc_ingest.formats.tables.table import MAX_CELLS

_HELD_LINES = 100_000  # the most that wait for a closing quote
_LINE_COST = 60  # the bytes of a string besides its characters
# A copy of the csv module's parser for ourselves, since the limit on a cell's size is a setting of the whole module.
csv: Any = module_from_spec(find_spec("_csv"))  # type: ignore[arg-type]
csv.__spec__.loader.exec_module(csv)
csv.field_size_limit(MAX_LINE_BYTES)


class _Record(NamedTuple):
    cells: list[str]
    lines: int
    fault: str
    may_go_on: bool = False  # more lines might mend the fault
    in_doubt: bool = False


def split_records(
    blocks: Iterable[Block], delimiter: str, width: int, longest: int, doubt: Callable[[int], None] | None = None
) -> Iterator[Records]:
    """The records that end in each block. `width`, the header's, tells a TSV file's quoting from its plain quotes.

    `doubt` is given each line at which both would fit. A record may take `longest` bytes.
    """
    lines: list[str] = []
    first = size = 0
    for block in chain(blocks, [None]):
        if block is not None:
            first = first if lines else block.first_line
            held, size = bool(lines), max(size, len(block.data))
            lines += block.data.decode().split("\n")[:-1]
            if not held and (cells := _one_a_line(lines, delimiter, width, block.data)):
                yield Records(cells, list(range(first, first + len(lines))), lines, {})
                lines = []
                continue
        more = (
            block is not None
            and len(lines) <= _HELD_LINES
            and sum(map(sys.getsizeof, lines)) <= longest + _LINE_COST * len(lines)
        )
        if more and held and b'"' not in block.data:  # type: ignore[union-attr]
            continue
        records, at, filled = Records([], [], [], {}), 0, 0
        while at < len(lines) and (record := _next_record(lines, at, delimiter, width, more)):
            row, count, fault, _, in_doubt = record
            if in_doubt and doubt:
                doubt(first + at)
            if fault:
                records.faults[len(records.cells)] = fault
            records.cells.append(row)
            records.lines.append(first + at)
            records.written.append("\n".join(lines[at : at + count]))
            at, filled = at + count, filled + len(records.written[-1]) + 8
            if filled > size:  # the lines held for a quote that never closed are many blocks
                yield records
                records, filled = Records([], [], [], {}), 0
        lines, first = lines[at:], first + at
        if records.cells:
            yield records


def quoting_reader(lines: list[str], at: int, delimiter: str, strict: bool = False) -> Any:
    def rest(cells: int = 0) -> Iterator[str]:
        for line in map(lines.__getitem__, range(at, len(lines))):
            if '"' in line and (cells := cells + line.count(delimiter)) >= MAX_CELLS:
                return
            yield line + "\n"

    return csv.reader(rest(), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _one_a_line(lines: list[str], delimiter: str, width: int, data: bytes) -> list[list[str]] | None:
    """The usual case, with no Python step for each line."""
    if max(map(len, lines)) > MAX_CELLS or lines.count("") > _HELD_LINES:
        return None
    if b'"' not in data:
        return list(map(str.split, lines, repeat(None if delimiter == " " else delimiter)))
    try:
        # Spaces at a cell's start are kept, for ids, unless they stand before its opening quote.
        spaces = delimiter == " " or b'  "' in data or any(f'{mark} "'.encode() in data for mark in (delimiter, "\n"))
        spaces |= data.startswith(b" ")
        cells = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=spaces, strict=True))
    except csv.Error:
        return None
    return cells if len(cells) == len(lines) and (delimiter != "\t" or set(map(len, cells)) <= {0, width}) else None


def _next_record(lines: list[str], at: int, delimiter: str, width: int, more: bool) -> _Record | None:
    """The record at lines[at], or None if it may go on after `lines`."""
    if lines[at].count(delimiter) >= MAX_CELLS:
        return _Record([""], 1, f"the row has more than the limit of {MAX_CELLS:,} cells. Check its line ends.")
    plain = _Record(lines[at].split(None if delimiter == " " else delimiter), 1, "")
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
        return _Record(next(reader), reader.line_num, "")
    except csv.Error as error:
        what = "is followed by more text" if "expected after" in str(error) else "is not closed"
    if spaced := delimiter != " " and bool(re.search(rf'" +(?:[{delimiter}]|$)', lines[at + reader.line_num - 1])):
        # Spaces after a closing quote do no harm, but the lenient reader lets more than that pass.
        reader = quoting_reader(lines, at, delimiter)
        cell = rf'(?: *+"(?:[^"]|"")*+" *+|(?! *")[^\n{delimiter}]*+)'
        with suppress(csv.Error):
            cells = next(reader)
            if re.fullmatch(rf"{cell}(?:[{delimiter}]{cell})*+", "\n".join(lines[at : at + reader.line_num])):
                return _Record(cells, reader.line_num, "")
    fault = f'a quoted cell {what}. End it with ", and write each " inside it as "".'
    return _Record([], reader.line_num, fault, spaced or what == "is not closed")
