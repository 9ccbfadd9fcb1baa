"""A Point in memory, as the blocks that Prox-QN works on."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from ooc.solvers.sparse.blocks import Block, Result, cuts
from ooc.solvers.sparse.curvature import RANK, copy_history
from ooc.solvers.sparse.descent import Point

CHUNK = 1 << 15  # pairs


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
        indptr, free = point.objective.groups
        if self._sources is not None or not self.blocks:
            self._cut(indptr)
        self._lend(
            w=point.w, gradient=point.gradient, curvature=point.curvature, units=point.objective.units, free=free
        )
        return point.curvature is not self._curvature

    def detach(self) -> None:
        self._curvature = self._point.curvature
        for block in self.blocks:
            block.keep("indptr", "history", "shape")
        del self._point
        self._tried: tuple = ()

    def _lend(self, **arrays: np.ndarray) -> None:
        start = 0
        for block in self.blocks:
            for name, array in arrays.items():
                block[name] = array[start : start + block.size]
            start += block.size

    def _cut(self, indptr: np.ndarray) -> None:
        """Each old block is freed once nothing more is needed of it, so the history is never held twice."""
        old, sources, self.blocks, self._sources = self.blocks, self._sources, [], None
        starts = np.cumsum([0, *(block.size for block in old)])
        columns = cuts(indptr, CHUNK)
        ranges = list(itertools.pairwise(indptr[columns].tolist()))
        if sources is None or not old or "history" not in old[0]:
            sources = np.zeros(0, np.int64)
        found = [sources[low:high][sources[low:high] >= 0] for low, high in ranges]
        needed = np.minimum.accumulate([part.min(initial=starts[-1]) for part in reversed(found)])[::-1]
        for number, (low, high) in enumerate(ranges):
            block, own = Block(high - low), found[number]
            block["indptr"] = indptr[columns[number] : columns[number + 1] + 1] - low
            self.blocks.append(block)
            if not len(sources):
                continue
            for spent in old[: np.searchsorted(starts, needed[number], "right") - 1]:
                spent.keep()
            block["history"], targets = np.zeros((RANK, block.size), np.float32), np.flatnonzero(sources[low:high] >= 0)
            for at in range(*np.searchsorted(starts, [own.min(), own.max()], "right") - [1, 0]) if len(own) else ():
                inside = (own >= starts[at]) & (own < starts[at + 1])
                copy_history(old[at]["history"], own[inside] - starts[at], targets[inside], block["history"])

    def map(self, task: Callable[[Block], Result]) -> Iterable[Result]:
        return self._point.map(task, self.blocks) if len(self.blocks) > 1 else map(task, self.blocks)

    def rounding(self, loss: float) -> float:
        return self._point.objective.rounding(loss)

    def try_step(self, curvature: bool) -> float:
        x, self._tried = np.concatenate([block["x"] for block in self.blocks]), ()
        self._lend(x=x, new_gradient=self._point.gradient)  # frees what the last trial left
        loss, gradient, diagonal = self._point.objective.evaluate(x, curvature)
        self._lend(new_gradient=gradient)
        self._point.evaluations += 1
        self._tried = x, gradient, diagonal
        return loss

    def accept(self, loss: float, value: float, curvature: bool) -> None:
        point = self._point
        point.w, point.gradient, diagonal = self._tried
        point.loss, point.value = loss, value
        if diagonal is not None:
            point.curvature = diagonal
