"""A partition of the store on each of a cluster's workers: rounds of calls to them, and recovery when one is lost.

The partitions are dask actors. A call to one goes straight to its worker, so a round costs the scheduler nothing.
"""

from __future__ import annotations

import contextlib
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from ooc.data.problem import Problem
from ooc.execution.dask.actor import PartitionActor
from ooc.execution.dask.connection import workers_keep_dying
from ooc.execution.dask.partitions import RowSpan, open_partition, partition_rows
from ooc.execution.threads import Threads
from ooc.methods.job import TrainingJob
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import scratch_directory
from ooc_ingest.base.errors import BudgetError, OocError, UsageError
from ooc_ingest.store import open_store

if TYPE_CHECKING:
    from ooc.execution.dask.connection import Cluster

Result = TypeVar("Result")

_ATTEMPTS = 4  # at one step
_POLL_SECONDS = 1.0
_LEAVING_SECONDS = 30.0


@dataclass(frozen=True)
class WorkerJob:
    """What every worker is told."""

    path: Path
    snapshot: str
    problem: Problem
    budget: Budget
    scratch: Path | None  # None for the worker's own folder
    dtype: type
    longest: int


class Partition:
    """What a worker holds for any solver. A subclass adds a `plan` and a `shard`."""

    def __init__(self, stack: ExitStack, job: WorkerJob, pieces: list[RowSpan], threads: int, folder: str) -> None:
        try:
            self.store = stack.enter_context(open_store(job.path, job.snapshot))
        except (OocError, OSError) as error:
            raise UsageError(
                f"can't see the store {job.path}. Put it on a file system that all machines share, at the same path. "
                f"There: {error}"
            ) from None
        self.segments = open_partition(self.store.segments, pieces)
        self.scratch = stack.enter_context(scratch_directory(job.scratch or Path(folder)))
        self.threads = stack.enter_context(contextlib.closing(Threads(threads)))


class _Member(NamedTuple):
    address: str
    actor: Any
    future: Any  # the actor lives while this is held


class _Lost(Exception):
    """A worker was lost. The argument is its address."""


