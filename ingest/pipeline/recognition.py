"""Knowing input again, so that an append takes each row once."""

from __future__ import annotations

import contextlib
import hashlib
import os
import time
from dataclasses import replace
from typing import NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import change_time
from ooc_ingest.formats import Source
from ooc_ingest.store.content import Digest
from ooc_ingest.store.manifest import InputRecord, Manifest

# A file's times tick as slowly as every two seconds, so one that changed within that may change again unnoticed.
_SETTLED_SECONDS = 2
_LEAST_HEAD_ROWS = 256  # A file of another name could begin with fewer of the same rows by chance.


class Candidate:
    """A source as it was before it was read. It is `named` unless a scan of a folder or a pattern found it."""

    def __init__(self, source: Source, named: bool, hashed: bool = True) -> None:
        self.source, self.named, self._hashed = source, named, hashed
        self.is_file = source.path is not None and source.size is not None
        self._status, self._changed = self._stat(), 0
        if self._status is not None and source.path is not None:
            with contextlib.suppress(OSError):  # which reading it will report
                self._changed = change_time(source.path, self._status)
        self._settled = self._status is not None and time.time() - self._status.st_mtime > _SETTLED_SECONDS
        self._sha256: str | None = None
        self.abandoned = False  # stops the hashing, when another thread does it

    def _stat(self) -> os.stat_result | None:
        try:
            return self.source.path.stat() if self.source.path and self.is_file else None
        except OSError as error:
            raise DataError(f"{self.source.name} can't be read any more: {error.strerror}. Run again.") from None

    @property
    def stamp(self) -> str | None:
        if (status := self._status) is None:
            return None
        facts = (str(self.source.path), status.st_ino, status.st_size, status.st_mtime_ns, self._changed)
        member = (self.source.member,) if self.source.member else ()
        return hashlib.sha256(ascii(facts + member).encode()).hexdigest()[:24]

    def sha256(self) -> str | None:
        if self._sha256 is None and self.is_file and self._hashed:
            # A folder such as label=a is a column, so equal files under two of them hold different rows.
            digest = hashlib.sha256(
                os.fsencode("/".join(part for part in self.source.folder.split("/") if "=" in part))
            )
            with self.source.open_stored() as stream:
                while data := stream.read(MB):
                    if self.abandoned:
                        return None
                    digest.update(data)
            self._sha256 = digest.hexdigest()
        return self._sha256

    def record(self, digest: Digest) -> InputRecord:
        """What the manifest keeps, once the rows are read."""
        name, size = self.source.name, self.source.size
        sha256, before, after = self.sha256(), self._status, self._stat()
        if before and after and (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            raise DataError(f"{name} changed while it was being read. Run again when it is completely written.")
        if not digest.rows:  # No content to know it by: the next empty export must be reported too.
            return InputRecord(name, size, self.stamp)
        stamp = self.stamp if self._settled else None
        return InputRecord(name, size, stamp, sha256, digest.rows, str(digest), files=self.source.fingerprints())

    def alias(self, known: InputRecord) -> InputRecord:
        """A record by which a copy of known input is recognised at once the next time."""
        return replace(known, name=self.source.name, stamp=self.stamp if self._settled else None, known_rows=known.rows)


class Known(NamedTuple):
    """An input that the store has taken, and what has become of its rows."""

    record: InputRecord
    dropped: bool = False  # its batch is gone
    edited: bool = False  # some of its rows may have been deleted or changed


class KnownInputs:
    """Every input that a store has taken, in dropped batches too.

    `is_single` says that this run has one input, and `has_window` that it was given --keep-last.
    """

    def __init__(self, manifest: Manifest, is_single: bool, has_window: bool) -> None:
        self._is_single, self._has_window = is_single, has_window
        self._stamps: dict[str | None, Known] = {}
        self._files: dict[int | None, dict[str | None, Known]] = {}  # by size, then by hash
        self._digests: dict[tuple[int, str], Known] = {}
        self._names: dict[str, Known] = {}
        self._head_rows: set[int] = set()
        self.fingerprints: list[str] = []  # of the files in class folders
        follows_drop = False
        for batch in manifest.batches:
            follows_drop |= batch.dropped and not has_window
            for record in batch.inputs:
                edited = batch.id <= manifest.edited_batches or (follows_drop and record.known_rows > 0)
                self.add(Known(record, batch.dropped, edited and record.rows > 0))

    def add(self, known: Known) -> None:
        record = known.record
        if record.files:
            self.fingerprints.append(record.files)
        if record.stamp:
            self._stamps[record.stamp] = known
        if record.sha256:
            self._files.setdefault(record.size, {})[record.sha256] = known
            self._names[record.name] = known
        if record.rows:
            self._digests[record.rows, record.digest] = known
        if record.rows >= _LEAST_HEAD_ROWS and not known.dropped and not self._has_window:
            self._head_rows.add(record.rows)

    def find_file(self, candidate: Candidate) -> Known | None:
        """The input that had these bytes. An untouched file is not read, nor one of a new size."""
        if candidate.stamp in self._stamps:
            return self._stamps[candidate.stamp]
        same_size = self._files.get(candidate.source.size)
        return same_size.get(candidate.sha256()) if same_size else None

    def find_rows(self, digest: Digest) -> Known | None:
        return self._digests.get((digest.rows, str(digest)))

    def is_passed_over(self, known: Known, candidate: Candidate) -> bool:
        """Whether to leave out an input that was taken before.

        Rows that have left the store come back only if their file is asked for. A shell's pattern names every file
        each night, so one name among several doesn't bring back deleted rows, or batches that a window has left.
        """
        if known.dropped:
            return not candidate.named or (self._has_window and not self._is_single)
        return not (known.edited and candidate.named and self._is_single)

    def head_rows(self, candidate: Candidate, by_any_name: bool) -> list[int]:
        """The lengths of the inputs that this one may begin with, because it has only grown since."""
        former = self._names.get(candidate.source.name) if candidate.is_file else None
        return sorted((self._head_rows if by_any_name else set()) | ({former.record.rows} if former else set()))
