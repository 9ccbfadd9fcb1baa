"""Numbers as spreadsheets write them: with a decimal point or comma, thousands marks, a currency or a percent sign."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.features.text.characters import pack
from ooc_ingest.formats.numbers import parse_number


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


class Decimals(NamedTuple):
    """How one file writes numbers."""

    mark: str  # point or comma
    settled: bool  # by the file's other numbers or by --decimal; if not, `mark` is only what its delimiter suggests

    @classmethod
    def of(cls, sample: Iterable[str], told: str | None, usual: str) -> Decimals:
        cells = set(filterfalse(str.isdecimal, sample))
        pointed = set(filter(_POINTED.fullmatch, cells))  # most numbers, which need no closer look
        votes = Counter(next(iter(values)) for values in map(readings, cells - pointed) if len(values) == 1)
        votes += Counter(point=len(pointed))
        if votes:
            return cls(max(_SPELLINGS, key=lambda mark: (votes[mark], mark == (told or usual))), True)
        return cls(told or usual, told is not None)

    def parse(self, cells: Sequence[str]) -> np.ndarray:
        """float64: the cells that are plain numbers. The rest are NaN, and are for `parse_odd`."""
        packed = pack(cells)
        data = packed.data
        if self.mark == "comma":
            data = np.frombuffer(bytearray(data).translate(_SWAP_MARKS), np.uint8)
        values = np.empty(len(cells))
        _parse_all(data, packed.offsets, values)
        return values

    def parse_odd(self, cell: str) -> float | None:
        """None if it is no number. NaN if it is one only with the other decimal mark, or could be either of two."""
        values = readings(cell)
        if not values:
            return None
        if self.settled:
            return values.get(self.mark, math.nan)
        return next(iter(values.values())) if len(set(values.values())) == 1 else math.nan


@lean_kernel
def _parse_all(data: np.ndarray, offsets: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = parse_number(data, offsets[i], offsets[i + 1]) if offsets[i] < offsets[i + 1] else np.nan
