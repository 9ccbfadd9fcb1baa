"""Finding the pairs of a table's columns that are worth crossing, from counts of labels.

For each pair, the rows are counted by both values and the label. Iterative proportional fitting gives the counts
that the two columns would predict without an interaction, and Pearson's statistic measures what is left.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ooc.data.deriving import crossable_columns, sampled_segments, source_rows
from ooc.model.derived import source_values
from ooc_ingest.store import Store

_MOST_COLUMNS = 48  # those with the fewest values, whose crosses most rows share
_MOST_VALUES, _MOST_CLASSES = 64, 8  # the commonest; all the others count as one
_ROWS, _MOST_SEGMENTS = 1 << 18, 16
_FITTING_ROUNDS = 6
_LEAST_EXPECTED = 2.0  # rows in a cell, below which Pearson's statistic is not to be trusted


class Interaction(NamedTuple):
    columns: tuple[str, str]  # as --cross takes them
    significance: float  # in standard deviations. Chance alone seldom gives more than 4
    gain: float  # about what the cross could take off the mean log loss


def find_interactions(store: Store, held_out: float = 0.0) -> list[Interaction]:
    """Every pair of columns, the most significant first. Rows whose draw is below `held_out` are not looked at."""
    sources = crossable_columns(store)
    if len(sources) < 2:
        return []
    segments = sampled_segments(store, min(-(-_ROWS * len(store.segments) // store.rows), _MOST_SEGMENTS))
    values: list[list[np.ndarray]] = [[] for _ in sources]
    labels = []
    for segment in segments:
        batch = source_rows(segment, sources)
        rows = np.flatnonzero((segment.targets().draws >= held_out) & (np.diff(batch.label_indptr) > 0))
        rows = rows[:: max(len(rows) * len(segments) * len(sources) // (32 * _ROWS), 1)]
        labels.append(batch.labels[batch.label_indptr[rows]])
        for own, found in zip(values, source_values(batch, sources), strict=True):
            own.append(np.append(found.keys, np.uint64(0))[found.codes[rows]].astype(np.uint32))
    classes = _Coded.of(np.concatenate(labels), _MOST_CLASSES)
    columns = {
        source.name: _Coded.of(np.concatenate(own), _MOST_VALUES) for source, own in zip(sources, values, strict=True)
    }
    names = sorted(sorted(columns, key=lambda name: columns[name].values)[:_MOST_COLUMNS])

    interactions = []
    for at, name in enumerate(names):
        one = columns[name]
        cells = (classes.codes.astype(np.intp) * one.count + one.codes) * _MOST_VALUES
        for other in names[at + 1 :]:
            table = np.bincount(cells + columns[other].codes, minlength=classes.count * one.count * _MOST_VALUES)
            excess, freedom = _excess(table.reshape(classes.count, one.count, -1)[:, :, : columns[other].count])
            gain = excess / 2 / max(len(cells), 1)
            interactions.append(Interaction((name, other), excess / (2 * freedom) ** 0.5, gain))
    return sorted(interactions, key=lambda pair: -pair.significance)


class _Coded(NamedTuple):
    """A column's commonest values as small codes."""

    codes: np.ndarray  # uint8 [rows]
    count: int  # type: ignore[assignment]  # of the codes
    values: int  # how many different ones the column has

    @classmethod
    def of(cls, values: np.ndarray, most: int) -> _Coded:
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = np.argsort(np.argsort(-counts, kind="stable"))
        return cls(np.minimum(ranks, most - 1).astype(np.uint8)[places], max(min(len(counts), most), 1), len(counts))


def _excess(observed: np.ndarray) -> tuple[float, float]:
    """Pearson's statistic of a table [class, value, other value] less its degrees of freedom, and those degrees."""
    expected = np.ones(observed.shape)
    margins = [observed.sum(axis, keepdims=True) for axis in range(3)]
    for _, axis in itertools.product(range(_FITTING_ROUNDS), (2, 1, 0)):
        expected *= margins[axis] / np.maximum(expected.sum(axis, keepdims=True), 1e-30)
    counted = expected >= _LEAST_EXPECTED
    counted &= counted.sum(axis=0) > 1
    statistic = float(((observed - expected)[counted] ** 2 / expected[counted]).sum())
    # Those of the cells alone. The fitted margins take some away, so this errs towards finding no interaction.
    freedom = float(counted.sum() - counted.any(axis=0).sum())
    return statistic - freedom, max(freedom, 1.0)
