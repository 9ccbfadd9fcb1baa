"""A store without some of its rows, for one run in one process. Only the segments that lose rows are copied."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc_ingest.store import Segment, Store
from ooc_ingest.store.merging import count_absent
from ooc_ingest.store.rewriting import Edit, rewrite_segment


def store_without(store: Store, left_out: Iterable[np.ndarray], scratch: Path) -> Store:
    """`left_out` has a mask of each segment's rows. The caller keeps `store` open while it uses the result."""
    digest = hashlib.sha256(store.fingerprint.encode())
    kept: list[Segment] = []
    features = edge_features = 0
    for number, (segment, mask) in enumerate(zip(store.segments, left_out, strict=True)):
        digest.update(np.packbits(mask).tobytes())
        if not mask.any():
            kept.append(segment)
            continue
        if mask.all():
            keys = segment.keys()
        else:
            alone = Segment(segment.path.parent, segment.entry._replace(name=segment.path.name))
            entry, keys = rewrite_segment(scratch, f"subset-{number}", alone, Edit(keep=~mask))
            kept.append(Segment(scratch, entry._replace(name=str(scratch / entry.name))))
        lost, lost_edges = count_absent([*kept, *store.segments[number + 1 :]], keys)
        features, edge_features = features + lost, edge_features + lost_edges
    manifest = replace(
        store.manifest,
        segments=[segment.entry for segment in kept],
        features=store.features - features,
        edge_features=store.edge_features - edge_features,
        edits=digest.hexdigest(),
    )
    return Store(store.path, manifest, store.snapshot, os.open(os.devnull, os.O_RDONLY))
