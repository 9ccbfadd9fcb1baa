"""Declares proximal Newton for one-vs-rest models."""

from __future__ import annotations

from ooc.methods.base import Method
from ooc.methods.job import Trainer, TrainingJob
from ooc.penalties.base import Penalty
from ooc.simd import LANES

_FEWEST_LABELS = 8  # it pays for 16 at a time


class ProximalNewton(Method, name="prox-newton"):
    """Proximal Newton by coordinate descent, 16 labels at a time (Yuan, Ho and Lin, 2012)."""

    models = ("logistic", "ovr-hinge")
    uses_workers = True
    rank = 30
    keeps_few_weights = True

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        return None if penalty.l1 and not penalty.grouped else "needs --l1, alone or with --l2"

    def is_quick(self, job: TrainingJob) -> bool:
        # A block of labels is one task, where prox-qn shares the rows among the workers.
        fewest = _FEWEST_LABELS if job.cluster is None else LANES + 1
        return job.problem.loss.outputs >= fewest and job.store.features > 0

    def precision(self, job: TrainingJob) -> type:
        from ooc.methods.prox_newton.trainer import precision

        return precision(job)

    def warm_up(self, job: TrainingJob) -> None:
        from ooc.methods.prox_newton.trainer import warm_up

        warm_up(job.dtype)

    def trainer(self, job: TrainingJob) -> Trainer:
        from ooc.methods.prox_newton.trainer import ProxNewtonTrainer

        return ProxNewtonTrainer(job)

    def scratch_bytes(self, job: TrainingJob) -> tuple[int, int]:
        # The entries are dealt into one file, and runs of columns are made from that.
        rows, nonzeros = job.training_size
        held = 8 * nonzeros + 40 * rows
        least = 20 * nonzeros - job.budget.size if held > job.budget.size else 0
        most = 20 * (nonzeros + rows) if 2 * held > job.budget.size else 0
        return least, most
