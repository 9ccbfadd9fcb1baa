"""Solving blocks of labels by proximal Newton: where each starts, and what is done when its columns don't fit."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.rows import Columns
from ooc.data.spill import SpillBuffer
from ooc.methods.dual_cd.schedule import LIMITED
from ooc.methods.dual_cd.solver import entry_type, table_width
from ooc.methods.intercept_start import FAR
from ooc.methods.label_blocks.task import BlockResult, BlockTask, TaskListener
from ooc.methods.label_blocks.unsolved import NegativeModel, TrueRows, loss_of
from ooc.methods.prox_newton.matrix import ColumnMatrix, MatrixReader
from ooc.methods.prox_newton.plan import ColumnPlan
from ooc.methods.prox_newton.row_passes import RowTable
from ooc.methods.prox_newton.solver import CROWDED, RUNNING, Goal, ProxNewton
from ooc.penalties.base import Penalty
from ooc.simd import LANES, aligned_zeros
from ooc_ingest.base import clock

if TYPE_CHECKING:
    from ooc.data.dataset import Dataset

_FEWEST_BLOCKS = 3  # that repay finding a common start
_COMMON_SHARE = 1 / 3  # of the time left: the most that it may take
_FEWEST_COMMON_STEPS = 4
_TICK_SECONDS = 0.5
_FAR_FROM_COMMON = 1.5  # times the common start's own objective


class _Common(NamedTuple):
    """The optimum for a label that no row has."""

    penalty: Penalty
    columns: np.ndarray
    weights: np.ndarray
    scores: np.ndarray
    objective: float
    model: NegativeModel


class ColumnSource:
    """Holds the data by column, and solves blocks of labels on it. Implements BlockSource."""

    def __init__(
        self,
        store: Dataset,
        problem: Problem,
        columns: Columns,
        plan: ColumnPlan,
        elastic: bool,
        seed: int,
        scratch: Path,
        tick: Callable[[], None],
    ) -> None:
        self._loss, self._plan, self._seed, self._scratch = problem.loss, plan, seed, scratch
        self._hinge, self._dtype = problem.loss.name == "ovr-hinge", columns.scale.dtype.type
        self._intercept = columns.constant if problem.constant == "intercept" else -1
        self._truth = TrueRows([problem.rows(part) for part in store.segments], problem.loss.outputs, self._dtype)
        self._mass, self._counted = float(self._truth.weights.sum(dtype=float)), np.count_nonzero(self._truth.weights)
        self._matrix = ColumnMatrix(store, problem, columns, plan.run_nonzeros, plan.matrix_room, scratch, tick)
        self._reach = self._matrix.reach(self._truth.weights, bounded=not self._hinge, distinct=not elastic)
        self._ranks = np.empty_like(columns.numbers)
        self._ranks[columns.numbers] = np.arange(len(self._ranks), dtype=np.uint32)
        self._common: _Common | None = None
        self._lock, self._common_lock, self._tables = threading.Lock(), threading.Lock(), list[np.ndarray]()

    @property
    def bytes_read(self) -> int:
        return self._matrix.bytes_read

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]:
        results, left = [], task.time.seconds
        for number, labels in enumerate(task.blocks):
            start = self._entries(task.starts[number]) if task.starts is not None else None
            common = self._common_start(task, listener) if start is None else None
            began, unsolved = clock.now(), task.time.unsolved_weights is not None
            if unsolved and common is not None:
                results.append(common.model.give(labels, task, listener))
            elif unsolved and start is None and self._intercept >= 0:
                results.append(self._give_intercepts(labels, listener))
            else:
                own = replace(task, most_sweeps=0) if unsolved and start is not None else task
                deadline = began + left / (len(task.blocks) - number)
                results.append(self._solve_block(int(labels[0]), labels, start, own, deadline, listener))
            left -= clock.now() - began
        return results

    def _entries(self, start: Iterable[np.ndarray]) -> np.ndarray | None:
        """A start's entries, or the largest of them if they are more than a block can work on."""
        most, parts, size = self._plan.capacity // 2 + 1, [], 0
        for part in start:
            parts.append(part)
            if (size := size + len(part)) > 2 * most:
                entries = np.concatenate(parts)
                parts, size = [entries[np.argpartition(-np.abs(entries["value"]), most)[:most]]], most
        return np.concatenate(parts) if parts else None

    def _solve_block(
        self,
        block: int,
        labels: np.ndarray,
        start: np.ndarray | None,
        task: BlockTask,
        deadline: float,
        listener: TaskListener,
    ) -> BlockResult:
        """`labels` are the block's, or some of them: a block whose columns don't fit goes on as two halves."""
        is_warm = start is not None
        common = None if is_warm else self._common_start(task, listener)
        width = min(table_width(len(labels)), self._plan.lanes) if len(labels) > LANES // 2 else len(labels)
        columns = np.unique(start["column"]) if start is not None else () if common is None else common.columns
        result = BlockResult(labels.tolist(), 0.0, 0.0, CROWDED, 0, 0, 0)
        if width == 1 or len(columns) * width <= self._plan.capacity:
            with self._solver(labels, width, task.penalty, Goal(task.tol, task.gap, task.most_sweeps)) as solver:
                self._start(solver, labels, start, common)
                start_objective = math.nan if start is None else float(solver.objectives[: len(labels)].sum())
                result = self._advance(solver, block, labels, task, deadline, listener)
                result = replace(result, start_objective=start_objective)
                if result.outcome != CROWDED:
                    for _, entries in self._weights(solver, block, labels):
                        listener.add(block, entries)
                    return result
                start = self._listed(labels, solver.working.columns, solver.working.weights)
            del solver
        if task.most_sweeps is not None:
            task = replace(task, most_sweeps=task.most_sweeps - result.sweeps)
        halves = []
        for half, share in zip(np.array_split(labels, 2), (0.5, 1.0), strict=True):
            own = None if start is None else start[np.isin(start["output"], half)]
            ends = clock.now() + (deadline - clock.now()) * share
            halves.append(self._solve_block(block, half, own, task, ends, listener))
        one, other = halves
        return replace(
            max(halves, key=lambda half: half.outcome),
            labels=labels.tolist(),
            objective=one.objective + other.objective,
            lower_bound=one.lower_bound + other.lower_bound,
            sweeps=result.sweeps + max(one.sweeps, other.sweeps),
            checks=result.checks + max(one.checks, other.checks),
            out_of_time=one.out_of_time or other.out_of_time,
            start_objective=one.start_objective + other.start_objective if is_warm else math.nan,
        )

    def _advance(
        self,
        solver: ProxNewton,
        block: int,
        labels: np.ndarray,
        task: BlockTask,
        deadline: float,
        listener: TaskListener,
    ) -> BlockResult:
        def result(outcome: int) -> BlockResult:
            values = solver.objectives[: len(labels)]
            objective, bound = float(values.sum()), float(np.minimum(solver.bounds[: len(labels)], values).sum())
            return BlockResult(
                labels=labels.tolist(),
                objective=objective,
                lower_bound=bound,
                outcome=outcome,
                sweeps=solver.steps,
                checks=solver.scans,
                active=len(solver.working.columns),
                out_of_time=outcome == LIMITED and solver.steps != task.most_sweeps,
                gap_estimate=objective - bound,
            )

        ticked = clock.now()

        def tick() -> None:
            nonlocal ticked
            running, ticked = [result(RUNNING)] if labels[0] == block else [], clock.now()
            listener.tick(running, lambda: self._weights(solver, block, labels))

        def overdue() -> bool:
            if clock.now() >= ticked + _TICK_SECONDS:
                tick()
            return clock.now() >= deadline

        if task.most_sweeps == 0 and task.time.unsolved_weights is not None:
            return replace(result(LIMITED), out_of_time=True)
        while (outcome := solver.advance(overdue)) == RUNNING:
            tick()
        return result(outcome)

    @contextmanager
    def _solver(self, labels: np.ndarray, width: int, penalty: Penalty, goal: Goal) -> Iterator[ProxNewton]:
        """Lanes beyond the labels repeat them, since whole vectors are quicker. Tables are kept for the next block."""
        rows = len(self._truth.weights)
        with self._lock:
            tables = self._tables.pop() if self._tables else None
        if tables is None:
            tables = aligned_zeros((4, -(-rows * self._plan.lanes // LANES) * LANES + LANES), self._dtype)
        truth = np.zeros(rows, np.uint16)
        for lane, label in enumerate(np.resize(labels, width).tolist() if len(labels) else ()):
            truth[self._truth.of(label)] |= np.uint16(1 << lane)
        live = (np.arange(LANES) < width).astype(self._dtype)
        table = RowTable(
            self._hinge, width, live, truth, self._truth.weights, *(own[: rows * width + LANES] for own in tables)
        )
        spill = SpillBuffer(self._scratch, self._plan.copy_room)
        reader = MatrixReader(self._matrix, self._reach, self._intercept, spill)
        try:
            yield ProxNewton(reader, table, penalty, goal, self._plan.capacity, self._seed)
        finally:
            spill.clear()
            self._tables.append(tables)

    def _start(self, solver: ProxNewton, labels: np.ndarray, start: np.ndarray | None, common: _Common | None) -> None:
        width = solver.table.width
        if common is not None:
            solver.start(common.columns, np.repeat(common.weights[:, None], width, axis=1), common.scores)
            if solver.objectives.max() > _FAR_FROM_COMMON * common.objective:
                solver.shrink_start()
            return
        start = np.zeros(0, entry_type(self._dtype)) if start is None else start
        columns = np.union1d(start["column"], [self._intercept])[int(self._intercept < 0) :].astype(np.int64)
        weights = np.zeros((len(columns), len(labels)))
        weights[columns.searchsorted(start["column"]), labels.searchsorted(start["output"])] = start["value"]
        if self._intercept >= 0:
            given, usual = weights[columns.searchsorted(self._intercept)], self._intercepts(labels)[0]
            replaced = ~weights.any(axis=0) | (np.abs(given) > FAR / 2) | (np.abs(usual) == FAR)
            weights[:, np.abs(usual) == FAR] = 0
            given[replaced] = usual[replaced]
        solver.start(columns, np.ascontiguousarray(weights[:, np.arange(width) % len(labels)]))
        if solver.objectives.max() > 2 * self._mass:  # worse than no weights, as a model of other data may be
            solver.shrink_start()

    def _intercepts(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each label's best intercept without features, and the weight of its rows."""
        own = [self._truth.weights[self._truth.of(label)] for label in labels.tolist()]
        masses, counts = np.array([(each.sum(dtype=float), np.count_nonzero(each)) for each in own]).T
        usual = self._loss.first_intercept(np.clip(masses / self._mass, 1e-9, 1 - 1e-9))
        return np.select([counts == 0, counts == self._counted], [-FAR, FAR], usual), masses

    def _give_intercepts(self, labels: np.ndarray, listener: TaskListener) -> BlockResult:
        (b, masses), entries = self._intercepts(labels), np.empty(len(labels), entry_type(self._dtype))
        entries["column"], entries["output"], entries["value"] = self._ranks[self._intercept], labels, b
        if b.any():
            listener.add(int(labels[0]), entries[b != 0])
        objective = masses @ loss_of(-b, self._hinge) + (self._mass - masses) @ loss_of(b, self._hinge)
        return BlockResult(labels.tolist(), float(objective), 0.0, LIMITED, 0, 0, 0, out_of_time=True)

    def _common_start(self, task: BlockTask, listener: TaskListener) -> _Common | None:
        """Most of a rare label's weights only push every row down, and are much the same for all such labels."""
        if self._intercept >= 0 or self._loss.outputs < _FEWEST_BLOCKS * self._plan.lanes:
            return None
        with self._common_lock:
            if self._common is None or self._common.penalty != task.penalty:
                self._common = self._solve_common(task, listener)
            return self._common

    def _solve_common(self, task: BlockTask, listener: TaskListener) -> _Common:
        none, goal = np.zeros(0, np.int64), Goal(max(task.tol / 100, 1e-6))
        deadline = clock.now() + _COMMON_SHARE * task.time.whole
        with self._solver(none, 1, task.penalty, goal) as solver:
            solver.start(none, np.zeros((0, 1)))
            while solver.advance(lambda: solver.steps >= _FEWEST_COMMON_STEPS and clock.now() >= deadline) == RUNNING:
                listener.tick([], lambda: iter(()))
            kept = solver.working.weights[:, 0] != 0
            columns, weights = solver.working.columns[kept], solver.working.weights[kept, 0]
            solver.start(columns, weights[:, None].copy())  # for scores without the steps' rounding
            scores, objective = solver.table.scores[:-LANES].copy(), solver.objective
        order = np.argsort(-np.abs(weights) * self._matrix.lengths[columns], kind="stable")

        def scores_of(values: np.ndarray) -> np.ndarray:
            own = np.argsort(order[: len(values)])
            with self._solver(none, 1, task.penalty, goal) as solver:
                solver.start(columns[order[own]], values[own, None])
                return solver.table.scores[:-LANES].copy()

        ranks, values = self._ranks[columns[order]], weights[order].astype(self._dtype)
        model = NegativeModel(self._truth, self._hinge, task.penalty, ranks, values, scores_of)
        return _Common(task.penalty, columns, weights, scores, objective, model)

    def _listed(self, labels: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The non-zero weights as entries, in the order of their columns."""
        places, lanes = np.nonzero(weights := weights[:, : len(labels)])
        entries = np.empty(len(places), entry_type(self._dtype))
        entries["column"], entries["output"], entries["value"] = columns[places], labels[lanes], weights[places, lanes]
        return entries

    def _weights(self, solver: ProxNewton, block: int, labels: np.ndarray) -> Iterator[tuple[int, Any]]:
        working = solver.working
        ranks, weights = self._ranks[working.columns], working.weights
        order = np.argsort(ranks)
        if len(entries := self._listed(labels, ranks[order], weights[order])):
            yield block, entries
