"""Decoding a linear chain: the best path, the K best, and marginals.

A path's score is the sum of scores[t, y_t] and, from the second item on, pair_t[y_(t-1), y_t], where pair_t is the
transitions plus the weights of item t's observations on label pairs. Minus infinity forbids a label or a pair.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ooc.model.calibration import softmax
from ooc.prediction.scores import TileRows, WeightTable
from ooc_ingest.base.jit import kernel

_UNDERFLOW = 1e-250


class Lattice(NamedTuple):
    """A tile of whole sequences."""

    sequence_indptr: np.ndarray  # int64, in the tile's rows
    scores: np.ndarray  # float64 [rows, labels]
    transitions: np.ndarray  # float64 [previous label, label]
    rows: TileRows
    edges: WeightTable  # no spans if the model has no weight on an observation and a label pair


def best_paths(lattice: Lattice) -> np.ndarray:
    """int32 [rows]. Overwrites the lattice's scores."""
    labels = np.empty(len(lattice.scores), np.int32)
    _viterbi(lattice, np.empty_like(lattice.transitions), np.empty(len(lattice.transitions)), labels)
    return labels


def top_paths(lattice: Lattice, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Paths as int32 [rows, count] and their scores as [sequences, count]; -inf where a sequence has no more."""
    rows, labels = lattice.scores.shape
    paths = np.zeros((rows, count), np.int32)
    path_scores = np.full((len(lattice.sequence_indptr) - 1, count), -np.inf)
    longest = int(np.diff(lattice.sequence_indptr).max())
    back = np.empty((longest + 1, labels, count), np.int64)
    ranked, heads = np.empty((2, labels, count)), np.empty(labels, np.int64)
    _k_best(lattice, np.empty_like(lattice.transitions), ranked, heads, back, paths, path_scores)
    return paths, path_scores


def forward_backward(lattice: Lattice, marginals: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Each sequence's log partition function and, if asked, each item's label probabilities."""
    logs, log_partitions = np.zeros_like(lattice.scores), np.zeros(len(lattice.sequence_indptr) - 1)
    pair = np.empty_like(lattice.transitions)
    _forward(lattice, _factored(lattice.transitions), pair, logs, log_partitions)
    if not marginals:
        return log_partitions, None
    _backward(lattice, _factored(np.ascontiguousarray(lattice.transitions.T)), pair, np.empty((2, len(pair))), logs)
    return log_partitions, softmax(logs)


def path_conditionals(lattice: Lattice, labels: np.ndarray) -> np.ndarray:
    """[rows, labels]: an item's label probabilities, given that the item before it has its label in `labels`.

    For a sequence's first item they are its marginals.
    """
    logits, pair = lattice.scores.copy(), np.empty_like(lattice.transitions)
    _backward(lattice, _factored(np.ascontiguousarray(lattice.transitions.T)), pair, np.empty((2, len(pair))), logits)
    _add_moves(lattice, labels, pair, logits)
    return softmax(logits)


def _factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, exp(matrix - shifts), and the shifts: each column's largest entry."""
    shifts = np.nan_to_num(matrix.max(axis=0), neginf=0.0)
    return matrix, np.exp(matrix - shifts), shifts


@kernel
def _own_pair_scores(lattice: Lattice, row: int, transposed: np.bool_, pair: np.ndarray) -> bool:
    """If a row has weights on label pairs, put its pair_t in `pair` and return True."""
    spans, outputs, weights = lattice.edges
    indptr, columns, values = lattice.rows
    count = len(pair)
    filled = False
    for position in range(indptr[row], indptr[row + 1]):
        for place in range(spans[columns[position], 0], spans[columns[position], 1]):
            if not filled:
                filled = True
                for i in range(count):
                    for j in range(count):
                        pair[i, j] = lattice.transitions[j, i] if transposed else lattice.transitions[i, j]
            i, j = outputs[place] // count, outputs[place] % count
            if transposed:
                i, j = j, i
            pair[i, j] += weights[place] * (np.float64(values[position]) if len(values) else 1.0)
    return filled


@kernel
def _add_moves(lattice: Lattice, labels: np.ndarray, pair: np.ndarray, logits: np.ndarray) -> None:
    """logits[t, j] += pair_t[labels[t - 1], j], from each sequence's second item on."""
    has_edges, forwards = len(lattice.edges.spans) > 0, np.bool_(False)
    for sequence in range(len(lattice.sequence_indptr) - 1):
        for row in range(lattice.sequence_indptr[sequence] + 1, lattice.sequence_indptr[sequence + 1]):
            matrix = pair if has_edges and _own_pair_scores(lattice, row, forwards, pair) else lattice.transitions
            for j in range(len(pair)):
                logits[row, j] += matrix[labels[row - 1], j]


@kernel
def _viterbi(lattice: Lattice, pair: np.ndarray, best: np.ndarray, labels: np.ndarray) -> None:
    """delta_t[j] = scores[t, j] + max_i (delta_(t-1)[i] + pair_t[i, j]), in place of the scores.

    The way back finds each arg max again, for one j only, so the inner loop is a plain vector maximum.
    """
    scores, transitions, count = lattice.scores, lattice.transitions, len(best)
    has_edges, forwards = len(lattice.edges.spans) > 0, np.bool_(False)
    for sequence in range(len(lattice.sequence_indptr) - 1):
        start, stop = lattice.sequence_indptr[sequence], lattice.sequence_indptr[sequence + 1]
        for row in range(start + 1, stop):
            matrix = pair if has_edges and _own_pair_scores(lattice, row, forwards, pair) else transitions
            for j in range(count):
                best[j] = -np.inf
            for i in range(count):
                before = scores[row - 1, i]
                for j in range(count):
                    candidate = before + matrix[i, j]
                    best[j] = candidate if candidate > best[j] else best[j]
            for j in range(count):
                scores[row, j] += best[j]
        for row in range(stop - 1, start - 1, -1):
            last = row == stop - 1
            own = has_edges and not last and _own_pair_scores(lattice, row + 1, forwards, pair)
            matrix = pair if own else transitions
            highest, label = -np.inf, 0
            for i in range(count):
                candidate = scores[row, i] if last else scores[row, i] + matrix[i, labels[row + 1]]
                if candidate > highest:
                    highest, label = candidate, i
            labels[row] = label


@kernel
def _merge(lists: np.ndarray, offsets: np.ndarray, heads: np.ndarray, merged: np.ndarray, origins: np.ndarray) -> None:
    """The largest of lists[i, k] + offsets[i], each list being in descending order. An origin is i * K + k."""
    count = len(merged)
    for i in range(len(heads)):
        heads[i] = 0
    for rank in range(count):
        highest, chosen = -np.inf, 0
        for i in range(len(heads)):
            candidate = lists[i, heads[i]] + offsets[i]
            if candidate > highest:
                highest, chosen = candidate, i
        merged[rank], origins[rank] = highest, chosen * count + heads[chosen]
        heads[chosen] += 1


@kernel
def _k_best(
    lattice: Lattice,
    pair: np.ndarray,
    ranked: np.ndarray,
    heads: np.ndarray,
    back: np.ndarray,
    paths: np.ndarray,
    path_scores: np.ndarray,
) -> None:
    """Viterbi that keeps, for each label, the K best prefixes that end in it."""
    scores, labels, count = lattice.scores, len(heads), paths.shape[1]
    has_edges, forwards = len(lattice.edges.spans) > 0, np.bool_(False)
    offsets = np.empty(labels)
    for sequence in range(len(lattice.sequence_indptr) - 1):
        start, stop = lattice.sequence_indptr[sequence], lattice.sequence_indptr[sequence + 1]
        if start == stop:
            path_scores[sequence, 0] = 0.0
            continue
        for j in range(labels):
            for rank in range(count):
                ranked[start & 1, j, rank] = -np.inf if rank else scores[start, j]
        for row in range(start + 1, stop):
            matrix = pair if has_edges and _own_pair_scores(lattice, row, forwards, pair) else lattice.transitions
            for j in range(labels):
                for i in range(labels):
                    offsets[i] = matrix[i, j]
                _merge(ranked[(row - 1) & 1], offsets, heads, ranked[row & 1, j], back[row - start, j])
                for rank in range(count):
                    ranked[row & 1, j, rank] += scores[row, j]
        for i in range(labels):
            offsets[i] = 0.0
        _merge(ranked[(stop - 1) & 1], offsets, heads, path_scores[sequence], back[stop - start, 0])
        for rank in range(count):
            origin = back[stop - start, 0, rank]
            for row in range(stop - 1, start - 1, -1):
                paths[row, rank] = origin // count
                if row > start:
                    origin = back[row - start, origin // count, origin % count]


@kernel
def _shift_to_zero(logs: np.ndarray) -> float:
    """Subtract the largest entry, and return it."""
    highest = -np.inf
    for value in logs:
        highest = max(highest, value)
    for j in range(len(logs)):
        logs[j] -= highest
    return highest


@kernel
def _propagate(
    logs: np.ndarray, shared: tuple[np.ndarray, ...], pair: np.ndarray, own: bool, result: np.ndarray
) -> None:
    """result[j] = log sum_i exp(logs[i] + matrix[i, j]), where the largest of `logs` is 0.

    With the shared matrix's exponentials at hand this is a matrix-vector product. A sum that underflows there, and
    every sum of a row that has its `own` matrix, is made term by term around its own largest term.
    """
    transitions, factors, shifts = shared
    matrix = pair if own else transitions
    count = len(logs)
    for j in range(count):
        result[j] = 0.0
    if not own:
        for i in range(count):
            mass = math.exp(logs[i])
            for j in range(count):
                result[j] += mass * factors[i, j]
    for j in range(count):
        if result[j] > _UNDERFLOW:
            result[j] = math.log(result[j]) + shifts[j]
            continue
        highest, total = -np.inf, 0.0
        for i in range(count):
            highest = max(highest, logs[i] + matrix[i, j])
        if highest > -np.inf:
            for i in range(count):
                total += math.exp(logs[i] + matrix[i, j] - highest)
            highest += math.log(total)
        result[j] = highest


@kernel
def _forward(
    lattice: Lattice,
    shared: tuple[np.ndarray, ...],
    pair: np.ndarray,
    alpha: np.ndarray,
    log_partitions: np.ndarray,
) -> None:
    """alpha_t[j] = scores[t, j] + log sum_i exp(alpha_(t-1)[i] + pair_t[i, j]), each shifted to a maximum of 0."""
    has_edges, forwards = len(lattice.edges.spans) > 0, np.bool_(False)
    for sequence in range(len(log_partitions)):
        start, stop = lattice.sequence_indptr[sequence], lattice.sequence_indptr[sequence + 1]
        for row in range(start, stop):
            if row > start:
                own = has_edges and _own_pair_scores(lattice, row, forwards, pair)
                _propagate(alpha[row - 1], shared, pair, own, alpha[row])
            for j in range(len(pair)):
                alpha[row, j] += lattice.scores[row, j]
            log_partitions[sequence] += _shift_to_zero(alpha[row])
        if start < stop:
            total = 0.0
            for j in range(len(pair)):
                total += math.exp(alpha[stop - 1, j])
            log_partitions[sequence] += math.log(total)


@kernel
def _backward(
    lattice: Lattice, shared: tuple[np.ndarray, ...], pair: np.ndarray, work: np.ndarray, alpha: np.ndarray
) -> None:
    """beta_t[i] = log sum_j exp(pair_(t+1)[i, j] + scores[t+1, j] + beta_(t+1)[j]), added to alpha_t."""
    has_edges, backwards = len(lattice.edges.spans) > 0, np.bool_(True)
    beta, ahead = work[0], work[1]
    for sequence in range(len(lattice.sequence_indptr) - 1):
        start, stop = lattice.sequence_indptr[sequence], lattice.sequence_indptr[sequence + 1]
        for j in range(len(pair)):
            beta[j] = 0.0
        for row in range(stop - 1, start, -1):
            for j in range(len(pair)):
                ahead[j] = beta[j] + lattice.scores[row, j]
            _shift_to_zero(ahead)
            _propagate(ahead, shared, pair, has_edges and _own_pair_scores(lattice, row, backwards, pair), beta)
            for j in range(len(pair)):
                alpha[row - 1, j] += beta[j]
