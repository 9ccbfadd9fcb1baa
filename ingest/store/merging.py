"""The merge of the external sort: the segments' columns as one sequence in key order, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ingest.keys import EDGE
from ingest.store.kernels import positions_in
from ingest.store.segment import Segment
from ingest.store.sorting import is_fresh

Part = tuple[Segment, int, int, np.ndarray]  # a range of a segment's columns, and their keys

_COUNTING_COLUMNS = 1 << 19


class FeatureMarginals(NamedTuple):
    keys: np.ndarray  # uint64, ascending; the others are float64
    count: np.ndarray  # type: ignore[assignment]  # rows that have the feature, whatever their weight
    total: np.ndarray  # sum of weight * x
    l1: np.ndarray  # sum of weight * |x|
    squares: np.ndarray  # sum of weight * x^2
    maxabs: np.ndarray


def _cuts(segments: list[Segment], max_columns: int) -> list[np.ndarray]:
    """Where to cut each segment's columns, so that the i-th ranges hold the same span of keys.

    Every stride-th key is sampled. A span with s samples has at most (s + segments) * stride columns, and ties
    add up to one sample a segment, which gives the bound of `max_columns` unless that is under 4 a segment.
    """
    if sum(segment.columns for segment in segments) <= max_columns:
        return [np.array([0, segment.columns]) for segment in segments]
    stride = max(max_columns // (8 * len(segments)), 1)
    samples = np.concatenate([segment.keys()[::stride].copy() for segment in segments])
    samples.sort()
    step = max(max_columns // stride - 2 * len(segments), 1)
    bounds = np.unique(samples[step::step])
    return [np.concatenate([[0], np.searchsorted(segment.keys(), bounds), [segment.columns]]) for segment in segments]


def _blocks(segments: list[Segment], max_columns: int) -> Iterator[tuple[np.ndarray, list[Part]]]:
    cuts = _cuts(segments, max_columns)
    for block in range(len(cuts[0]) - 1 if cuts else 0):
        ranges = [(segment, int(cut[block]), int(cut[block + 1])) for segment, cut in zip(segments, cuts, strict=True)]
        parts = [(segment, start, stop, segment.keys(start, stop)) for segment, start, stop in ranges if start < stop]
        if len(parts) == 1:
            yield parts[0][-1], parts
        elif parts:
            keys = np.concatenate([part[-1] for part in parts])
            keys.sort()
            keys = keys[is_fresh(keys)]
            yield keys, parts


def merged_marginals(segments: list[Segment], max_columns: int) -> Iterator[FeatureMarginals]:
    for keys, parts in _blocks(segments, max_columns):
        merged = np.zeros((5, len(keys)))
        for segment, start, stop, own_keys in parts:
            *sums, maxabs = segment.marginals(start, stop)
            places = slice(None) if len(own_keys) == len(keys) else positions_in(keys, own_keys)
            for target, addend in zip(merged, sums, strict=False):
                target[places] += addend
            merged[4][places] = np.maximum(merged[4][places], maxabs)
        for first in range(0, len(keys), max_columns):
            yield FeatureMarginals(keys[first : first + max_columns], *merged[:, first : first + max_columns])


def count_absent(segments: list[Segment], others: list[Segment]) -> tuple[int, int]:
    """How many features, and how many edge features, `segments` have and `others` lack.

    `others` are searched, not read through, so the time follows the size of `segments`.
    """
    features = edge_features = 0
    for keys, _ in _blocks(segments, _COUNTING_COLUMNS):
        for other in others:
            if len(keys):
                keys = keys[other.find(keys) < 0]
        features += len(keys)
        edge_features += int(np.count_nonzero(keys >= EDGE))
    return features, edge_features
