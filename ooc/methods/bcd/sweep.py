"""One sweep of block coordinate descent: a proximal step on each column in turn, with the scores kept up to date."""

import math

import numpy as np

from ooc.losses.by_column import Column, Packed, RowTargets
from ooc.losses.hinge import ranking_derivatives, ranking_remainder
from ooc.losses.logistic import logistic_derivatives, logistic_remainder
from ooc.losses.ovr_hinge import ovr_derivatives, ovr_remainder
from ooc.losses.scratch import CURVATURE, GRADIENT, STEP, TRUE_CURVATURE, TRUE_GRADIENT, accumulate
from ooc.losses.softmax import softmax_derivatives, softmax_remainder
from ooc.penalties.fused import UNPENALISED, Strengths, group_prox
from ooc.simd import LANES, load
from ooc_ingest.base.jit import kernel

# A cached kernel can't take another as an argument, so it picks a loss's terms by the loss's place in this list.
KINDS = ("softmax", "logistic", "ovr-hinge", "hinge")
_SOFTMAX, _LOGISTIC, _OVR_HINGE = range(3)
_SUM_LENGTH = 2048  # short runs keep float32 sums accurate
_SUFFICIENT = 0.05  # a step must gain this share of what its tangent promises
_FLATTEST = 1e-4  # the least curvature that a step assumes, as a share of the Lipschitz constant

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # indptr, positions, scales, unpenalised weights
# A run of columns, where its working columns lie in it and in the working set, and its Lipschitz constants.
Run = tuple[Packed, np.ndarray, np.ndarray, np.ndarray]


@kernel
def derivatives(
    kind: int,
    entries: Column,
    truth: RowTargets,
    scores: np.ndarray,
    lanes: np.ndarray,
    second: bool,
    scratch: np.ndarray,
) -> None:
    """`lanes` lists the vectors of a row that hold a working weight. Only one-vs-rest losses can skip the others."""
    if kind == _SOFTMAX:
        softmax_derivatives(entries, truth, scores, scratch)
    elif kind == _LOGISTIC:
        logistic_derivatives(entries, truth, scores, lanes, scratch)
    elif kind == _OVR_HINGE:
        ovr_derivatives(entries, truth, scores, lanes, scratch)
    else:
        ranking_derivatives(entries, truth, scores, second, scratch)


@kernel
def remainder(
    kind: int, entries: Column, truth: RowTargets, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray
) -> float:
    if kind == _OVR_HINGE:
        return ovr_remainder(entries, truth, scores, lanes, scratch)
    if kind > _OVR_HINGE:
        return ranking_remainder(entries, truth, scores, scratch)
    spread = 0.0
    for change in scratch[STEP]:
        spread = max(spread, abs(change))
    if kind == _SOFTMAX:
        return softmax_remainder(entries, truth[2], scores, 2 * spread, scratch)
    return logistic_remainder(entries, truth[2], scores, lanes, spread, scratch)


@kernel
def move(entries: Column, scores: np.ndarray, lanes: np.ndarray, scratch: np.ndarray) -> None:
    """scores += the column times scratch[STEP]."""
    rows, values = entries
    span = scores.shape[1]
    for first in range(0, len(lanes) - 1, 2):
        j, k = lanes[first], lanes[first + 1]
        a, b = load(scratch, STEP * span + j), load(scratch, STEP * span + k)
        for p in range(len(rows)):
            start, x = rows[p] * span, values[p]
            accumulate(scores, start + j, a, x)
            accumulate(scores, start + k, b, x)
    if len(lanes) % 2:
        k = lanes[-1]
        a = load(scratch, STEP * span + k)
        for p in range(len(rows)):
            accumulate(scores, rows[p] * span + k, a, values[p])


