"""Taxonomies that give each node an id and its whole path, as in Google's `536 - Home > Garden`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_TAXONOMY_DEPTH
from ooc_ingest.formats.taxonomy_layouts import (
    ARROWS,
    TITLE_LINES,
    Layout,
    LayoutFault,
    Lines,
    Paths,
    check_held,
    split_cells,
)

Row = tuple[str, list[str]]  # an id and its path
Parser = Callable[[int, str], Row]  # of a numbered line

_DASHED = re.compile(r"\s*(\S+) +[-:] +(\S.*)")
_ID = re.compile(r"(?=\S*\d)\S+")
_SAMPLE_LINES = 2000
_MOST_COLUMNS = 20


def id_layouts(head: list[tuple[int, str]]) -> list[Layout]:
    """If the lines are ids and paths, return two layouts: the nodes go by their names, or by their ids."""
    head = head[:_SAMPLE_LINES]
    for parse, is_marked in _parsers(head):
        with suppress(LayoutFault):
            rows = [(number, parse(number, line)) for number, line in head]
            fitting = [(number, row) for number, row in rows if _fits(row)]
            titles = [number for number, row in rows if any([row[0], *row[1]]) and not _fits(row)]
            if not fitting or len(titles) > TITLE_LINES or any(number > fitting[0][0] for number in titles):
                continue
            if is_marked or _are_paths([row for _, row in fitting]):
                return [partial(_links, parse=parse, start=fitting[0][0], by_id=by_id) for by_id in (False, True)]
    return []


def _parsers(head: list[tuple[int, str]]) -> Iterator[tuple[Parser, bool]]:
    """Yield the ways to read the lines, each with whether its punctuation alone shows that it is the right one."""
    text = "\n".join(line for _, line in head)
    arrow = next((arrow for arrow in ARROWS if f" {arrow} " in text), None)
    yield partial(_dashed, arrow=arrow or ">"), True
    number, line = next((pair for pair in head if f" {arrow} " in pair[1]), head[-1])
    for delimiter in (delimiter for delimiter in "\t,;|" if delimiter in line):
        if arrow is None:
            yield partial(_levels, delimiter=delimiter), False
            continue
        with suppress(LayoutFault):
            cells = split_cells(number, line, delimiter)[:_MOST_COLUMNS]
            paths = [column for column, cell in enumerate(cells) if f" {arrow} " in cell]
            ids = [column for column, cell in enumerate(cells) if _ID.fullmatch(cell)]
            if paths and ids:
                yield partial(_columns, delimiter=delimiter, id=ids[0], path=paths[0], arrow=arrow), False


def _dashed(number: int, line: str, arrow: str) -> Row:
    match = _DASHED.fullmatch(line.strip('" '))
    return (match[1], _names(match[2].split(arrow))) if match else ("", [line])


def _columns(number: int, line: str, delimiter: str, id: int, path: int, arrow: str) -> Row:
    cells = split_cells(number, line, delimiter) + [""] * _MOST_COLUMNS
    return cells[id], _names(cells[path].split(arrow))


def _levels(number: int, line: str, delimiter: str) -> Row:
    id, *levels = split_cells(number, line, delimiter)
    return id, _names(levels)


def _names(parts: list[str]) -> list[str]:
    return [part.strip() for part in parts[: MAX_TAXONOMY_DEPTH + 1] if part.strip()]


def _fits(row: Row) -> bool:
    return bool(_ID.fullmatch(row[0]) and row[1])


def _are_paths(rows: list[Row]) -> bool:
    """Whether the first cells are ids, and not the tops of paths: each is another, and the paths share their tops."""
    paths = {tuple(path) for _, path in rows}
    tops = {path[0] for path in paths}
    return len(tops) < len(paths) == len({id for id, _ in rows}) == len(rows) and not all(map(_ID.fullmatch, tops))


def _links(lines: Lines, parse: Parser, start: int, by_id: bool) -> Paths:
    id_of: dict[str, str] = {}  # by path, with newlines between its names
    links: list[tuple[int, str, str]] = []  # held until every path has its id
    held = 0
    for number, line in lines:
        id, path = parse(number, line) if number >= start else ("", [])
        if not id and not path:
            continue
        if not id or not path:
            raise LayoutFault(f"line {number}: {quoted(line)} is not an id and a path, as the others are. Correct it.")
        if not by_id:
            yield number, path
            continue
        id_of.setdefault("\n".join(path), id)
        links.append((number, id, "\n".join(path[:-1])))
        held += len(line)
        check_held(number, len(links), held)
    for number, id, above in links:
        nodes = [id]
        while above and above not in id_of:  # an inner node without a line of its own is named by its path
            nodes.append(above.replace("\n", " > "))
            above = above.rpartition("\n")[0]
        yield number, [*([id_of[above]] if above else []), *reversed(nodes)]
