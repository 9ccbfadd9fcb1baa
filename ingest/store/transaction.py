"""One change to a store: segments are added, dropped and compacted, and one rename makes it all visible."""

from __future__ import annotations

import contextlib
import datetime
import itertools
import os
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.base.errors import UsageError
from ooc_ingest.store.arrays import METADATA, group_metadata, sync_all, write_file
from ooc_ingest.store.capacity import Capacity, Load, select_rows
from ooc_ingest.store.labels import NAME_CHARACTERS, LabelTally
from ooc_ingest.store.manifest import (
    FORMAT,
    SEGMENTS,
    SNAPSHOTS,
    BatchRecord,
    InputRecord,
    Manifest,
    Piece,
    SegmentEntry,
    is_store,
    joined_pieces,
    read_manifest,
)
from ooc_ingest.store.merging import count_absent
from ooc_ingest.store.segment import Segment
from ooc_ingest.store.snapshots import collect_garbage, next_generation, snapshot_file
from ooc_ingest.store.writer import sync_segment, write_segment

# Neighbours are merged once this many fit in one segment. Fewer cost training little, and are left as they are.
_MERGE_COUNT = 5


@contextlib.contextmanager
def change_store(path: Path, capacity: Capacity, append: bool, overwrite: bool) -> Iterator[Transaction]:
    """Lock a store for a change. Unless the transaction is committed, the store stays as it was."""
    target = Path(os.path.realpath(path))
    _check_target(path, append or overwrite)  # before the lock makes any folder
    with durable.writer_lock(path):
        exists = _check_target(path, append or overwrite)
        # A new store is built beside its place; an existing one gains segments that its manifest doesn't list yet.
        root = target if exists else durable.partial_path(target)
        try:
            manifest = read_manifest(path / METADATA)[0] if exists and append else None
            with durable.write_errors(path):
                if exists:
                    collect_garbage(root)
                    _mend_groups(root)
                else:
                    shutil.rmtree(root, ignore_errors=True)
                    for folder in (root / SEGMENTS, root / SNAPSHOTS):
                        folder.mkdir(parents=True)
                transaction = Transaction(root, target, manifest, capacity)
            yield transaction
        finally:
            if not exists:
                shutil.rmtree(root, ignore_errors=True)
            collect_garbage(target)


def _check_target(path: Path, may_change: bool) -> bool:
    """Whether a store is there already. Anything else that is there is never touched."""
    if is_store(path):
        if not may_change:
            raise UsageError(f"{path} already holds a store. Add to it with --append, or replace it with --overwrite.")
        return True
    with durable.write_errors(path):
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            raise UsageError(f"{path} exists and is not a store, so it is left alone. Give -o a new path.")
        if path.exists() and (os.path.ismount(path.resolve()) or path.samefile(".")):
            raise UsageError(f"A store can't take the place of the folder {path}. Use -o {path / 'store'}.")
    return False


def _mend_groups(root: Path) -> None:
    metadata = group_metadata({"format": FORMAT})
    for folder in (root / SEGMENTS, root / SNAPSHOTS):
        with contextlib.suppress(FileNotFoundError):
            if (folder / METADATA).read_bytes() == metadata:
                continue
        with durable.replace_file(folder / METADATA) as file:
            file.write(metadata)


