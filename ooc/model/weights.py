"""Sparse weights, a run of features at a time: what training produces and a model stores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class WeightBlock:
    """The non-zero weights of some features, for unscaled values. Blocks follow each other in key order.

    An output is a label's index (chain, flat), 0 (one vector for two classes: it scores the second label),
    a node's index (tree), or previous * labels + label (a key from EDGE up to TRANSITION).
    """

    keys: np.ndarray  # uint64 [features], ascending
    indptr: np.ndarray  # int64 [features + 1]
    outputs: np.ndarray  # uint32 [weights], ascending within a feature
    values: np.ndarray  # float64 [weights]
