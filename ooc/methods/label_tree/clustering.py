"""Balanced spherical k-means of items (labels, or groups of them) by their mean rows.

The means M = Y'X can be many times the size of the rows, so they aren't formed unless they are smaller: centroids are
X'(Y A) and similarities Y'(X C), two passes over blocks that may be on disk, with 16 clusters in the vector lanes.
Memberships are soft and harden as it goes, and each cluster has a price that keeps them of a size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ooc import simd
from ooc.methods.label_tree.node_rows import BLOCK_SIZE, NodeBlock, NodeRows
from ooc.simd import LANES, aligned_zeros, padded, unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.base.ranges import offsets_of

_SHARPNESS = (2.0, 2.0, 2.0, 3.0, 3.0, 4.0)  # of the memberships at each iteration
_LEAST_SHARE = 0.03  # of a mean's length, for an entry to be kept when the means are formed
_LATE_WEIGHT = 1e-3  # Such a row counts only for a label that has no other.

Block = tuple[np.ndarray, ...]  # indptr, ends, columns, values, item_indptr, items, weights


def cluster_items(
    rows: NodeRows,
    item_of: np.ndarray,
    sizes: np.ndarray,
    clusters: int,
    capacity: int,
    random: np.random.Generator,
    go_on: Callable[[], bool],
) -> np.ndarray:
    """Each item's cluster. `item_of` maps labels to items, and a cluster's `sizes` add up to `capacity` at most."""
    norms, means = _norms_and_means(rows, item_of, len(sizes))
    table = aligned_zeros((len(sizes), padded(clusters)), np.float32)  # memberships, and then similarities
    table[np.arange(len(sizes)), random.permutation(len(sizes)) % clusters] = 1 / norms
    centroids = aligned_zeros((rows.width, LANES), np.float32)
    masses, logits = sizes.astype(np.float32), np.zeros(table.shape[1], np.float32)
    logits[clusters:] = simd.NOTHING
    for step, sharpness in enumerate(_SHARPNESS):
        lengths = _similarities(lambda: means or _blocks(rows, item_of), table, norms**2, centroids)
        _standardise(table, lengths, clusters)
        last = step + 1 == len(_SHARPNESS) or not go_on()
        for round_ in range(3):
            loads = np.zeros(len(logits), np.float32)
            _soften(table, sharpness, logits, masses, norms, loads, round_ == 2 and not last)
            logits[:clusters] -= np.log(loads[:clusters] * (clusters / masses.sum()) + 1e-3)
        if last:
            break
    table += logits / sharpness
    return _assign(table, sizes, clusters, capacity)


def nearest_clusters(
    rows: NodeRows, item_of: np.ndarray, known: np.ndarray, counts: np.ndarray, count: int
) -> np.ndarray:
    """[items, clusters]: cosines with the clusters that the first items, of `counts` rows, are `known` in."""
    clusters = int(known.max()) + 1
    table = aligned_zeros((count, padded(clusters)), np.float32)
    table[np.arange(len(known)), known] = 1 / counts
    centroids = aligned_zeros((rows.width, LANES), np.float32)
    lengths = _similarities(lambda: _blocks(rows, item_of), table, np.zeros(count, np.float32), centroids)
    return table[:, :clusters] / lengths[:clusters]


def _as_items(block: NodeBlock, item_of: np.ndarray) -> Block:
    weights = np.where(block.late, np.float32(_LATE_WEIGHT), np.float32(1))
    return *block.rows[:4], block.truth.label_indptr, item_of[block.truth.labels], weights


def _blocks(rows: NodeRows, item_of: np.ndarray) -> Iterator[Block]:
    return (_as_items(block, item_of) for block in rows)


def _norms_and_means(rows: NodeRows, item_of: np.ndarray, count: int) -> tuple[np.ndarray, list[Block] | None]:
    """The length of each item's sum of rows; and the sums' larger entries as blocks, if they are far smaller.

    The products of rows in different blocks are taken to be like those of rows in the same block.
    """
    sums = np.zeros((4, count))  # of weights, squared lengths, products of rows, and those products' weights
    squared_weights, scratch = np.zeros(count), np.zeros(rows.width, np.float32)
    means: list[Block] | None = []
    for block in _blocks(rows, item_of):
        items = block[5]
        room = (
            0
            if means is None
            else min(int((block[1] - block[0][:-1]).sum()) * 2 // 3, BLOCK_SIZE // len(rows) - 3 * count)
        )
        room = max(room, 0)
        mean = np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room, np.float32)
        by_item = offsets_of(np.bincount(items, minlength=count)), np.empty(len(items), np.int32)
        if _sum_by_item(block, by_item, scratch, sums, squared_weights, mean, _LEAST_SHARE) and means is not None:
            own_item = np.arange(count + 1), np.arange(count, dtype=np.int32), np.ones(count, np.float32)
            means.append((mean[0], mean[0][1:], *mean[1:], *own_item))
        else:
            means = None
    weight, squares, products, pairs = sums
    if len(rows) > 1:
        usual = products.sum() / max(pairs.sum(), 1e-9)
        products = products + (weight**2 - squared_weights - pairs) * (products + usual) / (pairs + 1)
    return np.sqrt(np.maximum(squares + products, 1e-20)).astype(np.float32), means


@lean_kernel
def _sum_by_item(
    block: tuple,
    by_item: tuple,
    dense: np.ndarray,
    sums: np.ndarray,
    squared_weights: np.ndarray,
    mean: tuple,
    share: float,
) -> bool:
    """Add a block to `sums`, and write each item's sum of rows in `mean`. False if they don't fit there."""
    indptr, ends, columns, values, item_indptr, items, weights = block
    starts, members = by_item
    mean_indptr, mean_columns, mean_values = mean
    for row in range(len(weights)):
        for entry in unsigned_range(item_indptr[row], item_indptr[row + 1]):
            members[starts[items[entry]]] = row
            starts[items[entry]] += 1
    first = at = 0
    for item in range(sums.shape[1]):
        weight = squared_weight = 0.0
        squares = products = np.float32(0)
        for member in range(first, starts[item]):
            row = members[member]
            weight, squared_weight = weight + weights[row], squared_weight + weights[row] ** 2
            for entry in unsigned_range(indptr[row] + 1, ends[row]):
                value = weights[row] * values[entry]
                squares, products = squares + value * value, products + value * dense[columns[entry]]
                dense[columns[entry]] += value
        sums[0, item] += weight
        sums[1, item] += squares
        sums[2, item] += 2 * products
        sums[3, item] += weight * weight - squared_weight
        squared_weights[item] += squared_weight
        least = np.float32(share * np.sqrt(abs(squares + 2 * products)))
        at += 1  # where a row has its constant
        for member in range(first, starts[item]):
            row = members[member]
            for entry in unsigned_range(indptr[row] + 1, ends[row]):
                column = columns[entry]
                if at < len(mean_columns):
                    mean_columns[at], mean_values[at] = column, dense[column]
                    at += abs(dense[column]) > least
                dense[column] = 0
        mean_indptr[item + 1], first = at, starts[item]
    return at < len(mean_columns)


def _similarities(
    blocks: Callable[[], Iterable[Block]], table: np.ndarray, squares: np.ndarray, centroids: np.ndarray
) -> np.ndarray:
    """Turn memberships into products of items with centroids, and return the centroids' lengths.

    An item's own part of a centroid is left out, or in so many dimensions it would stay wherever it started.
    """
    lengths = np.empty(table.shape[1], np.float32)
    for lane in range(0, table.shape[1], LANES):
        centroids[:] = 0
        for block in blocks():
            _add_to_centroids(block, table, lane, centroids)
        _start_products(table, lane, squares, centroids, lengths)
        for block in blocks():
            _add_products(block, table, lane, centroids)
    return np.sqrt(lengths + 1e-20)


@helper
def _fetch_ahead(columns: np.ndarray, entry: int, centroids: np.ndarray) -> None:
    """A large node's centroids are far beyond the cache."""
    prefetch(centroids, np.int64(columns[int(min(np.int64(entry) + 24, np.int64(len(columns) - 1)))]) * LANES)


