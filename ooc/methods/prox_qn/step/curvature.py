"""The limited-memory BFGS model of the Hessian, as a diagonal plus a few outer products.

Each block has a `history` [RANK, pairs] in float32: the remembered steps S, then the gradient's changes Y. It also
has the `shape` of which the model's diagonal is a multiple. All else is a few small matrices.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc.methods.prox_qn.blocks import Block, BlockedPoint
from ooc.methods.prox_qn.step.history_kernels import MEMORY, RANK, remember

SIGNS = np.repeat([1.0, -1.0], MEMORY)
# The usual scale, y' D^-1 y / s'y, leans to the stiffest directions, which the remembered steps cover anyway. Half of
# it saves steps on flat, tree and chain models alike; at a quarter, the line search's retries cost more than that.
_BOLDNESS = 0.5


class QuadraticModel(NamedTuple):
    """B = D + V diag(SIGNS) V', with D = diag(scale * shape) and V = [DS Y] mixing. V itself is never stored."""

    scale: float
    mixing: np.ndarray  # float64 [RANK, RANK]
    gram: np.ndarray | None = None  # [DS Y]' diag(slopes / D) [DS Y] for the blocks' `slopes`, if that is known


class History:
    """Recent steps s and gradient changes y, scaled to s . y = 1, which leaves the update as it is."""

    def __init__(self) -> None:
        self.slots: list[int] = []  # the rows in use, oldest first
        self._products = np.zeros((MEMORY, RANK))  # S' [shape S, Y]; of S'Y, a step's with no later change
        self._newest = 0.0  # y' y / shape
        self._gram: np.ndarray | None = None  # a model's, at a scale of 1

    def keep_gram(self, gram: np.ndarray | None, scale: float) -> None:
        """A step changes few of its terms, so the next model needn't sum it again."""
        self._gram = None if gram is None else _rescaled(gram, 1 / scale)

    def forget(self) -> None:
        self.slots = []

    def reshape(self, point: BlockedPoint, shape_of: Callable[[Block], np.ndarray]) -> None:
        """Take a new shape. It must be called after any change of working set."""

        def sums(block: Block) -> tuple[np.ndarray, float]:
            block["shape"] = shape = shape_of(block)
            if not self.slots:
                return np.zeros((MEMORY, RANK)), 0.0
            table = block["history"]
            steps, newest = table[:MEMORY], table[MEMORY + self.slots[-1]]
            lengthened = steps * np.sqrt(shape).astype(np.float32)
            return np.hstack([lengthened @ lengthened.T, steps @ table[MEMORY:].T]), newest @ (newest / shape)

        self._gram = None
        products, newest = zip(*point.each(sums), strict=True)
        self._products, self._newest = np.sum(products, axis=0, dtype=np.float64), sum(newest)
        # Shrinking may have taken most of a step away.
        usable = [slot for slot in self.slots if self._products[slot, MEMORY + slot] > 0.1]
        if usable[-1:] != self.slots[-1:]:
            self.slots = usable
            return self.reshape(point, shape_of)
        self.slots = usable

    def add(self, point: BlockedPoint, product: float) -> None:
        """Remember the move from `w` to `x`, whose s . y is `product`."""
        slot = self.slots.pop(0) if len(self.slots) == MEMORY else min(set(range(MEMORY)) - set(self.slots))
        task = functools.partial(_remember, slot, product**-0.5, 1 if self._gram is None else 3)
        parts, newest = zip(*point.each(task), strict=True)
        sums, self._newest = sum(parts[1:], parts[0]), sum(newest)
        self._products[slot], self._products[:, slot] = sums[0], sums[0, :MEMORY]
        if self._gram is not None:
            self._gram[slot::MEMORY], self._gram[:, slot::MEMORY] = sums[1:], sums[1:].T
        self.slots.append(slot)

    def model(self) -> QuadraticModel | None:
        """The quadratic model, or None if no usable step is remembered.

        The compact form is B = D - [DS Y] [[S'DS, L], [L', -E]]^-1 [DS Y]', with E the diagonal of S'Y and L the part
        below it. With C = S'DS + L E^-1 L' = R R', that is D + Y E^-1 Y' - P P' for P = (DS + Y E^-1 L') R'^-1.
        """
        if not self.slots:
            return None
        steps = np.array(self.slots)
        changes, products = steps + MEMORY, self._products[steps]
        energies, below = products[:, changes].diagonal(), np.tril(products[:, changes], -1)
        scale = _BOLDNESS * self._newest / energies[-1]
        inner = scale * products[:, steps] + (below / energies) @ below.T
        try:
            root = np.linalg.inv(np.linalg.cholesky(inner + 1e-6 * np.diag(inner.diagonal())))
        except np.linalg.LinAlgError:
            self.forget()
            return None
        mixing, second = np.zeros((RANK, RANK)), slice(MEMORY, MEMORY + len(steps))
        mixing[changes, steps] = energies**-0.5
        mixing[steps, second], mixing[changes, second] = root.T, (root @ (below / energies)).T
        return QuadraticModel(scale, mixing, None if self._gram is None else _rescaled(self._gram, scale))


def _rescaled(gram: np.ndarray, factor: float) -> np.ndarray:
    """The Gram matrix once D is multiplied by a factor."""
    roots = factor ** (SIGNS / 2)
    return gram * roots * roots[:, None]


def _remember(slot: int, factor: float, kinds: int, block: Block) -> tuple[np.ndarray, float]:
    table, sums = block["history"], np.zeros((kinds, RANK))
    vectors = [block[name] for name in ("shape", "w", "x", "gradient", "new_gradient")]
    slopes = block["slopes"] if kinds > 1 else np.zeros(block.size, np.float32)
    newest = remember((table.reshape(-1), *vectors, slopes), slot, float(factor), sums)
    for row in (slot, MEMORY + slot):
        block.set_row("history", row, table[row])
    return sums, newest
