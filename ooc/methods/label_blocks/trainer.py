"""Shares out the blocks of labels, and gathers what they find."""

from __future__ import annotations

import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from pathlib import Path
from shutil import rmtree
from typing import Any

import numpy as np

from ooc.data.rows import Columns
from ooc.data.spill import SpillBuffer
from ooc.methods.dual_cd.schedule import CONVERGED, LIMITED
from ooc.methods.dual_cd.solver import label_blocks
from ooc.methods.job import Start, TrainingJob
from ooc.methods.label_blocks.finished import FinishedWeights
from ooc.methods.label_blocks.plan import BlockPlan, writing_bytes
from ooc.methods.label_blocks.starts import BlockStarts
from ooc.methods.label_blocks.task import Allowance, BlockResult, BlockSource, BlockTask, Entries, Loader
from ooc.methods.label_blocks.time_limit import TimeLimit
from ooc.methods.protocol import Iteration, Observer, Solution, Stopping
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import StorageError

_REPORT_SECONDS = 0.5
_SAVE_SECONDS = 2.0
_DASK_WORK = 1 << 23  # a task's non-zeros times its label blocks, which makes it far longer than dask's overhead


class BlockTrainer(ABC):
    """Implements Trainer. The data is loaded by the first solve, and serves the later ones."""

    columns: Columns
    plan: BlockPlan
    keeps_starts = False  # whether a label that --max-time leaves unsolved keeps its warm start
    cost_exponent = 1.0  # a block's cost grows as this power of its labels' rows

    def __init__(self, job: TrainingJob) -> None:
        self.job, self.loss, self.outputs = job, job.header.kind, job.problem.loss.outputs
        self.source: BlockSource | None = None

    @abstractmethod
    def loader(self) -> Loader: ...

    def working_columns(self, results: list[BlockResult]) -> int:
        return len(self.columns.keys)

    def _number_columns(self, dtype: Any, fold: bool) -> tuple[Budget, int]:
        """Set `columns`. Returns the budget of a process that solves, and what it had free before them."""
        job, cluster = self.job, self.job.cluster
        budget = job.budget if cluster is None else cluster.own_budget
        free = budget.free()
        if (shortfall := Columns.bytes_for(job.store) - free) > 0:
            raise budget.refusal(shortfall, f"for --solver {job.solver} on this store", "another --solver")
        self.columns = Columns.of(job.store, job.problem, dtype, fold=fold)
        if cluster is not None:
            return cluster.worker_budget, cluster.worker_budget.for_data(on_worker=True)
        return budget, free

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        return _Solve(self, penalty, stopping, observer, folder).run(start)


