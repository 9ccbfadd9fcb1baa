"""Rows that are decided one by one: a tree's path sums, probabilities, and the best few outcomes."""

from __future__ import annotations

import numpy as np

from ooc.model.header import ModelHeader
from ooc_ingest.base.jit import kernel


def outcome_scores(header: ModelHeader, scores: np.ndarray) -> np.ndarray:
    """[rows, outcomes] from [rows, outputs], which may be overwritten."""
    if header.tree is not None:
        _sum_paths(scores, header.tree.parent)
        return np.take(scores, header.tree.leaves, axis=1)
    return np.hstack([0.0 - scores, scores]) if header.outputs < len(header.labels) else scores


def probabilities(header: ModelHeader, scores: np.ndarray) -> np.ndarray:
    return header.loss.link(scores, header.multilabel)


def softmax(logs: np.ndarray) -> np.ndarray:
    """Each row, in place."""
    logs -= logs.max(axis=1, keepdims=True)
    np.exp(logs, out=logs)
    logs /= logs.sum(axis=1, keepdims=True)
    return logs


@kernel
def _sum_paths(scores: np.ndarray, parent: np.ndarray) -> None:
    """In preorder a parent's sum is complete before its children are reached."""
    for row in range(len(scores)):
        for node in range(len(parent)):
            if parent[node] >= 0:
                scores[row, node] += scores[row, np.uint32(parent[node])]


@kernel
def best_outcomes(scores: np.ndarray, best: np.ndarray) -> None:
    """Fill each row of `best` with the highest-scoring columns, by insertion. The earlier of two equals wins."""
    count = best.shape[1]
    for row in range(len(scores)):
        floor = 0.0
        for column in range(scores.shape[1]):
            score = scores[row, column]
            if column < count or score > floor:
                place = min(column, count - 1)
                while place > 0 and score > scores[row, best[row, place - 1]]:
                    best[row, place] = best[row, place - 1]
                    place -= 1
                best[row, place] = column
                floor = scores[row, best[row, min(column, count - 1)]]
