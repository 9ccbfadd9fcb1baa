"""What one pass over the input is asked to do, and what it met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ingest.errors import DataError


class ByteRange(NamedTuple):
    """A part of a plain file that holds whole rows or sequences. `split_source` makes them."""

    start: int
    stop: int
    first_line: int


@dataclass
class Reading:
    names: bool = True  # False: batches may come without names
    echo: bool = False  # keep each row's text
    labels_required: bool = True  # False when predicting
    skip_bad: int = 0
    batch_nonzeros: int = 1 << 19
    byte_range: ByteRange | None = None
    on_bytes: Callable[[int], None] | None = None  # called with each further count of bytes read, as stored
    skipped: list[str] = field(default_factory=list)

    def reject(self, source: str, line: int, problem: str) -> None:
        """Note a bad row, which the caller then leaves out, or raise if --skip-bad allows no more.

        `problem` is the cause and the remedy, as sentences.
        """
        message = f"{source}, line {line}: {problem}"
        if len(self.skipped) < self.skip_bad:
            self.skipped.append(message)
        elif self.skip_bad:
            raise DataError(f"{message} That is more bad rows than --skip-bad {self.skip_bad} allows.")
        elif self.labels_required:
            raise DataError(f"{message} To leave out up to N bad rows, ingest with --skip-bad N.")
        else:
            raise DataError(message)


def quoted(text: str | bytes, limit: int = 60) -> str:
    """A user's text for a message: in quotes, cut short, with invisible characters escaped."""
    if isinstance(text, bytes):
        text = text[: 4 * limit + 4].decode(errors="replace")
    return repr(text if len(text) <= limit else text[:limit] + "...")
