"""The merge of the external sort: the segments' columns as one sequence in key order, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.keys import EDGE
from ooc_ingest.base.radix import sort_keys
from ooc_ingest.store.kernels import add_marginals
from ooc_ingest.store.segment import Segment


class FeatureMarginals(NamedTuple):
    keys: np.ndarray  # uint64, ascending; the others are float64
    count: np.ndarray  # type: ignore[assignment]  # rows that have the feature, whatever their weight
    total: np.ndarray  # sum of weight * x
    l1: np.ndarray  # sum of weight * |x|
    squares: np.ndarray  # sum of weight * x^2
    maxabs: np.ndarray


class KeyRange(NamedTuple):
    keys: np.ndarray  # distinct and ascending
    ranges: list[tuple[Segment, int, int]]  # the columns that have them
    places: np.ndarray  # among `keys`, of those columns, range after range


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


def _blocks(segments: list[Segment], max_columns: int) -> Iterator[KeyRange]:
    cuts = _cuts(segments, max_columns)
    for block in range(len(cuts[0]) - 1 if cuts else 0):
        ranges = [(segment, int(cut[block]), int(cut[block + 1])) for segment, cut in zip(segments, cuts, strict=True)]
        if not (ranges := [(segment, start, stop) for segment, start, stop in ranges if start < stop]):
            continue
        keys = np.concatenate([segment.keys(start, stop) for segment, start, stop in ranges])
        places = np.arange(len(keys), dtype=np.uint32)
        if len(ranges) > 1:
            order = places.copy()
            first = sort_keys(keys, order)
            places[order] = np.cumsum(first, dtype=np.uint32) - np.uint32(1)
            keys = keys[first]
        yield KeyRange(keys, ranges, places)


def merged_marginals(segments: list[Segment], max_columns: int) -> Iterator[FeatureMarginals]:
    for keys, ranges, places in _blocks(segments, max_columns):
        merged = np.zeros((5, len(keys)))
        for segment, start, stop in ranges:
            add_marginals(places[: stop - start], *segment.marginals(start, stop), merged)
            places = places[stop - start :]
        for first in range(0, len(keys), max_columns):
            yield FeatureMarginals(keys[first : first + max_columns], *merged[:, first : first + max_columns])


def count_absent(segments: list[Segment], others: list[Segment], max_columns: int) -> tuple[int, int]:
    """How many features, and how many edge features, `segments` have and `others` lack.

    `others` are searched, not read through, so the time follows the size of `segments`.
    """
    features = edge_features = 0
    for keys, _, _ in _blocks(segments, max_columns):
        for other in others:
            if len(keys):
                keys = keys[other.find(keys) < 0]
        features += len(keys)
        edge_features += int(np.count_nonzero(keys >= EDGE))
    return features, edge_features
