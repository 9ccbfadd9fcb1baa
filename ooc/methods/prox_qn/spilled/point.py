"""A point whose working set has outgrown memory. Its blocks are in scratch files, and a pass reads one at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ooc.methods.intercept_bound import balance
from ooc.methods.prox_qn.blocks import Block, Result, cuts
from ooc.methods.prox_qn.descent import worth_keeping
from ooc.methods.prox_qn.protocol import SpilledObjective
from ooc.methods.prox_qn.step.history_kernels import RANK, copy_history
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Penalty


class SpilledPoint:
    """Implements BlockedPoint, with the methods of Point that EpochLoop uses."""

    def __init__(self, objective: SpilledObjective, penalty: Penalty, evaluations: int) -> None:
        self.objective, self.penalty, self.evaluations = objective, penalty, evaluations
        self.loss = self.value = 0.0
        self.changed = True  # whether the working set or the curvature is new since the last step

    @property
    def blocks(self) -> list[Block]:
        return self.objective.blocks

    def __len__(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def has_intercept(self) -> bool:
        return any(block["free"].any() for block in self.blocks)

    def each(self, task: Callable[[Block], Result]) -> Iterable[Result]:
        return self.objective.map(task, self.blocks)

    def rounding(self, loss: float) -> float:
        return self.objective.rounding(loss)

    def refresh(self) -> None:
        self.loss, self.changed = self._evaluate("w", "gradient", "curvature"), True
        self.value = self.loss + sum(self.each(lambda block: self.penalty.value(block["w"], block.groups)))

    def _evaluate(self, at: str, *results: str) -> float:
        self.evaluations += 1
        return self.objective.evaluate(at, results)

    def try_step(self, curvature: bool) -> float:
        return self._evaluate("x", *("new_gradient", "new_curvature")[: 1 + curvature])

    def accept(self, loss: float, value: float, curvature: bool) -> None:
        self.loss, self.value = loss, value
        for block in self.blocks:
            block.move("x", "w")
            block.move("new_gradient", "gradient")
            if curvature:
                block.move("new_curvature", "curvature")

    def solve_intercept(self, target: float, out_of_time: Callable[[], bool] = bool) -> float:
        block = next(block for block in self.blocks if block["free"].any())  # an intercept is one column
        free, w = block["free"], block["w"].copy()

        def evaluate(b: np.ndarray) -> tuple[float, np.ndarray]:
            w[free] = b
            block["w"] = w
            before, self.loss = self.loss, self._evaluate("w", "gradient")
            self.value += self.loss - before
            return self.loss, block["gradient"][free]

        start = w[free], self.loss, block["gradient"][free], block["curvature"][free]
        return balance(evaluate, start, self.rounding(self.value), target * self.value / 8, out_of_time)

    def admit(self, entering: Pairs, near: float) -> None:
        """Add the entering pairs, and drop the zeros whose gradient is under `near` times the penalty."""
        # Both at once, since either rewrites the history.
        new, old = WorkingSet.of(entering)[0], self.blocks
        old = old or [self.objective.block(new.columns(0, 0), np.zeros(0))]
        firsts = np.array([block["keys"][0] for block in old[1:]], np.uint64)
        ends = [0, *np.searchsorted(new.keys, firsts).tolist(), len(new.keys)]
        renewed: list[Block] = []
        for block, (low, high) in zip(old, itertools.pairwise(ends), strict=True):
            renewed += self._renewed(block, new.columns(low, high), near)
            block.keep()
        self.objective.select(renewed)
        self.refresh()

    def _renewed(self, block: Block, entering: WorkingSet, near: float) -> Iterator[Block]:
        working, w = block.working, block["w"]
        keep = np.ones(len(w), np.bool_)
        if "gradient" in block:
            keep = worth_keeping(working, w, block["gradient"], self.penalty.times(near), block.groups)
        if self.penalty.grouped:
            keep = working.whole_columns(keep)
        working, sources = working.subset(keep).merged(entering)
        sources = np.append(np.flatnonzero(keep), -1)[sources]
        w, table = np.append(w, 0.0)[sources], block["history"] if "history" in block else np.zeros((0, 0), np.float32)
        for low, high in itertools.pairwise(cuts(working.indptr, self.objective.block_pairs)):
            pairs = slice(working.indptr[low], working.indptr[high])
            part = self.objective.block(working.columns(low, high), w[pairs])
            if len(table):
                history, targets = np.zeros((RANK, part.size), np.float32), np.flatnonzero(sources[pairs] >= 0)
                copy_history(table, sources[pairs][targets], targets, history)
                part["history"] = history
            yield part
