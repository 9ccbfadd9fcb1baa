"""An open store: a consistent view of its segments, and the marginals over them."""

from __future__ import annotations

import functools
import os
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.keys import NAMED
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.ranges import joined_ranges
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.store.arrays import METADATA, damaged, group_metadata, read_errors
from ooc_ingest.store.manifest import FORMAT, SEGMENTS, SNAPSHOTS, Manifest, require_store
from ooc_ingest.store.merging import FeatureMarginals, count_rows, merged_marginals
from ooc_ingest.store.names import NameTable, find_names, least_rows
from ooc_ingest.store.segment import open_segments
from ooc_ingest.store.snapshots import pin


def open_store(path: str | os.PathLike[str], snapshot: str | None = None) -> Store:
    """Open a store as it is now, or as another process sees it: `snapshot` is that of a Store that is still open."""
    require_store(Path(path))
    manifest, snapshot, descriptor = pin(Path(path), snapshot)
    try:
        return Store(Path(path), manifest, snapshot, descriptor)
    except BaseException:
        os.close(descriptor)
        raise


class Store:
    """A store as it was when it was opened. Writers don't change this view until it is closed."""

    def __init__(self, path: Path, manifest: Manifest, snapshot: str, descriptor: int) -> None:
        self.path = path
        self.snapshot = snapshot
        self.manifest = manifest
        self._root = path.resolve()
        self.recipe = Recipe.from_json(manifest.recipe)
        self.segments, self.labels = open_segments(self._root / SEGMENTS, manifest.segments)
        self._name_tables = [NameTable(self._root / SEGMENTS, entry) for entry in manifest.name_tables]
        self.features, self.edge_features = manifest.features, manifest.edge_features
        self.rows = sum(segment.rows for segment in self.segments)
        self.sequences = sum(segment.sequences for segment in self.segments)
        self.nonzeros = sum(segment.nonzeros for segment in self.segments)
        self.multilabel = self.recipe.multilabel or any(segment.multilabel for segment in self.segments)
        self.weighted = any(segment.weighted for segment in self.segments)
        self.label_counts = np.zeros(len(self.labels), np.int64)
        for segment in self.segments:
            self.label_counts[segment.label_numbers] += segment.label_counts
        self._unpin = weakref.finalize(self, os.close, descriptor)

    def __enter__(self) -> Store:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._unpin()

    @functools.cached_property
    def taxonomy(self) -> Taxonomy | None:
        if self.recipe.label_path is not None:
            return Taxonomy.from_label_paths(self.labels, self.recipe.label_path)
        return None if self.manifest.taxonomy is None else Taxonomy.from_json(self.manifest.taxonomy)

    @functools.cached_property
    def transition_counts(self) -> np.ndarray | None:
        """int64 [label, next label]; None without sequences."""
        if not self.sequences:
            return None
        counts = np.zeros((len(self.labels), len(self.labels)), np.int64)
        for segment in self.segments:
            previous, following, count = segment.transitions.T
            counts[segment.label_numbers[previous], segment.label_numbers[following]] += count
        return counts

    @functools.cached_property
    def fingerprint(self) -> str:
        return self.manifest.fingerprint()

    @functools.cached_property
    def stored_bytes(self) -> int:
        return sum(group.stored_bytes for group in (*self.segments, *self._name_tables)) + 2 * len(
            self.manifest.encode()
        )

    def verify(self, progress: Progress | None = None) -> None:
        """Check every file against its checksum, and name the first that fails. Reading checks what it reads."""
        for path in (self._root / SEGMENTS / METADATA, self._root / SNAPSHOTS / METADATA):
            with read_errors(path):
                if path.read_bytes() != group_metadata({"format": FORMAT}):
                    raise damaged(path, "has been altered")
        groups = [*self.segments, *self._name_tables]
        done, total = 0, sum(group.stored_bytes for group in groups)
        for group in groups:
            group.verify()
            done += group.stored_bytes
            if progress:
                progress.update("Verifying", done, total, "bytes")

    def feature_marginals(self, max_columns: int) -> Iterator[FeatureMarginals]:
        """Every feature's marginals in key order, in blocks of at most `max_columns` that take 100 bytes a column."""
        return merged_marginals(self.segments, max_columns)

    def label_sums(self, keys: np.ndarray) -> np.ndarray:
        """float64 [key, label]: the sum of weight * x over the rows with that label, for sorted, distinct keys."""
        keys = np.ascontiguousarray(keys, np.uint64)
        sums = np.zeros((len(keys), len(self.labels)))
        for segment in self.segments:
            segment.add_label_sums(keys, sums)
        return sums

    def names(self, keys: np.ndarray) -> Strings:
        """The names of sorted, distinct keys. An id's is its decimal text.

        A feature that only one row has gets none, unless the recipe keeps all names. Nor does a hash that it lacks.
        """
        keys = np.ascontiguousarray(keys, np.uint64)
        ids = int(np.searchsorted(keys, np.uint64(NAMED)))
        digits, hashes = keys[:ids].astype("S19"), keys[ids:]
        found = find_names([*self._name_tables, *self.segments], hashes)
        lengths = np.diff(found.offsets)
        if any(segment.has_names for segment in self.segments):  # those of formats 1 and 2 have every name
            least = least_rows(self.manifest.recipe)
            lengths[count_rows(self.segments, hashes, least) < least] = 0
        starts = np.append(np.arange(ids) * digits.itemsize, digits.nbytes + found.offsets[:-1])
        stops = starts + np.append(np.char.str_len(digits), lengths)
        return Strings(*joined_ranges(np.concatenate((digits.view(np.uint8), found.data)), starts, stops))

    def describe(self) -> dict[str, Any]:
        """What is in the store, as JSON."""
        batch_rows = self.manifest.batch_rows()
        return {
            "format_version": self.manifest.version,
            "rows": self.rows,
            "sequences": self.sequences,
            "features": self.features,
            "labels": len(self.labels),
            "nonzeros": self.nonzeros,
            "store_bytes": self.stored_bytes,
            "segments": len(self.segments),
            "multilabel": self.multilabel,
            "weighted": self.weighted,
            "taxonomy_nodes": len(self.taxonomy.parent) if self.taxonomy else 0,
            "fingerprint": self.fingerprint,
            "recipe": self.manifest.recipe,
            "label_counts": dict(zip(self.labels, self.label_counts.tolist(), strict=True)),
            "batches": [
                {
                    "id": batch.id,
                    "time": batch.time,
                    "rows": sum(item.added_rows for item in batch.inputs) if batch.dropped else batch_rows[batch.id],
                    "inputs": [item.name for item in batch.inputs if item.added_rows],
                    "dropped": batch.dropped,
                }
                for batch in self.manifest.batches
            ],
        }
