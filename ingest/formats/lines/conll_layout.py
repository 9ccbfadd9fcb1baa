"""What the lines of a CoNLL file look like: how many columns they have, and which lines hold no token."""

from __future__ import annotations

import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

from ooc_ingest.formats.decoding import head_text
from ooc_ingest.formats.source import Source

DOCUMENT_START = "-DOCSTART-"
COMMENT = re.compile(r"# ?[\w.:-]{2,}( id)? =( .*)?|# (newdoc|newpar) *", re.ASCII)
CHUNK_TAG = re.compile(r"O|[BIESLUM](?:[-_]\S+)?|\S+-[BIESLU]")
UNIVERSAL_COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
WORD_NAME = re.compile(r"(?:word|token|form|text)s?", re.IGNORECASE)
TAG_NAME = re.compile(r"(?:\w+[ _-]?)?(?:tag|label)s?|ner?|entity|class|chunk|[ux]?pos|bio|iob2?", re.IGNORECASE)

_SAMPLE_LINES = 1000
_TITLE_ROWS = 3
_UNIVERSAL_ID = re.compile(r"[0-9]+([-.][0-9]+)?")
_CLAUSE_MARK = re.compile(r".[，。！？]|[，。！？].")


class Layout(NamedTuple):
    width: int  # 0 if the file's start holds no token
    first_line: int
    tabs: bool  # tabs part the columns, so a token may hold spaces
    header: tuple[str, ...]  # the columns' names, if `first_line` holds those. Lines above it are a title
    sequences: list[list[list[str]]]  # the first ones: for each token, its cells

    def column(self, number: int) -> list[str]:
        return [row[number] for sequence in self.sequences for row in sequence]

    @property
    def universal(self) -> bool:
        """Whether it is CoNLL-U."""
        return self.width == len(UNIVERSAL_COLUMNS) and all(map(_UNIVERSAL_ID.fullmatch, self.column(0)))


def find_layout(source: Source, encoding: str | None) -> Layout:
    layout = layout_of(head_text(source, encoding, 1 << 16, sequences=True))
    return layout if layout.width else layout_of(head_text(source, encoding, 1 << 22, sequences=True))


def layout_of(text: str) -> Layout:
    """Return the layout of a file that starts with this text."""
    lines: list[tuple[int, int, str]] = []  # each with its sequence and its line number
    sequence = 0
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(" \t") or line.lstrip(" \t").startswith(DOCUMENT_START):
            sequence += 1
        elif not COMMENT.fullmatch(line):
            lines.append((sequence, number, line))
        if len(lines) == _SAMPLE_LINES:
            break
    lines = [item for item in lines if not item[2].lstrip(" \t").startswith("#")] or lines
    if not lines:
        return Layout(0, 1, False, (), [])
    by_blanks = [_cells(line.replace("\t", " "), " ") for *_, line in lines]
    by_tabs = [_cells(line, "\t") for *_, line in lines]
    widths = Counter(map(len, by_blanks))
    tab_width, agreeing = Counter(map(len, by_tabs)).most_common(1)[0]
    tabs = tab_width > 1 and agreeing >= 0.9 * len(lines) and widths[tab_width] >= 0.1 * len(lines)
    width = tab_width if tabs else widths.most_common(1)[0][0]
    rows = [
        (*item[:2], row) for item, row in zip(lines, by_tabs if tabs else by_blanks, strict=True) if len(row) == width
    ]
    at = _header_row([row for *_, row in rows])
    first_line = rows[at or 0][1]
    header, rows = ((), rows) if at is None else (tuple(rows[at][2]), rows[at + 1 :])
    sequences = [[row for *_, row in group] for _, group in groupby(rows, key=lambda item: item[0])]
    return Layout(width, first_line, tabs, header, sequences)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip(" ") for cell in line.strip(" ").split(separator, 1 << 16) if cell.strip(" ")]


def _header_row(rows: list[list[str]]) -> int | None:
    """Find a row that has the usual names of columns, or else a first row with a word above chunk tags."""
    for at, row in enumerate(rows[: _TITLE_ROWS + 1] if len(rows[0]) > 1 else ()):
        for column, name in enumerate(row):
            if CHUNK_TAG.fullmatch(name) or name in (other[column] for other in rows[at + 1 :]):
                continue
            is_first = at == 0 or not any(
                CHUNK_TAG.fullmatch(title[column]) or title[column].isupper() for title in rows[:at]
            )
            if is_first and TAG_NAME.fullmatch(name) and any(map(WORD_NAME.fullmatch, row)):
                return at
    for column, name in enumerate(rows[0] if len(rows) > 5 else ()):
        is_word = len(name) > 2 and not name.isupper() and not CHUNK_TAG.fullmatch(name)
        if is_word and are_chunk_tags([row[column] for row in rows[1:]], share=1):
            return 0
    return None


def are_chunk_tags(cells: list[str], share: float = 0.8) -> bool:
    """Whether the cells are tags such as O and B-PER. Single letters alone may as well be words."""
    tags = list(filter(CHUNK_TAG.fullmatch, cells))
    return len(tags) >= share * len(cells) and any(len(tag) > 1 for tag in tags)


def is_running_text(layout: Layout, columns: int) -> bool:
    """Whether the lines are sentences, and not tokens with the `columns` that come before a label."""
    if layout.width == 1:  # in a script without spaces
        return 2 * sum(len(cell) > 3 and bool(_CLAUSE_MARK.search(cell)) for cell in layout.column(0)) > len(
            layout.column(0)
        )
    if layout.tabs or layout.width <= columns + 1:
        return False
    unread = [cell for number in range(columns, layout.width) for cell in layout.column(number)]
    words = {cell for cell in unread if cell != cell.upper() and not CHUNK_TAG.fullmatch(cell)}
    return 2 * len(words) >= len(unread) > 0
