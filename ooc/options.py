"""What a training run is asked to do. It imports no numpy, so that `ooc-train --help` can use it."""

from __future__ import annotations

import math
import numbers
import os
from dataclasses import dataclass
from typing import Any

from ooc_ingest.base.errors import UsageError

MODELS = ("auto", "chain", "tree", "softmax", "logistic", "hinge", "ovr-hinge")
SOLVERS = ("auto", "prox-qn", "newton-cg", "bcd", "bcd-random")
SCALES = ("none", "maxabs", "idf")
PENALTIES = ("l1", "l2", "group", "linf")

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class TrainOptions:
    """The flags of `ooc-train`, under the same names."""

    model: str = "auto"
    l1: float | None = None
    l2: float | None = None
    group: float | None = None
    linf: float | None = None
    scale: str = "none"
    class_weight: str | None = None
    solver: str = "auto"
    tol: float = 1e-4
    gap: float | None = None
    max_iter: int | None = None
    max_time: float | None = None
    warm_start: FilePath | None = None
    path: int | None = None
    valid: Any = None  # what `expand_inputs` takes
    valid_fraction: float | None = None
    min_score: float | None = None
    scheduler: str | None = None
    workers: int | None = None
    trace: FilePath | None = None
    report: FilePath | None = None
    scratch: FilePath | None = None
    checkpoint_every: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in (("model", MODELS), ("solver", SOLVERS), ("scale", SCALES)):
            if getattr(self, name) not in choices:
                raise UsageError(f"--{name} can't be {getattr(self, name)!r}. Choose from {', '.join(choices)}.")
        if self.class_weight not in (None, "balanced"):
            raise UsageError(f"--class-weight can't be {self.class_weight!r}. Use balanced, or leave it out.")
        self._check_numbers()
        self._check_pairings()

    def _check_numbers(self) -> None:
        for names, kind, wanted, allowed in (
            ((*PENALTIES, "checkpoint_every"), float, "a number from 0 up", lambda value: value >= 0),
            (("tol", "gap", "max_time"), float, "a number above 0", lambda value: value > 0),
            (("max_iter", "path", "workers"), int, "a whole number from 1 up", lambda value: value > 0),
            (("seed",), int, "a whole number from 0 up to 2^32 - 1", lambda value: 0 <= value < 1 << 32),
            (("valid_fraction",), float, "a share between 0 and 1, such as 0.1", lambda value: 0 < value < 1),
            (("min_score",), float, "a score from 0 up, such as 0.85", lambda value: value >= 0),
        ):
            for name in names:
                value = getattr(self, name)
                if value is None and name not in ("tol", "seed"):
                    continue
                is_number = isinstance(value, numbers.Integral if kind is int else numbers.Real)
                if not (is_number and -math.inf < value < math.inf and allowed(value)):
                    raise UsageError(f"--{name.replace('_', '-')} can't be {value!r}. Give {wanted}.")
                object.__setattr__(self, name, kind(value))  # numpy's scalars are not JSON

    def _check_pairings(self) -> None:
        if self.valid is not None and self.valid_fraction is not None:
            raise UsageError("--valid and --valid-fraction both name the validation data. Give one of them.")
        if self.workers is not None and self.scheduler is not None:
            raise UsageError("--workers starts a cluster and --scheduler uses one that exists. Give one of them.")
        for flag, value in (("--path", self.path), ("--min-score", self.min_score)):
            if value is not None and not self.validates:
                raise UsageError(f"{flag} needs data to score on. Add --valid FILE or --valid-fraction 0.1.")
        if self.path and not any(self.penalty.values()):
            raise UsageError("--path scales the penalty, and that is 0. Name the smallest to try, such as --l1 0.1.")

    @property
    def validates(self) -> bool:
        return self.valid is not None or self.valid_fraction is not None

    @property
    def names_penalty(self) -> bool:
        return any(getattr(self, name) is not None for name in PENALTIES)

    @property
    def penalty(self) -> dict[str, float]:
        """Each term's strength. Those not named are 0; with none named, l1 is 1."""
        strengths = {name: getattr(self, name) or 0.0 for name in PENALTIES}
        return strengths if self.names_penalty else strengths | {"l1": 1.0}

    def deciding(self) -> dict[str, Any]:
        """The options, besides the penalty and the data, on which the weights depend."""
        names = ("scale", "class_weight", "tol", "gap", "max_iter", "max_time", "path", "valid_fraction", "seed")
        return {name: getattr(self, name) for name in names}


def penalty_flags(penalty: dict[str, float]) -> str:
    """A penalty as it is written on the command line."""
    return " ".join(f"--{name} {strength:.4g}" for name, strength in penalty.items() if strength) or "--l1 0"
