"""Loads a warm start for the methods that number the store's columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.rows import Columns
from ooc.model.weights import WeightBlock
from ooc_ingest.store.kernels import positions_in


class LocatedWeights(NamedTuple):
    """A block of a model's weights, with the place of each of its features among the columns."""

    block: WeightBlock
    ranks: np.ndarray  # int64 [features]; -1 for one that the columns lack
    scale: np.ndarray  # float64 [features]: dividing the model's weights by it gives those of the scaled problem


def locate_weights(weights: Iterable[WeightBlock], columns: Columns) -> Iterator[LocatedWeights]:
    for block in weights:
        ranks = positions_in(columns.keys, block.keys)
        scale = np.ones(len(ranks))
        scale[ranks >= 0] = columns.model_scale(ranks[ranks >= 0])
        yield LocatedWeights(block, ranks, scale)
