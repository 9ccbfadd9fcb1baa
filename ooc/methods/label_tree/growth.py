"""Growing the trees, a level of large nodes at a time, until what is left are subtrees of one block of rows.

A large node is two tasks: one divides its labels and routes its rows, and one fits its classifiers. They stream its
blocks, in this process. A subtree is one task, for a thread or a dask worker.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ooc.data.spill import Record, SpillBuffer
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import routing
from ooc.methods.label_tree.classifiers import NodeSettings
from ooc.methods.label_tree.finished import FinishedWork
from ooc.methods.label_tree.node_rows import NodeRows
from ooc.methods.label_tree.routing import blocks_of
from ooc.methods.label_tree.shape import LabelGroup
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

_REPORT_SECONDS = 0.25


@dataclass(eq=False)
class _Pending:
    """A node that is still to be trained."""

    path: NodePath
    group: LabelGroup
    pieces: list[Record]
    rows: NodeRows | None = None  # made from the pieces, for a large node
    places: np.ndarray | None = None  # each label's child, once it is divided

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)


class Growth:
    """`report` is called now and then, from the caller's thread. At most `at_once` tasks run here at a time."""

    def __init__(
        self,
        job: TrainingJob,
        settings: NodeSettings,
        buffer: SpillBuffer,
        finished: FinishedWork,
        at_once: int,
        end: float,
        report: Callable[[], None],
    ) -> None:
        self._job, self._settings, self._buffer, self._finished = job, settings, buffer, finished
        self._at_once, self._end, self._report = at_once, end, report
        self._thread, self._reported, self._failure = threading.current_thread(), 0.0, list[BaseException]()
        self._work_left, self._lock = 0.0, threading.Lock()

    def run(self, groups: list[LabelGroup], pieces: list[Record]) -> None:
        """Grow a tree for each group, on the rows `pieces`."""
        self._work_left = sum(map(work_under, groups))
        shared = self._node_rows(self._grower(), _Pending((), groups[0], pieces))
        large = [_Pending((tree,), group, [], shared) for tree, group in enumerate(groups)]
        divided: list[_Pending] = []
        small: list[_Pending] = []
        while large or divided or small:
            here = [partial(self._divide, node) for node in large] + [partial(self._fit, node) for node in divided]
            small.sort(key=lambda node: -node.size)  # so that the threads end together
            if self._job.cluster is None:
                here += [partial(self._grow, node) for node in small]
            else:
                self._grow_on_workers(small)
            children = [node for found in self._map(here) for node in found or ()]
            for node in divided:
                if node.rows is not None:
                    node.rows.close()
            divided, large = large, [node for node in children if node.size > routing.BLOCK_BYTES]
            small = [node for node in children if node.size <= routing.BLOCK_BYTES]
            self._report()

    def _map(self, tasks: list[partial]) -> Iterator[list[_Pending] | None]:
        def run(task: partial) -> list[_Pending] | None:
            try:
                self._tick()
                return task()
            except BaseException as error:
                self._failure.append(error)  # which ends the other threads' tasks
                raise self._failure[0] from None

        return self._job.threads.map(run, tasks, self._at_once)

    def _tick(self) -> None:
        if self._failure:
            raise CancelledError
        if clock.now() > self._reported + _REPORT_SECONDS and threading.current_thread() is self._thread:
            self._reported = clock.now()
            self._report()

    def _grower(self) -> Grower:
        return Grower(self._settings, self._end, self._tick, self._buffer)

    def _seconds_for(self, work: float, at_once: int) -> float:
        """A task's share of the time that is left."""
        with self._lock:
            share = min(at_once * work / max(self._work_left, 1.0), 1.0)
            self._work_left -= work
        return math.inf if self._end == math.inf else (self._end - clock.now()) * share

    def _drop(self, node: _Pending) -> None:
        for piece in node.pieces:
            self._buffer.drop(piece)
        node.pieces = []

    def _node_rows(self, grower: Grower, node: _Pending) -> NodeRows | None:
        rows = grower.node_rows(partial(blocks_of, node.pieces)) if node.pieces else node.rows
        self._drop(node)
        return rows

    def _divide(self, node: _Pending) -> list[_Pending]:
        group, grower = node.group, self._grower()
        seconds = self._seconds_for(CLUSTERING_SHARE * work_under(group) / group.levels, self._at_once)
        deadline = clock.now() + seconds
        node.rows = self._node_rows(grower, node)
        rows = node.rows if clock.now() < self._end else None
        file = self._finished.file("division", node.path, group.labels, group.depths)
        if (saved := self._finished.read(file)) is None:
            saved = {"places": grower.divide(node.path, group, rows, deadline)}
            self._finished.write(file, saved)
        node.places = grower.child_of[group.labels] = saved["places"]
        children, groups = child_groups(group, node.places)
        below = {child: _Pending((*node.path, child), own, []) for child, own in groups.items()}
        below = {child: own for child, own in below.items() if not self._restore(own.path, self._subtree_file(own))}
        with self._lock:
            self._work_left += sum(work_under(own.group) for own in below.values())
            self._work_left -= work_under(group) * (1 - 1 / group.levels)
        for child, piece in rows.route(grower.child_of, len(children), list(below)) if rows is not None else ():
            below[child].pieces.append(self._buffer.put(piece))
            self._tick()
        return list(below.values())

    def _fit(self, node: _Pending) -> None:
        assert node.places is not None
        seconds = self._seconds_for((1 - CLUSTERING_SHARE) * work_under(node.group) / node.group.levels, self._at_once)
        file = self._finished.file("node", node.path, node.group.labels, node.places)
        if not self._restore(node.path, file):
            subtree = Subtree()
            self._grower().add_node(subtree, node.path, node.group, node.rows, node.places, clock.now() + seconds)
            self._keep(node.path, file, subtree.arrays())

    def _task(self, node: _Pending, at_once: int) -> SubtreeTask:
        rows, seconds = next(blocks_of(node.pieces), None), self._seconds_for(work_under(node.group), at_once)
        self._drop(node)
        return SubtreeTask(self._settings, node.path, node.group, rows, seconds, self._end - clock.now())

    def _grow(self, node: _Pending) -> None:
        self._keep(node.path, self._subtree_file(node), self._task(node, self._at_once).run(self._tick))

    def _grow_on_workers(self, nodes: list[_Pending]) -> None:
        if nodes:
            workers = len(self._job.cluster.present())
            tasks = (self._task(node, workers) for node in nodes)
            for node, arrays in zip(nodes, self._job.cluster.map(SubtreeTask.run, tasks, self._tick), strict=True):
                self._keep(node.path, self._subtree_file(node), arrays)
                self._tick()

    def _subtree_file(self, node: _Pending) -> Path:
        return self._finished.file("subtree", node.path, node.group.labels, node.group.depths)

    def _restore(self, path: NodePath, file: Path) -> bool:
        """Whether an earlier run finished this."""
        if (arrays := self._finished.read(file)) is not None:
            self._finished.add(path, file, arrays)
        return arrays is not None

    def _keep(self, path: NodePath, file: Path, arrays: dict[str, np.ndarray]) -> None:
        self._finished.write(file, arrays)
        self._finished.add(path, file, arrays)
