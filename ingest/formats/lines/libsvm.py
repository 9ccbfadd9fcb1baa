"""libsvm, SVMlight and LSHTC: `label[,label...] [qid:N] [cost:W] id:value ... [# comment]`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.hashing import xxh64
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.spelling import EMPTY_LIBSVM_ROWS
from ooc_ingest.features.vocabulary import NAMED, Vocabulary, intern, intern_all
from ooc_ingest.formats.decoding import Block, count_lines, head_text
from ooc_ingest.formats.lines.parsing import (
    BAD_VALUE,
    BAD_WEIGHT,
    COLON,
    COMMA,
    EMPTY,
    FORMAT_FAULTS,
    NEWLINE,
    REMARK,
    ROW,
    SPACE,
    LineFormat,
    Lines,
    add_label_list,
    batch_of,
    begin_line,
    blocks_of,
    end_line,
    find,
    is_blank,
    set_weight,
    skip_blanks,
    starts_with,
    word_end,
)
from ooc_ingest.formats.numbers import FLOAT32_MAX, digit_at, parse_number, scan_digits, scan_number
from ooc_ingest.formats.source import Source

_HASH = ord("#")
_QID = np.frombuffer(b"qid:", np.uint8)
_COST = np.frombuffer(b"cost:", np.uint8)
_HEADER = re.compile(rb"[ \t]*(\d{1,18})[ \t]+\d+[ \t]+\d+[ \t]*(?=\n)")
_PREAMBLE = re.compile(rb"(?:[ \t]*+(?:#[^\n]*+)?\n)*+")
_UNLABELLED = re.compile(_PREAMBLE.pattern + rb"[ \t]*(?:\d+|qid):")

_NOT_A_PAIR, _BAD_ID, _QID_CHANGES = range(FORMAT_FAULTS, FORMAT_FAULTS + 3)
_PROBLEMS = {
    _NOT_A_PAIR: "expected id:value, such as 7:0.5, but found {}. Correct the line, or name the right --format.",
    _BAD_ID: "the id in {} is not a whole number of 0 or more. For features with names, put ` |` after each row's "
    "label, and use --format vw.",
    _QID_CHANGES: "{} differs from the line above, but a qid doesn't end a sequence. Put an empty line between them.",
}


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    line_format = LineFormat(
        partial(_parse, sequences=recipe.sequences), _PROBLEMS, "any label, such as 0", named=False
    )
    # Only where rows may lack a label, as also under a header, is a row without features an empty line.
    if not reading.labels_required and recipe.spelling >= EMPTY_LIBSVM_ROWS and not recipe.sequences:
        head = head_text(source, recipe.encoding).encode()
        line_format = replace(line_format, empty_lines_are_rows=bool(_UNLABELLED.match(head)))
    at_top = reading.byte_range is None or reading.byte_range.start == 0
    if not at_top and lines_promised(source, recipe) is not None:
        line_format = replace(line_format, empty_lines_are_rows=recipe.spelling >= EMPTY_LIBSVM_ROWS)
    promised, rows, lines, skipped_before = None, 0, 0, len(reading.skipped)
    for block in blocks_of(source, recipe, reading):
        if at_top:
            start = _PREAMBLE.match(block.data).end()  # type: ignore[union-attr]
            at_top = start == len(block.data)
            if header := _HEADER.match(block.data, start):
                promised = int(header[1])
                block = Block(block.data[header.end() + 1 :], block.first_line + block.data.count(b"\n", 0, start) + 1)
                line_format = replace(line_format, empty_lines_are_rows=recipe.spelling >= EMPTY_LIBSVM_ROWS)
        if block.data:
            batch = batch_of(block, source, recipe, reading, line_format)
            rows += batch.rows
            lines += count_lines(block.data) if promised is not None else 0
            yield batch
    # An empty line may be a row without labels or features, which the header counts.
    whole = reading.labels_required and reading.byte_range is None and len(reading.skipped) == skipped_before
    if whole and promised is not None and not rows <= promised <= lines:
        raise DataError(
            f"{source.name}: the `rows features labels` header says {promised:,} rows, but the file has {rows:,}. "
            "If the file is whole, correct or remove the header."
        )


def lines_promised(source: Source, recipe: Recipe) -> int | None:
    """The file's lines, if each one below its header is a row; None if it has no header."""
    head = head_text(source, recipe.encoding).encode()
    start = _PREAMBLE.match(head).end()  # type: ignore[union-attr]
    header = _HEADER.match(head, start)
    return None if header is None else head.count(b"\n", 0, start) + 1 + int(header[1])


