"""Users' text, made safe to show."""

import re

# Control characters, line separators, the marks that reorder a line, and bytes that were not UTF-8.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text on one line, with whatever a terminal would act on written as a backslash escape."""
    return _UNSAFE.sub(lambda found: found.group().encode("unicode_escape").decode(), text)
