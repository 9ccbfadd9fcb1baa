"""When a label tree's nodes stop. They predict as well as their optima long before they are near them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ooc.data.packed_rows import RowScaling, unpack
from ooc.methods.label_tree.node_rows import Block
from ooc.methods.protocol import Stopping
from ooc.penalties.base import Penalty

LOOSEST_GAP = 0.02
_GAP_A_TOL = 100
QUICK_SWEEPS = ((24_000_000, 2), (6_000_000, 3))  # from so many non-zeros
QUICK_FEATURES = 1 << 16  # With fewer, the rows are too much alike for a few sweeps to do.
_USUAL_CURVATURE = 3.0  # a row's weight times its squared length, over l2, up to which those sweeps are enough
_MOST_CURVATURE = 50.0


def node_gap(stopping: Stopping) -> float:
    """The relative duality gap at which a node stops."""
    return stopping.gap or min(_GAP_A_TOL * stopping.tol, LOOSEST_GAP)


def quick_sweeps(penalty: Penalty, stopping: Stopping, blocks: Sequence[Block], scaling: RowScaling) -> int | None:
    """On large data, unless a closer solve is asked for, a large node just takes this many sweeps.

    Their number grows with the root of the rows' curvature, as that of any solve does.
    """
    nonzeros = sum(block.counts.nonzeros for block in blocks)
    sweeps = next((sweeps for least, sweeps in QUICK_SWEEPS if nonzeros >= least), None)
    if (
        sweeps is None
        or scaling.shared < QUICK_FEATURES
        or penalty.l1
        or stopping.gap is not None
        or stopping.tol < Stopping.tol
    ):
        return None
    rows, truth = unpack(blocks[0].read(), scaling, 0)[:2]
    curvature = float(np.mean(truth.weights * rows.squares[:, 0])) / penalty.l2
    sweeps = round(sweeps * math.sqrt(max(curvature / _USUAL_CURVATURE, 1.0)))
    if curvature > _MOST_CURVATURE or (stopping.max_iter is not None and stopping.max_iter < sweeps + 2):
        return None
    return sweeps
