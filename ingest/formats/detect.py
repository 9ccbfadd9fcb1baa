"""--format auto. A format needs evidence, and a file with none is refused with a question.

Each test asks what most of the first lines look like, so one bad line doesn't change the answer.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.formats import READERS, TABLES
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import first_characters, head_text
from ooc_ingest.formats.lines.conll_layout import CHUNK_TAG, are_chunk_tags, layout_of
from ooc_ingest.formats.signatures import unread_text
from ooc_ingest.formats.source import Source

_TABLE_OPTIONS = ("column_names", "label_columns", "category", "number", "decimal", "weight", "sequence_by", "sheet")
_LINES = 500
_LINE_CHARACTERS = 2000
_COMMENTS = r"(?:(?://|#)[^\n]*+\s*+|/\*.*?\*/\s*+)*+"
_JSON_OBJECT = re.compile(_COMMENTS + r"""\{\s*+(?:["'][^\n]*["']\s*:|\}|"?[^\n"]*\Z)""", re.DOTALL)
_JSON_ARRAY = re.compile(_COMMENTS + r"\[\s*+(?:[{\[]|\]\s*\Z|\Z)", re.DOTALL)
_PLAIN_JSON = re.compile(r'(\[\s*)?\{\s*("[^\n]*"\s*:|\})')
_LIBSVM = re.compile(
    r"\s*(?:[^\s:|]+,\s+)*+(?:[^\s:|]+\s+)?(?:(?:qid|cost):\S+\s+)*+-?\d+:[^\s|]*(?:\s+\S+:|\s*(?:#|$))"
)
_NAMED_PAIRS = re.compile(r"[^\s:]+(?: +[^\s:]+:[-+.\deE]+)+")
_LABELS_ONLY = re.compile(r"\s*(#.*|[^\s:|]+(,\s+[^\s:|]+)*\s*(#.*)?|\d+\s+\d+\s+\d+\s*)")
_VW = re.compile(r"\s*(?:[^\s|#][^\s|]*\s+)*+\||\s*(?:[^\s|#=]+\s+){0,3}[^\s|#=]+\|[^\s|]*[ \t]+\S")
_CONLL_U = re.compile(r"\d+([-.]\d+)?(\t[^\t]+){9}")
_ATTRIBUTE = re.compile(r".+=.*|.+:[-+.\d][-+.\deE]*|__[BE]OS__")
_PLAIN_ATTRIBUTE = re.compile(r"(?!\w+://)[^\W\d][^\s=]*(?:=.*|:[-+.\d][-+.\deE]*)|__[BE]OS__")
_LABEL_HEADER = re.compile(r"""(^|[,;\t|])\s*"?labels?"?\s*($|[,;\t|])""", re.IGNORECASE)

_DATE_AND_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+,? \d\d?:\d\d")
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan")
_SPACED_CELL = re.compile(r'"(?:[^"\\]|\\.|"")*"|\S+')
_TABLE_SUFFIX = re.compile(r"\.[ct]sv(?:\.\w{2,3})?$", re.IGNORECASE)
_ROWS_SUFFIX = re.compile(
    r"\.(?:[ct]sv|jsonl?|ndjson|parquet|xlsx|svm|libsvm|svmlight|vw|conll\w*|crfsuite|zip|tar|tgz)(?:\.\w{2,3})?$", re.I
)


def is_parquet(source: Source) -> bool:
    return source.kind == "parquet"


def table_format(source: Source, recipe: Recipe) -> str:
    """Which of the table formats a source has, if it is a table."""
    if source.kind in TABLES:
        return source.kind
    head = first_characters(source, recipe.encoding)
    if what := unread_text(head):
        raise DataError(f"{source.name} is {what}.")
    if head[:1] not in "{[/#":
        return "csv"
    return "jsonl" if _JSON_OBJECT.match(head) else "json" if _JSON_ARRAY.match(head) else "csv"


def format_of(source: Source, recipe: Recipe) -> str:
    """The reader for a source. It is the recipe's, but a model of a table or of texts takes any kind of table."""
    if recipe.format in TABLES:
        found = table_format(source, recipe)
        if found == "csv" and recipe.token_columns is not None:  # a model of token lists takes CoNLL too
            lines = _first_lines(first_characters(source, recipe.encoding))
            return (
                found if recipe.column_names or _has_header(lines, recipe, source.name) or "[" in lines[0] else "conll"
            )
        return recipe.format if found == "csv" and recipe.columns is None else found
    if recipe.columns is None or "text" not in READERS[recipe.format].options:
        return recipe.format
    if source.kind in TABLES:
        return source.kind
    head = first_characters(source, recipe.encoding, wait=False)  # an empty line is a row, and wants its answer
    if _PLAIN_JSON.match(head) and f'"{recipe.text[0]}"' in head:
        return table_format(source, recipe)
    lines = _first_lines(head)
    if _names_column(lines[0], recipe.text, source.name):
        return "csv"
    return _listed_format(lines) or recipe.format


def detect_format(source: Source, recipe: Recipe) -> str:
    """The format of a source that is not empty. The flags given count as evidence."""
    table = table_format(source, recipe)
    if table != "csv":
        return table
    text = head_text(source, recipe.encoding).lstrip("\n")
    every = _first_lines(text)
    lines = [line for line in every if line]
    if not lines:
        raise _unclear(source, text, [""])
    if any(getattr(recipe, option) for option in _TABLE_OPTIONS):
        return table
    if _is_published_conll(text, recipe):
        return "conll"
    if recipe.template is not None and not recipe.text:
        return table if recipe.label and not recipe.label.isdigit() and _has_header(lines[:1], recipe) else "conll"
    listed = None if _has_header(lines, recipe) else _listed_format(lines)
    if listed or recipe.text or recipe.label_sep:
        return listed or table
    told = recipe.sequences or recipe.boundaries or ".conll" in source.name.lower()
    if recipe.label is not None:  # a table's column by name, or a CoNLL file's by number or by its CoNLL-U name
        by_number = recipe.label.isdigit() and _column_format(every, told) == "conll"
        return "conll" if by_number or _row_format(lines) == "conll" else "csv"
    if found := _row_format(lines) or _column_format(every, told):
        return found
    if _TABLE_SUFFIX.search(source.name) or _is_spaced_table(lines):
        return table
    raise _unclear(source, text, lines)


def holds_rows(source: Source, recipe: Recipe) -> bool:
    """Whether a file is plainly in a format of rows, and so is not a document."""
    if source.kind or _ROWS_SUFFIX.search(source.name):
        return True
    try:
        head = first_characters(source, recipe.encoding, 1 << 14)
    except DataError:
        return False
    every = _first_lines(head)
    lines = [line for line in every if line]
    if not lines:
        return False
    if _PLAIN_JSON.match(head) or _has_header(lines, recipe) or _listed_format(lines) or _row_format(lines):
        return True
    whole = lines[:-1] if len(head) > 1 << 12 else lines  # the last may be cut short
    for separator in (r"\t", r"[,;](?! )", r"(?<=\d) +(?=[-\d])"):
        counts = Counter(len(re.findall(separator, line)) for line in whole)
        if len(whole) > 2 and counts[0] == 0 and max(counts.values()) >= 0.75 * len(whole):
            return True
    return _column_format(every, told=False) in ("conll", "crfsuite") and len(lines) > 1


def _is_spaced_table(lines: list[str]) -> bool:
    """A header with spaces between its names, one of them `label`. R puts a row's name before its cells."""
    header, *rows = (_SPACED_CELL.findall(line) for line in lines[:50])
    widths = {len(row) - len(header) for row in rows}
    return "label" in (name.strip('"').lower() for name in header) and widths in ({0}, {1})


def _unclear(source: Source, text: str, lines: list[str]) -> UsageError:
    widths = {len(line.split()) for line in lines}
    hint = ""
    if _most(lines, _NAMED_PAIRS.fullmatch):
        hint = " If the rows are a label and name:value pairs, put ` |` after each label, and use --format vw."
    elif len(widths) == 1 and len(lines) > 1 and min(widths) > 1:
        hint = (
            " If it is a table, name its columns with --columns, such as --columns a,b,label. "
            "If it is one sequence of tokens, use --format conll."
        )
    elif source.path is not None and not _most(lines, re.compile(r"[\t:|]").search):
        hint = " If each file is a text and its folder is its class, use --format folders."
    return UsageError(
        f"{source.name}: the format is not clear from the first lines, which start {quoted(text)}. "
        f"Name it with --format: {', '.join(name for name in READERS if name != 'text')}.{hint}"
    )


def _first_lines(text: str) -> list[str]:
    return [line[:_LINE_CHARACTERS].rstrip() for line in text.removesuffix("\n").split("\n", _LINES)[:_LINES]]


def _most(lines: list[str], test: Callable[[str], object], share: float = 0.5) -> bool:
    return bool(lines) and sum(bool(test(line)) for line in lines) >= share * len(lines)


def _names_column(line: str, names: tuple[str, ...], file_name: str) -> bool:
    """Whether the line is a header with one of the names. In a sentence, a space would follow the comma."""
    is_table = bool(_TABLE_SUFFIX.search(file_name))
    cells = [cell.strip(' "' if is_table else '"').casefold() for cell in re.split(r"[,;\t|]", line)]
    return any(name.casefold() in cells for name in names) and (is_table or len(cells) > 1)


def _has_header(lines: list[str], recipe: Recipe, file_name: str = "") -> bool:
    names = ("label", "labels", *recipe.text, *filter(None, [recipe.label]))
    return any(_names_column(line, names, file_name) and "__label__" not in line for line in lines[:5])


def _listed_format(lines: list[str]) -> str | None:
    """One whose line in the list of formats says what its rows look like."""
    lines = [line for line in lines if line]
    return next((name for name, it in READERS.items() if it.line and _most(lines, re.compile(it.line).search)), None)


def _is_published_conll(text: str, recipe: Recipe) -> bool:
    """Whether these are token lines under a header, or with the tag first, and empty lines part their sequences."""
    layout = layout_of(text)
    tokens = sum(map(len, layout.sequences))
    lines = [line for line in _first_lines(text) if line and not line.startswith(("#", "-DOCSTART-"))]
    if layout.width < 2 or not 1 < len(layout.sequences) < tokens or tokens < 0.75 * len(lines):
        return False
    cells = [cell for column in range(layout.width) for cell in layout.column(column)]
    if _most(cells, re.compile(r"[ =]|^\[|.:.").search, 0.2):  # texts, lists or attributes
        return False
    if layout.header:
        has_tags = any(are_chunk_tags(layout.column(column)) for column in range(layout.width))
        return has_tags or recipe.sequences or len(layout.sequences) > 2
    return not recipe.text and (are_chunk_tags(layout.column(0)) or recipe.label == "0")


def _is_under_header(lines: list[str]) -> bool:
    """Whether one of the first lines has only names, and as many as the lines below it have cells."""
    for index, line in enumerate(lines[:5]):
        if _VW.match(line) or re.search(r"^\s*#|:", line):
            continue
        for separator in ",;\t|":
            names = line.split(separator)
            widths = Counter(row.count(separator) + 1 for row in lines[index + 1 :])
            fits = 2 * widths[len(names)] > widths.total() or _LABEL_HEADER.search(line)
            if len(names) > 1 and fits and not any(_NUMBER.fullmatch(name.strip()) for name in names):
                return not (_LIBSVM.match(lines[0]) or _VW.match(lines[0]))
    return False


def _row_format(lines: list[str]) -> str | None:
    if _most([line for line in lines if not line.startswith("#")], _CONLL_U.fullmatch):
        return "conll"
    if _is_under_header(lines):
        return None
    if _most(lines, _VW.match) and not _LABEL_HEADER.search(lines[0]):
        return "vw"
    if _most(lines, _DATE_AND_TIME.search):  # 10:30 would pass for a feature
        return None
    if _most([line for line in lines if not _LABELS_ONLY.fullmatch(line)], _LIBSVM.match):
        return "libsvm"
    return None


def _column_format(every: list[str], told: bool) -> str | None:
    """CRFsuite has the label first, CoNLL has it last, and a table names it in a header.

    Columns alone don't show that there are sequences. Empty lines or tags must, unless we are `told` so.
    """
    lines = [line for line in every if line]
    if any(_LABEL_HEADER.search(line) and re.search(r"[,;\t|]", line) for line in lines[:5]):
        return "csv"
    tabbed = _most(lines, lambda line: "\t" in line)
    kept = [line for line in every if not line.startswith(("# ", "@w", "-DOCSTART-"))]
    cells = [re.split(r"\t+", line) if tabbed and line else line.split() for line in kept]
    rows = [row for row in cells if row]
    if not rows:
        return None
    has_gaps = "" in "\n".join(every).rstrip("\n").split("\n")
    width, count = Counter(map(len, rows)).most_common(1)[0]
    is_regular = width > 1 and count >= 0.75 * len(rows)
    if _most([row[-1] for row in rows if len(row) > 1], _ATTRIBUTE.fullmatch, 0.6):
        named = [cell for row in rows for cell in row[1:]]
        is_plain = _most(named, _PLAIN_ATTRIBUTE.fullmatch) and _most(rows[0][1:], _ATTRIBUTE.fullmatch, 0.1)
        if told or (tabbed and is_plain) or _has_sequences(cells, None):
            return "crfsuite"
        return "csv" if tabbed and is_regular else None
    if not tabbed and _most(lines, re.compile(r"[^\s,;][,;]|[,;][^\s,;]").search, 0.8):
        return "csv"
    if tabbed and not has_gaps:
        return "csv" if is_regular else None
    # Labels repeat more than words do.
    firsts, lasts = len({row[0] for row in rows}), len({row[-1] for row in rows})
    if is_regular and (firsts >= lasts or not tabbed):
        return "conll" if told or _are_tokens(cells, width) else None
    return (
        "crfsuite" if tabbed and not is_regular and firsts <= lasts and (told or _has_sequences(cells, None)) else None
    )


def _has_sequences(cells: list[list[str]], width: int | None) -> bool:
    """Whether an empty line ends some rows. Not a title, and not every row, as in a file with double line ends."""
    fits = [len(row) == width if width else len(row) > 1 for row in cells]
    gaps = [fits[line - 1] and not cells[line] for line in range(1, len(cells))]
    return any(gaps) and any(above and below for above, below in pairwise(fits))


def _are_tokens(cells: list[list[str]], width: int) -> bool:
    rows = [row for row in cells if len(row) == width]
    if _most([row[-1] for row in rows], CHUNK_TAG.fullmatch, 0.8):
        return True
    words, labels = [row[0] for row in rows], [row[-1] for row in rows]
    is_header = any(cell.lower() in ("label", "labels") for cell in rows[0]) or (
        not any(map(_NUMBER.fullmatch, rows[0])) and _most([cell for row in rows for cell in row], _NUMBER.fullmatch)
    )
    measured = any(
        _most(column, lambda cell: _NUMBER.fullmatch(cell) and not cell.isdigit()) for column in (words, labels)
    )
    if is_header or measured or _most(words, lambda word: " " in word):
        return False
    # An empty line at the very end tells little.
    ends_only = not _has_sequences(cells[: max(line for line, row in enumerate(cells) if row)], width)
    return _has_sequences(cells, width) and not (ends_only and _most(words, _NUMBER.fullmatch))
