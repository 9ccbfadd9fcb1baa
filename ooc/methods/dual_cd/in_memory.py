"""Solving blocks of labels on rows that stay in memory."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ooc.data.rows import Columns, LabelledRows
from ooc.data.sparse_rows import SparseRows
from ooc.losses.base import Rows
from ooc.methods.dual_cd.passes import SOFTMAX, check, sweep, table_penalty
from ooc.methods.dual_cd.schedule import CHECK, CONVERGED, LIMITED
from ooc.methods.dual_cd.solver import BlockSolver, Sources
from ooc.methods.dual_cd.warm import WarmStart
from ooc.methods.label_blocks.task import BlockResult, BlockTask, TaskListener
from ooc.methods.label_blocks.unsolved import NegativeModel, TrueRows
from ooc.model.scaling import UNSCALED
from ooc.penalties.base import Penalty
from ooc.simd import LANES, unsigned_range
from ooc_ingest.base import clock
from ooc_ingest.base.jit import lean_kernel

_TICK_WORK = 1 << 24  # non-zeros, of 16 lanes
_ROW_WORK = 8  # what `sweep` counts for a row, beside its non-zeros
_LEAST_SAMPLE = 64
_FEWEST_WARM_PASSES = 6  # to find a start's duals, sweep, check, and compare with the start
_NEGATIVE_SWEEPS, _NEGATIVE_COLUMNS = 4, 512
_SCORED_NONZEROS = 1 << 17


class MemoryRows:
    """Solves blocks of labels on rows in memory. Several threads may solve tasks at once."""

    def __init__(self, loaded: LabelledRows, columns: Columns, loss: str, seed: int) -> None:
        self.rows, self.truth, self._loss, self._seed = loaded.rows, loaded.truth, loss, seed
        self.bytes_read = 0
        self._sources = Sources.of(self.rows, columns.numbers)
        self._full_work = int((self.rows.ends - self.rows.indptr[:-1]).sum()) + _ROW_WORK * len(self.rows.ends)
        self._pace = 5e-9  # seconds a non-zero of 16 lanes, as last measured
        self._listing = 0.0  # seconds that the last block's weights took
        self._negative: dict[Penalty, NegativeModel] = {}
        self._lock = threading.Lock()

    def reweigh(self, earlier_idf: np.ndarray, columns: Columns) -> None:
        """Bring rows that are under tf-idf to the columns' new idf."""
        if not np.array_equal(earlier_idf, columns.scale):
            _reweigh(self.rows, np.where(earlier_idf == UNSCALED, earlier_idf, columns.scale / earlier_idf))
            self._sources, self._negative = Sources.of(self.rows, columns.numbers), {}

    def solve(self, task: BlockTask, listener: TaskListener) -> list[BlockResult]:
        results, deadline = [], clock.now() + task.time.seconds
        for number, labels in enumerate(task.blocks):
            now = clock.now()
            own = now + (deadline - now) / (len(task.blocks) - number) - self._listing
            start = None if task.starts is None else task.starts[number]
            if start is not None and next(iter(start), None) is None:
                start = None
            if start is not None and self._passes_until(own, len(labels)) < _FEWEST_WARM_PASSES:
                results.append(self._keep_start(task, labels, start, own))
            elif task.time.unsolved_weights is not None and self._loss != "softmax":
                results.append(self._negative_model(task.penalty).give(labels, task, listener))
            else:
                results.append(self._solve_block(task, labels, start, own, listener))
        return results

    def _passes_until(self, deadline: float, labels: int) -> float:
        return (deadline - clock.now()) / (self._pace * -(-labels // LANES) * self._full_work)

    def _keep_start(
        self, task: BlockTask, labels: np.ndarray, start: Iterable[np.ndarray], deadline: float
    ) -> BlockResult:
        """With no time to improve on a start, give no weights, and estimate its objective from a sample."""
        solver = BlockSolver(self.rows, self.truth, self._loss, labels, task.penalty, self._seed)
        objective = self._start_objective(solver, start, max(self._passes_until(deadline, len(labels)), 0.0) / 2)
        result = BlockResult(labels.tolist(), objective, 0.0, LIMITED, sweeps=0, checks=0, active=0)
        return replace(result, out_of_time=True, estimated=True, start_objective=objective)

    def _start_objective(self, solver: BlockSolver, start: Iterable[np.ndarray], share: float) -> float:
        """Estimate a start's objective from a share of the rows. It overwrites the solver's state."""
        state, random = solver.state, np.random.default_rng(self._seed)
        warm = WarmStart.of(solver.block, solver.labels, start)
        assert warm is not None
        state.duals[:] = 0
        for stratum in (state.truth != 0, state.truth == 0):
            rows = np.flatnonzero(stratum & (state.weights > 0))
            count = max(int(min(share, 1.0) * len(rows)), _LEAST_SAMPLE)
            chosen = rows if count >= len(rows) else random.choice(rows, count, replace=False)
            sample = state._replace(weights=np.zeros_like(state.weights))
            sample.weights[chosen] = state.weights[chosen]
            warm.imply_duals(self.rows, sample)
            warm.add_loss(self.rows, sample, len(rows) / max(len(chosen), 1))
        return warm.objective()

    def _negative_model(self, penalty: Penalty) -> NegativeModel:
        with self._lock:
            if penalty not in self._negative:
                self._negative = {penalty: self._solve_negative(penalty)}
            return self._negative[penalty]

    def _solve_negative(self, penalty: Penalty) -> NegativeModel:
        """A few sweeps for a label that no row has. Only its weights on frequent columns are kept."""
        rows, truth, places = self.rows, self.truth, self._sources.places
        absent = np.array([truth.outputs])
        solver = BlockSolver(rows, truth._replace(outputs=truth.outputs + 1), self._loss, absent, penalty, self._seed)
        solver.solve(1e-2, _NEGATIVE_SWEEPS)
        ranks = np.flatnonzero((places >= 0) & (places < _NEGATIVE_COLUMNS))
        ranks = ranks[np.argsort(places[ranks])]
        values = np.zeros(len(ranks), rows.values.dtype)
        for entries in solver.weights(Sources(places[ranks], values.copy())):
            values[entries["column"]] = entries["value"]

        def scores(first: np.ndarray) -> np.ndarray:
            sums = np.zeros(len(rows.ends))
            for start in range(0, len(rows.columns), _SCORED_NONZEROS):
                at = start + np.flatnonzero(rows.columns[start : start + _SCORED_NONZEROS] < len(first))
                np.add.at(sums, rows.indptr.searchsorted(at, "right") - 1, first[rows.columns[at]] * rows.values[at])
            return sums

        true = TrueRows([Rows(*truth[:3], absent[:0])], truth.outputs, values.dtype)
        return NegativeModel(true, self._loss == "ovr-hinge", penalty, ranks, values, scores)

    def _solve_block(
        self,
        task: BlockTask,
        labels: np.ndarray,
        start: Iterable[np.ndarray] | None,
        deadline: float,
        listener: TaskListener,
    ) -> BlockResult:
        solver = BlockSolver(self.rows, self.truth, self._loss, labels, task.penalty, self._seed)
        solver.begin(task.tol, task.most_sweeps)
        schedule, vectors = solver.schedule, len(solver.block.live) // LANES

        def weights() -> Iterator[tuple[int, np.ndarray]]:
            return ((int(labels[0]), entries) for entries in solver.weights(self._sources, task.prune))

        def passes_left() -> float:
            """Two passes are kept back for measuring a start."""
            return self._passes_until(deadline, len(labels)) - (0 if start is None else 2)

        is_cut_short = estimated = start is None and passes_left() < 2 and len(self.rows.ends) > 4 * _LEAST_SAMPLE
        if estimated:
            self._sweep_sample(solver, max(passes_left(), 0.0) / 2)
        elif start is not None:
            solver.start_from(start)
        while schedule["next"] <= CHECK:
            if schedule["sweeps"] and passes_left() < 2:
                is_cut_short = True
                schedule["most_sweeps"], schedule["next"] = schedule["sweeps"], CHECK
            began, work = clock.now(), int(schedule["work"])
            more = solver.advance(int(max(min(_TICK_WORK / vectors, (passes_left() - 2) * self._full_work / 2), 1)))
            self._pace = (clock.now() - began) / (max(int(schedule["work"]) - work, 1) * vectors)
            if more:
                listener.tick([BlockResult.of(labels, schedule)], weights)
        began = clock.now()
        for block, entries in weights():
            listener.add(block, entries)
        self._listing = clock.now() - began
        result = BlockResult.of(labels, schedule, is_cut_short, estimated)
        if start is None or result.outcome == CONVERGED:
            return result
        return replace(result, start_objective=self._start_objective(solver, start, share=1.0))

    def _sweep_sample(self, solver: BlockSolver, share: float) -> None:
        """With no time for a whole sweep: take a share of the rows, with some of each label, and estimate the loss."""
        began, state, random = clock.now(), solver.state, np.random.default_rng(self._seed)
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
        self._pace = (clock.now() - began) / (1.5 * max(work, 1) * len(solver.block.live) / 16)


@lean_kernel
def _reweigh(rows: SparseRows, factors: np.ndarray) -> None:
    """Multiply each column by its factor, and give the rows length 1 again. Columns that are UNSCALED take no part."""
    columns, values = rows.columns, rows.values
    for row in range(len(rows.ends)):
        entries, length, own = unsigned_range(rows.indptr[row], rows.indptr[row + 1]), 0.0, 0.0
        for at in entries:
            length += np.float64(values[at] * max(factors[columns[at]], 0)) ** 2
        inverse = 1 / np.sqrt(length) if length else 0.0
        for at in entries:
            factor = factors[columns[at]]
            values[at] *= 1.0 if factor == UNSCALED else factor * inverse
        for at in unsigned_range(rows.ends[row], rows.indptr[row + 1]):
            own += np.float64(values[at]) ** 2
        rows.squares[row, 1] = own
