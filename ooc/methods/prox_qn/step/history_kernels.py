"""Passes over one block's history [RANK, pairs], a run of pairs at a time so that it is read from memory only once."""

import numpy as np

from ooc.simd import LANES, fma, load, splat, store, total, unsigned_range
from ooc_ingest.base.jit import helper, kernel, lean_kernel

MEMORY = LANES  # steps remembered
RANK = 2 * MEMORY
_RUN = 1024


@helper
def _dot(table: np.ndarray, start: int, vectors: np.ndarray, at: int, count: int) -> float:
    """The dot product of `count` numbers from these places in two flat arrays."""
    whole, even, odd = count // (2 * LANES) * 2 * LANES, splat(table, 0.0), splat(table, 0.0)
    for j in range(0, whole, 2 * LANES):
        even = fma(load(table, start + j), load(vectors, at + j), even)
        odd = fma(load(table, start + j + LANES), load(vectors, at + j + LANES), odd)
    result = total(even + odd)
    for j in range(whole, count):
        result += table[np.uint64(start + j)] * vectors[np.uint64(at + j)]
    return result


@helper
def _combine(
    table: np.ndarray, start: int, size: int, shares: np.ndarray, half: int, out: np.ndarray, count: int
) -> None:
    """Fill a half of `out` with the sum of that half's rows times their `shares`, for `count` pairs from `start`."""
    whole, to = count // LANES * LANES, half * _RUN
    for j in unsigned_range(to, to + count):
        out[j] = 0
    for row in range(half * MEMORY, (half + 1) * MEMORY, 2):
        a, b, at = shares[row], shares[row + 1], row * size + start
        if a != 0 or b != 0:
            for j in range(0, whole, LANES):
                store(out, to + j, fma(load(table, at + j), a, fma(load(table, at + size + j), b, load(out, to + j))))
            for j in range(whole, count):
                out[np.uint64(to + j)] += a * table[np.uint64(at + j)] + b * table[np.uint64(at + size + j)]


@kernel
def newton_pass(arrays: tuple, numbers: tuple, shares: np.ndarray, counted: bool, results: tuple) -> float:
    """Find x(u) under l1 and l2, where V u = [DS Y] shares. inner.py has the notation.

    Returns g . d + d' D d / 2 + the penalty's change, and adds [DS Y]' d to `projected`. `slopes` become
    -D dx / d(V u). If they are `counted` in a Gram matrix, its change is added to `gram`.
    """
    (table, shape, w, gradient, free), (scale, l1, l2), (x, slopes, projected, gram) = arrays, numbers, results
    size, value = len(w), 0.0
    pulls, found, column = np.empty(2 * _RUN, np.float32), np.empty(_RUN, np.float32), np.empty(RANK, np.float32)
    terms = np.zeros(_RUN)
    for start in range(0, size, _RUN):
        count = min(_RUN, size - start)
        for half in range(2):
            _combine(table, start, size, shares, half, pulls, count)
        for k in unsigned_range(0, count):
            j, second = np.uint64(start) + k, np.uint64(_RUN) + k
            diagonal, own_l1, own_l2 = scale * shape[j], 0.0 if free[j] else l1, 0.0 if free[j] else l2
            target, slope = (w[j] - pulls[k]) * diagonal - gradient[j] - pulls[second], 1 / (diagonal + own_l2)
            target = (target - min(max(target, -own_l1), own_l1)) * slope
            move = target - w[j]
            x[j], found[k] = target, slope * diagonal if target != 0 else 0.0
            pulls[k], pulls[second] = diagonal * move, move
            terms[k] += (gradient[j] + (diagonal * move + own_l2 * (target + w[j])) / 2) * move
            terms[k] += own_l1 * (abs(target) - abs(w[j]))
        for row in range(RANK):
            projected[row] += _dot(table, row * size + start, pulls, row // MEMORY * _RUN, count)
        for k in unsigned_range(0, count):
            j = np.uint64(start) + k
            if counted and found[k] != slopes[j]:
                diagonal, change = scale * shape[j], found[k] - slopes[j]
                root = np.sqrt(abs(change) / diagonal)
                for row in range(RANK):
                    column[row] = table[np.uint64(row * size) + j] * (root * diagonal if row < MEMORY else root)
                low, high = load(column, 0), load(column, LANES)
                for row in range(RANK):
                    factor = column[row] if change > 0 else -column[row]
                    store(gram, row * RANK, fma(low, factor, load(gram, row * RANK)))
                    store(gram, row * RANK + LANES, fma(high, factor, load(gram, row * RANK + LANES)))
            slopes[j] = found[k]
    for k in range(_RUN):
        value += terms[k]
    return value


@kernel
def remember(arrays: tuple, slot: int, factor: float, sums: np.ndarray) -> float:
    """Write a step s and the gradient's change y, each times `factor`, to a slot of the table. Returns y' y / shape.

    With T = [shape S, Y], the rows of `sums` get T' s, T' (slopes s) and T' (slopes y / shape).
    """
    table, shape, w, x, gradient, new_gradient, slopes = arrays
    size, vectors, terms = len(w), np.empty(6 * _RUN, np.float32), np.zeros(_RUN)
    steps, changes, run = np.uint64(slot * size), np.uint64((MEMORY + slot) * size), np.uint64(_RUN)
    for start in range(0, size, _RUN):
        count = min(_RUN, size - start)
        for k in unsigned_range(0, count):
            j = np.uint64(start) + k
            step = (x[j] - w[j]) * factor
            # A weight that the penalty held still says nothing of the curvature among those that move.
            change = (new_gradient[j] - gradient[j]) * factor if step != 0 else 0.0
            table[steps + j], table[changes + j], relative = step, change, change / shape[j]
            terms[k] += change * relative
            vectors[k], vectors[run + k] = shape[j] * step, step
            vectors[np.uint64(2) * run + k], vectors[np.uint64(3) * run + k] = (
                slopes[j] * shape[j] * step,
                slopes[j] * step,
            )
            vectors[np.uint64(4) * run + k], vectors[np.uint64(5) * run + k] = slopes[j] * change, slopes[j] * relative
        for row in range(RANK):
            for kind in range(len(sums)):
                sums[kind, row] += _dot(table, row * size + start, vectors, (2 * kind + row // MEMORY) * _RUN, count)
    value = 0.0
    for k in range(_RUN):
        value += terms[k]
    return value


@lean_kernel
def copy_history(table: np.ndarray, sources: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    """out[:, targets] = table[:, sources], several times as fast as numpy does it."""
    for row in range(len(table)):
        for at in range(len(sources)):
            out[row, np.uint64(targets[at])] = table[row, np.uint64(sources[at])]
