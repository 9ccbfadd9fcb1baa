"""The arrays that tell a store's rows apart, which a segment keeps as `row_data`.

contents     a hash of the row's weight, its features and its cell in the column of --split-by
key_hashes   a hash of its cell in the column of --key, or else of --id; `keys` has the cells of --key
identities   hash + (copy + place * 2^32) * an odd number. The hash is of the contents, the labels and the key, `copy`
             numbers the rows that have the same hash, and `place` is the row's position in its sequence
draws        what decides whether the row is held out
cell_hashes  a hash of the cells that a row of text was made from, or 0 if that is not known
replaces     whether the row took the place of an earlier version of itself

A sequence is matched as a whole, so wherever rows are compared it counts as one row.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.formats import TABLES
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.features.hashing import mixed_keys, xxh64
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.store import Segment
from ooc_ingest.store.content import content_hashes, draws_of, over_sequences, places_in, with_labels
from ooc_ingest.store.labels import label_keys
from ooc_ingest.store.sorting import row_array_name

_STEP = 0x9E3779B97F4A7C15
_INVERSE_STEP = pow(_STEP, -1, 1 << 64)
_MOST_COPIES = 1 << 32
_SPACE = 32
# A text that is there a few times was probably copied, and would be scored on itself if its copies were parted.
_COPIES_HELD_TOGETHER = 4


@lean_kernel
def _hash_cells(data: np.ndarray, offsets: np.ndarray, hashes: np.ndarray) -> None:
    for index in range(len(hashes)):
        start, stop = offsets[index], offsets[index + 1]
        while start < stop and data[start] <= _SPACE:
            start += 1
        while start < stop and data[stop - 1] <= _SPACE:
            stop -= 1
        hashes[index] = xxh64(data, start, stop) if start < stop else np.uint64(0)


def hash_cells(cells: Strings) -> np.ndarray:
    """A hash of each cell without the spaces around it, and 0 for an empty one."""
    hashes = np.empty(len(cells), np.uint64)
    _hash_cells(np.require(cells.data, np.uint8, ["C", "W"]), np.require(cells.offsets, np.int64, ["C", "W"]), hashes)
    return hashes


def with_keys(hashes: np.ndarray, key_hashes: np.ndarray | None) -> np.ndarray:
    return hashes if key_hashes is None else mixed_keys(mixed_keys(hashes) + key_hashes)


def has_row_data(segment: Segment, name: str) -> bool:
    return row_array_name(name) in segment.arrays


def has_only_cells(recipe: Recipe) -> bool:
    """Whether the rows are a table's categories and numbers, so that two of them may well be equal by chance."""
    return recipe.format in TABLES and not recipe.text and not recipe.sequences


def naming_column(recipe: Recipe, stored: list[Segment]) -> str | None:
    """The column that tells equal rows apart. A store whose rows were written without their ids goes on without."""
    return None if stored and not has_row_data(stored[0], "key_hashes") else recipe.key or recipe.id


def with_identity(batch: Batch, recipe: Recipe, naming: str | None) -> Batch:
    """The batch with its `row_data`. Every row is copy 0 until it has been compared with the others."""
    sequences = batch.sequence_indptr
    groups = _of_first_rows(hash_cells(_cells(batch, recipe.split_by)), sequences) if recipe.split_by else None
    contents = with_keys(content_hashes(batch), groups)
    hashes = with_labels(contents, batch.label_indptr, batch.labels, label_keys(batch.label_names))
    drawn = hashes = over_sequences(hashes, sequences)
    data: dict[str, Any] = {"contents": contents}
    if naming is not None:
        cells = _cells(batch, naming) if recipe.key else batch.cells.get(naming, batch.ids)
        keys = np.zeros(batch.rows, np.uint64) if cells is None else _of_first_rows(hash_cells(cells), sequences)
        data["key_hashes"] = keys
        hashes = with_keys(hashes, keys)
        if recipe.key:
            _require_keys(batch, recipe.key, keys)
            data["keys"], drawn = batch.cells[recipe.key], keys
        elif has_only_cells(recipe):
            drawn = hashes
    if groups is not None:
        drawn = np.where(groups == 0, drawn, groups)
    if recipe.text and batch.cell_hashes is not None:
        data["cell_hashes"] = with_keys(batch.cell_hashes, groups)
    places = np.uint64(0) if sequences is None else places_in(sequences).astype(np.uint64) << np.uint64(32)
    data["identities"] = hashes + places * np.uint64(_STEP)
    data["draws"] = draws_of(drawn)
    return replace(batch, row_data=data)


