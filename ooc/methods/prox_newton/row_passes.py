"""Passes over the rows of a block of labels: the loss, its derivatives and its conjugate.

A label is a vector lane. In a block narrower than a vector, the other lanes hold the next rows: they are written back
as they were, and their sums mean nothing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ooc.losses.logistic import logistic_dual_value, logistic_terms
from ooc.losses.ovr_hinge import hinge_dual_value, hinge_terms
from ooc.simd import LANES, absolute, add_where, fma, load, maximum, splat, store, where_positive
from ooc_ingest.base.jit import helper, lean_kernel

_SUMMED = 64  # terms that are added in the table's precision, before their sum goes on in float64


class RowTable(NamedTuple):
    """The four tables are flat [rows, width], with a vector to spare."""

    hinge: bool  # or else logistic
    width: int
    live: np.ndarray  # [LANES]: 1 in a lane that has a label
    truth: np.ndarray  # uint16 [rows]: a bit for each lane
    weights: np.ndarray  # [rows]
    scores: np.ndarray
    change: np.ndarray  # of the scores, under the step that is being found
    curvature: np.ndarray
    residual: np.ndarray  # during the sweeps, `change` as the sweep before left it


def in_lanes(values: np.ndarray) -> np.ndarray:
    """A number for each label, as these kernels take them."""
    return values if len(values) == LANES else np.append(values, np.zeros(LANES - len(values)))


@helper
def _signs(table: RowTable, row: int) -> Any:
    """-y: the loss rises with sign * score."""
    return add_where(table.truth, row, splat(table.scores, 1.0), splat(table.scores, -2.0))


@lean_kernel
def evaluate(table: RowTable, shares: np.ndarray, damping: np.ndarray, losses: np.ndarray) -> None:
    """Each lane's loss at scores + shares * change. Sets the residual and the curvature there.

    Where the loss is straight, a Newton step would be endless. So the curvature is at least `damping` times the slope,
    or for the hinge, that share of its usual value in rows near the margin.
    """
    share, least = splat(table.scores, load(shares, 0)), splat(table.scores, load(damping, 0))
    far = 9.0 * table.scores.itemsize  # a smaller exp would lead to denormal numbers, which are slow
    whole = splat(losses, 0.0)
    for first in range(0, len(table.weights), _SUMMED):
        part = splat(table.scores, 0.0)
        for row in range(first, min(first + _SUMMED, len(table.weights))):
            at, sign, weight = row * table.width, _signs(table, row), table.weights[np.uint64(row)]
            z = fma(share, load(table.change, at), load(table.scores, at)) * sign
            if table.hinge:
                loss, slope, bend = hinge_terms(z, least)
            else:
                loss, slope, bend = logistic_terms(z, least, far)
            part += loss * weight
            store(table.residual, at, slope * sign * weight)
            store(table.curvature, at, bend * weight)
        whole += part
    store(losses, 0, whole)


@lean_kernel
def take_step(table: RowTable, shares: np.ndarray) -> None:
    """Add shares * change to the scores. `shares` is 0 in the lanes without a label."""
    share = splat(table.scores, load(shares, 0))
    for row in range(len(table.weights)):
        at = row * table.width
        store(table.scores, at, fma(share, load(table.change, at), load(table.scores, at)))


@lean_kernel
def extrapolate(table: RowTable, momentum: np.ndarray) -> None:
    """Move `change` on, away from what it was at the last call."""
    beta, live = splat(table.scores, load(momentum, 0)), load(table.live, 0)
    for row in range(len(table.weights)):
        at = row * table.width
        now, before = load(table.change, at), load(table.residual, at)
        store(table.residual, at, where_positive(live, now, before))
        store(table.change, at, fma(beta, now - before, now))


@lean_kernel
def balance(table: RowTable, lanes: np.ndarray) -> None:
    """Shrink the positive or the negative residuals of each lane, so that they sum to 0."""
    above, below = splat(lanes, 1e-300), splat(lanes, 1e-300)
    for row in range(len(table.weights)):
        residual = load(table.residual, row * table.width)
        above, below = above + maximum(residual, 0.0), below + maximum(0.0 - residual, 0.0)
    larger, live = maximum(above, below), load(table.live, 0)
    for row in range(len(table.weights)):
        residual = load(table.residual, row * table.width)
        shrunk = where_positive(residual, below / larger, above / larger) * residual
        store(table.residual, row * table.width, where_positive(live, shrunk, residual))


@lean_kernel
def dual_value(table: RowTable, scales: np.ndarray, values: np.ndarray) -> None:
    """-sum_i conjugate loss_i(scales * residual_i), for each lane."""
    scale, whole = splat(table.scores, load(scales, 0)), splat(values, 0.0)
    for row in range(len(table.weights)):
        weight = table.weights[np.uint64(row)]
        if weight > 0:
            slope = absolute(load(table.residual, row * table.width)) * scale / weight
            whole += (hinge_dual_value(slope) if table.hinge else logistic_dual_value(slope)) * weight
    store(values, 0, whole)