class Transaction:
    """`manifest` is the store's when appending to one. Otherwise it starts empty, and the caller sets its recipe."""

    def __init__(self, root: Path, target: Path, manifest: Manifest | None, capacity: Capacity) -> None:
        self._root, self._target, self._capacity = root, target, capacity
        self.extends = manifest is not None
        self.manifest = manifest or Manifest({}, {})
        self.manifest.generation = max(next_generation(root), self.manifest.generation + 1)
        self.folder = root / SEGMENTS
        self.prefix = f"{self.manifest.generation:06d}"
        self._rewrites = itertools.count()
        self._segments = self._open(self.manifest.segments)

    def labels(self) -> Iterator[str]:
        """The store's labels, with repeats."""
        return itertools.chain.from_iterable(segment.own_labels() for segment in self._segments)

    def add_batch(self, entries: list[SegmentEntry], inputs: list[InputRecord], unwanted: Collection[int]) -> int:
        """Add written segments, less the rows with unwanted tags, as a new batch. Returns its id."""
        number = len(self.manifest.batches) + 1
        added = self._without(self._open(entries), unwanted)
        self._check_labels(self._segments + added)
        self._count(added, self._segments, 1)
        for segment in added:
            segment.entry = segment.entry._replace(pieces=[Piece(number, segment.rows)])
        time = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self.manifest.batches.append(BatchRecord(number, time, inputs))
        self._set_segments(self._segments + added)
        return number

    def drop_batches(self, numbers: Collection[int]) -> None:
        """Remove batches' rows. Their records stay, so that their inputs are not taken again."""
        kept = self._without(self._segments, numbers)
        self._count([segment for segment in self._segments if segment not in kept], kept, -1)
        for batch in self.manifest.batches:
            batch.dropped |= batch.id in numbers
        self._set_segments(kept)

    def compact(self) -> None:
        """Merge small neighbours. Rows keep their order and their batches."""
        groups: list[list[Segment]] = []
        load = Load()
        for segment in self._segments:
            load += segment.load
            if not groups or not self._capacity.holds(load):
                groups.append([])
                load = segment.load
            groups[-1].append(segment)
        merged = ([self._rewrite(group, ())] if len(group) >= _MERGE_COUNT else group for group in groups)
        self._set_segments([segment for group in merged for segment in group])

    def commit(self) -> None:
        encoded = self.manifest.encode()
        root, is_new = self._root, self._root != self._target
        snapshot = snapshot_file(root, self.manifest.generation)
        files = {snapshot: encoded}
        if is_new:  # Nothing in it is seen before the folder is renamed.
            group = group_metadata({"format": FORMAT})
            files |= {root / METADATA: encoded, root / SEGMENTS / METADATA: group, root / SNAPSHOTS / METADATA: group}
        with durable.write_errors(self._target):
            snapshot.parent.mkdir()
            for path, data in files.items():
                write_file(path, data)
            sync_all([*files, snapshot.parent, root / SEGMENTS, root / SNAPSHOTS, root])
            if is_new:
                durable.publish(root, self._target)
            else:
                with durable.replace_file(root / METADATA) as file:
                    file.write(encoded)

    def _open(self, entries: list[SegmentEntry]) -> list[Segment]:
        return [Segment(self.folder, entry) for entry in entries]

    def _set_segments(self, segments: list[Segment]) -> None:
        self._segments, self.manifest.segments = segments, [segment.entry for segment in segments]

    def _check_labels(self, segments: list[Segment]) -> None:
        at_most = sum(len(item.label_numbers) + item.metadata_bytes // NAME_CHARACTERS for item in segments)
        if at_most > self._capacity.labels:
            tally, place = LabelTally(self._capacity), f"With these rows {self._target.name}"
            for segment in segments:
                tally.add(segment.own_labels(), place)
            tally.check(place)

    def _count(self, changed: list[Segment], others: list[Segment], sign: int) -> None:
        self._capacity.make_room()
        features, edge_features = count_absent(changed, others, self._capacity.merge_columns)
        self.manifest.features += sign * features
        self.manifest.edge_features += sign * edge_features

    def _without(self, segments: list[Segment], tags: Collection[int]) -> list[Segment]:
        kept = []
        for segment in segments:
            unwanted = [piece.tag in tags for piece in segment.entry.pieces]
            if not any(unwanted):
                kept.append(segment)
            elif not all(unwanted):
                self._capacity.check_rewrite(segment.load)
                kept.append(self._rewrite([segment], tags))
        return kept

    def _rewrite(self, segments: list[Segment], without: Collection[int]) -> Segment:
        self._capacity.make_room()
        batches, pieces = [], []
        for segment in segments:
            segment.verify()  # or the copy would give damaged bytes a good checksum
            own = segment.entry.pieces
            keep = np.repeat([piece.tag not in without for piece in own], [piece.rows for piece in own])
            batches.append(segment.to_batch() if keep.all() else select_rows(segment.to_batch(), keep))
            pieces += [piece for piece in own if piece.tag not in without]
        prefix = f"{self.prefix}-m{next(self._rewrites):05d}"
        entry, _ = write_segment(self.folder, prefix, batches, joined_pieces(pieces))
        sync_segment(self.folder, entry)
        return Segment(self.folder, entry)
