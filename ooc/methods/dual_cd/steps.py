"""One row's coordinate step and duality gap, for each loss.

A row of weight c has a dual a for each output, which at the optimum is minus the derivative of c * loss. The table
holds sum_i a_i x_i / l2. The row's share of the duality gap is c loss(s) + c loss*(-a / c) + a s, which is never
negative. Below, `q` is the row's squared length over l2, and `own` is that of its singletons.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ooc.losses.logarithm import log
from ooc.simd import (
    LANES,
    NOTHING,
    absolute,
    exp,
    largest,
    load,
    log1p,
    maximum,
    splat,
    store,
    total,
    where_positive,
)
from ooc_ingest.base.jit import helper

_LEAST_LOG = -40.0  # of a probability, whose square must not be a denormal number
_STIFF = 4.0  # above this q c, one step on a log loss falls well short of the row's optimum


@helper
def _minimum(left: Any, right: Any) -> Any:
    return where_positive(left - right, right, left)


@helper
def hinge_step(score: Any, alpha: Any, live: Any, c: float, q: float, relax: float) -> tuple[Any, float, float]:
    """From the margins and the unsigned duals: the new duals, the gap before the step, and the objective's share."""
    excess = where_positive(live, 1.0 - score, 0.0)
    residual = excess - alpha * (0.5 / c)
    # Where the rows' products outweigh the diagonal, the exact step falls short of the optimum of all rows together.
    inverse = 1 / (q + 0.5 / c)
    new = maximum(alpha + residual * (inverse * (1 + (relax - 1) * q * inverse)), 0.0)
    return new, c * total(_hinge_gap(excess, alpha, c)), total(new) / 2


@helper
def _hinge_gap(excess: Any, alpha: Any, c: float) -> Any:
    violation = maximum(excess, 0.0)
    residual = violation - alpha * (0.5 / c)
    return residual * residual + (violation - excess) * alpha * (1 / c)


@helper
def hinge_gap(margin: Any, alpha: Any, live: Any, c: float) -> tuple[float, float]:
    """The row's loss and gap."""
    excess = where_positive(live, 1.0 - margin, 0.0)
    violation = maximum(excess, 0.0)
    return c * total(violation * violation), c * total(_hinge_gap(excess, alpha, c))


@helper
def error_probability(margin: Any, live: Any) -> Any:
    small = exp(maximum(0.0 - absolute(margin), _LEAST_LOG))
    return where_positive(margin, small, 1.0) * live / (small + 1.0)


@helper
def logistic_step(margin: Any, alpha: Any, live: Any, c: float, q: float) -> tuple[Any, float, float]:
    """As `hinge_step`, with estimates for the gap and the objective.

    The best p = alpha / c is p + (target - p) / (1 + q c h), where h is the logistic function's mean slope on the way.
    Its largest slope between p and the target stands in for h, so a step never overshoots.
    """
    p, gap = alpha * (1 / c), 0.0
    for repeat in range(3 if q * c > _STIFF else 1):
        target = error_probability(margin, live)
        middle = maximum(_minimum(p, target), _minimum(maximum(p, target), splat(p, 0.5)))
        slope, distance = middle * (1.0 - middle), target - p
        new = _minimum(maximum(p + distance / (slope * (q * c) + 1.0), 0.0), splat(p, 1.0))
        if not repeat:
            gap = c / 2 * total(distance * distance / maximum(slope, absolute(distance) * 0.25 + 1e-30))
        p, margin = new, margin + (new - p) * (q * c)
    return p * c, gap, c * total(p * (absolute(margin) * 0.5 + 1.0))


@helper
def logistic_gap(margin: Any, alpha: Any, live: Any, c: float) -> tuple[float, float]:
    loss = (maximum(0.0 - margin, 0.0) + log1p(exp(0.0 - absolute(margin)))) * live
    p = alpha * (1 / c)
    rare = maximum(_minimum(p, 1.0 - p), 0.0)
    entropy = (1.0 - rare) * log1p(rare / (1.0 - rare)) - rare * log(rare)
    return c * total(loss), c * total(loss + p * margin - entropy)


