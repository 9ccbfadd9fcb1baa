"""Matching new rows with stored ones, by key or by content. It takes a byte a row and one hash table of fixed size."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.pipeline.identity import SegmentRows
from ooc_ingest.pipeline.partitions import RECORD, Partitions
from ooc_ingest.store import Segment
from ooc_ingest.store.transaction import Transaction

# What is to become of a row. With one of the first five it is written, or stays.
UNMATCHED = 0
CONFIRMED = 1  # both the store and the input have it
CHANGING = 2  # stored, and the input seems to have another version of it
REPLACEMENT = 3  # new, in the place of a stored row
EXPIRING = 4  # stored, in a batch that --keep-last is about to drop
DELETED = 5
REPLACED = 6
REPEATED = 7  # the store has it already, or gets it from another input
KNOWN = 8  # it came with an input that the store has taken before
FATES = 9

_QUICK_ROWS = 1 << 20  # So few are compared before progress would be worth showing.
_KEPT, _EARLIER, _MET, _INPUT, _MATCHED = range(5)  # the columns of `_tally`'s counts


class Overlap(NamedTuple):
    """For each input, how it compares with the rows before it: the store's, and those of earlier inputs."""

    rows: np.ndarray
    repeats: np.ndarray  # rows that were there before
    repeated_singles: np.ndarray  # distinct rows that were there exactly once
    rows_before: np.ndarray
    singles_before: np.ndarray  # distinct rows that were there once
    doubles_before: np.ndarray  # and twice


@lean_kernel
def _tally(
    slots: np.ndarray, inputs: np.ndarray, once: np.ndarray, counts: np.ndarray, totals: np.ndarray, out: np.ndarray
) -> None:
    """Count equal rows. The store is input 0. An input's n-th copy of a row is a repeat if n came before that input.

    `out` marks the repeats of the inputs that are taken `once`. totals[input] gains the first three fields of Overlap,
    and then the input's own effect on the last three.
    """
    for index in range(len(slots)):
        slot, source = slots[index], inputs[index]
        if counts[slot, _INPUT] != source:
            counts[slot, _INPUT], counts[slot, _EARLIER], counts[slot, _MET] = source, counts[slot, _KEPT], 0
        counts[slot, _MET] += 1
        is_repeat = counts[slot, _MET] <= counts[slot, _EARLIER]
        totals[source, 0] += 1
        if is_repeat:
            totals[source, 1] += 1
            totals[source, 2] += 1 if counts[slot, _EARLIER] == 1 else 0
            if counts[slot, _MET] > counts[slot, _MATCHED] and once[source]:
                counts[slot, _MATCHED] = counts[slot, _MET]
        out[index] = is_repeat and once[source]
        if not out[index]:
            counts[slot, _KEPT] += 1
            kept = counts[slot, _KEPT]
            totals[source, 3] += 1
            totals[source, 4] += (1 if kept == 1 else 0) - (1 if kept == 2 else 0)
            totals[source, 5] += (1 if kept == 2 else 0) - (1 if kept == 3 else 0)


@lean_kernel
def _count_off(slots: np.ndarray, counters: np.ndarray, numbers: np.ndarray) -> None:
    for index in range(len(slots)):
        numbers[index] = counters[slots[index]]
        counters[slots[index]] += 1


