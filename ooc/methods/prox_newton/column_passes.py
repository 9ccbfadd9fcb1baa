"""Passes over columns, for all the labels of a block at once: gradients, scans and coordinate descent."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc.methods.prox_newton.row_passes import RowTable
from ooc.simd import LANES, absolute, fma, largest, load, maximum, splat, store, unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch

_SUMMED = 128  # terms that are added in the table's precision, before their sum goes on in float64
_AHEAD = 16  # entries, whose rows are prefetched
_LEAST_CURVATURE = 1e-60  # for a column whose rows have no loss
# A sweep's progress: twice what its steps gained, their largest violation, and their product with the momentum.
GAIN, VIOLATION, ALONG = range(3)


class ColumnRun(NamedTuple):
    """Some columns of the scaled problem, each with all of its rows."""

    indptr: np.ndarray  # int64 [columns + 1]
    rows: np.ndarray  # uint32
    values: np.ndarray


class Coordinates(NamedTuple):
    """The working columns in one run. The tables are float64 [columns, width]."""

    places: np.ndarray  # int64 [columns]: in the run
    weights: np.ndarray  # where the step begins
    moved: np.ndarray  # where it has got to
    previous: np.ndarray  # where the last sweep left it, before momentum
    gradient: np.ndarray  # of the loss
    curvature: np.ndarray  # the Hessian's diagonal
    coupling: np.ndarray  # its entries between these columns and a constant


@helper
def _add_column(run: ColumnRun, place: int, amounts: Any, target: np.ndarray, width: int) -> None:
    for p in unsigned_range(run.indptr[place], run.indptr[place + 1]):
        at = run.rows[p] * width
        store(target, at, fma(amounts, run.values[p], load(target, at)))


@lean_kernel
def add_scores(run: ColumnRun, own: Coordinates, table: RowTable, lanes: np.ndarray) -> None:
    """Add the columns times their weights to the scores."""
    store(lanes, 0, 0.0)
    for column, place in enumerate(own.places):
        for lane in range(table.width):
            lanes[lane] = own.weights[column, lane]
        _add_column(run, place, splat(table.scores, load(lanes, 0)), table.scores, table.width)


@lean_kernel
def differentiate(run: ColumnRun, own: Coordinates, table: RowTable, lanes: np.ndarray) -> None:
    """Set the gradient, the curvature and the coupling."""
    for column in range(len(own.places)):
        start, stop = run.indptr[own.places[column]], run.indptr[own.places[column] + 1]
        gradient = curvature = coupling = splat(lanes, 0.0)
        for first in range(start, stop, _SUMMED):
            slopes = squares = sums = splat(table.scores, 0.0)
            for p in unsigned_range(first, min(first + _SUMMED, stop)):
                at, value = run.rows[p] * table.width, run.values[p]
                slopes, bend = fma(load(table.residual, at), value, slopes), load(table.curvature, at) * value
                squares, sums = fma(bend, value, squares), sums + bend
            gradient, curvature, coupling = gradient + slopes, curvature + squares, coupling + sums
        store(lanes, 0, gradient)
        store(lanes, LANES, curvature)
        store(lanes, 2 * LANES, coupling)
        for lane in range(table.width):
            own.gradient[column, lane], own.curvature[column, lane] = lanes[lane], lanes[LANES + lane]
            own.coupling[column, lane] = lanes[2 * LANES + lane]


@lean_kernel
def scan(run: ColumnRun, table: RowTable, l1: float, sizes: np.ndarray, sums: np.ndarray) -> None:
    """Set each column's largest |gradient| in `sizes`, but skip those where that is negative.

    For each lane, sums[0] is raised to the largest |gradient|, and sums[1] gains the squares of what exceeds l1.
    """
    live, most, squares = load(table.live, 0), load(sums, 0), load(sums, LANES)
    for column in range(len(sizes)):
        if sizes[column] >= 0:
            start, stop, gradient = run.indptr[column], run.indptr[column + 1], splat(sums, 0.0)
            for first in range(start, stop, _SUMMED):
                part = splat(table.scores, 0.0)
                for p in unsigned_range(first, min(first + _SUMMED, stop)):
                    part = fma(load(table.residual, run.rows[p] * table.width), run.values[p], part)
                gradient += part
            size = absolute(gradient) * live
            excess = maximum(size - l1, 0.0)
            most, squares, sizes[column] = maximum(most, size), fma(excess, excess, squares), largest(size)
    store(sums, 0, most)
    store(sums, LANES, squares)


@lean_kernel
def sweep(
    run: ColumnRun,
    own: Coordinates,
    table: RowTable,
    order: np.ndarray,
    l1: float,
    l2: float,
    lanes: np.ndarray,
    intercept: np.ndarray,
    progress: np.ndarray,
) -> None:
    """Minimise the quadratic model along each column in turn, and add to each lane's `progress`.

    An intercept follows each step to its own minimum, which is as good as centring the columns. intercept[0] is its
    change, which the table leaves out, and intercept[1] is 1 over its curvature. Without one, both are 0.
    """
    width, last = table.width, np.uint64(len(run.rows) - 1)
    store(lanes, LANES, 0.0)
    for column in order:
        place, slope = own.places[column], splat(table.scores, 0.0)
        for p in unsigned_range(run.indptr[place], run.indptr[place + 1]):
            at, ahead = run.rows[p] * width, run.rows[min(p + np.uint64(_AHEAD), last)] * width
            prefetch(table.curvature, ahead)
            prefetch(table.change, ahead)
            slope = fma(load(table.curvature, at) * run.values[p], load(table.change, at), slope)
        store(lanes, 0, slope)
        for lane in unsigned_range(0, width):
            before, coupling = own.moved[column, lane], own.coupling[column, lane]
            mean = coupling * intercept[1, lane]
            curvature = own.curvature[column, lane] - mean * coupling + _LEAST_CURVATURE
            pull = curvature * before - own.gradient[column, lane] - lanes[lane] - coupling * intercept[0, lane]
            after = (pull - min(max(pull, -l1), l1)) / (curvature + l2)
            intercept[0, lane] -= mean * (after - before)
            own.moved[column, lane], lanes[np.uint64(LANES) + lane] = after, after - before
            violation = (curvature + l2) * (after - before)
            progress[GAIN, lane] += violation * (after - before)
            progress[VIOLATION, lane] = max(progress[VIOLATION, lane], abs(violation))
            progress[ALONG, lane] += violation * (after - own.previous[column, lane])
        step = splat(table.scores, load(lanes, LANES))
        if largest(absolute(step)) > 0:
            _add_column(run, place, step, table.change, width)
