r"""CRFsuite's format: `label<TAB>attribute[:value]<TAB>...`, with `\:` and `\\`, and an empty line after a sequence."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.vocabulary import Vocabulary
from ooc_ingest.formats.lines import parsing as shared
from ooc_ingest.formats.lines.parsing import (
    BAD_VALUE,
    BAD_WEIGHT,
    COLON,
    EMPTY,
    NEWLINE,
    ROW,
    SEQUENCE_WEIGHT,
    SPACE,
    TAB,
    Lines,
)
from ooc_ingest.formats.numbers import parse_number
from ooc_ingest.formats.source import Source

_BACKSLASH = ord("\\")
_WEIGHT = np.frombuffer(b"@weight:", np.uint8)

_COLON_IN_LABEL = shared.FORMAT_FAULTS
_PROBLEMS = {
    BAD_VALUE: r"what follows the colon in {} is not a finite number. Write a colon that is part of a name as \:",
    _COLON_IN_LABEL: r"the label {} has a colon, but a label has no value. Write a colon that is part of it as \:",
}


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    return shared.read_lines(source, recipe, reading, shared.LineFormat(_parse, _PROBLEMS, "any label, such as ?"))


@helper
def _unescape(data: np.ndarray, at: int, stop: int, name: np.ndarray) -> tuple[int, int]:
    """Copy a field's name. Returns its length, and the place of the colon that ends it, or `stop`."""
    length = 0
    while at < stop and data[np.uint64(at)] != COLON:
        if data[np.uint64(at)] == _BACKSLASH and (data[at + 1] == COLON or data[at + 1] == _BACKSLASH):
            at += 1
        name[np.uint64(length)] = data[np.uint64(at)]
        length += 1
        at += 1
    return length, at


@helper
def _read_item(
    data: np.ndarray, at: int, stop: int, lines: Lines, line: int, features: Vocabulary, labels: Vocabulary
) -> tuple[int, int, int]:
    """Read data[at:stop], which ends with no blank. Returns ROW, or a fault and its text."""
    # Names may hold spaces, unless the line has no tabs and spaces must be what separates them.
    separator = np.int64(TAB if shared.find(data, at, stop, np.int64(TAB)) < stop else SPACE)
    while data[at] == SPACE:
        at += 1
    is_label = True
    while at < stop:
        field_end = end = shared.find(data, at, stop, separator)
        while end > at and data[end - 1] == SPACE:
            end -= 1
        length, colon = _unescape(data, at, end, lines.scratch)
        if is_label:
            if colon < end:
                return _COLON_IN_LABEL, at, end
            shared.add_label(lines, line, labels, lines.scratch, np.int64(0), length)
        else:
            value = parse_number(data, colon + 1, end) if colon + 1 < end else 1.0
            kind = shared.add_named(lines, line, features, length, value) if length else BAD_VALUE
            if kind != ROW:
                return kind, at, end
        is_label = False
        at = shared.skip_blanks(data, field_end)
    return ROW, stop, stop


@lean_kernel
def _parse(data: np.ndarray, lines: Lines, features: Vocabulary, labels: Vocabulary) -> None:
    for line in range(len(lines.kinds)):
        start = shared.begin_line(lines, line)
        stop = shared.find(data, start, len(data), np.int64(NEWLINE))
        while stop > start and shared.is_blank(data[stop - 1]):
            stop -= 1
        if stop == start:
            kind = EMPTY
        elif shared.starts_with(data, start, _WEIGHT):
            is_good = shared.set_weight(lines, line, parse_number(data, start + len(_WEIGHT), stop))
            kind = SEQUENCE_WEIGHT if is_good else BAD_WEIGHT
        else:
            kind, start, stop = _read_item(data, start, stop, lines, line, features, labels)
        shared.end_line(data, lines, line, kind, start, stop)
