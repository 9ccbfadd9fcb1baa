"""How input becomes features. A store and a model carry it, so that appending and predicting repeat it exactly."""

from __future__ import annotations

import codecs
import dataclasses
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.base.formats import FORMATS
from ooc_ingest.base.option import COUNT, Number, check_fields, option
from ooc_ingest.features.labels import normal_label

DECIMALS = ("point", "comma")
MAX_CHARS = 16
SPELLING = 3

_BITS = Number(int, "a whole number from 1 to 62; 18 to 24 is usual", lambda bits: 1 <= bits <= 62)
_INPUT, _TABLES, _STEPS = "input", "tables (the roles of other columns are inferred)", "feature steps"


@dataclass(frozen=True)
class Recipe:
    """The first fields are the flags of `ooc-ingest`; the last are what a reader settles at the first ingest."""

    format: str = option("auto", _INPUT, "default: auto. libsvm covers LSHTC, and csv covers TSV", choices=FORMATS)
    sequences: bool = option(False, _INPUT, "an empty line ends a sequence; in a table, a row is one")
    # The flag names a file, and the recipe holds its text.
    template: str | None = option(None, _INPUT, "a CRF++ or Wapiti template for tokens (default: built in)", "FILE")
    label: str | None = option(
        None, _TABLES, "the column of labels; several are 0/1 columns or a path's levels", "COL", repeats=True
    )
    text: tuple[str, ...] = option((), _TABLES, "a column of text, split into words", "COL", repeats=True)
    category: tuple[str, ...] = option((), _TABLES, "a column of categories, even if numbers", "COL", repeats=True)
    number: tuple[str, ...] = option((), _TABLES, "a column of numbers, even if like ids", "COL", repeats=True)
    decimal: str | None = option(None, _TABLES, "the decimal mark, where a table leaves it open", choices=DECIMALS)
    weight: str | None = option(None, _TABLES, "the column of row weights", "COL")
    label_sep: str | None = option(None, _TABLES, "what stands between a row's labels", "SEP")
    label_path: str | None = option(None, "taxonomy", "labels are paths, such as Home > Garden, and give it", "SEP")
    ngrams: int | None = option(None, _STEPS, "word n-grams up to N (default: by the input's size)", "N", COUNT)
    chars: Any = option(None, _STEPS, "add character n-grams; 2-5 is usual", "MIN-MAX")  # held as a pair
    ignore: tuple[str, ...] = option((), _STEPS, "drop a feature or a table's column", "NAME", repeats=True)
    values: str = option("raw", _STEPS, "default: raw. log is log(1 + v)", choices=("raw", "binary", "log"))
    normalize: str | None = option(None, _STEPS, "scale each row to length 1", choices=("l2",))
    degree: int = option(1, _STEPS, "2 adds the product of each pair of a row's features", None, COUNT, (1, 2))
    bias: bool = option(False, _STEPS, "add a constant feature")
    boundaries: bool = option(False, _STEPS, "add features on a sequence's first and last item")
    hash_bits: int | None = option(None, _STEPS, "fold the features into 2^B columns", "B", _BITS)
    encoding: str | None = option(None, _INPUT, "the input's encoding, such as cp1252 or euc-jp", "NAME")
    id: str | None = option(None, _TABLES, "a column that is no feature, and that ooc-predict carries along", "COL")
    key: str | None = option(None, _TABLES, "a column that names each row; a later row replaces an earlier", "COL")
    split_by: str | None = option(None, _TABLES, "rows with the same value here are held out together", "COL")
    sequence_by: str | None = option(None, _TABLES, "a row is a token, and this column names its sequence", "COL")
    sheet: str | None = option(None, _TABLES, "of a workbook (default: all that have the first one's header)", "NAME")
    all_names: bool = option(False, _STEPS, "keep the name of a feature that only one row has")
    codes: bool = option(False, _INPUT, "keep labels as written, so that 250 and 250.0 are two")
    # The flag's names move to `column_names`. A table's reader then settles this as each column's name and kind.
    columns: Any = option(None, _TABLES, "the names of a table that has no header", "A,B,...")

    spelling: int = SPELLING  # which rules spell words, labels, values and columns. A store keeps those it began with
    positions: bool = False  # a second copy of a text's words, weighted by how early they stand
    punctuation: bool = False  # marks of punctuation are words, unless --ngrams or --chars named the features
    column_names: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ()  # --label, given several times; `label` is then None
    token_columns: int | None = None  # conll: the columns before the label
    multilabel: bool = False  # the format says so, whatever the rows hold
    # Tables: a label cell is a "list" of labels or a 0/1 "vector"; or the labels stand in a list of "objects"; or the
    # label columns are the "levels" of a path.
    label_form: str | None = None
    class_names: tuple[str, ...] = ()  # of the labels 0, 1, 2 and so on, if the first input had them
    time_formats: tuple[tuple[str, str], ...] = ()  # columns of times that are not ISO's, each with its strptime format
    label_width: int | None = None  # the length of those vectors
    delimiter: str | None = None  # of the first table

    def __post_init__(self) -> None:
        # Lists from JSON, TOML and argparse become tuples, and names are composed as all input is.
        if isinstance(self.label, list | tuple):
            labels = tuple(dict.fromkeys(map(str, self.label)))
            object.__setattr__(self, "label", labels[0] if len(labels) == 1 else None)
            object.__setattr__(self, "label_columns", labels if len(labels) > 1 else self.label_columns)
        if self.columns and not isinstance(next(iter(self.columns)), list | tuple):
            object.__setattr__(self, "column_names", self.columns)
            object.__setattr__(self, "columns", None)
        for name in ("label", "id", "key", "split_by", "sequence_by", "sheet"):
            if isinstance(getattr(self, name), int):
                object.__setattr__(self, name, str(getattr(self, name)))
        if isinstance(self.column_names, str):
            object.__setattr__(self, "column_names", [name.strip() for name in self.column_names.split(",")])
        if self.sequence_by:
            object.__setattr__(self, "sequences", True)
        if self.chars is not None:
            object.__setattr__(self, "chars", _lengths(self.chars))
        for name in ("text", "category", "number", "ignore", "column_names", "label_columns", "class_names"):
            given = getattr(self, name) or ()
            items = [given] if isinstance(given, str | int) else given
            object.__setattr__(self, name, tuple(unicodedata.normalize("NFC", str(item)) for item in items))
        if self.columns is not None:
            object.__setattr__(self, "columns", tuple(tuple(column) for column in self.columns))
        object.__setattr__(self, "time_formats", tuple(map(tuple, self.time_formats)))
        self._check()

    def _check(self) -> None:
        check_fields(self)
        for flag, separator in (("--label-sep", self.label_sep), ("--label-path", self.label_path)):
            if separator == "":
                raise UsageError(f"{flag} is empty. Give the text that stands between the parts, in quotes.")
        if self.encoding is not None:
            codec_name(self.encoding)

    @property
    def transitions(self) -> bool:
        """Whether a chain has (label, next label) weights: always, unless a template has no bare `B` line."""
        from ooc_ingest.features.template.syntax import parse_template  # which imports the readers, and so this module

        return self.template is None or parse_template(self.template).transitions

    def label_name(self, written: str) -> str:
        """How a store of this recipe spells a label."""
        return normal_label(written, self.label_path, self.spelling, self.codes)

    def to_json(self) -> dict[str, Any]:
        return {name: _listed(value) for name, value in dataclasses.asdict(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Recipe:
        unknown = sorted(set(fields) - {field.name for field in dataclasses.fields(cls)})
        if unknown:
            raise StorageError(f"The recipe has steps that this version lacks: {', '.join(unknown)}. Upgrade ooc.")
        if fields.get("spelling", 1) > SPELLING:
            raise StorageError("The recipe spells features by rules that this version lacks. Upgrade ooc.")
        return cls(**dict(fields, spelling=fields.get("spelling", 1)))


def _lengths(given: Any) -> tuple[int, int]:
    """--chars, given as `3-5`, `4` or a pair."""
    text = "-".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    if match := re.fullmatch(r"\s*([0-9]{1,3})\s*(?:-\s*([0-9]{1,3})\s*)?", text):
        shortest, longest = int(match[1]), int(match[2] or match[1])
        if 1 <= shortest <= longest <= MAX_CHARS:
            return shortest, longest
    raise UsageError(f"--chars can't be {text!r}. Give MIN-MAX, from 1 to {MAX_CHARS}; 2-5 is usual.")


def codec_name(encoding: str) -> str:
    """Python's own name for a text encoding."""
    try:
        "a".encode(encoding)  # refuses codecs that are not for text, such as base64
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise UsageError(
            f"--encoding {encoding!r} is not known. Use a name such as utf-8, cp1252, latin-1, euc-jp or shift-jis."
        ) from None


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple) else value
