"""What rows that the model has not seen say of it: its probabilities, its threshold and its score."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.prediction.evaluation import Scores
from ooc.prediction.request import score_cut
from ooc.training.auto.choice import Choice
from ooc.training.context import Run
from ooc.training.fitting import Fitted


@dataclass(frozen=True)
class Assessment:
    header: ModelHeader  # the one to publish
    scores: Scores | None = None  # None if no rows were held out
    metric: str | None = None
    score: float | None = None


def assess(run: Run, choice: Choice, fitted: Fitted) -> Assessment:
    with fitted.model() as model:
        header = model.header
    stand_in = _stand_in(choice, fitted)
    if stand_in is None:
        return Assessment(header)
    with stand_in:
        if choice.options.threshold is not None:
            stand_in.header = replace(stand_in.header, threshold=score_cut(stand_in.header, choice.options.threshold))
        scores = choice.scorer.evaluate(stand_in)
    return Assessment(header, scores, scores.main_metric, scores.main_score)


def _stand_in(choice: Choice, fitted: Fitted) -> SavedModel | None:
    """The new model itself if it has not seen the scorer's rows, or else a model like it that has not."""
    if fitted.options.validates:
        return fitted.model_before_refit()
    return None if choice.stand_in is None else load_model(choice.stand_in)
