"""A sample of a large store's rows, written once as a store on scratch, for rough fits that would cost too much."""

from __future__ import annotations

import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc.execution.threads import Threads
from ooc.training.context import Run
from ooc.training.validation import hold_out, in_pieces, rows_of, segment_bytes
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.sizes import MB
from ooc_ingest.store import Store, open_store
from ooc_ingest.store.capacity import Capacity, select_rows
from ooc_ingest.store.transaction import change_store
from ooc_ingest.store.writer import SegmentWriter


def sample_store(run: Run, held_out: float, share: float) -> Store | None:
    """About a share of the rows, none with a draw below `held_out`. None if they lack two labels.

    The same pass over the store sets the held-out rows aside for the run's scorer.
    """
    store, path = run.store, Path(tempfile.mkdtemp(dir=run.scratch)) / "store"
    may_derive = run.given.auto or run.given.bins or run.given.cross
    names = {column.first_key: column.name for column in run.dataset.number_columns} if may_derive else {}
    capacity, labels = Capacity(run.budget, 32 * MB), np.zeros(len(store.labels), bool)

    def read(number: int) -> tuple[Batch | None, np.ndarray]:
        """A segment's rows that are sampled or held out, and which of them are sampled."""
        segment, is_sampled = store.segments[number], _sampled(store, number, held_out, share)
        is_read = is_sampled | (segment.targets().draws < held_out)
        return rows_of(segment, is_read) if is_read.any() else None, is_sampled[is_read]

    def held_out_batches(writer: SegmentWriter, threads: Threads) -> Iterator[Batch]:
        for number, (batch, is_sampled) in enumerate(threads.map_ahead(read, range(len(store.segments)))):
            run.progress.update("Sampling rows", number, len(store.segments), "segments")
            if batch is None:
                continue
            sampled = select_rows(batch, is_sampled)
            labels[sampled.labels] = True
            writer.add(replace(sampled, names=_names_of(sampled, names)), 0)
            if not is_sampled.all():
                yield from in_pieces(replace(select_rows(batch, ~is_sampled), source=str(store.path)))

    with change_store(path, capacity, False, False) as change:
        recipe = replace(store.recipe, multilabel=store.multilabel)
        change.manifest.recipe = change.manifest.requested_recipe = recipe.to_json()
        if store.taxonomy is not None and recipe.label_path is None:
            change.manifest.taxonomy = store.taxonomy.to_json()
        reads_ahead = run.threads > 1 and segment_bytes(store) <= run.budget.free() // 2
        with (
            closing(Threads(1 + reads_ahead)) as threads,
            SegmentWriter(change.folder, change.prefix, capacity) as writer,
        ):
            batches = held_out_batches(writer, threads)
            if held_out:
                run.held_out[held_out] = hold_out(store, held_out, run.given, run.scratch, batches)
            else:
                deque(batches, maxlen=0)
        if labels.sum() < 2:
            return None
        change.add_batch(writer.entries, [], ())
        change.commit()
    return open_store(path)


def _sampled(store: Store, number: int, held_out: float, share: float) -> np.ndarray:
    """Under --split-by a group's rows share a draw. A few rows of every group teach more than all of a few groups."""
    draws = store.segments[number].targets().draws
    if store.recipe.split_by is None or store.sequences:
        return (draws >= held_out) & (draws < held_out + share)
    return (draws >= held_out) & (np.random.default_rng(number).random(len(draws)) < share)


def _names_of(batch: Batch, names: dict[int, str]) -> Strings | None:
    """Only the columns of numbers are named, since --bins and --cross find them by name."""
    places = np.flatnonzero(np.isin(batch.keys, np.array(list(names), np.uint64)))
    if not len(places):
        return None
    some = Strings.of([names[key] for key in batch.keys[places].tolist()])
    return Strings(some.data, some.offsets[places.searchsorted(np.arange(len(batch.keys) + 1))])
