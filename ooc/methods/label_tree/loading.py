"""The rows of a label tree's top node, from the store."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ooc.data.rows import Columns, segment_rows
from ooc.data.spill import Record, SpillBuffer
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import routing
from ooc.methods.label_tree.routing import RoutedRows, join_rows
from ooc.model.scaling import UNSCALED, idf_of
from ooc_ingest.base.errors import DataError

_CALIBRATION_ROWS = 1000  # at most; and a tenth of the rows at most
_LEAST_CALIBRATION_ROWS = 10
_CALIBRATION_NONZEROS = 1 << 19


def shuffled_rows(
    job: TrainingJob, columns: Columns, buffer: SpillBuffer, calibrates: bool, report: Callable[[], None]
) -> tuple[list[Record], np.ndarray, RoutedRows]:
    """The rows that have a weight, each label's count of them, and the calibration rows.

    Rows are dealt into blocks at random, since ascent crawls on blocks of a file that is sorted by label.
    """
    store, random = job.store, np.random.default_rng(job.options.seed)
    wanted = min(_CALIBRATION_ROWS, store.rows // 10, _CALIBRATION_NONZEROS * store.rows // (store.nonzeros + 1))
    chosen = np.sort(
        random.choice(store.rows, wanted * (calibrates and wanted >= _LEAST_CALIBRATION_ROWS), replace=False)
    )
    size = 8 * store.nonzeros + 21 * store.rows + 4 * int(store.label_counts.sum())
    blocks: list[list[Record]] = [[] for _ in range(int(1.02 * size / routing.BLOCK_BYTES) + 1)]
    counts, held, first = np.zeros(len(store.labels), np.int64), [], 0
    for matrix, truth, _ in segment_rows(store, job.problem, columns):
        calibrating = np.zeros(len(truth.weights), bool)
        calibrating[chosen[slice(*chosen.searchsorted([first, first + len(calibrating)]))] - first] = True
        first += len(calibrating)
        rows = RoutedRows(matrix.indptr, matrix.columns, matrix.values, *truth[:3], calibrating)
        dealt = np.where(truth.weights > 0, random.integers(len(blocks), size=len(calibrating)), -1)
        held.append(rows.select(np.flatnonzero(calibrating & (dealt >= 0))))
        for number, pieces in enumerate(blocks):
            if len(picked := np.flatnonzero(dealt == number)):
                piece = rows if len(picked) == len(dealt) else rows.select(picked)
                counts += np.bincount(piece.labels, minlength=len(counts))
                pieces.append(buffer.put(piece))
        report()
    if not counts.any():
        raise DataError(f"{store.path}: no row that is trained on has a label. Add rows, or hold out fewer.")
    calibration_rows = _as_new_rows(join_rows(held), columns.scale, store.rows) if columns.tfidf else join_rows(held)
    return [piece for pieces in blocks for piece in pieces], counts, calibration_rows


def _as_new_rows(rows: RoutedRows, idf: np.ndarray, store_rows: int) -> RoutedRows:
    """Under tf-idf, a new row is given length 1 without its unknown features: here, those that no other row has."""
    own = idf[rows.columns]
    values, scaled = rows.values * (own < idf_of(1.5, store_rows)), own != UNSCALED
    owners = np.repeat(np.arange(len(rows.weights)), np.diff(rows.indptr))
    lengths = np.sqrt(np.bincount(owners, values**2 * scaled))[owners]
    return rows._replace(values=(values / np.where(scaled & (lengths > 0), lengths, 1)).astype(np.float32))
