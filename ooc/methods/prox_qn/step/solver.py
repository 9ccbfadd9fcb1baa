"""The proximal quasi-Newton step: an L-BFGS model, its penalised minimum, and an Armijo line search."""

import functools

import numpy as np

from ooc.methods.prox_qn.blocks import Block, BlockedPoint
from ooc.methods.prox_qn.descent import Descent, Point, stiffness
from ooc.methods.prox_qn.step import inner
from ooc.methods.prox_qn.step.chunks import Chunks
from ooc.methods.prox_qn.step.curvature import History, QuadraticModel
from ooc.methods.prox_qn.step.history_kernels import RANK
from ooc.penalties.base import Penalty

ARMIJO = 1e-4
_CURVATURE_AGE = 12  # steps after which the Hessian's diagonal is computed again
_LONGEST_MOVE = 8.0  # of a typical score, by one weight: no quadratic model of these losses holds further


class ProxQN(Descent):
    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._history, self._chunks, self._age = History(), Chunks(), 0
        self._stale = True  # whether the history has yet to see a new curvature or working set
        inner.load_kernels()

    def follow(self, sources: np.ndarray) -> None:
        self._chunks.follow(sources)
        if not self._chunks.blocks:
            self._history.forget()

    def step(self, point: Point) -> bool:
        changed = self._chunks.attach(point)
        try:
            return self.step_blocks(self._chunks, changed)
        finally:
            self._chunks.detach()

    def step_blocks(self, point: BlockedPoint, changed: bool) -> bool:
        """`changed` says that the working set or the curvature is not as the last step left it."""
        if changed or self._stale:
            self._history.reshape(point, functools.partial(_shape, point.penalty))
            self._stale = False
        if self._line_search(point):
            return True
        remembered = bool(self._history.slots)
        self._history.forget()
        return remembered and self._line_search(point)

    def _model(self, point: BlockedPoint) -> QuadraticModel:
        def longest(block: Block) -> float:
            violation = point.penalty.violation(block["w"], block["gradient"], block.groups)
            return np.abs(violation / block["shape"] * block["units"]).max()

        # Features add up in a score, so a first step is a fraction of what each would take alone.
        return self._history.model() or QuadraticModel(4 * max(1, *point.each(longest)), np.zeros((RANK, RANK)))

    def _line_search(self, point: BlockedPoint) -> bool:
        model = self._model(point)
        self._history.keep_gram(inner.minimise(model, point, self.random), model.scale)
        slopes, penalties, moves = zip(*point.each(functools.partial(_promise, point.penalty)), strict=True)
        slope, promised = sum(slopes), sum(slopes) + sum(penalties)
        if not promised < 0:
            return False
        length, cut, penalty_change = 1.0, min(1.0, _LONGEST_MOVE / max(moves)), sum(penalties)
        self._age += 1
        aged = self._age >= _CURVATURE_AGE
        for _ in range(25):
            if cut < 1:
                length, penalty_change = length * cut, sum(point.each(functools.partial(_shorten, point.penalty, cut)))
            loss = point.try_step(aged)
            product, size, penalty = np.sum(list(point.each(functools.partial(_secant, point.penalty))), axis=0)
            change = loss - point.loss + penalty_change
            if abs(change) <= point.rounding(loss):  # rounding hides the change; the slopes don't
                change = length * slope + product / 2 + penalty_change
            if change <= ARMIJO * length * promised:
                if product > 1e-10 * size:
                    self._history.add(point, product)
                point.accept(loss, loss + penalty, aged)
                if aged:
                    self._stale, self._age = True, 0
                return True
            # To the minimum of the parabola through what is known, within reason.
            shorter = -promised * length / (2 * (change - promised * length))
            cut = min(max(shorter, 0.1), 0.5) if np.isfinite(shorter) else 0.1
        return False


def _shape(penalty: Penalty, block: Block) -> np.ndarray:
    indptr = block["indptr"]
    shape, sizes = stiffness(penalty, block["curvature"], block["units"], indptr), np.diff(indptr)
    return np.repeat(np.add.reduceat(shape, indptr[:-1]) / sizes, sizes) if penalty.grouped else shape


def _promise(penalty: Penalty, block: Block) -> tuple[float, float, float]:
    """For the step to `x`: the loss's slope, the penalty's change, and the longest move of a typical score."""
    w, x = block["w"], block["x"]
    step = x - w
    return block["gradient"] @ step, penalty.change(w, x, block.groups), np.abs(step * block["units"]).max()


def _shorten(penalty: Penalty, share: float, block: Block) -> float:
    w = block["w"]
    block["x"] = x = w + share * (block["x"] - w)
    return penalty.change(w, x, block.groups)


def _secant(penalty: Penalty, block: Block) -> tuple[float, float, float]:
    """s . y, |s| . |y|, and the penalty at `x`."""
    x = block["x"]
    products = (x - block["w"]) * (block["new_gradient"] - block["gradient"])
    return products.sum(), np.abs(products).sum(), penalty.value(x, block.groups)
