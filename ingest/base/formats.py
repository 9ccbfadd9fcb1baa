"""The input formats. A new one is a reader in `ooc_ingest.formats`, and a line here."""

from __future__ import annotations

from typing import NamedTuple


class Format(NamedTuple):
    module: str  # its reader, under ooc_ingest.formats
    options: tuple[str, ...] = ()  # the fields of a recipe that it takes, of those that some formats don't
    line: str | None = None  # a regular expression: --format auto takes a file in which most lines match it
    splits: bool = True  # a part of a file can be read by itself, from the end of a row or a sequence
    sequences: bool = False  # its rows always come in sequences


_TEXT = ("label", "text", "ngrams", "chars")
_COLUMNS = (
    "category",
    "number",
    "decimal",
    "weight",
    "label_sep",
    "column_names",
    "label_columns",
    "id",
    "key",
    "split_by",
)
_TABLE = (*_TEXT, *_COLUMNS, "sequences", "sequence_by", "sheet", "template")

READERS = {
    "libsvm": Format("lines.libsvm", ("sequences",)),
    "conll": Format("lines.conll", ("sequences", "template", "label", "text"), sequences=True),
    "crfsuite": Format("lines.crfsuite", ("sequences",), sequences=True),
    "vw": Format("lines.vw", ("sequences", "id")),
    "fasttext": Format("lines.fasttext", _TEXT, line=r'(?:^"?|[ \t])__label__'),
    "csv": Format("tables.csv", _TABLE),
    "jsonl": Format("tables.json", _TABLE),
    "json": Format("tables.json", _TABLE, splits=False),
    "parquet": Format("tables.parquet", _TABLE, splits=False),
    "xlsx": Format("tables.xlsx", _TABLE, splits=False),
    "folders": Format("folders", (*_TEXT, "id"), splits=False),
    "text": Format("lines.running_text", _TABLE, splits=False),
}
FORMATS = ("auto", *READERS)
# The table formats give the same features, so a model of one takes the others.
TABLES = tuple(name for name, format in READERS.items() if format.module.startswith("tables."))