@lean_kernel
def _add_to_centroids(block: tuple, table: np.ndarray, lane: int, centroids: np.ndarray) -> None:
    indptr, ends, columns, values, item_indptr, items, weights = block
    for row in range(len(weights)):
        share = simd.splat(table, 0.0)
        for entry in unsigned_range(item_indptr[row], item_indptr[row + 1]):
            share += simd.load(table, items[entry] * table.shape[1] + lane)
        share *= weights[row]
        for entry in unsigned_range(indptr[row] + 1, ends[row]):
            _fetch_ahead(columns, entry, centroids)
            at = np.int64(columns[entry]) * LANES
            simd.store(centroids, at, simd.fma(share, values[entry], simd.load(centroids, at)))


@lean_kernel
def _start_products(
    table: np.ndarray, lane: int, squares: np.ndarray, centroids: np.ndarray, lengths: np.ndarray
) -> None:
    total = simd.splat(table, 0.0)
    for column in range(len(centroids)):
        total = simd.fma(simd.load(centroids, column * LANES), simd.load(centroids, column * LANES), total)
    simd.store(lengths, lane, total)
    for item in range(len(table)):
        at = item * table.shape[1] + lane
        simd.store(table, at, simd.load(table, at) * -squares[item])


@lean_kernel
def _add_products(block: tuple, table: np.ndarray, lane: int, centroids: np.ndarray) -> None:
    indptr, ends, columns, values, item_indptr, items, weights = block
    for row in range(len(weights)):
        product = simd.splat(table, 0.0)
        for entry in unsigned_range(indptr[row] + 1, ends[row]):
            _fetch_ahead(columns, entry, centroids)
            product = simd.fma(simd.load(centroids, np.int64(columns[entry]) * LANES), values[entry], product)
        product *= weights[row]
        for entry in unsigned_range(item_indptr[row], item_indptr[row + 1]):
            at = items[entry] * table.shape[1] + lane
            simd.store(table, at, simd.load(table, at) + product)


