"""Reading inputs into segments: in this process, or as tasks that each write segments of their own."""

from __future__ import annotations

import contextlib
import itertools
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterator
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
from ooc_ingest.pipeline.identity import with_identity
from ooc_ingest.store.capacity import Capacity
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
    """An input or a range of it. Its rows get the input's number as their tag."""

    source: Source
    tag: int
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
    naming: str | None = None  # the column that tells equal rows apart
    is_alone: bool = False  # as in SegmentWriter


@dataclass
class Written:
    reading: Reading
    entries: list[SegmentEntry] = field(default_factory=list)
    child_peaks: dict[int, int] = field(default_factory=dict)  # the peak memory of this process's own workers, by id

    def child_memory(self, processes: int) -> int:
        """A lost worker and its replacement were never there together."""
        return sum(sorted(self.child_peaks.values())[-processes:])

    def extend(self, other: Written) -> None:
        self.reading.merge(other.reading)
        self.entries += other.entries
        self.child_peaks |= other.child_peaks


def write_parts(
    parts: list[Part], job: Job, on_bytes: Callable[[int], None], wanted: Callable[..., np.ndarray] | None = None
) -> Written:
    """Read the parts into new segments. `wanted` is as in Reading."""
    must_name = bool(job.recipe.key or wanted)  # Otherwise an input may lack the column of --id.
    reading = Reading(
        skip_bad=job.skip_bad,
        batch_nonzeros=job.capacity.batch_nonzeros,
        on_bytes=on_bytes,
        memory=job.capacity.budget.size,
        id=None if must_name else job.naming,
        carried=tuple(dict.fromkeys(filter(None, (job.naming if must_name else None, job.recipe.split_by)))),
        wanted=wanted,
    )
    labels = LabelTally(job.capacity)
    with SegmentWriter(job.folder, job.prefix, job.capacity, job.threads, job.is_alone) as writer:
        reading.run_jobs = writer.run_jobs
        for part in parts:
            reading.byte_range = part.byte_range
            for batch in read_batches(part.source, job.recipe, reading):
                writer.add(with_identity(_checked(batch, job, labels), job.recipe, job.naming), part.tag)
    return Written(replace(reading, on_bytes=None, wanted=None, run_jobs=Reading().run_jobs), writer.entries)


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
            whole = not remote or part.size <= task_bytes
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
