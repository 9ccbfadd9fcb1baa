"""A training problem as plain scipy arrays: what the judge, the peers and the baselines work on."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

OWN_LEAF = "/own"  # appended to an inner label's name to name the leaf that stands for it


@dataclass
class Problem:
    """Weights are one [features, outputs] matrix; a chain's transitions follow as one more row for each label."""

    kind: str  # chain, tree, softmax, hinge, or logistic (two classes, one output that scores the second)
    rows: sp.csr_array  # with any column scaling applied
    targets: np.ndarray  # int64 [rows]: the output of each row's label (logistic: 0 or 1)
    features: list[str]
    outputs: list[str]
    starts: np.ndarray  # int64 [examples + 1], in rows; an example is a sequence or a single row
    parent: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # of a tree's nodes, in preorder
    scale: np.ndarray | None = None  # what each column was multiplied by
    l1: float = 0.0
    l2: float = 0.0
    group: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.features) + (len(self.outputs) if self.kind == "chain" else 0), len(self.outputs)

    @property
    def examples(self) -> int:
        return len(self.starts) - 1

    @property
    def leaves(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.outputs)), self.parent)
