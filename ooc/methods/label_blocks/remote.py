"""Solving blocks of labels on dask workers, each of which loads the store once.

A task's weights stay in a file on its worker, and are fetched a run at a time: neither side holds them all.
"""

from __future__ import annotations

import contextlib
import functools
import tempfile
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ooc.data.dataset import ColumnChoice, Dataset
from ooc.execution.runner import Tick, Work
from ooc.execution.threads import Threads
from ooc.methods.dual_cd.solver import entry_type
from ooc.methods.job import TrainingJob
from ooc.methods.label_blocks.plan import BlockPlan
from ooc.methods.label_blocks.task import BlockResult, BlockSource, BlockTask, Loader, WeightRuns
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import scratch_directory, write_errors
from ooc_ingest.base.errors import OocError
from ooc_ingest.store import open_store

_FETCHED_BYTES = 1 << 22


@dataclass(frozen=True)
class _Setup:
    token: str
    store: str
    snapshot: str
    choice: ColumnChoice
    budget: Budget
    loader: Loader
    scratch: Path | None  # None where the workers may not see ours


class _Solved(NamedTuple):
    results: list[BlockResult]
    worker: str
    path: str
    runs: list[tuple[int, int]]  # each one's block and bytes
    bytes_read: int


class RemoteBlocks:
    """The command's side: it prepares tasks for the workers, and fetches their weights."""

    def __init__(self, job: TrainingJob, loader: Loader, plan: BlockPlan, dtype: Any) -> None:
        self.bytes_read = 0
        self._cluster, self._type, store = job.cluster, entry_type(dtype), job.store
        # The bytes for a task's start, which leaves room for its copies.
        self._room = min(job.cluster.own_budget.free() // (8 * job.cluster.workers), plan.room // 8)
        self._setup = _Setup(
            token=uuid.uuid4().hex,
            store=str(store.path.resolve()),
            snapshot=store.snapshot,
            choice=store.choice,
            budget=job.cluster.worker_budget,
            loader=loader,
            scratch=job.scratch if job.cluster.local else None,
        )

    def work(self, task: BlockTask) -> Work:
        """What a worker is sent. Its result goes to `collect`."""
        if task.starts is not None:
            room = self._room // len(task.blocks)
            task = replace(task, starts=[_within(start, room) for start in task.starts])
        return functools.partial(_solve, self._setup, task)

    def collect(self, solved: _Solved, add: Callable[[int, np.ndarray], None]) -> list[BlockResult]:
        """Fetch a task's weights from its worker, and give each run to `add`."""
        self.bytes_read += solved.bytes_read
        offset, runs = 0, solved.runs[::-1]
        while runs:
            batch = [runs.pop()]
            while runs and sum(size for _, size in batch) < _FETCHED_BYTES:
                batch.append(runs.pop())
            size = sum(size for _, size in batch)
            try:
                found = self._cluster.client.run(_fetch, solved.path, offset, size, not runs, workers=[solved.worker])
                data, start = np.frombuffer(found[solved.worker], np.uint8), 0
            except (OSError, KeyError) as error:
                raise OocError(
                    f"the dask worker {solved.worker} was lost while its weights were being fetched ({error}). "
                    "Run the same command again, and it goes on from the finished labels."
                ) from None
            for block, length in batch:
                add(block, data[start : start + length].copy().view(self._type))
                start += length
            offset += size
        return solved.results

    def close(self) -> None:
        with contextlib.suppress(Exception):  # a worker that has gone has nothing to release
            self._cluster.client.run(_release, self._setup.token)


def _within(start: Any, room: int) -> list[np.ndarray]:
    """A block whose start is too large to send starts cold."""
    runs = []
    for entries in start:
        if (room := room - entries.nbytes) < 0:
            return []
        runs.append(entries)
    return runs


class _Worker:
    """A worker's state for one solve. It loads the rows once, and writes each task's weights to a file."""

    def __init__(self, setup: _Setup, directory: str) -> None:
        self.stack, self.released, self._reported = contextlib.ExitStack(), False, 0
        self.scratch = self.stack.enter_context(scratch_directory(setup.scratch or directory))
        self._source: BlockSource | None = None
        self._file: BinaryIO
        self._runs: list[tuple[int, int]] = []

    def solve(self, setup: _Setup, task: BlockTask, address: str) -> _Solved:
        began = clock.now()
        if self._source is None:
            with open_store(setup.store, setup.snapshot) as store, Dataset(store, self.scratch, setup.budget) as whole:
                dataset = whole.select(setup.choice)
                columns = setup.loader.columns(dataset)
                self._source = setup.loader.load(dataset, columns, self.scratch, Threads(1), lambda: None)
        task = replace(task, time=replace(task.time, seconds=max(task.time.seconds - (clock.now() - began), 0.0)))
        self._runs = []
        with write_errors(self.scratch), tempfile.NamedTemporaryFile(dir=self.scratch, delete=False) as file:
            self._file = file  # type: ignore[assignment]
            results = self._source.solve(task, self)
        read, self._reported = self._source.bytes_read - self._reported, self._source.bytes_read
        return _Solved(results, address, file.name, self._runs, read)

    def add(self, block: int, entries: np.ndarray) -> None:
        self._runs.append((block, self._file.write(entries.view(np.uint8).data)))

    def tick(self, running: list[BlockResult], weights: WeightRuns) -> None:
        if self.released:
            raise InterruptedError


_WORKERS: dict[str, _Worker] = {}


def _solve(setup: _Setup, task: BlockTask, tick: Tick) -> _Solved:
    from distributed import get_worker

    worker = get_worker()
    token = f"{setup.token} {worker.address}"
    if token not in _WORKERS:
        _WORKERS[token] = _Worker(setup, worker.local_directory)
    return _WORKERS[token].solve(setup, task, worker.address)


def _fetch(path: str, offset: int, size: int, last: bool) -> bytes:
    with open(path, "rb") as file:
        file.seek(offset)
        data = file.read(size)
    if last:
        Path(path).unlink()
    return data


def _release(token: str) -> None:
    for name in [name for name in _WORKERS if name.startswith(token)]:
        worker = _WORKERS.pop(name)
        worker.released = True
        worker.stack.close()
