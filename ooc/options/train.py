"""The options of `ooc-train` and `ooc.train`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from ooc.registry import PENALTIES, model_names, solver_names
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.option import (
    COUNT,
    COUNT_OR_ZERO,
    NON_NEGATIVE,
    POSITIVE,
    Number,
    Option,
    check_fields,
    checked,
    flag_of,
    option,
    options_of,
)
from ooc_ingest.base.sizes import parse_size

FilePath = str | os.PathLike[str]

_FILES, _OBJECTIVE, _CHOOSING, _SOLVING = "files", "the objective", "tuning and scoring", "solving"
_OUTPUT, _TREES, _FEATURES = "what is written", "label trees", "features"
ROW_SCALES = ("tf", "tfidf", "tfdc")  # which give each row length 1
METRICS = (
    *("accuracy", "macro_f1", "micro_f1", "auc", "average_precision", "log_loss", "calibration_error"),
    *("precision_at_1", "precision_at_3", "precision_at_5", "ndcg_at_3", "ndcg_at_5", "recall_at_5"),
    *("hierarchical_f1", "tree_error", "chunk_precision", "chunk_recall", "chunk_f1"),
)
_NAMED_WEIGHT = re.compile(r"(.+?)=\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$)", re.DOTALL)
_CLASS_WEIGHT_USE = "--class-weight can't be {!r}. Use balanced, or weights from 0 up, such as A=2,B=0.5."
_FEATURE_WEIGHT_USE = "--feature-weight can't be {!r}. Give weights from 0 up, such as pairs=0.5,chars=0."
_PROBABILITY = Number(float, "a probability, from 0 to 1", lambda value: 0 <= value <= 1)
_SHARE = Number(float, "a share between 0 and 1, such as 0.1", lambda value: 0 < value < 1)
_SEED = Number(int, "a whole number from 0 up to 2^32 - 1", lambda value: 0 <= value < 1 << 32)


def _models() -> list[str]:
    return ["auto", *model_names()]


def _solvers() -> list[str]:
    return ["auto", *solver_names()]


@dataclass(frozen=True)
class TrainOptions:
    """Make one with `of`, which also takes each penalty by its name."""

    auto: bool = option(False, _CHOOSING, "choose what isn't given, on held-out rows (default: if no penalty is named)")
    warm_start: FilePath | None = option(
        None, _FILES, "start from its weights; it may be the output, even before that exists", "MODEL"
    )
    update: bool = option(False, _FILES, "bring the model at -o up to date, at a cost that follows the change")
    force: bool = option(False, _FILES, "publish a model that the comparison with the old one refused")
    trace: FilePath | None = option(None, _FILES, "write a JSON line for each iteration", "FILE")
    report: FilePath | None = option(None, _FILES, "write a self-contained page on the run and the model", "FILE.html")
    suspects: FilePath | None = option(None, _FILES, "write the training rows whose labels look wrong", "FILE.csv")
    scratch: FilePath | None = option(None, _FILES, "where temporary files go (default: beside the model)", "DIR")
    model: str = option(
        "auto", _OBJECTIVE, "default: auto, from the store. hinge is the squared hinge", choices=_models
    )
    scale: str | None = option(
        None,
        _OBJECTIVE,
        "the penalty is on the scaled values' weights (with a named penalty, default: none)",
        choices=("none", "maxabs", "standard", "idf", *ROW_SCALES),
    )
    bias: bool = option(False, _OBJECTIVE, "add a constant feature after scaling", rivals="constant")
    intercept: bool = option(False, _OBJECTIVE, "the same, but with unpenalised weights", rivals="constant")
    min_count: int | None = option(None, _FEATURES, "use only the features that N rows have", "N", COUNT)
    feature_weight: Any = option(None, _FEATURES, "weigh families of features, such as pairs=0.5,chars=0", "WEIGHTS")
    bins: int | None = option(None, _FEATURES, "add N quantile bins of each column of numbers", "N", COUNT_OR_ZERO)
    cross: Any = option(None, _FEATURES, "add a feature for each pair of two columns' values", "A,B", repeats=True)
    class_weight: Any = option(None, _OBJECTIVE, "balanced, or weights by label, such as A=2,B=0.5", "WEIGHTS")
    prune: float | None = option(None, _OUTPUT, "write only the scaled weights above T in size", "T", NON_NEGATIVE)
    max_size: Any = option(None, _OUTPUT, "prune the model until its file is no larger, such as 10MB", "SIZE")
    threshold: float | None = option(
        None, _OUTPUT, "for sets of labels: give those with a probability of at least P", "P", _PROBABILITY
    )
    trees: int | None = option(None, _TREES, "average N trees (with a named penalty, default: 1)", "N", COUNT)
    tree_from: str | None = option(
        None, _TREES, "default: the taxonomy, if the store has one", choices=("taxonomy", "clusters")
    )
    path: int | None = option(
        None, _CHOOSING, "try N penalties, from the largest useful one down to the one named", "N", COUNT
    )
    valid: Any = option(None, _CHOOSING, "labelled data to score on", "INPUT", repeats=True, rivals="valid")
    valid_fraction: float | None = option(
        None, _CHOOSING, "hold this share of the store out of training, to score on", "F", _SHARE, rivals="valid"
    )
    refit: bool = option(False, _CHOOSING, "score on --valid-fraction, but fit the model on every row")
    metric: str | None = option(
        None, _CHOOSING, "the score of ooc-eval to tune and judge by (default: one that suits the data)", "NAME"
    )
    min_score: float | None = option(
        None, _CHOOSING, "exit 3 and keep the old model if the metric is worse than X", "X", NON_NEGATIVE
    )
    solver: str = option("auto", _SOLVING, "default: auto", choices=_solvers)
    tol: float = option(1e-4, _SOLVING, "aim to be within T, relative, of the optimum (default: 1e-4)", "T", POSITIVE)
    gap: float | None = option(None, _SOLVING, "go on until the certified relative gap is at most G", "G", POSITIVE)
    max_iter: int | None = option(None, _SOLVING, "stop each solve after N iterations", "N", COUNT)
    max_time: float | None = option(None, _SOLVING, "stop after this long, with the best model", "SECONDS", POSITIVE)
    checkpoint_every: float | None = option(
        None, _SOLVING, "how often to save (default: every 2 to 60 s)", "SECONDS", NON_NEGATIVE
    )
    seed: int = option(0, _SOLVING, "seeds the solvers' random orders (default: 0)", "N", _SEED)
    workers: int | None = option(None, _SOLVING, "run on N local dask processes", "N", COUNT, rivals="cluster")
    scheduler: str | None = option(
        None, _SOLVING, "run on a dask cluster that shares the store's file system", "ADDRESS", rivals="cluster"
    )
    strengths: dict[str, float] = field(default_factory=dict)  # of the penalties that were named
    late_fraction: float = 0.0  # a method that can adds the rows whose draw is below this last; see Solution.early
    fold: tuple[float, float] = (0.0, 0.0)  # rows whose draw is in this range are not trained on
    named: frozenset[str] = field(default=frozenset(), compare=False)  # all that were

    @classmethod
    def of(cls, **given: Any) -> TrainOptions:
        """With no penalty and no `path`, `auto` is on unless it is given."""
        declared = train_options()
        penalties = {name: checked(name, declared[name], given.pop(name, None)) for name in PENALTIES.names()}
        strengths = {name: value for name, value in penalties.items() if value is not None}
        if given.get("auto") is None:
            given["auto"] = not strengths and given.get("path") is None
        return cls(**given, named=frozenset(given), strengths=strengths)

    def __post_init__(self) -> None:
        check_fields(self)
        if self.class_weight not in (None, "balanced"):
            object.__setattr__(self, "class_weight", _named_weights(self.class_weight, _CLASS_WEIGHT_USE))
        if self.feature_weight is not None:
            object.__setattr__(self, "feature_weight", _named_weights(self.feature_weight, _FEATURE_WEIGHT_USE))
        if self.cross is not None:
            object.__setattr__(self, "cross", _column_pairs(self.cross))
        if self.max_size is not None:
            object.__setattr__(self, "max_size", parse_size(self.max_size))
        if self.metric is not None and self.metric not in METRICS:
            raise UsageError(f"--metric can't be {self.metric!r}. Choose from {', '.join(METRICS)}.")
        if self.bias and self.intercept:
            raise UsageError("--bias and --intercept both add a constant feature. Give one of them.")
        if self.refit and self.valid_fraction is None and not self.auto:
            raise UsageError("--refit trains on the rows that --valid-fraction held out. Add that, or leave it out.")
        if self.auto and self.path:
            raise UsageError("--auto and --path both choose the penalty. Give one of them.")
        if self.valid is not None and self.valid_fraction is not None:
            raise UsageError("--valid and --valid-fraction both name the validation data. Give one of them.")
        if self.workers is not None and self.scheduler is not None:
            raise UsageError("--workers starts a cluster and --scheduler uses one that exists. Give one of them.")
        for flag, value in (("--path", self.path), ("--min-score", self.min_score), ("--metric", self.metric)):
            if value is not None and not (self.validates or self.auto):
                raise UsageError(f"{flag} needs data to score on. Add --valid FILE or --valid-fraction 0.1.")
        if self.path and not any(self.penalty.values()):
            raise UsageError("--path scales the penalty, and that is 0. Name the smallest to try, such as --l1 0.1.")

    @property
    def validates(self) -> bool:
        return self.valid is not None or self.valid_fraction is not None

    @property
    def constant(self) -> str | None:
        return "intercept" if self.intercept else "bias" if self.bias else None

    @property
    def penalty(self) -> dict[str, float]:
        """Each term's strength. Those not named are 0; with none named, l1 is 1."""
        return dict.fromkeys(PENALTIES.names(), 0.0) | (self.strengths or {"l1": 1.0})

    def deciding(self) -> dict[str, Any]:
        """The options, besides the penalty and the data, on which the weights depend."""
        names: tuple[str, ...] = (
            "class_weight",
            "tol",
            "gap",
            "max_iter",
            "max_time",
            "path",
            "valid_fraction",
            "seed",
        )
        names += ("constant", "prune", "trees", "tree_from", "refit", "min_count", "feature_weight", "bins", "cross")
        return {name: getattr(self, name) for name in names} | {"scale": self.scale or "none"}


