"""The defaults that depend on the store."""

from __future__ import annotations

import dataclasses

from ooc.methods.label_tree.defaults import with_tree_defaults
from ooc.options.train import TrainOptions
from ooc.training.choices import choose_model
from ooc_ingest.base.errors import UsageError
from ooc_ingest.store import Store


def completed(options: TrainOptions, store: Store) -> TrainOptions:
    """With the model settled, and a label tree's own defaults."""
    model = choose_model(
        store, "label-tree" if options.model == "auto" and (options.trees or options.tree_from) else options.model
    )
    if options.threshold is not None and not store.multilabel:
        raise UsageError(f"--threshold is for sets of labels, and each row of {store.path} has one. Leave it out.")
    if model != "label-tree":
        if options.trees or options.tree_from:
            raise UsageError(f"--trees and --tree-from are for --model label-tree, not {model}. Leave them out.")
        return dataclasses.replace(options, model=model)
    return with_tree_defaults(dataclasses.replace(options, model=model), store)
