"""One change to a store's rows: read the inputs, match them with what is stored, and apply the difference."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.progress import Progress
from ooc_ingest.pipeline.adding import NewRows, recognise_rows, report_reading, settled_job, unknown_files, write_inputs
from ooc_ingest.pipeline.matching import (
    CHANGING,
    CONFIRMED,
    DELETED,
    EXPIRING,
    FATES,
    REPEATED,
    REPLACED,
    REPLACEMENT,
    UNMATCHED,
    Matching,
)
from ooc_ingest.pipeline.recognition import Candidate, KnownInputs
from ooc_ingest.pipeline.repeats import take_once
from ooc_ingest.pipeline.tasks import Job, Workers, Written
from ooc_ingest.pipeline.unchanged import unchanged_rows
from ooc_ingest.store.manifest import InputRecord
from ooc_ingest.store.transaction import Edit, Transaction


class Request(NamedTuple):
    """What the flags ask for."""

    append: bool
    sync: bool
    force: bool
    keep_last: int | None
    deleted: Iterable[np.ndarray] | None  # hashes of keys


@dataclass
class Outcome:
    batch: int | None = None
    added_rows: int = 0
    replaced_rows: int = 0
    deleted_rows: int = 0
    skipped: int = 0
    child_memory: int = 0
    known_inputs: list[str] = field(default_factory=list)


class RowChange:
    """Takes the inputs and the deletions of one run into a transaction. Every segment is rewritten at most once."""

    def __init__(self, change: Transaction, job: Job, request: Request, workers: Workers | None, progress: Progress):
        self._change, self._job, self._request, self._workers, self._progress = change, job, request, workers, progress
        self._matching = Matching(change, progress)
        self._records: list[InputRecord] = []
        self._aliases: list[InputRecord] = []
        self._outcome = Outcome()

    def run(self, candidates: list[Candidate]) -> Outcome:
        if self._request.sync:
            self._sync(candidates)
        elif not self._append(candidates) and self._request.deleted is not None:
            self._match_keys()
        self._apply()
        if names := self._outcome.known_inputs:
            self._progress.note(
                f"Skipped {', '.join(names) if len(names) <= 3 else f'{len(names):,} inputs'}: already ingested."
            )
        return self._outcome

    def _sync(self, candidates: list[Candidate]) -> None:
        matching = self._matching
        for candidate in candidates:
            candidate.source.leave_out([])  # which lists the files of class folders
        job = self._job = settled_job(self._change, self._job, candidates, grows=True, progress=self._progress)
        with unchanged_rows(matching, job.recipe, job.naming, job.folder) as unchanged:
            written = self._write(candidates, unchanged.wanted if unchanged else None)
        digests = NewRows(matching, [[]] * len(candidates)).digests
        self._records = [candidate.record(digest) for candidate, digest in zip(candidates, digests, strict=True)]
        empty = [] if unchanged and unchanged.confirmed else [item.name for item in self._records if not item.rows]
        report_reading(written, empty, bool(matching.fates.size), self._progress)
        # An input whose rows were all confirmed must not be remembered as an empty one.
        self._records = [item if item.rows else replace(item, stamp=None) for item in self._records]
        every_input = np.ones(len(candidates), bool)
        if job.recipe.key:
            self._match_keys()
        elif matching.stored and matching.new:
            matching.by_content(every_input, as_one_input=True)
        matching.change_fates(matching.stored, {UNMATCHED: DELETED, CHANGING: DELETED})
        if not job.recipe.key and matching.new and (matching.fates == DELETED).any():
            matching.corrections(DELETED, every_input, DELETED)

    def _append(self, candidates: list[Candidate]) -> bool:
        """Read and match the inputs that the store has not taken before. Returns whether there were any."""
        matching, request = self._matching, self._request
        known = KnownInputs(self._change.manifest, is_single=len(candidates) == 1, has_window=bool(request.keep_last))
        unknown, self._aliases = unknown_files(candidates, known)
        self._outcome.known_inputs = [item.source.name for item in _others(candidates, unknown)]
        if not unknown:
            return False
        self._job = settled_job(self._change, self._job, unknown, grows=request.append, progress=self._progress)
        recipe, written = self._job.recipe, self._write(unknown, None)
        if request.append:
            self._records, once = recognise_rows(matching, unknown, known, recipe, request.force, self._progress)
        else:
            digests, once = NewRows(matching, [[]] * len(unknown)).digests, np.zeros(len(unknown), bool)
            self._records = [candidate.record(digest) for candidate, digest in zip(unknown, digests, strict=True)]
        self._outcome.known_inputs += [record.name for record in self._records if record.rows and not record.added_rows]
        has_rows = any(record.added_rows for record in self._records)
        report_reading(written, [record.name for record in self._records if not record.rows], has_rows, self._progress)
        if has_rows and request.keep_last:
            self._expire(self._live_batches()[: 1 - request.keep_last or None])
        if recipe.key:
            self._match_keys()
        elif request.append and has_rows and (matching.stored or len(unknown) > 1):
            self._match_contents([record.name for record in self._records], once)
        return True

    def _write(self, candidates: list[Candidate], wanted: Callable[..., np.ndarray] | None) -> Written:
        written = write_inputs(candidates, self._job, self._workers, wanted, self._progress)
        self._matching.extend(self._change.open(written.entries))
        self._outcome.skipped = len(written.reading.skipped)
        self._outcome.child_memory = written.child_memory(self._workers.processes) if self._workers else 0
        return written

    def _live_batches(self) -> list[int]:
        return [batch.id for batch in self._change.manifest.batches if not batch.dropped]

    def _expire(self, batches: Collection[int]) -> None:
        for rows, fates in self._matching.each(self._matching.stored if batches else ()):
            fates[np.isin(rows.tags, list(batches))] = EXPIRING

    def _match_keys(self) -> None:
        matching = self._matching
        if unknown := matching.by_key(self._request.deleted or (), renews=bool(self._request.keep_last)):
            self._progress.warn(f"--delete names {unknown:,} key{'s' * (unknown > 1)} that no row has.")

    def _match_contents(self, names: list[str], once: np.ndarray) -> None:
        matching = self._matching
        if not self._request.force:
            once = take_once(matching, names, once, self._job.recipe, self._progress)
        elif once.any():
            matching.by_content(once)
        if self._request.keep_last and once.any():
            # A row that is sent again joins the new batch, or it would leave with the old one.
            matching.change_fates(matching.stored, {CONFIRMED: REPLACED})
            matching.change_fates(matching.new, {REPEATED: UNMATCHED})
            matching.by_content(once)

    def _apply(self) -> None:
        matching, change, outcome = self._matching, self._change, self._outcome
        stored, _ = self._count(matching.stored)
        new, kept_by_input = self._count(matching.new)
        counts_replacements = self._job.recipe.key or not self._request.sync
        outcome.replaced_rows = int(new[REPLACED] + (new[REPLACEMENT] if counts_replacements else 0))
        outcome.added_rows = int(new[UNMATCHED] + (0 if counts_replacements else new[REPLACEMENT]))
        outcome.deleted_rows = int(stored[DELETED] + new[DELETED])
        if new[REPLACED]:
            self._progress.warn(f"the input repeats keys, so {new[REPLACED]:,} of its rows gave way to later ones.")
        if stored[DELETED:].any():
            edits = (Edit(keep=rows.to_rows(fates < DELETED)) for rows, fates in matching.each(matching.stored))
            change.edit_rows(edits, self._progress)
            change.record_edit(np.packbits(matching.fates < DELETED).tobytes())
        records = [replace(item, known_rows=item.rows - kept_by_input[tag]) for tag, item in enumerate(self._records)]
        if kept_by_input.total():
            entries = [matching.segments[number].entry for number in matching.new]
            outcome.batch = change.add_batch(entries, self._aliases + records, self._new_edits())
        elif not self._request.sync and change.manifest.batches:
            # Rows that were all matched. Unless their file is remembered, it would one day undo later changes.
            matched = [record for record, read in zip(records, self._records, strict=True) if read.added_rows]
            change.manifest.batches[-1].inputs += matched
        if new[DELETED]:
            change.record_edit(b"")

    def _count(self, numbers: range) -> tuple[np.ndarray, Counter[int]]:
        """How many of these segments' rows have each fate, and how many with each tag stay."""
        by_fate, by_tag = np.zeros(FATES, np.int64), Counter[int]()
        for rows, fates in self._matching.each(numbers):
            fates, start = rows.to_rows(fates), 0
            by_fate += np.bincount(fates, minlength=FATES)
            for tag, count in rows.segment.entry.pieces:
                by_tag[tag] += int(np.count_nonzero(fates[start : start + count] < DELETED))
                start += count
        return by_fate, by_tag

    def _new_edits(self) -> Iterator[Edit]:
        matching, recipe = self._matching, self._job.recipe
        copies = None if recipe.key else matching.copy_numbers()
        for rows, fates in matching.each(matching.new):
            row_data = {} if copies is None else rows.numbered(next(copies), recipe)
            if (replaces := (fates == REPLACEMENT) | (fates == CONFIRMED)).any():
                row_data["replaces"] = rows.to_rows(replaces).view(np.uint8)
            yield Edit(keep=rows.to_rows(fates < DELETED), row_data=row_data)


def _others(candidates: list[Candidate], chosen: list[Candidate]) -> list[Candidate]:
    left_out = set(candidates) - set(chosen)
    return [candidate for candidate in candidates if candidate in left_out]
