"""Sizes in bytes as people write them. K, M, G and T are powers of 1024."""

import re

from ooc_ingest.base.errors import UsageError

KB = 1 << 10
MB = 1 << 20
GB = 1 << 30

_PREFIXES = "KMGT"
_SIZE = re.compile(r"(\d{1,18}(?:\.\d*)?|\.\d+)\s*(?:([KMGT])(?:I?B)?|B?)")


def parse_size(size: str | int) -> int:
    """Bytes from `512MB`, `2G`, `1.5GiB` or a plain number."""
    match = _SIZE.fullmatch(str(size).strip().upper())
    if match:
        number, prefix = match.groups()
        count = int(float(number) * (KB ** (_PREFIXES.index(prefix) + 1) if prefix else 1))
        if count > 0:
            return count
    raise UsageError(f"{size!r} is not a size. Write a positive one, such as 512MB, 2G or 1.5GiB.")


def format_size(count: float) -> str:
    """`512MB` or `1.5GB`: rounded for reading, in a form that `parse_size` takes."""
    unit = "B"
    for prefix in _PREFIXES:
        if count < KB:
            break
        count, unit = count / KB, prefix + "B"
    return (f"{count:.0f}" if count >= 100 else f"{count:.1f}".removesuffix(".0")) + unit
