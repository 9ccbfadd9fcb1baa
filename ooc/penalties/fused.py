"""Any sum of l1, l2, group and linf, in one pass. The solvers' kernels call these."""

import math

import numpy as np

from ooc.penalties.linf import clip
from ooc_ingest.base.jit import kernel

FUSED = ("l1", "l2", "group", "linf")
Strengths = tuple[float, float, float, float]  # in that order
UNPENALISED = (0.0, 0.0, 0.0, 0.0)


@kernel
def group_prox(v: np.ndarray, step: float, strengths: Strengths) -> None:
    """The proximal operator of one group, in place: those of l1, linf, group and l2 compose, in that order."""
    l1, l2, group, linf = strengths
    for k in range(len(v)):
        v[k] -= min(max(v[k], -step * l1), step * l1)
    if linf > 0:
        clip(v, step * linf)
    factor = 1 / (1 + step * l2)
    if group > 0:
        squares = 0.0
        for value in v:
            squares += value * value
        factor *= 1 - step * group / max(math.sqrt(squares), step * group)
    for k in range(len(v)):
        v[k] *= factor


@kernel
def _group_violation(w: np.ndarray, gradient: np.ndarray, strengths: Strengths, out: np.ndarray) -> None:
    l1, l2, group, linf = strengths
    squares = top = 0.0
    for value in w:
        squares += value * value
        top = max(top, abs(value))
    if top == 0:
        for k in range(len(w)):
            out[k] = gradient[k]
        group_prox(out, 1.0, (l1, 0.0, group, linf))
        return
    pull = l2 + group / math.sqrt(squares)
    for k in range(len(w)):
        if w[k] == 0:
            out[k] = gradient[k] - min(max(gradient[k], -l1), l1)
        else:
            out[k] = gradient[k] + pull * w[k] + math.copysign(l1, w[k])
    if linf > 0:
        # The largest weights share a pull of linf in all: project what they lack onto that simplex.
        tie = top * (1 - 1e-9)
        level, above = -math.inf, -1
        while True:
            mass, count = 0.0, 0
            for k in range(len(w)):
                lack = -math.copysign(1.0, w[k]) * out[k]
                if abs(w[k]) >= tie and lack > level:
                    mass, count = mass + lack, count + 1
            if count in (above, 0):
                break
            level, above = max(level, (mass - linf) / count), count
        for k in range(len(w)):
            if abs(w[k]) >= tie:
                sign = math.copysign(1.0, w[k])
                out[k] += sign * max(-sign * out[k] - level, 0.0)


@kernel
def violations(w: np.ndarray, gradient: np.ndarray, l1: float, l2: float, out: np.ndarray) -> None:
    for k in range(len(w)):
        pull = -min(max(gradient[k], -l1), l1) if w[k] == 0 else math.copysign(l1, w[k])
        out[k] = gradient[k] + pull + l2 * w[k]


@kernel
def group_violations(
    w: np.ndarray, gradient: np.ndarray, indptr: np.ndarray, strengths: Strengths, out: np.ndarray
) -> None:
    for j in range(len(indptr) - 1):
        start, stop = indptr[j], indptr[j + 1]
        _group_violation(w[start:stop], gradient[start:stop], strengths, out[start:stop])
