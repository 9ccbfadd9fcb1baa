"""Training a chain in the dual."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from ooc.model.weights import WeightBlock
from ooc.objectives.by_row.chain_blocks import ChainLayout, SequenceSizes, shuffled_blocks
from ooc.objectives.by_row.chain_sequences import ChainPlan, StoredSequences
from ooc.objectives.by_row.rows import LabelledRows
from ooc.objectives.job import Start, TrainingJob
from ooc.objectives.spill import Record
from ooc.penalties.base import Penalty
from ooc.simd import LANES, aligned_zeros
from ooc.solvers.dual.chain_marginals import ChainBuffers
from ooc.solvers.dual.chain_solver import ChainAscent, ChainProgress
from ooc.solvers.dual.chain_steps import EVALUATE, ChainDuals, ChainSetting, measure, recentre, visit
from ooc.solvers.dual.matrix import SparseRows
from ooc.solvers.dual.solver import Truth
from ooc.solvers.loop import STALLED
from ooc.solvers.protocol import Iteration, Observer, Solution, Stopping
from ooc_ingest.base.errors import BudgetError, UsageError


class ChainDualTrainer:
    """Making one loads the kernels, and refuses a job that the memory or the scratch disk can't hold."""

    def __init__(self, job: TrainingJob) -> None:
        if job.problem.constant == "intercept":
            raise UsageError("--solver dual can't leave a chain's intercept unpenalised. Use --bias, or --solver auto.")
        self.job, self._dtype = job, job.dtype
        self._last: tuple[StoredSequences, ChainAscent] | None = None
        _load_kernels(job.dtype)
        ChainPlan.make(job, job.dtype)

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        """A solve that follows another and has a start, as on a path, goes on from the other's duals instead."""
        job = self.job
        progress = ChainProgress(stopping, objective=job.mass * math.log(job.problem.loss.outputs))
        converged, reason, bytes_read = self._solve(penalty, progress, start, observer)
        if reason is None and self._dtype is np.float32:
            start, self._last = self._set_aside(progress), None
            _load_kernels(np.float64)
            try:
                ChainPlan.make(job, np.float64)
            except BudgetError:  # so the weights stay as they are
                progress.stopping = replace(stopping, max_iter=0)
                converged, _, more = self._solve(penalty, progress, start, observer)
            else:
                self._dtype = np.float64
                converged, reason, more = self._solve(penalty, progress, start, observer)
            bytes_read += more
        assert self._last is not None
        table, setting, prune = self._last[0].table, self._last[1].setting, job.options.prune or 0.0
        return Solution(
            objective=progress.objective,
            lower_bound=min(progress.lower_bound, progress.objective),
            converged=converged,
            stop_reason=reason or STALLED,
            nonzeros=progress.nonzeros,
            features_kept=table.count_features(setting, prune),
            working_columns=job.store.features,
            epochs=progress.iterations,
            iterations=progress.iterations,
            evaluations=round(progress.passes),
            bytes_read=bytes_read,
            weights=lambda: table.weights(setting, prune),
        )

    def _solve(
        self, penalty: Penalty, progress: ChainProgress, start: Start | None, observer: Observer | None
    ) -> tuple[bool, str | None, int]:
        """Whether it has converged, why it stopped (None for rounding), and the bytes read."""
        job, earlier_bytes = self.job, 0
        if start is not None and self._last is not None and self._last[1].consistent:
            sequences, ascent = self._last
            earlier_bytes = sequences.bytes_read
            ascent.continue_with(penalty)
        else:
            self._last = None
            sequences = StoredSequences(job, self._dtype)
            ascent = ChainAscent(sequences, penalty, job.options.seed)
            self._last = sequences, ascent
            if start is not None:
                ascent.start_from(start)
        reported_bytes = earlier_bytes

        def weights() -> Iterator[WeightBlock]:
            return sequences.table.weights(ascent.setting)

        def report() -> None:
            nonlocal reported_bytes
            read, reported_bytes = sequences.bytes_read - reported_bytes, sequences.bytes_read
            counts = progress.iterations, progress.iterations, progress.objective, progress.nonzeros
            sizes = job.parameters, job.store.features, read
            if observer is not None:
                observer(Iteration(progress.seconds, *counts, *sizes, progress.lower_bound, weights))

        return *ascent.run(progress, report, warm=start is not None), sequences.bytes_read - earlier_bytes

    def _set_aside(self, progress: ChainProgress) -> Start | None:
        """The present weights in scratch files, unless they have overflowed."""
        assert self._last is not None
        sequences, ascent = self._last
        if not math.isfinite(progress.objective):
            return None
        records = [Record(astuple(block), self.job.scratch) for block in sequences.table.weights(ascent.setting)]
        return lambda: (WeightBlock(*record.get()) for record in records)


def _load_kernels(dtype: type) -> None:
    """Run one item through every kernel, so that compiling is over before memory is planned."""
    ends, ones, zero = np.arange(2), np.ones(1, dtype), np.zeros(1, np.uint32)
    rows = SparseRows(ends, ends[1:], zero, ones, np.ones((1, 2), dtype), 1)
    source = LabelledRows(rows, Truth(ends, np.zeros(1, np.int32), ones, 1), ends)
    layout = ChainLayout(1, LANES, 0, 1, 1, np.arange(2, dtype=np.uint32))
    sizes, random = SequenceSizes.of(source, layout), np.random.default_rng(0)
    (block,) = shuffled_blocks(source, layout, sizes, 1 << 10, random, np.zeros((1, 2)))
    table, pulls = aligned_zeros((LANES,), dtype), aligned_zeros((1, LANES), dtype)
    duals, buffers = ChainDuals(table.copy(), np.zeros((1, 4))), ChainBuffers.make(1, LANES, 1, 1, 1, dtype)
    visit(block, duals, ends[:1], table, ChainSetting(1, 1, 1.0, 0.0, ones), buffers, EVALUATE)
    recentre(table, pulls, 0.0, 1.0, ones)
    measure(table, pulls, 0.0, 1.0, ones, np.zeros(1))
