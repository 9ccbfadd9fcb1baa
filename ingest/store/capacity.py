"""How much goes into a segment, and how the memory budget bears on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ooc_ingest.base import system
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.sizes import MB, format_size
from ooc_ingest.features.rows import take_row_data

MAX_ROWS = 1 << 16  # so that a row's number takes two bytes
MAX_NONZEROS = 1 << 22
_RESERVED_BYTES = 256 * MB  # the interpreter, the compiler and a reader's buffers
_PYARROW_BYTES = 96 * MB
_SLACK_BYTES = 32 * MB
_MIN_SORT_BYTES, _MAX_SORT_BYTES = 32 * MB, 128 * MB
_BYTES_PER_LABEL = 256  # while a store is opened or described, a label is in several lists and tables at once


@dataclass(frozen=True)
class Load:
    """The size of some rows. A column or label counts once for each batch that has it, as it does in the sort."""

    rows: int = 0
    nonzeros: int = 0
    columns: int = 0
    name_bytes: int = 0
    row_labels: int = 0
    labels: int = 0
    batches: int = 0

    @classmethod
    def of(cls, batch: Batch) -> Load:
        name_bytes = 0 if batch.names is None else len(batch.names.data)
        name_bytes += sum(len(items.data) for items in batch.row_data.values() if isinstance(items, Strings))
        labels = len(batch.labels), len(batch.label_names)
        return cls(batch.rows, len(batch.columns), len(batch.keys), name_bytes, *labels, 1)

    def __add__(self, other: Load) -> Load:
        return Load(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def sort_bytes(self) -> int:
        """The most that the batches and their sorted form take together."""
        while_sorting = 8 * self.nonzeros + 40 * self.columns + 2 * self.name_bytes
        while_transposing = 16 * self.nonzeros + 24 * self.columns + self.name_bytes
        return (
            max(while_sorting, while_transposing)
            + 160 * self.rows
            + 12 * self.row_labels
            + 100 * self.labels
            + 2048 * self.batches
        )


@dataclass(frozen=True)
class Capacity:
    """The limits on a segment. They depend on the memory alone, so the number of threads can't change a store."""

    budget: Budget
    sort_bytes: int
    rows: int = MAX_ROWS
    nonzeros: int = MAX_NONZEROS

    @classmethod
    def within(cls, budget: Budget, parquet: bool = False) -> Capacity:
        spare = budget.size - _RESERVED_BYTES - (_PYARROW_BYTES if parquet else 0)
        if spare < 0:
            job, needed = "Ingest of Parquet or xlsx" if parquet else "Ingest", budget.stated - spare * budget.processes
            raise BudgetError(
                f"{job} can't run in {format_size(budget.stated)}. Use --memory {format_size(needed)}.", needed
            )
        return cls(budget, min(max(spare * 3 // 4, _MIN_SORT_BYTES), _MAX_SORT_BYTES))

    @property
    def batch_nonzeros(self) -> int:
        """What to ask of a reader: a few batches fit a segment even if every feature is new."""
        return min(self.sort_bytes // 256, self.nonzeros // 8)

    @property
    def merge_columns(self) -> int:
        return self.sort_bytes // 128

    @property
    def labels(self) -> int:
        return max(self.budget.size - _RESERVED_BYTES, self.budget.size // 4) // _BYTES_PER_LABEL

    def usable_threads(self, threads: int) -> int:
        """Use one thread unless there is room to read one segment's rows while another is sorted."""
        return threads if self.budget.size - _RESERVED_BYTES >= 2 * self.sort_bytes else 1

    def holds(self, load: Load) -> bool:
        return load.rows <= self.rows and load.nonzeros <= self.nonzeros and load.sort_bytes <= self.sort_bytes

    def make_room(self) -> None:
        """Give freed memory back if a sort might not fit beside it. Until then it is cheaper to reuse."""
        if self.budget.left(release=False) < self.sort_bytes + _SLACK_BYTES:
            system.release_freed_memory()

    def make_room_to_sort(self) -> bool:
        """As `make_room`, for batches that are held already. False if reading must still wait for the sort."""
        needed = self.sort_bytes * 5 // 8 + _SLACK_BYTES  # The batches are at least 3/8 of `Load.sort_bytes`.
        return self.budget.left(release=False) >= needed or self.budget.left(release=True) >= needed

    def check_rewrite(self, load: Load) -> None:
        """Refuse a segment that was written under a larger budget and can't be sorted again under this one."""
        if load.sort_bytes > max(self.budget.size - _RESERVED_BYTES, self.sort_bytes):
            shortfall = _RESERVED_BYTES + load.sort_bytes - self.budget.size
            raise self.budget.refusal(shortfall, "to rewrite the segment that has the rows to drop")

    def split(self, batch: Batch) -> Iterator[Batch]:
        """Parts within the limits on rows and non-zeros, cut between sequences."""
        if batch.rows <= self.rows and len(batch.columns) <= self.nonzeros:
            yield batch
            return
        cuts = np.arange(batch.rows + 1) if batch.sequence_indptr is None else batch.sequence_indptr
        entries, first = batch.indptr[cuts], 0
        while first < len(cuts) - 1:
            by_rows = np.searchsorted(cuts, cuts[first] + self.rows, "right")
            by_entries = np.searchsorted(entries, entries[first] + self.nonzeros, "right")
            last = max(int(min(by_rows, by_entries)) - 1, first + 1)
            keep = np.zeros(batch.rows, bool)
            keep[cuts[first] : cuts[last]] = True
            yield select_rows(batch, keep)
            first = last


def select_rows(batch: Batch, keep: np.ndarray) -> Batch:
    """The rows where `keep` is true, over the same vocabulary. It must keep sequences whole."""
    lengths, label_counts = np.diff(batch.indptr), np.diff(batch.label_indptr)
    entries, sequences = np.repeat(keep, lengths), batch.sequence_indptr
    return replace(
        batch,
        indptr=offsets_of(lengths[keep]),
        columns=batch.columns[entries],
        values=None if batch.values is None else batch.values[entries],
        label_indptr=offsets_of(label_counts[keep]),
        labels=batch.labels[np.repeat(keep, label_counts)],
        weights=None if batch.weights is None else batch.weights[keep],
        sequence_indptr=None if sequences is None else offsets_of(np.diff(sequences)[keep[sequences[:-1]]]),
        lines=None,
        text=None,
        ids=None,
        cells={},
        cell_hashes=None,
        row_data=take_row_data(batch, np.flatnonzero(keep)),
    )
