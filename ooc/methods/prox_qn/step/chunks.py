"""A Point in memory, as the blocks that Prox-QN works on."""

from collections.abc import Callable, Iterable

import numpy as np

from ooc.methods.prox_qn.blocks import Block, Result, lend, split
from ooc.methods.prox_qn.descent import Point
from ooc.methods.prox_qn.step.history_kernels import RANK, copy_history


class Chunks:
    """Implements BlockedPoint while it is attached to a point. In between, the blocks keep Prox-QN's history."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self._sources: np.ndarray | None = None  # the changes of working set since the last step, as one
        self._curvature: np.ndarray | None = None  # the point's, at the last step

    def follow(self, sources: np.ndarray) -> None:
        self._sources = sources if self._sources is None else np.append(self._sources, -1)[sources]
        self._curvature = None
        if not (self._sources >= 0).any():
            self.blocks, self._sources = [], None

    def attach(self, point: Point) -> bool:
        """Lend the blocks a point's arrays. True if its working set or curvature has changed since the last time."""
        self._point, self.penalty, self.loss = point, point.penalty, point.loss
        if self._sources is not None or not self.blocks:
            self._cut(point.objective.groups.indptr)
        point.lend(self.blocks)
        return point.curvature is not self._curvature

    def detach(self) -> None:
        self._curvature = self._point.curvature
        for block in self.blocks:
            block.keep("indptr", "history", "shape", "slopes")
        del self._point
        self._tried: tuple = ()

    def _cut(self, indptr: np.ndarray) -> None:
        """Each old block is freed once nothing more is needed of it, so the history is never held twice."""
        old, sources, self.blocks, self._sources = self.blocks, self._sources, split(indptr), None
        if sources is None or not old:
            return
        starts = np.cumsum([0, *(block.size for block in old)])
        parts = np.split(sources, np.cumsum([block.size for block in self.blocks[:-1]], dtype=np.int64))
        firsts = [part.min(initial=starts[-1], where=part >= 0) for part in parts]
        for number, (block, part) in enumerate(zip(self.blocks, parts, strict=True)):
            for spent in old[: np.searchsorted(starts, min(firsts[number:]), "right") - 1]:
                spent.keep()
            block["history"] = np.zeros((RANK, block.size), np.float32)
            low, high = np.searchsorted(starts, [firsts[number], part.max()], "right")
            for at in range(low - 1, high):
                targets = np.flatnonzero((part >= starts[at]) & (part < starts[at + 1]))
                copy_history(old[at]["history"], part[targets] - starts[at], targets, block["history"])

    def each(self, task: Callable[[Block], Result]) -> Iterable[Result]:
        return self._point.map(task, self.blocks) if len(self.blocks) > 1 else map(task, self.blocks)

    def rounding(self, loss: float) -> float:
        return self._point.objective.rounding(loss)

    def try_step(self, curvature: bool) -> float:
        x, self._tried = np.concatenate([block["x"] for block in self.blocks]), ()
        lend(self.blocks, x=x, new_gradient=self._point.gradient)  # frees what the last trial left
        loss, gradient, diagonal = self._point.objective.evaluate(x, curvature)
        lend(self.blocks, new_gradient=gradient)
        self._point.evaluations += 1
        self._tried = x, gradient, diagonal
        return loss

    def accept(self, loss: float, value: float, curvature: bool) -> None:
        point = self._point
        point.w, point.gradient, diagonal = self._tried
        point.loss, point.value = loss, value
        if diagonal is not None:
            point.curvature = diagonal
