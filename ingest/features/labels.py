"""One spelling for each label and each category, whatever the format and whatever wrote it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache

from ooc_ingest.features.spelling import PLAIN_TRUTHS_AND_TIMES

# No leading zeros and no bare exponents: `007` and `1e5` are more often codes than numbers.
_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-][0-9]{1,2})?")
_NUMERAL = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.([0-9]+))?")
_DOTTED_CODE = re.compile(r"(?:[A-Za-z]{1,2}[0-9]+|0[0-9]+|[0-9]+\.[0-9]+)(?:\.[0-9]+)+")  # V45.0, 038.9, 1.2.3
_TIME = r"(?P<minute>[0-9]{2}:[0-9]{2})(?::(?P<second>[0-9]{2})(?:\.(?P<fraction>[0-9]{1,9}))?)?"
_ZONE = r" ?(?:Z|UTC|(?P<sign>[-+])(?P<hours>[0-9]{2}):?(?P<minutes>[0-9]{2})?)"
_TIMESTAMP = re.compile(rf"(?P<date>[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}})[T ]{_TIME}(?:{_ZONE})?")
_TIME_OF_DAY = re.compile(r"([0-9]{2}:[0-9]{2}:[0-9]{2})(\.[0-9]{1,9})")
# Among cells joined by NUL, those that may have another spelling.
_RESPELT = re.compile(
    r"\0(T(?:rue|RUE)|F(?:alse|ALSE)|-0|(?:[+.]|[-0-9]++(?:[.:]|[T ][0-9]|[eE][-+]))[^\0]*+)(?![^\0])"
)

TRUTHS = {"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"}


@lru_cache(maxsize=1 << 15)
def normal_label(text: str, path_separator: str | None = None, spelling: int = 2, codes: bool = False) -> str:
    """`1`, `+1`, `1.0` and `1.000e+00` are `1`, unless labels are `codes`.

    From spelling 2, `True` is `true`, and a timestamp is in UTC without the zeros at its end. A path loses the spaces
    around its parts, and its empty parts.
    """
    if path_separator is not None:
        return path_separator.join(path_parts(text, path_separator))
    text = text.strip()
    if codes:
        return text
    if not _NUMBER.fullmatch(text):
        return (
            text if spelling < PLAIN_TRUTHS_AND_TIMES else normal_time(text) if ":" in text else TRUTHS.get(text, text)
        )
    number = Decimal(text)
    if number == number.to_integral_value():
        return f"{number.to_integral_value():f}" if number else "0"
    # `1.10` may be a section that is not `1.1`, so a plain fraction stays as written.
    return f"{number:f}".rstrip("0") if "e" in text.lower() else text.removeprefix("+")


def normal_time(text: str) -> str:
    """`2024-03-04T10:30:00.500+01:00` is `2024-03-04 09:30:00.5`, and midnight is the date alone."""
    if match := _TIME_OF_DAY.fullmatch(text):
        return match[1] + match[2].rstrip("0").rstrip(".")
    if not (match := _TIMESTAMP.fullmatch(text)):
        return text
    moment = f"{match['date']} {match['minute']}:{match['second'] or '00'}"
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        try:
            moment = str(datetime.fromisoformat(moment) - (offset if match["sign"] == "+" else -offset))
        except (ValueError, OverflowError):
            return text
    fraction = (match["fraction"] or "").rstrip("0")
    return f"{moment}.{fraction}" if fraction else moment.removesuffix(" 00:00:00")


def normal_categories(cells: list[str], spelling: int) -> list[str]:
    """Stripped cells as categories, which from spelling 2 are spelt as labels are. Most take no Python step."""
    names = (
        TRUTHS
        if spelling < PLAIN_TRUTHS_AND_TIMES
        else {cell: normal_label(cell) for cell in set(_RESPELT.findall("\0".join(["", *cells])))}
    )
    return list(map(names.get, cells, cells)) if names else cells


def normal_labels(written: list[str], path_separator: str | None, spelling: int, codes: bool) -> list[str]:
    """`normal_label` of each. Most are normal already, and take no Python step."""
    if path_separator is not None:
        return [normal_label(label, path_separator) for label in written]
    labels = list(map(str.strip, written))
    names = {label: normal_label(label, None, spelling, codes) for label in _RESPELT.findall("\0".join(["", *labels]))}
    return list(map(names.get, labels, labels)) if names else labels


def are_codes(cells: Iterable[str]) -> bool:
    """Whether cells such as 250, 250.0 and 250.01 are codes: no one way of printing numbers would give them all."""
    cells = {cell.strip() for cell in cells}
    if any(map(_DOTTED_CODE.fullmatch, cells)):
        return True
    fractions = {match[1] or "" for match in map(_NUMERAL.fullmatch, cells) if match}
    padded = {fraction for fraction in fractions if not fraction or fraction.endswith("0")}
    if not any(fraction.strip("0") for fraction in fractions):
        return False
    # Programs print a fixed number of decimals, or else the fewest, with a whole number as 3 or as 3.0.
    return len(set(map(len, fractions))) > 1 and not (padded <= {""} or padded == {"0"})


def path_parts(label: str, separator: str) -> list[str]:
    parts = (part.strip() for part in label.split(separator.strip() or separator))
    return [part for part in parts if part]
