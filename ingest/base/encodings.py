"""Byte-order marks."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, if the bytes start with one."""
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)
