"""CRF++ and Wapiti feature templates: their syntax, and the template that serves when none is given."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted

MAX_REACH = 100
MAX_LINES = 10_000
MAX_CHARACTERS, MAX_LINE_CHARACTERS = 500_000, 10_000

_MACRO = re.compile(
    r"""%(?P<command>[xtmsXTM]) \[ \s*(?P<absolute>@?) \s*(?P<row>[+-]?[0-9]{1,9}) \s*,\s* (?P<column>[0-9]{1,9}) \s*
    (?: ,\s* "(?P<regex>(?:[^"\\]|\\.)*)" \s* )? \]""",
    re.VERBOSE,
)
_LITERAL = re.compile(r"(?:[^%#]|(?<!\s)#)+")
_ATOM = re.compile(r"(\\.|[^*?\\])([*?]?)")


class Regex(NamedTuple):
    """One of Wapiti's regular expressions: a row of characters or classes, each followed by `*`, `?` or nothing."""

    atoms: tuple[tuple[str, str], ...]
    at_start: bool
    at_end: bool


class View(NamedTuple):
    """What a macro makes of a token."""

    command: str  # x: itself; t: whether the regex matches; m: the match; s: its shape
    regex: Regex | None
    lower: bool


class Macro(NamedTuple):
    row: int
    column: int
    absolute: bool  # the row counts from the sequence's start (1) or end (-1)
    view: View


class Line(NamedTuple):
    number: int
    parts: tuple[str | Macro, ...]
    on_label: bool
    on_pair: bool


class Template(NamedTuple):
    lines: tuple[Line, ...]
    transitions: bool

    def macros(self) -> Iterator[tuple[Line, Macro]]:
        return ((line, part) for line in self.lines for part in line.parts if isinstance(part, Macro))

    @property
    def columns(self) -> list[int]:
        return sorted({macro.column for _, macro in self.macros()})

    @property
    def features_per_item(self) -> int:
        return sum(line.on_label + line.on_pair for line in self.lines)


@lru_cache(maxsize=8)
def parse_template(text: str) -> Template:
    if len(text) > MAX_CHARACTERS:
        raise DataError(f"The template has more than the limit of {MAX_CHARACTERS:,} characters. Check the path.")
    lines, transitions = [], False
    for number, written in enumerate(re.split(r"\r\n?|\n", text.removeprefix("\ufeff")), 1):
        written = written.strip()
        if not written or written.startswith("#"):
            continue
        try:
            kind = written[0].lower()
            if kind not in "ub*":
                raise ValueError(f"{quoted(written)} doesn't start with U, B or *. Put # before a comment")
            if len(written) > MAX_LINE_CHARACTERS:
                raise ValueError(f"it is over the limit of {MAX_LINE_CHARACTERS:,} characters. Give a feature a line")
            parts = _parts(written)
        except ValueError as error:
            raise DataError(f"The template, line {number}: {error}.") from None
        observes = any(isinstance(part, Macro) for part in parts)
        transitions |= kind != "u" and not observes
        if observes or kind != "b":
            lines.append(Line(number, parts, on_label=kind != "b", on_pair=kind != "u" and observes))
    if not lines and not transitions:
        raise DataError("The template has no features. Add lines such as U00:%x[0,0], or leave --template out.")
    if len(lines) > MAX_LINES:
        raise DataError(f"The template has more than the limit of {MAX_LINES:,} lines. Check the path.")
    return Template(tuple(lines), transitions)


def _parts(line: str) -> tuple[str | Macro, ...]:
    parts: list[str | Macro] = []
    at = 0
    while at < len(line):
        if match := _LITERAL.match(line, at):
            parts.append(match[0])
        elif match := _MACRO.match(line, at):
            parts.append(_macro(match))
        elif line[at] == "#":
            parts[-1:] = filter(None, [str(parts[-1]).rstrip()])
            break
        elif line[at + 2 : at + 4] == "[*":
            raise ValueError("indirect rows, as in %x[*1,0], are not supported. Put that token in a column of its own")
        else:
            raise ValueError(
                f'{quoted(line[at:])} is not a macro. Write %x[row,column], %X[row,column], %t[row,column,"regex"], '
                '%m[row,column,"regex"] or %s[row,column]'
            )
        at = match.end()
    return tuple(parts)


def _macro(match: re.Match[str]) -> Macro:
    command, row = match["command"].lower(), int(match["row"])
    if (command in "tm") != (match["regex"] is not None):
        raise ValueError(f'{quoted(match[0])} is wrong: %t and %m end with ,"regex"] and the other macros don\'t')
    if abs(row) > MAX_REACH:
        raise ValueError(f"{quoted(match[0])} reaches too far. Keep the row between -{MAX_REACH} and {MAX_REACH}")
    regex = None if match["regex"] is None else _regex(match["regex"])
    return Macro(row, int(match["column"]), bool(match["absolute"]), View(command, regex, match["command"].isupper()))


def _regex(text: str) -> Regex:
    at_start = text.startswith("^")
    atoms, at = [], int(at_start)
    while at < len(text) and text[at:] != "$":
        match = _ATOM.match(text, at)
        if match is None:
            raise ValueError(f"in {quoted(text)}, {text[at]} has nothing to repeat. Write \\{text[at]} to match it")
        atoms.append((match[1], match[2]))
        at = match.end()
    return Regex(tuple(atoms), at_start, at < len(text))


def builtin_template(word: int, further: Iterable[int]) -> str:
    """A window of words, affixes and shapes from one column, and a window over each of the others."""

    def window(name: str, command: str, column: int, *rows: int) -> str:
        macros = "/".join(f"%{command}[{row},{column}]" for row in rows)
        return f"U:{name}[{','.join(map(str, rows))}]={macros}"

    singles = [(row,) for row in range(-2, 3)]
    pairs = [(row, row + 1) for row in range(-2, 2)]
    triples = [(row, row + 1, row + 2) for row in range(-2, 1)]
    lines = ["U:bias", window("form", "x", word, 0)]
    lines += [window("word", "X", word, *rows) for rows in singles + pairs[1:3]]
    lines += [f'U:prefix{size}=%M[0,{word},"^{".?" * size}"]' for size in (1, 2, 3)]
    lines += [f'U:suffix{size}=%M[0,{word},"{".?" * size}$"]' for size in (1, 2, 3, 4)]
    lines += [window("shape", "s", word, *rows) for rows in [*singles[1:4], triples[1]]]
    for column in further:
        lines += [window(f"column{column}", "x", column, *rows) for rows in singles + pairs + triples]
        lines.append(f"U:word/column{column}=%X[0,{word}]/%x[0,{column}]")
    return "\n".join([*lines, "B", ""])
