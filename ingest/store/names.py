"""The names of a store's features. Each is kept once, in a table beside the segments, and only if two rows have it.

A segment is written with names of its own, since no writer knows all that the other rows have. Before it is
published, the names that are worth keeping move to the tables, and the rest are deleted. Segments of formats 1 and 2
keep their own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.keys import EDGE, NAMED
from ooc_ingest.base.ranges import joined_ranges, offsets_of
from ooc_ingest.store.background import Background
from ooc_ingest.store.content import Digest
from ooc_ingest.store.groups import Group, GroupWriter
from ooc_ingest.store.kernels import positions_in
from ooc_ingest.store.manifest import SegmentEntry
from ooc_ingest.store.merging import count_rows, merged_counts
from ooc_ingest.store.segment import Segment

NAME_ARRAYS = ("names", "name_offsets")
_TABLE_NAMES = 1 << 18
_TABLE_BYTES = 16 << 20
_LARGE_TABLE = 1 << 14  # names. For fewer, loading the codec takes longer than writing the bytes that it would save
_SEARCHED_KEYS = 1 << 19


class NameTable(Group):
    """Ascending keys and their names. No two tables of a store have the same key."""

    def _take_attributes(self, attributes: dict[str, Any]) -> None:
        self._bounds = np.array(attributes["bounds"], np.uint64)  # its first key, and the one after its last

    def find(self, keys: np.ndarray) -> np.ndarray:
        places, inside = np.full(len(keys), -1), slice(*keys.searchsorted(self._bounds))
        if inside.start < inside.stop:
            places[inside] = super().find(keys[inside])
        return places

    def overlaps(self, keys: np.ndarray) -> bool:
        return bool(np.diff(keys.searchsorted(self._bounds)))


def least_rows(recipe: dict[str, Any]) -> int:
    """How many rows must have a feature for its name to be kept."""
    return 1 if recipe.get("all_names") else 2


def find_names(groups: Iterable[Group], keys: np.ndarray) -> Strings:
    """For each of the sorted keys, the first name that one of the groups has for it, or none."""
    starts, lengths = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    parts, size = [np.empty(0, np.uint8)], 0
    for group in groups:
        if "names" not in group.arrays or not len(keys) or (isinstance(group, NameTable) and not group.overlaps(keys)):
            continue
        found, own_starts, own_stops = _named_in(group, keys)
        new = np.flatnonzero(lengths[found] == 0)
        found, own_starts, own_stops = found[new], own_starts[new], own_stops[new]
        parts.append(group.arrays["names"].gather(own_starts, own_stops))
        lengths[found] = own_stops - own_starts
        starts[found] = size + offsets_of(own_stops - own_starts)[:-1]
        size += len(parts[-1])
    return Strings(*joined_ranges(np.concatenate(parts), starts, starts + lengths))


def _named_in(group: Group, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of the sorted keys the group may have a name for, and where in its names those start and stop."""
    start, stop = group.arrays["keys"].span(keys[0], keys[-1])
    if stop - start > 2 * len(keys):
        places = group.find(keys)
        found = np.flatnonzero(places >= 0)
        return found, *group.spans("name_offsets", places[found])
    offsets = group.arrays["name_offsets"].read(start, stop + 1)
    named = np.flatnonzero(offsets[1:] != offsets[:-1])
    found = positions_in(keys, group.arrays["keys"].read(start, stop)[named])
    hits = np.flatnonzero(found >= 0)
    return found[hits], offsets[named[hits]].astype(np.int64), offsets[named[hits] + 1].astype(np.int64)


