"""From a model's scores to probabilities, and from a wanted precision to the probability that an answer needs.

A calibrator turns each score into a logit, and keeps the order of a row's labels. Then one label a row takes a softmax,
and a label set takes each label's sigmoid.

- A linear model's logit is piecewise linear in the score, and 0 at 0. For label sets it also has a term for the row's
  best score, and a constant. A chain has one slope, which scales the scores of whole paths.
- A label tree's search gives each label the cost -ln q, where q is the product of the probabilities on its path. The
  logit is a ln q - b ln(1 - q) - c ln(rank) + d ln(the row's best q) + e + f q: beta calibration, with two terms for
  the row's other labels, and one that levels off at both ends, as noisy labels need. Format 2 has no f. With one label
  a row, the best labels share the softmax with "none of these", whose logit is 0.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

COMPETITORS = 50  # the best labels of a row that a calibrator is fitted on
_REMEMBERED_ROWS = 10_000  # in an update, all earlier rows count as this many at most
_FAR = 1e6  # a score beyond this is as sure as one at it


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(np.minimum(-logits, 700)))


def softmax(logits: np.ndarray) -> np.ndarray:
    """Each row, in place."""
    logits -= logits.max(axis=1, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=1, keepdims=True)
    return logits


CONFIDENCES = sigmoid(np.linspace(-6, 10, 161))  # the probabilities at which a precision curve has its counts


@dataclass(frozen=True)
class Calibrator:
    """Without `coefficients`, a log loss keeps its own probabilities."""

    coefficients: tuple[float, ...] | None = None  # a slope for each piece and then the other terms, or a to f
    knots: tuple[float, ...] = ()  # the ascending scores at which the slope changes
    competitors: int = COMPETITORS  # the labels in a label tree's softmax
    equal_ranks: int = 1  # in a label tree's logit, the best labels up to this rank all count as the first
    threshold: float | None = None  # the probability that a label needs to be in a set; None for the header's score
    shift: float = 0.0  # how far that threshold's logit rises with the logarithm of a label's count
    label_counts: tuple[int, ...] = ()  # kept only with a shift
    # For each kind of answer: at each of CONFIDENCES, the held-out answers that were that sure, and the right ones.
    curves: dict[str, list[list[float]]] = field(default_factory=dict)
    rows: int = 0  # held-out rows that it was fitted on

    def to_json(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Calibrator:
        as_tuples: dict[str, Any] = {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        return cls(**(values | as_tuples))

    def linear_logits(self, scores: np.ndarray, multilabel: bool) -> np.ndarray:
        """For a linear model's scores [rows, labels]."""
        assert self.coefficients is not None
        logits = np.interp(scores, *self._line) if self.knots else self.coefficients[0] * scores
        if multilabel:
            logits += self.coefficients[-2] * scores.max(axis=1, keepdims=True) + self.coefficients[-1]
        return logits

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the piecewise linear function: scores and their logits."""
        assert self.coefficients is not None
        corners = np.array([-_FAR, *self.knots, _FAR])
        return corners, piece_terms(corners, self.knots) @ self.coefficients[: len(self.knots) + 1]

    def beam_probabilities(self, costs: np.ndarray, multilabel: bool) -> np.ndarray:
        """For a label tree's costs [rows, labels], which ascend along a row. No label, at infinite cost, gives 0."""
        assert self.coefficients is not None
        terms = beam_terms(costs, self.equal_ranks)[..., : len(self.coefficients)]
        odds = np.exp(np.minimum(terms @ np.asarray(self.coefficients), 300))
        odds[np.isinf(costs)] = 0
        if multilabel:
            return odds / (1 + odds)
        total = 1 + odds[:, : self.competitors].sum(axis=1, keepdims=True)
        if odds.shape[1] > self.competitors:  # The others have only the share of "none of these": 1 / total at most.
            others = odds[:, self.competitors :]
            so_far = np.cumsum(others, axis=1)
            others /= (1 + so_far) * (1 + so_far - others)
        return odds / total

    @cached_property
    def label_thresholds(self) -> np.ndarray:
        """The probability that each label needs. A label of the mean row's frequency needs `threshold`."""
        assert self.threshold is not None
        counts = np.maximum(self.label_counts, 1)
        logs = np.log(counts)
        logit = np.log(self.threshold / (1 - self.threshold))
        return sigmoid(logit + self.shift * (logs - np.average(logs, weights=counts)))

    def confidence_for(self, precision: float, curve: str) -> float:
        """The least probability above which held-out answers show this precision; infinite if there is none.

        The share that was right is lowered by one standard error (Wilson's bound), as new rows differ by chance.
        """
        answered, right = np.array(self.curves[curve])
        spread = np.sqrt(np.maximum(right * (answered - right), 0) / np.maximum(answered, 1e-9) + 0.25)
        enough = np.flatnonzero((right + 0.5 - spread) / (answered + 1) >= precision)
        if not len(enough):
            return np.inf
        # The rows show nothing of answers that are less sure than all of theirs, so those must be sure by themselves.
        least_seen = CONFIDENCES[np.flatnonzero(answered >= answered[enough[0]])[-1]]
        return float(max(CONFIDENCES[enough[0]], min(least_seen, precision)))

    def updated(self, newer: Calibrator) -> Calibrator:
        """The mean of this calibrator and one that was fitted on newer rows, each counted by its rows."""
        if not self.rows or not newer.rows:
            return newer if newer.rows else self
        remembered = min(self.rows, _REMEMBERED_ROWS)
        share, fading = newer.rows / (remembered + newer.rows), remembered / self.rows
        curves = {
            name: (fading * np.array(self.curves.get(name, 0.0)) + counts).round(2).tolist()
            for name, counts in newer.curves.items()
        }
        merged = replace(self, curves=curves, rows=remembered + newer.rows)
        if len(newer.label_counts) != len(self.label_counts) and newer.threshold is not None:
            merged = replace(merged, threshold=newer.threshold, shift=newer.shift, label_counts=newer.label_counts)
        if self.coefficients is None or newer.coefficients is None:
            return merged
        others = list(newer.coefficients)
        if self.knots or newer.knots:  # the newer function's slope over each of the older one's pieces
            corners = np.array([min(self.knots, default=0) - 1, *self.knots, max(self.knots, default=0) + 1])
            slopes = np.diff(np.interp(corners, *newer._line)) / np.diff(corners)
            others[: len(newer.knots) + 1] = slopes.tolist()
        mean = (1 - share) * np.array(self.coefficients) + share * np.array(others)
        return replace(merged, coefficients=tuple(mean.tolist()))


