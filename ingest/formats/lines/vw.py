"""Vowpal Wabbit's text format: `[label[,label...] [importance [base]]] [tag]|namespace[:scale] name[:value] ... |...`.

A feature is named `namespace^name`, as in VW's audit output, or just `name` where there is no namespace.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.names import copy_bytes, write_decimal
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_rows
from ooc_ingest.features.vocabulary import Vocabulary
from ooc_ingest.formats.lines import parsing as shared
from ooc_ingest.formats.lines.parsing import (
    BAD_VALUE,
    BAD_WEIGHT,
    COLON,
    COMMA,
    EMPTY,
    NEWLINE,
    ROW,
    TAB,
    Lines,
    find,
    skip_blanks,
)
from ooc_ingest.formats.numbers import FLOAT32_MAX, digit_at, parse_number
from ooc_ingest.formats.source import Source

_BAR, _QUOTE, _CARET, _PLUS, _MINUS, _POINT = b"|'^+-."
_NAN = np.frombuffer(b"nan", np.uint8)
_INFINITY = np.frombuffer(b"infinity", np.uint8)
_MAX_NAMESPACE_BYTES = 1000

_NO_BAR, _COSTS, _BASE, _EXTRA, _ONLY_TAG, _LONG_NAMESPACE = range(shared.FORMAT_FAULTS, shared.FORMAT_FAULTS + 6)
_PROBLEMS = {
    _NO_BAR: "there is no | before the features in {}. Correct the line, or name the right --format.",
    _COSTS: "{} is a cost-sensitive or contextual-bandit label, and these are not supported. Give the row its best "
    "class as a plain label.",
    _BASE: "{} is a base (an initial prediction), which is not supported. Remove it, or start a tag with '.",
    _EXTRA: "{} is not a label, an importance or a tag. Start a tag with ', and join several labels with commas.",
    _ONLY_TAG: "{} touches the |, which makes it a tag and leaves the row without a label. Put a space before the |.",
    _LONG_NAMESPACE: f"the namespace {{}} is over the limit of {_MAX_NAMESPACE_BYTES} bytes. Put a space after the |.",
}


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    line_format = shared.LineFormat(lambda *arrays: _parse(*arrays, reading.labels_required), _PROBLEMS, "a bare |")
    for batch in shared.read_lines(source, recipe, reading, line_format):
        labelled = np.flatnonzero(np.diff(batch.label_indptr))
        if reading.labels_required and len(labelled) < batch.rows:
            reading.unlabelled += batch.rows - len(labelled)
            batch = take_rows(batch, labelled)
        yield batch


@helper
def _after_key(data: np.ndarray, at: int, bar: int) -> int:
    """Skip the key of a `key<TAB>example` line, as Vowpal Wabbit does. Other tabs are taken for spaces."""
    tab = find(data, at, bar, np.int64(TAB))
    if tab == bar or find(data, tab + 1, bar, np.int64(TAB)) < bar:
        return at
    label = skip_blanks(data, tab)
    has_label = data[label] != _QUOTE and shared.word_end(data, label, np.int64(_BAR)) < bar
    return label if has_label else at


@helper
def _read_head(
    data: np.ndarray, at: int, lines: Lines, line: int, labels: Vocabulary, labels_required: bool
) -> tuple[int, int, int]:
    """Read what stands before the first bar. Returns ROW and the bar's place, or a fault and its text."""
    bar = find(data, at, find(data, at, len(data), np.int64(NEWLINE)), np.int64(_BAR))
    if data[bar] != _BAR:
        return _NO_BAR, at, bar
    at = _after_key(data, at, bar)
    field = 0  # the label, the importance, the base
    while at < bar:
        end = shared.word_end(data, at, np.int64(_BAR))
        following = skip_blanks(data, end)
        if following == bar and (end == bar or data[at] == _QUOTE):
            if field == 0 and labels_required and data[at] != _QUOTE:
                return _ONLY_TAG, at, end
            lines.faults[line, 0], lines.faults[line, 1] = at + (data[at] == _QUOTE), end
            break
        number = parse_number(data, at, end)
        if find(data, at, end, np.int64(COLON)) < end:
            return _COSTS, at, end
        if field == 0:
            shared.add_label_list(data, lines, line, labels, at, end)
        elif field > 2 or np.isnan(number):
            return _EXTRA, at, end
        elif field == 1 and not shared.set_weight(lines, line, number):
            return BAD_WEIGHT, at, end
        elif field == 2 and number != 0:
            return _BASE, at, end
        if data[end - 1] != COMMA:
            field += 1
        at = following
    return ROW, bar, bar


@helper
def _spells(data: np.ndarray, start: int, stop: int, word: np.ndarray) -> bool:
    """Whether the text is the word, or its first three letters, in any case."""
    if stop - start != 3 and stop - start != len(word):
        return False
    at = start
    while at < stop and data[at] | 0x20 == word[at - start]:
        at += 1
    return at == stop


@helper
def _is_word(data: np.ndarray, start: int, stop: int) -> bool:
    """Whether a value is text, as in `colour:red`, and not a number gone wrong."""
    first = data[start]
    if start == stop or digit_at(data, start) < 10 or first in (_PLUS, _MINUS, _POINT):
        return False
    return not (_spells(data, start, stop, _NAN) or _spells(data, start, stop, _INFINITY))


@helper
def _read_namespace(data: np.ndarray, at: int, lines: Lines, line: int, features: Vocabulary) -> tuple[int, int, int]:
    """Read from just after a bar. Returns ROW and where the namespace ends, or a fault and its text."""
    name = lines.scratch
    end = shared.word_end(data, at, np.int64(_BAR))
    colon = find(data, at, end, np.int64(COLON))
    if colon - at > _MAX_NAMESPACE_BYTES:
        return _LONG_NAMESPACE, at, end
    scale = parse_number(data, colon + 1, end) if colon < end else 1.0
    if not abs(scale) <= FLOAT32_MAX:
        return BAD_VALUE, at, end
    prefix = copy_bytes(data, at, colon, name, np.int64(0))
    if prefix:
        name[prefix] = _CARET
        prefix += 1
    unnamed = 0
    at = skip_blanks(data, end)
    while data[at] != NEWLINE and data[at] != _BAR:
        end = shared.word_end(data, at, np.int64(_BAR))
        colon = find(data, at, end, np.int64(COLON))
        length = copy_bytes(data, at, colon, name, prefix)
        if colon == at:  # `:0.5` is named by its position
            length = write_decimal(np.uint64(unnamed), name, prefix)
            unnamed += 1
        value = 1.0
        if colon < end and _is_word(data, colon + 1, end):
            name[length] = _CARET
            length = copy_bytes(data, colon + 1, end, name, length + 1)
        elif colon < end:
            value = parse_number(data, colon + 1, end)
        kind = shared.add_named(lines, line, features, length, scale * value)
        if kind != ROW:
            return kind, at, end
        at = skip_blanks(data, end)
    return ROW, at, at


@lean_kernel
def _parse(data: np.ndarray, lines: Lines, features: Vocabulary, labels: Vocabulary, labels_required: bool) -> None:
    for line in range(len(lines.kinds)):
        start = stop = skip_blanks(data, shared.begin_line(lines, line))
        kind = EMPTY
        if data[start] != NEWLINE:
            kind, start, stop = _read_head(data, start, lines, line, labels, labels_required)
        while kind == ROW and data[stop] == _BAR:
            kind, start, stop = _read_namespace(data, stop + 1, lines, line, features)
        shared.end_line(data, lines, line, kind, start, stop)
