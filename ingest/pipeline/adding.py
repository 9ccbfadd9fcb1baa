"""Reading inputs into new segments, and recognising those that the store has taken before."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, describe_input, resolve_recipe
from ooc_ingest.formats.detect import is_parquet
from ooc_ingest.formats.texts_size import with_families
from ooc_ingest.pipeline.identity import naming_column
from ooc_ingest.pipeline.matching import KNOWN, Matching
from ooc_ingest.pipeline.recognition import Candidate, Known, KnownInputs
from ooc_ingest.pipeline.tasks import Job, Part, Workers, Written, write_on_workers, write_parts
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.content import Digest
from ooc_ingest.store.manifest import InputRecord
from ooc_ingest.store.transaction import Transaction

_LISTED = 10  # of skipped rows and inputs; the rest are counted


def unknown_files(candidates: list[Candidate], known: KnownInputs) -> tuple[list[Candidate], list[InputRecord]]:
    """The inputs that must be read, and records by which the others will be recognised sooner the next time."""
    unknown, aliases = [], []
    for candidate in candidates:
        former = known.find_file(candidate)
        if former is None or not known.is_passed_over(former, candidate):
            if candidate.source.leave_out(known.fingerprints):
                unknown.append(candidate)
        elif former.record.stamp != candidate.stamp and not (former.dropped or former.edited):
            aliases.append(candidate.alias(former.record))
    return unknown, [alias for alias in aliases if alias.stamp]


def settled_job(change: Transaction, job: Job, candidates: list[Candidate], grows: bool, progress: Progress) -> Job:
    """The job with all that the flags leave open settled by a look at the input. `grows`: more will come."""
    sources = [candidate.source for candidate in candidates]
    recipe = resolve_recipe(job.recipe, sources)
    if not change.extends:
        reading = Reading(skip_bad=job.skip_bad, memory=job.capacity.budget.size)
        recipe = with_families(recipe, sources, reading, grows=grows)
        change.manifest.recipe, change.manifest.requested_recipe = recipe.to_json(), job.recipe.to_json()
        if job.recipe.format == "auto" or recipe.format == "conll":
            progress.note(describe_input(recipe))
    if recipe.format == "xlsx" or any(item.is_file and is_parquet(item.source) for item in candidates):
        job = replace(job, capacity=Capacity.within(job.capacity.budget, parquet=True))
    change.hide_like([item.source.path for item in candidates if item.is_file and item.source.path])
    return replace(job, recipe=recipe, naming=naming_column(recipe, change.segments))


def write_inputs(
    candidates: list[Candidate],
    job: Job,
    workers: Workers | None,
    wanted: Callable[..., np.ndarray] | None,
    progress: Progress,
) -> Written:
    """Write the inputs' rows as segments. A row's tag is its input's place in the list."""
    parts = [Part(candidate.source, tag) for tag, candidate in enumerate(candidates)]
    sizes = [part.source.size for part in parts]
    done, total = 0, None if None in sizes else sum(part.size for part in parts)

    def on_bytes(count: int) -> None:
        nonlocal done
        done += count
        progress.update("Reading", done, total, "bytes")

    with ThreadPoolExecutor(1, "ooc-hash") as hasher:
        if job.threads > 1 or workers:  # Otherwise, or if this fails, making a file's record hashes it.
            hasher.submit(lambda: [candidate.sha256() for candidate in candidates])
        try:
            if workers:
                return write_on_workers(parts, job, workers, on_bytes)
            return write_parts(parts, job, on_bytes, wanted)
        except BaseException:
            for candidate in candidates:
                candidate.abandoned = True
            raise


class NewRows:
    """The written rows by input: their digests, and the leaving out of those that were taken before."""

    def __init__(self, matching: Matching, head_rows: list[list[int]]) -> None:
        """`head_rows` are, for each input, the ascending lengths of the beginnings whose digests are wanted too."""
        self._matching = matching
        self.digests = [Digest()] * len(head_rows)
        self.heads: dict[int, list[Digest]] = defaultdict(list)
        for rows, _ in matching.each(matching.new):
            hashes = rows.to_rows(rows.hashes)
            for tag, count in rows.segment.entry.pieces:
                before, own, hashes = self.digests[tag], hashes[:count], hashes[count:]
                done = 0
                for stop in (length - before.rows for length in head_rows[tag]):
                    if 0 < stop <= count:
                        self.digests[tag], done = self.digests[tag].then(Digest.of(own[done:stop])), stop
                        self.heads[tag].append(self.digests[tag])
                self.digests[tag] = self.digests[tag].then(Digest.of(own[done:]))

    def leave_out_heads(self, head_rows: list[int]) -> None:
        """Leave out this many rows from the start of each input."""
        left = list(head_rows)
        for rows, fates in self._matching.each(self._matching.new if any(left) else ()):
            known = []
            for tag, count in rows.segment.entry.pieces:
                known.append(np.arange(count) < left[tag])
                left[tag] -= count
            fates[rows.of_rows(np.concatenate(known))] = KNOWN


def recognise_rows(
    matching: Matching, candidates: list[Candidate], known: KnownInputs, recipe: Recipe, force: bool, progress: Progress
) -> tuple[list[InputRecord], np.ndarray]:
    """Leave out each input, or beginning of one, whose rows the store has taken before in that order.

    Returns the inputs' records, and which inputs were taken before but must be matched row by row.
    """
    heads = [[] if recipe.key else known.head_rows(candidate, not force) for candidate in candidates]
    new = NewRows(matching, heads)
    records, once = [], np.zeros(len(candidates), bool)
    for tag, candidate in enumerate(candidates):
        record = candidate.record(new.digests[tag])
        former = known.find_rows(new.digests[tag])
        if former and known.is_passed_over(former, candidate):
            record = replace(record, known_rows=record.rows)
        elif former:
            once[tag] = not former.dropped
        elif former := next(_known_heads(new.heads[tag], known, candidate), None):
            once[tag] = former.edited and not former.dropped and candidate.named
            if not once[tag]:
                record = replace(record, known_rows=former.record.rows)
                progress.note(
                    f"{record.name} has grown. Skipped its first {record.known_rows:,} rows: already ingested."
                )
        if record.added_rows:
            known.add(Known(record))
        records.append(record)
    new.leave_out_heads([record.known_rows for record in records])
    return records, once


def _known_heads(heads: list[Digest], known: KnownInputs, candidate: Candidate) -> Iterator[Known]:
    """The inputs that the candidate begins with, the longest first. A dropped one counts only if it had this name."""
    for former in filter(None, map(known.find_rows, reversed(heads))):
        if not former.dropped or former.record.name == candidate.source.name:
            yield former


def report_reading(written: Written, empty: list[str], has_rows: bool, progress: Progress) -> None:
    """Pass on what the readers met. `empty` names the inputs without rows, which are an error unless `has_rows`."""
    for message in written.reading.skipped[:_LISTED]:
        progress.warn(f"Skipped {message}")
    if len(written.reading.skipped) > _LISTED:
        progress.warn(f"Skipped {len(written.reading.skipped) - _LISTED:,} more bad rows.")
    for warning in written.reading.warnings:
        progress.warn(warning)
    if empty and not has_rows:
        subject = f"{empty[0]} has" if len(empty) == 1 else f"{empty[0]} and {len(empty) - 1:,} more inputs have"
        raise DataError(f"{subject} no rows, so nothing was stored. Check that it is the right, complete export.")
    for name in empty[:_LISTED]:
        progress.warn(f"{name} has no rows.")
    for note in written.reading.notes():
        progress.note(note)
