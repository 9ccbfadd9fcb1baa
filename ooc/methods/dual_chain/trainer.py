"""Training a chain in the dual."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.data.rows import LabelledRows
from ooc.data.sparse_rows import RowLabels, SparseRows
from ooc.data.spill import Record, SpillArray
from ooc.methods.dual_chain.ascent import ChainAscent
from ooc.methods.dual_chain.blocks import ChainLayout, SequenceSizes, shuffled_blocks
from ooc.methods.dual_chain.marginals import ChainBuffers
from ooc.methods.dual_chain.sequences import ChainPlan, StoredSequences
from ooc.methods.dual_chain.steps import EVALUATE, ChainDuals, ChainSetting, measure, recentre, visit
from ooc.methods.job import Start, TrainingJob
from ooc.methods.loop import STALLED, Snapshot, SolverLoop, Verdict
from ooc.methods.protocol import Observer, Solution, Stopping
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc.simd import LANES, aligned_zeros
from ooc_ingest.base.errors import BudgetError, DataError, StorageError

_REPORT_SECONDS = 1.5
_PATIENCE = 100  # iterations without a better objective or bound
_EVALUATION_COST = 0.5  # of a step, until one has been timed


class ChainDualTrainer:
    """Implements Trainer. Making one refuses a job that the memory or the scratch disk can't hold."""

    def __init__(self, job: TrainingJob) -> None:
        self.job = job
        self._last: ChainLoop | None = None
        ChainPlan.make(job, job.dtype)

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        """A solve that follows another and has a start, as on a path, goes on from the other's duals instead."""
        last, self._last = self._last, None
        loop = ChainLoop(self.job, penalty, stopping, observer)
        if start is not None and last is not None and not last.restored:
            loop.take_over(last)
        else:
            del last
            loop.begin(self.job.dtype, start)
        solution, self._last = loop.run(), loop
        return solution


class Incumbent(NamedTuple):
    """The best weights so far, of those that can be had again."""

    objective: float
    nonzeros: int
    restore: Callable[[], None]