def _counted_off(slots: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """Give each item the value of its slot's counter, which then goes up by 1."""
    numbers = np.empty(len(slots), np.int64)
    _count_off(slots, counters, numbers)
    return numbers


class Matching:
    """The stored rows and then the new ones, as one list, with the fate of each."""

    def __init__(self, change: Transaction, progress: Progress) -> None:
        self._change, self._progress = change, progress
        self.segments: list[Segment] = []
        self.fates = np.empty(0, np.uint8)
        self.extend(change.segments)
        self.stored, self.stored_rows = range(len(self.segments)), len(self.fates)

    def extend(self, segments: list[Segment]) -> None:
        self.segments = self.segments + segments
        self._starts = offsets_of(np.array([item.sequences or item.rows for item in self.segments], np.int64))
        self.fates = np.append(self.fates, np.zeros(self._starts[-1] - len(self.fates), np.uint8))

    @property
    def new(self) -> range:
        return range(len(self.stored), len(self.segments))

    def each(self, numbers: Iterable[int]) -> Iterator[tuple[SegmentRows, np.ndarray]]:
        """These segments, each with a view of its rows' fates."""
        for number in numbers:
            yield SegmentRows(self.segments[number]), self.fates[self._starts[number] : self._starts[number + 1]]

    def change_fates(self, numbers: Iterable[int], changes: dict[int, int]) -> None:
        table = np.array([changes.get(fate, fate) for fate in range(FATES)], np.uint8)
        for _, fates in self.each(numbers):
            fates[:] = table[fates]

    @contextlib.contextmanager
    def partitioned(
        self,
        fates: Iterable[int],
        hashes: Callable[[SegmentRows], np.ndarray | None],
        values: Callable[[SegmentRows], np.ndarray] | None = None,
    ) -> Iterator[Partitions]:
        """The stored rows with these fates, as input 0, and the new rows that stay. Each segment is a chunk."""
        is_chosen = np.isin(np.arange(FATES), list(fates))
        capacity = self._change.capacity
        capacity.make_room()
        with Partitions(self._change.folder, len(self.fates), capacity.merge_columns) as partitions:
            for number, (rows, own) in enumerate(self.each(range(len(self.segments)))):
                chosen = is_chosen[own] if number in self.stored else own < DELETED
                records = np.zeros(len(own) if chosen.any() else 0, RECORD)
                if len(records):
                    records["hash"], records["row"] = hashes(rows), np.arange(*self._starts[number : number + 2])
                    records["value"] = 0 if values is None else values(rows)
                    records["input"] = 0 if number in self.stored else rows.tags + 1
                partitions.add(records if chosen.all() else records.compress(chosen[: len(records)]))
                if len(self.fates) > _QUICK_ROWS:
                    self._progress.update("Comparing rows", self._starts[number + 1], len(self.fates), "rows")
            yield partitions

    def by_key(self, deleted: Iterable[np.ndarray], renews: bool) -> int:
        """Leave each key its last row, and none to the keys with these hashes. Returns how many of those no row has.

        Of a stored row and an equal new one, the stored row stays, unless the new one `renews` it.
        """
        fates, unknown = self.fates, 0
        with self.partitioned(range(DELETED), lambda rows: rows.keys, lambda rows: rows.hashes) as partitions:
            deletions = [partitions.add(_records_of(hashes)) for hashes in deleted]
            for part, table in partitions.tables():
                last, last_hash = np.full(table.size, -1, np.int64), np.zeros(table.size, np.uint64)
                for chunk in self.new:
                    records = partitions.read(chunk, part)
                    slots = table.slots(records["hash"])
                    fates[records["row"]] = REPLACED
                    np.maximum.at(last, slots, records["row"].astype(np.int64))
                    is_last = last[slots] == records["row"]
                    last_hash[slots[is_last]] = records["value"][is_last]
                fates[last[last >= 0]] = UNMATCHED
                for chunk in self.stored:
                    records = partitions.read(chunk, part)
                    slots = table.slots(records["hash"])
                    rows, newer = records["row"], last[slots]
                    met, same = newer >= 0, last_hash[slots] == records["value"]
                    gives_way = met if renews else met & ~same
                    fates[rows[met]] = np.where(gives_way[met], REPLACED, CONFIRMED)
                    fates[newer[met]] = np.where(same[met], CONFIRMED if renews else REPEATED, REPLACEMENT)
                    last[slots] = np.where(gives_way, newer, rows)
                for chunk in deletions:
                    slots = table.slots(partitions.read(chunk, part)["hash"], insert=False)
                    fates[last[slots[slots >= 0]]] = DELETED
                    unknown += int(np.count_nonzero(slots < 0))
        return unknown

    def by_content(self, once: np.ndarray, as_one_input: bool = False) -> Overlap:
        """Leave out the rows that came before, in each input for which `once` is true, and confirm the stored ones."""
        with self.partitioned([UNMATCHED, CHANGING], lambda rows: rows.hashes) as partitions:
            return self._pair(partitions, once, as_one_input, stored_fate=CONFIRMED, new_fate=REPEATED)

    def corrections(self, candidates: int, once: np.ndarray, stored_fate: int) -> None:
        """Pair new rows with the stored rows that have the fate `candidates` and differ only in their labels."""
        with self.partitioned([candidates], lambda rows: rows.hashes_without_labels) as partitions:
            self._pair(partitions, once, as_one_input=True, stored_fate=stored_fate, new_fate=REPLACEMENT)

    def _pair(
        self, partitions: Partitions, once: np.ndarray, as_one_input: bool, stored_fate: int, new_fate: int
    ) -> Overlap:
        once = np.append(False, once)
        totals = np.zeros((len(once), len(Overlap._fields)), np.int64)
        for part, table in partitions.tables():
            counts = np.zeros((table.size, 5), np.int32)
            for chunk in range(len(self.segments)):
                records = partitions.read(chunk, part)
                inputs, repeats = records["input"].copy(), np.empty(len(records), bool)
                if as_one_input:
                    inputs[once[inputs]] = np.argmax(once)
                _tally(table.slots(records["hash"]), inputs, once, counts, totals, repeats)
                self.fates[records["row"][repeats]] = new_fate
            matched = -counts[:, _MATCHED].astype(np.int64)  # counted up to 0 by the stored rows, the oldest first
            del counts
            for chunk in self.stored if matched.any() else ():
                records = partitions.read(chunk, part)
                self.fates[records["row"][_counted_off(table.slots(records["hash"]), matched) < 0]] = stored_fate
        return Overlap(*totals[1:, :3].T, *np.cumsum(totals[:-1, 3:], axis=0).T)

    def copy_numbers(self) -> Iterator[np.ndarray]:
        """For each new segment, numbers that tell its rows from all the equal rows that stay."""
        with self.partitioned(range(EXPIRING), lambda rows: rows.hashes, lambda rows: rows.next_copies) as partitions:
            for part, table in partitions.tables():
                following = np.zeros(table.size, np.int64)
                for chunk in self.stored:
                    records = partitions.read(chunk, part)
                    np.maximum.at(following, table.slots(records["hash"]), records["value"].astype(np.int64))
                for chunk in self.new:
                    records = partitions.read(chunk, part)
                    records["value"] = _counted_off(table.slots(records["hash"]), following)
                    partitions.write(chunk, part, records)
            for chunk in self.new:
                records, (start, stop) = partitions.read(chunk), self._starts[chunk : chunk + 2]
                copies = np.zeros(stop - start, np.uint64)
                copies[records["row"] - start] = records["value"]
                yield copies


def _records_of(hashes: np.ndarray) -> np.ndarray:
    records = np.zeros(len(hashes), RECORD)
    records["hash"] = hashes
    return records
