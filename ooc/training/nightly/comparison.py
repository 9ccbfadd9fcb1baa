"""The new model against the old, on the fairest rows that there are."""

from __future__ import annotations

from typing import Any

from ooc.model.saved import SavedModel
from ooc.prediction.evaluation import Scores
from ooc.training import gate
from ooc.training.nightly.new_rows import ROWS_OF_A_GROUP, Sample
from ooc.training.nightly.review import Review, scores_of
from ooc.training.result import Refusal
from ooc.training.validation import ValidationSet

_HALF_BELIEVED_ROWS = 1000  # A lead on this many rows counts half towards the new model's score.
_MOST_STORED_ROWS = 1000  # that a sample of them is sure to have
_LITTLE_CHANGE = 0.1  # of the store's rows: up to here, two runs' own estimates are of the same task


class Comparison:
    """`withheld` are new rows that the new model is not trained on."""

    def __init__(self, review: Review, withheld: Sample | None) -> None:
        self._review, self._withheld = review, withheld
        # On the rows that neither has seen, once those have been scored.
        self.old_scores: dict[str, Any] = {}
        self._new_scores: dict[str, Any] = {}

    def _score_both(self, new: SavedModel, rows: ValidationSet) -> None:
        review = self._review
        if not self.old_scores:
            is_scored = review.sample is not None and rows is review.sample.batches
            self.old_scores = review.scores if is_scored else scores_of(review.run, review.old, rows)
            self._new_scores = scores_of(review.run, new, rows)

    def lead(self, new: SavedModel, metric: str) -> float:
        """How much better the new model is likely to be, allowing for the luck of a small sample.

        Under --split-by it has learnt other rows of the withheld rows' groups, which flatters it.
        """
        if self._withheld is None or self._review.run.store.recipe.split_by:
            return 0.0
        self._score_both(new, self._withheld.batches)
        before, after, rows = self.old_scores.get(metric), self._new_scores.get(metric), self._withheld.independent_rows
        return 0.0 if before is None or after is None else (after - before) * rows / (rows + _HALF_BELIEVED_ROWS)

    def decline(
        self, new: SavedModel, validation: ValidationSet | None, held_out: Scores | None, same_settings: bool
    ) -> Refusal | None:
        """A refusal if the new model is clearly the worse. `held_out` is its own estimate, if it has one."""
        review, metric = self._review, self._review.metric
        if not review.can_score or metric != gate.gate_metric(new.header):
            return None
        if self._withheld is not None:
            rows, count = self._withheld.batches, gate.effective_rows(metric, self._withheld)
        elif review.run.valid_sources and validation is not None and not review.labels.were_renamed:
            rows, count = validation, validation.rows / self._rows_per_trial()
        else:
            return self._on_new_rows(new) or (None if same_settings else self._by_estimates(new, held_out))
        self._score_both(new, rows)
        which = f"{rows.rows:,} rows that neither has seen"
        return gate.decline(metric, self.old_scores.get(metric), self._new_scores.get(metric), count, which)

    def _rows_per_trial(self) -> int:
        """How many rows tell as much as one toss of a coin, where nothing more is known of them."""
        return ROWS_OF_A_GROUP if self._review.metric == "auc" or self._review.run.store.sequences else 1

    def _on_new_rows(self, new: SavedModel) -> Refusal | None:
        """The new model has been trained on them, so it can only look better than it is."""
        review, metric, sample = self._review, self._review.metric, self._review.fair_sample
        if sample is None or sample.independent_rows < gate.FEWEST_ROWS:
            return None
        score, which = scores_of(review.run, new, sample.batches).get(metric), f"{sample.batches.rows:,} new rows"
        return gate.decline(metric, review.scores.get(metric), score, gate.effective_rows(metric, sample), which)

    def _by_estimates(self, new: SavedModel, held_out: Scores | None) -> Refusal | None:
        review, metric = self._review, self._review.metric
        changed, store = review.new_rows.added + review.new_rows.replaced, review.run.store
        if changed > _LITTLE_CHANGE * store.rows or review.labels.were_renamed:
            return None
        rows = min(review.record.scored_rows or store.rows, store.rows) / self._rows_per_trial()
        if held_out is not None and review.record.expected is not None:
            rows = 1 / (1 / rows + self._rows_per_trial() / held_out.scores["rows"])
            return gate.decline(metric, review.record.expected, held_out.scores.get(metric), rows, "held-out rows")
        which = "stored rows, which flatter the new one"
        rows = min(rows, review.expected.rows, _MOST_STORED_ROWS)
        return gate.decline(metric, review.expected.score, review.score_on_met_rows(new), rows, which)
