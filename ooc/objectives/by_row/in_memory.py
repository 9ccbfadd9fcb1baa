"""Solving blocks of labels on rows that stay in memory."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator

import numpy as np

from ooc.objectives.by_row.rows import Columns, LabelledRows
from ooc.objectives.by_row.task import BlockResult, BlockTask, TaskListener
from ooc.solvers.dual.passes import SOFTMAX, check, sweep, table_penalty
from ooc.solvers.dual.schedule import CHECK, LIMITED
from ooc.solvers.dual.solver import BlockSolver, Sources

_TICK_WORK = 1 << 24  # non-zeros, of 16 lanes
_ROW_WORK = 8  # what `sweep` counts for a row, beside its non-zeros
_LEAST_SAMPLE = 64


class MemoryRows:
    """Threads may solve tasks at once."""

    def __init__(self, loaded: LabelledRows, columns: Columns, loss: str, seed: int) -> None:
        self.rows, self.truth, self._loss, self._seed = loaded.rows, loaded.truth, loss, seed
        self.bytes_read = 0
        self._sources = Sources.of(self.rows, columns.numbers)
        self._full_work = int((self.rows.ends - self.rows.indptr[:-1]).sum()) + _ROW_WORK * len(self.rows.ends)
        self._pace = 5e-9  # seconds a non-zero of 16 lanes, as last measured
        self._listing = 0.0  # seconds that the last block's weights took

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]:
        results, deadline = [], None if task.seconds is None else time.perf_counter() + task.seconds
        for number, labels in enumerate(task.blocks):
            now = time.perf_counter()
            own = None if deadline is None else now + (deadline - now) / (len(task.blocks) - number) - self._listing
            start = None if task.starts is None else task.starts[number]
            results.append(self._solve_block(task, labels, start, own, listener))
        return results

    def _solve_block(
        self,
        task: BlockTask,
        labels: np.ndarray,
        start: Iterable[np.ndarray] | None,
        deadline: float | None,
        listener: TaskListener,
    ) -> BlockResult:
        solver = BlockSolver(self.rows, self.truth, self._loss, labels, task.penalty, self._seed)
        solver.begin(task.tol, task.most_sweeps)
        schedule, vectors = solver.schedule, len(solver.block.live) // 16

        def weights() -> Iterator[tuple[int, np.ndarray]]:
            return ((int(labels[0]), entries) for entries in solver.weights(self._sources, task.prune))

        def passes_left() -> float:
            left = np.inf if deadline is None else deadline - time.perf_counter()
            return left / (self._pace * vectors * self._full_work)

        hurried = estimated = passes_left() < 2 and len(self.rows.ends) > 4 * _LEAST_SAMPLE
        if estimated:
            self._sweep_sample(solver, max(passes_left(), 0.0) / 2)
        elif start is not None and passes_left() >= 4:
            solver.start_from(start)
        while schedule["next"] <= CHECK:
            if schedule["sweeps"] and passes_left() < 2:
                hurried, schedule["most_sweeps"], schedule["next"] = True, schedule["sweeps"], CHECK
            began, work = time.perf_counter(), int(schedule["work"])
            more = solver.advance(int(max(min(_TICK_WORK / vectors, (passes_left() - 2) * self._full_work / 2), 1)))
            self._pace = (time.perf_counter() - began) / (max(int(schedule["work"]) - work, 1) * vectors)
            if more:
                listener.tick([BlockResult.of(labels, schedule)], weights)
        began = time.perf_counter()
        for block, entries in weights():
            listener.add(block, entries)
        self._listing = time.perf_counter() - began
        return BlockResult.of(labels, schedule, hurried, estimated)

    def _sweep_sample(self, solver: BlockSolver, share: float) -> None:
        """With no time for a whole sweep: take a share of the rows, with some of each label, and estimate the loss."""
        began, state, random = time.perf_counter(), solver.state, np.random.default_rng(self._seed)
        weighted, count = state.weights > 0, max(int(share * len(state.weights)), _LEAST_SAMPLE)
        softmax = solver.block.loss == SOFTMAX
        true = np.flatnonzero(weighted if softmax else weighted & (state.truth != 0))
        false = np.flatnonzero(weighted & (state.truth == 0)) if not softmax else true[:0]
        if softmax:
            firsts = np.unique(state.truth[true], return_index=True)[1]
        else:
            firsts = np.array([((state.truth[true] >> lane) & 1).argmax() for lane in range(16 * bool(len(true)))], int)

        def drawn(size: int) -> list[np.ndarray]:
            own = min(len(true), max(size // 2, size - len(false)))
            parts = (true, own), (false, min(len(false), size - own))
            return [random.choice(rows, taken, replace=False) for rows, taken in parts]

        chosen = np.unique(np.concatenate([true[firsts], *drawn(count)]))
        state.order[: len(chosen)] = chosen
        work = sweep(self.rows, solver.block, state, len(chosen), 1, 0.0, 1.0)[3]
        sample = np.zeros_like(state.weights)
        for rows, among in zip(drawn(count // 2), (true, false), strict=True):
            sample[rows] = state.weights[rows] * (len(among) / max(len(rows), 1))
        loss = check(self.rows, solver.block, state._replace(weights=sample), 0.0)[1]
        schedule = solver.schedule
        schedule["objective"], schedule["sweeps"], schedule["next"] = loss + table_penalty(solver.block), 1, LIMITED
        self._pace = (time.perf_counter() - began) / (1.5 * max(work, 1) * len(solver.block.live) / 16)
