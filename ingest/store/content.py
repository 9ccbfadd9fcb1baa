"""Hashes of what rows hold. They don't depend on the file's spelling, on batching or on the order within a row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.store.kernels import hash_sets, ones_as_empty

_BASE = 0xD1342543DE82EF95
_MODULUS = 1 << 64


class Digest(NamedTuple):
    """Of a run of rows: the sum of hash[i] * base^i modulo 2^64. Those of adjacent runs combine."""

    rows: int = 0
    value: int = 0

    @classmethod
    def of(cls, hashes: np.ndarray) -> Digest:
        powers = np.full(len(hashes), _BASE, np.uint64)
        powers[:1] = 1
        return cls(len(hashes), int((np.cumprod(powers) * hashes).sum()))

    def then(self, other: Digest) -> Digest:
        return Digest(self.rows + other.rows, (self.value + other.value * pow(_BASE, self.rows, _MODULUS)) % _MODULUS)

    def __str__(self) -> str:
        return f"{self.value:016x}"


def row_hashes(batches: list[Batch], label_keys: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A hash of each row's weight, features and labels. In a sequence, every row has the whole sequence's.

    `labels` are those of all the batches, as indexes of `label_keys`.
    """
    parts = np.split(labels.view(np.uint32), np.cumsum([len(batch.labels) for batch in batches[:-1]], dtype=np.int64))
    return np.concatenate([_hashes(batch, own, label_keys) for batch, own in zip(batches, parts, strict=True)])


def _hashes(batch: Batch, labels: np.ndarray, label_keys: np.ndarray) -> np.ndarray:
    weights = np.ones(batch.rows, np.float32) if batch.weights is None else batch.weights
    hashes = weights.view(np.uint32).astype(np.uint64)
    hash_sets(batch.indptr, batch.columns, ones_as_empty(batch.values).view(np.uint32), batch.keys, hashes)
    hash_sets(batch.label_indptr, labels, np.empty(0, np.uint32), label_keys, hashes)
    if batch.sequence_indptr is None:
        return hashes
    lengths, rows = np.diff(batch.sequence_indptr), np.arange(batch.rows, dtype=np.uint32)
    places = rows - np.repeat(batch.sequence_indptr[:-1], lengths).astype(np.uint32)
    sequence_hashes = np.zeros(len(lengths), np.uint64)
    hash_sets(batch.sequence_indptr, rows, places, hashes, sequence_hashes)
    return np.repeat(sequence_hashes, lengths)


def draws_of(hashes: np.ndarray) -> np.ndarray:
    """Uniform in [0, 1), from the 24 bits that a float32 holds exactly."""
    return (hashes >> np.uint64(40)).astype(np.float32) / np.float32(1 << 24)
