"""The manifest: which segments make up the store, and where their rows came from."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.base.system import open_replaceable
from ooc_ingest.store.arrays import METADATA, checksum, damaged, group_metadata, read_errors

FORMAT = "ooc-store"
FORMAT_VERSION = 3
SEGMENTS = "segments"
SNAPSHOTS = "snapshots"
_GROUP_LISTS = ("segments", "name_tables")


class Piece(NamedTuple):
    """Adjacent rows of a segment that came together. In a manifest, the tag is their batch's id."""

    tag: int
    rows: int


class SegmentEntry(NamedTuple):
    name: str
    checksum: int  # of the segment's zarr.json, which holds those of its other files
    pieces: list[Piece]


@dataclass(frozen=True)
class InputRecord:
    """An input, with three ways to know it again, from the cheapest. A pipe has only the last."""

    name: str
    size: int | None = None
    stamp: str | None = None  # of the file's place, size and times
    sha256: str | None = None  # of its bytes
    rows: int = 0
    digest: str = ""  # of its rows
    known_rows: int = 0  # which an earlier input had brought
    files: str = ""  # class folders: eight bytes for each file, in base64. Not written if it is empty

    @property
    def added_rows(self) -> int:
        return self.rows - self.known_rows


@dataclass
class BatchRecord:
    """The inputs that one run of ingest added."""

    id: int
    time: str
    inputs: list[InputRecord]
    dropped: bool = False


@dataclass
class Manifest:
    recipe: dict[str, Any]
    requested_recipe: dict[str, Any]  # before the reader settled it
    generation: int = 0
    taxonomy: Any = None
    features: int = 0
    edge_features: int = 0
    batches: list[BatchRecord] = field(default_factory=list)
    segments: list[SegmentEntry] = field(default_factory=list)
    name_tables: list[SegmentEntry] = field(default_factory=list)  # in the segments' folder. They have no rows
    edits: str = ""  # a running hash of the deletions and relabellings
    edited_batches: int = 0  # the batches up to this id may have lost or changed rows since they were added
    relabellings: list[dict[str, str]] = field(default_factory=list)  # each --relabel, from old name to new
    version: int = FORMAT_VERSION  # of the file that it was read from. It is always written as the newest

    def encode(self) -> bytes:
        attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, **vars(self)}
        del attributes["version"]
        attributes["batches"] = [vars(batch) | {"inputs": list(map(_written, batch.inputs))} for batch in self.batches]
        for name in _GROUP_LISTS:
            attributes[name] = [entry._asdict() for entry in attributes[name]]
        return group_metadata({**attributes, "checksum": _checksum_of(attributes)})

    def folders(self) -> set[str]:
        """The names of all that the store has in the segments' folder."""
        return {entry.name for entry in (*self.segments, *self.name_tables)}

    def fingerprint(self) -> str:
        """A hash of the recipe, the taxonomy and the rows. Compaction doesn't change it."""
        inputs = [item for batch in self.batches if not batch.dropped for item in batch.inputs if item.added_rows]
        content = [self.recipe, self.taxonomy, [[item.added_rows, item.digest] for item in inputs]]
        if self.edits:
            content.append(self.edits)
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]

    def batch_rows(self) -> Counter[int]:
        """How many rows each batch has now, by id."""
        rows: Counter[int] = Counter()
        for entry in self.segments:
            for piece in entry.pieces:
                rows[piece.tag] += piece.rows
        return rows


def _written(record: InputRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if value or name != "files"}


def joined_pieces(pieces: Iterable[Piece]) -> list[Piece]:
    runs = itertools.groupby(pieces, lambda piece: piece.tag)
    return [Piece(tag, sum(piece.rows for piece in run)) for tag, run in runs]


def _checksum_of(attributes: dict[str, Any]) -> int:
    return checksum(json.dumps(attributes, sort_keys=True, separators=(",", ":")).encode())


def _attributes(data: bytes) -> dict[str, Any] | None:
    """The attributes in a group's metadata, if the group is one of ours."""
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        document = json.loads(data)
        if (document["zarr_format"], document["node_type"], document["attributes"]["format"]) == (3, "group", FORMAT):
            return document["attributes"]
    return None


def is_store(path: str | Path) -> bool:
    """Whether ooc wrote this folder as a store, even if it has been damaged since."""
    for marker in (Path(path, SEGMENTS, METADATA), Path(path, METADATA)):
        with contextlib.suppress(OSError):
            if _attributes(marker.read_bytes()):
                return True
    return False


def require_store(path: Path) -> None:
    if is_store(path):
        return
    if not path.exists():
        raise UsageError(f"{path} doesn't exist. Check the path, or make the store with ooc-ingest.")
    if path.is_dir():
        with read_errors(path):
            next(path.iterdir(), None)
    raise UsageError(f"{path} is not a store. Give the folder that ooc-ingest wrote.")


def read_manifest(path: Path) -> tuple[Manifest, int]:
    """The manifest in a zarr.json, and its checksum."""
    with read_errors(path), open_replaceable(path) as file:
        attributes = _attributes(file.read())
    if attributes is None:
        raise damaged(path, "is not a manifest")
    version = attributes.get("format_version")
    if not isinstance(version, int):
        raise damaged(path, "is not a manifest")
    if version > FORMAT_VERSION:
        raise StorageError(
            f"{path.parent} was written by a newer ooc: its format version is {version}, and this one reads up to "
            f"{FORMAT_VERSION}. Upgrade ooc."
        )
    expected = attributes.pop("checksum", None)
    if expected != _checksum_of(attributes):
        raise damaged(path, "doesn't match its checksum")
    del attributes["format"], attributes["format_version"]
    attributes["batches"] = [
        BatchRecord(**{**batch, "inputs": [InputRecord(**record) for record in batch["inputs"]]})
        for batch in attributes["batches"]
    ]
    for name in _GROUP_LISTS:
        attributes[name] = [
            SegmentEntry(entry["name"], entry["checksum"], [Piece(*piece) for piece in entry["pieces"]])
            for entry in attributes.get(name, ())
        ]
    return Manifest(**attributes, version=version), expected
