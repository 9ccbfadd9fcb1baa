"""What the columns of a CoNLL file are: how many, which holds the label, and which lines hold no token."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.template.syntax import builtin_template, parse_template
from ooc_ingest.formats.decoding import head_text
from ooc_ingest.formats.source import Source

DOCUMENT_START = b"-DOCSTART-"
COMMENT = re.compile(rb"# ?[\w.:-]{2,}( id)? =( .*)?|# (newdoc|newpar) *")

_SAMPLE_LINES = 1000
_UNIVERSAL_COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
_UNIVERSAL_ID = re.compile(rb"[0-9]+([-.][0-9]+)?")


class Layout(NamedTuple):
    width: int  # 0 if the file's start holds no token
    first_line: int
    tabs: bool  # tabs part the columns, so a token may hold spaces
    universal: bool  # CoNLL-U
    ends_with_notes: bool  # the last column is CoNLL-U's MISC, not a label


def find_layout(source: Source, encoding: str | None) -> Layout:
    for size in (1 << 16, 1 << 22):
        lines = enumerate(head_text(source, encoding, size, sequences=True).encode().split(b"\n"), 1)
        numbered = list(islice((pair for pair in lines if _may_hold_token(pair[1])), _SAMPLE_LINES))
        if numbered:
            break
    else:
        return Layout(0, 1, False, False, False)
    numbered = [pair for pair in numbered if not pair[1].lstrip().startswith(b"#")] or numbered
    by_blanks = [line.replace(b"\t", b" ").strip(b" ").split(b" ", 1 << 16) for _, line in numbered]
    by_tabs = [line.split(b"\t", 1 << 16) for _, line in numbered]
    by_blanks, by_tabs = ([[cell for cell in row if cell.strip(b" ")] for row in rows] for rows in (by_blanks, by_tabs))
    widths = Counter(map(len, by_blanks))
    tab_width, agreeing = Counter(map(len, by_tabs)).most_common(1)[0]
    tabs = tab_width > 1 and agreeing >= 0.9 * len(numbered) and widths[tab_width] >= 0.1 * len(numbered)
    width = tab_width if tabs else widths.most_common(1)[0][0]
    rows = [(number, row) for (number, _), row in zip(numbered, by_tabs if tabs else by_blanks, strict=True)]
    rows = [(number, row) for number, row in rows if len(row) == width]
    universal = width == len(_UNIVERSAL_COLUMNS) and all(_UNIVERSAL_ID.fullmatch(row[0]) for _, row in rows)
    notes = universal and all(row[-1] == b"_" or b"=" in row[-1] for _, row in rows)
    return Layout(width, rows[0][0], tabs, universal, notes)


def _may_hold_token(line: bytes) -> bool:
    return bool(line.strip(b" \t")) and not line.lstrip().startswith(DOCUMENT_START) and not COMMENT.fullmatch(line)


def resolve(recipe: Recipe, source: Source) -> Recipe:
    """Settle the number of columns, the label's column and the template."""
    if recipe.token_columns is not None:
        return recipe
    layout = find_layout(source, recipe.encoding)
    if layout.width == 0:
        raise DataError(f"{source.name} holds no tokens. Give a line for each token, with its label last.")
    if layout.width == 1:
        raise DataError(
            f"{source.name}, line {layout.first_line}: there is one column. Put each token's label after it, with a "
            "space or a tab between."
        )
    label = _label_column(recipe.label, layout, source)
    template = recipe.template
    if template is None:
        word, *further = (column for column in range(layout.width) if column != label)
        # CoNLL-U's other columns are annotation, which new text won't have.
        template = builtin_template(1, ()) if layout.universal and label != 1 else builtin_template(word, further)
    for line, macro in parse_template(template).macros():
        place = f"The template, line {line.number}: column {macro.column}"
        if macro.column == label:
            raise DataError(
                f"{place} is the label in {source.name}, which a feature must not read. Columns count from 0; use "
                "another, or name the label's with --label."
            )
        if macro.column >= layout.width:
            raise DataError(f"{place} is not in {source.name}, which has {layout.width}. Columns count from 0.")
    named = recipe.label if recipe.label is not None or label == layout.width - 1 else _UNIVERSAL_COLUMNS[label]
    return replace(recipe, sequences=True, template=template, label=named, token_columns=layout.width - 1)


def label_column(recipe: Recipe) -> int:
    """Of a resolved recipe."""
    assert recipe.token_columns is not None
    if recipe.label is None:
        return recipe.token_columns
    return int(recipe.label) if recipe.label.isdecimal() else _UNIVERSAL_COLUMNS.index(recipe.label.lower())


def _label_column(name: str | None, layout: Layout, source: Source) -> int:
    if name is None:
        return _UNIVERSAL_COLUMNS.index("upos") if layout.ends_with_notes else layout.width - 1
    if layout.universal and name.lower() in _UNIVERSAL_COLUMNS:
        return _UNIVERSAL_COLUMNS.index(name.lower())
    if name.isdecimal() and len(name) < 10 and int(name) < layout.width:
        return int(name)
    names = ", or a name such as upos, xpos or deprel" if layout.universal else ""
    raise UsageError(
        f"--label {name!r} is not a column of {source.name}. Give a number from 0 to {layout.width - 1}{names}."
    )
