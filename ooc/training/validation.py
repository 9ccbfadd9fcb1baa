"""The rows that models are scored on, and scoring inside the budget."""

from __future__ import annotations

import contextlib
import hashlib
import json
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.problem import class_weights, row_factors
from ooc.data.segments import ColumnRun, DatasetSegment
from ooc.options.train import TrainOptions
from ooc.prediction.inputs import LEAST_ROOM, read_all, recipe_for, refusals, reserve
from ooc.prediction.tiles import ShortOfMemory
from ooc.simd import unsigned_range
from ooc_ingest.base import durable
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.progress import Progress
from ooc_ingest.formats import Reading, Source
from ooc_ingest.store import Segment, Store
from ooc_ingest.store.capacity import Capacity, select_rows

_PIECES = Capacity(Budget(0), sort_bytes=0, nonzeros=1 << 17)
_ARRAYS = ("indptr", "columns", "values", "keys", "label_indptr", "labels", "weights", "sequence_indptr", "lines")
_HELD_OUT_ROWS, _FEWEST_HELD_OUT, _CALIBRATION_ROWS = 5000, 500, 2000
_FEWEST_OF_TWO_CLASSES = 2000  # such a row is one comparison, so a calibrator's slope needs more of them
_HELD_OUT_OF_RARE_CLASSES = 2000
_GROUP_FACTOR = 4  # rows that are held out together say less each, so more are needed
_LEAST_TO_SCORE = 10
_FEW_ROWS = 0.3  # the share of a segment's rows below which picking them beats turning it all into rows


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


def held_out_share(store: Store, metric: str) -> float:
    """A tenth, but enough rows to tell settings apart and no more. It is 0 where too few would be held out."""
    examples = store.sequences or store.rows
    wanted = _HELD_OUT_ROWS * (_GROUP_FACTOR if store.recipe.split_by else 1) / examples
    if metric in ("auc", "average_precision", "macro_f1"):
        outside_commonest = max(int(store.label_counts.sum() - store.label_counts.max()), 1)
        wanted = max(wanted, _HELD_OUT_OF_RARE_CLASSES / outside_commonest)
    fewest = _FEWEST_OF_TWO_CLASSES if len(store.labels) == 2 and not store.sequences else _FEWEST_HELD_OUT
    return _if_enough(store, max(min(0.1, wanted), min(0.2, fewest / examples)))


def calibration_share(store: Store) -> float:
    """What is held out only to fit a calibrator."""
    return _if_enough(store, min(0.1, _CALIBRATION_ROWS / (store.sequences or store.rows)))


def _if_enough(store: Store, share: float) -> float:
    """Rows that belong together are held out together, so only a count is sure."""
    share = float(f"{share:.2g}")
    held = sum(int((segment.targets().draws < share).sum()) for segment in store.segments)
    return share if _LEAST_TO_SCORE <= held < store.rows / 2 else 0.0


def rows_of(segment: Segment, wanted: np.ndarray) -> Batch:
    """Some of a segment's rows, in whole sequences and without names. Its memory follows the rows that are wanted."""
    return select_rows(_SomeRows(segment, wanted).to_batch(), wanted)


class _SomeRows(DatasetSegment):
    """A segment whose other rows are empty, and which lacks the columns that only those have."""

    def __init__(self, segment: Segment, wanted: np.ndarray) -> None:
        super().__init__(DatasetSegment.whole(segment).parts)
        self._runs = [_in_rows(run, wanted) for run in super().runs()]
        self.nonzeros = sum(len(run.rows) for run in self._runs)

    def runs(self) -> Iterator[ColumnRun]:
        """They can be taken once."""
        runs, self._runs = self._runs, []
        return (run for run in runs if len(run.rows))


def _in_rows(run: ColumnRun, wanted: np.ndarray) -> ColumnRun:
    places, ends = np.empty(len(run.rows) + 1, np.int64), np.zeros(len(run.indptr), np.int64)
    _find_wanted(run.indptr, run.rows, wanted, places, ends)
    places, used = places[: ends[-1]], np.flatnonzero(ends[1:] > ends[:-1])
    values = None if run.values is None else run.values[places]
    return ColumnRun(run.keys[used], np.append(ends[used], len(places)), run.rows[places], values)


@lean_kernel
def _find_wanted(
    indptr: np.ndarray, rows: np.ndarray, wanted: np.ndarray, places: np.ndarray, ends: np.ndarray
) -> None:
    """List the places of the non-zeros in the wanted rows. `ends` becomes the columns' offsets in that list."""
    count = np.uint64(0)
    for column in range(len(indptr) - 1):
        for at in unsigned_range(indptr[column], indptr[column + 1]):
            places[count] = at
            count += np.uint64(wanted[rows[at]])
        ends[column + 1] = count


