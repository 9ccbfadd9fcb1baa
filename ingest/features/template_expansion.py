"""Applies a template to whole sequences, in compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ingest.batch import Strings
from ingest.features.hashing import kernel
from ingest.features.names import copy_bytes
from ingest.features.template import Macro, Template
from ingest.features.template_views import apply_view
from ingest.features.vocabulary import EDGE, FULL, NAMED, Vocabulary, contents, intern, new_vocabulary

MAX_NAME_BYTES = 64 << 20  # the distinct names of one batch

# A part of a line is a row of five numbers. Text: (_TEXT, start, stop). A macro: (kind, row, column, view, outside),
# where `outside` is the middle of its table of tokens for rows beyond the sequence.
_TEXT, _RELATIVE, _FROM_START, _FROM_END = range(4)


class Expansion(NamedTuple):
    indptr: np.ndarray
    columns: np.ndarray
    keys: np.ndarray
    names: Strings


class Expander:
    def __init__(self, template: Template) -> None:
        self.columns = template.columns
        self.features_per_item = template.features_per_item
        self._views = list(dict.fromkeys(macro.view for _, macro in template.macros()))
        reach = 1 + max((abs(macro.row) for _, macro in template.macros()), default=0)
        rows = range(-reach, reach + 1)
        # Regular expressions see Wapiti's stand-ins, so that they give Wapiti's answers.
        wapiti = [f"_x{row:+}" if abs(row) < 5 else f"_x{row:+}"[:3] + "#" for row in rows]
        self._outside = Strings.of([f"_B{row:+}" for row in rows] + wapiti)
        parts: list[tuple[int, ...]] = []
        text, lines = bytearray(), []
        for line in template.lines:
            lines.append((len(parts), len(parts) + len(line.parts), line.on_label, line.on_pair))
            for part in line.parts:
                if isinstance(part, Macro):
                    kind = _RELATIVE if not part.absolute else _FROM_END if part.row < 0 else _FROM_START
                    outside = reach + (len(rows) if part.view.regex else 0)
                    parts.append(
                        (kind, part.row, self.columns.index(part.column), self._views.index(part.view), outside)
                    )
                else:
                    parts.append((_TEXT, len(text), len(text) + len(part.encode()), 0, 0))
                    text += part.encode()
        self._text = np.frombuffer(text, np.uint8)
        self._parts = np.array(parts, np.int64).reshape(-1, 5)
        self._lines = np.array(lines, np.int64).reshape(-1, 4)
        self._most_parts = max((len(line.parts) for line in template.lines), default=0)

    def expand(self, tokens: Strings, items: np.ndarray, sequence_indptr: np.ndarray) -> Expansion | None:
        """`items[i, c]` indexes the distinct `tokens`, for each of `self.columns`. None if the names are too long."""
        if len(tokens.data) * len(self._views) > MAX_NAME_BYTES:
            return None
        tokens = Strings(
            np.concatenate((tokens.data, self._outside.data)),
            np.concatenate((tokens.offsets, self._outside.offsets[1:] + len(tokens.data))),
        )
        pool, offsets = [self._text], np.empty((len(self._views), len(tokens) + 1), np.int64)
        for row, view in zip(offsets, self._views, strict=True):
            viewed = apply_view(view, tokens)
            row[:] = viewed.offsets + sum(map(len, pool))
            pool.append(viewed.data)
        longest = len(self._text) + self._most_parts * int(np.diff(offsets).max(initial=0))
        if longest > MAX_NAME_BYTES:
            return None
        most = len(items) * self.features_per_item
        vocabulary = new_vocabulary(most, min(most * longest, MAX_NAME_BYTES))
        indptr, columns = np.zeros(len(items) + 1, np.int64), np.empty(most, np.uint32)
        strings = np.concatenate(pool), offsets, len(tokens) - len(self._outside)
        name = np.empty(longest, np.uint8)
        if not _expand(self._lines, self._parts, *strings, items, sequence_indptr, name, vocabulary, indptr, columns):
            return None
        return Expansion(indptr, columns[: indptr[-1]], *contents(vocabulary))


@kernel
def _expand(
    lines: np.ndarray,
    parts: np.ndarray,
    pool: np.ndarray,
    offsets: np.ndarray,
    first_outside: int,
    items: np.ndarray,
    sequence_indptr: np.ndarray,
    name: np.ndarray,
    vocabulary: Vocabulary,
    indptr: np.ndarray,
    columns: np.ndarray,
) -> bool:
    count = 0
    for sequence in range(len(sequence_indptr) - 1):
        first, last = sequence_indptr[sequence], sequence_indptr[sequence + 1] - 1
        for item in range(first, last + 1):
            for line in range(len(lines)):
                size = np.int64(0)
                for part in range(lines[line, 0], lines[line, 1]):
                    kind, start, stop = parts[part, 0], parts[part, 1], parts[part, 2]
                    if kind != _TEXT:
                        row = start + (item if kind == _RELATIVE else first - 1 if kind == _FROM_START else last + 1)
                        if first <= row <= last:
                            token = np.int64(items[row, stop])
                        else:
                            token = first_outside + parts[part, 4] + row - (first if row < first else last)
                        start, stop = offsets[parts[part, 3], token], offsets[parts[part, 3], token + 1]
                    size = copy_bytes(pool, start, stop, name, size)
                for on_pair in range(2):
                    # The first item has no previous label.
                    if lines[line, 2 + on_pair] and not (on_pair and item == first):
                        column = intern(vocabulary, name, np.int64(0), size, EDGE if on_pair else NAMED)
                        if column == FULL:
                            return False
                        columns[count] = column
                        count += 1
            indptr[item + 1] = count
    return True
