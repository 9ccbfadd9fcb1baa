"""The ways in which people write a taxonomy. Each turns numbered lines into top-down paths of names as written."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_TAXONOMY_DEPTH

Lines = Iterable[tuple[int, str]]
Paths = Iterator[tuple[int, list[str]]]
Layout = Callable[[Lines], Paths]

ARROWS = ("->", "=>", ">>", ">", "→", "»", "\u203a")
SEPARATORS = (*ARROWS, "::", "/", "|", "\\")
DELIMITERS = ("\t", ",", ";", "|", " ")
_MOST_CELLS = 4 * MAX_TAXONOMY_DEPTH  # a longer line is cut here, and is then refused as too deep
TITLE_LINES = 5
_MOST_KEYED_ROWS, _MOST_KEYED_CHARACTERS = 100_000, 1 << 23
_NUMBERS = re.compile(r"[\d\s]*")
_INDENT = re.compile(r"(?:[ \t\xa0\u3000│├└─]|\|(?=  )|[|`]--|[-*+•](?= )|-(?=-))*+")
_ENDING = r"(?:[ _.-]?(?:id|name|code|key|label|node|category|class))*"
_PARENT = re.compile(rf"(?:parent|broader|hypernym|superclass|source|from){_ENDING}|pid")
_CHILD = re.compile(
    rf"(?:child|narrower|hyponym|subclass|target|to|id|name|code|key|label|node|category|class|term|title){_ENDING}"
)
_LEVEL = re.compile(
    r"(?:level|lvl|l|tier|depth|cat|(?:main|top|sub)?[ _-]?(?:sub[ _-]?)*category|(?:full[ _])?path)[ _]?\d*"
)
_NO_PARENT = ("", "na", "nan", "null", "none", "\\n", "-")


class LayoutFault(DataError):
    """Its message starts with the line."""


def layouts_of(head: list[tuple[int, str]]) -> list[Layout]:
    """Return the layouts without a header that the first lines could be in, the likeliest first."""
    lines = [line for _, line in head]
    tabbed = any("\t" in line.strip() for line in lines)
    likely: list[Layout] = []
    unlikely: list[Layout] = []
    for separator in () if tabbed else (*SEPARATORS, ";", ","):
        if having := [line for line in lines if separator in line]:
            cells = separator in ";,"
            layout = partial(_cells if cells else _separated, separator=separator)
            # No node of a path with spaces between its nodes would be a lone > or /.
            alone = not cells and any(f" {separator} " in line for line in having)
            is_likely = (alone and separator in ARROWS) or _share_a_top(layout, head, len(having))
            (likely if is_likely else unlikely).append(layout)
    if len({_INDENT.match(line)[0] for line in lines}) > 1 or lines[0].startswith(("- ", "* ")):  # type: ignore[index]
        if tabbed:
            likely.append(partial(_cells, separator="\t"))
        elif likely or _are_padded_paths(lines):
            unlikely.append(_outline)
        else:
            likely.append(_outline)
    elif tabbed and _is_level_header(lines[0].split("\t")):
        likely.append(partial(_cells, separator="\t"))
    return [*likely, spaced, *unlikely]


def spaced(lines: Lines) -> Paths:
    """Spaces between the nodes. Where tabs stand between them, their names may hold spaces."""
    started = False
    for number, line in lines:
        line = line.strip()
        parts = line.split("\t" if "\t" in line and not _NUMBERS.fullmatch(line) else None, _MOST_CELLS)
        nodes = [part.strip() for part in parts if part.strip()]
        header = None if started else [node.lower() for node in nodes]
        if header == ["child", "parent"]:
            raise LayoutFault(
                f"line {number}: the columns are child and parent, but paths run from the top. Swap them."
            )
        if header != ["parent", "child"]:
            started = True
            yield number, nodes


def _are_padded_paths(lines: list[str]) -> bool:
    """Whether indented lines are paths all the same: columns of numbers, or lines with a stray space in front."""
    words = [line.split(None, _MOST_CELLS) for line in lines]
    if min(map(len, words)) == 1 or any(row[0] in ("-", "*") for row in words):
        return False
    continued = (
        row[0] in above for (above, row), line in zip(pairwise(words), lines[1:], strict=True) if line[0] == " "
    )
    return bool(_NUMBERS.fullmatch("".join(lines))) or any(continued)


def _share_a_top(layout: Layout, head: list[tuple[int, str]], having: int) -> bool:
    """Whether most lines are paths in this layout, and start as others do."""
    try:
        paths = [path for _, path in layout(head) if path]
    except LayoutFault:
        return False
    tops = Counter(path[0] for path in paths)
    word_counts = {len(line.split(None, 2)) for _, line in head}
    if any(line[0] in " \t" for _, line in head) or 2 * having < len(head) - len(tops):
        return False
    if any(len(words := path[0].split()) > 1 and words[0] == words[-1] for path in paths):
        return False  # `games games::board` is a parent and its child
    shared = sum(tops[path[0]] > 1 for path in paths if len(path) > 1)
    # Lines that all have two words are more likely `parent child`.
    return (word_counts == {1} and 2 * having > len(head)) or (word_counts != {2} and 2 * shared >= having)


def _separated(lines: Lines, separator: str) -> Paths:
    """`Home > Garden`."""
    for index, (number, line) in enumerate(lines):
        line = line.strip()
        if line[:1] == line[-1:] == '"':  # saved as a table of one column
            line = line[1:-1].replace('""', '"')
        if index == 0 and _is_level_header([line]):
            continue
        yield number, [part.strip() for part in line.split(separator, _MOST_CELLS) if part.strip()]


def check_held(number: int, rows: int, characters: int) -> None:
    if rows > _MOST_KEYED_ROWS or characters > _MOST_KEYED_CHARACTERS:
        raise LayoutFault(
            f"line {number}: a taxonomy whose parents must be looked up is over the limit of {_MOST_KEYED_ROWS:,} "
            f"rows or {_MOST_KEYED_CHARACTERS >> 20} MB. Give a table `parent,child` that names both as the labels do."
        )


def _cells(lines: Lines, separator: str) -> Paths:
    """A column for each level. An empty cell before the first name stands for the one above it."""
    path: list[str] = []
    for index, (number, line) in enumerate(lines):
        cells = split_cells(number, line, separator)
        if (index == 0 and _is_level_header(cells)) or not any(cells):
            continue
        blanks = next(column for column, cell in enumerate(cells) if cell)
        path = path[:blanks] + [""] * (blanks - len(path)) + cells[blanks:]
        yield number, list(filter(None, path))


def _is_level_header(cells: list[str]) -> bool:
    names = [cell.strip().lower() for cell in cells if cell.strip()]
    return bool(names) and all(map(_LEVEL.fullmatch, names))


def _outline(lines: Lines) -> Paths:
    """A name on each line, under the nearest one above that is indented less. It may have a bullet or a colon."""
    widths: list[int] = []
    path: list[str] = []
    blanks: set[str] = set()
    for number, line in lines:
        indent = _INDENT.match(line)[0]  # type: ignore[index]
        name, width = line[len(indent) :].strip().removesuffix(":"), len(indent)
        if not name:
            continue
        blanks |= set(indent[:1]) & {" ", "\t"}
        deeper = 0
        while widths and widths[-1] >= width:
            deeper = widths.pop()
            path.pop()
        if len(blanks) > 1 or (deeper > width and widths):
            raise LayoutFault(
                f"line {number}: {quoted(name)} is not indented like any name above it, so its parent is not clear. "
                "Indent the names of a level alike, with either spaces or tabs."
            )
        widths.append(width)
        path.append(name)
        yield number, list(path)


def split_cells(number: int, line: str, delimiter: str) -> list[str]:
    if '"' not in line or line.count(delimiter) > _MOST_CELLS:
        return [cell.strip() for cell in line.split(delimiter.strip(" ") or None, _MOST_CELLS)]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
        ]
    except csv.Error:
        raise LayoutFault(
            f"line {number}: the quotes in {quoted(line)} don't pair up. Close each on its line."
        ) from None


def table_layouts(head: list[tuple[int, str]]) -> list[Layout]:
    """A header names the column of parents and that of children. A further one may give the children's names."""
    for index, (number, line) in enumerate(head[:TITLE_LINES]):
        for delimiter in DELIMITERS:
            names = [name.strip(' "').lower() for name in line.split(delimiter.strip(" ") or None, 100)]
            parents = [column for column, name in enumerate(names) if _PARENT.fullmatch(name)]
            children = [column for column, name in enumerate(names) if _CHILD.fullmatch(name)]
            if not parents or not children or (delimiter == " " and (index or len(parents + children) < len(names))):
                continue
            if any(sum(map(bool, above.split(delimiter))) >= len(names) for _, above in head[:index]):
                continue  # what is above it is no title, so these are nodes
            if delimiter == " " and any(len(row.split()) > len(names) or "\t" in row for _, row in head[1:]):
                if parents < children:
                    return []  # paths of any length, under a heading
                delimiter = "\t" if any("\t" in row for _, row in head[1:]) else " "
            rows = [[*split_cells(*pair, delimiter), *[""] * len(names)] for pair in head[index + 1 :]]
            values = [{row[column] for row in rows} - {""} for column in range(len(names))]
            parent, child = max(
                ((parent, child) for parent in parents for child in children),
                key=lambda pair: (len(values[pair[0]] & values[pair[1]]), names[pair[1]].startswith("child")),
            )
            table = partial(_table, header=number, delimiter=delimiter, width=len(names), parent=parent, child=child)
            return [table, *(partial(table, name=column) for column in children if column != child)]
    return []


def _table(
    lines: Lines, header: int, delimiter: str, width: int, parent: int, child: int, name: int | None = None
) -> Paths:
    name_of: dict[str, str] = {}
    links: list[tuple[int, list[str]]] = []  # held until every key has its name
    held = 0
    for number, line in lines:
        cells = split_cells(number, line, delimiter) if number > header else []
        if not any(cells):
            continue
        if any(cells[width:]):
            raise LayoutFault(
                f"line {number}: {quoted(line)} has more columns than the header. Put a name that holds the "
                "separator in quotes."
            )
        cells += [""] * width
        link = [cells[parent], cells[child]]
        path = list(filter(None, link[1:] if link[0].lower() in _NO_PARENT or link[0] == link[1] else link))
        if name is None:
            yield number, path
        else:
            name_of[_key(cells[child])] = cells[name] or cells[child]
            links.append((number, path))
            held += len(cells[name]) + len(link[0]) + len(link[1])
            check_held(number, len(links), held)
    for number, path in links:
        yield number, [name_of.get(_key(key), key) for key in path]


def _key(cell: str) -> str:
    """pandas writes 3 as 3.0 in a column that has an empty cell, as that of the parents does."""
    return cell.removesuffix(".0")
