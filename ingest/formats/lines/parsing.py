"""What the formats with a row on each line share: the arrays that their kernels fill, and the way to a Batch.

A kernel gives every line of a block a kind: a row, an empty line, a remark, or a fault and its place. It never raises.
Every line ends with a newline, so a scan that stops at one needs no other bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.limits import MAX_ROW_LABELS, RowLimits
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.hashing import name_key
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_rows, take_strings
from ooc_ingest.features.vocabulary import FULL, NAMED, Vocabulary, contents, intern, intern_key, new_vocabulary
from ooc_ingest.formats.decoding import Block, count_lines, text_blocks
from ooc_ingest.formats.lines.empty_lines import without_last_empty_lines
from ooc_ingest.formats.numbers import FLOAT32_MAX
from ooc_ingest.formats.source import Source

NEWLINE, SPACE, TAB, COLON, COMMA = b"\n \t:,"
_WARNINGS = 5  # in a block
_PADDING = b"\n" * 8  # so that eight bytes can be loaded from anywhere in a block

ROW, EMPTY, REMARK, SEQUENCE_WEIGHT, BAD_VALUE, BAD_WEIGHT, NO_ROOM, ONE_LABEL, MANY_LABELS, FORMAT_FAULTS = range(10)
_PROBLEMS = {
    BAD_VALUE: "the value in {} is not a finite number below 3.4e38. Write it with digits and a decimal point.",
    BAD_WEIGHT: "the weight {} is not a finite number of 0 or more. Correct it or leave it out.",
    NO_ROOM: "at {}, the row or sequence is over the limit of {limits.nonzeros:,} non-zeros, {limits.features:,} "
    "different features, or {name_mb} MB for their names. Split it, or use fewer features.{limits.remedy}",
    MANY_LABELS: f"the row {{}} has more than the limit of {MAX_ROW_LABELS:,} labels. Check the --format.",
    ONE_LABEL: "an item of a sequence needs exactly one label, but the line is {}. Give it one.",
}


class Lines(NamedTuple):
    """A block, line by line. Only a row has features and labels."""

    kinds: np.ndarray  # uint8 [lines]
    starts: np.ndarray  # int32 [lines + 1], in the block
    faults: np.ndarray  # int32 [lines, 2]: where the text at fault starts and stops; in a row, its id
    weights: np.ndarray  # float32 [lines]
    indptr: np.ndarray  # int64 [lines + 1]
    columns: np.ndarray  # uint32
    values: np.ndarray  # float32
    label_indptr: np.ndarray  # int64 [lines + 1]
    labels: np.ndarray  # int32
    scratch: np.ndarray  # uint8, longer than any name


@dataclass(frozen=True)
class LineFormat:
    parse: Callable[[np.ndarray, Lines, Vocabulary, Vocabulary], None]  # the block, its lines, features, labels
    problems: Mapping[int, str]  # for each kind from FORMAT_FAULTS on; {} is the text at fault
    empty_row: str  # how a row with nothing in it is written
    empty_lines_are_rows: bool = False  # at prediction
    named: bool = True  # False where features are ids, which the kernel doesn't look up one by one


def read_lines(source: Source, recipe: Recipe, reading: Reading, line_format: LineFormat) -> Iterator[Batch]:
    for block in blocks_of(source, recipe, reading):
        yield batch_of(block, source, recipe, reading, line_format)


def blocks_of(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Block]:
    # Few features are written in less than four bytes.
    blocks = text_blocks(source, recipe.encoding, reading, 4 * reading.batch_nonzeros, recipe.sequences)
    return blocks if reading.labels_required or recipe.sequences else without_last_empty_lines(blocks, source)


def batch_of(block: Block, source: Source, recipe: Recipe, reading: Reading, line_format: LineFormat) -> Batch:
    """The block's good rows. A bad row goes to `reading`, and takes its sequence with it."""
    data = np.frombuffer(bytearray().join((block.data, _PADDING)), np.uint8)
    lines, features, labels = _parse(data, count_lines(block.data), line_format, source.limits, reading.batch_nonzeros)
    kinds = lines.kinds
    if not reading.labels_required:
        _settle_empty_lines(block, lines, source.name, recipe, reading, line_format)
    rows = np.flatnonzero(kinds == ROW)
    _check_label_counts(lines, rows, recipe.sequences and reading.labels_required)
    bad = np.flatnonzero(kinds >= BAD_VALUE)
    for line in bad:
        start, stop = lines.faults[line]
        problem = {**_PROBLEMS, **line_format.problems}[kinds[line]]
        found = quoted(block.data[start : min(stop, start + 300)])
        problem = problem.format(found, limits=source.limits, name_mb=source.limits.name_bytes >> 20)
        reading.reject(source.name, block.first_line + int(line), problem)

    keys, names = contents(features)
    batch = Batch(
        indptr=np.append(lines.indptr[rows], lines.indptr[-1]),
        columns=lines.columns[: lines.indptr[-1]],
        values=lines.values[: lines.indptr[-1]],
        keys=keys,
        names=names if len(names.data) else None,
        label_indptr=np.append(lines.label_indptr[rows], lines.label_indptr[-1]),
        labels=lines.labels[: lines.label_indptr[-1]],
        label_names=label_names(labels),
        weights=lines.weights[rows],
        source=source.name,
        lines=rows + block.first_line,
        text=echo(data, lines.starts, rows) if reading.echo else None,
        ids=Strings(*joined_ranges(data, *np.array(lines.faults[rows].T, np.int64, order="C"))) if reading.id else None,
    )
    if not recipe.sequences:
        return take_rows(batch, np.flatnonzero(kinds[rows] == ROW)) if len(bad) else batch
    sequence_of = np.cumsum(kinds == EMPTY)
    batch.sequence_indptr = np.append(np.flatnonzero(np.diff(sequence_of[rows], prepend=-1)), len(rows))
    if len(declared := np.flatnonzero(kinds == SEQUENCE_WEIGHT)):
        weights = np.ones(sequence_of[-1] + 1, np.float32)
        weights[sequence_of[declared]] = lines.weights[declared]
        batch.weights = weights[sequence_of[rows]]
    return take_rows(batch, np.flatnonzero(~np.isin(sequence_of[rows], sequence_of[bad]))) if len(bad) else batch