@kernel
def _vectors_of(positions: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    count = 0
    for position in positions:
        if count == 0 or position >= lanes[count - 1] + LANES:
            lanes[count] = position // LANES * LANES
            count += 1
    return lanes[:count]


@kernel
def add_scores(run: Run, blocks: Blocks, w: np.ndarray, state: tuple) -> None:
    """scores += X w, for the run's working columns."""
    ((indptr, rows, values), slots, columns, _), (ends, positions, scales, _), (scores, scratch) = run, blocks, state
    lanes = np.empty(scores.shape[1] // LANES, np.int64)
    for i in range(len(columns)):
        column, start, stop, used = columns[i], indptr[slots[i]], indptr[slots[i] + 1], False
        for pair in range(ends[column], ends[column + 1]):
            scratch[STEP, positions[pair]] = w[pair] * scales[column]
            used |= w[pair] != 0
        if used:
            own = _vectors_of(positions[ends[column] : ends[column + 1]], lanes)
            move((rows[start:stop], values[start:stop]), scores, own, scratch)
        for pair in range(ends[column], ends[column + 1]):
            scratch[STEP, positions[pair]] = 0


@kernel
def sweep(
    kind: int,
    run: Run,
    truth: RowTargets,
    blocks: Blocks,
    penalty: Strengths,
    search: bool,
    w: np.ndarray,
    state: tuple,
) -> None:
    """Take a proximal step on each column of a run.

    With `search`, a step starts from the Hessian's diagonal and shortens until it gains enough.

    Otherwise it is 1 / the column's Lipschitz constant, which always gains.
    """
    ((indptr, rows, values), slots, columns, constants), (ends, all_positions, scales, free) = run, blocks
    (scores, scratch), span = state, state[0].shape[1]
    all_lanes, work = np.empty(span // LANES, np.int64), np.empty((3, span))
    for i in range(len(columns)):
        column, start, stop = columns[i], indptr[slots[i]], indptr[slots[i] + 1]
        positions, own = all_positions[ends[column] : ends[column + 1]], w[ends[column] : ends[column + 1]]
        size, scale, strengths = len(own), scales[column], UNPENALISED if free[ends[column]] else penalty
        gradient, metric, moved = work[0, :size], work[1, :size], work[2, :size]
        lanes, ceiling = _vectors_of(positions, all_lanes), constants[slots[i]] * scale * scale
        for k in range(size):
            gradient[k] = metric[k] = 0.0
        for first in range(start, stop, _SUM_LENGTH):
            last = min(first + _SUM_LENGTH, stop)
            for k in range(size):
                for row in range(STEP):
                    scratch[row, positions[k]] = 0
            derivatives(kind, (rows[first:last], values[first:last]), truth, scores, lanes, search, scratch)
            for k in range(size):
                at = positions[k]
                gradient[k] += scale * (np.float64(scratch[GRADIENT, at]) + scratch[TRUE_GRADIENT, at])
                metric[k] += scale * scale * (np.float64(scratch[CURVATURE, at]) + scratch[TRUE_CURVATURE, at])
        if ceiling == 0:  # no row with weight has this column, so only the penalty sees it
            ceiling = 1e-30
        least = _FLATTEST * ceiling if search else ceiling
        if strengths[3] > 0:  # the proximal operator of linf takes one step length for the block
            for k in range(size):
                least = max(least, min(metric[k], ceiling))
        for k in range(size):
            metric[k] = min(max(metric[k], least), ceiling)

        entries = rows[start:stop], values[start:stop]
        while True:
            _proximal_step(own, gradient, metric, strengths, moved)
            promised, safe = 0.0, True
            for k in range(size):
                change = moved[k] - own[k]
                scratch[STEP, positions[k]] = change * scale
                promised += metric[k] * change * change
                safe &= metric[k] >= ceiling
            # Tangent and penalty together fall by `promised` at least, so this is Armijo's condition.
            if safe or promised == 0:
                break
            if remainder(kind, entries, truth, scores, lanes, scratch) <= (1 - _SUFFICIENT) * promised:
                break
            for k in range(size):
                metric[k] = min(2 * metric[k], ceiling)
        if promised > 0:
            move(entries, scores, lanes, scratch)
        for k in range(size):
            own[k], scratch[STEP, positions[k]] = moved[k], 0


@kernel
def _proximal_step(
    w: np.ndarray, gradient: np.ndarray, metric: np.ndarray, strengths: Strengths, moved: np.ndarray
) -> None:
    """argmin_x gradient . (x - w) + sum_k metric_k (x_k - w_k)^2 / 2 + penalty(x). With linf the metric is even."""
    l1, l2, group, linf = strengths
    if linf > 0:
        for k in range(len(w)):
            moved[k] = w[k] - gradient[k] / metric[0]
        group_prox(moved, 1 / metric[0], strengths)
        return
    squares = steepest = 0.0
    for k in range(len(w)):
        pull = metric[k] * w[k] - gradient[k]
        moved[k] = pull - min(max(pull, -l1), l1)
        squares, steepest = squares + moved[k] * moved[k], max(steepest, metric[k] + l2)
    # x_k = pull_k t / (a_k t + group), where the length t of x makes |pull / (a t + group)| = 1. The reciprocal of
    # that norm is concave in t, so Newton's method rises to the root from below.
    length = max(math.sqrt(squares) - group, 0.0) / steepest
    for _ in range(50 if group > 0 and length > 0 else 0):
        squares = slope = 0.0
        for k in range(len(w)):
            inverse = 1 / ((metric[k] + l2) * length + group)
            squares += (moved[k] * inverse) ** 2
            slope += (moved[k] * inverse) ** 2 * (metric[k] + l2) * inverse
        rise = (math.sqrt(squares) - 1) * squares / slope
        length += max(rise, 0.0)
        if rise <= 1e-8 * length:
            break
    for k in range(len(w)):
        moved[k] *= length / ((metric[k] + l2) * length + group) if length > 0 else 0.0
