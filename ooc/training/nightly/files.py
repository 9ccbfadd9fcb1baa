"""The files that --update keeps beside a model: `.MODEL.state` and `MODEL.previous`."""

from __future__ import annotations

import os
import shutil
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.options.train import FilePath
from ooc_ingest.base import durable
from ooc_ingest.store import Segment, Store
from ooc_ingest.store.kernels import positions_in

_SAMPLED_ROWS = 1 << 19
_LARGEST = (1 << 64) - 1


def state_folder(output: FilePath) -> Path:
    target = Path(os.path.realpath(output))
    return target.with_name(f".{target.name}.state")


def previous_path(output: FilePath) -> Path:
    return Path(os.fspath(output) + ".previous")


def keep_previous(output: FilePath) -> None:
    """Give the model at the output a second name, which it keeps when it is replaced."""
    previous = previous_path(output)
    partial = durable.partial_path(previous)
    with durable.write_errors(previous):
        partial.unlink(missing_ok=True)
        if previous.exists() and previous.samefile(output):
            return
        try:
            os.link(os.path.realpath(output), partial)
        except OSError:  # a file system without hard links
            with open(output, "rb") as source, durable.replace_file(previous) as copy:
                shutil.copyfileobj(source, copy)
        else:
            durable.publish(partial, previous)


def _first_rows(segment: Segment) -> np.ndarray | slice:
    bounds = segment.targets().sequence_indptr if segment.sequences else None
    return slice(None) if bounds is None else bounds[:-1]


class SeenRows(NamedTuple):
    """The identities, up to `limit`, of the rows that a model was trained on. In a large store they are a sample.

    A sequence is known by its first row.
    """

    limit: np.uint64
    identities: np.ndarray  # uint64, ascending

    @classmethod
    def of(cls, store: Store, unseen: np.ndarray) -> SeenRows:
        """Of the store's rows, but for those whose ascending identities are `unseen`."""
        limit = np.uint64(min(_LARGEST * _SAMPLED_ROWS // max(store.sequences or store.rows, 1), _LARGEST))
        own = (segment.identities()[_first_rows(segment)] for segment in store.segments)
        sampled = np.sort(np.concatenate([identities[identities <= limit] for identities in own]))
        return cls(limit, sampled[positions_in(unseen, sampled) < 0])

    @classmethod
    def load(cls, folder: Path, fingerprint: str) -> SeenRows | None:
        """None unless the file is whole and belongs to the model that was trained on the store of this fingerprint."""
        try:
            with open(folder / "seen.npz", "rb") as file, np.load(file) as arrays:
                is_current = str(arrays["fingerprint"]) == fingerprint
                return cls(arrays["limit"][()], arrays["identities"]) if is_current else None
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None

    def save(self, folder: Path, fingerprint: str) -> None:
        with durable.replace_file(folder / "seen.npz") as file:
            np.savez(file, fingerprint=fingerprint, limit=self.limit, identities=self.identities)

    def surely_lacks(self, identities: np.ndarray) -> np.ndarray:
        """Which of these rows are in the sample's range, and are not in it."""
        sampled = np.flatnonzero(identities <= self.limit)
        sampled = sampled[np.argsort(identities[sampled])]
        lacks = np.zeros(len(identities), bool)
        lacks[sampled] = positions_in(self.identities, identities[sampled]) < 0
        return lacks
