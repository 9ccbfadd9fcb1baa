"""Snapshots keep a reader's view whole while writers move on.

Each commit leaves a copy of its manifest in snapshots/. A reader holds a shared lock on the copy that it opened,
and a writer removes only the segments that no current or locked snapshot lists.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
from pathlib import Path

from ooc_ingest.base import durable, system
from ooc_ingest.base.errors import StorageError
from ooc_ingest.store.arrays import METADATA, damaged, read_errors
from ooc_ingest.store.manifest import SEGMENTS, SNAPSHOTS, Manifest, read_manifest

_NUMBERED = re.compile(r"(\d{6,})(-[0-9a-z]+)*")


def snapshot_file(root: Path, generation: int) -> Path:
    return root / SNAPSHOTS / f"{generation:06d}" / METADATA


def pin(root: Path, snapshot: str | None) -> tuple[Manifest, str, int]:
    """Lock the current snapshot, or a named one. Returns its manifest, its name and the descriptor to close."""
    tried = None
    while True:
        generation = int(snapshot.partition("-")[0]) if snapshot else read_manifest(root / METADATA)[0].generation
        path = snapshot_file(root, generation)
        if generation == tried:  # so no writer has replaced it since we looked
            raise _gone(root) if snapshot else damaged(path, "is missing")
        tried, descriptor = generation, None
        with read_errors(path), contextlib.suppress(FileNotFoundError):
            descriptor = durable.lock_file(path, os.O_RDONLY, shared=True)
        if descriptor is None:
            continue
        try:
            manifest, checksum = read_manifest(path)
            name = f"{generation}-{checksum:08x}"
            if snapshot not in (None, name):
                raise _gone(root)
        except BaseException:
            os.close(descriptor)
            raise
        return manifest, name, descriptor


def _gone(root: Path) -> StorageError:
    return StorageError(f"{root} is not the store that this run opened, or has been rebuilt since. Run again.")


def _generation(path: Path) -> int:
    """The generation that wrote a segment or snapshot, or -1 for any other path."""
    match = _NUMBERED.fullmatch(path.name)
    return int(match[1]) if match else -1


def _numbered(folder: Path, oldest: int) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if _generation(path) >= oldest]


def next_generation(root: Path) -> int:
    return 1 + max([0, *(_generation(path) for folder in (SEGMENTS, SNAPSHOTS) for path in (root / folder).iterdir())])


def has_older_snapshots(root: Path) -> bool:
    """Whether a reader has kept the files of an earlier state of the store from being removed."""
    return len(_numbered(root / SNAPSHOTS, 0)) > 1


def collect_garbage(root: Path) -> None:
    """Remove what no reader can reach, with the writer's lock held. In any doubt, leave it for the next writer."""
    with contextlib.suppress(OSError, StorageError):
        durable.partial_path(root / METADATA).unlink(missing_ok=True)
        current, _ = read_manifest(root / METADATA)
        live = current.folders()
        try:
            system.sync_directory(root)
            oldest = 0
        except OSError:  # A power cut could bring an older manifest back, so only unpublished work may go.
            oldest = current.generation + 1
        for folder in _numbered(root / SNAPSHOTS, oldest):
            path = folder / METADATA
            if path == snapshot_file(root, current.generation):
                continue
            with contextlib.suppress(FileNotFoundError):
                if (descriptor := durable.lock_file(path)) is not None:
                    system.remove_and_close(path, descriptor)
            if path.exists():
                live |= read_manifest(path)[0].folders()
            else:
                shutil.rmtree(folder)
        for folder in _numbered(root / SEGMENTS, oldest):
            if folder.name not in live:
                shutil.rmtree(folder)
