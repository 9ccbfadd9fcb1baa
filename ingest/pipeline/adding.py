"""Adding inputs to a store as one batch, less the rows that it has had before."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Source, resolve_recipe
from ooc_ingest.formats.detect import is_parquet
from ooc_ingest.pipeline.recognition import Candidate, KnownInputs
from ooc_ingest.pipeline.tasks import Job, Part, Workers, Written, write_on_workers, write_parts
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.content import Digest
from ooc_ingest.store.manifest import InputRecord
from ooc_ingest.store.transaction import Transaction

_LISTED = 10  # of skipped rows and inputs; the rest are counted


@dataclass
class Added:
    batch: int | None = None
    rows: int = 0
    skipped: int = 0
    known_inputs: int = 0
    child_memory: int = 0


def add_sources(
    change: Transaction, sources: list[Source], job: Job, append: bool, workers: Workers | None, progress: Progress
) -> Added:
    known = KnownInputs(change.manifest.batches)
    records: list[InputRecord] = []
    candidates, repeated = [], []
    for candidate in map(Candidate, sources):
        if former := known.find_file(candidate):
            repeated.append(candidate.source.name)
            if former.stamp != candidate.stamp and candidate.alias(former).stamp:
                records.append(candidate.alias(former))
        elif candidate.source.leave_out(known.fingerprints):
            candidates.append(candidate)
        else:
            repeated.append(candidate.source.name)
    added = Added()
    if candidates:
        sources = [candidate.source for candidate in candidates]
        job = replace(job, recipe=_resolved(change, job.recipe, sources, progress))
        if job.recipe.format == "xlsx" or any(item.is_file and is_parquet(item.source) for item in candidates):
            job = replace(job, capacity=Capacity.within(job.capacity.budget, parquet=True))
        parts = [Part(item.source, tag, known.former_rows(item)) for tag, item in enumerate(candidates)]
        written = _write(parts, candidates, job, workers, progress)
        fresh, unwanted = _recognise(candidates, written, known if append else None, progress)
        repeated += [record.name for record in fresh if record.rows and not record.added_rows]
        added.rows, added.skipped = sum(record.added_rows for record in fresh), len(written.reading.skipped)
        added.child_memory = written.child_memory(workers.processes) if workers else 0
        _report(written, fresh, progress)
        if added.rows:
            added.batch = change.add_batch(written.entries, records + fresh, unwanted)
    if repeated:
        names = ", ".join(repeated) if len(repeated) <= 3 else f"{len(repeated):,} inputs"
        progress.note(f"Skipped {names}: already ingested.")
    return replace(added, known_inputs=len(repeated))


def _resolved(change: Transaction, recipe: Recipe, sources: list[Source], progress: Progress) -> Recipe:
    resolved = resolve_recipe(recipe, sources)
    if not change.extends:
        change.manifest.recipe, change.manifest.requested_recipe = resolved.to_json(), recipe.to_json()
        if recipe.format == "auto":
            progress.note(f"Reading the input as {resolved.format}.")
    return resolved


def _write(
    parts: list[Part], candidates: list[Candidate], job: Job, workers: Workers | None, progress: Progress
) -> Written:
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
            return write_on_workers(parts, job, workers, on_bytes) if workers else write_parts(parts, job, on_bytes)
        except BaseException:
            for candidate in candidates:
                candidate.abandoned = True
            raise


def _recognise(
    candidates: list[Candidate], written: Written, known: KnownInputs | None, progress: Progress
) -> tuple[list[InputRecord], set[int]]:
    """The inputs' records, and the tags of the rows that the store has had before."""
    records, unwanted = [], set()
    for tag, candidate in enumerate(candidates):
        head = written.digests.get(~tag, Digest())
        whole = head.then(written.digests.get(tag, Digest()))
        record = candidate.record(whole)
        if known and known.has_rows(whole):
            unwanted |= {~tag, tag}
            record = replace(record, known_rows=whole.rows)
        elif known and known.has_rows(head):
            unwanted.add(~tag)
            record = replace(record, known_rows=head.rows)
            progress.note(f"{record.name} has grown. Skipped its first {head.rows:,} rows: already ingested.")
        if known:
            known.add(record)
        records.append(record)
    return records, unwanted


def _report(written: Written, records: list[InputRecord], progress: Progress) -> None:
    for message in written.reading.skipped[:_LISTED]:
        progress.warn(f"Skipped {message}")
    if len(written.reading.skipped) > _LISTED:
        progress.warn(f"Skipped {len(written.reading.skipped) - _LISTED:,} more bad rows.")
    for warning in written.reading.warnings:
        progress.warn(warning)
    empty = [record.name for record in records if not record.rows]
    if empty and not any(record.added_rows for record in records):
        subject = f"{empty[0]} has" if len(empty) == 1 else f"{empty[0]} and {len(empty) - 1:,} more inputs have"
        raise DataError(f"{subject} no rows, so nothing was stored. Check that it is the right, complete export.")
    for name in empty[:_LISTED]:
        progress.warn(f"{name} has no rows.")
    for note in written.reading.notes():
        progress.note(note)
