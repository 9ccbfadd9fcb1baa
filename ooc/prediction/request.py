"""What a caller's options mean for a model, and whether it can meet them."""

from __future__ import annotations

import math

from ooc.model.header import ModelHeader
from ooc.options.predict import PredictOptions
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.reading import Reading


def check_request(header: ModelHeader, request: PredictOptions) -> None:
    kind = header.kind
    if request.marginals and not header.has_probabilities:
        remedy = "Use --top K in place of --marginals, or train with --model logistic."
        raise UsageError(f"This {kind} model has scores, not probabilities. {remedy}")
    for flag, given, needed in (
        ("--legal-tags", request.legal_tags, "chain"),
        ("--fixed-tags", request.fixed_tags, "chain"),
        ("--beam", request.beam, "label-tree"),
    ):
        if given and kind != needed:
            raise UsageError(f"{flag} is for {needed} models, and this is a {kind} model. Leave it out.")
    if (request.threshold is not None or request.at_least) and not header.multilabel:
        raise UsageError(
            f"{'--at-least' if request.at_least else '--threshold'} is for multilabel models, and this one gives each "
            "row one label. Leave it out; --top K shows how sure the model is."
        )
    if request.threshold is not None and header.has_probabilities and not 0 <= request.threshold <= 1:
        raise UsageError(f"--threshold can't be {request.threshold:g}. Give a probability, from 0 to 1.")


def reading_for(header: ModelHeader, request: PredictOptions) -> Reading:
    """Only what the request needs is read."""
    reading = Reading(names=request.explain > 0, labels=request.fixed_tags, echo=request.echo, labels_required=False)
    reading.id = request.id or header.recipe.id
    return reading


def score_cut(header: ModelHeader, threshold: float | None) -> float:
    """A label set holds the labels that score above this. A label tree's scores are its probabilities."""
    if threshold is None:
        return header.threshold
    if header.has_probabilities and header.kind != "label-tree":
        inside = 0 < threshold < 1
        threshold = math.log(threshold / (1 - threshold)) if inside else math.copysign(math.inf, threshold - 0.5)
    return math.nextafter(threshold, -math.inf)