def stored_rows(store: Store, below: float = 1.0) -> Iterator[Batch]:
    """The store's rows whose draw is below a share, in small batches of whole sequences."""
    for segment in store.segments:
        yield from small_batches(store, segment, segment.targets().draws < below)


def small_batches(store: Store, segment: Segment, wanted: np.ndarray) -> Iterator[Batch]:
    """Some of a segment's rows, in order."""
    if wanted.any():
        batch = rows_of(segment, wanted) if wanted.mean() < _FEW_ROWS else select_rows(segment.to_batch(), wanted)
        yield from in_pieces(replace(batch, names=None, source=str(store.path)))


def in_pieces(batch: Batch) -> Iterator[Batch]:
    """Small batches of whole sequences, each with only the keys that it uses."""
    for piece in _PIECES.split(batch):
        used = np.zeros(len(piece.keys), bool)
        used[piece.columns] = True
        columns = (np.cumsum(used, dtype=np.uint32) - np.uint32(1))[piece.columns]
        yield replace(piece, keys=piece.keys[used], columns=columns)


class ValidationSet:
    """Batches kept in a scratch file. So a bad line is met before training, and a pipe serves every penalty."""

    def __init__(self, batches: Iterable[Batch], scratch: Path) -> None:
        self._path = scratch / f"validation-{secrets.token_hex(8)}"
        self._batches = self.rows = self.nonzeros = self.sequences = 0
        digest = hashlib.sha256()
        with durable.write_errors(scratch), durable.create_file(self._path) as file:
            for batch in map(_with_own_labels, batches):
                arrays = {name: array for name in _ARRAYS if (array := getattr(batch, name)) is not None}
                layout = [(name, array.dtype.str, len(array)) for name, array in arrays.items()]
                head = json.dumps([batch.source, batch.label_names, layout]).encode() + b"\n"
                for part in (head, *(array.tobytes() for array in arrays.values())):
                    file.write(part)
                    digest.update(part)
                self._batches += 1
                self.rows += batch.rows
                self.nonzeros += len(batch.columns)
                self.sequences += 0 if batch.sequence_indptr is None else len(batch.sequence_indptr) - 1
        self.digest = digest.hexdigest()

    def __iter__(self) -> Iterator[Batch]:
        with open(self._path, "rb") as file:
            for _ in range(self._batches):
                source, label_names, layout = json.loads(file.readline())
                arrays: dict[str, Any] = {name: np.fromfile(file, dtype, length) for name, dtype, length in layout}
                arrays.setdefault("values", None)
                yield Batch(**arrays, names=None, label_names=label_names, source=source)


def _with_own_labels(batch: Batch) -> Batch:
    """A stored batch lists all of the store's labels, which may be far more than its rows have."""
    used, labels = np.unique(batch.labels, return_inverse=True)
    return replace(batch, labels=labels.astype(np.int32), label_names=[batch.label_names[at] for at in used.tolist()])


def class_weighted(batches: Iterable[Batch], store: Store, options: TrainOptions) -> Iterator[Batch]:
    """Rows count in a score as they count in the loss. A label that the store lacks has the weight 1."""
    weights = class_weights(store, options)
    by_name = {} if weights is None else dict(zip(store.labels, weights.tolist(), strict=True))
    for batch in batches:
        if by_name:
            own = np.array([by_name.get(name, 1.0) for name in batch.label_names])
            factors = row_factors(own, batch.label_indptr, batch.labels).astype(np.float32)
            batch = replace(batch, weights=factors if batch.weights is None else factors * batch.weights)
        yield batch


def read_validation(
    store: Store, sources: list[Source], options: TrainOptions, scratch: Path, progress: Progress
) -> ValidationSet:
    reading = Reading(names=False, batch_nonzeros=_PIECES.nonzeros)
    batches = read_all(sources, recipe_for(store.recipe, sources), reading, progress, "Reading the validation data")
    validation = ValidationSet(class_weighted(batches, store, options), scratch)
    if not validation.rows:
        raise DataError(f"--valid {sources[0].name} has no rows. Give labelled data in the store's format.")
    return validation


def hold_out(
    store: Store, fraction: float, options: TrainOptions, scratch: Path, batches: Iterable[Batch]
) -> ValidationSet:
    """`batches` are the store's rows whose draw is below `fraction`."""
    entry = 8 if any(segment.has_values for segment in store.segments) else 4
    durable.require_space(scratch, int(fraction * (entry * store.nonzeros + 8 * store.rows)), "the held-out rows")
    validation = ValidationSet(class_weighted(batches, store, options), scratch)
    if validation.rows in (0, store.rows):
        share, remedy = ("all", "Lower") if validation.rows else ("none", "Raise")
        raise DataError(
            f"{store.path}: --valid-fraction {fraction:g} holds out {share} of its {store.rows:,} rows. "
            f"{remedy} it, or give --valid FILE."
        )
    return validation