def _settle_empty_lines(
    block: Block, lines: Lines, name: str, recipe: Recipe, reading: Reading, line_format: LineFormat
) -> None:
    """At prediction, one may be a row with nothing in it. Say how it was read, since later answers depend on that."""
    doubtful = np.flatnonzero(lines.kinds == EMPTY)
    if recipe.sequences:  # a bare one surely ends a sequence
        doubtful = doubtful[np.diff(lines.starts)[doubtful] > 1]
        effect = f"holds only blanks, and ends a sequence. If it is an item, write it as {line_format.empty_row}"
    elif line_format.empty_lines_are_rows:
        lines.kinds[doubtful] = ROW
        effect = "is empty, and is answered as a row without features. If it is not a row, remove it"
    else:
        effect = f"is empty, and gets no answer. If it is a row, write it as {line_format.empty_row}"
    for line in doubtful[:_WARNINGS].tolist():
        reading.warn(f"{name}, line {block.first_line + line} {effect}.")


def _check_label_counts(lines: Lines, rows: np.ndarray, exactly_one: bool) -> None:
    counts = np.diff(lines.label_indptr)[rows]
    wrong = rows[counts != 1 if exactly_one else counts > MAX_ROW_LABELS]
    lines.kinds[wrong] = ONE_LABEL if exactly_one else MANY_LABELS
    lines.faults[wrong] = np.column_stack((lines.starts[wrong], lines.starts[wrong + 1] - 1))


