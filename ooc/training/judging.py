"""Whether the new model may replace the one at the output."""

from __future__ import annotations

import os

import numpy as np

from ooc.model.saved import SavedModel, load_model
from ooc.options.train import penalty_flags
from ooc.training.assessment import Assessment
from ooc.training.context import Run
from ooc.training.fitting import Fitted
from ooc.training.metric import signed
from ooc.training.result import Refusal
from ooc_ingest.base.errors import OocError
from ooc_ingest.base.keys import CONSTANT


def reason_to_refuse(run: Run, fitted: Fitted, assessment: Assessment) -> Refusal | None:
    return _below_min_score(run, assessment) or _loses_every_weight(run, fitted)


def _below_min_score(run: Run, assessment: Assessment) -> Refusal | None:
    least, score = run.given.min_score, assessment.score or 0.0
    metric = assessment.metric or ""
    if least is None or signed(metric, score) >= signed(metric, least):
        return None
    side = "below" if score < least else "above"
    return Refusal(
        reason=f"the new model's {metric} is {score:.4f}, {side} --min-score {least:g}",
        remedy=f"If new data is to blame, find its batch with ooc-inspect {run.store.path} and remove it with "
        "ooc-ingest --drop-batch.",
    )


def _loses_every_weight(run: Run, fitted: Fitted) -> Refusal | None:
    if run.given.force or not os.path.exists(run.output):
        return None
    with fitted.model() as new:
        if has_feature_weights(new):
            return None
    try:
        with load_model(run.output) as old:
            if not has_feature_weights(old):
                return None
    except OocError:  # a damaged model is not worth keeping
        return None
    return Refusal(
        reason=f"no feature has a weight at {penalty_flags(fitted.fit.penalty)}, and the old model has weights",
        remedy="Lower the penalty or --prune, or leave them out to have them chosen. --force publishes it anyway.",
    )


def has_feature_weights(model: SavedModel) -> bool:
    """The constant's weights don't count, since they give every row the same answer."""
    if model.nonzeros > model.header.outputs:
        return True
    return model.nonzeros > sum(int(np.diff(block.indptr)[block.keys == CONSTANT].sum()) for block in model.blocks())
