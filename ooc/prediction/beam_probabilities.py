"""From the product q of the probabilities along a path to a calibrated probability.

A label's logit is a ln q - b ln(1 - q) - c ln(rank) + d ln(the row's best q) + e. That is beta calibration, with two
terms for the row's other labels; a, b and c aren't negative, so it keeps their order. With several labels a row, the
probability is the logit's sigmoid. With one, the best labels share a softmax with "none of these", whose logit is 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

COMPETITORS = 10  # the labels in that softmax, however many are asked for


def logit_terms(costs: np.ndarray) -> np.ndarray:
    """[rows, labels, 5]: what the coefficients multiply, from costs of -ln q that ascend along a row."""
    costs = np.clip(costs.astype(np.float64), 1e-12, 500)
    terms = np.ones((*costs.shape, 5))
    terms[..., 0], terms[..., 1] = -costs, -np.log(-np.expm1(-costs))
    terms[..., 2], terms[..., 3] = -np.log(np.arange(1, costs.shape[1] + 1)), -costs[:, :1]
    return terms


def calibrated(costs: np.ndarray, coefficients: Sequence[float], multilabel: bool) -> np.ndarray:
    """Probabilities for costs [rows, labels] that ascend along a row. An infinite cost, for no label, gives 0."""
    odds = np.exp(np.minimum(logit_terms(costs) @ np.asarray(coefficients), 300))
    odds[np.isinf(costs)] = 0
    if multilabel:
        return odds / (1 + odds)
    total = 1 + odds[:, :COMPETITORS].sum(axis=1, keepdims=True)
    if odds.shape[1] > COMPETITORS:  # The others have only the share of "none of these": 1 / total at most.
        others = odds[:, COMPETITORS:]
        so_far = np.cumsum(others, axis=1)
        others /= (1 + so_far) * (1 + so_far - others)
    return odds / total
