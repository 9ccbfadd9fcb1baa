"""The one judge: every solver's weights get their objective from this numpy and scipy code, in float64."""

from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from ooc_ingest.base.keys import TRANSITION
from tools.bench.problem import OWN_LEAF, Problem

BLOCK_SCORES = 1 << 22
EXP_RANGE = 300
Weights: TypeAlias = np.ndarray | sp.csr_array


def objective(problem: Problem, weights: Weights) -> float:
    if weights.shape != problem.shape:
        raise ValueError(f"weights of shape {weights.shape} for a problem of shape {problem.shape}")
    if isinstance(weights, np.ndarray):
        weights = weights.astype(np.float64, copy=False)
        if np.count_nonzero(weights) < weights.size // 20:
            weights = sp.csr_array(weights)
    squares = (weights * weights).sum(axis=1)
    penalty = problem.l1 * abs(weights).sum() + problem.l2 / 2 * squares.sum() + problem.group * np.sqrt(squares).sum()
    return float(penalty + (_chain_loss if problem.kind == "chain" else _row_loss)(problem, weights))


def _dense(matrix: Weights) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _row_loss(problem: Problem, weights: Weights) -> float:
    total, step = 0.0, max(1, BLOCK_SCORES // len(problem.outputs))
    for first in range(0, len(problem.targets), step):
        scores = _dense(problem.rows[first : first + step] @ weights)
        targets = problem.targets[first : first + step]
        if problem.kind == "logistic":
            total += np.logaddexp(0, np.where(targets == 1, -1, 1) * scores[:, 0]).sum()
            continue
        scores = np.ascontiguousarray(scores.T)
        for node, above in enumerate(problem.parent):
            if above >= 0:
                scores[node] += scores[above]
        truth = scores[targets, np.arange(len(targets))]
        if problem.kind == "hinge":  # The true label's own term is 1, and is taken out again.
            total += (np.maximum(1 - truth + scores, 0) ** 2).sum() - len(targets)
        else:
            total += (logsumexp(scores[problem.leaves], axis=0) - truth).sum()
    return total


def _log_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """log(exp(left) @ exp(right)). The quick way needs exp(right) not to underflow."""
    if np.ptp(right) > EXP_RANGE:
        return logsumexp(left[:, :, None] + right, axis=1)
    top = left.max(axis=1, keepdims=True)
    return np.log(np.exp(left - top) @ np.exp(right - right.max())) + top + right.max()


def _chain_loss(problem: Problem, weights: Weights) -> float:
    """The forward recursion in logarithms, all sequences a step at a time."""
    scores = _dense(problem.rows @ weights[: len(problem.features)])
    transitions, targets = _dense(weights[len(problem.features) :]), problem.targets
    firsts, lengths = problem.starts[:-1], np.diff(problem.starts)
    later = np.setdiff1d(np.arange(len(targets)), firsts)
    truth = scores[np.arange(len(targets)), targets].sum() + transitions[targets[later - 1], targets[later]].sum()
    forward = scores[firsts]
    for step in range(1, lengths.max()):
        going = lengths > step
        forward[going] = _log_product(forward[going], transitions) + scores[firsts[going] + step]
    return logsumexp(forward, axis=1).sum() - truth


def weights_of_model(problem: Problem, path: Path) -> sp.csr_array:
    """An ooc model's weights in the problem's numbering and scaling, matched by feature and label name."""
    from ooc.model.saved import load_model

    model = load_model(path)
    header = model.header
    if header.tree:
        names = [name + OWN_LEAF * bool(own) for name, own in zip(header.tree.names, header.tree.own, strict=True)]
    else:
        names = header.labels[-header.outputs :]
    output_of = {name: output for output, name in enumerate(problem.outputs)}
    row_of = {name: row for row, name in enumerate(problem.features)}
    outputs = np.array([output_of[name] for name in names])
    rows, columns, values = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
    for block in model.blocks():
        features = np.searchsorted(block.keys, np.uint64(TRANSITION))
        named = model.names(block.keys[:features])
        places = [row_of[named[index]] for index in range(features)]
        places += [len(row_of) + outputs[int(key) - TRANSITION] for key in block.keys[features:]]
        rows.append(np.repeat(np.array(places, np.int64), np.diff(block.indptr)))
        columns.append(outputs[block.outputs])
        values.append(block.values if problem.scale is None else block.values / problem.scale[rows[-1]])
    return sp.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), problem.shape)
