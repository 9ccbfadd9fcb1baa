"""Declares the label tree."""

from __future__ import annotations

from ooc.methods.dual_cd.method import DualMethod
from ooc.methods.job import Trainer, TrainingJob
from ooc.methods.state import can_keep_state
from ooc.options.train import TrainOptions
from ooc.registry import LABEL_TREE
from ooc_ingest.store import Store

_PATH_RANGE = 30.0  # no penalty empties a label tree, so its path starts this far above the last


class LabelTree(DualMethod, name="label-tree", solver="dual"):
    """A tree of labels, with a classifier at each node that the dual trains (Prabhu and others, 2018)."""

    models = (LABEL_TREE,)
    uses_workers = True
    prunes = True
    starts_from_model = True
    finds_largest_factor = True

    def with_defaults(self, options: TrainOptions, store: Store) -> TrainOptions:
        from ooc.methods.label_tree.defaults import with_tree_defaults

        return with_tree_defaults(options, store)

    def is_quick(self, job: TrainingJob) -> bool:
        return True

    def updates(self, job: TrainingJob) -> bool:
        return can_keep_state(job.store, job.options)

    def trainer(self, job: TrainingJob) -> Trainer:
        from ooc.methods.label_tree.trainer import LabelTreeTrainer

        return LabelTreeTrainer(job)

    def scratch_bytes(self, job: TrainingJob) -> tuple[int, int]:
        # A node's rows are copied for its children, and those of a large node wait on scratch.
        rows, nonzeros = job.training_size
        held = 4 * nonzeros + 25 * rows
        return held - job.budget.size, 4 * held - job.budget.size // 4

    def largest_factor(self, trainer: Trainer) -> float:
        return _PATH_RANGE
