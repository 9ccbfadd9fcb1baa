"""One spelling for each label, whatever the format."""

from __future__ import annotations

import re
from decimal import Decimal
from functools import lru_cache

# No leading zeros and no bare exponents: `007` and `1e5` are more often codes than numbers.
_NUMBER = re.compile(r"[+-]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-][0-9]{1,2})?")


@lru_cache(maxsize=1 << 15)
def normal_label(text: str, path_separator: str | None = None) -> str:
    """`1`, `+1`, `1.0` and `1.000e+00` are `1`. A path loses the spaces around its parts, and its empty parts."""
    if path_separator is not None:
        return path_separator.join(path_parts(text, path_separator))
    text = text.strip()
    if not _NUMBER.fullmatch(text):
        return text
    number = Decimal(text)
    if number == number.to_integral_value():
        return f"{number.to_integral_value():f}" if number else "0"
    # `1.10` may be a section that is not `1.1`, so a plain fraction stays as written.
    return f"{number:f}".rstrip("0") if "e" in text.lower() else text.removeprefix("+")


def path_parts(label: str, separator: str) -> list[str]:
    parts = (part.strip() for part in label.split(separator.strip() or separator))
    return [part for part in parts if part]