class _Solve:
    """Also the listener of its tasks."""

    def __init__(
        self, trainer: BlockTrainer, penalty: Penalty, stopping: Stopping, observer: Observer | None, folder: Path
    ) -> None:
        self._began = self._reported = self._saved = clock.now()
        self._trainer, self._job, self._plan = trainer, trainer.job, trainer.plan
        self._penalty, self._stopping, self._observer, self._folder = penalty, stopping, observer, folder
        self._running: dict[int, BlockResult] = {}
        self._done = np.zeros(5)  # labels, objective, lower bound, sweeps and checks of the finished blocks
        self._inline, self._cancelled, self._warned = True, False, False
        self._save_every = (
            _SAVE_SECONDS if self._job.options.checkpoint_every is None else self._job.options.checkpoint_every
        )
        self._earlier_bytes = 0 if trainer.source is None else trainer.source.bytes_read
        self._remote_bytes = 0

    def run(self, start: Start | None) -> Solution:
        trainer, job, plan = self._trainer, self._job, self._plan
        counts = job.store.label_counts[-trainer.outputs :]
        blocks = label_blocks(trainer.loss, counts, plan.lanes)
        at_once = min(plan.room // plan.block_bytes, job.threads.count, len(blocks))
        if job.cluster is not None:
            spare = (job.cluster.own_budget.free() - writing_bytes(job.store)) // 4
        elif plan.row_blocks:
            spare = max(plan.room - len(blocks) * plan.block_bytes, 0) // 8
        else:
            spare = (plan.room - at_once * plan.block_bytes) // 2
        self._finished = FinishedWeights(self._folder, trainer.columns, trainer.outputs, spare)
        if restored := list(self._finished.results):
            for result in restored:
                self._count(result)
            rest = np.setdiff1d(np.arange(trainer.outputs), [label for each in restored for label in each.labels])
            blocks = [rest[own] for own in label_blocks(trainer.loss, counts[rest], plan.lanes) if len(own)]
        self._starts = None
        if start is not None and blocks:
            spill = SpillBuffer(job.scratch, spare)
            self._starts = BlockStarts(start(), trainer.columns, blocks, trainer.outputs, spill)
        self._limit = None
        if self._stopping.max_time is not None:
            kept = self._starts.counts if self._starts is not None and trainer.keeps_starts else None
            claims = np.array([counts[labels].sum() + 1 for labels in blocks]) ** trainer.cost_exponent
            self._limit = TimeLimit(self._began, self._stopping.max_time, claims, blocks, kept)
        try:
            if blocks:
                self._solve_blocks(blocks, at_once)
        except BaseException:
            self._save()
            raise
        return self._solution()

    def _solve_blocks(self, blocks: list[np.ndarray], at_once: int) -> None:
        trainer, job, plan = self._trainer, self._job, self._plan
        if job.cluster is not None:
            from ooc.methods.label_blocks.remote import RemoteBlocks

            workers = job.cluster.workers
            if plan.row_blocks:
                groups = plan.groups(blocks, -(-len(blocks) // workers))
            else:
                size = max(min(_DASK_WORK // max(job.store.nonzeros, 1), len(blocks) // (4 * workers)), 1)
                groups = [blocks[first : first + size] for first in range(0, len(blocks), size)]
            with closing(RemoteBlocks(job, trainer.loader(), plan, trainer.columns.scale.dtype)) as remote:
                self._share_out(groups, workers, remote.submit, lambda done: remote.collect(done, self))
                self._remote_bytes = remote.bytes_read
            return
        if trainer.source is None:
            inputs = job.store, trainer.columns, job.scratch, job.threads
            trainer.source = trainer.loader().load(*inputs, self._report_if_due)
        source, groups = trainer.source, plan.groups(blocks, len(blocks) if plan.row_blocks else 1)
        if plan.row_blocks or at_once == 1:
            for group in groups:
                self._finish(source.solve(self._task(group, 1), self))
            return
        with ThreadPoolExecutor(at_once, "ooc") as pool, ExitStack() as stack:
            stack.callback(setattr, self, "_cancelled", True)
            self._share_out(groups, at_once, lambda task: pool.submit(source.solve, task, self), lambda done: done)

    def _share_out(
        self,
        groups: list[list[np.ndarray]],
        slots: int,
        submit: Callable[[BlockTask], Future[Any]],
        collect: Callable[[Any], list[BlockResult]],
    ) -> None:
        """This thread only waits and reports, since it alone can take signals."""
        self._inline = False
        waiting, running = groups[::-1], set[Future[Any]]()
        while waiting or running:
            while waiting and len(running) < slots:
                running.add(submit(self._task(waiting.pop(), slots)))
            done, running = wait(running, _REPORT_SECONDS, FIRST_COMPLETED)
            for future in done:
                self._finish(collect(future.result()))
            self._report_if_due()

    def _task(self, group: list[np.ndarray], slots: int) -> BlockTask:
        """`slots` is the number of tasks that run at once."""
        stopping, time = self._stopping, Allowance()
        if self._limit is not None:
            time = self._limit.share(group, slots, self._finished.nonzeros, int(self._done[0]))
        starts = None if self._starts is None else [self._starts.of(labels) for labels in group]
        tol = stopping.tol if stopping.gap is None else min(stopping.tol, stopping.gap)
        limits = tol, stopping.max_iter, time, self._job.options.prune or 0.0, stopping.gap
        return BlockTask(group, starts, self._penalty, *limits)

    def add(self, block: int, entries: np.ndarray) -> None:
        self._finished.add(block, entries)

    def tick(self, running: list[BlockResult], weights: Entries) -> None:
        if self._cancelled:
            raise CancelledError
        checks = sum(result.checks for result in list(self._running.values()))
        self._running.update({result.labels[0]: result for result in running})
        if self._inline:
            whole = sum(len(result.labels) for result in running) == self._trainer.outputs
            news = sum(result.checks for result in running) > checks
            if news or clock.now() >= self._reported + _REPORT_SECONDS:
                self._report((lambda: self._merged(weights)) if whole else None)

    def _merged(self, weights: Entries) -> Iterator[WeightBlock]:
        folder = Path(tempfile.mkdtemp(dir=self._job.scratch))
        try:
            gathered = FinishedWeights(folder, self._trainer.columns, self._trainer.outputs, 0)
            for block, entries in weights():
                gathered.add(block, entries)
            yield from gathered.blocks()
        finally:
            rmtree(folder, ignore_errors=True)

    def _count(self, result: BlockResult) -> None:
        self._done += len(result.labels), result.objective, result.lower_bound, result.sweeps, result.checks

    def _finish(self, results: list[BlockResult]) -> None:
        for result in results:
            self._running.pop(result.labels[0], None)
            self._finished.results.append(result)
            self._count(result)
        if self._limit is not None:
            self._limit.finish(results)
        if self._done[0] < self._trainer.outputs and clock.now() >= self._saved + self._save_every:
            self._save()
        self._report(None)

    def _save(self) -> None:
        try:
            self._finished.save()
        except StorageError as error:
            if not self._warned:
                self._job.progress.warn(f"no checkpoint was saved. {error}")
            self._warned = True
        self._saved = clock.now()

    def _report_if_due(self) -> None:
        if clock.now() >= self._reported + _REPORT_SECONDS:
            self._report(None)

    def _report(self, weights: Callable[[], Iterator[WeightBlock]] | None) -> None:
        """A label counts as at its last check, and before the first as with no weights."""
        self._reported = clock.now()
        if self._observer is None:
            return
        running, outputs, loss = list(self._running.values()), self._trainer.outputs, self._trainer.loss
        checked = [result for result in running if result.checks]
        labels, objective, bound, sweeps, checks = self._done.tolist()
        at_zero = {"ovr-hinge": 1.0, "logistic": math.log(2), "softmax": math.log(outputs) / outputs}[loss]
        unchecked = outputs - labels - sum(len(result.labels) for result in checked)
        columns = self._trainer.working_columns(running or self._finished.results[-1:])
        iteration = Iteration(
            seconds=self._reported - self._began,
            epoch=int(checks) + sum(result.checks for result in running),
            iteration=int(sweeps) + sum(result.sweeps for result in running),
            objective=objective + sum(result.objective for result in checked) + unchecked * at_zero * self._job.mass,
            nonzeros=self._finished.nonzeros,
            working_set=columns * sum(len(result.labels) for result in running),
            working_columns=columns,
            bytes_read=self._bytes_read(),
            lower_bound=bound + sum(result.lower_bound for result in checked),
            weights=weights,
        )
        self._observer(iteration)

    def _bytes_read(self) -> int:
        source = self._trainer.source
        return self._remote_bytes + (0 if source is None else source.bytes_read - self._earlier_bytes)

    def _solution(self) -> Solution:
        results, stopping = self._finished.results, self._stopping
        objective = math.fsum(result.objective for result in results)
        bound = math.fsum(result.lower_bound for result in results)
        tol = min(stopping.tol, stopping.gap or math.inf)
        converged = objective - bound <= tol * objective or all(result.outcome == CONVERGED for result in results)
        if objective - bound <= tol * objective:
            reason = "the duality gap is within the tolerance"
        elif converged:
            reason = "within --tol of the optimum, by its progress and duality gap"
        elif any(result.out_of_time for result in results):
            reason = "reached --max-time"
            reason += ", and the objective is an estimate" * any(result.estimated for result in results)
        elif any(result.outcome == LIMITED for result in results):
            reason = f"reached --max-iter {stopping.max_iter}"
        else:
            reason = "rounding errors hide any further progress"
        return Solution(
            objective=objective,
            lower_bound=bound,
            converged=converged,
            stop_reason=reason,
            nonzeros=self._finished.nonzeros,
            features_kept=self._finished.features,
            working_columns=max(self._trainer.working_columns(results), self._finished.features),
            epochs=max(result.checks for result in results),
            iterations=max(result.sweeps for result in results),
            evaluations=sum(result.sweeps + result.checks for result in results),
            bytes_read=self._bytes_read(),
            weights=self._finished.blocks,
        )
