"""What a caller's options mean for a model, and whether it can meet them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ooc.model.header import ModelHeader
from ooc.options.predict import PredictOptions
from ooc.prediction.tags import NO_SCHEME
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.reading import Reading


def check_request(header: ModelHeader, request: PredictOptions) -> None:
    kind = header.kind
    if request.marginals and not header.has_probabilities:
        raise UsageError(
            f"This {kind} model is from an older ooc, and has scores but no probabilities. Train it again, or use "
            "--top K for its scores."
        )
    for flag, given, needed in (
        ("--legal-tags", request.legal_tags, "chain"),
        ("--fixed-tags", request.fixed_tags, "chain"),
        ("--spans", request.spans, "chain"),
        ("--beam", request.beam, "label-tree"),
    ):
        if given and kind != needed:
            raise UsageError(f"{flag} is for {needed} models, and this is a {kind} model. Leave it out.")
    if request.spans and (request.echo or (request.output and (request.top or request.marginals or request.explain))):
        raise UsageError("--spans gives a line for each chunk, so it can't show what is said of each item. Use --json.")
    if request.fixed_tags and request.format == "text":
        raise UsageError("--fixed-tags needs a tag for each token, and running text isn't split yet. Give its tokens.")
    if request.at_least and not header.multilabel:
        raise UsageError("--at-least is for multilabel models, and this one gives each row one label. Leave it out.")
    if request.threshold is not None:
        _check_threshold(header, request.threshold)
    if request.precision is not None or request.back_off:
        _check_precision(header, request)


def _check_threshold(header: ModelHeader, threshold: float) -> None:
    if not (header.multilabel or has_two_classes(header)):
        raise UsageError(
            "--threshold is for multilabel models and for two classes, and this one chooses among more. Leave it out; "
            "--precision P answers only where the model is sure."
        )
    if header.has_probabilities and not 0 <= threshold <= 1:
        raise UsageError(f"--threshold can't be {threshold:g}. Give a probability, from 0 to 1.")


def _check_precision(header: ModelHeader, request: PredictOptions) -> None:
    if request.precision is None:
        raise UsageError("--back-off gives an ancestor where --precision gives no answer. Add --precision P.")
    if request.threshold is not None or request.at_least:
        other = "--at-least" if request.at_least else "--threshold"
        raise UsageError(f"--precision and {other} both decide which labels are given. Use one of them.")
    if not header.calibration.curves:
        cause = "is from an older ooc" if header.version < 3 else "was trained with no rows held out"
        raise UsageError(
            f"--precision needs a record of held-out rows, and this model {cause}. Train it again, with --valid FILE "
            "if the store is small."
        )
    if request.back_off and "ancestors" not in header.calibration.curves:
        raise UsageError("--back-off is for a model with a taxonomy and one label a row. Leave it out.")


def has_two_classes(header: ModelHeader) -> bool:
    leaves = header.labels if header.tree is None else header.tree.leaves
    return len(leaves) == 2 and not header.multilabel and header.kind != "chain"


def with_defaults(header: ModelHeader, request: PredictOptions) -> PredictOptions:
    """The request with what the model decides filled in."""
    has_scheme = header.version >= 3 and header.kind == "chain" and header.tag_scheme not in (None, NO_SCHEME)
    at_least = request.at_least
    if at_least is None:
        at_least = int(header.multilabel and header.always_labelled and request.precision is None)
    legal_tags = request.legal_tags or (has_scheme and not request.no_legal_tags)
    probabilities = request.probabilities or (request.output is not None and not request.spans)
    return replace(request, at_least=at_least, legal_tags=legal_tags, probabilities=probabilities)


def reading_for(header: ModelHeader, request: PredictOptions) -> Reading:
    """Only what the request needs is read."""
    echo = request.echo or (request.spans and header.recipe.template is not None)  # for the tokens
    reading = Reading(names=request.explain > 0, labels=request.fixed_tags, echo=echo, labels_required=False)
    reading.carried = tuple(request.keep)
    reading.id = request.id or (None if request.format == "text" else header.recipe.id)
    return reading


def score_cut(header: ModelHeader, threshold: float | None) -> float:
    """A label set holds the labels that score above this. A label tree's scores are its probabilities."""
    if threshold is None:
        return header.threshold
    if header.loss.link is not None:
        inside = 0 < threshold < 1
        threshold = math.log(threshold / (1 - threshold)) if inside else math.copysign(math.inf, threshold - 0.5)
    return math.nextafter(threshold, -math.inf)


def set_threshold(header: ModelHeader, threshold: float | None) -> float | np.ndarray | None:
    """The probability that a label needs to be in a set, for all labels or for each; None if a score decides."""
    calibration = header.calibration
    if calibration.coefficients is None and not calibration.shift:
        return None
    if threshold is not None:
        return threshold
    return calibration.label_thresholds if calibration.shift else calibration.threshold
