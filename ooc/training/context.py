"""What every step of a training run shares: the store, the limits, the scratch folder and the earlier model."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ooc.data.dataset import Dataset
from ooc.methods.state import SolverState
from ooc.model.saved import SavedModel
from ooc.options.train import FilePath, TrainOptions
from ooc.training.destinations import check_destinations
from ooc.training.engine import Engine
from ooc.training.metric import metric_for
from ooc.training.monitor import TrainingMonitor
from ooc.training.scoring import Scorer
from ooc.training.scratch import check_scratch
from ooc.training.validation import ValidationSet, hold_out, read_validation, segment_bytes, spare_memory, stored_rows
from ooc.training.warm_start import open_warm_start
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.durable import no_more_readable_than, scratch_directory, writer_lock
from ooc_ingest.base.progress import Progress, begin_stage
from ooc_ingest.base.system import share_one_heap
from ooc_ingest.formats import Source, expand_inputs
from ooc_ingest.store import Store, open_store
from ooc_ingest.store.arrays import METADATA


@dataclass
class Run:
    store: Store
    dataset: Dataset  # the same, with what its views share
    output: FilePath
    given: TrainOptions  # as the user gave them
    budget: Budget  # this process's part
    threads: int
    progress: Progress
    scratch: Path
    cluster: Any  # None without dask
    warm: SavedModel | None
    valid_sources: list[Source]
    monitor: TrainingMonitor
    started: float  # by `clock.now`
    work: Counter[str] = field(default_factory=Counter)  # the solvers' epochs, iterations, evaluations and bytes_read
    held_out: dict[float, ValidationSet] = field(default_factory=dict)  # by share: rows that are set aside already
    warned_of_scratch: bool = False
    state: SolverState | None = None  # under --update, for the last fit

    def engine(self, options: TrainOptions, dataset: Dataset | None = None) -> Engine:
        """An engine for these options, once its scratch files are known to fit. The caller closes it."""
        with ExitStack() as stack:
            dataset = dataset or self.dataset
            engine = Engine(
                dataset, options, self.budget, self.scratch, self.threads, self.cluster, self.progress, self.state
            )
            stack.enter_context(engine)
            warning = check_scratch(engine.job)
            if warning and not self.warned_of_scratch:
                self.progress.warn(warning)
                self.warned_of_scratch = True
            stack.pop_all()
        return engine

    def scorer(self, fraction: float) -> Scorer:
        """A scorer on --valid if that is given, or else on this share of the store's rows."""
        validation = None
        if self.valid_sources:
            fraction = 0.0
            validation = read_validation(self.store, self.valid_sources, self.given, self.scratch, self.progress)
        elif fraction in self.held_out:
            validation = self.held_out[fraction]
        elif fraction:
            begin_stage(self.progress, "Holding out rows")
            with spare_memory(self.budget, segment_bytes(self.store)):
                validation = hold_out(self.store, fraction, self.given, self.scratch, stored_rows(self.store, fraction))
        return Scorer(self.store, fraction, validation, self.budget, self.given, metric_for(self.store, self.given))


@contextlib.contextmanager
def open_run(
    store_path: FilePath, output: FilePath, options: TrainOptions, budget: Budget, threads: int, progress: Progress
) -> Iterator[Run]:
    """Open the store, and hold the model's lock until the run ends."""
    started = clock.now()
    if threads > 1:
        share_one_heap()  # before any thread has a heap of its own
    with ExitStack() as stack:
        store = stack.enter_context(open_store(store_path))
        sources = [] if options.valid is None else expand_inputs(options.valid, store.recipe)
        check_destinations(store_path, output, options, [source.path for source in sources if source.path])
        stack.enter_context(writer_lock(output))
        stack.enter_context(no_more_readable_than(store.path, store.path / METADATA))
        # Beside the model, not in the system's temporary folder, which is often kept in memory.
        scratch = stack.enter_context(scratch_directory(options.scratch or Path(os.path.realpath(output)).parent))
        earlier = options.warm_start or (output if options.update else None)
        warm = None if earlier is None else open_warm_start(earlier, output, progress)
        if warm is not None:
            stack.enter_context(warm)
        monitor = stack.enter_context(closing(TrainingMonitor(options, progress)))
        cluster = None
        if options.workers or options.scheduler:
            from ooc.execution.dask.connection import open_cluster

            cluster = stack.enter_context(open_cluster(options.workers, options.scheduler, budget, threads))
            budget = cluster.own_budget
        yield Run(
            store=store,
            dataset=stack.enter_context(Dataset(store, scratch, budget)),
            output=output,
            given=options,
            budget=budget,
            threads=threads,
            progress=progress,
            scratch=scratch,
            cluster=cluster,
            warm=warm,
            valid_sources=sources,
            monitor=monitor,
            started=started,
        )