@helper
def rival_probabilities(scores: np.ndarray, live: np.ndarray, label: int, out: np.ndarray) -> tuple[float, float]:
    """The softmax of the scores, with 0 for the true label. Returns their sum and the log partition function."""
    top = splat(scores, NOTHING)
    for lane in range(0, len(live), LANES):
        top = maximum(top, where_positive(load(live, lane), load(scores, lane), NOTHING))
    shift = largest(top)
    for lane in range(0, len(live), LANES):
        logs = maximum(_minimum(load(scores, lane) - shift, splat(scores, 0.0)), _LEAST_LOG)
        store(out, lane, exp(logs) * load(live, lane))
    own, mass = np.float64(out[label]), splat(scores, 0.0)
    out[label] = 0
    for lane in range(0, len(live), LANES):
        mass += load(out, lane)
    rivals = np.float64(total(mass))
    for lane in range(0, len(live), LANES):
        store(out, lane, load(out, lane) * (1 / (own + rivals)))
    return rivals / (own + rivals), shift + math.log(own + rivals)


@helper
def softmax_step(
    scores: np.ndarray, duals: np.ndarray, at: int, live: np.ndarray, label: int, c: float, q: float, steps: np.ndarray
) -> tuple[float, float]:
    """Move the duals, and leave the move in `steps`. Returns estimates of the gap before it and of the objective.

    The duals stand for the distribution p = truth - a / c, which moves along d = softmax - p. The entropy's curvature
    on the way is at least sum d^2 / max(softmax, p), which gives a step that never overshoots. That maximum is at
    least |d| unless rounding or extrapolation has made p negative, and is kept so.
    """
    wrong, _ = rival_probabilities(scores, live, label, steps)
    own_dual = np.float64(duals[at + label])
    duals[at + label] = 0
    curvature = length = moved = pull = splat(scores, 0.0)
    for lane in range(0, len(live), LANES):
        p, target = load(duals, at + lane) * load(live, lane) * (-1 / c), load(steps, lane)
        distance = target - p
        store(steps, lane, distance)
        curvature += distance * distance / maximum(maximum(p, target), absolute(distance) + 1e-30)
        length, moved = length + distance * distance, moved + distance
        pull += target * absolute(load(scores, lane) - scores[label])
    lost = np.float64(total(moved))
    entropy = total(curvature) + lost * lost / max(1 - wrong, 1 - own_dual / c, abs(lost) + 1e-30)
    size = c * entropy / (entropy + q * c * (total(length) + lost * lost) + 1e-300)
    rivals = splat(scores, 0.0)
    for lane in range(0, len(live), LANES):
        new = maximum(load(steps, lane) * size - load(duals, at + lane) * load(live, lane), 0.0)
        store(steps, lane, new)
        rivals += new
    mass = np.float64(total(rivals))
    fit = min(c / mass, 1.0) if mass else 1.0  # only extrapolation can take p out of the simplex
    for lane in range(0, len(live), LANES):
        old, new = load(duals, at + lane), load(steps, lane) * -fit
        store(steps, lane, (new - old) * load(live, lane))
        store(duals, at + lane, where_positive(load(live, lane), new, old))
    duals[at + label] = mass * fit
    steps[label] = duals[at + label] - own_dual
    return c / 2 * entropy, c * (wrong + total(pull) / 2)


@helper
def softmax_gap(
    scores: np.ndarray, duals: np.ndarray, at: int, live: np.ndarray, label: int, c: float, spare: np.ndarray
) -> tuple[float, float]:
    """The gap is c KL(p, softmax)."""
    wrong, partition = rival_probabilities(scores, live, label, spare)
    loss = -math.log1p(-wrong) if wrong < 0.5 else partition - scores[label]
    divergence = mass = splat(scores, 0.0)
    for lane in range(0, len(live), LANES):
        p = maximum(load(duals, at + lane) * load(live, lane) * (-1 / c), 0.0)  # 0 for the true label
        divergence, mass = divergence + p * (log(p) - (load(scores, lane) - partition)), mass + p
    rivals = np.float64(total(mass))
    own = (1 - rivals) * (math.log1p(-rivals) + loss) if rivals < 1 else 0.0
    return c * loss, c * (total(divergence) + own)
