"""Which column of a CoNLL file is the word and which the tag, and the template that follows from that."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import pairwise

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.template.syntax import builtin_template, parse_template
from ooc_ingest.formats.lines.conll_layout import (
    TAG_NAME,
    UNIVERSAL_COLUMNS,
    WORD_NAME,
    Layout,
    are_chunk_tags,
    find_layout,
)
from ooc_ingest.formats.source import Source

_WORD_OF_BUILTIN = re.compile(r"^U:form\[0\]=%x\[0,([0-9]+)\]$", re.MULTILINE)


def resolve(recipe: Recipe, source: Source) -> Recipe:
    """Settle the number of columns, the label's column and the template."""
    layout = find_layout(source, recipe.encoding)
    if not layout.sequences:
        raise DataError(f"{source.name} holds no tokens. Give a line for each token, with its label last.")
    if layout.width == 1:
        raise DataError(
            f"{source.name}, line {layout.first_line}: there is one column. Put each token's label after it, with a "
            "space or a tab between."
        )
    if all(re.fullmatch(r'".+"', cell) for cell in layout.column(layout.width - 1)):
        raise DataError(
            f"{source.name} has quotes around its cells, which CoNLL doesn't take off. Save it without them."
        )
    label = _likely_label(layout) if recipe.label is None else _named("--label", recipe.label, layout, source)
    template = recipe.template
    if template is None:
        template = _builtin_template(recipe, layout, label, source)
    elif recipe.text:
        raise UsageError("--text names the word for the built-in template, and --template has its own. Give one.")
    for line, macro in parse_template(template).macros():
        place = f"The template, line {line.number}: column {macro.column}"
        if macro.column == label:
            raise DataError(
                f"{place} is the label in {source.name}, which a feature must not read. Columns count from 0; use "
                "another, or name the label's with --label."
            )
        if macro.column >= layout.width:
            raise DataError(f"{place} is not in {source.name}, which has {layout.width}. Columns count from 0.")
    named = None if label == layout.width - 1 else UNIVERSAL_COLUMNS[label] if layout.universal else str(label)
    return replace(recipe, sequences=True, template=template, label=named, text=(), token_columns=layout.width - 1)


def label_column(recipe: Recipe) -> int:
    """Return the label's column in a resolved recipe."""
    assert recipe.token_columns is not None
    if recipe.label is None:
        return recipe.token_columns
    return int(recipe.label) if recipe.label.isdecimal() else UNIVERSAL_COLUMNS.index(recipe.label.lower())


def describe(recipe: Recipe) -> str:
    """Say what a resolved recipe takes each column for."""
    assert recipe.template is not None
    columns = parse_template(recipe.template).columns
    tag = f"column {label_column(recipe)} is the tag"
    if word := _WORD_OF_BUILTIN.search(recipe.template):
        others = ", ".join(str(column) for column in columns if column != int(word[1]))
        return f"column {word[1]} is the word, and {tag}" + (f". Features also come from {others}" if others else "")
    return f"{tag}, and the template reads {', '.join(map(str, columns)) or 'none'}"


def _named(flag: str, name: str, layout: Layout, source: Source) -> int:
    names = [cell.lower() for cell in layout.header] or (list(UNIVERSAL_COLUMNS) if layout.universal else [])
    if name.lower() in names:
        return names.index(name.lower())
    if name.isdecimal() and len(name) < 10 and int(name) < layout.width:
        return int(name)
    listed = f", or one of {', '.join(names)}" if names else ""
    raise UsageError(
        f"{flag} {name!r} is not a column of {source.name}. Give a number from 0 to {layout.width - 1}{listed}."
    )


def _likely_label(layout: Layout) -> int:
    """The label is last, unless the header or the cells show that it isn't."""
    last = layout.width - 1
    if layout.universal and all(cell == "_" or "=" in cell for cell in layout.column(last)):
        return UNIVERSAL_COLUMNS.index("upos")
    if named := [number for number, name in enumerate(layout.header) if TAG_NAME.fullmatch(name)]:
        return max(named, key=lambda number: (are_chunk_tags(layout.column(number)), number))
    firsts, lasts = layout.column(0), layout.column(last)
    if are_chunk_tags(lasts, share=0.5) or _is_position(layout, 0):
        return last
    # Words are far more varied than tags.
    return 0 if are_chunk_tags(firsts) or (last == 1 and len(set(lasts)) > max(3 * len(set(firsts)), 50)) else last


def _builtin_template(recipe: Recipe, layout: Layout, label: int, source: Source) -> str:
    columns = [column for column in range(layout.width) if column != label]
    if layout.universal and label != 1:  # its other columns are annotation, which new text won't have
        columns = [1]
    while len(columns) > 1 and _is_position(layout, columns[0]):
        del columns[0]
    named = [column for column in columns if layout.header and WORD_NAME.fullmatch(layout.header[column])]
    word = _named("--text", recipe.text[0], layout, source) if recipe.text else (named or columns)[0]
    if word == label:
        raise UsageError(f"--text {recipe.text[0]} is the label's column in {source.name}. Name that with --label.")
    further = [column for column in columns if column != word] + [
        _named("--text", name, layout, source) for name in recipe.text[1:]
    ]
    return builtin_template(word, dict.fromkeys(further))


def _is_position(layout: Layout, column: int) -> bool:
    """Whether a column counts the tokens, or names their sentence or document."""
    pairs = [(above[column], below[column]) for rows in layout.sequences for above, below in pairwise(rows)]
    counting = sum(map(_follows, pairs))
    return len(pairs) >= 2 and (counting >= 0.9 * len(pairs) or all(above == below for above, below in pairs))


def _follows(pair: tuple[str, str]) -> bool:
    """Whether the second cell is the next number, also after a sentence's, as in 3-1 and 3-2."""
    above, below = (re.fullmatch(r"([0-9]+[-.:_])?([0-9]{1,9})", cell) for cell in pair)
    return bool(above and below and above[1] == below[1] and int(below[2]) == int(above[2]) + 1)
