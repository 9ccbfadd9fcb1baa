"""What the old model says of the rows that have come since, before anything is trained on them."""

from __future__ import annotations

import functools
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooc.model.calibration import Calibrator
from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.evaluation import Scores, evaluate
from ooc.prediction.predictor import Predictor
from ooc.training import gate
from ooc.training.calibration import fit_calibrator
from ooc.training.context import Run
from ooc.training.nightly.files import SeenRows, state_folder
from ooc.training.nightly.new_rows import NewRows, Sample, in_batches
from ooc.training.nightly.record import OldLabels, Record
from ooc.training.result import Refusal
from ooc.training.validation import ValidationSet, spare_memory
from ooc_ingest.base.escaping import shell_words
from ooc_ingest.base.progress import begin_stage

_SAMPLED_ROWS, _SAMPLED_TREE_ROWS = 10_000, 1000  # a label tree takes far longer over a row
_REMEMBERED_ROWS = 2000  # A running mean follows about this many of the latest rows.
_FEWEST_ROWS = 30  # for an estimate or a calibrator
_NARROW = 0.2  # by `gate.narrowness`
_MET_GROUPS = 0.1  # of a sample's rows. A model does far better on a group that it has met than on a new one
_TRAINING_SKILL = 0.3  # of a model's lead over guessing on its own rows, that it is sure to keep on new ones


def scores_of(run: Run, model: SavedModel, rows: ValidationSet) -> dict[str, Any]:
    return _evaluate(run, model, rows, probabilities=False).scores


def _evaluate(run: Run, model: SavedModel, rows: ValidationSet, probabilities: bool) -> Scores:
    begin_stage(run.progress, "Comparing with the old model")
    with spare_memory(run.budget) as memory:
        return evaluate(model, rows, memory, weighted=True, probabilities=probabilities)


