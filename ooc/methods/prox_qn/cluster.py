"""The sparse solvers' passes on a cluster. Each worker keeps a Shard; weights go out and gradients come back."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from ooc.execution.dask.partitions import RowSpan
from ooc.execution.threads import Threads
from ooc.methods.prox_qn.passes.shard import Shard
from ooc.methods.prox_qn.plan import SLAB, Plan, slab_starts
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.methods.prox_qn.scan.violators import NEAR
from ooc.methods.prox_qn.trainer import SparseTrainer
from ooc.methods.prox_qn.warm_up import warm_up_kernels
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.methods.worker_group import Partition, WorkerGroup, WorkerJob
from ooc.penalties.base import Penalty
from ooc.simd import aligned_zeros

_STRIDE = 2048  # columns of a gradient block that numpy takes at once, so that its temporaries stay in cache
_CELLS = 1 << 17  # whose exact sums are fetched at once
_AT_ONCE = 4  # workers that send them at once
_MARGIN = 1 - 1e-5  # keeps a bound safe from the rounding of float32


class SparsePartition(Partition):
    """The worker's side."""

    def __init__(self, stack: ExitStack, job: WorkerJob, pieces: list[RowSpan], threads: int, folder: str) -> None:
        super().__init__(stack, job, pieces, threads, folder)
        with warm_up_kernels(self.store, job.problem.loss, Penalty(l1=0.1), job.dtype, self.scratch):
            pass
        # Planned for any of the store's segments, so that the plan still holds after shares have changed.
        itemsize = np.dtype(job.dtype).itemsize
        self.plan = Plan.make(job.budget, self.store.segments, job.problem.loss, job.longest, itemsize)
        self.shard = Shard(self.segments, job.problem, self.plan, self.threads, self.scratch, job.dtype)
        stack.callback(self.shard.close)
        self.select, self.narrow, self.evaluate = self.shard.select, self.shard.narrow, self.shard.evaluate
        self.begin_scan = self.shard.begin_scan
        self._gradient = np.zeros(0)

    def aim(self, keys: np.ndarray, floors: np.ndarray) -> None:
        self._aim = keys, floors

    def large_cells(self, first: int) -> np.ndarray:
        """The cells of this share's gradient that pass their column's floor: a list, or bits if they are many."""
        (keys, floors), self._gradient = self._aim, np.zeros(0)
        self._gradient = gradient = self.shard.gradient_block(keys, first)
        large = np.empty(gradient.shape, np.bool_)
        for part in _strides(len(keys)):
            np.greater(np.abs(gradient[part]), floors[part, None], out=large[part])
        if np.count_nonzero(large) * 32 > large.size:
            return np.packbits(large)
        return np.flatnonzero(large).astype(np.uint32)

    def cells(self, cells: np.ndarray) -> np.ndarray:
        return self._gradient.reshape(-1)[cells]

    def norms(self, keys: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """For each column, the sum and the length of what this share's gradient has beyond the column's floor."""
        loss, sums = self.shard.loss, np.zeros((2, len(keys)))
        self._gradient = np.zeros(0)
        for first in slab_starts(loss, keys[0]):
            gradient = self.shard.gradient_block(keys, first)
            for part in _strides(len(keys)):
                beyond = np.maximum(np.abs(gradient[part], dtype=np.float64) - floors[part, None], 0)
                sums[:, part] += beyond.sum(axis=1), np.einsum("ij,ij->i", beyond, beyond)
            del gradient
        return np.stack([sums[0], np.sqrt(sums[1])]).astype(np.float32)

    def end_scan(self) -> None:
        self._gradient = np.zeros(0)
        self.shard.end_scan()


def _strides(columns: int) -> Iterator[slice]:
    return (slice(start, start + _STRIDE) for start in range(0, columns, _STRIDE))


class ClusterRunner:
    """Runs each pass on the cluster's workers, and adds up their results. Implements Runner."""

    def __init__(self, group: WorkerGroup, threads: Threads) -> None:
        self.group, self.loss, self.threads = group, group.job.problem.loss, threads
        self._working: WorkingSet | None = None
        self._scanned: np.ndarray | None = None
        self._aim: tuple[np.ndarray, np.ndarray] | None = None  # the keys and floors that the workers hold

    @property
    def bytes_read(self) -> int:
        return self.group.bytes_read

    def joint_plan(self, own: Plan) -> Plan:
        """What both this process and every worker can hold. Here, every worker's answer may arrive at once."""
        plans, workers = self.group.run(lambda: (self.group.plans, len(self.group)))
        capacity = min(own.capacity * 12 // (12 + workers), *(plan.capacity for plan in plans))
        # Each end has a mask beside a block of the gradient.
        scan_floor = min(own.scan_floor * 8 // (12 + workers), *(plan.scan_floor * 3 // 4 for plan in plans))
        return dataclasses.replace(own, capacity=capacity, scan_floor=scan_floor)

    def _restore(self) -> None:
        self._aim = None
        if self._working is not None:
            self.group.tell("select", self._working)
        if self._scanned is not None:
            self.group.tell("begin_scan", self._scanned)

    def _tell(self, method: str, *arguments: Any) -> None:
        self.group.run(lambda: self.group.tell(method, *arguments), self._restore)

    def close(self) -> None:
        self._working = self._scanned = None
        self.group.close()

    def select(self, working: WorkingSet) -> None:
        self._working = self._scanned = None
        self._tell("select", working)
        self._working = working

    def narrow(self, working: WorkingSet) -> None:
        self._tell("narrow", working)
        self._working = working

    def evaluate(self, w: np.ndarray, curvature: bool) -> tuple[float, np.ndarray]:
        def add_up() -> tuple[float, np.ndarray]:
            loss, sums = 0.0, np.zeros((1 + curvature, len(w)))
            for own_loss, own_sums in self.group.ask("evaluate", w, curvature):
                loss += own_loss
                sums += own_sums
            return loss, sums

        return self.group.run(add_up, self._restore)

    def begin_scan(self, w: np.ndarray) -> None:
        self._tell("begin_scan", w)
        self._scanned = w

    def end_scan(self) -> None:
        self._scanned = None
        self._tell("end_scan")

    def gradient_block(self, keys: np.ndarray, first: int, floors: np.ndarray | None = None) -> np.ndarray:
        """A sum of n numbers passes a floor only if one of them passes floor / n. Only those cells are summed."""
        width = min(SLAB, (self.loss.span if first < self.loss.span else self.loss.width) - first)
        least = np.zeros(len(keys)) if floors is None else floors * _MARGIN

        def gather() -> np.ndarray:
            if self._aim is None or not all(map(np.array_equal, self._aim, (keys, least))):
                self.group.tell("aim", keys, (least / len(self.group)).astype(np.float32))
                self._aim = keys, least
            wanted = np.zeros(len(keys) * width, np.bool_)
            for found in self.group.ask("large_cells", first):
                if found.dtype == np.uint8:
                    wanted |= np.unpackbits(found).view(np.bool_)
                else:
                    wanted[found] = True
            gradient = aligned_zeros((len(keys), width), self.group.job.dtype)
            step = len(wanted) if np.count_nonzero(wanted) <= _CELLS else _CELLS
            for start in range(0, len(wanted), step):
                cells = (start + np.flatnonzero(wanted[start : start + step])).astype(np.uint32)
                if len(cells):
                    parts = self.group.ask("cells", cells, at_once=_AT_ONCE * _CELLS // len(cells))
                    gradient.reshape(-1)[cells] = sum(parts, np.zeros(len(cells)))
            return gradient

        return self.group.run(gather, self._restore)

    def candidates(self, columns: Columns, penalty: Penalty) -> Columns:
        """Rule out whole columns by the norms of their gradient beyond l1, which add up over the shares."""

        def add_up() -> np.ndarray:
            floors = penalty.l1 / columns.scale * _MARGIN / len(self.group)
            return sum(self.group.ask("norms", columns.keys, floors.astype(np.float32)), np.zeros((2, 1))) / _MARGIN

        size, length = self.group.run(add_up, self._restore) * columns.scale
        return columns.take((size > NEAR * penalty.linf) & (length > NEAR * penalty.group))


class SparseClusterTrainer(SparseTrainer):
    def runner(self, dtype: type) -> tuple[ClusterRunner, Plan]:
        self.job.cluster.present()  # dask takes memory here too
        own, runner = self._plan(dtype), ClusterRunner(WorkerGroup(self.job, dtype, SparsePartition), self.job.threads)
        return runner, runner.joint_plan(own)