class NameKeeper:
    """Keeps a store's tables right through one transaction. `tables` are those that the store will have."""

    def __init__(self, folder: Path, prefix: str, entries: list[SegmentEntry]) -> None:
        self._folder, self._prefix, self._numbers = folder, prefix, count()
        self.tables = [NameTable(folder, entry) for entry in entries]
        self._forgotten: dict[str, np.ndarray] = {}  # by table, a bit for each name

    def adopt(self, added: Sequence[Segment], others: Sequence[Segment], least: int, threads: int) -> tuple[int, int]:
        """Copy from `added` the names of the features that now have `least` rows in all.

        Returns how many features, and how many edge features, `added` have and `others` lack.
        """
        new = np.zeros(2, np.int64)
        wanted = self._wanted_keys(added, others, least, new)
        first = next(wanted)
        if len(first) < _TABLE_NAMES:
            self._merge_with_newest(first, added)
        else:
            jobs = ((partial(self._tables_of, keys, added, self._next_name()), 1) for keys in chain([first], wanted))
            with Background(threads, "ooc-names") as background:
                self.tables = self.tables + list(chain.from_iterable(background.results(jobs)))
        return int(new[0]), int(new[1])

    def _wanted_keys(
        self, added: Sequence[Segment], others: Sequence[Segment], least: int, new: np.ndarray
    ) -> Iterator[np.ndarray]:
        """The keys that need a name, a table's worth at a time and then the rest. `new` gains what `adopt` returns."""
        wanted = [np.empty(0, np.uint64)]
        has_names = any(segment.has_names for segment in added)
        for keys, counts in _regrouped(merged_counts(added), _SEARCHED_KEYS if others else 0):
            for table in self.tables:
                if table.overlaps(keys):
                    unknown = table.find(keys) < 0
                    keys, counts = keys[unknown], counts[unknown]
            is_new = count_rows(others, keys, 1) == 0 if others else np.ones(len(keys), bool)
            new += np.count_nonzero(is_new), np.count_nonzero(is_new[keys.searchsorted(np.uint64(EDGE)) :])
            if has_names:
                wanted.append(keys[np.flatnonzero((keys >= NAMED) & ((counts >= least) | ~is_new))])
            if sum(map(len, wanted)) >= _TABLE_NAMES:
                yield np.concatenate(wanted)
                wanted = wanted[:1]
        yield np.concatenate(wanted)

    def forget(self, keys: np.ndarray) -> None:
        """Mark the names of these sorted keys, for `purge` to delete."""
        for table in self.tables:
            places = table.find(keys)
            if (places >= 0).any():
                marks = np.zeros(table.length("keys"), bool)
                marks[places[places >= 0]] = True
                self._forgotten[table.entry.name] = np.packbits(marks) | self._forgotten.get(table.entry.name, 0)

    def purge(self, threads: int) -> None:
        """Write again, without the forgotten names, each table that has any."""
        if not self._forgotten:
            return
        jobs = [(partial(self._purged, table, self._next_name()), 1) for table in self.tables]
        with Background(threads, "ooc-names") as background:
            self.tables = list(chain.from_iterable(background.results(jobs)))
        self._forgotten.clear()

    def _purged(self, table: NameTable, name: str) -> list[NameTable]:
        if table.entry.name not in self._forgotten:
            return [table]
        is_forgotten = np.unpackbits(self._forgotten[table.entry.name], count=table.length("keys")).view(bool)
        keys, offsets = table.arrays["keys"].read(), table.arrays["name_offsets"].read().astype(np.int64)
        gaps = np.flatnonzero(is_forgotten)
        starts, stops = offsets[np.append(0, gaps + 1)], offsets[np.append(gaps, len(keys))]
        data = table.arrays["names"].gather(starts, stops)
        return self._write(keys[~is_forgotten], Strings(data, offsets_of(np.diff(offsets)[~is_forgotten])), name)

    def _merge_with_newest(self, keys: np.ndarray, sources: Sequence[Group]) -> None:
        """The newest tables join these keys' while they are of like size, so that many appends leave few tables."""
        joined: list[Group] = []
        while self.tables and self.tables[-1].length("keys") <= min(2 * len(keys), _TABLE_NAMES // 2):
            joined.append(self.tables.pop())
            keys = np.sort(np.concatenate((keys, joined[-1].arrays["keys"].read())))
        self.tables += self._tables_of(keys, [*joined, *sources], self._next_name())

    def _next_name(self) -> str:
        return f"{self._prefix}-names{next(self._numbers):05d}"

    def _tables_of(self, keys: np.ndarray, sources: Sequence[Group], name: str) -> list[NameTable]:
        longest = max((group.length("names") / max(group.length("keys"), 1) for group in sources), default=0)
        parts = np.array_split(keys, int(len(keys) * longest) // _TABLE_BYTES + 1)
        return [
            table
            for number, part in enumerate(parts)
            for table in self._write(part, find_names(sources, part), f"{name}-{number}")
        ]

    def _write(self, keys: np.ndarray, names: Strings, name: str) -> list[NameTable]:
        """A table of the keys that have names, if any has."""
        offsets = names.offsets.astype(np.uint32)
        if not (is_named := offsets[1:] > offsets[:-1]).all():
            keys, offsets = keys[is_named], offsets[np.append(is_named, True)]
        if not len(keys):
            return []
        name = f"{name}-{str(Digest.of(keys))[:8]}"
        writer = GroupWriter(self._folder / name, len(keys) > _LARGE_TABLE)
        writer.add("keys", keys, packed=True)
        writer.add("name_offsets", offsets, packed=True)
        writer.add("names", names.data, compressed=True)
        checksum = writer.finish({"bounds": [int(keys[0]), int(keys[-1]) + 1]})
        return [NameTable(self._folder, SegmentEntry(name, checksum, []))]


def _regrouped(blocks: Iterable[tuple[np.ndarray, np.ndarray]], size: int) -> Iterable[Sequence[np.ndarray]]:
    """Blocks of keys and counts, joined until each has at least `size`."""
    held: list[tuple[np.ndarray, np.ndarray]] = []
    for block in chain(blocks, [None]):
        held += [] if block is None else [block]
        if held and (block is None or sum(len(keys) for keys, _ in held) >= size):
            yield [np.concatenate(arrays) for arrays in zip(*held, strict=True)]
            held = []
