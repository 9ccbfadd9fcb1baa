"""Declares dual coordinate descent, and what every method that works in the dual accepts."""

from __future__ import annotations

from typing import Any

from ooc.methods.base import Method, Request
from ooc.methods.job import Trainer, TrainingJob
from ooc.methods.state import can_keep_state
from ooc.penalties.base import Penalty

_MOST_L1 = 10  # times l2. Beyond it few weights are left, and a working set of them is the quicker way
_MOST_SOFTMAX_LABELS = 1 << 16
# The sweeps grow with a row's curvature over l2. That matters far less where features are as many as rows.
_STIFFEST, _STIFFEST_IF_WIDE = 100, 10_000


class DualMethod(Method):
    """The weights are a sum of the rows times their duals, which needs an L2 term on every weight."""

    takes_intercept = False

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        return None if penalty.l2 and not penalty.grouped else "needs --l2, alone or with --l1"

    def is_quick(self, job: TrainingJob) -> bool:
        return job.penalty.l1 <= _MOST_L1 * job.penalty.l2 and job.store.features > 0


class DualCoordinateDescent(DualMethod, name="dual-cd", solver="dual"):
    """Dual coordinate descent over rows, 16 labels at a time (Hsieh, Chang, Lin, Keerthi and Sundararajan, 2008)."""

    models = ("softmax", "logistic", "ovr-hinge")
    uses_workers = True
    rank = 10
    prunes = True

    def refusal(self, request: Request) -> str | None:
        if request.model == "softmax" and request.labels > _MOST_SOFTMAX_LABELS:
            return f"takes a softmax of up to {_MOST_SOFTMAX_LABELS:,} labels"
        return super().refusal(request)

    def is_quick(self, job: TrainingJob) -> bool:
        store, problem = job.store, job.problem
        loss: Any = problem.loss
        if job.state is not None and job.state.fields:
            return True
        if not super().is_quick(job):
            return False
        if job.cluster is not None and not loss.one_vs_rest:  # a softmax is one task, for one worker
            return False
        squares, longest = (job.mass, 0.0) if problem.scales_rows else problem.column_squares(store)
        is_wide = 2 * store.features >= store.rows and 2 * longest <= squares
        stiffness = loss.largest_curvature * squares / store.rows / job.penalty.l2
        return stiffness <= (_STIFFEST_IF_WIDE if is_wide else _STIFFEST)

    def updates(self, job: TrainingJob) -> bool:
        """Balanced class weights move with every row."""
        is_wanted = job.state is not None and job.options.class_weight != "balanced"
        return is_wanted and can_keep_state(job.store, job.options)

    def warm_up(self, job: TrainingJob) -> None:
        from ooc.methods.dual_cd.source import warm_up

        warm_up(job.dtype)

    def trainer(self, job: TrainingJob) -> Trainer:
        if self.updates(job):
            from ooc.methods.dual_cd.update import FlatUpdatingTrainer

            return FlatUpdatingTrainer(job)
        from ooc.methods.dual_cd.trainer import DualTrainer

        return DualTrainer(job)

    def can_reweigh(self, trainer: Any) -> bool:
        return trainer.job.state is None and trainer.can_reweigh()

    def reweigh(self, trainer: Any, job: TrainingJob) -> None:
        trainer.reweigh(job)

    def scratch_bytes(self, job: TrainingJob) -> tuple[int, int]:
        if job.state is not None and job.state.fields:
            return 0, 0
        # All the rows go to scratch, or none. Copies of the active rows, and their duals, may join them.
        rows, nonzeros = job.training_size
        held = 8 * nonzeros + 40 * rows
        least = 4 * nonzeros + 20 * rows if held > job.budget.size else 0
        most = 3 * held // 2 + 256 * rows if 2 * held > job.budget.size else 0
        return least, most
