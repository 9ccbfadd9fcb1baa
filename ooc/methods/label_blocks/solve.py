"""One solve by blocks of labels: it runs the tasks, gathers their weights, and reports their progress."""

from __future__ import annotations

import functools
import itertools
import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from shutil import rmtree
from typing import Any, NamedTuple, Protocol

import numpy as np

from ooc.data.rows import Columns
from ooc.data.spill import SpillBuffer
from ooc.execution.journal import Journal
from ooc.execution.runner import REPORT_SECONDS, Task, TaskRunner, Tick, Work
from ooc.methods.dual_cd.schedule import CONVERGED, LIMITED
from ooc.methods.dual_cd.solver import label_blocks
from ooc.methods.job import Start, TrainingJob
from ooc.methods.label_blocks.finished import FinishedWeights
from ooc.methods.label_blocks.plan import writing_bytes
from ooc.methods.label_blocks.starts import BlockStarts, entries_by_rank
from ooc.methods.label_blocks.tally import Tally
from ooc.methods.label_blocks.task import BlockResult, BlockSource, BlockTask, Loader, TaskTime, WeightRuns
from ooc.methods.label_blocks.time_limit import TimeLimit, WaitingBlock
from ooc.methods.loop import STALLED
from ooc.methods.protocol import Iteration, Observer, Solution, Stopping
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock
from ooc_ingest.base.errors import StorageError

_SAVE_SECONDS = 2.0
_DASK_WORK = 1 << 23  # a task's non-zeros times its label blocks, which makes it far longer than dask's overhead


class BlockData(Protocol):
    """What a solve needs of its trainer."""

    job: TrainingJob
    columns: Columns
    plan: Any  # a BlockPlan
    cost_exponent: float

    def loader(self) -> Loader: ...

    def source(self, tick: Tick) -> BlockSource: ...

    def bytes_read(self) -> int: ...

    def working_columns(self, results: list[BlockResult]) -> int: ...


class _Listener(NamedTuple):
    """The two functions of a TaskListener."""

    add: Callable[[int, np.ndarray], None]
    tick: Callable[[list[BlockResult], WeightRuns], None]


