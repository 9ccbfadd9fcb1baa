"""Ingest: inputs to a new store, or to a new batch of an existing one, whole or not at all."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ooc_ingest.base import clock, system
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.formats import Source, expand_inputs
from ooc_ingest.formats.label_checks import label_warnings
from ooc_ingest.pipeline.changing import Request, RowChange
from ooc_ingest.pipeline.editing import Census, check_loss, hashes_to_delete, read_relabelling, relabel_rows
from ooc_ingest.pipeline.identity import missing_row_data
from ooc_ingest.pipeline.recognition import Candidate
from ooc_ingest.pipeline.tasks import Job, Workers
from ooc_ingest.pipeline.taxonomy import TaxonomyRules, settle_taxonomy
from ooc_ingest.store import open_store
from ooc_ingest.store.capacity import Capacity
from ooc_ingest.store.manifest import Manifest, is_store, require_store
from ooc_ingest.store.snapshots import has_older_snapshots
from ooc_ingest.store.transaction import Edit, Transaction, change_store

Input = str | os.PathLike[str] | Source

_OF_A_FILE = ("encoding", "column_names", "sheet")  # not of the features, so an append may give its own


@dataclass(frozen=True)
class IngestResult:
    """The counts down to `store_bytes` are of the whole store, apart from `skipped`; the others are of this run."""

    rows: int
    sequences: int
    features: int
    labels: int
    nonzeros: int
    skipped: int
    store_bytes: int
    seconds: float
    peak_memory_bytes: int
    batch: int | None  # the id of the batch that was added
    added_rows: int  # apart from those that replaced others
    known_inputs: int  # left out, because the store had taken them before
    dropped_batches: tuple[int, ...]
    replaced_rows: int = 0
    deleted_rows: int = 0  # by --delete or --sync


def ingest(
    inputs: Iterable[Input] | Input,
    output: str | os.PathLike[str],
    recipe: Recipe | None = None,
    *,
    taxonomy: str | os.PathLike[str] | Taxonomy | None = None,
    first_parent: bool = False,
    all_parents: bool = False,
    append: bool = False,
    overwrite: bool = False,
    sync: bool = False,
    delete: str | os.PathLike[str] | Iterable[Any] | None = None,
    relabel: str | os.PathLike[str] | Mapping[Any, Any] | None = None,
    force: bool = False,
    keep_last: int | None = None,
    drop_batch: int | Collection[int] | None = None,
    skip_bad: int = 0,
    budget: Budget | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    workers: Workers | None = None,
    explicit: Collection[str] = (),
) -> IngestResult:
    """The options are the flags of ooc-ingest.

    An append takes the store's recipe, and refuses a field of `recipe` that differs from it, unless that field
    is at its default and is not named in `explicit`.
    """
    started = clock.now()
    output, recipe, progress = Path(output), recipe or Recipe(), progress or Progress()
    given = [inputs] if isinstance(inputs, str | os.PathLike | Source) else list(inputs)
    drops = {drop_batch} if isinstance(drop_batch, int) else set(drop_batch or ())
    edits = {"--drop-batch": drops or None, "--delete": delete, "--relabel": relabel}
    editing_flags = [flag for flag, value in edits.items() if value is not None]
    _check_options(
        bool(given), {"--append": append, "--sync": sync, "--overwrite": overwrite}, keep_last, editing_flags
    )
    capacity = Capacity.within(workers.budget if workers else budget or Budget(system.default_memory()))
    moves_nodes = taxonomy is not None and not overwrite and is_store(output)
    only_edits = not given and bool(editing_flags or keep_last or moves_nodes)
    extends, sync = append or sync or only_edits, sync and not only_edits
    if only_edits or drops:
        require_store(output)
    # What a folder is depends on the recipe, which for an existing store is the store's.
    sources = [] if extends and is_store(output) else expand_inputs(given, recipe, capacity.budget.size)

    with change_store(output, capacity, extends, overwrite) as change:
        manifest, change.threads = change.manifest, threads or system.default_threads()
        if change.extends:
            recipe = _stored_recipe(manifest, recipe, explicit, output)
        sources = sources or ([] if only_edits else expand_inputs(given, recipe, capacity.budget.size))
        deleted = None if delete is None else hashes_to_delete(delete, recipe)
        renamed = {} if relabel is None else read_relabelling(relabel, recipe)
        change.edit_rows((Edit(row_data=missing_row_data(segment)) for segment in change.segments), progress)
        unchanged = manifest.encode()

        dropped = _drop(change, _named_batches(manifest, drops, output, progress), progress)
        if renamed:
            relabel_rows(change, renamed, progress)
        rules = TaxonomyRules(first_parent, all_parents, capacity.budget.size)
        recipe, nodes = settle_taxonomy(change, recipe, taxonomy, rules, sources, renamed, progress)
        census = Census.of(change.segments) if (sync or keep_last) and not force else None
        is_alone = not change.segments and workers is None and not recipe.all_names
        job = Job(recipe, nodes, skip_bad, change.folder, change.prefix, capacity, change.threads, is_alone=is_alone)
        request = Request(append=append, sync=sync, force=force, keep_last=keep_last, deleted=deleted)
        # A later sync reads every file again, so hashing a whole dump would only cost time.
        candidates = _candidates(sources, given, hashed=not (sync and change.extends))
        outcome = RowChange(change, job, request, workers, progress).run(candidates)
        if keep_last:
            live = [batch.id for batch in manifest.batches if not batch.dropped]
            dropped += _drop(change, live[:-keep_last], progress)
        if census is not None and (sync or dropped):
            check_loss(census, change.segments, "--sync" if sync else f"--keep-last {keep_last}", progress)
        if manifest.encode() != unchanged:
            change.compact()
            change.commit()
        capacity.make_room()
        with open_store(output) as store:
            if outcome.added_rows:
                _warn_of_idle_flags(store.recipe, store.labels, progress)
                for warning in label_warnings(store.labels, store.recipe):
                    progress.warn(warning)
    if outcome.deleted_rows and has_older_snapshots(output):
        progress.warn("another run is reading the store, so the deleted rows' bytes stay until the next ooc-ingest.")
    return IngestResult(
        rows=store.rows,
        sequences=store.sequences,
        features=store.features,
        labels=len(store.labels),
        nonzeros=store.nonzeros,
        skipped=outcome.skipped,
        store_bytes=store.stored_bytes,
        seconds=clock.now() - started,
        peak_memory_bytes=system.peak_resident_bytes() + outcome.child_memory,
        batch=outcome.batch,
        added_rows=outcome.added_rows,
        known_inputs=len(outcome.known_inputs),
        dropped_batches=tuple(dropped),
        replaced_rows=outcome.replaced_rows,
        deleted_rows=outcome.deleted_rows,
    )


def _candidates(sources: list[Source], given: list[Input], hashed: bool) -> list[Candidate]:
    named = {Path(item).absolute() for item in given if not isinstance(item, Source)}
    return [Candidate(source, source.path is None or source.path in named, hashed) for source in sources]


def _warn_of_idle_flags(recipe: Recipe, labels: list[str], progress: Progress) -> None:
    if (recipe.ngrams or 1) > 1 and not recipe.text and recipe.format not in ("fasttext", "folders"):
        progress.warn("--ngrams did nothing, since no column is text. Name one with --text COLUMN.")
    if recipe.label_path and not any((recipe.label_path.strip() or recipe.label_path) in label for label in labels):
        progress.warn(f"no label has the --label-path separator {recipe.label_path!r}, so the taxonomy is flat.")


def _check_options(has_inputs: bool, modes: dict[str, bool], keep_last: int | None, editing_flags: list[str]) -> None:
    chosen = [flag for flag, is_given in modes.items() if is_given]
    if len(chosen) > 1:
        raise UsageError(f"{chosen[0]} and {chosen[1]} don't go together. Give one.")
    if keep_last is not None and not modes["--append"]:
        raise UsageError("--keep-last slides a window over appended batches. Give --append too.")
    if keep_last is not None and keep_last < 1:
        raise UsageError(f"--keep-last can't be {keep_last}. Keep at least 1 batch.")
    if editing_flags and modes["--overwrite"]:
        raise UsageError(f"{editing_flags[0]} and --overwrite don't go together. Give one.")
    if editing_flags and has_inputs and not chosen:
        raise UsageError(
            f"{editing_flags[0]} takes input only with --append or --sync. Add one, or leave the input out."
        )


def _stored_recipe(manifest: Manifest, asked: Recipe, explicit: Collection[str], output: Path) -> Recipe:
    stored, first_asked, default = (
        Recipe.from_json(manifest.recipe),
        Recipe.from_json(manifest.requested_recipe),
        Recipe(),
    )
    for name in (field.name for field in dataclasses.fields(Recipe)):
        value, *accepted = (getattr(recipe, name) for recipe in (asked, stored, first_asked))
        if name in ("ignore", "text", "category", "number", "label_columns"):
            value, accepted = sorted(set(value)), [sorted(set(names)) for names in accepted]
        unasked = getattr(asked, name) == getattr(default, name) and (name not in explicit or name == "format")
        if unasked or value in accepted or name in _OF_A_FILE:
            continue
        flag = "--label" if name == "label_columns" else "--" + name.replace("_", "-")
        made = "another template" if name == "template" else _as_flag(flag, accepted[0])
        raise UsageError(
            f"{flag if name == 'template' else _as_flag(flag, value)} conflicts with {output}, which was made with "
            f"{made}. Leave {flag} out to follow the store's recipe, or ingest everything again with --overwrite."
        )
    return replace(stored, **{name: getattr(asked, name) or getattr(stored, name) for name in _OF_A_FILE})


def _as_flag(flag: str, value: object) -> str:
    if not value:
        return f"no {flag}"
    values = value if isinstance(value, list | tuple) else [value]
    return flag if value is True else " ".join(f"{flag} {item}" for item in values)


def _named_batches(manifest: Manifest, numbers: set[int], output: Path, progress: Progress) -> list[int]:
    """The live batches among those asked for."""
    live = []
    for number in sorted(numbers):
        if not 1 <= number <= len(manifest.batches):
            raise UsageError(f"{output} has no batch {number}. ooc-inspect lists the batches and their ids.")
        if manifest.batches[number - 1].dropped:
            progress.note(f"Batch {number} was dropped before.")
        else:
            live.append(number)
    return live


def _drop(change: Transaction, numbers: list[int], progress: Progress) -> list[int]:
    if numbers:
        progress.note(f"Dropping batch{'es' * (len(numbers) > 1)} {', '.join(map(str, numbers))}.")
        change.drop_batches(set(numbers), progress)
    return numbers
