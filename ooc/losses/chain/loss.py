"""The linear-chain CRF: log Z less the true path's score."""

import math
from typing import Any

import numpy as np

from ooc.losses.base import LogLoss, Loss, Rows
from ooc.losses.chain.cell_lanes import cell_lanes
from ooc.losses.chain.hessian import prepare_vectors, vector_product
from ooc.losses.chain.hessian_tables import prepare_tables, table_product
from ooc.losses.chain.label_pairs import Listed, scaled_with_pairs
from ooc.losses.chain.lanes import MOST_LABELS, Links, Sequences, side_by_side
from ooc.losses.chain.log_domain import log_forward_backward
from ooc.losses.chain.matrices import add_link, add_outer_products, times_matrix
from ooc.losses.softmax import shift_and_exp
from ooc.simd import LANES, aligned_zeros, lane_buffer, load, splat, store, total
from ooc_ingest.base.jit import kernel
from ooc_ingest.base.keys import EDGE, TRANSITION

# The scaled recurrences lose a state whose emission underflows, which is harmless while no transitions can make up
# for it. That holds while the transition weights span less than this, by item size.
_SAFE_RANGE = {4: 32.0, 8: 300.0}
NO_CELLS = np.zeros(0, np.uint32)


class Chain(LogLoss, name="chain"):
    """log Z less the true path's score, for a whole sequence

    With `edges`, a row's scores go on with a [previous label, span] table for the step into that row.
    """

    sequential = True
    residual_bounds = (1.0, math.sqrt(2), 2.0)

    def __init__(self, labels: int, transitions: bool = True, edges: bool = False) -> None:
        super().__init__(labels)
        self.transition_rows = labels if transitions else 0
        self.width = self.span * (1 + labels * edges)
        self.marginal_width = max(self.width, 3 * self.span)

    @classmethod
    def from_store(cls, store: Any, tree: Any, l1_alone: bool) -> Loss:
        return cls(len(store.labels), store.recipe.transitions, edges=store.edge_features > 0)

    def evaluate(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, sums: np.ndarray) -> float:
        """Where all the scores on label pairs are 0 and their derivative isn't wanted, `scores` may lack them."""
        transitions, sums, sequences = self._or_zeros(transitions), self._or_zeros(sums), _sequences(rows)
        links, spread = _links(transitions, scores, NO_CELLS)
        if scores.shape[1] == self.span and spread <= _SAFE_RANGE[scores.itemsize]:
            value = side_by_side(scores, links, sequences, sums, None)
            return value + _one_by_one(scores, links, sequences, sums, self.padding)
        if self.width == self.span:
            return log_forward_backward(scores, self.padding, transitions, sequences, sums, None)
        return self._with_pairs(scores, (scores, NO_CELLS), sequences, transitions, sums)

    def evaluate_cells(
        self,
        scores: np.ndarray,
        pair_scores: np.ndarray,
        cells: np.ndarray,
        rows: Rows,
        transitions: np.ndarray,
        sums: np.ndarray,
    ) -> float:
        """As `evaluate`, where only some label pairs have scores. Both arrays of scores become derivatives.

        `scores` is [rows, span], and `pair_scores` [rows, padded(len(cells))]. A cell is previous * span + label.
        """
        transitions, sums, sequences = self._or_zeros(transitions), self._or_zeros(sums), _sequences(rows)
        value = 0.0
        if self.outputs <= MOST_LABELS:
            links, spread = _links(transitions, scores, cells)
            lanes = cell_lanes(pair_scores, cells, links[2], spread, _SAFE_RANGE[scores.itemsize])
            value = side_by_side(scores, links, sequences, sums, lanes)
        return value + self._with_pairs(scores, (pair_scores, cells), sequences, transitions, sums)

    def _with_pairs(
        self, scores: np.ndarray, listed: Listed, sequences: Sequences, transitions: np.ndarray, sums: np.ndarray
    ) -> float:
        arguments = scores, self.padding, transitions, sequences, sums, listed
        return scaled_with_pairs(*arguments, _SAFE_RANGE[scores.itemsize]) + log_forward_backward(*arguments)

    def true_pairs(self, rows: Rows) -> np.ndarray:
        """The weight of the steps that have each cell as their truth."""
        truth, ends = rows.truth, rows.sequence_indptr - rows.sequence_indptr[0]
        weights = rows.weights.copy()
        weights[ends[:-1]] = 0
        return np.bincount(truth[:-1] * self.span + truth[1:], weights[1:], self.outputs * self.span)

    def prepare(self, scores: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray) -> None:
        transitions = self._or_zeros(transitions)
        if self._factorises(transitions, scores):
            prepare_vectors(scores, self._moved_links(transitions, 0.0, scores.dtype), self.padding, rows, marginals)
        else:
            prepare_tables(scores, transitions, self.padding, rows, marginals)

    def multiply(
        self, change: np.ndarray, rows: Rows, transitions: np.ndarray, marginals: np.ndarray, sums: np.ndarray
    ) -> None:
        (weights, moved), sums, labels = self._or_zeros(transitions), self._or_zeros(sums), self.outputs
        if not self._factorises(weights, change):
            return table_product(change, weights, moved, rows, marginals, sums[0])
        links, pairs = self._moved_links(weights, moved, change.dtype), np.zeros((2, (labels + 3) // 4 * 4, self.span))
        vector_product(change, links, labels, rows, marginals, pairs)
        sums[0] += pairs[0, :labels] * links[0, :labels] + pairs[1, :labels] * links[2, :labels]

    def _or_zeros(self, tables: np.ndarray) -> np.ndarray:
        return tables if tables.shape[-2] else np.zeros((*tables.shape[:-2], self.outputs, self.span))

    def _factorises(self, transitions: np.ndarray, scores: np.ndarray) -> bool:
        """Whether one matrix serves every step of the scaled recurrences."""
        return scores.shape[1] == self.span and np.ptp(transitions[:, : self.outputs]) <= _SAFE_RANGE[scores.itemsize]

    def _moved_links(self, transitions: np.ndarray, moved: np.ndarray | float, dtype: np.dtype) -> np.ndarray:
        """M = exp(T - max T), its transpose, M * V and its transpose, each [span, span]."""
        labels, links = self.outputs, aligned_zeros((4, self.span, self.span), dtype)
        links[0, :labels, :labels] = np.exp(transitions[:, :labels] - transitions[:, :labels].max())
        links[2, :labels] = links[0, :labels] * moved
        links[1::2] = links[::2].transpose(0, 2, 1)
        return links

    def to_model(self, keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
        previous, label = np.divmod(positions - self.span, self.span)
        return np.where(_is_edge(keys), previous * self.outputs + label, positions)

    def from_model(self, keys: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        previous, label = np.divmod(outputs, self.outputs)
        return np.where(_is_edge(keys), (previous + 1) * self.span + label, outputs)


def _is_edge(keys: np.ndarray) -> np.ndarray:
    return (keys >= EDGE) & (keys < TRANSITION)


def _sequences(rows: Rows) -> Sequences:
    return rows.truth, rows.weights, rows.sequence_indptr, np.ones(len(rows.sequence_indptr) - 1, np.bool_)


@kernel
def _links(transitions: np.ndarray, like: np.ndarray, cells: np.ndarray) -> tuple[Links, float]:
    """M = exp(T - max T) and its transpose, as [span, span] and 0 at `cells`; the log of M as rounded, which cancels
    in the loss; and the spread of T."""
    labels, span = transitions.shape
    top = bottom = transitions[0, 0]
    for i in range(labels):
        for k in range(labels):
            top, bottom = max(top, transitions[i, k]), min(bottom, transitions[i, k])
    matrix, reverse = lane_buffer(like, span * span // LANES), lane_buffer(like, span * span // LANES)
    for at in range(0, span * span, LANES):
        store(matrix, at, 0.0)
        store(reverse, at, 0.0)
    log_matrix = np.zeros((labels, labels))
    for i in range(labels):
        for k in range(labels):
            matrix[i * span + k] = reverse[k * span + i] = math.exp(transitions[i, k] - top)
            log_matrix[i, k] = math.log(np.float64(matrix[i * span + k]))
    for cell in cells:
        matrix[cell] = reverse[cell % span * span + cell // span] = 0
    return (matrix, reverse, log_matrix), top - bottom


@kernel
def _one_by_one(scores: np.ndarray, links: Links, sequences: Sequences, sums: np.ndarray, padding: np.ndarray) -> float:
    """Take all the sequences that are left."""
    # With e_t = exp(s_t - max s_t):
    #   alpha_t = (alpha_{t-1} M) * e_t / z_t, summing to 1;  u_t = beta_t * e_t / z_t;  beta_{t-1} = M u_t
    #   P(y_t) = alpha_t * beta_t;  P(y_{t-1} = i, y_t = k) = alpha_{t-1}[i] M[i, k] u_t[k]
    (matrix, reverse, log_matrix), (truth, weights, ends, left) = links, sequences
    labels, span, longest = len(log_matrix), scores.shape[1], 0
    for sequence in range(len(left)):
        longest = max(longest, (ends[sequence + 1] - ends[sequence]) * left[sequence])
    if not longest:
        return 0.0
    vectors, pairs = span // LANES, np.zeros((len(sums), (labels + 3) // 4 * 4, span))  # sums of alpha u, and squares
    alpha, u = lane_buffer(scores, longest * vectors), lane_buffer(scores, longest * vectors)
    carried, inverse = lane_buffer(scores, vectors), np.empty(longest, scores.dtype)

    value = 0.0
    for sequence in range(len(left)):
        first, length = ends[sequence] - ends[0], ends[sequence + 1] - ends[sequence]
        if not left[sequence]:
            continue
        weight, loss = weights[first], 0.0
        for row in range(first, first + length):
            gold = np.float64(scores[row, truth[row]])
            loss += shift_and_exp(scores, row * span, padding) - gold
            if row > first:
                loss -= log_matrix[truth[row - 1], truth[row]]
                sums[0, truth[row - 1], truth[row]] -= weight

        # alpha is stored before its division by z, so that the division overlaps the next product.
        product, factor = 1.0, splat(scores, 1.0)
        for k in range(0, span, LANES):
            store(carried, k, 1.0)
        for t in range(length):
            mass = splat(scores, 0.0)
            for k in range(0, span, LANES):
                state = load(carried, k) * factor * load(scores, (first + t) * span + k)
                store(alpha, t * span + k, state)
                mass += state
            z = total(mass)
            inverse[t] = np.float32(1) / z
            factor = splat(scores, inverse[t])
            product *= z
            if not 1e-150 < product < 1e150:
                loss, product = loss + math.log(product), 1.0
            times_matrix(alpha, t * span, matrix, labels, span, carried, 0)
        value += weight * (loss + math.log(product))

        for k in range(0, span, LANES):
            store(carried, k, 1.0)
        for t in range(length - 1, -1, -1):
            for k in range(0, span, LANES):
                at, beta = (first + t) * span + k, load(carried, k)
                state = load(alpha, t * span + k) * inverse[t]
                store(u, t * span + k, beta * (load(scores, at) * inverse[t]))
                store(alpha, t * span + k, state)
                store(scores, at, state * beta * weight)
            times_matrix(u, t * span, reverse, labels, span, carried, 0)
            scores[first + t, truth[first + t]] -= weight
        for power in range(len(sums)):
            if power:
                for at in range(0, length * span, LANES):
                    store(alpha, at, load(alpha, at) * load(alpha, at))
                    store(u, at, load(u, at) * load(u, at))
            add_outer_products(alpha, u[span:], length - 1, weight, pairs[power])

    for i in range(labels):
        for k in range(labels):
            add_link(sums, i, k, matrix[i * span + k], pairs[0, i, k], pairs[len(pairs) - 1, i, k])
    return value
