"""--format auto. Each test asks what most of the first lines look like, so one bad line doesn't change the answer."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.features.recipe import FORMATS, Recipe
from ooc_ingest.formats.decoding import head_text
from ooc_ingest.formats.source import Source

TABLES = ("csv", "jsonl", "parquet")

_LINES = 500
_LINE_CHARACTERS = 2000
_JSON = re.compile(r'\s*(\[\s*)?\{\s*("[^\n]*"\s*:|\})')
_LIBSVM = re.compile(
    r"\s*(?:[^\s:|]+,\s+)*+(?:[^\s:|]+\s+)?(?:(?:qid|cost):\S+\s+)*+-?\d+:[^\s|]*(?:\s+\S+:|\s*(?:#|$))"
)
_LABELS_ONLY = re.compile(r"\s*(#.*|[^\s:|]+(,\s+[^\s:|]+)*\s*(#.*)?|\d+\s+\d+\s+\d+\s*)")
_VW = re.compile(r"\s*(?:[^\s|#][^\s|]*\s+)*+\||\s*(?:[^\s|#=]+\s+){0,3}[^\s|#=]+\|[^\s|]*[ \t]+\S")
_CONLL_U = re.compile(r"\d+([-.]\d+)?(\t[^\t]+){9}")
_ATTRIBUTE = re.compile(r".+=.*|.+:[-+.\d][-+.\deE]*|__[BE]OS__")
_LABEL_HEADER = re.compile(r"""(^|[,;\t|])\s*"?labels?"?\s*($|[,;\t|])""", re.IGNORECASE)


def is_parquet(source: Source) -> bool:
    with source.open(peek=True) as stream:
        return stream.read(5) == b"PAR1\x15"


def table_format(source: Source, encoding: str | None) -> str:
    """Which of the table formats a source has."""
    if is_parquet(source):
        return "parquet"
    return "jsonl" if _JSON.match(head_text(source, encoding)) else "csv"


def detect_format(source: Source, recipe: Recipe) -> str:
    """The format of a source that is not empty. The flags given count as evidence."""
    if recipe.template is not None:
        return "conll"
    table = table_format(source, recipe.encoding)
    if table != "csv" or recipe.text or recipe.category or recipe.decimal or recipe.weight or recipe.label_sep:
        return table
    text = head_text(source, recipe.encoding).strip("\n")
    every = [line[:_LINE_CHARACTERS].rstrip() for line in text.split("\n", _LINES)[:_LINES]]
    lines = [line for line in every if line]
    if recipe.label is not None:  # a table's column by name, or a CoNLL file's by number or by its CoNLL-U name
        by_number = recipe.label.isdigit() and _column_format(lines, len(lines) < len(every)) == "conll"
        return "conll" if by_number or _row_format(lines) == "conll" else "csv"
    if found := _row_format(lines) or _column_format(lines, has_gaps=len(lines) < len(every)):
        return found
    raise UsageError(
        f"{source.name}: the format is not clear from the first lines, which start {quoted(text)}. "
        f"Name it with --format: {', '.join(FORMATS[1:])}."
    )


def _most(lines: list[str], test: Callable[[str], object], share: float = 0.5) -> bool:
    return bool(lines) and sum(bool(test(line)) for line in lines) >= share * len(lines)


def _row_format(lines: list[str]) -> str | None:
    if _most([line for line in lines if not line.startswith("#")], _CONLL_U.fullmatch):
        return "conll"
    if _most(lines, _VW.match) and not _LABEL_HEADER.search(lines[0]):
        return "vw"
    if _most([line for line in lines if not _LABELS_ONLY.fullmatch(line)], _LIBSVM.match):
        return "libsvm"
    return None


def _column_format(lines: list[str], has_gaps: bool) -> str | None:
    """CRFsuite has the label first, CoNLL has it last, and a table names it in a header."""
    if any(_LABEL_HEADER.search(line) and re.search(r"[,;\t|]", line) for line in lines[:5]):
        return "csv"
    tabbed = _most(lines, lambda line: "\t" in line)
    rows = [re.split(r"\t+", line) if tabbed else line.split() for line in lines if not line.startswith(("# ", "@w"))]
    rows = [row for row in rows if row and row[0] != "-DOCSTART-"]
    if not rows:
        return None
    if _most([row[-1] for row in rows if len(row) > 1], _ATTRIBUTE.fullmatch, 0.6):
        return "crfsuite"
    width, count = Counter(map(len, rows)).most_common(1)[0]
    is_regular = width > 1 and count >= 0.75 * len(rows)
    if not tabbed and _most(lines, re.compile(r"[^\s,;][,;]|[,;][^\s,;]").search, 0.8):
        return "csv"
    if tabbed and not has_gaps:
        return "csv" if is_regular else None
    # Labels repeat more than words do.
    firsts, lasts = len({row[0] for row in rows}), len({row[-1] for row in rows})
    if is_regular and (firsts >= lasts or not tabbed):
        return "conll"
    return "crfsuite" if tabbed and not is_regular and firsts <= lasts else None
