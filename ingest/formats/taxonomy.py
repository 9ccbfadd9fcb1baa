"""Reading a taxonomy file."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import accumulate, chain, islice
from typing import NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_TAXONOMY_DEPTH, MAX_TAXONOMY_LINE
from ooc_ingest.features.labels import are_codes, normal_label
from ooc_ingest.features.spelling import TAXONOMY_LAYOUTS
from ooc_ingest.features.taxonomy import Taxonomy, TaxonomyBuilder
from ooc_ingest.formats.decoding import text_blocks
from ooc_ingest.formats.signatures import unread_text
from ooc_ingest.formats.source import Source, file_source
from ooc_ingest.formats.taxonomy_ids import id_layouts
from ooc_ingest.formats.taxonomy_layouts import (
    SEPARATORS,
    Layout,
    LayoutFault,
    Lines,
    Paths,
    layouts_of,
    spaced,
    table_layouts,
)

_COMMENT = re.compile(r"\s*(?:#(?:\s|$)|```)")  # or Markdown's fence
_STRUCTURED = re.compile(r"""\s*(?:\{\s*["']|\[\s*[{\["']|format-version:|\[Term\]|@prefix\s|digraph\b[^\n]*\{)""")
_HEAD_LINES, _HEAD_BYTES = 20_000, 1 << 20


class _Naming(NamedTuple):
    """How labels name the nodes: each by its own name, or by its whole path with a separator, after a prefix."""

    separator: str | None = None
    prefix: str = ""

    def apply(self, layout: Layout, lines: Lines) -> Paths:
        for number, path in layout(lines):
            if self.separator is not None and path:
                first, *rest = path[: MAX_TAXONOMY_DEPTH + 1]
                path = list(
                    accumulate(rest, lambda above, name: f"{above}{self.separator}{name}", initial=self.prefix + first)
                )
            yield number, path


def read_taxonomy(
    path: str | os.PathLike[str],
    first_parent: bool = False,
    encoding: str | None = None,
    all_parents: bool = False,
    *,
    spelling: int = 2,
    codes: bool = False,
    memory: int | None = None,
    labels: Callable[[], Collection[str]] = tuple,
) -> Taxonomy:
    """A file of top-down paths, an outline or a parent-child table. Its nodes are spelled as labels are.

    `labels` gives some of the data's. Where the file can be read in several ways, the one that has most of them wins.
    Under spelling 1 there are only paths with blanks between their nodes.
    """
    source, tree = file_source(path), TaxonomyBuilder(first_parent, all_parents, memory)
    lines = _lines(source, encoding)
    layout: Layout = spaced
    try:
        if spelling >= TAXONOMY_LAYOUTS and (head := _head(lines)):
            _refuse_other_formats(source, "\n".join(line for _, line in head[:20]))
            layout = _likeliest(head, labels)
            codes = codes or are_codes(_names(layout, head))
            lines = chain(head, lines)
        for number, nodes in layout(lines):
            tree.add_path(
                [normal_label(node, None, spelling, codes) for node in nodes], f"{source.name}, line {number}"
            )
    except LayoutFault as fault:
        raise DataError(f"{source.name}, {fault}") from None
    if not tree.parent:
        raise DataError(f"{source.name} has no nodes. Write a top-down path, such as `parent child`, on each line.")
    if not any(tree.parent.values()) and all(re.search("[,;]", node) for node in tree.parent):
        raise DataError(
            f"{source.name}: each line is a single node, such as {quoted(next(iter(tree.parent)))}. "
            "Put spaces or tabs between the nodes of a path."
        )
    return tree.finished()


def _lines(source: Source, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Without comments and empty lines."""
    for block in text_blocks(source, encoding, size=1 << 16):
        for number, line in enumerate(block.data.split(b"\n"), block.first_line):
            if len(line) > MAX_TAXONOMY_LINE:
                raise DataError(
                    f"{source.name}, line {number}: the line, which starts {quoted(line)}, is longer than the limit "
                    f"of {MAX_TAXONOMY_LINE >> 10} KB for a taxonomy. Put each path on a line of its own."
                )
            if (text := line.decode()).strip() and not _COMMENT.match(text):
                yield number, text


def _head(lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    head, size = [], 0
    for number, line in islice(lines, _HEAD_LINES):
        head.append((number, line))
        if (size := size + len(line)) > _HEAD_BYTES:
            break
    return head


def _refuse_other_formats(source: Source, start: str) -> None:
    if _STRUCTURED.match(start) or unread_text(start):
        raise DataError(
            f"{source.name} starts {quoted(start, 30)}, as JSON, XML, OBO, RDF or DOT do, and a taxonomy is not read "
            "from those. Save its links as a table with the header `parent,child`."
        )


def _names(layout: Layout, head: list[tuple[int, str]]) -> set[str]:
    names: set[str] = set()
    size = 0
    for _, path in layout(head):
        size += sum(len(name) + 100 for name in path if name not in names)
        names.update(path)
        if size > 8 * _HEAD_BYTES:
            break
    return names


def _likeliest(head: list[tuple[int, str]], labels: Callable[[], Collection[str]]) -> Layout:
    layouts = table_layouts(head) or id_layouts(head) or layouts_of(head)
    if layouts == [spaced] and not any("\t" in line for _, line in head):
        return spaced
    known = set(map(normal_label, labels()))

    def labels_in(layout: Layout) -> int:
        try:
            return len(known.intersection(map(normal_label, _names(layout, head))))
        except LayoutFault:
            return len(known) if layout is candidates[0] else 0  # so that the fault is reported

    # Where labels are paths, a line that is left whole would match one too, so it is the order that decides a tie.
    namings = [_Naming(), *_namings(known)]
    candidates = [partial(naming.apply, layout) for layout in layouts for naming in namings]
    return max(candidates, key=labels_in)


def _namings(labels: set[str]) -> list[_Naming]:
    namings: dict[_Naming, None] = {}
    for separator in SEPARATORS:
        for label in sorted(label for label in labels if separator in label[1:])[:1]:
            written = re.search(rf"(?<=.)\s*{re.escape(separator)}\s*", label)
            namings[_Naming(written and written[0], separator if label.startswith(separator) else "")] = None
    return list(namings)
