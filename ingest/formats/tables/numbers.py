"""Numbers as spreadsheets write them: with a decimal point or comma, thousands marks, a currency or a percent sign."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.tables.cells import Spans
from ooc_ingest.formats.tables.kernels import parse_numbers


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{thousands} '’\xa0\u202f])(?:[0-9]{{2,3}}(?P=mark))*[0-9]{{3}}"
    return re.compile(
        rf"(?:[$€£¥]\s?(?=[-−]))?(?P<sign>[-+−]?)[$€£¥]?\s?(?P<whole>{grouped}|[0-9]+|(?=[{decimal}][0-9]))"
        rf"(?:[{decimal}](?P<fraction>[0-9]*))?(?P<exponent>[eE][-+]?[0-9]+)?\s?(?P<unit>[$€£¥%]?)"
    )


_SPELLINGS = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}
_SWAP_MARKS = bytes.maketrans(b",.", b".,")
_LONGEST = 400
_POINTED = re.compile(r"-?[0-9]{1,20}\.(?:[0-9]{1,2}|[0-9]{4,20})")


def readings(cell: str) -> dict[str, float]:
    """The cell's value with a decimal point and with a decimal comma, as far as it is a number that way."""
    values = {}
    for mark, spelling in _SPELLINGS.items():
        if len(cell) <= _LONGEST and (match := spelling.fullmatch(cell)):
            whole = "".join(filter(str.isdigit, match["whole"]))
            value = float(f"0{whole}.{match['fraction'] or ''}{match['exponent'] or ''}")
            values[mark] = (-value if match["sign"] in ("-", "−") else value) / (100 if match["unit"] == "%" else 1)
    return values


def usual_mark(delimiter: str) -> str:
    return "comma" if delimiter == ";" else "point"


def shown_mark(sample: Iterable[str], usual: str) -> str | None:
    """The decimal mark of most cells that are numbers with only one of the two, if there are such cells."""
    cells = set(filterfalse(str.isdecimal, map(str.strip, sample)))
    pointed = set(filter(_POINTED.fullmatch, cells))  # most numbers, which need no closer look
    votes = Counter(next(iter(values)) for values in map(readings, cells - pointed) if len(values) == 1)
    votes += Counter(point=len(pointed))
    return max(_SPELLINGS, key=lambda mark: (votes[mark], mark == usual)) if votes else None


class Decimals(NamedTuple):
    """How one input writes numbers."""

    mark: str  # point or comma
    settled: bool  # by the file's other numbers or by the recipe; if not, `mark` is only what its delimiter suggests
    strict: bool = True  # once it is settled, a number with the other mark is a fault
    disputed: bool = False  # the recipe has one mark and the file suggests the other

    @classmethod
    def for_file(cls, sample: Iterable[str], recipe: Recipe, delimiter: str) -> Decimals:
        """A file with another delimiter than the first input's is another program's, and may have its own mark."""
        usual = usual_mark(delimiter)
        shown = shown_mark(sample, recipe.decimal or usual)
        if recipe.decimal and recipe.delimiter:
            is_alike = delimiter == recipe.delimiter
            suggested = shown if is_alike else usual if shown is None and delimiter in (",", ";") else None
            if suggested not in (None, recipe.decimal):
                return cls(suggested or usual, settled=False, disputed=True)
        return cls(shown or recipe.decimal or usual, settled=bool(shown or recipe.decimal))

    @classmethod
    def for_types(cls, recorded: str | None) -> Decimals:
        """For the strings of an input that has types."""
        return cls(recorded or "point", settled=recorded is not None, strict=False)

    def parse(self, cells: Spans) -> np.ndarray:
        """float64: the cells that are plain numbers. The rest are NaN, and are for `parse_odd`."""
        if self.mark == "comma":
            packed = cells.packed()
            data = np.frombuffer(packed.data.tobytes().translate(_SWAP_MARKS), np.uint8)
            cells = Spans(data, packed.offsets[:-1], packed.offsets[1:])
        values = np.empty(len(cells))
        parse_numbers(*cells.arrays(), values)
        if self.disputed:
            long = np.flatnonzero(cells.lengths > 4)
            values[long[cells.data[cells.stops[long] - 4] == ord(".")]] = np.nan
        return values

    def parse_odd(self, cell: str) -> float | str | None:
        """The cell's value, or why it can't be told. None if it is no number with either mark."""
        values = readings(cell)
        if not values:
            return None
        if self.settled and self.mark in values:
            return values[self.mark]
        if self.settled and self.strict:
            return f"is no number with a decimal {self.mark}. Write all numbers alike"
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if self.disputed:
            return "could be either of two numbers, as the first input had the other decimal mark. Write them alike"
        return (
            "has a decimal or a thousands mark. Write it with no thousands mark, or ingest with --decimal point|comma"
        )