class BlockSolve:
    """Solves every block of labels for one penalty. A killed solve goes on from the journal in `folder`."""

    def __init__(
        self, data: BlockData, penalty: Penalty, stopping: Stopping, observer: Observer | None, folder: Path
    ) -> None:
        self._began = self._reported = self._saved = clock.now()
        self._data, self._job, self._plan = data, data.job, data.plan
        self._penalty, self._stopping, self._observer = penalty, stopping, observer
        self._tol = min(stopping.tol, stopping.gap or math.inf)
        self._outputs = self._job.problem.loss.outputs
        self._prune = (self._job.options.prune or 0.0) if self._job.method.prunes else 0.0
        self._warned = False
        self._earlier_bytes, self._remote_bytes = data.bytes_read(), 0
        self._starts: BlockStarts | None = None
        self._limit: TimeLimit | None = None
        self._keeps_start = np.zeros(self._outputs, bool)

        counts, loss = self._job.store.label_counts[-self._outputs :], self._job.header.kind
        self._tally = Tally(loss, counts, data.cost_exponent, self._job.mass, self._tol)
        self._blocks = label_blocks(loss, counts, self._plan.lanes)
        at_once = min(self._plan.room // self._plan.block_bytes, self._job.threads.count, len(self._blocks))
        self._spare = self._spare_bytes(at_once)
        # Where the rows are streamed, one task has many blocks, and shares them among the threads itself.
        threads = 1 if self._plan.row_blocks else at_once
        self._runner = TaskRunner(threads, math.inf, self._job.cluster, self._report)

        self._finished = FinishedWeights(Journal(folder / "journal"), data.columns, self._outputs, self._spare)
        if restored := self._finished.results:
            for result in restored:
                self._tally.finish(result)
            rest = np.setdiff1d(np.arange(self._outputs), [label for result in restored for label in result.labels])
            self._blocks = [rest[own] for own in label_blocks(loss, counts[rest], self._plan.lanes) if len(own)]

    def run(self, start: Start | None) -> Solution:
        if not self._blocks:
            return self._solution()
        job, columns = self._job, self._data.columns
        if start is not None:
            spill = SpillBuffer(job.scratch, self._spare)
            self._starts = BlockStarts(start(), columns, self._blocks, self._outputs, spill)
        if self._stopping.max_time is not None:
            waiting = {
                int(labels[0]): WaitingBlock(self._tally.work_of(labels), len(labels), self._start_weights(labels))
                for labels in self._blocks
            }
            self._limit = TimeLimit(self._began, self._stopping.max_time, waiting)
        try:
            if job.cluster is None:
                self._solve_here()
            else:
                self._solve_on_workers()
        except BaseException:
            self._save()
            raise
        if start is not None and self._keeps_start.any():
            block = int(self._keeps_start.argmax())
            for entries in entries_by_rank(start(), columns, self._keeps_start, self._prune):
                self._finished.add(block, entries)
        return self._solution()

    def _spare_bytes(self, at_once: int) -> int:
        """What the finished weights may hold in memory, and the start as much again."""
        job, plan = self._job, self._plan
        if job.cluster is not None:
            return (job.cluster.own_budget.free() - writing_bytes(job.store)) // 4
        if plan.row_blocks:
            return max(plan.room - len(self._blocks) * plan.block_bytes, 0) // 8
        return (plan.room - at_once * plan.block_bytes) // 2

    def _start_weights(self, labels: Any) -> int:
        return 0 if self._starts is None else self._starts.count(labels)

    def _solve_here(self) -> None:
        source = self._data.source(self._loading_tick())

        def work(task: BlockTask, tick: Tick) -> list[BlockResult]:
            return source.solve(task, _Listener(self._finished.add, functools.partial(self._observe, tick)))

        groups = self._plan.groups(self._blocks, len(self._blocks) if self._plan.row_blocks else 1)
        self._run_tasks(groups, lambda task: functools.partial(work, task), self._finish)

    def _solve_on_workers(self) -> None:
        from ooc.methods.label_blocks.remote import RemoteBlocks

        job, blocks, workers = self._job, self._blocks, self._runner.slots
        if self._plan.row_blocks:
            groups = self._plan.groups(blocks, -(-len(blocks) // workers))
        else:
            size = max(min(_DASK_WORK // max(job.store.nonzeros, 1), len(blocks) // (4 * workers)), 1)
            groups = [blocks[first : first + size] for first in range(0, len(blocks), size)]
        with closing(RemoteBlocks(job, self._data.loader(), self._plan, self._data.columns.scale.dtype)) as remote:
            self._run_tasks(
                groups, remote.work, lambda solved: self._finish(remote.collect(solved, self._finished.add))
            )
            self._remote_bytes = remote.bytes_read

    def _run_tasks(
        self, groups: list[list[np.ndarray]], work_of: Callable[[BlockTask], Work], finish: Callable[[Any], None]
    ) -> None:
        def start(group: list[np.ndarray]) -> Work:
            return work_of(self._task(group))

        for group in groups:
            self._runner.add(Task(functools.partial(start, group), finish))
        self._runner.run()

    def _task(self, group: list[np.ndarray]) -> BlockTask:
        time = TaskTime()
        if self._limit is not None:
            time = self._limit.share(group, self._runner.slots, self._finished.nonzeros, self._tally.finished_labels)
        return BlockTask(
            blocks=group,
            starts=None if self._starts is None else [self._starts.of(labels) for labels in group],
            penalty=self._penalty,
            tol=self._tol,
            most_sweeps=self._stopping.max_iter,
            time=time,
            prune=self._prune,
            gap=self._stopping.gap,
        )

    def _finish(self, results: list[BlockResult]) -> None:
        for result in results:
            keeps_start = self._start_weights(result.labels) > 0 and not result.improves_on_start
            if keeps_start:
                self._finished.discard(result.labels[0])
                self._keeps_start[result.labels] = True
                objective = result.objective if math.isnan(result.start_objective) else result.start_objective
                result = replace(result, objective=objective, estimated=True)
            self._finished.finish(result, is_final=not (keeps_start or result.out_of_time))
            self._tally.finish(result)
        if self._limit is not None:
            self._limit.finish(results)
        every = self._job.options.checkpoint_every
        is_due = clock.now() >= self._saved + (_SAVE_SECONDS if every is None else every)
        if is_due and self._tally.finished_labels < self._outputs:
            self._save()
        self._report()

    def _save(self) -> None:
        try:
            self._finished.save()
        except StorageError as error:
            if not self._warned:
                self._job.progress.warn(f"no checkpoint was saved. {error}")
            self._warned = True
        self._saved = clock.now()

    def _loading_tick(self) -> Tick:
        """The loaders tick after each segment, and some again as they put the columns in order."""
        segments, ticks = len(self._job.store.segments), itertools.count(1)

        def tick() -> None:
            self._job.progress.update("Loading the rows", min(next(ticks), segments), segments, "segments")

        return tick

    def _observe(self, tick: Tick, running: list[BlockResult], weights: WeightRuns) -> None:
        """A task reports its unfinished blocks. One that has every label can give a checkpoint too."""
        has_new_check = self._tally.observe(running)
        if not self._runner.is_inline:
            tick()
        elif sum(len(result.labels) for result in running) == self._outputs:
            if has_new_check or clock.now() >= self._reported + REPORT_SECONDS:
                self._report(functools.partial(self._merged, weights))
        elif has_new_check:
            self._report()
        else:
            tick()

    def _merged(self, weights: WeightRuns) -> Iterator[WeightBlock]:
        folder = Path(tempfile.mkdtemp(dir=self._job.scratch))
        try:
            gathered = FinishedWeights(Journal(folder / "journal"), self._data.columns, self._outputs, room=0)
            for block, entries in weights():
                gathered.add(block, entries)
            yield from gathered.blocks()
        finally:
            rmtree(folder, ignore_errors=True)

    def _report(self, weights: Callable[[], Iterator[WeightBlock]] | None = None) -> None:
        self._reported = clock.now()
        if self._observer is None:
            return
        running, totals = self._tally.running(), self._tally.totals()
        columns = self._data.working_columns(running or self._finished.results[-1:])
        iteration = Iteration(
            seconds=self._reported - self._began,
            epoch=totals.checks,
            iteration=totals.sweeps,
            objective=totals.objective,
            nonzeros=self._finished.nonzeros,
            working_set=columns * sum(len(result.labels) for result in running),
            working_columns=columns,
            bytes_read=self._bytes_read(),
            lower_bound=totals.lower_bound,
            weights=weights,
            done=max(totals.done, self._stopping.share_used(0, self._reported - self._began)),
        )
        self._observer(iteration)

    def _bytes_read(self) -> int:
        return self._remote_bytes + self._data.bytes_read() - self._earlier_bytes

    def _solution(self) -> Solution:
        results = self._finished.results
        objective = math.fsum(result.objective for result in results)
        bound = min(math.fsum(result.lower_bound for result in results), objective)
        is_estimate = any(result.estimated for result in results)
        if objective - bound <= self._tol * objective and not is_estimate:
            converged, reason = True, "the duality gap is within the tolerance"
        elif all(result.outcome == CONVERGED for result in results):
            converged, reason = True, "within --tol of the optimum, by its progress and duality gap"
        elif any(result.out_of_time for result in results):
            converged, reason = False, "reached --max-time"
        elif any(result.outcome == LIMITED for result in results):
            converged, reason = False, f"reached --max-iter {self._stopping.max_iter}"
        else:
            converged, reason = False, STALLED
        return Solution(
            objective=objective,
            lower_bound=bound,
            converged=converged,
            stop_reason=f"{reason}, and the objective is an estimate" if is_estimate else reason,
            nonzeros=self._finished.nonzeros,
            features_kept=self._finished.features,
            working_columns=max(self._data.working_columns(results), self._finished.features),
            epochs=max(result.checks for result in results),
            iterations=max(result.sweeps for result in results),
            evaluations=sum(result.sweeps + result.checks for result in results),
            bytes_read=self._bytes_read(),
            weights=self._finished.blocks,
            is_estimate=is_estimate,
        )
