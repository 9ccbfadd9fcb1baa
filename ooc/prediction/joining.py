"""Joining batches, for a model that is read from its file again for each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.ranges import offsets_of

_COPIES = 5  # of a batch's arrays at once: its parts, the whole, the scaled rows, and the decoder's own


def larger_batches(batches: Iterable[Batch], after_nonzeros: int, spare_bytes: Callable[[], int]) -> Iterator[Batch]:
    """The same rows. The first batches stay as they are, so that `spare_bytes` can measure what predicting takes."""
    waiting: list[Batch] = []
    seen, size, limit = 0, 0, None
    for batch in batches:
        if limit is None and seen >= after_nonzeros:
            limit = spare_bytes() // _COPIES
        seen, own = seen + len(batch.columns), _size(batch)
        can_wait = limit is not None and own <= limit and batch.sequence_indptr is None and batch.names is None
        if waiting and not (can_wait and size + own <= (limit or 0) and _are_alike(waiting[0], batch)):
            whole, waiting, size = join_batches(waiting), [], 0
            yield whole
            del whole
        if can_wait:
            waiting.append(batch)
            size += own
        else:
            yield batch
    if waiting:
        yield join_batches(waiting)


def _strings(batch: Batch) -> list[Strings | None]:
    return [batch.text, batch.ids, *batch.cells.values()]


def _size(batch: Batch) -> int:
    texts = sum(part.data.nbytes + part.offsets.nbytes for part in _strings(batch) if part is not None)
    return 8 * len(batch.columns) + 16 * len(batch.keys) + 32 * batch.rows + 4 * len(batch.labels) + texts


def _are_alike(first: Batch, second: Batch) -> bool:
    missing = [[part is None for part in (batch.lines, *_strings(batch))] for batch in (first, second)]
    return first.source == second.source and missing[0] == missing[1]


def join_batches(batches: list[Batch]) -> Batch:
    """Rows that are in no sequences and have no features' names, as one batch. Their weights are dropped."""
    first = batches[0]
    if len(batches) == 1:
        return first
    keys, places = np.unique(np.concatenate([batch.keys for batch in batches]), return_inverse=True)
    own_places = np.split(places.astype(np.uint32), np.cumsum([len(batch.keys) for batch in batches])[:-1])
    numbers: dict[str, int] = {}
    own_numbers = [[numbers.setdefault(name, len(numbers)) for name in batch.label_names] for batch in batches]
    values = [np.ones(len(batch.columns), np.float32) if batch.values is None else batch.values for batch in batches]
    return replace(
        first,
        indptr=_joined_offsets([batch.indptr for batch in batches]),
        columns=np.concatenate([own[batch.columns] for own, batch in zip(own_places, batches, strict=True)]),
        values=np.concatenate(values),
        keys=keys,
        label_indptr=_joined_offsets([batch.label_indptr for batch in batches]),
        labels=np.concatenate(
            [np.array(own, np.int32)[batch.labels] for own, batch in zip(own_numbers, batches, strict=True)]
        ),
        label_names=list(numbers),
        weights=None,
        lines=None if first.lines is None else np.concatenate([np.asarray(batch.lines) for batch in batches]),
        text=None if first.text is None else _joined_strings([batch.text for batch in batches]),
        ids=None if first.ids is None else _joined_strings([batch.ids for batch in batches]),
        cells={name: _joined_strings([batch.cells[name] for batch in batches]) for name in first.cells},
        cell_hashes=None,
        row_data={},
    )


def _joined_offsets(parts: list[np.ndarray]) -> np.ndarray:
    return offsets_of(np.concatenate([np.diff(offsets) for offsets in parts]))


def _joined_strings(parts: list[Any]) -> Strings:
    data = np.concatenate([part.data[part.offsets[0] : part.offsets[-1]] for part in parts])
    return Strings(data, _joined_offsets([part.offsets for part in parts]))
