"""Sparse matrices in a solver's state: its sums, by column and label, and its duals, by row and label.

A matrix is packed runs of entries in a journal, and then an entry under its own name that counts them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.execution.journal import Journal
from ooc.model.packing import pack_arrays, unpack_arrays

SUMS, DUALS = "sums", "duals"  # the journals
LEAST_DUAL = 1e-3  # of a row's mean weight
_RUN = 1 << 17
_LOW_BYTE = np.uint32(255)


class Entries(NamedTuple):
    places: np.ndarray  # uint32: a column or a row
    labels: np.ndarray  # uint32
    values: np.ndarray  # float32

    @classmethod
    def of_table(
        cls, table: np.ndarray, places: np.ndarray, labels: np.ndarray, least: float, random: np.random.Generator
    ) -> Entries:
        """From a table [places, at least labels]. A value smaller than `least` becomes that or 0, at random.

        So it keeps its mean. Dropping all small values would not do, as they mostly have one sign and add up.
        """
        cells = np.flatnonzero(np.abs(table) > least * random.random(table.shape, np.float32))
        rows, lanes = np.divmod(cells, table.shape[1])
        values = table.reshape(-1)[cells]
        return cls(places[rows], labels[lanes], np.copysign(np.maximum(np.abs(values), least), values))

    def where(self, chosen: np.ndarray) -> Entries:
        return self if chosen.all() else Entries(*(array[chosen] for array in self))


class StagedEntries:
    """Writes one matrix. Its values keep three of their four bytes."""

    def __init__(self, journal: Journal, name: str) -> None:
        self._journal, self._name = journal, name
        self._waiting: list[Entries] = []
        self._waiting_entries = self._runs = 0

    def add(self, entries: Entries) -> None:
        self._waiting.append(entries)
        self._waiting_entries += len(entries.values)
        if self._waiting_entries >= _RUN // 2:
            self._write_run()

    def finish(self) -> None:
        if self._waiting_entries:
            self._write_run()
        self._journal.put(self._name, {}, self._runs)

    def _write_run(self) -> None:
        places, labels, values = map(np.concatenate, zip(*self._waiting, strict=True))
        if (places[1:] < places[:-1]).any():
            order = places.argsort(kind="stable")
            places, labels, values = places[order], labels[order], values[order]
        gaps = np.diff(places.astype("<u4", copy=False), prepend=np.uint32(0))
        bits = (values.astype("<f4", copy=False).view("<u4") + np.uint32(128)) & ~_LOW_BYTE
        self._journal.put(f"{self._name} {self._runs}", {"packed": pack_arrays(gaps, labels.astype("<u4"), bits)})
        self._waiting, self._waiting_entries, self._runs = [], 0, self._runs + 1


def read_entries(journal: Journal, name: str) -> Iterator[Entries]:
    for run in range(journal.fields(name)):
        gaps, labels, values = unpack_arrays(journal.read(f"{name} {run}", "packed"), ("<u4", "<u4", "<f4"))
        yield Entries(np.cumsum(gaps, dtype=np.uint32), labels, values)
