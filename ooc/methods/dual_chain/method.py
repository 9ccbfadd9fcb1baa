"""Declares dual coordinate ascent for chains."""

from __future__ import annotations

from ooc.methods.dual_cd.method import DualMethod
from ooc.methods.job import Trainer, TrainingJob

_MOST_LABELS = 64
_WEAKEST_L2 = 0.02  # for each item of weight that a parameter has


class DualChain(DualMethod, name="dual-chain", solver="dual"):
    """Stochastic dual coordinate ascent over sequences (Le Priol, Piche and Lacoste-Julien, 2018)."""

    models = ("chain",)
    rank = 20

    def is_quick(self, job: TrainingJob) -> bool:
        loss, l1, l2 = job.problem.loss, job.penalty.l1, job.penalty.l2
        if job.state is not None and job.state.fields:
            return True
        if not super().is_quick(job) or job.store.edge_features or loss.outputs > _MOST_LABELS:
            return False
        if job.problem.scale == "none" and job.has_values:  # values of any size make its steps short
            return False
        if l2 < _WEAKEST_L2 * max(1, job.mass / job.parameters):
            return False
        if l1 > l2 and job.threads.count >= 4:  # it runs on one thread
            return False
        table_bytes = job.parameters * 4 * loss.span / loss.outputs
        is_paged = table_bytes > job.budget.for_data() * 2 / 3
        return not (is_paged and l1)

    def updates(self, job: TrainingJob) -> bool:
        """L1 is no obstacle, since the state has the sums before their soft threshold."""
        options, store = job.options, job.store
        if job.state is None or options.path or store.choice.derived is not None or store.edge_features:
            return False
        return not (options.prune and job.problem.scales_columns)  # which is measured by the store's present scales

    def warm_up(self, job: TrainingJob) -> None:
        from ooc.methods.dual_chain.trainer import warm_up

        warm_up(job.dtype)

    def trainer(self, job: TrainingJob) -> Trainer:
        if self.updates(job):
            from ooc.methods.dual_chain.update import ChainUpdatingTrainer

            return ChainUpdatingTrainer(job)
        from ooc.methods.dual_chain.trainer import ChainDualTrainer

        return ChainDualTrainer(job)