def piece_terms(scores: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
    """[..., pieces]: how much of the way from 0 to each score lies in each piece."""
    lows, highs = np.array([-np.inf, *knots]), np.array([*knots, np.inf])
    return np.clip(scores[..., None], lows, highs) - np.clip(0.0, lows, highs)


def beam_terms(costs: np.ndarray, equal_ranks: int) -> np.ndarray:
    """[rows, labels, 6]: what a label tree's coefficients multiply."""
    costs = np.clip(costs.astype(np.float64), 1e-12, 500)
    terms = np.ones((*costs.shape, 6))
    terms[..., 0], terms[..., 1] = -costs, -np.log(-np.expm1(-costs))
    ranks = np.maximum(np.arange(1, costs.shape[1] + 1) / equal_ranks, 1)
    terms[..., 2], terms[..., 3] = -np.log(ranks), -costs[:, :1]
    terms[..., 5] = np.exp(-costs)
    return terms


def default_calibrator(kind: str, has_link: bool, multilabel: bool) -> Calibrator:
    """For a model with no rows to spare. A hinge's slope is about what held-out text usually gives."""
    if kind == "label-tree":  # in a tree of one node, a score of 0 then gives even odds
        coefficients = (1.0, 1.0, 0.0, 0.0, -1.0, 0.0)
        # The rank's term suits the long tail. Among the first few labels it would make the best one too sure.
        return Calibrator(coefficients, threshold=0.4) if multilabel else Calibrator(coefficients, equal_ranks=3)
    if has_link:
        return Calibrator()
    return Calibrator((4.0, 0.0, 0.0) if multilabel else (4.0,))
