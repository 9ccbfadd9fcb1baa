"""The loss and its full gradient at dense float32 weights, for the batch methods.

The loss is ooc's own kernel and the products use its vector instructions, so that only the method differs.
"""

import numpy as np
import scipy.sparse as sp

from ooc.losses.base import Loss, Rows
from ooc.losses.chain.loss import Chain
from ooc.losses.hinge import RankingHinge
from ooc.losses.tree import Tree
from ooc.simd import LANES, aligned_zeros, fma, load, store
from ooc_ingest.base.jit import kernel
from tools.bench.problem import Problem

ENTRIES = 4  # summed in registers between visits to the output


@kernel
def _product(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, dense: np.ndarray, out: np.ndarray) -> None:
    """out = sparse @ dense, in whole vectors: an unpadded row is read, or written, a little into the next one."""
    width, out_width = dense.shape[1], out.shape[1]
    for row in range(len(indptr) - 1):
        start, stop = row * out_width, row * out_width + min(width, out_width)
        for at in range(start, stop, LANES):
            store(out, at, 0.0)
        for first in range(indptr[row], indptr[row + 1], ENTRIES):
            for at in range(start, stop, LANES):
                total = load(out, at)
                for offset in range(ENTRIES):
                    entry = np.uint64(first + offset)
                    total = fma(load(dense, np.int64(indices[entry]) * width + at - start), values[entry], total)
                store(out, at, total)


def _in_fours(matrix: sp.csr_array | sp.csc_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The compressed arrays, with each row (or column) filled up with zeros to a multiple of ENTRIES."""
    counts = np.diff(matrix.indptr)
    missing = -counts % ENTRIES
    places, indptr = np.repeat(matrix.indptr[1:], missing), np.concatenate([[0], np.cumsum(counts + missing)])
    indices, values = matrix.indices.astype(np.uint32), matrix.data.astype(np.float32)
    return indptr.astype(np.int64), np.insert(indices, places, 0), np.insert(values, places, 0)


def _loss_of(problem: Problem) -> Loss:
    if problem.kind == "tree":
        return Tree(problem.parent, problem.leaves)
    return Chain(len(problem.outputs)) if problem.kind == "chain" else RankingHinge(len(problem.outputs))


class Oracle:
    """Weights and gradients must come from `zeros`, which leaves the room that the products run into."""

    def __init__(self, problem: Problem) -> None:
        rows = len(problem.targets)
        self.problem, self.kernel = problem, _loss_of(problem)
        self.by_row, self.by_column = _in_fours(problem.rows), _in_fours(problem.rows.tocsc())
        self.truth = Rows(np.arange(rows + 1), problem.targets.astype(np.int32), np.ones(rows), problem.starts)
        self.residuals = aligned_zeros((rows, self.kernel.span), np.float32)
        self.transitions = np.zeros((self.kernel.transition_rows, self.kernel.span))
        self.pairs = np.zeros((1, *self.transitions.shape))

    def zeros(self) -> np.ndarray:
        rows, outputs = self.problem.shape
        return aligned_zeros((rows * outputs + LANES,), np.float32)[:-LANES].reshape(rows, outputs)

    def loss(self, weights: np.ndarray) -> float:
        _product(*self.by_row, weights, self.residuals)
        self.residuals[:, weights.shape[1] :] = 0
        self.transitions[:, : weights.shape[1]], self.pairs[:] = weights[len(self.problem.features) :], 0
        return self.kernel.evaluate(self.residuals, self.truth, self.transitions, self.pairs)

    def gradient(self, out: np.ndarray) -> None:
        """At the weights last given to `loss`."""
        _product(*self.by_column, self.residuals, out)
        out[len(self.problem.features) :] = self.pairs[0, :, : out.shape[1]]

    def first_curvature(self, gradient: np.ndarray) -> float:
        """Fill in the gradient, and return the curvature at which the first step has length 1."""
        self.gradient(gradient)
        return float(np.linalg.norm(gradient))
