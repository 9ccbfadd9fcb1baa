"""Growing the trees from the top, until what is left are subtrees of one block of rows.

A large node is two tasks: one divides its labels and routes its rows, and one fits its classifiers. They stream its
blocks, in this process. A subtree is one task, for a thread or a dask worker.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ooc.data.packed_rows import RowCounts
from ooc.data.spill import SpillBuffer
from ooc.execution.runner import Task, TaskRunner, Tick, Work
from ooc.execution.threads import Threads
from ooc.execution.time_shares import TimeShares
from ooc.methods.label_tree import node_rows
from ooc.methods.label_tree.classifiers import NodeSettings
from ooc.methods.label_tree.finished import FinishedWork
from ooc.methods.label_tree.memory import TreeMemory
from ooc.methods.label_tree.node_rows import NodeRows, StoredBlock
from ooc.methods.label_tree.shape import LabelGroup, may_cluster
from ooc.methods.label_tree.subtrees import (
    CLUSTERING_SHARE,
    Grower,
    NodePath,
    Subtree,
    SubtreeTask,
    child_groups,
    work_under,
)
from ooc_ingest.base import clock


@dataclass(eq=False)
class _Node:
    """A node that is still to be trained."""

    path: NodePath
    group: LabelGroup
    most_columns: int  # until they are counted, its parent's
    files: list[StoredBlock] = field(default_factory=list)  # its rows, unless it is a top node, which shares them
    rows: NodeRows | None = None
    places: np.ndarray | None = None  # each label's child, once it is divided

    @property
    def counts(self) -> RowCounts:
        return RowCounts.total(block.counts for block in (self.files if self.rows is None else self.rows.blocks))

    @property
    def own_work(self) -> float:
        return work_under(self.group) / self.group.levels

    def delete_rows(self) -> None:
        for file in self.files:
            file.delete()
        self.files, self.rows = [], None


class Growth:
    """Grows trees into `finished`, by the deadline of `time`."""

    def __init__(
        self,
        settings: NodeSettings,
        memory: TreeMemory,
        buffer: SpillBuffer,
        finished: FinishedWork,
        runner: TaskRunner,
        threads: Threads,
        time: TimeShares,
    ) -> None:
        self._settings, self._memory, self._buffer = settings, memory, buffer
        self._finished, self._runner, self._threads, self._time = finished, runner, threads, time
        self._work = self._work_done = 0.0

    @property
    def share_done(self) -> float:
        return self._work_done / max(self._work, 1.0)

    def run(self, groups: list[LabelGroup], rows: NodeRows) -> None:
        """Grow a tree for each group. Each is finished before the next has taken much scratch."""
        for tree, group in enumerate(groups):
            self._expect(work_under(group))
            self._add_division(_Node((tree,), group, rows.width, rows=rows))
        self._runner.run()

    def _expect(self, work: float) -> None:
        self._work += work
        self._time.add(work)

    def _priority(self, node: _Node, divides: bool = False) -> float:
        """Divisions give the threads their work, and large tasks go first so that the threads end together."""
        return (2 * divides - 4 * node.path[0]) + node.counts.size / (node.counts.size + node_rows.BLOCK_SIZE)

    def _grower(self, tick: Tick, dual_bytes: int = 0) -> Grower:
        """Duals are written at each sweep, and rows only once, so a node's duals have room of their own."""
        return Grower(self._settings, self._time.deadline, tick, SpillBuffer(self._buffer.folder, dual_bytes))

    def _timed(self, work: float, run: Callable[[float, Tick], object], threads: int = 1) -> Work:
        """The work of a task that starts now, which is given its deadline."""
        return partial(run, clock.now() + self._time.take(work, max(self._runner.slots // threads, 1)))

    def _add_division(self, node: _Node) -> None:
        columns = node.most_columns if may_cluster(node.group) else 0
        task = Task(
            start=lambda: self._timed(CLUSTERING_SHARE * node.own_work, partial(self._divide, node)),
            finish=partial(self._after_division, node),
            priority=self._priority(node, divides=True),
            size=self._memory.dividing_bytes(columns, len(node.group.labels), node.counts),
            local=True,
        )
        self._runner.add(task)

    def _divide(self, node: _Node, deadline: float, tick: Tick) -> list[_Node]:
        """Returns the children that are nodes, with their rows unless an earlier run has finished them."""
        group, grower, journal = node.group, self._grower(tick), self._finished.journal
        node.rows = node.rows or grower.node_rows(list(node.files))
        rows = node.rows if clock.now() < self._time.deadline else None
        name = self._finished.name("division", node.path, group.labels, group.depths)
        if name not in journal:
            journal.put(name, {"places": grower.divide(node.path, group, rows, deadline)})
        node.places = journal.read(name, "places")
        width = node.most_columns if rows is None else rows.width
        children = [
            _Node((*node.path, child), own, width) for child, own in child_groups(group, node.places)[1].items()
        ]
        wanted = [child for child in children if self._subtree_name(child) not in journal]
        for block in rows.blocks if rows is not None and wanted else ():
            router = grower.router(block.read(), group, node.places)
            for child in wanted:
                router.add_rows(child.path[-1], block, child.files, self._buffer)
            tick()
        if node.files and node.rows is not None:  # Many nodes may wait to be fitted.
            node.rows.columns.spill(self._buffer)
        return children

    def _after_division(self, node: _Node, children: list[_Node]) -> None:
        self._work_done += CLUSTERING_SHARE * node.own_work
        self._expect(node.own_work - work_under(node.group))
        for child in children:
            if (name := self._subtree_name(child)) in self._finished.journal:
                self._finished.add(child.path, name)
                continue
            self._expect(work_under(child.group))
            if len(child.files) > 1:
                self._add_division(child)
            else:
                self._add_subtree(child)
        self._add_fit(node)

    def _add_fit(self, node: _Node) -> None:
        assert node.places is not None
        name = self._finished.name("node", node.path, node.group.labels, node.places)
        work = (1 - CLUSTERING_SHARE) * node.own_work
        width, blocks = (0, 0) if node.rows is None else (node.rows.width, len(node.rows))
        plan = self._memory.plan_fit(width, node.counts, blocks)

        def fit(deadline: float, tick: Tick) -> None:
            assert node.places is not None
            if name not in self._finished.journal:
                rows = node.rows and node.rows.for_fitting(plan.held, self._threads if plan.threads > 1 else None)
                fitted = self._grower(tick, plan.duals).fit(node.path, node.group, rows, node.places, deadline)
                subtree = Subtree([child_groups(node.group, node.places)[0]], [fitted])
                self._finished.journal.put(name, subtree.arrays())

        def finish(_: None) -> None:
            node.delete_rows()
            self._finished.add(node.path, name)
            self._work_done += work

        task = Task(
            start=lambda: self._timed(work, fit, plan.threads),
            finish=finish,
            priority=self._priority(node),
            size=plan.size,
            local=True,
            threads=plan.threads,
        )
        self._runner.add(task)

    def _add_subtree(self, node: _Node) -> None:
        name, work = self._subtree_name(node), work_under(node.group)

        def start() -> SubtreeTask:
            rows = node.files[0].read() if node.files else None
            node.delete_rows()
            seconds = self._time.take(work, self._runner.slots)
            return SubtreeTask(self._settings, node.path, node.group, rows, seconds, self._time.left())

        def finish(arrays: dict[str, np.ndarray]) -> None:
            self._finished.journal.put(name, arrays)
            self._finished.add(node.path, name)
            self._work_done += work

        size = self._memory.subtree_bytes(node.most_columns, len(node.group.labels), node.counts)
        self._runner.add(Task(start, finish, self._priority(node), size))

    def _subtree_name(self, node: _Node) -> str:
        return self._finished.name("subtree", node.path, node.group.labels, node.group.depths)
