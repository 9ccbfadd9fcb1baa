"""A block of shuffled rows on scratch, with its duals.

Once at most half of its rows are active for any label, they are copied, and sweeps of the active rows read only the
copy. Copies and duals stay in memory while there is room.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ooc.data.packed_rows import PackedRows, RowCounts, UnpackedRows
from ooc.data.shuffled import RowFile
from ooc.data.spill import Record, SpillBuffer

# For each label block, by its first label: the duals [rows, width], and whether each row is active.
Duals = dict[int, Sequence[np.ndarray]]


class RowBlock:
    def __init__(self, file: RowFile, number: int, spill: SpillBuffer) -> None:
        self.number, self.counts = number, file.counts
        self.bytes_read = 0
        self._file, self._spill = file, spill
        self._copy: tuple[Record, Record, RowCounts] | None = None  # a mask of the copied rows, and their words
        self._copied: dict[int, Record] = {}  # their duals
        self._rest: dict[int, Record] = {}  # those of the other rows, unless all are 0
        self._singletons: Record | None = None

    @property
    def has_copy(self) -> bool:
        return self._copy is not None

    def _get(self, record: Record) -> Sequence[np.ndarray]:
        if record.held is None:
            self.bytes_read += record.size
        return record.get()

    def load(self) -> tuple[PackedRows, Duals]:
        self.bytes_read += 4 * self._file.written_words
        return self._file.read(), self.duals()

    def load_copy(self, keys: Iterable[int]) -> tuple[PackedRows, Duals]:
        assert self._copy is not None
        _, words, counts = self._copy
        return PackedRows(self._get(words)[0], counts), {key: self._get(self._copied[key]) for key in keys}

    def duals(self) -> Duals:
        if self._copy is None:
            return {key: self._get(record) for key, record in self._rest.items()}
        copied, joined = self._get(self._copy[0])[0], Duals()
        for key, record in self._copied.items():
            some, some_active = self._get(record)
            values, active = np.zeros((len(copied), some.shape[1]), some.dtype), np.zeros(len(copied), bool)
            values[copied], active[copied] = some, some_active
            if key in self._rest:  # these are at rest, so their previous duals are their present ones
                others = self._get(self._rest[key])[0]
                values[~copied] = np.tile(others, some.shape[1] // others.shape[1])
            joined[key] = values, active
        return joined

    def save_copy(self, duals: Duals) -> None:
        for key, arrays in duals.items():
            self._spill.drop(self._copied[key])
            self._copied[key] = self._spill.put([array.copy() for array in arrays])

    def save(self, loaded: UnpackedRows, first: int, duals: Duals, unfinished: Iterable[int]) -> None:
        """The block's rows are those of `loaded` from `first` on."""
        if self._singletons is None:
            self._singletons = self._spill.put(_singletons_of(loaded, first, first + self.counts.rows))
        for record in [*(self._copy or ())[:2], *self._copied.values(), *self._rest.values()]:
            self._spill.drop(record)
        self._copy, self._copied, self._rest = None, {}, {}
        copied = np.zeros(self.counts.rows, bool)
        copied[0] = True  # so that the copy is never empty
        for key in unfinished:
            copied |= duals[key][1] if key in duals else True
        if 2 * np.count_nonzero(copied) > len(copied):
            self._rest = {key: self._spill.put([array.copy() for array in arrays]) for key, arrays in duals.items()}
            return
        words, counts = loaded.heads.take(first + np.flatnonzero(copied))
        self._copy = self._spill.put([copied]), self._spill.put([words]), counts
        for key, (values, active) in duals.items():
            self._copied[key] = self._spill.put([values[copied], active[copied]])
            if (others := values[~copied]).any():
                self._rest[key] = self._spill.put([others])

    def singletons(self) -> Sequence[np.ndarray] | None:
        """Their columns, ascending, then their Sources. None until the block has been saved."""
        return None if self._singletons is None else self._get(self._singletons)


def _singletons_of(loaded: UnpackedRows, first: int, last: int) -> list[np.ndarray]:
    rows = loaded.rows
    counts = rows.indptr[first + 1 : last + 1] - rows.ends[first:last]
    own = np.repeat(rows.indptr[first + 1 : last + 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
    order = np.argsort(rows.columns[own])
    places = np.repeat(-1 - np.arange(last - first, dtype=np.int32), counts)
    return [rows.columns[own[order]], places[order], rows.values[own[order]]]
