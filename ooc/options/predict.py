"""The options of `ooc-predict`, `ooc-eval` and a Model's methods."""

from dataclasses import dataclass

from ooc_ingest.base.option import COUNT_OR_ZERO, check_fields, option
from ooc_ingest.features.recipe import DECIMALS, FORMATS

_READING, _DECIDING, _SHOWING = "reading, where it differs from the training data", "deciding", "output"


@dataclass(frozen=True)
class ModelOptions:
    format: str | None = option(None, _READING, ", ".join(FORMATS), "NAME", choices=FORMATS)
    encoding: str | None = option(None, _READING, "the input's encoding", "NAME")
    decimal: str | None = option(None, _READING, "a table's decimal mark", choices=DECIMALS)
    legal_tags: bool = option(False, _DECIDING, "decode only paths in which an I-X follows B-X or I-X")

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class PredictOptions(ModelOptions):
    top: int = option(0, _SHOWING, "add the K best labels, or a chain's K best paths", "K", COUNT_OR_ZERO)
    marginals: bool = option(False, _SHOWING, "add each item's probability of every label")
    echo: bool = option(False, _SHOWING, "print each input row, with the prediction as a further column")


@dataclass(frozen=True)
class EvalOptions(ModelOptions):
    skip_bad: int = option(0, _SHOWING, "skip and report up to N unreadable rows", "N", COUNT_OR_ZERO)
