"""The limited-memory BFGS model of the Hessian, as a diagonal plus a few outer products."""

from typing import NamedTuple

import numpy as np

from ooc.simd import LANES, aligned_zeros, fma, load, splat, store
from ooc_ingest.base.jit import kernel

MEMORY = LANES  # steps remembered: one vector register of them for each weight
RANK = 2 * MEMORY
SIGNS = np.repeat([1.0, -1.0], MEMORY)
# The usual scale, y' D^-1 y / s'y, leans to the stiffest directions, which the remembered steps cover anyway. Half of
# it saves steps on flat, tree and chain models alike; at a quarter, the line search's retries cost more than that.
_BOLDNESS = 0.5


class QuadraticModel(NamedTuple):
    """B = diag(diagonal) + factors diag(SIGNS) factors'."""

    diagonal: np.ndarray  # float64 [weights]
    factors: np.ndarray  # float32 [weights, RANK]


class History:
    """Recent steps s and gradient changes y, scaled to s . y = 1, which leaves the update as it is."""

    def __init__(self) -> None:
        self.table = aligned_zeros((0, RANK), np.float32)  # [weights, s then y]
        self.slots: list[int] = []  # the table's columns, oldest first

    def follow(self, sources: np.ndarray) -> None:
        """Keep what is known across a change of working set. A new weight has not moved."""
        table = aligned_zeros((len(sources), RANK), np.float32)
        if self.slots:
            _take_rows(self.table, sources, table)
        self.table = table

    def forget(self) -> None:
        self.slots = []

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        # A weight that the penalty held still says nothing of the curvature among those that move.
        change = np.where(step != 0, change, 0)
        product = step @ change
        if product > 1e-10 * np.abs(step) @ np.abs(change):
            slot = self.slots.pop(0) if len(self.slots) == MEMORY else min(set(range(MEMORY)) - set(self.slots))
            self.table[:, slot], self.table[:, MEMORY + slot] = step / product**0.5, change / product**0.5
            self.slots.append(slot)

    def model(self, shape: np.ndarray) -> QuadraticModel | None:
        """The model that starts from a multiple of the diagonal `shape`; None if no usable step is remembered.

        The compact form is B = D - [DS Y] [[S'DS, L], [L', -E]]^-1 [DS Y]', with E the diagonal of S'Y and L the part
        below it. With C = S'DS + L E^-1 L' = R R', that is D + Y E^-1 Y' - P P' for P = (DS + Y E^-1 L') R'^-1.
        """
        if not self.slots:
            return None
        products = np.zeros((MEMORY, RANK))
        add_gram(self.table, shape, np.ones(len(shape)), products)
        # Shrinking may have taken most of a step away.
        self.slots = [slot for slot in self.slots if products[slot, MEMORY + slot] > 0.1]
        if not self.slots:
            return None
        steps = np.array(self.slots)
        changes = steps + MEMORY
        crossed, newest = products[np.ix_(steps, changes)], self.table[:, changes[-1]].astype(np.float64)
        energies, below = np.diag(crossed), np.tril(crossed, -1)
        gamma = _BOLDNESS * newest @ (newest / shape) / energies[-1]
        inner = gamma * products[np.ix_(steps, steps)] + (below / energies) @ below.T
        try:
            root = np.linalg.inv(np.linalg.cholesky(inner + 1e-6 * np.diag(np.diag(inner))))
        except np.linalg.LinAlgError:
            self.forget()
            return None
        mixing, change_scale = np.zeros((RANK, MEMORY), np.float32), np.zeros(MEMORY, np.float32)
        mixing[steps, : len(steps)], mixing[changes, : len(steps)] = root.T, (root @ (below / energies)).T
        change_scale[steps] = energies**-0.5
        model = QuadraticModel(gamma * shape, aligned_zeros(self.table.shape, np.float32))
        _factors(self.table, model.diagonal, mixing, change_scale, model.factors)
        return model


@kernel
def _take_rows(table: np.ndarray, sources: np.ndarray, out: np.ndarray) -> None:
    for row, source in enumerate(sources):
        if source >= 0:
            store(out, row * RANK, load(table, source * RANK))
            store(out, row * RANK + LANES, load(table, source * RANK + LANES))


@kernel
def add_gram(table: np.ndarray, left_weights: np.ndarray, right_weights: np.ndarray, out: np.ndarray) -> None:
    """out[i, k] += sum_j table[j, i] table[j, k] weights[j], with `left_weights` in the first half of the columns."""
    run = 128  # short enough to stay in cache, and to keep float32 sums accurate
    weighted, rows = np.empty(run * RANK, np.float32), np.empty(run, np.uint64)
    for first in range(0, len(table), run):
        count = 0
        for j in range(first, min(first + run, len(table))):
            if left_weights[j] != 0:
                store(weighted, count * RANK, load(table, j * RANK) * left_weights[j])
                store(weighted, count * RANK + LANES, load(table, j * RANK + LANES) * right_weights[j])
                rows[count] = j
                count += 1
        for i in range(0, len(out) if count else 0, 4):
            for half in range(0, RANK, LANES):  # four sums at a time fit in any processor's registers
                a = b = c = d = splat(table, 0.0)
                for at in range(count):
                    part, row = load(weighted, at * RANK + half), rows[at]
                    a, b = fma(part, table[row, np.uint64(i)], a), fma(part, table[row, np.uint64(i + 1)], b)
                    c, d = fma(part, table[row, np.uint64(i + 2)], c), fma(part, table[row, np.uint64(i + 3)], d)
                for below, part in enumerate((a, b, c, d)):
                    to = (i + below) * RANK + half
                    store(out, to, load(out, to) + part)


@kernel
def _factors(
    table: np.ndarray, diagonal: np.ndarray, mixing: np.ndarray, change_scale: np.ndarray, out: np.ndarray
) -> None:
    for j in range(0, len(table), 2):  # two rows share each load of `mixing`
        after = np.uint64(min(j + 1, len(table) - 1))
        steps = changes = next_steps = next_changes = splat(table, 0.0)
        for i in range(MEMORY):
            left, right = load(mixing, i * MEMORY), load(mixing, (MEMORY + i) * MEMORY)
            steps, changes = (
                fma(left, table[np.uint64(j), i], steps),
                fma(right, table[np.uint64(j), MEMORY + i], changes),
            )
            next_steps, next_changes = (
                fma(left, table[after, i], next_steps),
                fma(right, table[after, MEMORY + i], next_changes),
            )
        for row, from_steps, from_changes in ((j, steps, changes), (np.int64(after), next_steps, next_changes)):
            store(out, row * RANK, load(table, row * RANK + LANES) * load(change_scale, 0))
            store(out, row * RANK + LANES, fma(from_steps, diagonal[row], from_changes))
