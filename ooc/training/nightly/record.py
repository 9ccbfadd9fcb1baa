"""What a model's header keeps so that the next run can tell what has changed, and what to expect."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.options.train import TrainOptions
from ooc_ingest.store import Store

KEY = "retraining"  # in `header.training`

# The options that don't bear on which model is trained, and those that only say which rows are held out.
_OF_A_RUN = {"warm_start", "update", "force", "trace", "report", "scratch", "suspects", "min_score", "max_time"}
_OF_A_RUN |= {"checkpoint_every", "workers", "scheduler", "named"}
_OF_A_RUN |= {"valid", "valid_fraction", "fold", "late_fraction", "refit"}


@dataclass(frozen=True)
class Record:
    """A model from before records were kept gets one whose fields are all empty."""

    batches: int = 0  # how many the store had taken
    batches_hash: str = ""  # by which the same store is known again
    relabellings: int = 0  # how many times it had been given --relabel
    left_out: list[int] = field(default_factory=list)  # the batches that the gate kept out of training
    label_rows: list[int] = field(default_factory=list)  # for each of the header's labels
    asked: str = ""  # a hash of the options that were given
    chosen: dict[str, Any] = field(default_factory=dict)  # the values that --auto then gave the others
    chosen_rows: int = 0  # the store's rows at that time
    expected: float | None = None  # the gate's metric, on rows that the model had not seen
    scored_rows: int = 0  # how many rows that estimate and the score rest on
    fit: dict[str, Any] = field(default_factory=dict)  # the fields of its TrainResult that the header lacks
    history: list[dict[str, Any]] = field(default_factory=list)  # of --update: each run's date, rows and score

    @classmethod
    def of(cls, header: ModelHeader) -> Record:
        names = {item.name for item in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in header.training.get(KEY, {}).items() if name in names})

    def is_of(self, store: Store) -> bool:
        """Whether the model was trained on this store, and not on one that has been made again since."""
        return bool(self.batches) and self.batches_hash == hash_of_batches(store, self.batches)


def hash_of_batches(store: Store, count: int) -> str:
    return _hash([batch.inputs[0].digest for batch in store.manifest.batches[:count] if batch.inputs])


def hash_of_options(options: TrainOptions) -> str:
    return _hash(
        {name: value for name, value in _of_the_model(options).items() if value != getattr(TrainOptions, name, {})}
    )


def chosen_options(given: TrainOptions, chosen: TrainOptions) -> dict[str, Any]:
    """The values, as JSON, with which `dataclasses.replace` turns the given options into the chosen ones."""
    return {name: value for name, value in _of_the_model(chosen).items() if value != getattr(given, name)}


def _of_the_model(options: TrainOptions) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if name not in _OF_A_RUN}


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


class OldLabels:
    """The labels of an earlier model, set against those of the store as it is now."""

    def __init__(self, header: ModelHeader, record: Record, store: Store) -> None:
        self._old = header.labels
        # Without a record, the labels are taken to have been equally common.
        usual = header.training.get("rows", store.rows) / max(len(header.labels), 1)
        self.rows = np.array(record.label_rows or [usual] * len(header.labels), np.float64)
        self._names = header.labels  # as they are called now
        for renamed in store.manifest.relabellings[record.relabellings :] if record.is_of(store) else ():
            self._names = [renamed.get(name, name) for name in self._names]
        self._present = store.labels

    @property
    def were_renamed(self) -> bool:
        return self._names != self._old

    def rows_by_present_label(self) -> np.ndarray:
        """For each of the store's labels, the rows that the model learnt it from; 0 if it has changed its meaning."""
        rows = dict(zip(self._old, self.rows.tolist(), strict=True))
        for old, new in zip(self._old, self._names, strict=True):
            if old != new:
                rows[old] = rows[new] = 0.0
        return np.array([rows.get(label, 0.0) for label in self._present])

    def lost(self) -> dict[str, float]:
        """The labels that the store no longer has, the commonest first, with their rows."""
        present = set(self._present)
        lost = (pair for pair in zip(self._names, self.rows.tolist(), strict=True) if pair[0] not in present)
        return dict(sorted(lost, key=lambda pair: -pair[1]))

    def gained(self) -> list[str]:
        known = set(self._names)
        return [label for label in self._present if label not in known]