class WorkerGroup:
    """Keeps a partition on each worker, and calls them all in rounds.

    `kind` is a subclass of Partition, which is given `extra` after the arguments that all take.
    """

    def __init__(self, training: TrainingJob, dtype: type, kind: type[Partition], *extra: Any) -> None:
        self.cluster: Cluster = training.cluster
        self.store, self.progress, self._kind, self._extra = training.store, training.progress, kind, extra
        self.job = WorkerJob(
            path=self.store.path.resolve(),
            snapshot=self.store.snapshot,
            problem=training.problem,
            budget=self.cluster.worker_budget,
            scratch=training.scratch.resolve() if self.cluster.local else None,
            dtype=dtype,
            longest=training.longest,
        )
        self._members: list[_Member] = []
        self.plans: list[Any] = []  # each partition's; empty while the partitions are not open
        self.bytes_read = 0

    def __len__(self) -> int:
        return len(self.plans)

    def run(self, step: Callable[[], Result], restore: Callable[[], None] = lambda: None) -> Result:
        """Do some rounds. If a worker is lost, share the store out again, `restore` the state and repeat them all."""
        for _ in range(_ATTEMPTS):
            try:
                if not self.plans:
                    self._open()
                    restore()
                return step()
            except _Lost as lost:
                address, self.plans = lost.args[0], []
            self.progress.warn(f"lost the dask worker at {address}. Its share is being rebuilt from the store.")
            self._members = [member for member in self._members if member.address != address]
            deadline = clock.now() + 2 * _POLL_SECONDS  # the scheduler may hear of it after we do
            while address in self.cluster.present() and clock.now() < deadline:
                time.sleep(0.02)
        raise workers_keep_dying()

    def ask(self, method: str, *arguments: Any, at_once: int | None = None) -> Iterator[Any]:
        """Each partition's answer, in a fixed order. No more than `at_once` answers are on their way at a time."""
        message = pickle.dumps((method, arguments), pickle.HIGHEST_PROTOCOL)
        return self._round([message] * len(self._members), at_once)

    def tell(self, method: str, *arguments: Any) -> None:
        deque(self.ask(method, *arguments), maxlen=0)

    def close(self) -> None:
        """Free the workers' memory and files. A later `run` opens the partitions again."""
        calls = []
        for member in self._members:
            with contextlib.suppress(_Lost):
                calls.append(self._send(member, pickle.dumps(("leave", ()))))
        # After an interrupt or an error, don't wait for a long pass to end.
        deadline = clock.now() + (2 * _POLL_SECONDS if sys.exception() else _LEAVING_SECONDS)
        for call in calls:
            with contextlib.suppress(Exception):
                call.result(max(deadline - clock.now(), 0.001))
        self._members, self.plans = [], []

    def _open(self) -> None:
        threads = self.cluster.await_workers(self.cluster.workers)
        partitions = partition_rows(self.store.segments, self.job.problem.loss.width, len(threads))
        known = {member.address: member for member in self._members}
        addresses = sorted(threads, key=lambda address: address not in known)[: len(partitions)]
        present = self.cluster.client.scheduler_info(n_workers=-1)["workers"]
        if gone := set(addresses) - set(present):
            raise _Lost(gone.pop())
        folders = {address: present[address]["local_directory"] for address in addresses}
        self._members = [known.get(address) or self._enlist(address) for address in addresses]
        messages = [
            pickle.dumps(("open", (self._kind, self.job, spans, threads[address], folders[address], *self._extra)))
            for address, spans in zip(addresses, partitions, strict=True)
        ]
        self.plans = list(self._round(messages, None))

    def _enlist(self, address: str) -> _Member:
        from distributed import Actor

        client = self.cluster.client
        future = client.submit(PartitionActor, actor=True, workers=[address], pure=False)
        if (error := self._wait(address, future.exception)) is not None:
            if type(error).__name__ == "KilledWorker":
                raise _Lost(address)
            raise UsageError(f"dask can't run ooc's code ({error}). Install ooc on the scheduler's machine too.")
        with client.as_current():  # an actor binds to the current client, and ours is not the default one
            return _Member(address, Actor(PartitionActor, address, future.key), future)

    def _round(self, messages: list[bytes], at_once: int | None) -> Iterator[Any]:
        traffic, pending = self.cluster.traffic, deque[tuple[str, Any]]()
        traffic.rounds += 1
        for member, message in zip(self._members, messages, strict=True):
            if len(pending) == at_once:
                yield self._receive(*pending.popleft())
            pending.append((member.address, self._send(member, message)))
            traffic.bytes_sent += len(message)
        while pending:
            yield self._receive(*pending.popleft())

    def _send(self, member: _Member, message: bytes) -> Any:
        try:
            return member.actor.call(message)
        except RuntimeError:
            raise _Lost(member.address) from None

    def _receive(self, address: str, call: Any) -> Any:
        reply = self._wait(address, call.result)
        self.cluster.traffic.bytes_received += len(reply)
        error, result, bytes_read = pickle.loads(reply)
        if isinstance(error, BudgetError) and self.cluster.local:
            raise error
        if error is not None:
            kind = type(error) if isinstance(error, OocError) else OocError
            raise kind(f"the dask worker at {address}: {str(error) or 'out of memory'}")
        self.bytes_read += bytes_read
        return result

    def _wait(self, address: str, result: Callable[[float], Result]) -> Result:
        """A machine that dies closes no socket, so a long wait asks the scheduler whether the worker is still there."""
        while True:
            try:
                return result(_POLL_SECONDS)
            except TimeoutError:
                if address not in self.cluster.present():
                    raise _Lost(address) from None
            except OSError:
                raise _Lost(address) from None