def _parse(
    data: np.ndarray, count: int, line_format: LineFormat, limits: RowLimits, batch_nonzeros: int
) -> tuple[Lines, Vocabulary, Vocabulary]:
    most = len(data) // 2 + 1  # a feature or a label takes a byte and a separator
    # These only stop early, with room for the other rows of a block. libsvm, whose pairs take 4 bytes, never stops.
    nonzeros = min(most, max(limits.nonzeros + 2 * batch_nonzeros, most // 2 + 1))
    distinct = min(most, limits.features + batch_nonzeros) if line_format.named else most
    name_bytes = 2 * len(data)
    while True:
        lines = Lines(
            kinds=np.empty(count, np.uint8),
            starts=np.zeros(count + 1, np.int32),
            faults=np.zeros((count, 2), np.int32),
            weights=np.ones(count, np.float32),
            indptr=np.zeros(count + 1, np.int64),
            columns=np.empty(nonzeros, np.uint32),
            values=np.empty(nonzeros, np.float32),
            label_indptr=np.zeros(count + 1, np.int64),
            labels=np.empty(most, np.int32),
            scratch=np.empty(len(data) + 32, np.uint8),
        )
        features, labels = new_vocabulary(distinct, name_bytes), new_vocabulary(most, len(data))
        line_format.parse(data, lines, features, labels)
        if name_bytes >= limits.name_bytes or features.state[0] == distinct or not (lines.kinds == NO_ROOM).any():
            return lines, features, labels
        name_bytes = min(8 * name_bytes, limits.name_bytes)  # names can be longer than their text: namespaces


def label_names(labels: Vocabulary) -> list[str]:
    names = contents(labels)[1]
    data = names.data.tobytes()
    return [data[start:stop].decode() for start, stop in pairwise(names.offsets.tolist())]


def echo(data: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> Strings:
    return take_strings(Strings(data[data != NEWLINE], starts - np.arange(len(starts))), rows)


@helper
def is_blank(byte: np.uint8) -> bool:
    return (byte == SPACE) | (byte == TAB)


@lean_kernel
def skip_blanks(data: np.ndarray, at: int) -> int:
    while is_blank(data[np.uint64(at)]):
        at += 1
    return at


@lean_kernel
def word_end(data: np.ndarray, at: int, mark: int) -> int:
    """Where the next blank, newline or `mark` is."""
    while True:
        byte = data[np.uint64(at)]
        if is_blank(byte) | (byte == NEWLINE) | (byte == mark):
            return at
        at += 1


@lean_kernel
def find(data: np.ndarray, at: int, stop: int, byte: int) -> int:
    """The first place of a byte in data[at:stop], or `stop`."""
    while at < stop and data[np.uint64(at)] != byte:
        at += 1
    return at


@helper
def starts_with(data: np.ndarray, at: int, word: np.ndarray) -> bool:
    matched = 0
    while matched < len(word) and data[at + matched] == word[matched]:
        matched += 1
    return matched == len(word)


@helper
def begin_line(lines: Lines, line: int) -> int:
    lines.indptr[line + 1] = lines.indptr[line]
    lines.label_indptr[line + 1] = lines.label_indptr[line]
    return np.int64(lines.starts[line])  # type: ignore[return-value]


@helper
def end_line(data: np.ndarray, lines: Lines, line: int, kind: int, start: int, stop: int) -> None:
    """Close a line that was read up to `stop`. If it is at fault, data[start:stop] is why."""
    lines.kinds[line] = kind
    lines.starts[line + 1] = find(data, stop, len(data), np.int64(NEWLINE)) + 1
    if kind != ROW:
        lines.faults[line, 0] = start
        lines.faults[line, 1] = stop
        begin_line(lines, line)


@helper
def add_label(lines: Lines, line: int, labels: Vocabulary, text: np.ndarray, start: int, stop: int) -> None:
    if stop > start:
        lines.labels[lines.label_indptr[line + 1]] = intern(labels, text, start, stop, NAMED)
        lines.label_indptr[line + 1] += 1


@helper
def add_label_list(data: np.ndarray, lines: Lines, line: int, labels: Vocabulary, start: int, stop: int) -> None:
    """Labels with commas between them."""
    while start < stop:
        end = find(data, start, stop, np.int64(COMMA))
        add_label(lines, line, labels, data, start, end)
        start = end + 1


@helper
def add_named(lines: Lines, line: int, features: Vocabulary, length: int, value: float) -> int:
    """Add the feature whose name is the first `length` bytes of the scratch array. Returns ROW, or a fault."""
    if not abs(value) <= FLOAT32_MAX:
        return BAD_VALUE
    if lines.indptr[line + 1] == len(lines.columns):
        return NO_ROOM
    start = np.int64(0)
    column = intern_key(features, name_key(lines.scratch, start, length, NAMED), lines.scratch, start, length)
    if column == FULL:
        return NO_ROOM
    position = lines.indptr[line + 1]
    lines.columns[position] = column
    lines.values[position] = value
    lines.indptr[line + 1] = position + 1
    return ROW


@helper
def set_weight(lines: Lines, line: int, weight: float) -> bool:
    lines.weights[line] = weight
    return 0 <= weight <= FLOAT32_MAX
