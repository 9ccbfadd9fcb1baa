"""Fitting a label tree's probabilities, and its threshold for label sets, on rows that its early weights never saw."""

from __future__ import annotations

from typing import Any

import numpy as np

from ooc.methods.label_tree.routing import RoutedRows
from ooc.model.nodes import Forest
from ooc.prediction.beam import DEFAULT_BEAM, ForestSearch
from ooc.prediction.beam_kernels import OFFSET
from ooc.prediction.beam_probabilities import COMPETITORS, calibrated, logit_terms

PRIOR = (1.0, 1.0, 0.0, 0.0, -OFFSET)  # In a tree of one node, a score of 0 then gives even odds.
UNCALIBRATED = {"calibration": list(PRIOR), "threshold": 0.4}  # for a store with too few rows
_MOST_REUSES, _MOST_CHANGE = 4, 0.2  # warm starts in a row, and the share by which the number of rows has changed
_PRIOR_STRENGTH = 2.0  # in rows
_LEAST_SLOPE = 0.05
_MOST_CANDIDATES = 200


def still_calibrated(earlier: dict[str, Any], settings: str, rows: int) -> dict[str, Any] | None:
    """An earlier model's fields of `calibrate`, if a warm start may keep them and so save their cost."""
    made = earlier.get("calibrated")
    if not made or made["settings"] != settings or made["reuses"] >= _MOST_REUSES:
        return None
    if abs(rows - made["rows"]) > _MOST_CHANGE * made["rows"]:
        return None
    kept = {name: earlier[name] for name in ("calibration", "threshold", "precision_at_1")}
    return kept | {"calibrated": made | {"reuses": made["reuses"] + 1}}


def calibrate(forest: Forest, rows: RoutedRows, multilabel: bool, room: int) -> dict[str, Any]:
    """The `calibration`'s coefficients, the `threshold` with the best micro-F1, and the rows' `precision_at_1`."""
    sizes = np.diff(rows.label_indptr)
    count = min(max(int(3 * sizes.mean()), 2 * COMPETITORS), _MOST_CANDIDATES) if multilabel else COMPETITORS
    labels, costs = ForestSearch(forest, room).search(rows[:3], count, DEFAULT_BEAM)
    row_numbers = np.arange(len(sizes)) << 32
    right = np.isin(row_numbers[:, None] + labels, np.repeat(row_numbers, sizes) + rows.labels) & (labels >= 0)
    weights = rows.weights.astype(np.float64) / rows.weights.mean()
    terms, found = logit_terms(costs), labels >= 0
    if multilabel:  # then each candidate competes only with "none of these"
        coefficients = _fit(terms[found, None], right[found, None], found[found, None], weights[np.nonzero(found)[0]])
    else:
        coefficients = _fit(terms, right, found, weights)
    probabilities = calibrated(costs, coefficients, multilabel)[found]
    order = np.argsort(-probabilities, kind="stable")
    given, hits = np.broadcast_to(weights[:, None], found.shape)[found][order], right[found][order]
    half_f1 = np.cumsum(given * hits) / (np.cumsum(given) + weights @ sizes)
    # With calibrated probabilities the best threshold is half the best F1, which is steadier than where it was met.
    threshold = max(float(half_f1.max()), 1e-3) if hits.any() else UNCALIBRATED["threshold"]
    precision = float(np.average(right[:, 0], weights=weights))
    return {"calibration": coefficients, "threshold": threshold, "precision_at_1": precision}


def _fit(terms: np.ndarray, right: np.ndarray, found: np.ndarray, weights: np.ndarray) -> list[float]:
    """Newton's method on the log loss of a softmax over [cases, candidates] and a logit of 0. Slopes stay positive."""
    observed = np.einsum("n,nk,nkt->t", weights, right, terms)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        odds = np.exp(np.minimum(terms @ point, 300)) * found
        total = 1 + odds.sum(axis=1)
        loss = weights @ np.log(total) - observed @ point + _PRIOR_STRENGTH / 2 * np.sum((point - PRIOR) ** 2)
        return loss, odds / total[:, None]

    point, lowest = np.array(PRIOR), np.array([_LEAST_SLOPE, 0.0, 0.0, -np.inf, -np.inf])
    loss, shares = evaluate(point)
    for _ in range(50):
        weighted = terms * shares[..., None]
        means = weighted.sum(axis=1)
        gradient = weights @ means - observed + _PRIOR_STRENGTH * (point - PRIOR)
        hessian = (weighted * weights[:, None, None]).reshape(-1, len(PRIOR)).T @ terms.reshape(-1, len(PRIOR))
        hessian += _PRIOR_STRENGTH * np.eye(len(PRIOR)) - (means.T * weights) @ means
        free, step = (point > lowest) | (gradient < 0), np.zeros(len(PRIOR))
        step[free] = np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        while (trial := evaluate(np.maximum(point - step, lowest)))[0] > loss and np.abs(step).max() > 1e-4:
            step /= 2
        point, (loss, shares) = np.maximum(point - step, lowest), trial
        if np.abs(step).max() < 1e-3:
            break
    return [round(float(value), 4) for value in point]
