"""Knowing input again, so that an append takes each row once."""

from __future__ import annotations

import contextlib
import hashlib
import os
import time
from dataclasses import replace

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import change_time
from ooc_ingest.formats import Source
from ooc_ingest.store.content import Digest
from ooc_ingest.store.manifest import BatchRecord, InputRecord

# A file's times tick as slowly as every two seconds, so one that changed within that may change again unnoticed.
_SETTLED_SECONDS = 2


class Candidate:
    """A source as it was before it was read."""

    def __init__(self, source: Source) -> None:
        self.source = source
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
        if self._sha256 is None and self.is_file:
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
        if not digest.rows:  # No content to know it by: the next empty export must be reported too.
            return InputRecord(name, size, self.stamp)
        sha256, before, after = self.sha256(), self._status, self._stat()
        if before and after and (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            raise DataError(f"{name} changed while it was being read. Run again when it is completely written.")
        stamp = self.stamp if self._settled else None
        return InputRecord(name, size, stamp, sha256, digest.rows, str(digest), files=self.source.fingerprints())

    def alias(self, known: InputRecord) -> InputRecord:
        """A record by which a copy of known input is recognised at once the next time."""
        return replace(known, name=self.source.name, stamp=self.stamp if self._settled else None, known_rows=known.rows)


class KnownInputs:
    """Every input that a store has taken, in dropped batches too."""

    def __init__(self, batches: list[BatchRecord]) -> None:
        self._stamps: dict[str | None, InputRecord] = {}
        self._files: dict[int | None, dict[str | None, InputRecord]] = {}  # by size, then by hash
        self._digests: set[tuple[int, str]] = set()
        self._names: dict[str, InputRecord] = {}
        self.fingerprints: list[str] = []  # of the files in class folders
        for batch in batches:
            for record in batch.inputs:
                self.add(record)

    def add(self, record: InputRecord) -> None:
        if record.files:
            self.fingerprints.append(record.files)
        if record.stamp:
            self._stamps[record.stamp] = record
        if record.sha256:
            self._files.setdefault(record.size, {})[record.sha256] = record
            self._names[record.name] = record
        if record.rows:
            self._digests.add((record.rows, record.digest))

    def find_file(self, candidate: Candidate) -> InputRecord | None:
        """The record of a file with these bytes. An untouched file is not read, nor one of a new size."""
        if candidate.stamp in self._stamps:
            return self._stamps[candidate.stamp]
        same_size = self._files.get(candidate.source.size)
        return same_size.get(candidate.sha256()) if same_size else None

    def has_rows(self, digest: Digest) -> bool:
        return (digest.rows, str(digest)) in self._digests

    def former_rows(self, candidate: Candidate) -> int:
        """How many rows a file of this name had. If it has only grown since, it starts with them."""
        former = self._names.get(candidate.source.name) if candidate.is_file else None
        return former.rows if former else 0
