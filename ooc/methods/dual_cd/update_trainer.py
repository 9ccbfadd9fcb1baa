"""--update for the flat models and for chains: an update if the kept state serves, and otherwise a cold solve.

A cold solve's state is made from its weights alone. Each row gets the dual that the weights imply, which at the optimum
is its own. Short of the optimum, or after pruning, the weights differ a little from those duals' sum. Updates keep that
difference, so they stay as near to the optimum as the cold solve came.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ooc.data.shuffled import RowFile
from ooc.methods.job import Start, Trainer, TrainingJob
from ooc.methods.protocol import Iteration, Observer, Solution, Stopping
from ooc.methods.state import DamagedStateError
from ooc.methods.state_changes import Changes
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock
from ooc_ingest.base.progress import begin_stage
from ooc_ingest.base.sizes import MB, format_size

_RARE_LABEL_ROWS = 10  # A new label with fewer is seldom predicted, and is not worth a visit to every row.
_BLOCK_BYTES = 24 * MB  # for encoding or decoding a block of the state's rows
USUAL_VISITS = 0.15  # of the rows. A state is kept only if a night of this many fits in memory
READING_SHARE = 0.3  # of an update's work, as progress shows it
Report = Callable[[float], None]  # is given the share of the work that is done


class UnfitStateError(Exception):
    """The state can't be kept, or can't serve this run. The message says why."""


class EveryLabelChanges(Changes):
    """The changes for a model in which every row bears on every label."""

    def _number_labels(self, counts: np.ndarray) -> None:
        """A label whose rows are all held out stays. With no weights it would score 0, and so beat most others."""
        super()._number_labels(np.ones_like(counts))

    def files_to_visit(self, tick: Callable[[], None]) -> list[RowFile]:
        """As `rows_to_visit`. Any label may be taken for a new one."""
        return self.rows_to_visit(np.full(len(self.store_labels), self._new_label_rows.any()), tick)

    def _choose_old_rows(self, beside_new: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A new label that has met only a share of the other rows would claim too many of their kind."""
        chosen = super()._choose_old_rows(beside_new, random)
        if self._new_label_rows.max(initial=0) < _RARE_LABEL_ROWS:
            return chosen
        self.in_turn, self.revisited = (self._index.identities[: self.first_new_row] != 0) & ~self._gone, 1.0
        return self.in_turn


class UpdatingTrainer(ABC):
    """Implements Trainer, for one solve."""

    def __init__(self, job: TrainingJob) -> None:
        self.job = job
        self._cold = None if job.state.fields else self.cold_trainer()

    @abstractmethod
    def cold_trainer(self) -> Trainer: ...

    @abstractmethod
    def update(self, penalty: Penalty, stopping: Stopping, report: Report) -> Solution:
        """Go on from the kept state, and finish the next."""

    @abstractmethod
    def stage(self, penalty: Penalty, weights: Start) -> None:
        """Finish the state that goes with a cold solve's weights."""

    def without_rows(self, solution: Solution) -> Solution:
        """The cold solution, holding nothing of its trainer's."""
        return solution

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Start | None, observer: Observer | None, folder: Path
    ) -> Solution:
        job, state = self.job, self.job.state
        if self._cold is None:
            try:
                solution = self.update(penalty, stopping, _reporter(observer))
            except DamagedStateError:
                state.forget("the state is damaged")
            except UnfitStateError as error:
                state.forget(str(error))
            else:
                state.updated = True
                return solution
            state.discard()
            # An update's view has no chosen columns. It is filled in place, since the engine holds it too.
            vars(job.store).update(vars(job.store.select(job.store.choice)))
            self._cold = self.cold_trainer()
        solution = self.without_rows(self._cold.solve(penalty, stopping, start, observer, folder))
        self._cold = None
        if solution.converged:
            begin_stage(job.progress, "Keeping the state")
            try:
                self.stage(penalty, solution.weights)
            except UnfitStateError as error:
                job.progress.note(f"No state is kept for the next update: {error}.")
        return solution


def spare_bytes(job: TrainingJob, needed: int) -> int:
    """What is free beyond the bytes needed, which must be there."""
    free = (job.budget if job.cluster is None else job.cluster.own_budget).free()
    if needed > free:
        raise UnfitStateError(f"an update needs {format_size(needed - free)} more memory")
    return free - needed


def spare_for_changes(job: TrainingJob) -> tuple[int, int]:
    """What is free beside the state's tables of rows and columns, and what still is while they are worked on."""
    store = job.store
    tables = 20 * store.rows + 40 * store.features
    packing = max(12 * segment.nonzeros + 100 * segment.rows + 24 * segment.columns for segment in store.segments)
    working = max(20 * store.rows + 30 * store.features, packing) + _BLOCK_BYTES
    spare = spare_bytes(job, tables + working)
    return spare + working, spare


def _reporter(observer: Observer | None) -> Report:
    began = clock.now()

    def report(done: float) -> None:
        if observer is not None:
            counts = dict.fromkeys(("iteration", "nonzeros", "working_set", "working_columns", "bytes_read"), 0)
            seconds = clock.now() - began
            observer(Iteration(seconds, epoch=1, objective=0.0, lower_bound=0.0, weights=None, done=done, **counts))

    return report