class ChainLoop(SolverLoop):
    """One solve. An iteration is some sweeps of steps, and then a pass that finds the objective and the gap."""

    sequences: StoredSequences
    ascent: ChainAscent

    def __init__(self, job: TrainingJob, penalty: Penalty, stopping: Stopping, observer: Observer | None) -> None:
        super().__init__(stopping, observer)
        self.job, self.penalty = job, penalty
        self.value, self.nonzeros = job.mass * math.log(job.problem.loss.outputs), 0
        self.restored = False  # If so, the table no longer matches the duals.
        self._incumbent: Incumbent | None = None
        self._saved: SpillArray | None = None
        self._earlier = 0.0, 0  # passes and bytes, to be added to the present ascent's
        self._warm, self._evaluation_seconds = False, 0.0
        self._least, self._improved = math.inf, 0

    def begin(self, dtype: type, start: Start | None) -> None:
        self.sequences = StoredSequences(self.job, dtype)
        self.ascent = ChainAscent(self.sequences, self.penalty, self.job.options.seed)
        if start is not None:
            self.value, self.nonzeros = self.ascent.start_from(start())
            load, ascent, self._warm = self.sequences.load, self.ascent, True
            self._incumbent = Incumbent(self.value, self.nonzeros, lambda: load(start(), ascent.setting))

    def take_over(self, last: ChainLoop) -> None:
        self.sequences, self.ascent, self._warm = last.sequences, last.ascent, True
        self._earlier = -self.ascent.visits / self.sequences.count, -self.sequences.bytes_read
        self.ascent.continue_with(self.penalty)

    def advance(self) -> Verdict | None:
        if not self._warm:
            self._ascend()
            self.epochs = self.iterations = self.iterations + 1
        began, found = self.seconds, self.ascent.certify()
        self._evaluation_seconds = self.seconds - began
        gap = found.gap + found.proximal_gap
        bound = found.objective - max(gap, 0.0) - found.rounding
        if bound > self.lower_bound or found.objective < self._least:
            self._improved, self._least = self.iterations, min(self._least, found.objective)
            self.lower_bound = max(self.lower_bound, bound)
        best = self._incumbent if self._incumbent and not self._incumbent.objective > found.objective else None
        self.value, self.nonzeros = (best or found)[:2]
        verdict, room = self.certified() or self._limit_after(self._evaluation_seconds), self.target * self.value
        single = self.ascent.dtype == np.float32
        blurred = 3 * found.rounding > room if single else found.rounding > max(room, gap)
        stuck = not math.isfinite(gap) or self.iterations - self._improved > _PATIENCE
        precise = not verdict and single and (blurred or stuck) and self._fits_in_float64()
        if not verdict and not precise and (stuck or (blurred and found.rounding > gap)):
            verdict = False, STALLED
        if best and (verdict or precise):
            best.restore()
            self.restored = True
        else:
            self.value, self.nonzeros = found[:2]
        if not math.isfinite(self.value):
            raise DataError(f"{self.job.store.path}: the scores overflowed. Use --scale maxabs, or a larger --l2.")
        if verdict or not self._warm:
            self.report()
        stepped, self._warm = not self._warm, False
        if precise:
            self._switch_to_float64()
        elif not verdict:
            if not best and (self.stopping.max_iter or self.stopping.max_time):
                self._save()
            if stepped:
                self.ascent.adapt(found)
        return verdict

    def _limit_after(self, seconds: float) -> Verdict | None:
        reason = self.stopping.limit_reached(self.iterations, self.seconds + seconds)
        return None if reason is None else (False, reason)

    def _ascend(self) -> None:
        """Stop early if there would be no time left to evaluate."""
        began = reported = self.seconds
        visits = self.ascent.visits
        with closing(self.ascent.ascend()) as pauses:
            for _ in pauses:
                a_pass = (self.seconds - began) * self.sequences.count / max(self.ascent.visits - visits, 1)
                if self._limit_after(self._evaluation_seconds or _EVALUATION_COST * a_pass):
                    return
                if self.seconds - reported > _REPORT_SECONDS:
                    self.report()
                    reported = self.seconds

    def _save(self) -> None:
        """The objective doesn't fall at every iteration, and a run that meets a limit is to end with its best."""
        table, ascent, setting = self.sequences.table, self.ascent, self.ascent.setting
        saved = self._saved = self._saved or table.twin(self.job.scratch)
        table.copy(table.cells, saved)

        def restore() -> None:
            table.copy(saved, table.cells)
            ascent.setting = setting

        self._incumbent = Incumbent(self.value, self.nonzeros, restore)

    def _fits_in_float64(self) -> bool:
        """Judged with the float32 state still in memory, since that is what remains if the answer is no."""
        try:
            ChainPlan.make(self.job, np.float64, freed=self.sequences.held_bytes)
        except (BudgetError, StorageError):
            return False
        return True

    def _switch_to_float64(self) -> None:
        records = [Record(astuple(block), self.job.scratch) for block in self.weights()]
        self._earlier = self._work()
        self._incumbent, self._saved, self.restored, self._improved = None, None, False, self.iterations
        del self.sequences, self.ascent
        warm_up(np.float64)
        self.begin(np.float64, lambda: (WeightBlock(*record.get()) for record in records))

    def _work(self) -> tuple[float, int]:
        passes, read = self._earlier
        return passes + self.ascent.visits / self.sequences.count, read + self.sequences.bytes_read

    def totals(self) -> tuple[float, int, int]:
        passes, read = self._work()
        return self.value, round(passes), read

    def weights(self) -> Iterator[WeightBlock]:
        return self.sequences.table.weights(self.ascent.setting)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.nonzeros, self.job.parameters, self.job.store.features, self.weights)

    def features_kept(self) -> int:
        return self.sequences.table.count_features(self.ascent.setting)


def warm_up(dtype: type) -> None:
    """Run one item through every kernel, so that compiling is over before memory is planned."""
    ones: np.ndarray = np.ones(1, dtype)
    ends, zero = np.arange(2), np.zeros(1, np.uint32)
    rows = SparseRows(ends, ends[1:], zero, ones, np.ones((1, 2), dtype), 1)
    source = LabelledRows(rows, RowLabels(ends, np.zeros(1, np.int32), ones, 1), ends)
    layout = ChainLayout(1, LANES, 0, 1, 1, np.arange(2, dtype=np.uint32))
    sizes, random = SequenceSizes.of(source, layout), np.random.default_rng(0)
    (block,) = shuffled_blocks(source, layout, sizes, 1 << 10, random, np.zeros((1, 2)))
    table, pulls = aligned_zeros((LANES,), dtype), aligned_zeros((1, LANES), dtype)
    duals, buffers = ChainDuals(table.copy(), np.zeros((1, 4))), ChainBuffers.make(1, LANES, 1, 1, 1, dtype)
    visit(block, duals, ends[:1], table, ChainSetting(1, 1, 1.0, 0.0, ones), buffers, EVALUATE)
    recentre(table, pulls, 0.0, 1.0, ones)
    measure(table, pulls, 0.0, 1.0, ones, np.zeros(1))
