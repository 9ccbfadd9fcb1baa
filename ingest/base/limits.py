"""Sizes past which input is refused. They are far above real use, and keep one row from breaking the memory cap."""

from __future__ import annotations

from typing import Any, NamedTuple

MAX_LINE_BYTES = 16 << 20
MAX_SEQUENCE_BYTES = 32 << 20
MAX_SEQUENCE_ITEMS = 1_000_000
MAX_NONZEROS = 1 << 23  # in one row or one sequence, after every step
MAX_NAME_BYTES = 64 << 20  # the feature names of one row or one sequence
MAX_FEATURES = 1_500_000  # the different ones in one row or one sequence
MAX_ROW_LABELS = 100_000
MAX_PAIRED_FEATURES = 1200  # in one row under --degree 2: 719,400 pairs
MAX_TAXONOMY_DEPTH = 1000
MAX_TAXONOMY_NODES = 1_000_000
MAX_TAXONOMY_LINKS = 1_000_000  # to parents other than the first
MAX_ARCHIVE_FILES = 100_000
MAX_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO = 1 << 30, 200  # an archive may unpack to either
MAX_DOCUMENTS = 500_000  # in class folders
MAX_TAXONOMY_LINE = 256 << 10


_ROW_FILE_BYTES = 6 << 10
_LEAST_MB, _FULL_MB = 170, 512  # the interpreter with its kernels, and what the limits on a row need in full


class RowLimits(NamedTuple):
    """The limits on one row or sequence. Under 512MB they are cut to one, two or three quarters."""

    line_bytes: int = MAX_LINE_BYTES
    sequence_bytes: int = MAX_SEQUENCE_BYTES
    items: int = MAX_SEQUENCE_ITEMS
    nonzeros: int = MAX_NONZEROS
    features: int = MAX_FEATURES
    name_bytes: int = MAX_NAME_BYTES
    window: int | None = None  # the bytes that a decompressor may ask for
    row_files: int = MAX_ARCHIVE_FILES  # in an archive; each has a source and a record of its own

    @classmethod
    def within(cls, memory: int | None) -> RowLimits:
        if memory is None:
            return cls()
        quarters = min(max(4 * ((memory >> 20) - _LEAST_MB) // (_FULL_MB - _LEAST_MB), 1), 4)
        window = max(memory // 3, 66 << 20)  # xz -9 needs 65 MB
        row_files = max(memory - (_LEAST_MB << 20), 64 << 20) // _ROW_FILE_BYTES
        cut: list[Any] = [limit * quarters // 4 for limit in cls()[:-2] if limit]
        return cls(*cut)._replace(window=window, row_files=row_files)

    @property
    def remedy(self) -> str:
        """A sentence to end a refusal with, if more memory would raise the limit."""
        return f" The limit is higher with --memory {_FULL_MB}MB." if self.line_bytes < MAX_LINE_BYTES else ""
