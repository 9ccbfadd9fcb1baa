"""The options that a run will fit with, and what is known of them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ooc.options.train import TrainOptions
from ooc.training.scoring import Scorer


@dataclass(frozen=True)
class Choice:
    options: TrainOptions
    scorer: Scorer
    deadline: float | None = None  # under --auto, --max-time covers the whole run
    flags: list[str] | None = None  # under --auto, all that the model depends on
    trials: list[dict[str, Any]] | None = None
    stand_in: Path | None = None  # a model with these options that has not seen the scorer's rows
