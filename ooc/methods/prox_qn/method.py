"""Declares Prox-QN, and what it shares with the other methods that descend on a working set."""

from __future__ import annotations

from typing import Any

from ooc.methods.base import Method
from ooc.methods.job import Trainer, TrainingJob
from ooc.penalties.base import Penalty


class WorkingSetMethod(Method):
    """Scans the columns for a working set of weights, and lowers the objective on it with a `Descent`."""

    reads_columns = True
    keeps_few_weights = True
    finds_largest_factor = True

    def descent(self) -> Any:
        """The subclass of Descent that takes its steps."""
        from ooc.methods.prox_qn.step.solver import ProxQN

        return ProxQN

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        return None if penalty.sparse else "needs --l1, --group or --linf"

    def warm_up(self, job: TrainingJob) -> None:
        from ooc.methods.prox_qn.trainer import warm_up

        warm_up(job, self.descent(), job.dtype)

    def trainer(self, job: TrainingJob) -> Trainer:
        if job.cluster is not None:
            from ooc.methods.prox_qn.cluster import SparseClusterTrainer

            return SparseClusterTrainer(job, self.descent())
        from ooc.methods.prox_qn.trainer import SparseTrainer

        return SparseTrainer(job, self.descent())

    def scratch_bytes(self, job: TrainingJob) -> tuple[int, int]:
        # The pack has the working set's columns, which may be few or all.
        entry_bytes = 8 if job.has_values else 4
        return 0, entry_bytes * job.store.nonzeros + 256 * job.store.rows - job.budget.size // 4

    def largest_factor(self, trainer: Any) -> float:
        return trainer.largest_factor()


class ProximalQuasiNewton(WorkingSetMethod, name="prox-qn"):
    """Proximal quasi-Newton on a working set (Zhong, Yen, Dhillon and Ravikumar, 2014)."""

    uses_workers = True
    rank = 50

    def is_quick(self, job: TrainingJob) -> bool:
        return True
