"""Reading a taxonomy file."""

from __future__ import annotations

import os
import re

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.features.labels import normal_label
from ooc_ingest.features.taxonomy import Taxonomy, TaxonomyBuilder
from ooc_ingest.formats.decoding import text_blocks
from ooc_ingest.formats.source import file_source

_COMMENT = re.compile(r"\s*#(\s|$)")
_NUMBERS = re.compile(r"[\d\s]*")


def read_taxonomy(
    path: str | os.PathLike[str],
    first_parent: bool = False,
    encoding: str | None = None,
    all_parents: bool = False,
    *,
    spelling: int = 2,
    memory: int | None = None,
) -> Taxonomy:
    """A file in which each line is a top-down path of node ids, spelled as labels are."""
    source, tree = file_source(path), TaxonomyBuilder(first_parent, all_parents, memory)
    for block in text_blocks(source, encoding):
        for number, line in enumerate(block.data.decode().split("\n"), block.first_line):
            nodes = [] if _COMMENT.match(line) else _nodes_of(line)
            place = f"{source.name}, line {number}"
            header = None if tree.parent else [node.lower() for node in nodes]
            if header == ["child", "parent"]:
                raise DataError(f"{place}: the columns are child and parent, but paths run from the top. Swap them.")
            if header != ["parent", "child"]:
                tree.add_path(nodes, place)
    if not tree.parent:
        raise DataError(f"{source.name} has no nodes. Write a top-down path, such as `parent child`, on each line.")
    if not any(tree.parent.values()) and all(re.search("[,;]", node) for node in tree.parent):
        raise DataError(
            f"{source.name}: each line is a single node, such as {quoted(next(iter(tree.parent)))}. "
            "Put spaces or tabs between the nodes of a path."
        )
    return tree.finished()


def _nodes_of(line: str) -> list[str]:
    """Where tabs stand between the nodes, their names may hold spaces."""
    line = line.strip()
    parts = line.split("\t" if "\t" in line and not _NUMBERS.fullmatch(line) else None)
    return [normal_label(part) for part in parts if part.strip()]
