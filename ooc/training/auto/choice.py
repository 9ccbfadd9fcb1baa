"""The options that a run will fit with, and the flags that name them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ooc.options.train import TrainOptions, flags_of
from ooc.training.scoring import Scorer

FEATURE_CHOICES = ("min_count", "feature_weight", "bins", "cross")
CHOICES = ("model", "scale", "bias", "intercept", "strengths", *FEATURE_CHOICES, "prune", "trees", "tree_from")
_KEPT = ("threshold", "max_size", "class_weight", "solver", "tol", "gap", "max_iter", "seed", "valid_fraction", "refit")


@dataclass(frozen=True)
class Choice:
    options: TrainOptions
    scorer: Scorer
    deadline: float | None = None  # under --auto, --max-time covers the whole run
    is_tuned: bool = False  # by --auto, tonight or for an earlier model
    trials: list[dict[str, Any]] | None = None
    stand_in: Path | None = None  # a model with these options that has seen every row but the scorer's


def chosen_flags(options: TrainOptions) -> list[str]:
    """All that the model depends on."""
    changed = [name for name in _KEPT if getattr(options, name) != getattr(TrainOptions, name)]
    return flags_of(options, [*CHOICES, *changed])
