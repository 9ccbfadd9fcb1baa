"""Applies a template to whole sequences, in compiled code."""

from __future__ import annotations

from itertools import count

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.features.names import copy_bytes
from ooc_ingest.features.template.syntax import Macro, Template
from ooc_ingest.features.template.views import apply_view
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.vocabulary import EDGE, FULL, NAMED, Vocabulary, contents, intern, new_vocabulary

# A part of a line is a row of five numbers. Text: (_TEXT, start, stop). A macro: (kind, row, column, view, outside),
# where `outside` is the middle of its table of tokens for rows beyond the sequence.
_TEXT, _RELATIVE, _FROM_START, _FROM_END = range(4)
_MEMO, _SCATTER = 1 << 14, 0x9E3779B97F4A7


class Expander:
    def __init__(self, template: Template, limits: RowLimits | None = None) -> None:
        self._limits = limits or RowLimits()
        self.columns = template.columns
        self.features_per_item = template.features_per_item
        self.most_items = min(self._limits.items, self._limits.nonzeros // max(self.features_per_item, 1))
        self._views = list(dict.fromkeys(macro.view for _, macro in template.macros()))
        reach = 1 + max((abs(macro.row) for _, macro in template.macros()), default=0)
        rows = range(-reach, reach + 1)
        # Regular expressions see Wapiti's stand-ins, so that they give Wapiti's answers.
        wapiti = [f"_x{row:+}" if abs(row) < 5 else f"_x{row:+}"[:3] + "#" for row in rows]
        self._outside = Strings.of([f"_B{row:+}" for row in rows] + wapiti)
        parts: list[tuple[int, ...]] = []
        text, lines = bytearray(), []
        for line in template.lines:
            lines += [(len(parts), len(parts) + len(line.parts), 0)] * line.on_label
            lines += [(len(parts), len(parts) + len(line.parts), 1)] * line.on_pair
            for part in line.parts:
                if isinstance(part, Macro):
                    kind = _RELATIVE if not part.absolute else _FROM_END if part.row < 0 else _FROM_START
                    column, view = self.columns.index(part.column), self._views.index(part.view)
                    parts.append((kind, part.row, column, view, reach + (len(rows) if part.view.regex else 0)))
                else:
                    parts.append((_TEXT, len(text), len(text) + len(part.encode()), 0, 0))
                    text += part.encode()
        self._text = np.frombuffer(text, np.uint8)
        self._parts = np.array(parts, np.int64).reshape(-1, 5)
        # Lines on label pairs come last, since a sequence's first item has no previous label and so none of them.
        self._lines = np.array(sorted(lines, key=lambda line: line[2]), np.int64).reshape(-1, 3)
        self._most_parts = max((len(line.parts) for line in template.lines), default=0)

    def expand_strings(self, tokens: list[str], sequence_indptr: np.ndarray) -> Batch | None:
        """`tokens` has those of each of `self.columns` in turn. An empty one is `_`, as in CoNLL."""
        numbers = dict(zip(dict.fromkeys(tokens), count(), strict=False))
        items = np.fromiter(map(numbers.__getitem__, tokens), np.int32, len(tokens))
        items = np.ascontiguousarray(items.reshape(len(self.columns), sequence_indptr[-1]).T)
        return self.expand(pack([token or "_" for token in numbers]), items, sequence_indptr)

    def expand(self, tokens: Strings, items: np.ndarray, sequence_indptr: np.ndarray) -> Batch | None:
        """Rows without labels, or None past a limit. `items[i, c]` indexes the distinct `tokens`, for each column."""
        if (len(tokens.data) + 8 * len(tokens)) * len(self._views) > self._limits.name_bytes:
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
        if longest > self._limits.name_bytes:
            return None
        sizes = np.full(len(items), self.features_per_item)
        bounds = np.unique(sequence_indptr)  # a sequence may be empty
        sizes[bounds[:-1]] -= self._lines[:, 2].sum()
        indptr = np.concatenate(([0], np.cumsum(sizes)))
        total = int(indptr[-1])
        vocabulary = new_vocabulary(min(total, self._limits.features), min(total * longest, self._limits.name_bytes))
        columns = np.empty(total, np.uint32)
        views = np.concatenate(pool), offsets, len(tokens) - len(self._outside)
        scratch = np.empty(longest, np.uint8), np.empty(self._most_parts, np.int64), np.full((_MEMO, 2), -1)
        if not _expand(self._lines, self._parts, *views, items, bounds, *scratch, vocabulary, indptr, columns):
            return None
        keys, names = contents(vocabulary)
        label_indptr, labels = np.zeros_like(indptr), np.empty(0, np.int32)
        return Batch(indptr, columns, None, keys, names, label_indptr, labels, [], sequence_indptr=sequence_indptr)


@lean_kernel
def _expand(
    lines: np.ndarray,
    parts: np.ndarray,
    pool: np.ndarray,
    offsets: np.ndarray,
    first_outside: int,
    items: np.ndarray,
    sequence_indptr: np.ndarray,
    name: np.ndarray,
    tokens: np.ndarray,
    memo: np.ndarray,
    vocabulary: Vocabulary,
    indptr: np.ndarray,
    columns: np.ndarray,
) -> bool:
    """A line at a time. Its tokens are the digits of a code, under which `memo` keeps the column that they last gave,
    so most names are neither built nor hashed. A line of too many macros for an exact code goes without."""
    base = offsets.shape[1]
    for line in range(len(lines)):
        head, count, on_pair = lines[line, 0], lines[line, 1] - lines[line, 0], lines[line, 2]
        codes = float(len(lines))
        for part in range(head, head + count):
            codes *= 1 if parts[part, 0] == _TEXT else base
        for sequence in range(len(sequence_indptr) - 1):
            first, last = sequence_indptr[sequence], sequence_indptr[sequence + 1] - 1
            for item in range(first + on_pair, last + 1):
                code = 0
                for i in range(count):
                    at = np.uint64(head + i)
                    kind = parts[at, 0]
                    if kind == _TEXT:
                        continue
                    row = parts[at, 1] + (item if kind == _RELATIVE else first - 1 if kind == _FROM_START else last + 1)
                    if first <= row <= last:
                        token = np.int64(items[np.uint64(row), np.uint64(parts[at, 2])])
                    else:
                        token = first_outside + parts[at, 4] + row - (first if row < first else last)
                    tokens[i] = token
                    code = code * base + token
                slot = np.uint64((code + (code // _MEMO * _SCATTER >> 20)) & (_MEMO - 1))
                code = code * len(lines) + line
                if memo[slot, 0] != code or codes > 2.0**62:
                    size = np.int64(0)
                    for i in range(count):
                        start, stop, view = parts[head + i, 1], parts[head + i, 2], parts[head + i, 3]
                        if parts[head + i, 0] != _TEXT:
                            start, stop = offsets[view, tokens[i]], offsets[view, tokens[i] + 1]
                        size = copy_bytes(pool, start, stop, name, size)
                    column = intern(vocabulary, name, np.int64(0), size, EDGE if on_pair else NAMED)
                    if column == FULL:
                        return False
                    memo[slot, 0], memo[slot, 1] = code if codes <= 2.0**62 else -1, column
                columns[np.uint64(indptr[np.uint64(item)] + line)] = memo[slot, 1]
    return True
