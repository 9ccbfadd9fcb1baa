"""A Zarr group of arrays, such as a segment. Its metadata has the checksums of its files, and the manifest its own."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.store import packing
from ooc_ingest.store.arrays import (
    METADATA,
    StoredArray,
    checksum,
    damaged,
    group_metadata,
    read_errors,
    write_array,
    write_file,
)
from ooc_ingest.store.manifest import SegmentEntry
from ooc_ingest.store.packing import PackedArray

_ASCENDING = {"keys", "indptr", "name_offsets"}


class Group:
    """A group on disk. Opening it checks its files' presence and sizes, and reading checks their bytes."""

    def __init__(self, folder: Path, entry: SegmentEntry) -> None:
        self.entry, self.path = entry, folder / entry.name
        metadata = self._read_metadata()
        attributes = json.loads(metadata)["attributes"]
        inside = f"{self.path}{os.sep}"
        self._stored = {name: StoredArray(inside + name, record) for name, record in attributes["arrays"].items()}
        for array in self._stored.values():
            array.check_sizes()
        self.arrays: dict[str, StoredArray | PackedArray] = dict(self._stored)
        for name, record in attributes.get("packed", {}).items():
            parts: dict[str, Any] = {part: self.arrays.pop(f"{name}_{part}") for part in packing.PARTS}
            self.arrays[name] = PackedArray(record, parts)
        self.metadata_bytes = len(metadata)
        self.stored_bytes = len(metadata) + sum(array.stored_bytes for array in self._stored.values())
        self._take_attributes(attributes)

    def _take_attributes(self, attributes: dict[str, Any]) -> None:
        """Let a subclass keep the attributes that it needs."""

    def attributes(self) -> dict[str, Any]:
        return json.loads(self._read_metadata())["attributes"]

    def _read_metadata(self) -> bytes:
        path = self.path / METADATA
        with read_errors(path):
            metadata = path.read_bytes()
        if checksum(metadata) != self.entry.checksum:
            raise damaged(path, "doesn't match its checksum")
        return metadata

    def length(self, name: str) -> int:
        return self.arrays[name].length if name in self.arrays else 0

    def optional(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray | None:
        return self.arrays[name].read(start, stop) if name in self.arrays else None

    def verify(self) -> None:
        """Check every file, whether or not it is read."""
        self._read_metadata()
        for array in self._stored.values():
            array.verify()

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The place of each of the sorted keys among the group's own, or -1."""
        return self.arrays["keys"].find(keys)

    def spans(self, name: str, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where these ascending items start and stop, by the array of offsets `name`."""
        both = self.arrays[name].take((indices[:, None] + np.arange(2)).ravel()).astype(np.int64)
        return both[0::2].copy(), both[1::2].copy()


class GroupWriter:
    """Writes a group an array at a time, without syncing. Only a `large` one has packed or compressed arrays."""

    def __init__(self, path: Path, large: bool) -> None:
        self._path, self._large = path, large
        self._records: dict[str, Any] = {}
        self._packed: dict[str, Any] = {}
        with durable.write_errors(path.parents[1]):
            path.mkdir()

    def add(
        self, name: str, array: np.ndarray, packed: bool = False, compressed: bool = False, lasting: bool = True
    ) -> None:
        parts = {name: array}
        if packed and self._large and len(array) and (found := packing.pack(array, name in _ASCENDING)):
            self._packed[name] = found[0]
            parts = {f"{name}_{part}": items for part, items in found[1].items()}
        with durable.write_errors(self._path.parents[1]):
            for own, items in parts.items():
                self._records[own] = write_array(self._path / own, items, compressed and self._large, lasting)

    def link(self, group: Group, without: Collection[str]) -> None:
        """Take another group's arrays as they are. Their checksums come along, so damage stays known."""
        attributes = _without(group.attributes(), without)
        self._packed |= attributes["packed"]
        self._records |= attributes["arrays"]
        with durable.write_errors(self._path.parents[1]):
            for name in attributes["arrays"]:
                shutil.copytree(group.path / name, self._path / name, copy_function=_link_or_copy)

    def finish(self, attributes: dict[str, Any]) -> int:
        """Write the metadata, and return its checksum."""
        metadata = group_metadata(attributes | {"arrays": self._records, "packed": self._packed})
        with durable.write_errors(self._path.parents[1]):
            return write_file(self._path / METADATA, metadata)[1]


def remove_arrays(group: Group, names: Collection[str]) -> SegmentEntry:
    """Take arrays out of a group that is not published yet. Returns its new entry."""
    attributes = group.attributes()
    kept = _without(attributes, names)
    with durable.write_errors(group.path.parents[1]):
        for name in attributes["arrays"].keys() - kept["arrays"].keys():
            shutil.rmtree(group.path / name)
        return group.entry._replace(checksum=write_file(group.path / METADATA, group_metadata(kept))[1])


def _without(attributes: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    packed = attributes.get("packed", {})
    stored = {*names, *(f"{name}_{part}" for name in names if name in packed for part in packing.PARTS)}
    return attributes | {
        "arrays": {name: record for name, record in attributes["arrays"].items() if name not in stored},
        "packed": {name: record for name, record in packed.items() if name not in names},
    }


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # the file system has no hard links
        with open(source, "rb") as original, durable.create_file(Path(target)) as copy:
            shutil.copyfileobj(original, copy)
