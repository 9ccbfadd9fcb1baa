"""CoNLL columns, as CRF++ and Wapiti take them: a token a line, and an empty line after each sequence."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.template.expansion import Expander
from ooc_ingest.features.template.syntax import parse_template
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.vocabulary import NAMED, Vocabulary, contents, intern, new_vocabulary
from ooc_ingest.formats.decoding import Block, text_blocks
from ooc_ingest.formats.lines.conll_columns import describe, label_column, resolve
from ooc_ingest.formats.lines.conll_layout import COMMENT, DOCUMENT_START, find_layout, is_running_text
from ooc_ingest.formats.source import Source

__all__ = ["describe", "read", "resolve"]

_TAB, _NEWLINE, _SPACE, _HASH, _HYPHEN, _POINT = b"\t\n #-."
# What a line is. A token's columns are parted by any blanks, or by tabs alone.
_EMPTY, _SKIPPED, _BAD, _BY_BLANKS, _BY_TABS = range(5)
_IF_TEXT = " For running text, give --format text."


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    reader = _Reader(source, recipe, reading)
    size = min(reading.batch_nonzeros, 1 << 20)
    for block in text_blocks(source, recipe.encoding, reading, size=size, sequences=True):
        yield from reader.batches(block)


class _Reader:
    def __init__(self, source: Source, recipe: Recipe, reading: Reading) -> None:
        assert recipe.template is not None and recipe.token_columns is not None
        self.name, self.limits, self.reading = source.name, source.limits, reading
        self.expander = Expander(parse_template(recipe.template), source.limits)
        self.layout = find_layout(source, recipe.encoding)
        full, label, wanted = recipe.token_columns + 1, label_column(recipe), self.expander.columns
        self.width = self.layout.width or full
        self.universal = self.layout.universal
        if not reading.labels_required and is_running_text(self.layout, recipe.token_columns):
            raise DataError(
                f"{source.name}, line {self.layout.first_line}: this looks like running text, and not a token on each "
                "line. Give --format text. If the lines are columns, put tabs between them."
            )
        only_words = self.width == 1 and len(wanted) == 1
        if only_words:
            wanted = [0]
        elif self.width == full - 1:
            wanted = [column - (column > label) for column in wanted]
        readable = only_words or (max(wanted, default=0) < self.width and full - 1 in (label, self.width))
        if self.width != full and (reading.labels_required or not readable):
            remedy = "with the label." if reading.labels_required else f"with or without the label.{_IF_TEXT}"
            raise DataError(
                f"{source.name}, line {self.layout.first_line}: there are {self.width} columns, and the training data "
                f"has {full}. Give the same columns, {remedy}"
            )
        self.token_columns = np.array(wanted, np.int64)
        self.label_columns = np.array([label] if self.width == full else [], np.int64)

    def batches(self, block: Block) -> Iterator[Batch]:
        data = np.frombuffer(bytearray(block.data), np.uint8)
        starts = np.concatenate(([0], np.flatnonzero(data == _NEWLINE) + 1))
        kinds = self._kinds(block.data, data, starts)
        if self.layout.header:
            kinds[: max(self.layout.first_line + 1 - block.first_line, 0)] = _EMPTY
        lines, indptr = self._sequences(block, starts, kinds)
        parts = -(-len(lines) * max(self.expander.features_per_item, 1) // self.reading.batch_nonzeros)
        cuts = np.unique(np.searchsorted(indptr, np.linspace(0, len(lines), parts + 1)))
        pending = list(pairwise(cuts.tolist()))[::-1]
        while pending:
            first, stop = pending.pop()
            some = lines[indptr[first] : indptr[stop]]
            if batch := self._batch(block, data, starts, kinds, some, indptr[first : stop + 1] - indptr[first]):
                yield batch
            elif stop - first > 1:
                pending += [((first + stop) // 2, stop), (first, (first + stop) // 2)]
            else:
                self.reading.reject(
                    self.name,
                    block.first_line + int(some[0]),
                    f"the sequence that starts here passes the limit of {self.limits.features:,} different features or "
                    f"{self.limits.name_bytes >> 20} MB of names. Split it with empty lines, or shorten its tokens."
                    + self.limits.remedy,
                )

    def _too_long(self) -> str:
        return (
            f"the sequence is longer than the limit of {self.expander.most_items:,} tokens for this template. Put "
            f"an empty line after each sentence.{self.limits.remedy}"
        )

    def _kinds(self, text: bytes, data: np.ndarray, starts: np.ndarray) -> np.ndarray:
        kinds, doubtful = np.empty(len(starts) - 1, np.uint8), np.zeros(len(starts) - 1, np.bool_)
        _classify(data, starts, self.width, self.universal, np.empty((0, 2), np.int64), kinds, doubtful)
        last_comment = -1
        for index in np.flatnonzero(doubtful).tolist():
            line = text[starts[index] : starts[index + 1]].strip().decode()
            if line.split(None, 1)[0] == DOCUMENT_START:
                kinds[index] = _EMPTY
            elif line.startswith("#"):
                # `#` is a token too. A comment is `# key = value`, or stands before a sequence and is no row.
                leading = index - 1 == last_comment or kinds[index - 1] == _EMPTY
                no_row = kinds[index] == _BAD or (self.layout.tabs and "\t" not in line)
                if COMMENT.fullmatch(line) or (leading and no_row):
                    kinds[index] = _SKIPPED
                    last_comment = index if leading else last_comment
        return kinds

    def _sequences(self, block: Block, starts: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lines that hold the tokens of good sequences, and where each sequence starts among them."""
        lines = np.flatnonzero(kinds >= _BAD)
        sequence = np.cumsum(kinds == _EMPTY)[lines]
        sizes = np.bincount(sequence)
        bad = np.flatnonzero((kinds[lines] == _BAD) | (sizes > self.expander.most_items)[sequence])
        for row in bad[np.diff(sequence[bad], prepend=-1) > 0]:
            problem = self._too_long()
            if sizes[sequence[row]] <= self.expander.most_items:
                text = block.data[starts[lines[row]] : starts[lines[row] + 1] - 1]
                problem = (
                    f"{quoted(text)} doesn't have the {self.width} columns of line {self.layout.first_line}. Give "
                    "every token the same columns, with tabs between them if a token holds a space."
                    + ("" if self.reading.labels_required else _IF_TEXT)
                )
            self.reading.reject(self.name, block.first_line + int(lines[row]), problem)
            sizes[sequence[row]] = 0
        return lines[sizes[sequence] > 0], np.concatenate(([0], np.cumsum(sizes[sizes > 0])))

    def _batch(
        self,
        block: Block,
        data: np.ndarray,
        starts: np.ndarray,
        kinds: np.ndarray,
        lines: np.ndarray,
        sequence_indptr: np.ndarray,
    ) -> Batch | None:
        def distinct(columns: np.ndarray) -> tuple[Strings, np.ndarray]:
            vocabulary = new_vocabulary(len(lines) * len(columns), len(data))
            ids, spans = np.empty((len(lines), len(columns)), np.int32), np.empty((self.width, 2), np.int64)
            _intern_columns(data, starts, kinds, lines, columns, spans, vocabulary, ids)
            return contents(vocabulary)[1], ids

        batch = self.expander.expand(*distinct(self.token_columns), sequence_indptr)
        if batch is None:
            return None
        label_names, labels = distinct(self.label_columns)
        batch.label_indptr, batch.labels = np.arange(len(lines) + 1) * len(self.label_columns), labels.ravel()
        batch.label_names = [label_names[index] for index in range(len(label_names))]
        batch.source, batch.lines = self.name, block.first_line + lines
        if self.reading.echo:
            written = block.data[starts[lines[0]] : starts[lines[-1] + 1]].decode().split("\n")
            batch.text = pack([written[index].rstrip(" \t") for index in (lines - lines[0]).tolist()])
        return batch


