"""Text files and CRF++ templates in plain Python. Peers import this too, so it needs only the standard library."""

import gzip
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

CELL = re.compile(r"%x\[(-?\d+),(\d+)\]")
REACH = 4  # the furthest that a template may look from its token
Template = list[tuple[str, list[tuple[int, int]]]]  # a format string and the (row, column) cells that fill it


def read_lines(path: Path) -> list[str]:
    content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return content.decode().removesuffix("\n").split("\n")


def paragraphs(path: Path) -> Iterator[list[str]]:
    """The runs of lines between empty ones."""
    return (list(lines) for filled, lines in groupby(read_lines(path), lambda line: bool(line.strip())) if filled)


def read_template(path: Path) -> Template:
    rules = [line for line in read_lines(path) if line.startswith("U")]
    return [(CELL.sub("{}", rule), [(int(row), int(column)) for row, column in CELL.findall(rule)]) for rule in rules]


BEFORE = tuple(f"_B{row}" for row in range(-REACH, 0))
AFTER = tuple(f"_B+{row + 1}" for row in range(REACH))


def expand(template: Template, lines: list[str]) -> tuple[list[list[str]], list[str]]:
    """Each token's feature names, and its label, for one sentence."""
    *columns, labels = zip(*map(str.split, lines), strict=True)
    padded = [BEFORE + column + AFTER for column in columns]
    by_rule = [
        map(pattern.format, *(padded[column][REACH + row : REACH + row + len(lines)] for row, column in cells))
        for pattern, cells in template
    ]
    return list(map(list, zip(*by_rule, strict=True))), list(labels)
