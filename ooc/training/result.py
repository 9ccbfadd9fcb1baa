"""What a training run found."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from ooc_ingest.base.errors import QualityError


@dataclass(frozen=True)
class Fit:
    """One penalty's solve. A run without --path has one."""

    penalty: dict[str, float]
    objective: float
    lower_bound: float
    gap: float
    converged: bool
    stop_reason: str
    nonzeros: int
    features_kept: int
    working_columns: int
    is_estimate: bool = False  # the objective and its bound come from a sample of the rows
    threshold: float = 0.0
    score: float | None = None  # on a path, the metric on the validation data
    merit: float = 0.0  # the score, with its sign set so that higher is better


def best_step(fits: list[Fit]) -> int:
    """The fit with the best score; of equals the first, which has the largest penalty."""
    return max(range(len(fits)), key=lambda step: fits[step].merit)


@dataclass(frozen=True)
class TrainResult:
    """The fields are the keys of `ooc-train --json`. The counts of work are this run's, over all its penalties."""

    model: str  # the path
    published: bool  # False if it was refused
    kind: str
    solver: str
    penalty: dict[str, float]
    objective: float
    lower_bound: float
    gap: float
    converged: bool
    parameters: int
    nonzeros: int
    features: int
    features_kept: int
    working_columns: int
    epochs: int
    iterations: int
    evaluations: int
    bytes_read: int
    resumed: bool
    warm_started: bool
    metric: str | None
    score: float | None
    path: list[dict[str, Any]]  # with --path: each penalty, objective, nonzeros, features_kept, score and kept
    seconds: float
    peak_memory_bytes: int
    chosen: list[str] | None = None  # with --auto: the flags that alone give the same model
    trials: list[dict[str, Any]] | None = None  # with --auto: each candidate's flags, score, seconds and kept
    gap_is_estimate: bool = False  # from a sample of the rows, and not certified
    refused: str | None = None  # why it was not published
    updated: bool = False  # with --update: it went on from the old model, and was not trained afresh
    previous_score: float | None = None  # under the gate: the old model's
    score_error: float | None = None  # the standard error of an accuracy on held-out rows
    score_is_running_mean: bool = False  # over recent new rows, as --update keeps it

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


class Refusal(NamedTuple):
    reason: str  # a clause, with no full stop
    remedy: str


class ModelRefused(QualityError):
    """The new model was not good enough to publish. `result` describes it."""

    def __init__(self, message: str, result: TrainResult) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return self.args[0]
