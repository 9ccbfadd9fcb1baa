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


def content_hashes(batch: Batch) -> np.ndarray:
    """A hash of each row's weight and features."""
    weights = np.ones(batch.rows, np.float32) if batch.weights is None else np.require(batch.weights, np.float32, "C")
    hashes = weights.view(np.uint32).astype(np.uint64)
    values = _plain(ones_as_empty(batch.values), np.float32).view(np.uint32)
    indptr, columns = _plain(batch.indptr, np.int64), _plain(batch.columns, np.uint32)
    hash_sets(indptr, columns, values, _plain(batch.keys, np.uint64), hashes)
    return hashes


def with_labels(
    contents: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray, label_keys: np.ndarray
) -> np.ndarray:
    """Fold each row's labels, which index `label_keys`, into its content hash."""
    hashes, members = contents.copy(), _plain(labels, np.int32).view(np.uint32)
    hash_sets(_plain(label_indptr, np.int64), members, np.empty(0, np.uint32), _plain(label_keys, np.uint64), hashes)
    return hashes


def places_in(sequence_indptr: np.ndarray) -> np.ndarray:
    """Each row's position in its sequence."""
    return np.arange(sequence_indptr[-1]) - np.repeat(sequence_indptr[:-1], np.diff(sequence_indptr))


def over_sequences(hashes: np.ndarray, sequence_indptr: np.ndarray | None) -> np.ndarray:
    """Give every row of a sequence the hash of the whole sequence. Rows outside sequences keep their own."""
    if sequence_indptr is None:
        return hashes
    rows, places = np.arange(len(hashes), dtype=np.uint32), places_in(sequence_indptr).astype(np.uint32)
    sequence_hashes = np.zeros(len(sequence_indptr) - 1, np.uint64)
    hash_sets(_plain(sequence_indptr, np.int64), rows, places, hashes, sequence_hashes)
    return np.repeat(sequence_hashes, np.diff(sequence_indptr))


def row_hashes(batches: list[Batch], label_keys: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A hash of each row's weight, features and labels. In a sequence, every row has the whole sequence's.

    `labels` are those of all the batches, as indexes of `label_keys`.
    """
    parts = np.split(labels, np.cumsum([len(batch.labels) for batch in batches[:-1]], dtype=np.int64))
    hashes = []
    for batch, own in zip(batches, parts, strict=True):
        contents = batch.row_data.get("contents")
        if not isinstance(contents, np.ndarray):
            contents = content_hashes(batch)
        hashes.append(over_sequences(with_labels(contents, batch.label_indptr, own, label_keys), batch.sequence_indptr))
    return np.concatenate(hashes)


def _plain(array: np.ndarray, dtype: type) -> np.ndarray:
    return np.require(array, dtype, ["C", "W"])


def draws_of(hashes: np.ndarray) -> np.ndarray:
    """Uniform in [0, 1), from the 24 bits that a float32 holds exactly."""
    return (hashes >> np.uint64(40)).astype(np.float32) / np.float32(1 << 24)