def _cells(batch: Batch, column: str) -> Strings:
    if column not in batch.cells:
        raise UsageError(
            f"{batch.source} is not a table, so it has no column {quoted(column)}. Leave out --key and --split-by: "
            "--sync then matches rows by their content."
        )
    return batch.cells[column]


def _of_first_rows(values: np.ndarray, sequences: np.ndarray | None) -> np.ndarray:
    return values if sequences is None else np.repeat(values[sequences[:-1]], np.diff(sequences))


def _require_keys(batch: Batch, column: str, key_hashes: np.ndarray) -> None:
    if not key_hashes.all():
        line = "" if batch.lines is None else f", line {batch.lines[np.argmin(key_hashes)]}"
        raise DataError(
            f"{batch.source}{line}: the --key column {quoted(column)} is empty. Give every row a key, or leave out "
            "--key, so that rows are matched by their content."
        )


def missing_row_data(segment: Segment) -> dict[str, np.ndarray]:
    """What a segment of format 1 or 2 lacks. Its rows keep the identities that readers have derived for them."""
    if has_row_data(segment, "contents"):
        return {}
    return {"contents": content_hashes(segment.to_batch(names=False)), "identities": segment.identities()}


class SegmentRows:
    """A segment's arrays, with one item for each row or, if it has sequences, for each sequence."""

    def __init__(self, segment: Segment) -> None:
        """The segment must number its own labels, as those of a transaction do."""
        self.segment = segment

    @functools.cached_property
    def _targets(self) -> Any:
        return self.segment.targets()

    @property
    def _sequences(self) -> np.ndarray | None:
        return self._targets.sequence_indptr if self.segment.sequences else None

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """From an item for each row to an item for each sequence."""
        return values if self._sequences is None else values[self._sequences[:-1]]

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """From an item for each sequence to an item for each row."""
        return values if self._sequences is None else np.repeat(values, np.diff(self._sequences))

    @functools.cached_property
    def keys(self) -> np.ndarray | None:
        keys = self.segment.row_data("key_hashes")
        return None if keys is None else self.of_rows(keys)

    @property
    def tags(self) -> np.ndarray:
        """The batch of a stored row, or the input of a new one."""
        tags, counts = zip(*self.segment.entry.pieces, strict=True)
        return self.of_rows(np.repeat(np.array(tags, np.int32), counts))

    @functools.cached_property
    def hashes(self) -> np.ndarray:
        """Of the contents, the labels and the key."""
        targets, keys = self._targets, label_keys(self.segment.own_labels())
        return self._finished(
            with_labels(self.segment.row_data("contents"), targets.label_indptr, targets.labels, keys)
        )

    @property
    def hashes_without_labels(self) -> np.ndarray:
        return self._finished(self.segment.row_data("contents"))

    def _finished(self, hashes: np.ndarray) -> np.ndarray:
        return with_keys(self.of_rows(over_sequences(hashes, self._sequences)), self.keys)

    @property
    def next_copies(self) -> np.ndarray:
        """Each row's copy number plus 1, or 0 if its identity was not made from its present hash."""
        copies = (self.of_rows(self.segment.identities()) - self.hashes) * np.uint64(_INVERSE_STEP)
        return np.where(copies < _MOST_COPIES, copies + np.uint64(1), np.uint64(0))

    def numbered(self, copies: np.ndarray, recipe: Recipe) -> dict[str, np.ndarray]:
        """The arrays that change when new rows get their copy numbers."""
        if not copies.any():
            return {}
        steps = copies * np.uint64(_STEP)
        data = {"identities": self.segment.identities() + self.to_rows(steps)}
        alone = copies >= (1 if has_only_cells(recipe) else _COPIES_HELD_TOGETHER)
        if alone.any() and not recipe.split_by:
            own_draws = draws_of(mixed_keys(self.hashes + steps))
            data["draws"] = np.where(self.to_rows(alone), self.to_rows(own_draws), self._targets.draws)
        return data

    def relabelled(self, labels: np.ndarray, salt: int) -> dict[str, np.ndarray]:
        """The arrays that change when the labels with these numbers get other names."""
        targets = self._targets
        owners = np.repeat(np.arange(self.segment.rows), np.diff(targets.label_indptr))
        changed = np.zeros(self.segment.rows, bool)
        changed[owners[np.isin(targets.labels, labels)]] = True
        if self._sequences is not None:
            changed = self.to_rows(np.logical_or.reduceat(changed, self._sequences[:-1]))
        identities = self.segment.identities()
        data = {"identities": np.where(changed, mixed_keys(identities ^ np.uint64(salt)), identities)}
        if (cell_hashes := self.segment.row_data("cell_hashes")) is not None:
            data["cell_hashes"] = np.where(changed, np.uint64(0), cell_hashes)
        return data
