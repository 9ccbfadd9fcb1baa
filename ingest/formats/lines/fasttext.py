"""fastText's format: a text on each line, among whose words those that start with `__label__` are its labels."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.limits import MAX_ROW_LABELS
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import take_rows
from ooc_ingest.features.vocabulary import FULL, NAMED, Vocabulary, intern, new_vocabulary
from ooc_ingest.formats.decoding import Block, count_lines, text_blocks
from ooc_ingest.formats.lines.empty_lines import without_last_empty_lines
from ooc_ingest.formats.lines.parsing import (
    EMPTY,
    MANY_LABELS,
    NEWLINE,
    ROW,
    SPACE,
    echo,
    is_blank,
    label_names,
    starts_with,
    word_end,
)
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.texts import resolve, text_batch, text_bytes, without_oversized

__all__ = ["read", "resolve"]

_PREFIX = np.frombuffer(b"__label__", np.uint8)
_UNDERSCORE, _QUOTE = b'_"'
_NO_LABEL, _JOINED = MANY_LABELS + 1, MANY_LABELS + 2
_PROBLEMS = {
    MANY_LABELS: f"the row {{}} has more than the limit of {MAX_ROW_LABELS:,} labels. Check the --format.",
    _NO_LABEL: "the row {} has no label. Start it with one, such as __label__spam, with no space in it.",
    _JOINED: "in {}, __label__ is in the middle of a word. Put a space before each label.",
}


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    blocks: Iterator[Block] = text_blocks(source, recipe.encoding, reading, text_bytes(recipe, reading))
    for block in blocks if reading.labels_required else without_last_empty_lines(blocks, source):
        yield _batch(block, source, recipe, reading)


def _batch(block: Block, source: Source, recipe: Recipe, reading: Reading) -> Batch:
    data, count = np.frombuffer(bytearray(block.data), np.uint8), count_lines(block.data)
    starts, label_indptr, kinds = (
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1, np.int64),
        np.empty(count, np.uint8),
    )
    most = len(data) // len(_PREFIX) + 1
    labels, vocabulary = np.empty(most, np.int32), new_vocabulary(min(most, 2 * MAX_ROW_LABELS + count), len(data))
    _take_labels(data, vocabulary, starts, kinds, label_indptr, labels)
    if reading.labels_required:
        kinds[(kinds == ROW) & (np.diff(label_indptr) == 0)] = _NO_LABEL
    else:
        kinds[kinds != MANY_LABELS] = ROW  # an empty line is an empty text
    for line in np.flatnonzero(kinds > EMPTY).tolist():
        written = quoted(block.data[starts[line] : min(starts[line + 1] - 1, starts[line] + 300)])
        reading.reject(source.name, block.first_line + line, _PROBLEMS[kinds[line]].format(written))

    batch, oversized = text_batch(Strings(data, starts), recipe, source.limits, reading.names)
    batch.label_indptr, batch.labels = label_indptr, labels[: label_indptr[-1]]
    batch.label_names = label_names(vocabulary)
    batch.source, batch.lines = source.name, np.arange(count) + block.first_line
    batch.text = echo(np.frombuffer(block.data, np.uint8), starts, np.arange(count)) if reading.echo else None
    if reading.labels_required and re.search("[,;]", "".join(batch.label_names)):
        reading.warn(f"{source.name} has labels with a comma or a semicolon in them. Only a space or a tab ends one.")
    rows = np.flatnonzero(kinds == ROW)
    if len(rows) < count:
        batch = take_rows(batch, rows)
    return without_oversized(
        batch, oversized[rows], source.limits, reading, lambda row: (source.name, block.first_line + rows[row])
    )


@lean_kernel
def _take_labels(
    data: np.ndarray,
    vocabulary: Vocabulary,
    starts: np.ndarray,
    kinds: np.ndarray,
    label_indptr: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Note each line's labels, and put spaces in their place."""
    at = count = np.int64(0)
    for line in range(len(kinds)):
        first, kind = at, EMPTY
        is_cell = data[first] == _QUOTE and starts_with(data, first + 1, _PREFIX)  # the line was saved as CSV
        while data[np.uint64(at)] != NEWLINE:
            byte = data[np.uint64(at)]
            if kind == EMPTY and not is_blank(byte):
                kind = ROW
            if byte == _UNDERSCORE and starts_with(data, at, _PREFIX):
                if at > first and not is_blank(data[at - 1]) and not (at == first + 1 and is_cell):
                    kind = _JOINED
                start, end = at + len(_PREFIX), word_end(data, at, np.int64(NEWLINE))
                stop = end - (is_cell and data[end - 1] == _QUOTE)
                for inside in range(start, stop):
                    if starts_with(data, inside, _PREFIX):
                        kind = _JOINED
                if stop > start and kind == ROW:
                    labels[count] = intern(vocabulary, data, start, stop, NAMED)
                    if labels[count] == FULL or count - label_indptr[line] == MAX_ROW_LABELS:
                        kind = MANY_LABELS
                    else:
                        count += 1
                while at < end:
                    data[at] = SPACE
                    at += 1
            else:
                at += 1
        at += 1
        starts[line + 1], kinds[line], label_indptr[line + 1] = at, kind, count
