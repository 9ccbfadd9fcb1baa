"""Running a model over the store's rows or the validation rows, inside the budget."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ooc.model.saved import SavedModel
from ooc.model.scaling import IdfTable, idf_of
from ooc.prediction.evaluation import Scores, evaluate, fit_threshold
from ooc.training.validation import ValidationSet, segment_bytes, spare_memory, stored_rows
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.store import Store

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Scorer:
    store: Store
    valid_fraction: float
    validation: ValidationSet | None
    budget: Budget

    def threshold(self, model: SavedModel) -> float:
        """The ranking hinge and a label tree only order the labels, so where to cut the order is fitted afterwards."""
        if not ((model.header.loss.fits_threshold or model.header.kind == "label-tree") and model.header.multilabel):
            return 0.0
        if model.header.kind == "label-tree" and self.validation is not None:
            return self.on_validation(fit_threshold, model)
        if "threshold" in model.header.extra:
            return model.header.extra["threshold"]
        with spare_memory(self.budget, segment_bytes(self.store)) as memory:
            return fit_threshold(model, stored_rows(self.store, self.valid_fraction, held_out=False), memory)

    def evaluate(self, model: SavedModel) -> Scores:
        """On the validation rows, or without any on the training rows."""
        if self.validation is not None:
            return self.on_validation(evaluate, model)
        with spare_memory(self.budget, segment_bytes(self.store)) as memory:
            return evaluate(model, stored_rows(self.store, 0.0, held_out=False), memory)

    def on_validation(self, measure: Callable[[SavedModel, Iterable[Batch], int], Result], model: SavedModel) -> Result:
        assert self.validation is not None
        own = model.idf
        if own is not None and self.valid_fraction:
            # The idf counted the held-out rows. A feature that only one of them has would be unknown in a new row.
            model.idf = IdfTable(model.file, float(idf_of(np.float64(1.5), self.store.rows)))
        try:
            with spare_memory(self.budget) as memory:
                return measure(model, self.validation, memory)
        finally:
            model.idf = own
