"""The gate: the checks that keep a bad night's data or training from replacing a good model.

Each allows for chance by the size of its sample, so that a good night is not refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc.model.header import ModelHeader
from ooc.prediction.request import has_two_classes
from ooc.training.nightly.new_rows import Sample
from ooc.training.nightly.record import OldLabels
from ooc.training.result import Refusal
from ooc_ingest.pipeline.editing import LOST_LABELS_SHARE, listed

FEWEST_ROWS = 10
_ERRORS = 4  # standard errors that a score must fall by
_LOST_SKILL = 0.4  # of the old model's lead over guessing, that the new rows must lose
_LEAST_DISAGREEMENT, _LEAST_DECLINE = 0.1, 0.02
_LABEL_VARIANCE = 0.03  # of a model's accuracy from one label to another
_ABSENT_ROWS = 20  # that a label should have had among the new rows, for its absence not to be chance
_RENAMED_ANSWERS = 0.5  # of the old model's for a new label's rows, that name the labels which have stopped
_FORCE = "--force publishes it anyway."


class Expected(NamedTuple):
    """A model's score on rows that it has not seen, and how many rows that estimate rests on."""

    score: float
    rows: float


def gate_metric(header: ModelHeader) -> str:
    """A score that a small sample estimates without bias, and that a rare class can't hide from."""
    if header.multilabel:
        return "precision_at_1"
    return "auc" if has_two_classes(header) else "accuracy"


def guessing_score(metric: str, label_rows: np.ndarray, rows: float) -> float:
    """The best score of a model that gives every row the same answer."""
    return 0.5 if metric == "auc" else float(label_rows.max(initial=0)) / max(rows, 1)


def effective_rows(metric: str, sample: Sample) -> float:
    """An AUC is only as sure as its rarer class allows."""
    if metric != "auc":
        return sample.independent_rows
    return min(sample.independent_rows, sample.label_rows.sum() - sample.label_rows.max())


def _variance(score: float, rows: float) -> float:
    return max(score * (1 - score), 0.1) / rows


def _concentration(label_rows: np.ndarray) -> float:
    """The chance that two of the rows have the same label."""
    return float(np.sum((label_rows / max(label_rows.sum(), 1)) ** 2))


def narrowness(sample: Sample, label_rows: np.ndarray) -> float:
    """From 0 if the sample's labels are as mixed as the model's own, to nearly 1 if it has one of many."""
    rows = sample.batches.rows
    labels_a_row = max(float(sample.label_rows.sum()) / rows, 1.0)
    # Two rows with sets of labels have that many chances to share one. A row's match with itself counts only once.
    excess = (_concentration(sample.label_rows) - _concentration(label_rows)) * labels_a_row**2
    return float(np.clip(excess - (labels_a_row - 1) / rows, 0.0, 1.0))


def lost_labels(labels: OldLabels) -> Refusal | None:
    lost = labels.lost()
    share = sum(lost.values()) / max(labels.rows.sum(), 1)
    if share < LOST_LABELS_SHARE:
        return None
    return Refusal(
        reason=f"the store has lost {len(lost):,} of the old model's {len(labels.rows):,} labels, which had "
        f"{share:.0%} of its rows: {listed(list(lost))}",
        remedy=f"Check that the last export was complete, and ingest a whole one. If the loss is meant, {_FORCE}",
    )


def renamed_labels(
    names: list[str], learnt: np.ndarray, incoming: np.ndarray, answers: Callable[[np.ndarray], np.ndarray]
) -> Refusal | None:
    """Whether common labels have stopped coming, and new ones have taken about their share, with rows like theirs.

    `learnt` and `incoming` count each label's rows in the old model's data and in what has come since. `answers` is
    given a mask of labels, and counts the old model's answers for the new rows that have them.
    """
    shares = learnt / max(learnt.sum(), 1)
    stopped = (incoming == 0) & (shares * incoming.sum() >= _ABSENT_ROWS)
    begun = (learnt == 0) & (incoming >= _ABSENT_ROWS / 2)
    before, now = shares[stopped].sum(), incoming[begun].sum() / max(incoming.sum(), 1)
    others_go_on = shares[incoming > 0].sum() >= 0.5
    if before < LOST_LABELS_SHARE or not others_go_on or not before / 2 <= now <= 2 * before:
        return None
    answered = answers(begun)
    if answered[stopped].sum() < _RENAMED_ANSWERS * answered.sum():
        return None
    old, new = (listed([names[label] for label in np.flatnonzero(which)]) for which in (stopped, begun))
    return Refusal(
        reason=f"labels seem to have been renamed: no new row has {old}, which had {before:.0%} of the old rows, "
        f"and {now:.0%} of the new rows have {new}, which no old row has",
        remedy=f"Rename the stored rows with ooc-ingest --relabel. If these are different labels, {_FORCE}",
    )


def disagreement(
    metric: str, score: float, expected: Expected, guessing: float, sample: Sample, label_rows: np.ndarray
) -> str | None:
    """Why the old model's `score` on a sample of new rows shows them to be wrong, or None.

    `expected` is its score on good new rows, and `label_rows` counts the labels that it was trained on.
    """
    rows = effective_rows(metric, sample)
    if rows < (FEWEST_ROWS / 2 if metric == "auc" else FEWEST_ROWS):
        return None
    variance = _variance(expected.score, rows) + _variance(expected.score, expected.rows)
    if metric != "auc":  # A night that brings only a few labels may bring only hard ones.
        variance += _LABEL_VARIANCE * narrowness(sample, label_rows)
    allowed = max(_LEAST_DISAGREEMENT, _LOST_SKILL * (expected.score - guessing), _ERRORS * math.sqrt(variance))
    if expected.score - score < allowed:
        return None
    total = sample.batches.rows
    reason = f"the old model's {metric} on {total:,} of them is {score:.2f}, where {expected.score:.2f} was expected"
    if 4 * sample.empty_rows >= total:
        reason += f", and {sample.empty_rows:,} of those have no features, as if their text were empty"
    return reason


def decline(metric: str, old: float | None, new: float | None, rows: float, which_rows: str) -> Refusal | None:
    """Whether the new model's score is clearly below the old one's on the same rows."""
    # The two are mostly right or wrong together, so their difference varies less than either score.
    if old is None or new is None or rows < FEWEST_ROWS:
        return None
    if old - new < max(_LEAST_DECLINE, (_ERRORS - 0.5) * math.sqrt(_variance(old, rows))):
        return None
    return Refusal(
        reason=f"the new model's {metric} is {new:.4f} and the old model's {old:.4f}, on {which_rows}",
        remedy=f"Check the options, and the data that has come since. If the change is meant, {_FORCE}",
    )
