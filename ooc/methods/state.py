"""What a solver keeps from one night's training to the next, so that an update costs only what has changed.

With the duals kept, the weights are still the sum of the rows times their duals, so any rows can be visited alone. A
state has the columns with their scales (state_columns.py), the rows by their identities (state_rows.py), and whatever
the method adds: its weights and its duals. state_changes.py finds the rows that an update visits.

A state is a folder of files, which a manifest lists. A solve stages new files beside them, and `commit` replaces the
manifest. A file that is missing or damaged, as a kill during `commit` may leave one, only costs a cold run.
"""

from __future__ import annotations

import contextlib
import copy
import hashlib
import json
import secrets
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.dataset import Dataset
from ooc.execution.journal import Journal
from ooc.model.saved import SavedModel
from ooc.options.train import TrainOptions
from ooc_ingest.base.durable import make_folders, replace_file, write_errors
from ooc_ingest.store import Store
from ooc_ingest.store.kernels import positions_in

MOST_CHANGE = 0.25  # of the rows, or of the labels, since the last cold run
_VERSION = 3
_MANIFEST = "manifest.json"
_FREE_OPTIONS = ("max_time", "refit")  # which may differ from night to night


class DamagedStateError(Exception):
    """A part of the state is missing, or fails its checksum."""


class SolverState:
    """After a solve, `updated` says whether it was an update, and otherwise `reason` says why it was not.

    `fields` is JSON that the last committed solve left, and is empty if there was none. `earlier` is the model that
    the run will replace. An update leaves the new rows whose ascending identities are `waiting` for the next.
    """

    def __init__(self, folder: Path, earlier: SavedModel | None = None) -> None:
        self.earlier, self.waiting = earlier, np.empty(0, np.uint64)
        self.updated = False
        self.reason: str | None = None
        self.new_rows = self.deleted_rows = 0
        self._folder = folder
        self._suitable_store: str | None = None  # by its fingerprint
        self._files: dict[str, str] = {}
        self.fields: dict[str, Any] = {}
        self._staged_files: dict[str, str] = {}
        self._staged_fields: dict[str, Any] | None = None
        self._erasures: list[tuple[str, np.ndarray, np.ndarray]] = []
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            manifest = json.loads((folder / _MANIFEST).read_bytes())
            if manifest["version"] == _VERSION and manifest["checksum"] == _digest(manifest["content"]):
                self._files, self.fields = manifest["content"]

    def refusal(self, store: Store, options: TrainOptions) -> str | None:
        """Why these completed options need a cold run on this store, or None if an update will do."""
        if not self.fields:
            return self.reason or "no state was kept"
        if self.fields["settings"] != settings_digest(store, options):
            return "the options or the store's recipe differ from those of the last run"
        return self.too_much_change(store)

    def too_much_change(self, store: Store) -> str | None:
        """Why the kept state, which there must be, is too far from this store, or None."""
        if store.fingerprint == self._suitable_store:
            return None
        if len(store.labels) > (1 + MOST_CHANGE) * self.fields["cold_labels"]:
            return f"the labels have gone from {self.fields['cold_labels']:,} to {len(store.labels):,}"
        try:
            kept = self.read("identities", "identities")["identities"]
        except DamagedStateError:
            return "the state is damaged"
        gone, new = differences(kept[kept != 0], _trained_identities(store, self.fields["valid_fraction"]))
        changed = self.fields["changed_rows"] + len(gone) + len(new)
        if changed > MOST_CHANGE * self.fields["cold_rows"]:
            return f"{changed:,} rows have come or gone since the last cold run, which had {self.fields['cold_rows']:,}"
        self._suitable_store = store.fingerprint
        return None

    def select(self, store: Dataset, options: TrainOptions) -> Dataset:
        """The view of the store to train on. An update has its own columns, so the store's are not counted for it."""
        choice = store.choice_for(options)
        if reason := self.refusal(store, options):
            self.forget(reason)
            return store.select(choice)
        view = copy.copy(store)
        view.choice, view.features = choice, self.fields["features"]
        return view

    def forget(self, reason: str = "the settings were chosen afresh") -> None:
        """Make the next solve a cold one."""
        self.fields, self.reason = {}, reason

    def path(self, name: str) -> Path:
        """Of a kept file."""
        return self._folder / self._files[name]

    def open(self, name: str, *entries: str) -> Journal:
        """A kept journal, which must have these entries."""
        journal = Journal(self.path(name))
        if not all(entry in journal for entry in entries):
            raise DamagedStateError(name)
        return journal

    def read(self, name: str, entry: str) -> dict[str, np.ndarray]:
        arrays = self.open(name, entry).get(entry)
        assert arrays is not None
        return arrays

    def stage_file(self, name: str) -> Path:
        """The path for a file of the next state."""
        with write_errors(self._folder):
            make_folders(self._folder)
        self._staged_files[name] = f"{name}.{secrets.token_hex(4)}"
        return self._folder / self._staged_files[name]

    def stage(self, name: str) -> Journal:
        """An empty journal of the next state."""
        return Journal(self.stage_file(name))

    def carry(self, name: str) -> None:
        """Make a kept file part of the next state."""
        self._staged_files[name] = self._files[name]

    def erase(self, name: str, starts: np.ndarray, stops: np.ndarray) -> None:
        """Have `commit` overwrite these ranges of a carried file with zeros."""
        self._erasures.append((name, starts, stops))

    def finish(self, fields: dict[str, Any]) -> None:
        """The next state is whole, with these fields."""
        self._staged_fields = fields

    def commit(self) -> None:
        """Replace the kept state by the next, or by none if no solve has finished one."""
        for name, starts, stops in self._erasures if self._staged_fields is not None else ():
            with write_errors(self._folder), open(self.path(name), "r+b", buffering=0) as file:
                for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
                    file.seek(start)
                    file.write(bytes(stop - start))
        self._files = {} if self._staged_fields is None else self._staged_files
        self.fields = self._staged_fields or {}
        if self.fields:
            content = [self._files, self.fields]
            with replace_file(self._folder / _MANIFEST) as file:
                file.write(json.dumps({"version": _VERSION, "checksum": _digest(content), "content": content}).encode())
        self.discard()

    def discard(self) -> None:
        """Remove all that isn't part of the kept state, such as what a refused or a killed run has staged."""
        self._staged_files, self._staged_fields, self._erasures = {}, None, []
        needed = {*self._files.values(), _MANIFEST} if self._files else set()
        with write_errors(self._folder):
            for path in self._folder.glob("*"):
                if path.name not in needed:
                    path.unlink()