@dataclass
class Review:
    """The store as it is now, set against the model that the run will replace."""

    run: Run
    old: SavedModel
    record: Record
    labels: OldLabels
    new_rows: NewRows
    left_out: list[int]  # the batches that are not to be trained on
    sample: Sample | None = None  # of the new rows that are
    evaluation: Scores | None = None  # of the old model, on that sample
    refusal: Refusal | None = None

    @classmethod
    def of(cls, run: Run, old: SavedModel) -> Review:
        store, training, record = run.store, old.header.training, Record.of(old.header)
        labels = OldLabels(old.header, record, store)
        seen = SeenRows.load(state_folder(run.output), training.get("store", ""))
        new_rows = NewRows(run, record, training.get("rows", 0), seen, labels.rows_by_present_label())
        batch_rows = store.manifest.batch_rows()
        left_out = [batch for batch in record.left_out if batch_rows[batch]] if record.is_of(store) else []
        review = cls(run, old, record, labels, new_rows, [] if run.given.force else left_out)
        if review.can_score:
            review._judge_batches()
        review.refusal = gate.lost_labels(labels) or review._renaming() or review.refusal
        return review

    def _renaming(self) -> Refusal | None:
        if not self.labels.gained() or not self.can_score:
            return None
        learnt, incoming = self.labels.rows_by_present_label(), self.new_rows.label_rows()
        return gate.renamed_labels(self.run.store.labels, learnt, incoming, self._answers_for)

    def _answers_for(self, labels: np.ndarray) -> np.ndarray:
        """How often the old model gives each of the store's labels to the new rows that have one of these."""
        counts = Counter[str]()
        if (sample := self.new_rows.sample_with(labels, self._most_rows)) is not None:
            with spare_memory(self.run.budget) as memory:
                predictor = Predictor(self.old, memory)
                for batch in sample.batches:
                    for predictions in predictor.predict(batch, PredictOptions()):
                        answers = predictions.pairs(slice(0, predictions.tile.rows))[1]
                        counts.update(self.old.header.outcomes[answer] for answer in answers.tolist())
        return np.array([counts[label] for label in self.run.store.labels])

    @property
    def can_score(self) -> bool:
        """Whether the store's rows have the features and the kind of labels that the old model knows."""
        header, store = self.old.header, self.run.store
        return header.recipe == store.recipe and (header.multilabel or not store.multilabel)

    @property
    def metric(self) -> str:
        return gate.gate_metric(self.old.header)

    @property
    def _most_rows(self) -> int:
        return _SAMPLED_TREE_ROWS if self.old.header.is_label_tree else _SAMPLED_ROWS

    def _take_sample(self, batches: list[int]) -> None:
        self.sample = self.new_rows.sample(batches, self._most_rows)
        self.evaluation = None
        if self.sample is not None:
            for_report = self.run.given.report is not None
            self.evaluation = _evaluate(self.run, self.old, self.sample.batches, probabilities=for_report)

    @property
    def scores(self) -> dict[str, Any]:
        return {} if self.evaluation is None else self.evaluation.scores

    def _judge_batches(self) -> None:
        """A bad batch stops the run while it is the newest. Once a good one follows, training goes on without it."""
        groups, bad, reason = self.new_rows.groups(), [], None
        for batches in groups:
            self._take_sample(batches)
            if reason := self._disagreement():
                bad += batches
                self.refusal = self._refusal(batches, reason)
        batch_rows = self.run.store.manifest.batch_rows()
        can_go_on = not reason and self.run.cluster is None and not self.run.given.force
        if bad and can_go_on and 2 * sum(batch_rows[batch] for batch in bad) <= self.run.store.rows:
            self.left_out, self.refusal = self.left_out + bad, None
        if len(groups) > 1 and (good := [batch for group in groups for batch in group if batch not in self.left_out]):
            self._take_sample(good)

    def _disagreement(self) -> str | None:
        score = self.scores.get(self.metric)
        if self.sample is None or score is None:
            return None
        return gate.disagreement(self.metric, score, self.expected, self._guessing, self.sample, self.labels.rows)

    @property
    def _guessing(self) -> float:
        rows = self.old.header.training.get("rows", self.labels.rows.sum())
        return gate.guessing_score(self.metric, self.labels.rows, rows)

    @functools.cached_property
    def expected(self) -> gate.Expected:
        """What the old model should score on new rows. If it has no estimate of its own, this is a low one."""
        record, header, guessing = self.record, self.old.header, self._guessing
        if record.expected is not None and record.scored_rows >= _FEWEST_ROWS:
            return gate.Expected(record.expected, record.scored_rows)
        calibrator = header.calibrator
        if calibrator is not None and calibrator.rows >= _FEWEST_ROWS and not header.multilabel:
            # Its precision curve has the accuracy of the rough model that it was calibrated on.
            answered, right = (counts[0] for counts in calibrator.curves.get("labels", [[0.0], [0.0]]))
            commonest = gate.guessing_score("accuracy", self.labels.rows, self.labels.rows.sum())
            if right > commonest * answered:
                skill = (right / answered - commonest) / (1 - commonest)
                return gate.Expected(guessing + skill * (1 - guessing), calibrator.rows)
        own = self.score_on_met_rows(self.old)
        return gate.Expected(guessing + _TRAINING_SKILL * ((own or guessing) - guessing), math.inf)

    def score_on_met_rows(self, model: SavedModel) -> float | None:
        """On a sample of the rows that the old model was trained on."""
        met = self.new_rows.sample_of_met_rows(self.left_out, self._most_rows)
        return None if met is None else scores_of(self.run, model, met.batches).get(self.metric)

    @property
    def fair_sample(self) -> Sample | None:
        """The sample of new rows, if it is a fair test of the old model."""
        return self.sample if self.refusal is None and self.new_rows.are_surely_unseen else None

    @functools.cached_property
    def typical_sample(self) -> Sample | None:
        """The same, if it can stand for the rows to come: it has the usual mix of labels, and its groups are new."""
        sample = self.fair_sample
        if sample is None or gate.narrowness(sample, self.labels.rows) > _NARROW + 1 / sample.batches.rows:
            return None
        return sample if self.new_rows.share_in_met_groups(sample) <= _MET_GROUPS else None

    def running_mean(self, earlier: float | None, metric: str) -> float | None:
        """An earlier estimate of the old model's score, moved towards what it scored on the new rows."""
        sample, tonight = self.typical_sample, self.scores.get(metric)
        if sample is None or tonight is None or (earlier is None and sample.independent_rows < _FEWEST_ROWS):
            return earlier
        if metric in ("macro_f1", "average_precision") and sample.batches.rows < _SAMPLED_ROWS // 2:
            return earlier  # since on a small sample these are biased
        weight = 0 if earlier is None else min(self.record.scored_rows, _REMEMBERED_ROWS)
        return (weight * (earlier or 0.0) + sample.independent_rows * tonight) / (weight + sample.independent_rows)

    def calibrator(self, label_rows: list[int]) -> Calibrator | None:
        """The old model's, moved towards one that is fitted on the new rows. `label_rows` are the new model's."""
        calibrator, sample = self.old.header.calibrator, self.typical_sample
        if calibrator is None:
            return None
        if sample is not None and sample.batches.rows >= _FEWEST_ROWS:
            with spare_memory(self.run.budget) as memory:
                newer = fit_calibrator(self.old, sample.batches, memory, exact=calibrator.coefficients is None)
            calibrator = calibrator.updated(replace(newer, threshold=None))
        return replace(calibrator, label_counts=tuple(label_rows)) if calibrator.label_counts else calibrator

    def _refusal(self, batches: list[int], reason: str) -> Refusal:
        return Refusal(
            reason=f"the labels of the new rows in {self.describe(batches)} disagree with the old model: {reason}",
            remedy="Check that export. The next good one goes through by itself. If the rows are right, --force "
            "publishes a model that has learnt them.",
        )

    def describe(self, batches: list[int]) -> str:
        if len(batches) > 1:
            return f"batches {', '.join(map(str, batches))}"
        inputs = [item.name for item in self.run.store.manifest.batches[batches[0] - 1].inputs if item.added_rows]
        return f"batch {batches[0]} ({inputs[0]}{' and more' * (len(inputs) > 1)})"

    def warn_of_left_out(self) -> None:
        if self.left_out:
            drops = [word for batch in self.left_out for word in ("--drop-batch", str(batch))]
            self.run.progress.warn(
                f"training goes on without {self.describe(self.left_out)}, whose labels disagreed with the model. To "
                f"remove those rows, run ooc-ingest {shell_words('-o', str(self.run.store.path), *drops)}. To learn "
                "them, add --force."
            )

    def left_out_rows(self, number: int) -> np.ndarray:
        return in_batches(self.run.store.segments[number], self.left_out)