@helper
def _split(data: np.ndarray, at: int, kind: int, spans: np.ndarray) -> int:
    """Count the columns of the line at `at`, and note where they are as far as `spans` has room."""
    count = 0
    while True:
        while data[at] == _SPACE or data[at] == _TAB:
            at += 1
        if data[at] == _NEWLINE:
            return count
        start = at
        while data[at] != _TAB and data[at] != _NEWLINE and (data[at] != _SPACE or kind == _BY_TABS):
            at += 1
        while data[at - 1] == _SPACE:
            at -= 1
        if count < len(spans):
            spans[count, 0], spans[count, 1] = start, at
        count += 1


@lean_kernel
def _classify(
    data: np.ndarray,
    starts: np.ndarray,
    width: int,
    universal: bool,
    no_spans: np.ndarray,
    kinds: np.ndarray,
    doubtful: np.ndarray,
) -> None:
    for line in range(len(kinds)):
        at = starts[line]
        count = _split(data, at, np.int64(_BY_BLANKS), no_spans)
        kinds[line] = _EMPTY if count == 0 else _BY_BLANKS if count == width else _BAD
        if count > width > 1 and _split(data, at, np.int64(_BY_TABS), no_spans) == width:
            kinds[line] = _BY_TABS
        while data[at] == _SPACE or data[at] == _TAB:
            at += 1
        doubtful[line] = data[at] == _HASH or (data[at] == _HYPHEN and data[at + 1] == 68)  # -D
        if universal and 48 <= data[at] <= 57:
            while 48 <= data[at] <= 57:
                at += 1
            if data[at] == _HYPHEN or data[at] == _POINT:  # a multiword token, or an empty node
                kinds[line] = _SKIPPED


@lean_kernel
def _intern_columns(
    data: np.ndarray,
    starts: np.ndarray,
    kinds: np.ndarray,
    lines: np.ndarray,
    columns: np.ndarray,
    spans: np.ndarray,
    vocabulary: Vocabulary,
    ids: np.ndarray,
) -> None:
    for row in range(len(lines)):
        _split(data, starts[lines[row]], np.int64(kinds[lines[row]]), spans)
        for i in range(len(columns)):
            ids[row, i] = intern(vocabulary, data, spans[columns[i], 0], spans[columns[i], 1], NAMED)
