"""--degree 2: the product of each pair of different features of a row.

A pair's key comes from its features' keys alone, in either order, so prediction needs no names:

    NAMED | low 62 bits of avalanche(mixed(a) + mixed(b))

Where keys hold a family, it is PRODUCTS and the low 47 bits, so that it falls in none.
Observations on label pairs (the EDGE keys) are left unpaired.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.features.families import HASH_BITS, PRODUCTS
from ooc_ingest.features.hashing import avalanche, mixed_keys
from ooc_ingest.features.names import joined, no_names, pair_names, written_names
from ooc_ingest.features.rows import NO_VALUES, row_sums
from ooc_ingest.features.vocabulary import EDGE, NAMED, Vocabulary, intern_key, new_vocabulary


def paired_counts(batch: Batch) -> np.ndarray:
    """How many features of each row are paired."""
    return row_sums(batch.indptr, (batch.keys < EDGE)[batch.columns])


def pair_name_bytes(batch: Batch, counts: np.ndarray) -> np.ndarray:
    """For each row, a bound on the length of its pairs' names."""
    if batch.names is None:
        return np.zeros(batch.rows, np.int64)
    return row_sums(batch.indptr, np.diff(batch.names.offsets)[batch.columns]) * np.maximum(counts - 1, 0)


def with_pairs(batch: Batch, named: bool, has_families: bool) -> Batch:
    """The products are as float32 gives them: some may be zero or infinite."""
    counts = paired_counts(batch)
    pairs = counts * (counts - 1) // 2
    indptr = batch.indptr + np.concatenate(([0], np.cumsum(pairs)))
    columns = np.empty(indptr[-1], np.uint32)
    values = NO_VALUES if batch.values is None else np.empty(indptr[-1], np.float32)
    most = min(int(pairs.sum()), len(batch.keys) ** 2 // 2)
    vocabulary, parents = new_vocabulary(most, 0), np.empty((2, most), np.uint32)
    given = NO_VALUES if batch.values is None else batch.values
    mixed = mixed_keys(batch.keys)
    first_key, mask = (PRODUCTS, (1 << HASH_BITS - 1) - 1) if has_families else (int(NAMED), int(NAMED) - 1)
    _multiply(
        batch.indptr, batch.columns, given, batch.keys, mixed, first_key, mask, vocabulary, parents, columns, values
    )
    made = vocabulary.state[0]
    names = None
    if named:
        products = pair_names(written_names(batch), parents[0, :made], parents[1, :made])
        names = joined(batch.names or no_names(len(batch.keys)), products)
    keys = np.concatenate((batch.keys, vocabulary.keys[:made]))
    return replace(
        batch, indptr=indptr, columns=columns, values=None if batch.values is None else values, keys=keys, names=names
    )


@lean_kernel
def _multiply(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    keys: np.ndarray,
    mixed: np.ndarray,
    first_key: int,
    mask: int,
    vocabulary: Vocabulary,
    parents: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
) -> None:
    one, nothing = np.uint64(1), np.int64(0)
    size, made = np.uint64(0), 0
    for row in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        for i in range(start, stop):
            left = columns[i]
            out_columns[size] = left
            if len(values):
                out_values[size] = values[i]
            size += one
            if keys[left] >= EDGE:
                continue
            for j in range(start, i):
                right = columns[j]
                if keys[right] >= EDGE:
                    continue
                key = np.uint64(first_key) | (avalanche(mixed[left] + mixed[right]) & np.uint64(mask))
                pair = intern_key(vocabulary, key, vocabulary.names, nothing, nothing)
                if pair == made:
                    parents[0, pair] = left
                    parents[1, pair] = right
                    made += 1
                out_columns[size] = len(keys) + pair
                if len(values):
                    out_values[size] = values[i] * values[j]
                size += one
