"""Reading inputs into segments: in this process, or as tasks that each write segments of their own."""

from __future__ import annotations

import contextlib
import itertools
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc_ingest.base import durable, system
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import ByteRange
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, Source, read_batches, split_source
from ooc_ingest.store.capacity import Capacity, select_rows
from ooc_ingest.store.content import Digest
from ooc_ingest.store.labels import LabelTally
from ooc_ingest.store.manifest import SegmentEntry
from ooc_ingest.store.writer import SegmentWriter

_MIN_TASK_BYTES = 8 * MB
_TASKS_PER_WORKER = 4
_STOP_SECONDS = 10


class Workers(NamedTuple):
    """Other processes that see the same files. Each runs one task at a time, within `budget`."""

    executor: Executor
    processes: int
    budget: Budget


class Part(NamedTuple):
    """An input or a range of it. Its first `head_rows` rows are tagged ~tag, so that they can be left out later."""

    source: Source
    tag: int
    head_rows: int = 0
    byte_range: ByteRange | None = None

    @property
    def size(self) -> int:
        return self.byte_range.stop - self.byte_range.start if self.byte_range else self.source.size or 0


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    nodes: frozenset[str] | None  # the taxonomy's
    skip_bad: int
    folder: Path
    prefix: str
    capacity: Capacity
    threads: int


@dataclass
class Written:
    reading: Reading
    entries: list[SegmentEntry] = field(default_factory=list)
    digests: dict[int, Digest] = field(default_factory=dict)  # by tag
    child_peaks: dict[int, int] = field(default_factory=dict)  # the peak memory of this process's own workers, by id

    def child_memory(self, processes: int) -> int:
        """A lost worker and its replacement were never there together."""
        return sum(sorted(self.child_peaks.values())[-processes:])

    def extend(self, other: Written) -> None:
        self.reading.merge(other.reading)
        self.entries += other.entries
        self.child_peaks |= other.child_peaks
        for tag, digest in other.digests.items():
            self.digests[tag] = self.digests.get(tag, Digest()).then(digest)


def write_parts(parts: list[Part], job: Job, on_bytes: Callable[[int], None]) -> Written:
    reading = Reading(
        skip_bad=job.skip_bad,
        batch_nonzeros=job.capacity.batch_nonzeros,
        on_bytes=on_bytes,
        memory=job.capacity.budget.size,
    )
    labels = LabelTally(job.capacity)
    with SegmentWriter(job.folder, job.prefix, job.capacity, job.threads) as writer:
        for part in parts:
            reading.byte_range = part.byte_range
            batches = (_checked(batch, job, labels) for batch in read_batches(part.source, job.recipe, reading))
            for batch, tag in _tagged(batches, part):
                writer.add(batch, tag)
    return Written(replace(reading, on_bytes=None), writer.entries, writer.digests)


def _checked(batch: Batch, job: Job, labels: LabelTally) -> Batch:
    used = list(map(batch.label_names.__getitem__, np.flatnonzero(np.bincount(batch.labels)).tolist()))
    if job.nodes is not None and not job.nodes.issuperset(used):
        missing = np.array([name not in job.nodes for name in batch.label_names])
        position = int(np.argmax(missing[batch.labels]))
        row = np.searchsorted(batch.label_indptr, position, "right") - 1
        place = batch.source + ("" if batch.lines is None else f", line {batch.lines[row]}")
        raise DataError(
            f"{place}: the label {quoted(batch.label_names[batch.labels[position]])} is not in the taxonomy. "
            "Add it to the file given with --taxonomy, or correct the label."
        )
    labels.add(used, batch.source)
    return batch


def _tagged(batches: Iterable[Batch], part: Part) -> Iterator[tuple[Batch, int]]:
    head_rows = part.head_rows
    for batch in batches:
        cut = min(head_rows, batch.rows)
        if batch.sequence_indptr is not None:
            cut = int(batch.sequence_indptr[np.searchsorted(batch.sequence_indptr, cut)])
        head_rows = max(head_rows - cut, 0)
        if 0 < cut < batch.rows:
            in_head = np.arange(batch.rows) < cut
            yield select_rows(batch, in_head), ~part.tag
            yield select_rows(batch, ~in_head), part.tag
        else:
            yield batch, ~part.tag if cut else part.tag


def write_on_workers(parts: list[Part], job: Job, workers: Workers, on_bytes: Callable[[int], None]) -> Written:
    """As `write_parts`, with the rows in the same order. Only pipes and data in memory are read here."""
    # The workers' proof that they see this store. Removing it tells those still running to stop.
    marker = job.folder / f"{job.prefix}-{secrets.token_hex(8)}"
    with durable.write_errors(job.folder.parent):
        marker.mkdir()
    written = Written(Reading(skip_bad=job.skip_bad))
    futures: deque[tuple[Future[Written], int]] = deque()

    def collect(running: int) -> None:
        while True:
            unfinished = [future for future, _ in futures if not future.done()]
            while futures and futures[0][0].done():
                future, size = futures.popleft()
                written.extend(future.result())
                on_bytes(size)
            if len(unfinished) <= running:
                return
            wait(unfinished, return_when=FIRST_COMPLETED)

    try:
        for number, task in enumerate(_plan(parts, job.recipe, workers.processes)):
            own = replace(job, prefix=f"{job.prefix}-{number:04d}")
            if task[0].source.path is None or task[0].source.size is None:
                collect(0)
                written.extend(write_parts(task, own, on_bytes))
            else:
                collect(workers.processes - 1)
                future = workers.executor.submit(_run, task, own, marker, os.getpid())
                futures.append((future, sum(part.size for part in task)))
        collect(0)
    finally:
        with contextlib.suppress(OSError):
            marker.rmdir()
        wait([future for future, _ in futures], _STOP_SECONDS)
    return written


def _plan(parts: list[Part], recipe: Recipe, processes: int) -> Iterator[list[Part]]:
    """Tasks of about equal size: large files are split, and small ones share a task and so their segments."""
    total = sum(part.size for part in parts)
    task_bytes = max(total // (processes * _TASKS_PER_WORKER), min(_MIN_TASK_BYTES, total // processes)) + 1
    for remote, run in itertools.groupby(parts, lambda part: None not in (part.source.path, part.source.size)):
        task: list[Part] = []
        size = 0
        for part in run:
            whole = not remote or part.head_rows or part.size <= task_bytes
            for byte_range in [None] if whole else split_source(part.source, recipe, task_bytes):
                task.append(part._replace(byte_range=byte_range))
                size += task[-1].size
                if size >= task_bytes * 0.9:
                    yield task
                    task, size = [], 0
        if task:
            yield task


def _run(parts: list[Part], job: Job, marker: Path, caller: int) -> Written:
    def require(path: Path | None, seen: Path | None) -> None:
        if path is None or not path.exists():
            raise UsageError(f"A worker can't see {seen}. Put it on a file system that all share, at the same path.")

    def check_marker(_: int = 0) -> None:
        require(marker, job.folder.parent)

    check_marker()
    for part in parts:
        require(part.source.path, part.source.path)
    # A task is run again if its worker is lost, and must not meet what the first attempt wrote.
    written = write_parts(parts, replace(job, prefix=f"{job.prefix}-{secrets.token_hex(4)}", threads=1), check_marker)
    if system.is_child_of(caller):
        written.child_peaks[os.getpid()] = system.peak_resident_bytes()
    return written
