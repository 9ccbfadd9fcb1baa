"""What each column of a table is for, as the recipe has it, matched to a file's header."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.families import HASH_BITS, TEXT_KINDS, families_of
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import clean

# The kinds. In a MIXED column each cell is a number or a category by itself. A FLAG is one of several 0/1 labels.
TEXT, NUMBER, CATEGORY, MIXED = "text", "number", "category", "mixed"
LABEL, FLAG, WEIGHT, IGNORED = "label", "0/1 label", "weight", "ignored"
# The forms, which a recipe stores in place of their kind. A DATE is one category, and a TIME is several.
# In a LIST or NESTED column, a string may spell a list or a dict.
CODE, DATE, TIME, LIST, NESTED = "code", "date", "time", "list", "nested"
_KIND_OF_FORM = {CODE: CATEGORY, DATE: CATEGORY, TIME: CATEGORY, LIST: CATEGORY, NESTED: MIXED}

SAMPLE_ROWS, SAMPLE_BYTES = 1000, 1 << 19
# The first ingest looks further, since only many rows tell a column of many customers from one that names each row.
SETTLING_ROWS, SETTLING_BYTES = 10_000, 1 << 20
_SAMPLE_CELLS = 200_000
# In a column of numbers these are not faults. They stay text, as categories such as `price=NA`.
PLACEHOLDERS = frozenset(("na", "n/a", "#n/a", "n.a.", "null", "none", "nil", "missing", "?", "-", "--", ".", "\\n"))
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
ANY_KEYS = ("jsonl", "json")  # formats in which any row may bring a new column


class Column(NamedTuple):
    name: str  # as features spell it
    kind: str
    form: str | None = None


def is_ingest(reading: Reading) -> bool:
    """Prediction and evaluation use no weights, so their input needs none."""
    return reading.labels_required and reading.names


def sample_size(recipe: Recipe) -> tuple[int, int]:
    """The most rows and bytes of a file to look at."""
    return (SETTLING_ROWS, SETTLING_BYTES) if recipe.columns is None else (SAMPLE_ROWS, SAMPLE_BYTES)


def sample_rows(recipe: Recipe, columns: int) -> int:
    """How many rows of a typed table to look at."""
    most = SETTLING_ROWS if recipe.columns is None else 100
    return min(most, _SAMPLE_CELLS // max(columns, 1) + 20)


def folded(name: str) -> str:
    return " ".join(clean(name).casefold().split())


def named_columns(recipe: Recipe) -> dict[str, str]:
    """The kind of every column that the recipe mentions."""
    kinds = {name: _KIND_OF_FORM.get(kind, kind) for name, kind in recipe.columns or ()}
    flagged = (*kinds, *recipe.label_columns)
    usual_label = ["label"] * ("label" not in map(folded, flagged) and not recipe.label_columns)
    for kind, flag, names in (
        (CATEGORY, "--category", recipe.category),
        (NUMBER, "--number", recipe.number),
        (TEXT, "--text", recipe.text),
        (WEIGHT, "--weight", [recipe.weight] if recipe.weight else []),
        (LABEL, "--label", [recipe.label] if recipe.label else usual_label),
        (FLAG, "--label", recipe.label_columns),
        (IGNORED, "--key", [recipe.key] if recipe.key else []),
        (IGNORED, "--split-by", [recipe.split_by] if recipe.split_by else []),
        (IGNORED, "--sequence-by", [recipe.sequence_by] if recipe.sequence_by else []),
        (IGNORED, "--id", [recipe.id] if recipe.id else []),
        (IGNORED, "--ignore", recipe.ignore),
    ):
        for name in map(clean, names):
            overrules = flag == "--ignore" and kinds.get(name) not in (LABEL, FLAG, WEIGHT)
            if kinds.setdefault(name, kind) != kind and not overrules:
                raise UsageError(
                    f"{flag} names {quoted(name)}, which is already a {kinds[name]} column. Give it one use."
                )
            kinds[name] = kind
    return kinds


@lru_cache(maxsize=8)
def column_families(recipe: Recipe) -> dict[str, int]:
    """The first key of the family of each column of numbers or categories."""
    families = families_of(recipe).values()
    return {family.column: family.first_key for family in families if family.kind not in TEXT_KINDS}


def category_key(recipe: Recipe, column: str, cell: str) -> int:
    """The key of the feature `column=cell`, for a cell in its normal spelling."""
    return in_family(key_of(f"{column}={cell}"), column_families(recipe).get(column))


def in_family(key: int, first_key: int | None) -> int:
    return key if first_key is None else first_key + key % (1 << HASH_BITS)


class Schema:
    """A recipe's columns as one input spells them. Letter case counts only where it tells two columns apart.

    `partition` has the columns that the input's folders give. Those in `index` are left out, unless the recipe names
    them.
    """

    def __init__(
        self,
        recipe: Recipe,
        header: Iterable[str],
        source: str,
        partition: Mapping[str, str] | None = None,
        index: Collection[str] = (),
    ) -> None:
        self.recipe, self.source = recipe, source
        self.families = column_families(recipe)
        self.header = list(header)
        own = set(map(folded, self.header)) if partition else ()
        self.partition = {name: value for name, value in (partition or {}).items() if folded(name) not in own}
        self.header += self.partition
        self.carried: dict[str, str] = {}  # the input's spelling of each column that the reading wants as written
        forms = {name: kind for name, kind in recipe.columns or () if kind in _KIND_OF_FORM}
        self._named = named_columns(recipe)
        self._known = {name: Column(name, kind, forms.get(name)) for name, kind in self._named.items()}
        present = self._present = set(self.header)
        absent = {folded(name): column for name, column in self._known.items() if name not in present}
        for name in self.header if absent else ():
            if name not in self._known and folded(name) in absent:
                self._known[name] = absent.pop(folded(name))
        self._known = {name: Column(name, IGNORED) for name in index} | self._known
        self._other = IGNORED if recipe.sequences else MIXED

    def __getitem__(self, name: str) -> Column:
        return self._known.get(name) or Column(name, self._other)

    def take_as_feature(self, name: str) -> None:
        """Give a column that only looks like the label's the role that any other new column has."""
        if self._named.get(name) == LABEL:
            self._known = {written: column for written, column in self._known.items() if column.name != name}

    def needs_sample(self, name: str) -> bool:
        """Whether the first cells of a typed column can change how it is read, or raise a doubt."""
        column = self[name]
        if self.recipe.columns is None:
            return column.kind != IGNORED
        return name not in self._known or column.kind == LABEL or column.form in (DATE, TIME, NESTED)

    def _is_part(self, name: str) -> bool:
        """Whether it is a key inside a nested column, which some rows have and others lack."""
        return "." in name and name.partition(".")[0] in self._present

    def lacks(self, name: str, flag: str, header: Sequence[str] | None = None) -> str:
        """The message for a missing column."""
        header = self.header if header is None else header
        found = ", ".join(quoted(name, 30) for name in header[:12]) + ", ..." * (len(header) > 12)
        remedy = "Give the columns that the first input had."
        if self.recipe.columns is None or flag in ("id", "keep"):
            remedy = f"Name one of them with --{flag}."
            may_lack_header = self.recipe.format in ("csv", "xlsx") and not self.recipe.column_names
            if may_lack_header and self.recipe.columns is None and self._present.isdisjoint(self._named):
                remedy += " If the table has no header, name its columns with --columns A,B,..."
        has, it = ("have", "they") if self.source == "the rows" else ("has", "it")
        return f"{self.source} {has} no column {quoted(name)}; {it} {has} {found or 'none'}. {remedy}"

    def require(self, kinds: Collection[str], error: type[Exception] = DataError) -> None:
        """Refuse a header that lacks one of the recipe's columns of these kinds."""
        present = {self[name].name for name in self.header}
        for name, kind in self._named.items():
            optional = kind in (NUMBER, CATEGORY, MIXED) and self._is_part(name)
            if kind in kinds and name not in present and not optional:
                raise error(self.lacks(name, LABEL if kind == FLAG else kind))

    def check(self, reading: Reading, fixed: bool, labelled: bool = True) -> None:
        """Before reading. With `fixed` columns, all rows have the header's; otherwise any row may lack any."""
        ingesting, needs_labels = is_ingest(reading), reading.labels_required and labelled
        self.find_carried(reading, self.header)
        if not fixed:
            for kind in [TEXT] + [FLAG] * needs_labels:
                if self.header and not any(self[name].kind == kind for name in self.header):
                    self.require([kind])
            return
        settled = self.recipe.format not in ANY_KEYS
        self.require([LABEL, FLAG] * needs_labels + [WEIGHT] * ingesting + [TEXT] + [NUMBER, CATEGORY, MIXED] * settled)
        new = [name for name in self.header if name not in self._known and not self._is_part(name)]
        if new and self.recipe.normalize and settled and not self.recipe.sequences:
            # A column that the model never saw, such as an id, would change the row's length and so every value.
            if ingesting:
                raise DataError(
                    f"{self.source} has a column {quoted(new[0])} that the first input lacked, which --normalize "
                    "doesn't allow. Remove the column, or start a new store."
                )
            self._known.update((name, Column(name, IGNORED)) for name in new)

    def spelt(self, name: str, header: Sequence[str]) -> str | None:
        """The header's spelling of a name."""
        return name if name in header else next((other for other in header if folded(other) == folded(name)), None)

    def find_carried(self, reading: Reading, header: Sequence[str]) -> None:
        """Find the columns that the reading wants as written. Such a column is a feature only if it was in training."""
        flags = {self.recipe.split_by: "split-by", self.recipe.key: "key", self.recipe.sequence_by: "sequence-by"}
        for name in dict.fromkeys([*reading.carried, *filter(None, [self.recipe.sequence_by, reading.id])]):
            if (spelt := self.spelt(name, header)) is not None:
                self._known.setdefault(spelt, Column(spelt, IGNORED))
                self.carried[name] = spelt
            elif not header:  # only empty rows so far
                self.carried[name] = name
            elif name in (*reading.carried, self.recipe.sequence_by):
                raise UsageError(self.lacks(name, flags.get(name, "keep"), header))
            elif name != self.recipe.id:
                raise UsageError(self.lacks(name, "id", header))
            else:
                reading.warn(f"there is no column {quoted(name)} in {self.source}, so its rows have no id.")

    @property
    def carried_columns(self) -> list[str]:
        """The carried columns that the rows hold, as the input spells them."""
        return [name for name in dict.fromkeys(self.carried.values()) if name not in self.partition]


def check_header(header: Sequence[str], place: str) -> None:
    seen = set()
    for name in filter(None, header):
        if name in seen:
            raise DataError(f"{place}: two columns are named {quoted(name)}. Rename one.")
        seen.add(name)
