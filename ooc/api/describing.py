"""What `ooc-ingest` says of a table that it has read."""

from __future__ import annotations

import numpy as np

from ooc.api.host import FilePath
from ooc_ingest.features.families import TEXT_KINDS, Family, stored_families
from ooc_ingest.formats.tables.columns import IGNORED, NUMBER
from ooc_ingest.formats.tables.describing import describe_table
from ooc_ingest.store import Store, open_store
from ooc_ingest.store.segment import Segment

_SEGMENTS, _FAMILIES, _VALUES, _CELLS = 3, 300, 300, 2000  # the most that are looked at, each within the one before
_FEWEST_CHANCE_ERRORS = 15
_MOST_ERRORS = 0.02  # as a share of those that chance would make


def table_summary(path: FilePath) -> list[str]:
    """Each column's role and the commonest labels of a store; nothing if its input was no table."""
    with open_store(path) as store:
        if store.recipe.columns is None:
            return []
        return list(describe_table(store.recipe, store.labels, store.label_counts.tolist(), leaking_columns(store)))


def leaking_columns(store: Store) -> list[str]:
    """The columns of categories or numbers that nearly always tell a row's label by themselves."""
    if store.multilabel or not store.rows:
        return []
    places = np.unique(np.linspace(0, len(store.segments) - 1, _SEGMENTS).astype(int))
    segments = [(store.segments[place], store.segments[place].targets().labels) for place in places]
    shares = store.label_counts / store.rows
    families = [
        family for family in stored_families(store.recipe).values() if family.kind not in (*TEXT_KINDS, IGNORED)
    ]
    leaking = []
    for family in families[:_FAMILIES]:
        samples = [_sample(segment, labels, family) for segment, labels in segments]
        values, labels = map(np.concatenate, zip(*samples, strict=True))
        if _tells_label(values, labels, shares, is_ordered=family.kind == NUMBER):
            leaking.append(family.column)
    return sorted(leaking)


def _sample(segment: Segment, labels: np.ndarray, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Some of a column's cells, as numbers or as keys, with their rows' labels. None if most rows lack the column."""
    bounds = np.array([family.first_key, family.stop_key], np.uint64)
    keys, indptr = segment.index(around=bounds)
    first, stop = np.searchsorted(keys, bounds)
    if family.kind != NUMBER and 2 * (indptr[stop] - indptr[first]) < segment.rows:
        return keys[:0], labels[:0]
    stop = min(stop, first + _VALUES)
    rows, values = segment.read(int(indptr[first]), int(indptr[stop]))
    if family.kind == NUMBER:
        numbers = np.zeros(segment.rows, np.float32)
        numbers[rows] = 1 if values is None else values
        step = segment.rows // _CELLS + 1
        return numbers[::step], labels[::step]
    taken = np.arange(0, len(rows), len(rows) // _CELLS + 1)
    return keys[np.searchsorted(indptr, indptr[first] + taken, "right") - 1], labels[rows[taken]]


def _tells_label(values: np.ndarray, labels: np.ndarray, shares: np.ndarray, is_ordered: bool) -> bool:
    """Predict each cell's label by that of another with the same value, or with the next number."""
    order = np.lexsort((np.random.default_rng(0).random(len(values)), values))
    values, labels = values[order], labels[order]
    has_neighbour = is_ordered | (values[1:] == values[:-1])
    errors = np.count_nonzero(has_neighbour & (labels[1:] != labels[:-1]))
    if is_ordered:  # each label's range of numbers ends once
        errors -= min(len(np.unique(labels)) - 1, len(labels) // 10)
    chance_errors = (1 - shares[labels[1:][has_neighbour]]).sum()
    is_telling = chance_errors >= _FEWEST_CHANCE_ERRORS and errors <= _MOST_ERRORS * chance_errors
    return bool(is_telling and 2 * np.count_nonzero(has_neighbour) >= len(values))