def _column_pairs(given: Any) -> tuple[tuple[str, str], ...]:
    """From text such as A,B, or from a list of such texts or of pairs."""
    pairs = []
    for item in [given] if isinstance(given, str) else given:
        names = [str(name).strip() for name in (item.split(",") if isinstance(item, str) else item)]
        if len(names) != 2 or names[0] == names[1]:
            raise UsageError(f"--cross can't be {item!r}. Name two different columns, such as --cross city,device.")
        pairs.append((min(names), max(names)))
    return tuple(sorted(set(pairs)))


def _named_weights(given: Any, problem: str) -> dict[Any, float]:
    """From a mapping, or from text such as A=2,B=0.5. A label may hold commas."""
    if isinstance(given, str) and not _NAMED_WEIGHT.sub("", given):
        given = {label.strip(): float(weight) for label, weight in _NAMED_WEIGHT.findall(given)}
    if not (isinstance(given, Mapping) and given and all(map(NON_NEGATIVE.holds, given.values()))):
        raise UsageError(problem.format(given))
    return {label if isinstance(label, str) else str(label): float(weight) for label, weight in given.items()}


def train_options() -> dict[str, Option]:
    penalties = {
        name: Option(None, _OBJECTIVE, PENALTIES.summary(name), "X", NON_NEGATIVE) for name in PENALTIES.names()
    }
    return options_of(TrainOptions) | penalties


def flags_of(options: TrainOptions, names: Iterable[str]) -> list[str]:
    """Those of these options that are set, as the words of a command line."""
    words = []
    for name in names:
        for key, value in options.strengths.items() if name == "strengths" else [(name, getattr(options, name))]:
            if key == "cross":
                words += [word for pair in options.cross or () for word in ("--cross", ",".join(pair))]
                continue
            if isinstance(value, dict):
                value = ",".join(f"{label}={weight!r}" for label, weight in value.items())
            if isinstance(value, float):  # without an exponent, since argparse would take -1e-05 for a flag
                value = format(Decimal(repr(value)).normalize(), "f")
            if value is not None and value is not False:
                words += [flag_of(key)] if value is True else [flag_of(key), str(value)]
    return words


def penalty_flags(penalty: dict[str, float]) -> str:
    """A penalty as it is written on the command line."""
    return " ".join(f"--{name} {strength:.4g}" for name, strength in penalty.items() if strength) or "--l1 0"
