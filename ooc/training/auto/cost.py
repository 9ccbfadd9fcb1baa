"""What a fit will cost. Work is counted and not timed, so a store gets the same choices on any machine."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ooc.data.dataset import COUNTS, ColumnChoice, Dataset
from ooc.model.family_weights import FamilyWeights
from ooc.options.train import TrainOptions
from ooc.registry import LABEL_TREE

_HUGE_TREE_WORK = 1_000_000_000  # from which a tree's small weights would take hundreds of megabytes
_LANES = 16
_TREE_LEVEL_WORK = 6  # for a non-zero, to cluster, route and solve it
_TREE_LABEL_WORK = 2000  # to cluster a label, and to write its weights
_CACHED_FEATURES = 200_000  # past these, a block of labels' weights is out of cache, and a step takes longer
_LOADING = 2  # the work of reading and scaling a non-zero


class Size(NamedTuple):
    features: int
    nonzeros: int


class Costs:
    """The size and the work of any options on one store. A unit of work is a non-zero times 16 labels, solved.

    A laptop's core does some 50 million a second.
    """

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._sizes: dict[tuple, Size] = {}

    @property
    def number_columns(self) -> int:
        return len(self._dataset.number_columns)

    def size(self, options: TrainOptions) -> Size:
        """Bins and crosses are counted without being derived."""
        dataset, weights = self._dataset, options.feature_weight or {}
        dropped = {name: 0.0 for name, weight in weights.items() if not weight}
        key = (options.min_count or 1, *sorted(dropped))
        if key not in self._sizes:
            families = FamilyWeights.named(dataset.recipe, dropped)
            choice = ColumnChoice(options.min_count or 1, families, kept=COUNTS)
            self._sizes[key] = Size(*dataset.count(choice))
        derived = len(options.cross or ()) * ("crosses" not in dropped)
        if options.bins and "bins" not in dropped:
            derived += self.number_columns * max(round(math.log(options.bins, 4)), 1)
        return Size(self._sizes[key].features, self._sizes[key].nonzeros + derived * dataset.rows)

    def is_huge_tree(self, options: TrainOptions) -> bool:
        return self.work(replace(options, trees=1)) >= _HUGE_TREE_WORK

    def work(self, options: TrainOptions) -> float:
        store, (features, nonzeros) = self._dataset, self.size(options)
        labels = len(store.labels)
        if options.model == LABEL_TREE:
            labels_a_row = max(int(store.label_counts.sum()) / store.rows, 1.0)
            routed = nonzeros * math.log(labels, _LANES) * _TREE_LEVEL_WORK * labels_a_row**0.5
            return (routed + _TREE_LABEL_WORK * labels) * (options.trees or 1) + _LOADING * nonzeros
        vectors = -(-labels // _LANES) * (2 if features > _CACHED_FEATURES and labels > 4 else 1)
        transitions = store.rows * labels if options.model == "chain" else 0
        return max(nonzeros + transitions, 1) * vectors + _LOADING * nonzeros

    def tolerance(self, options: TrainOptions) -> float:
        """For the last fit. Answers settle long before the objective does, so a costly fit may stop early.

        A label tree's nodes stop early as it is.
        """
        work = self.work(options)
        if options.model == LABEL_TREE or work < 2e6:
            return TrainOptions.tol
        is_log_loss = options.model in ("logistic", "softmax")  # which is mostly what no model could explain
        return 1e-3 if options.intercept or work < (1e8 if is_log_loss else 2e7) else 1e-2