@lean_kernel
def _standardise(table: np.ndarray, lengths: np.ndarray, clusters: int) -> None:
    """Give each item's cosines a mean of 0 and a deviation of 1. The padding must be 0."""
    width = table.shape[1]
    for item in range(len(table)):
        sums = squares = simd.splat(table, 0.0)
        for lane in range(0, width, LANES):
            cosine = simd.load(table, item * width + lane) / simd.load(lengths, lane)
            simd.store(table, item * width + lane, cosine)
            sums, squares = sums + cosine, simd.fma(cosine, cosine, squares)
        mean, square = simd.total(sums) / clusters, simd.total(squares) / clusters
        factor = 1 / np.sqrt(max(square - mean * mean, 1e-6 * square) + 1e-36)
        for lane in range(0, width, LANES):
            simd.store(table, item * width + lane, (simd.load(table, item * width + lane) - mean) * factor)


@lean_kernel
def _soften(
    table: np.ndarray,
    sharpness: float,
    logits: np.ndarray,
    masses: np.ndarray,
    norms: np.ndarray,
    loads: np.ndarray,
    write: bool,
) -> None:
    """Add memberships, softmax(sharpness * table + logits), to `loads`; and `write` them, over the items' norms."""
    width = table.shape[1]
    for item in range(len(table)):
        top, total = simd.splat(table, simd.NOTHING), simd.splat(table, 0.0)
        for lane in range(0, width, LANES):
            top = simd.maximum(top, simd.fma(simd.load(table, item * width + lane), sharpness, simd.load(logits, lane)))
        shift = simd.largest(top)
        for lane in range(0, width, LANES):
            total += simd.exp(
                simd.fma(simd.load(table, item * width + lane), sharpness, simd.load(logits, lane)) - shift
            )
        factor = 1 / simd.total(total)
        for lane in range(0, width, LANES):
            logit = simd.fma(simd.load(table, item * width + lane), sharpness, simd.load(logits, lane))
            share = simd.exp(logit - shift) * factor
            simd.store(loads, lane, simd.fma(share, masses[item], simd.load(loads, lane)))
            if write:
                simd.store(table, item * width + lane, share / norms[item])


def _assign(table: np.ndarray, sizes: np.ndarray, clusters: int, capacity: int) -> np.ndarray:
    """Large items choose first, and then those that are surest."""
    order = np.lexsort((-table.max(axis=1), -sizes))
    chosen = np.empty(len(sizes), np.int32)
    _choose(table, order, sizes, np.full(clusters, capacity), chosen)
    return chosen


@lean_kernel
def _choose(table: np.ndarray, order: np.ndarray, sizes: np.ndarray, room: np.ndarray, chosen: np.ndarray) -> None:
    for item in order:
        best, roomiest = -1, 0
        for cluster in range(len(room)):
            if room[cluster] >= sizes[item] and (best < 0 or table[item, cluster] > table[item, best]):
                best = cluster
            if room[cluster] > room[roomiest]:
                roomiest = cluster
        chosen[item] = best if best >= 0 else roomiest
        room[chosen[item]] -= sizes[item]