def can_keep_state(store: Dataset, options: TrainOptions) -> bool:
    """With L1 the weights hide the sum of the duals. Derived columns, and a path's choice, move with every row."""
    return not options.penalty.get("l1") and not options.path and store.choice.derived is None


def settings_digest(store: Store, options: TrainOptions) -> str:
    """Of all that must stay the same for a state to serve."""
    deciding = {name: value for name, value in options.deciding().items() if name not in _FREE_OPTIONS}
    uses_dask = bool(options.workers or options.scheduler)  # which can change the method
    return _digest([deciding, options.model, options.penalty, uses_dask, repr(store.recipe), store.multilabel])


def differences(kept: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The identities that are only among the first, and those that are only among the second, both ascending.

    It sorts both arrays in place.
    """
    kept.sort()
    present.sort()
    places, is_gone = positions_in(kept, present), np.ones(len(kept), bool)
    is_gone[places[places >= 0]] = False
    return kept[is_gone], present[places < 0]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _trained_identities(store: Store, valid_fraction: float) -> np.ndarray:
    found = []
    for segment in getattr(store, "stored", store).segments:
        targets = segment.targets()
        trained = targets.draws >= valid_fraction
        if targets.weights is not None:
            trained &= targets.weights > 0
        found.append(segment.identities()[trained])
    return np.concatenate(found)
