"""--precision: withholding the answers that aren't sure enough, or giving an ancestor in their place."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ooc.model.calibration import COMPETITORS
from ooc.model.header import ModelHeader
from ooc.options.predict import PredictOptions
from ooc.prediction.ancestors import Ancestry
from ooc.prediction.tiles import NO_ANSWER, Predictions
from ooc_ingest.base.ranges import offsets_of


def answer_names(header: ModelHeader) -> list[str | None]:
    """What `Predictions.given` indexes: the outcomes, the taxonomy's nodes, and last, None for NO_ANSWER."""
    return [*header.outcomes, *(() if header.taxonomy is None else header.taxonomy.parent), None]


class Abstention:
    """`decoding` is the request whose predictions `apply` takes."""

    def __init__(self, header: ModelHeader, request: PredictOptions) -> None:
        assert request.precision is not None
        self._request, self._outcomes = request, len(header.outcomes)
        calibration = header.calibration
        self._rows = calibration.rows
        curve = "chunks" if request.spans and "chunks" in calibration.curves else "labels"
        self._for_label = self._for_ancestor = calibration.confidence_for(request.precision, curve)
        if request.back_off:
            self._for_ancestor = calibration.confidence_for(request.precision, "ancestors")
        self.decoding = replace(request, probabilities=not request.spans)
        if header.multilabel:
            self.decoding = replace(self.decoding, threshold=min(self._for_label, 1.0))
        elif request.back_off:
            self.decoding = replace(self.decoding, top=max(request.top, COMPETITORS))

    def warnings(self) -> list[str]:
        if min(self._for_label, self._for_ancestor) <= 1:
            return []
        return [
            f"no row gets an answer: the model's {self._rows:,} held-out rows don't show a precision of "
            f"{self._request.precision:g}, even for its surest answers. Lower --precision, or train on more rows."
        ]

    def apply(self, familiar: np.ndarray, ancestry: Ancestry | None, found: Predictions) -> Predictions:
        """`familiar` marks the batch's rows that have a feature that the model knows. No other row is answered."""
        familiar = familiar[found.tile.start : found.tile.stop]
        if (spans := found.spans) is not None:
            return replace(found, spans=spans.where((spans.probabilities >= self._for_label) & familiar[spans.firsts]))
        assert found.probabilities is not None
        sure = found.probabilities >= self._for_label
        if found.label_indptr is not None:
            sure &= np.repeat(familiar, np.diff(found.label_indptr))
            indptr = offsets_of(sure)[found.label_indptr]
            return replace(
                found, labels=found.labels[sure], label_indptr=indptr, probabilities=found.probabilities[sure]
            )
        answers, probabilities = np.where(sure, found.labels, NO_ANSWER), found.probabilities.copy()
        if ancestry is not None:
            assert found.top is not None and found.top_values is not None
            for nodes, sums in ancestry.climb(found.top[:, :COMPETITORS], found.top_values[:, :COMPETITORS]):
                taken = (answers == NO_ANSWER) & (sums >= self._for_ancestor)
                answers[taken], probabilities[taken] = self._outcomes + nodes[taken], sums[taken]
            found = self._with_asked_top(found)
        answers[~familiar] = NO_ANSWER
        probabilities[answers == NO_ANSWER] = np.nan
        return replace(found, answers=answers, probabilities=probabilities)

    def _with_asked_top(self, found: Predictions) -> Predictions:
        count = self._request.top
        top, values, scores = (
            array[:, :count] if count and array is not None else None
            for array in (found.top, found.top_values, found.top_scores)
        )
        return replace(found, top=top, top_values=values, top_scores=scores)
