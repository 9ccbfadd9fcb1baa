"""The defaults that depend on the store."""

from __future__ import annotations

import dataclasses

from ooc.methods.base import all_methods
from ooc.options.train import TrainOptions
from ooc.registry import LABEL_TREE
from ooc.training.choices import choose_model
from ooc_ingest.base.errors import UsageError
from ooc_ingest.store import Store


def completed(options: TrainOptions, store: Store) -> TrainOptions:
    """The options with the model settled, and with that model's own defaults."""
    names_trees = options.trees or options.tree_from
    model = choose_model(store, LABEL_TREE if options.model == "auto" and names_trees else options.model)
    if options.threshold is not None and not store.multilabel:
        raise UsageError(f"--threshold is for sets of labels, and each row of {store.path} has one. Leave it out.")
    if names_trees and model != LABEL_TREE:
        raise UsageError(f"--trees and --tree-from are for --model {LABEL_TREE}, not {model}. Leave them out.")
    options = dataclasses.replace(options, model=model)
    for method in all_methods():
        if method.trains(model):
            options = method.with_defaults(options, store)
    return options
