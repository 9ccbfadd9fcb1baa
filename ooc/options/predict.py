"""The options of `ooc-predict`, `ooc-eval` and a Model's methods."""

from dataclasses import dataclass

from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.option import COUNT, COUNT_OR_ZERO, Number, check_fields, option
from ooc_ingest.features.recipe import DECIMALS, FORMATS

_READING, _DECIDING, _SHOWING = "reading, where it differs from the training data", "deciding", "output"
_ANY = Number(float, "a number", lambda value: True)
_SHARE = Number(float, "a share above 0 and below 1, such as 0.95", lambda value: 0 < value < 1)


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """What both commands take. Options compare by identity, which is quick to look up for each row of a service."""

    format: str | None = option(None, _READING, ", ".join(FORMATS), "NAME", choices=FORMATS)
    encoding: str | None = option(None, _READING, "the input's encoding", "NAME")
    decimal: str | None = option(None, _READING, "a table's decimal mark", choices=DECIMALS)
    precision: float | None = option(
        None, _DECIDING, "answer only where held-out rows show that this share is right", "P", _SHARE, rivals="cut"
    )
    back_off: bool = option(False, _DECIDING, "with --precision and a taxonomy: else give an ancestor that is sure")
    threshold: float | None = option(
        None, _DECIDING, "the least probability of a label in a set, or of the second of two", "P", _ANY, rivals="cut"
    )
    at_least: int | None = option(
        None,
        _DECIDING,
        "never fewer than N labels in a set (default: 1 if every training row had one)",
        "N",
        COUNT_OR_ZERO,
    )
    beam: int | None = option(None, _DECIDING, "a label tree's nodes kept at each level (default: 10)", "N", COUNT)
    legal_tags: bool = option(
        False,
        _DECIDING,
        "decode only paths in the training data's tag scheme (the default, if it has one)",
        rivals="tags",
    )
    no_legal_tags: bool = option(False, _DECIDING, "decode any path of tags", rivals="tags")

    def __post_init__(self) -> None:
        check_fields(self)
        if self.legal_tags and self.no_legal_tags:
            raise UsageError("--legal-tags and --no-legal-tags are opposites. Use one of them.")


@dataclass(frozen=True, eq=False)
class PredictOptions(ModelOptions):
    fixed_tags: bool = option(False, _DECIDING, "keep the tags that the input has, and decode those written ? or _")
    id: str | None = option(
        None, _SHOWING, "start each line with this column; tag is VW's tag (default: as at ingest)", "COL"
    )
    top: int = option(0, _SHOWING, "add the K best labels, or a chain's K best paths", "K", COUNT_OR_ZERO)
    marginals: bool = option(False, _SHOWING, "add each item's probability of every label")
    explain: int = option(0, _SHOWING, "add the K features that add most to the answer's score", "K", COUNT_OR_ZERO)
    echo: bool = option(False, _SHOWING, "print each input row, with the prediction as a further column")
    spans: bool = option(False, _SHOWING, "for a chain: give chunks, as start, end, label, text and probability")
    output: str | None = option(None, _SHOWING, "write a table: .csv, .tsv, .jsonl or .parquet", "FILE")
    keep: tuple[str, ...] = option((), _SHOWING, "copy an input column to that table", "COL", repeats=True)
    scores: bool = False  # keep every label's score, for a caller in Python
    probabilities: bool = False  # keep the probability of each label that is given

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "keep", (self.keep,) if isinstance(self.keep, str) else tuple(self.keep))
        if self.keep and self.output is None:
            raise UsageError("--keep copies a column to the table that -o writes. Add -o FILE.")
        if self.echo and self.output is not None:
            raise UsageError("--echo prints whole rows, and -o writes a table. Use --keep COL for each column.")


@dataclass(frozen=True, eq=False)
class EvalOptions(ModelOptions):
    top: int = option(0, _SHOWING, "add precision, recall and nDCG among the K best labels", "K", COUNT_OR_ZERO)
    skip_bad: int = option(0, _SHOWING, "skip and report up to N unreadable rows", "N", COUNT_OR_ZERO)
