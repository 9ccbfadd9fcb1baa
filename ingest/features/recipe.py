"""How input becomes features. A store and a model carry it, so that appending and predicting repeat it exactly."""

from __future__ import annotations

import codecs
import dataclasses
import unicodedata
from dataclasses import dataclass
from typing import Any

from ooc_ingest.base.errors import StorageError, UsageError

FORMATS = ("auto", "libsvm", "conll", "crfsuite", "vw", "csv", "jsonl", "parquet")
VALUES = ("raw", "binary", "log")
DECIMALS = ("point", "comma")
MAX_HASH_BITS = 62


@dataclass(frozen=True)
class Recipe:
    """The first fields are the flags of `ooc-ingest`; the last are what a reader settles at the first ingest."""

    format: str = "auto"
    sequences: bool = False
    template: str | None = None  # the file's text
    label: str | None = None
    text: tuple[str, ...] = ()
    category: tuple[str, ...] = ()
    decimal: str | None = None
    weight: str | None = None
    label_sep: str | None = None
    label_path: str | None = None
    ngrams: int = 1
    ignore: tuple[str, ...] = ()
    values: str = "raw"
    normalize: str | None = None
    degree: int = 1
    bias: bool = False
    boundaries: bool = False
    hash_bits: int | None = None
    encoding: str | None = None

    columns: tuple[tuple[str, str], ...] | None = None  # tables: each column's name and kind
    token_columns: int | None = None  # conll: the columns before the label
    multilabel: bool = False  # the format says so, whatever the rows hold

    def __post_init__(self) -> None:
        # Lists from JSON, TOML and argparse become tuples, and names are composed as all input is.
        for name in ("text", "category", "ignore"):
            given = getattr(self, name) or ()
            items = [given] if isinstance(given, str | int) else given
            object.__setattr__(self, name, tuple(unicodedata.normalize("NFC", str(item)) for item in items))
        if self.columns is not None:
            object.__setattr__(self, "columns", tuple(tuple(column) for column in self.columns))
        self._check()

    def _check(self) -> None:
        for flag, value, choices in (
            ("--values", self.values, VALUES),
            ("--normalize", self.normalize or "l2", ("l2",)),
            ("--decimal", self.decimal or "point", DECIMALS),
            ("--degree", self.degree, (1, 2)),
        ):
            if value not in choices:
                raise UsageError(f"{flag} can't be {value!r}. Use {' or '.join(map(str, choices))}.")
        if self.ngrams < 1:
            raise UsageError(f"--ngrams can't be {self.ngrams}. Use 1 for words, 2 for words and pairs, and so on.")
        if self.hash_bits is not None and not 1 <= self.hash_bits <= MAX_HASH_BITS:
            raise UsageError(f"--hash-bits can't be {self.hash_bits}. Use 1 to {MAX_HASH_BITS}; 18 to 24 is usual.")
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

    def to_json(self) -> dict[str, Any]:
        return {name: _listed(value) for name, value in dataclasses.asdict(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Recipe:
        unknown = sorted(set(fields) - {field.name for field in dataclasses.fields(cls)})
        if unknown:
            raise StorageError(f"The recipe has steps that this version lacks: {', '.join(unknown)}. Upgrade ooc.")
        return cls(**fields)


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
