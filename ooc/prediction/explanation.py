"""The features behind an answer. A score is a sum of value * weight, and these are its largest terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc.model.header import ModelHeader
from ooc.prediction.scores import TileRows, WeightSource, WeightTable
from ooc.prediction.tiles import Predictions, Reason, Tile
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.keys import CONSTANT, TRANSITION
from ooc_ingest.base.ranges import offsets_of

REASON_BYTES = 300  # as Python objects, and then as text
_TERMS_AT_ONCE = 1 << 16


class Contributions(NamedTuple):
    """The terms of some (row, label) pairs' scores."""

    pairs: np.ndarray  # which pair each belongs to
    keys: np.ndarray  # uint64
    values: np.ndarray  # float64


def find_reasons(
    header: ModelHeader,
    contributions: Callable[[Predictions, np.ndarray, np.ndarray], Contributions],
    named: Batch,
    predictions: Predictions,
    count: int,
    span: slice,
) -> list[list[Reason]]:
    """For each row of a span, the `count` largest terms for each of its labels. `named` has the features' names."""
    tile = predictions.tile
    rows, labels = predictions.pairs(span)
    ends = np.cumsum(tile.batch.indptr[tile.start + rows + 1] - tile.batch.indptr[tile.start + rows] + 1)
    cuts = np.flatnonzero(np.diff(ends // _TERMS_AT_ONCE)) + 1
    reasons: list[list[Reason]] = [[] for _ in range(span.start, span.stop)]
    order, outcomes = np.argsort(named.keys), header.outcomes
    for part in np.split(np.arange(len(rows)), cuts) if len(rows) else ():
        pairs, keys, values = _largest(contributions(predictions, rows[part], labels[part]), count)
        owners = (rows[part][pairs] - span.start).tolist()
        answers = map(outcomes.__getitem__, labels[part][pairs].tolist())
        found = map(Reason, answers, _names(header, named, order, keys), values.tolist())
        for row, reason in zip(owners, found, strict=True):
            reasons[row].append(reason)
    return reasons


def linear_terms(
    weights: WeightSource, tile: Tile, rows: np.ndarray, outputs: list[np.ndarray], pair_outputs: np.ndarray | None
) -> Contributions:
    """value * weight for each non-zero of each of `rows`, summed over the row's entries in `outputs`.

    `pair_outputs` has each row's output for observations on label pairs. An output of -1 adds nothing.
    """
    sparse = TileRows.of(tile.batch, tile.start + rows[0], tile.start + rows[-1] + 1)
    rows = rows - rows[0]
    sizes = np.diff(sparse.indptr)[rows]
    offsets = offsets_of(sizes)
    terms = np.zeros(offsets[-1])
    for edges, wanted in ((False, outputs), (True, [] if pair_outputs is None else [pair_outputs])):
        for table in weights.tables(sparse, tile.batch.keys, edges) if wanted else ():
            for output in wanted:
                _add_terms(sparse, table, rows, output.astype(np.int64), offsets, terms)
    positions = np.repeat(sparse.indptr[rows] - offsets[:-1], sizes) + np.arange(len(terms))
    return Contributions(np.repeat(np.arange(len(rows)), sizes), tile.batch.keys[sparse.columns[positions]], terms)


def _largest(terms: Contributions, count: int) -> Contributions:
    """By pair, and largest first. Features without a weight are left out."""
    kept = np.flatnonzero(terms.values)
    kept = kept[np.lexsort((terms.keys[kept], -terms.values[kept], terms.pairs[kept]))]
    pairs = terms.pairs[kept]
    kept = kept[np.arange(len(kept)) - np.searchsorted(pairs, pairs) < min(count, len(kept))]
    return Contributions(*(array[kept] for array in terms))


def _names(header: ModelHeader, batch: Batch, order: np.ndarray, keys: np.ndarray) -> list[str]:
    def name(key: int, place: int) -> str:
        if key == CONSTANT:
            return f"({header.constant or 'bias'})"
        if key >= TRANSITION:
            return f"(previous={header.labels[key - TRANSITION]})"
        return (batch.names is not None and batch.names[order[place]]) or str(key)

    distinct, which = np.unique(keys, return_inverse=True)
    places = np.searchsorted(batch.keys, distinct, sorter=order)
    return np.array(list(map(name, distinct.tolist(), places.tolist())), object)[which].tolist()


@lean_kernel
def _add_terms(
    sparse: TileRows,
    table: WeightTable,
    rows: np.ndarray,
    outputs: np.ndarray,
    offsets: np.ndarray,
    terms: np.ndarray,
) -> None:
    indptr, columns, values = sparse
    for pair in range(len(rows)):
        first = indptr[rows[pair]]
        for position in range(first, indptr[rows[pair] + 1]):
            low, stop = table.spans[columns[position], 0], table.spans[columns[position], 1]
            high = stop
            while low < high:
                middle = (low + high) // 2
                if table.outputs[middle] < outputs[pair]:
                    low = middle + 1
                else:
                    high = middle
            if low < stop and table.outputs[low] == outputs[pair]:
                value = np.float64(values[position]) if len(values) else 1.0
                terms[offsets[pair] + position - first] += value * table.values[low]
