"""Users' text, made safe to show."""

import re
import shlex
import sys

# Control characters, line separators, the marks that reorder a line, and bytes that were not UTF-8.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text on one line, with whatever a terminal would act on written as a backslash escape."""
    return _UNSAFE.sub(lambda found: found.group().encode("unicode_escape").decode(), text)


def quoted(text: str | bytes, limit: int = 60) -> str:
    """A user's text for a message: in quotes, cut short, with invisible characters escaped."""
    if isinstance(text, bytes):
        text = text[: 4 * limit + 4].decode(errors="replace")
    return repr(text if len(text) <= limit else text[:limit] + "...")


def shell_words(*words: str) -> str:
    """Arguments as they are typed. Windows' cmd has no single quotes."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w+=:./\\-]+", word) else _double_quoted(word) for word in words)


def _double_quoted(word: str) -> str:
    """Backslashes are doubled only before a quote."""
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'
