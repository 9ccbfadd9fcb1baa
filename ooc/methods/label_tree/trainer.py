"""The trainer of label trees. It updates the kept trees if it can, and otherwise trains them from the start."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from ooc.methods.job import TrainingJob
from ooc.methods.label_tree.cold import ColdSolve
from ooc.methods.label_tree.finished import FinishedWork
from ooc.methods.label_tree.listing import TooManyWeightsError
from ooc.methods.label_tree.memory import TreeMemory
from ooc.methods.label_tree.update import NoRoomError, TreeUpdate
from ooc.methods.protocol import Iteration, Observer, Solution, Stopping
from ooc.methods.state import DamagedStateError, can_keep_state
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock


class LabelTreeTrainer:
    def __init__(self, job: TrainingJob) -> None:
        state = job.state if can_keep_state(job.store, job.options) else None
        problem = replace(job.problem, constant=None)  # each node adds its own constant
        self._job = replace(job, problem=problem, state=state)
        self._memory = None if state is not None and state.fields else TreeMemory.plan(self._job)

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Any, observer: Observer | None, folder: Path
    ) -> Solution:
        """`start` is an earlier SavedModel whose trees are kept, or None."""
        job, began = self._job, clock.now()

        def show(done: float, finished: FinishedWork | None = None) -> None:
            if observer is not None:
                observer(_iteration(clock.now() - began, done, finished, job.store.stored_bytes))

        if self._memory is None:
            try:
                return TreeUpdate(job, penalty, show).run()
            except DamagedStateError:
                job.state.forget("the state is damaged")
            except NoRoomError:
                job.state.forget("an update needs more memory than there is")
            job.state.discard()
            job = self._job = replace(job, store=job.store.select(job.store.choice))
            self._memory = TreeMemory.plan(job)
        try:
            return ColdSolve(job, self._memory, penalty, stopping, start, show, folder).run()
        except TooManyWeightsError:
            raise job.budget.refusal(job.budget.size // 2, "for a node's weights", "a larger --prune") from None


def _iteration(seconds: float, done: float, finished: FinishedWork | None, bytes_read: int) -> Iteration:
    """An iteration is a finished node."""
    return Iteration(
        seconds=seconds,
        epoch=1,
        iteration=0 if finished is None else finished.nodes,
        objective=0.0 if finished is None else finished.objective,
        nonzeros=0 if finished is None else finished.weights,
        working_set=0,
        working_columns=0,
        bytes_read=0 if finished is None else bytes_read,
        lower_bound=0.0 if finished is None else finished.objective - finished.gap,
        weights=None,
        done=done,
    )
