"""One change to a store: segments are added, dropped and compacted, and one rename makes it all visible."""

from __future__ import annotations

import contextlib
import datetime
import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ooc_ingest.base import durable
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.progress import Progress
from ooc_ingest.store.arrays import METADATA, group_metadata, sync_all, tree_of, write_file
from ooc_ingest.store.background import Background
from ooc_ingest.store.capacity import Capacity, Load
from ooc_ingest.store.groups import remove_arrays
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
from ooc_ingest.store.merging import count_rows
from ooc_ingest.store.names import NAME_ARRAYS, NameKeeper, least_rows
from ooc_ingest.store.rewriting import Edit, rewrite_segment
from ooc_ingest.store.segment import Segment
from ooc_ingest.store.snapshots import collect_garbage, next_generation, snapshot_file
from ooc_ingest.store.writer import sync_segment, write_segment

# Neighbours are merged once this many fit in one segment. Fewer cost training little, and are left as they are.
_MERGE_COUNT = 5
_SMALL_NONZEROS = 1 << 16  # Merging this many takes about as long as writing a segment's files.

# A segment after an edit, or None if no row is left; and the keys that the store may have lost by it.
_Edited = tuple[Segment | None, np.ndarray]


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
                    if target.exists():  # an empty folder, whose place the store takes
                        with contextlib.suppress(OSError):
                            shutil.copymode(target, root)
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
            raise UsageError(
                f"{path} already holds a store. Add to it with --append, bring it up to date with --sync, or replace "
                "it with --overwrite."
            )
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
    """Writes a change beside a store's files, and makes it visible at `commit`.

    `manifest` is the store's when appending to one. Otherwise it starts empty, and the caller sets its recipe.
    """

    def __init__(self, root: Path, target: Path, manifest: Manifest | None, capacity: Capacity) -> None:
        self._root, self._target, self.capacity = root, target, capacity
        self.extends = manifest is not None
        self.manifest = manifest or Manifest({}, {})
        self.manifest.generation = max(next_generation(root), self.manifest.generation + 1)
        self.folder = root / SEGMENTS
        self.prefix = f"{self.manifest.generation:06d}"
        self.threads = 1  # that it may use
        self._rewrites = itertools.count()
        self._allowed_mode = durable.mode_within([root, root / METADATA] if self.extends else [root])
        self.segments = self.open(self.manifest.segments)  # each numbers its own labels
        self._names = NameKeeper(self.folder, self.prefix, self.manifest.name_tables)

    def open(self, entries: list[SegmentEntry]) -> list[Segment]:
        return [Segment(self.folder, entry) for entry in entries]

    def labels(self) -> Iterator[str]:
        """The store's labels, with repeats."""
        return itertools.chain.from_iterable(segment.own_labels() for segment in self.segments)

    def hide_like(self, inputs: list[Path]) -> None:
        """Let nobody read what is written who can't read these files. A folder that was given keeps its mode."""
        self._allowed_mode &= durable.mode_within(inputs)
        durable.restrict([self.folder] if self._target.exists() else [self.folder, self._root], self._allowed_mode)

    def add_batch(self, entries: list[SegmentEntry], inputs: list[InputRecord], edits: Iterable[Edit] = ()) -> int:
        """Add written segments as a new batch, the first of them with these edits. Returns the batch's id."""
        number = len(self.manifest.batches) + 1
        pairs = zip(self.open(entries), itertools.chain(edits, itertools.repeat(Edit())), strict=False)
        added = [edited for edited, _ in self._edited(pairs) if edited]
        self._check_labels(self.segments + added)
        self.capacity.make_room()
        features, edge_features = self._adopt_names(added, self.segments)
        added = list(map(self._without_names, added))
        self.manifest.features += features
        self.manifest.edge_features += edge_features
        for segment in added:
            segment.entry = segment.entry._replace(pieces=[Piece(number, segment.rows)])
        time = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self.manifest.batches.append(BatchRecord(number, time, inputs))
        self._set_segments(self.segments + added)
        return number

    def edit_rows(self, edits: Iterable[Edit], progress: Progress | None = None) -> None:
        """Apply an edit to each segment in turn, and count the features that the store loses by it."""
        before, after, gone = self.segments, [], []
        done, total = 0, sum(segment.stored_bytes for segment in before)
        with contextlib.closing(self._edited(zip(before, edits, strict=True))) as results:
            for number, (edited, keys) in enumerate(results):
                after += [edited] if edited else []
                gone.append(keys)
                if sum(map(len, gone)) > self.capacity.merge_columns or number == len(before) - 1:
                    self._count_lost(np.unique(np.concatenate(gone)), after + before[number + 1 :])
                    gone = []
                done += before[number].stored_bytes
                if progress and edited is not before[number]:
                    progress.update("Rewriting", done, total, "bytes")
        self._names.purge(self.capacity.usable_threads(self.threads))
        self._set_segments(after)

    def record_edit(self, description: bytes) -> None:
        """Note that stored rows were deleted or changed. The store's fingerprint follows the description."""
        self.manifest.edits = hashlib.sha256(self.manifest.edits.encode() + description).hexdigest()[:32]
        self.manifest.edited_batches = len(self.manifest.batches)

    def drop_batches(self, numbers: Collection[int], progress: Progress | None = None) -> None:
        """Remove batches' rows. Their records stay, so that a scan of their folder doesn't take them again."""

        def edit_of(segment: Segment) -> Edit:
            tags, rows = zip(*segment.entry.pieces, strict=True)
            return Edit(keep=np.repeat([tag not in numbers for tag in tags], rows))

        self.edit_rows(map(edit_of, self.segments), progress)
        for batch in self.manifest.batches:
            batch.dropped |= batch.id in numbers

    def compact(self) -> None:
        """Merge small neighbours of like size, so that a row is rewritten only a few times in all its life.

        Rows keep their order and their batches.
        """
        groups: list[list[Segment]] = []  # from the newest
        load = Load()
        for segment in reversed(self.segments):
            is_much_larger = segment.nonzeros > max(2 * load.nonzeros, _SMALL_NONZEROS)
            load += segment.load
            if not groups or is_much_larger or not self.capacity.holds(load):
                groups.append([])
                load = segment.load
            groups[-1].insert(0, segment)
        merged = ([self._merged(group)] if len(group) >= _MERGE_COUNT else group for group in reversed(groups))
        self._set_segments([segment for group in merged for segment in group])

    def commit(self) -> None:
        self._move_old_names()
        self.manifest.name_tables = [table.entry for table in self._names.tables]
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
            written = [self.folder / name for name in self.manifest.folders() if name.startswith(self.prefix)]
            durable.restrict(files, self._allowed_mode)
            durable.restrict((path for folder in written for path in tree_of(folder)), self._allowed_mode)
            sync_all([*self._unsynced(), *files, snapshot.parent, root / SEGMENTS, root / SNAPSHOTS, root])
            if is_new:
                durable.publish(root, self._target)
            else:
                with durable.no_more_readable_than(snapshot), durable.replace_file(root / METADATA) as file:
                    file.write(encoded)

    def _unsynced(self) -> Iterator[Path]:
        """The new name tables, and what changed in the new segments when they lost their names."""
        for table in self._names.tables:
            if table.entry.name.startswith(self.prefix):
                yield from tree_of(table.path)
        for segment in self.segments:
            if segment.entry.name.startswith(self.prefix):
                yield from (segment.path, segment.path / METADATA)

    def _set_segments(self, segments: list[Segment]) -> None:
        self.segments, self.manifest.segments = segments, [segment.entry for segment in segments]

    def _check_labels(self, segments: list[Segment]) -> None:
        at_most = sum(len(item.label_numbers) + item.metadata_bytes // NAME_CHARACTERS for item in segments)
        if at_most > self.capacity.labels:
            tally, place = LabelTally(self.capacity), f"With these rows {self._target.name}"
            for segment in segments:
                tally.add(segment.own_labels(), place)
            tally.check(place)

    def _move_old_names(self) -> None:
        """Move to the tables the names that copies of segments of formats 1 and 2 still have."""
        named = [
            segment for segment in self.segments if segment.has_names and segment.entry.name.startswith(self.prefix)
        ]
        if named:
            others = [segment for segment in self.segments if segment not in named]
            self._adopt_names(named, others)
            self._set_segments([self._without_names(item) if item in named else item for item in self.segments])

    def _adopt_names(self, added: list[Segment], others: list[Segment]) -> tuple[int, int]:
        threads = self.capacity.usable_threads(self.threads)
        return self._names.adopt(added, others, least_rows(self.manifest.recipe), threads)

    def _without_names(self, segment: Segment) -> Segment:
        return Segment(self.folder, remove_arrays(segment, NAME_ARRAYS)) if segment.has_names else segment

    def _count_lost(self, keys: np.ndarray, segments: list[Segment]) -> None:
        """Of these sorted keys, uncount those that the segments lack, and forget the names of those now too rare."""
        least = least_rows(self.manifest.recipe)
        rows = count_rows(segments, keys, least)
        self._names.forget(keys[rows < least])
        self.manifest.features -= int(np.count_nonzero(rows == 0))
        self.manifest.edge_features -= int(np.count_nonzero((rows == 0) & (keys >= EDGE)))

    def _edited(self, pairs: Iterable[tuple[Segment, Edit]]) -> Generator[_Edited]:
        """Each segment after its edit. The memory that lets one segment be read beside a sort lets two be rewritten."""
        with Background(min(self.capacity.usable_threads(self.threads), 2), "ooc-rewrite") as background:
            yield from background.results(itertools.starmap(self._editing_job, pairs))

    def _editing_job(self, segment: Segment, edit: Edit) -> tuple[Callable[[], _Edited], float]:
        keep = None if edit.keep is None or edit.keep.all() else edit.keep
        if keep is None and not edit.renamed and not edit.row_data:
            return lambda: (segment, np.empty(0, np.uint64)), 0
        if keep is not None and not keep.any():
            return lambda: (None, segment.keys()), 0
        self.capacity.check_rewrite(segment.load)
        job = partial(self._rewritten, segment, edit._replace(keep=keep), self._next_prefix())
        return job, segment.load.sort_bytes / self.capacity.sort_bytes

    def _rewritten(self, segment: Segment, edit: Edit, prefix: str) -> _Edited:
        self.capacity.make_room()
        entry, keys = rewrite_segment(self.folder, prefix, segment, edit)
        sync_segment(self.folder, entry)
        return Segment(self.folder, entry), keys

    def _merged(self, segments: list[Segment]) -> Segment:
        self.capacity.make_room()
        batches = [segment.to_batch() for segment in segments]
        _fill_row_data(batches)
        pieces = joined_pieces(piece for segment in segments for piece in segment.entry.pieces)
        entry = write_segment(self.folder, self._next_prefix(), batches, pieces)
        sync_segment(self.folder, entry)
        return Segment(self.folder, entry)

    def _next_prefix(self) -> str:
        return f"{self.prefix}-m{next(self._rewrites):05d}"


def _fill_row_data(batches: list[Batch]) -> None:
    """Give every batch the arrays that only some have, filled with 0."""
    types = {name: data.dtype for batch in batches for name, data in batch.row_data.items() if hasattr(data, "dtype")}
    for batch in batches:
        for name in types.keys() - batch.row_data.keys():
            batch.row_data[name] = np.zeros(batch.rows, types[name])
