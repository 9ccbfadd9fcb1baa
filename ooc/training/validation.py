"""The rows that models are scored on, and scoring inside the budget."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc.prediction.inputs import LEAST_ROOM, read_all, recipe_for, refusals, reserve
from ooc.prediction.tiles import ShortOfMemory
from ooc_ingest.base import durable
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.progress import Progress
from ooc_ingest.formats import Reading, Source
from ooc_ingest.store import Store
from ooc_ingest.store.capacity import Capacity, select_rows

_PIECES = Capacity(Budget(0), sort_bytes=0, nonzeros=1 << 17)
_ARRAYS = ("indptr", "columns", "values", "keys", "label_indptr", "labels", "sequence_indptr", "lines")


@contextlib.contextmanager
def spare_memory(budget: Budget, reserved: int = 0) -> Iterator[int]:
    """What a predictor may add to the process, beside `reserved` bytes, a batch and the loading of its kernels."""
    room = budget.left() - reserved
    with refusals(budget):
        if room < LEAST_ROOM:
            raise ShortOfMemory("Scoring the model", LEAST_ROOM - room + reserve(budget.size))
        yield max(room - reserve(budget.size), room // 3)


def segment_bytes(store: Store) -> int:
    """The most that `stored_rows` holds: a segment by columns and by rows."""
    sizes = (
        (17 if part.has_values else 9) * part.nonzeros + 48 * (part.columns + part.rows) for part in store.segments
    )
    return max(sizes, default=0)


def stored_rows(store: Store, valid_fraction: float, held_out: bool) -> Iterator[Batch]:
    """The store's training rows, or those held out, in small batches of whole sequences."""
    for segment in store.segments:
        wanted = (segment.targets().draws < valid_fraction) == held_out
        if not wanted.any():
            continue
        batch = replace(segment.to_batch(), names=None, source=str(store.path))
        if not wanted.all():
            batch = select_rows(batch, wanted)
        for piece in _PIECES.split(batch):
            used, columns = np.unique(piece.columns, return_inverse=True)
            yield replace(piece, keys=piece.keys[used], columns=columns.astype(np.uint32))
        del batch, piece


class ValidationSet:
    """Batches kept in a scratch file. So a bad line is met before training, and a pipe serves every penalty."""

    def __init__(self, batches: Iterable[Batch], scratch: Path) -> None:
        self._path = scratch / "validation"
        self._batches = self.rows = 0
        digest = hashlib.sha256()
        with durable.write_errors(scratch), durable.create_file(self._path) as file:
            for batch in batches:
                arrays = {name: array for name in _ARRAYS if (array := getattr(batch, name)) is not None}
                layout = [(name, array.dtype.str, len(array)) for name, array in arrays.items()]
                head = json.dumps([batch.source, batch.label_names, layout]).encode() + b"\n"
                for part in (head, *(array.tobytes() for array in arrays.values())):
                    file.write(part)
                    digest.update(part)
                self._batches += 1
                self.rows += batch.rows
        self.digest = digest.hexdigest()

    def __iter__(self) -> Iterator[Batch]:
        with open(self._path, "rb") as file:
            for _ in range(self._batches):
                source, label_names, layout = json.loads(file.readline())
                arrays: dict[str, Any] = {name: np.fromfile(file, dtype, length) for name, dtype, length in layout}
                arrays.setdefault("values", None)
                yield Batch(**arrays, names=None, label_names=label_names, source=source)


def read_validation(store: Store, sources: list[Source], scratch: Path, progress: Progress) -> ValidationSet:
    reading = Reading(names=False, batch_nonzeros=_PIECES.nonzeros)
    batches = read_all(sources, recipe_for(store.recipe, sources), reading, progress, "Reading the validation data")
    validation = ValidationSet(batches, scratch)
    if not validation.rows:
        raise DataError(f"--valid {sources[0].name} has no rows. Give labelled data in the store's format.")
    return validation


def hold_out(store: Store, fraction: float, scratch: Path) -> ValidationSet:
    entry = 8 if any(segment.has_values for segment in store.segments) else 4
    durable.require_space(scratch, int(fraction * (entry * store.nonzeros + 8 * store.rows)), "the held-out rows")
    validation = ValidationSet(stored_rows(store, fraction, held_out=True), scratch)
    if validation.rows in (0, store.rows):
        share, remedy = ("all", "Lower") if validation.rows else ("none", "Raise")
        raise DataError(
            f"{store.path}: --valid-fraction {fraction:g} holds out {share} of its {store.rows:,} rows. "
            f"{remedy} it, or give --valid FILE."
        )
    return validation
