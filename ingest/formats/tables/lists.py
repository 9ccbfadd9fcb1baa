"""Lists that were printed into a cell, by Python, numpy, JSON, Postgres, Spark or R."""

from __future__ import annotations

import ast
import json
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

_LONGEST_LITERAL = 1 << 16  # Python's parser takes a few hundred bytes a character
_MOST_ITEMS = 250_000
_CLOSING = {"[": "]", "{": "}", "(": ")"}
_CALL = re.compile(
    r"(?:array|frozenset)\((.*?)(?:,\s*dtype=[^,()]*)?\)|(?:c|list|\w*Array|ArraySeq)\((.*)\)", re.DOTALL
)
_EMPTY = ("set()", "frozenset()", "character(0)")
_STARTS = ("[", "{", "(", "array(", "c(", "list(", "WrappedArray(", "ArraySeq(", "frozenset(", *_EMPTY)
_ITEM = re.compile(
    r"""\s*+(?:(?:np\.str_\(|u)?('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")\)?(?:\s*+(?:,|\Z)|\s++(?=['"]))"""
    r"""|([^,\[\]{}'"][^,\[\]{}]*+)(?:,|\Z))""",
    re.DOTALL,
)
_QUOTED_START = re.compile(r"""\s*(?:[a-z]+\()?[\[{(]?\s*(?:u|np\.str_\()?(?<=[\[{(u ])['"]""")
_GUID = re.compile(r"\{[-0-9a-fA-F]{36}\}")
_SCALAR = re.compile(r"np\.\w+\((.*)\)|np\.(True|False)_")
_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(\.[0-9]*)?([eE][-+]?[0-9]+)?")
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)", re.DOTALL)
_WORDS = {"True": True, "False": False, "true": True, "false": False} | dict.fromkeys(("None", "NULL", "null", "nan"))
_DECODERS = {True: json.JSONDecoder(strict=False), False: json.JSONDecoder(strict=False, parse_float=str)}

UNREADABLE = "starts as a list does, but is not a whole one. Save it in full, as JSON"


def parse_nested(cell: str, numbers: bool = True) -> Any:
    """The list or dict that a cell spells, or None. Without `numbers`, those in a list may stay as written."""
    cell = cell.strip()
    if not cell.startswith(_STARTS) or (len(cell) > _MOST_ITEMS and sum(map(cell.count, ",[{ ")) > 2 * _MOST_ITEMS):
        return None
    if cell in _EMPTY:
        return []
    if call := _CALL.fullmatch(cell):
        cell = call[1] or f"[{call[2]}]"
    if len(cell) < 2 or _CLOSING.get(cell[0]) != cell[-1]:
        return None
    with suppress(ValueError, RecursionError):
        return _DECODERS[numbers].decode(cell) or []
    items = _items(cell[1:-1].strip(), numbers)
    if items is not None:
        # Round brackets are as often prose, as in `(none)` or `(Paris, France)`.
        is_tuple = cell[1:2] in "'\")" or ("," in cell and _NUMBER.fullmatch(cell[1:].partition(",")[0]))
        return items if cell[0] != "(" or is_tuple else None
    return _literal(cell) if len(cell) <= _LONGEST_LITERAL else None


def is_quoted_list(cell: str) -> bool:
    """Whether it is a list of strings in quotes, which no label or category looks like by chance."""
    return bool(_QUOTED_START.match(cell)) and isinstance(parse_nested(cell), list)


def are_nested(cells: Iterable[str]) -> bool:
    """Whether a column's filled cells are lists or dicts. One word in square brackets, as `[none]`, shows nothing."""
    shown = False
    for cell in cells:
        value = parse_nested(cell)
        if value is None:
            return False
        shown = shown or not isinstance(value, list) or len(value) != 1 or value[0] != cell.strip()[1:-1].strip()
        shown = shown or (cell.strip()[0] == "{" and not _GUID.fullmatch(cell.strip()))
    return shown


def spark_vector(value: Mapping[Any, Any]) -> Iterable[tuple[Any, Any]] | None:
    """The positions and values of a vector as Spark ML stores it, if that is what this is."""
    if (
        "values" not in value
        or value.get("type") not in (0, 1)
        or not set(value) <= {"type", "size", "indices", "values"}
    ):
        return None
    positions, values = value.get("indices"), value["values"]
    with suppress(TypeError):
        if value["type"] == 1 and positions is None and not isinstance(values, str):
            return list(enumerate(values))
        if value["type"] == 0 and len(positions) == len(values):  # type: ignore[arg-type]
            return list(zip(positions, values, strict=True))  # type: ignore[arg-type]
    return None


def _items(body: str, numbers: bool) -> list[Any] | None:
    items: list[Any] = []
    parts = body.split()
    if "," not in body and all(part in _WORDS or part == "..." or _NUMBER.fullmatch(part) for part in parts):
        return None if "..." in parts else [_bare(part, numbers) for part in parts]  # numpy's spaces, and its elision
    at = 0
    while at < len(body):
        match = _ITEM.match(body, at)
        if match is None or (match[2] or "").strip() == "...":
            return None
        items.append(_ESCAPE.sub(_unescaped, match[1][1:-1]) if match[1] else _bare(match[2].strip(), numbers))
        at = match.end()
    return items


def _bare(item: str, numbers: bool) -> Any:
    if scalar := _SCALAR.fullmatch(item):
        item = scalar[1] or scalar[2] or ""
    if numbers and (number := _NUMBER.fullmatch(item)):
        return float(item) if number[1] or number[2] else int(item)
    return _WORDS.get(item, item)


def _unescaped(match: re.Match[str]) -> str:
    code = match[1]
    if len(code) == 1:
        return {"n": "\n", "t": "\t", "r": "\r"}.get(code, code)
    return chr(min(int(code[1:], 16), sys.maxunicode))


def _literal(cell: str) -> Any:
    try:
        value = ast.literal_eval(cell)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError, OverflowError):
        return None
    if isinstance(value, tuple) and list(map(type, value)) == [int, list, list]:  # how Spark prints a sparse vector
        return {"type": 0, "size": value[0], "indices": value[1], "values": value[2]}
    return value if isinstance(value, dict | list) and "..." not in cell else None
