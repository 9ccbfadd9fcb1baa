"""Declares the two methods for a pure L2 penalty, in which every weight is in play."""

from __future__ import annotations

from typing import Any

from ooc.methods.base import Method
from ooc.methods.job import Trainer, TrainingJob
from ooc.penalties.base import Penalty

_LBFGS_BYTES = 128  # for a weight: its 13 float32 vectors, and more than as much again for everything else


class DenseMethod(Method):
    """Lowers the objective with a `SmoothDescent`, on dense vectors that spill to scratch files."""

    uses_workers = True
    reads_columns = True

    def descent(self) -> Any:
        """The subclass of SmoothDescent that takes its steps."""
        from ooc.methods.newton_cg.solver import NewtonCG

        return NewtonCG

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        return "takes --l2 alone" if penalty.sparse else None

    def warm_up(self, job: TrainingJob) -> None:
        from ooc.methods.newton_cg.trainer import warm_up

        warm_up(job, self.descent(), job.dtype)

    def trainer(self, job: TrainingJob) -> Trainer:
        if job.cluster is not None:
            from ooc.methods.newton_cg.cluster import DenseClusterTrainer

            return DenseClusterTrainer(job, self.descent())
        from ooc.methods.newton_cg.trainer import DenseTrainer

        return DenseTrainer(job, self.descent())


class TrustRegionNewton(DenseMethod, name="newton-cg"):
    """Trust-region Newton with conjugate gradients (Lin, Weng and Keerthi, 2008)."""

    rank = 70

    def is_quick(self, job: TrainingJob) -> bool:
        return True


class LimitedMemoryBFGS(DenseMethod, name="l-bfgs", solver="prox-qn"):
    """L-BFGS, which is what Prox-QN comes to under L2 alone."""

    rank = 60

    def descent(self) -> Any:
        from ooc.methods.newton_cg.lbfgs import LBFGS

        return LBFGS

    def is_quick(self, job: TrainingJob) -> bool:
        # A chain's Hessian product costs as much as its gradient, so L-BFGS wins while its history is in memory.
        return job.problem.loss.sequential and job.budget.size >= _LBFGS_BYTES * job.parameters
