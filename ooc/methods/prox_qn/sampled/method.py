"""Declares the sampled softmax."""

from __future__ import annotations

from ooc.methods.job import Trainer, TrainingJob
from ooc.methods.prox_qn.method import WorkingSetMethod
from ooc.penalties.base import Penalty

_FEWEST_OUTPUTS = 300
_FEWEST_SCORES = 1 << 24  # rows times outputs


class SampledSoftmax(WorkingSetMethod, name="sampled-softmax", solver="prox-qn"):
    """Prox-QN on samples of each row's leaves, corrected by exact passes."""

    models = ("softmax", "tree")
    rank = 40

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        return None if penalty.l1 and not penalty.grouped else "needs --l1, alone or with --l2"

    def is_quick(self, job: TrainingJob) -> bool:
        outputs = job.problem.loss.outputs
        return job.shrinking and outputs >= _FEWEST_OUTPUTS and outputs * job.store.rows >= _FEWEST_SCORES

    def warm_up(self, job: TrainingJob) -> None:
        from ooc.methods.prox_qn.sampled.trainer import warm_up

        warm_up(job, job.dtype)

    def trainer(self, job: TrainingJob) -> Trainer:
        from ooc.methods.prox_qn.sampled.trainer import SampledTrainer

        return SampledTrainer(job)