def _parse(data: np.ndarray, lines: Lines, features: Vocabulary, labels: Vocabulary, sequences: bool) -> None:
    keys = np.empty(len(data) // 4 + 1, np.uint64)
    _read_lines(data, lines, features, labels, keys, sequences)
    intern_all(features, keys[: lines.indptr[-1]], lines.columns)


@helper
def _read_labels(data: np.ndarray, at: int, lines: Lines, line: int, labels: Vocabulary) -> int:
    """Read `1,2` or LSHTC's `1, 2`, if the line starts with labels, and return where the features start."""
    while data[at] != NEWLINE and data[at] != _HASH:
        end = word_end(data, at, np.int64(COLON))
        comment = find(data, at, end, np.int64(_HASH))
        if comment < end and digit_at(data, comment - 1) < 10:  # `1#note` has a comment, and `C#` has none
            end = comment
        elif data[end] == COLON:
            break
        add_label_list(data, lines, line, labels, at, end)
        at = skip_blanks(data, end)
        if data[end - 1] != COMMA:
            break
    return at


@helper
def _long_id(data: np.ndarray, start: int, features: Vocabulary) -> tuple[np.uint64, int]:
    """The key of an id of any length, and its end. One past the range of ids, such as a 64-bit hash, is a name."""
    while digit_at(data, start) == 0 and digit_at(data, start + 1) < 10:
        start += 1
    key, stop = np.uint64(0), start
    while digit_at(data, stop) < 10:
        key = np.uint64(10) * key + np.uint64(digit_at(data, stop))
        stop += 1
    if stop - start > 19 or key >= NAMED:
        key = features.keys[intern(features, data, start, stop, NAMED)]
    return key, stop


@helper
def _read_pairs(
    data: np.ndarray, at: int, lines: Lines, line: int, features: Vocabulary, keys: np.ndarray
) -> tuple[int, int]:
    """Returns ROW and the end of the features, or a fault and the start of its word."""
    values, position = lines.values, np.uint64(lines.indptr[line])
    while True:
        start = at
        key, digits = scan_digits(data, at)
        at += digits
        if digits == 8:
            key, at = _long_id(data, start, features)
        if digits == 0 or data[np.uint64(at)] != COLON:
            if is_blank(data[start]):
                at = start + 1
                continue
            if data[start] in (NEWLINE, _HASH):
                lines.indptr[line + 1] = position
                return ROW, at
            return _BAD_ID if data[word_end(data, at, np.int64(COLON))] == COLON else _NOT_A_PAIR, start
        keys[position] = key
        at += 1
        if digit_at(data, at) < 10 and data[np.uint64(at + 1)] == SPACE:  # the commonest value by far
            values[position] = digit_at(data, at)
            at += 2
        else:
            value, at = scan_number(data, at, len(data))
            after = data[np.uint64(at)]
            if not (abs(value) <= FLOAT32_MAX and (is_blank(after) or after in (NEWLINE, _HASH))):
                return BAD_VALUE, start
            values[position] = value
            at += after == SPACE
        position += np.uint64(1)


@lean_kernel
def _read_lines(
    data: np.ndarray, lines: Lines, features: Vocabulary, labels: Vocabulary, keys: np.ndarray, sequences: bool
) -> None:
    no_query = np.uint64(0)
    query = no_query
    for line in range(len(lines.kinds)):
        at = skip_blanks(data, begin_line(lines, line))
        kind = EMPTY if data[at] == NEWLINE else REMARK if data[at] == _HASH else ROW
        if kind == EMPTY:
            query = no_query
        at = _read_labels(data, at, lines, line, labels)
        while kind == ROW and (starts_with(data, at, _QID) or starts_with(data, at, _COST)):
            end = word_end(data, at, np.int64(_HASH))
            if starts_with(data, at, _QID):
                previous, query = query, xxh64(data, at, end)
                if sequences and previous != no_query and previous != query:
                    kind = _QID_CHANGES
            elif not set_weight(lines, line, parse_number(data, at + len(_COST), end)):
                kind = BAD_WEIGHT
            if kind == ROW:
                at = skip_blanks(data, end)
        if kind == ROW:
            kind, at = _read_pairs(data, at, lines, line, features, keys)
        end_line(data, lines, line, kind, at, word_end(data, at, np.int64(NEWLINE)))
