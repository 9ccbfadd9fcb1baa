"""A run that replaces an earlier model: --update, and the gate under --update and --warm-start.

The old model first scores the rows that have come since it was trained. That finds a bad export, and on a good
night it keeps the score and the calibrator current, so that an update needs no trials of its own.
"""

from __future__ import annotations

import contextlib
import datetime
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ooc.data.dataset import Dataset
from ooc.methods.state import SolverState
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.training import gate
from ooc.training.assessment import Assessment
from ooc.training.auto.choice import Choice
from ooc.training.context import Run
from ooc.training.destinations import same_path
from ooc.training.fitting import Fitted
from ooc.training.nightly import record as records
from ooc.training.nightly.comparison import Comparison
from ooc.training.nightly.files import SeenRows, keep_previous, previous_path, state_folder
from ooc.training.nightly.new_rows import Sample
from ooc.training.nightly.record import Record
from ooc.training.nightly.review import Review
from ooc.training.nightly.subset import store_without
from ooc.training.publishing import unchanged_result
from ooc.training.result import Refusal, TrainResult
from ooc_ingest.base import clock
from ooc_ingest.base.errors import DataError, OocError, QualityError

_GROWTH = 1.5  # by this factor in rows, either way, before --auto chooses again
_WITHHELD_OF_NEW, _WITHHELD_OF_ALL, _FEWEST_WITHHELD = 0.2, 0.005, 30
_HISTORY = 90
_NEED_A_FIT = ("report", "suspects", "trace", "valid", "min_score", "warm_start")  # options
_LISTED_LABELS = 20


@contextlib.contextmanager
def retraining(run: Run) -> Iterator[Retraining]:
    with ExitStack() as stack:
        night = Retraining(run, stack)
        try:
            yield night
        except DataError as error:  # Data that the gate has found bad may not be fit to train on at all.
            if refusal := night.refusal_of_data:
                raise QualityError(f"{refusal.reason}. {run.output} is left as it was. {refusal.remedy}") from error
            raise


class Retraining:
    """The steps that run.py takes for the sake of the model before. Without one, they only keep the record."""

    def __init__(self, run: Run, stack: ExitStack) -> None:
        self._run, self._stack = run, stack
        self._old = _old_model(run, stack)
        self._review = None if self._old is None else Review.of(run, self._old)
        self._keeps_choices = self._can_keep_choices()
        self._withheld = self._rows_to_withhold()
        self._comparison = None if self._review is None else Comparison(self._review, self._withheld)
        self._had_state = False
        self._state = self._open_state()
        self.run = self._run_to_train()  # whose store lacks the rows that are not to be trained on

    def _open_state(self) -> SolverState | None:
        if not self._run.given.update:
            return None
        state = SolverState(state_folder(self._run.output) / "solver", self._old)
        self._had_state = bool(state.fields)
        self._stack.callback(state.discard)  # all that was staged and not committed
        if not self._keeps_choices:
            state.forget()
        elif state.fields and (reason := state.too_much_change(self._run.store)):
            state.forget(reason)
        return state

    def _can_keep_choices(self) -> bool:
        run, review = self._run, self._review
        if not run.given.update or review is None:
            return False
        record, header, store = review.record, review.old.header, run.store
        reason = None
        if not review.can_score or header.multilabel != store.multilabel:
            reason = "the store makes its features or labels in another way"
        elif record.asked != records.hash_of_options(run.given):
            reason = "the options differ from those of the old model"
        elif run.given.path:
            reason = "--path chooses the penalty each time"
        elif review.refusal is not None:
            reason = "the data has changed too much" if run.given.force else None
        elif (len(header.labels) == 2) != (len(store.labels) == 2) or _ratio(len(store.labels), len(header.labels)) > 2:
            reason = f"the labels have gone from {len(header.labels):,} to {len(store.labels):,}"
        elif run.given.min_score is not None and header.training.get("score") is None:
            reason = "the old model has no score for --min-score to judge"
        elif run.given.auto and _ratio(store.rows, record.chosen_rows) > _GROWTH:
            reason = f"the settings were chosen for {record.chosen_rows:,} rows, and there are now {store.rows:,}"
        if reason:
            run.progress.note(f"Training afresh: {reason}.")
        return reason is None

    def _rows_to_withhold(self) -> Sample | None:
        """A few of the new rows wait a night, so that the two models can be compared on them."""
        run, review = self._run, self._review
        if not self._keeps_choices or review is None or review.sample is None or run.cluster is not None:
            return None
        if run.given.validates or not review.new_rows.are_surely_unseen:
            return None
        sample, most = review.sample, _WITHHELD_OF_ALL * run.store.rows
        if _FEWEST_WITHHELD <= sample.batches.rows <= min(_WITHHELD_OF_NEW * review.new_rows.added, most):
            return sample  # on which the old model has been scored
        rows = int(min(_WITHHELD_OF_NEW * sample.batches.rows, most))
        return None if rows < _FEWEST_WITHHELD else review.new_rows.collect(review.new_rows.lowest_draws(sample, rows))

    def _run_to_train(self) -> Run:
        run, review = self._run, self._review
        given = run.given
        if given.update and given.auto:  # Rows that were held out for good would come back tomorrow as a change.
            run = replace(run, given=replace(given, refit=True))
        is_tree = run.warm is not None and run.warm.header.is_label_tree
        if is_tree and given.warm_start is None and not (self._keeps_choices and given.strengths.get("l1")):
            run = replace(run, warm=None)  # An update has its state, and a cold run must not keep the old shape.
        if review is None or not (review.left_out or self._withheld):
            return run
        review.warn_of_left_out()
        withheld = self._withheld.masks if self._withheld else {}
        if self._state is not None and self._state.fields and not review.left_out:  # which saves copying segments
            waiting = [run.store.segments[number].identities()[mask] for number, mask in withheld.items()]
            self._state.waiting = np.sort(np.concatenate(waiting))
            return run
        masks = (
            review.left_out_rows(number) | withheld.get(number, False) for number in range(len(run.store.segments))
        )
        store = self._stack.enter_context(store_without(run.store, masks, run.scratch))
        return replace(run, store=store, dataset=self._stack.enter_context(Dataset(store, run.scratch, run.budget)))

    def for_last_fit(self) -> Run:
        """The run for the fit that gives the model, and the next night's state."""
        run, given = replace(self.run, state=self._state), self.run.given
        may_stop_early = given.max_time is not None or given.max_iter is not None
        if self._had_state and given.warm_start is None and not may_stop_early and not run.store.sequences:
            return replace(run, warm=None)  # Without its duals, the dual solver is quicker from nothing.
        return run

    def _was_updated(self, fitted: Fitted) -> bool:
        """Whether the fit went on from the old model, by its state or by its weights."""
        state, job = self._state, fitted.job
        if state is None or not self._keeps_choices:
            return False
        if not job.method.updates(job):
            return self.run.warm is not None
        if not state.updated:
            self.run.progress.note(f"Trained afresh with the same settings: {state.reason}.")
        return state.updated

    def unchanged_result(self) -> TrainResult | None:
        """The old model's result, if --update has already trained it on every row, and nothing more is asked for."""
        run, review, given = self._run, self._review, self._run.given
        if review is None or not self._has_same_rows() or not review.new_rows.has_seen_rows:
            return None
        if given.force or any(getattr(given, name) is not None for name in _NEED_A_FIT):
            return None
        header, record = review.old.header, review.record
        has_every_row = sum(record.label_rows) == run.store.label_counts.sum()
        if not (record.fit and header.training["converged"] and has_every_row):
            return None
        run.progress.note(f"No row has changed, so {run.output} stays as it is.")
        return unchanged_result(run, review.old, record.fit)

    def kept_choice(self) -> Choice | None:
        """The old model's settings, if they still serve."""
        if not self._keeps_choices or self._review is None:
            return None
        run, given = self.run, self.run.given
        options = given
        if given.auto:  # which trains on the rows of --valid-fraction in the end
            options = replace(given, **self._review.record.chosen, valid_fraction=None, refit=False, min_score=None)
        scorer = run.scorer(options.valid_fraction or 0.0)
        deadline = clock.now() + given.max_time if given.max_time else None
        return Choice(options, scorer, deadline, is_tuned=given.auto)

    def carried_assessment(self, fitted: Fitted) -> Assessment | None:
        """The old model's score and calibrator, brought up to date by the new rows. None if the run has its own."""
        review, comparison = self._review, self._comparison
        if not self._keeps_choices or review is None or comparison is None or fitted.options.validates:
            return None
        old = review.old.header
        metric = old.training.get("metric") or review.metric
        score = review.running_mean(old.training.get("score"), metric)
        with fitted.model() as model:
            calibrator = review.calibrator(self._label_rows(model.header))
            threshold = old.threshold if old.multilabel else model.header.threshold
            model.header = replace(model.header, threshold=threshold, calibrator=calibrator)
            if score is None:
                return Assessment(model.header, is_carried=True)
            has_learnt_withheld = self._state is not None and len(self._state.waiting) and not self._state.updated
            lead = 0.0 if has_learnt_withheld else comparison.lead(model, metric)
            return Assessment(model.header, review.evaluation, metric, score + lead, is_carried=True)

    @property
    def refusal_of_data(self) -> Refusal | None:
        return None if self._review is None or self._run.given.force else self._review.refusal

    def refusal(self, choice: Choice, fitted: Fitted, assessment: Assessment) -> Refusal | None:
        if self._comparison is None:
            return None
        with fitted.model() as model:
            model.header = assessment.header
            decline = self._comparison.decline(model, choice.scorer.validation, assessment.scores, self._keeps_choices)
        return None if self._run.given.force else self.refusal_of_data or decline

    def recorded(self, fitted: Fitted, assessment: Assessment) -> Assessment:
        """The assessment, whose header now has the record for the next run, and what has changed since the last."""
        store, given, review, header = self._run.store, self._run.given, self._review, assessment.header
        earlier = Record() if review is None else review.record
        metric = gate.gate_metric(header)
        expected, scored_rows = None, 0
        if assessment.scores is not None and not assessment.is_carried:
            expected, scored_rows = assessment.scores.scores.get(metric), assessment.scores.scores["rows"]
        elif review is not None and review.metric == metric and review.refusal is None:
            expected = review.running_mean(earlier.expected, metric)
            if expected is not None:
                sample = review.typical_sample
                scored_rows = earlier.scored_rows + (sample.independent_rows if sample else 0)
        history = earlier.history
        if given.update or history:
            night = {"date": datetime.date.today().isoformat(), "rows": store.rows, "score": assessment.score}
            history = [*history, night | {"metric": assessment.metric}][-_HISTORY:]
        record = Record(
            batches=len(store.manifest.batches),
            batches_hash=records.hash_of_batches(store, len(store.manifest.batches)),
            relabellings=len(store.manifest.relabellings),
            left_out=[] if review is None else review.left_out,
            label_rows=self._label_rows(header),
            asked=records.hash_of_options(given),
            chosen=records.chosen_options(given, fitted.options) if given.auto else {},
            chosen_rows=earlier.chosen_rows if self._keeps_choices else store.rows,
            expected=expected,
            scored_rows=scored_rows,
            fit={
                "parameters": int(fitted.job.parameters),
                "features_kept": min(fitted.fit.features_kept, store.features),
                "working_columns": min(fitted.fit.working_columns, store.features),
                "gap_is_estimate": fitted.fit.is_estimate,
                "score_is_running_mean": assessment.is_carried,
            },
            history=history,
        )
        training = {records.KEY: asdict(record)} | (
            {} if review is None else {"changes": self._changes(review, fitted, assessment)}
        )
        return replace(assessment, header=replace(header, training=header.training | training))

    @property
    def _waiting(self) -> np.ndarray:
        """The identities of the rows that are in the store of the last fit, and that it has left for the next run."""
        return self._state.waiting if self._state is not None and self._state.updated else np.empty(0, np.uint64)

    def _label_rows(self, header: ModelHeader) -> list[int]:
        rows = self.run.store.label_counts
        if self._withheld is not None and len(self._waiting):
            rows = rows - self._withheld.label_rows.astype(np.int64)
        counts = dict(zip(self.run.store.labels, rows.tolist(), strict=True))
        return [counts.get(label, 0) for label in header.labels]

    def _changes(self, review: Review, fitted: Fitted, assessment: Assessment) -> dict[str, Any]:
        training, rows = review.old.header.training, self._run.store.rows
        gained, lost = review.labels.gained(), list(review.labels.lost())
        previous_score = training.get("score") if training.get("metric") == assessment.metric else None
        if self._run.valid_sources and self._comparison is not None:
            previous_score = self._comparison.old_scores.get(assessment.metric or "")
        else:
            previous_score = review.running_mean(previous_score, assessment.metric or review.metric)
        return {
            "updated": self._was_updated(fitted),
            "previous_rows": training.get("rows"),
            "added_rows": review.new_rows.added,
            "replaced_rows": review.new_rows.replaced,
            "deleted_rows": max(training.get("rows", 0) + review.new_rows.added - rows, 0),
            "left_out_batches": review.left_out,
            "new_labels": len(gained),
            "new_label_names": gained[:_LISTED_LABELS],
            "lost_labels": len(lost),
            "lost_label_names": lost[:_LISTED_LABELS],
            "previous_score": previous_score,
        }

    def _has_same_rows(self) -> bool:
        """Whether the old model was trained on the store as it is now, with the same options."""
        if self._old is None or not self._keeps_choices:
            return False
        return self._old.header.training.get("store") == self._run.store.fingerprint

    @contextlib.contextmanager
    def publishing(self, refusal: Refusal | None) -> Iterator[None]:
        """Around the replacing of the model. The state follows it, since an older state only costs time."""
        run = self._run
        if self._old is not None and self._old is not run.warm:
            self._old.close()  # Windows can't replace an open file
        keeps_files = run.given.update and refusal is None
        # A second run on the same rows must not cost the user the model that they may want to go back to.
        is_rerun = self._has_same_rows() and previous_path(run.output).exists()
        if keeps_files and self._old is not None and os.path.exists(run.output) and not is_rerun:
            keep_previous(run.output)
        yield
        if keeps_files and self._state is not None:
            self._state.commit()
            SeenRows.of(self.run.store, self._waiting).save(state_folder(run.output), run.store.fingerprint)
        elif refusal is None:  # The state of the model that was replaced may hold rows that have been deleted since.
            shutil.rmtree(state_folder(run.output), ignore_errors=True)


def _old_model(run: Run, stack: ExitStack) -> SavedModel | None:
    """The model that the gate protects: that at the output, or else a warm start that is of this store."""
    given, warm = run.given, run.warm
    if given.warm_start is None or same_path(given.warm_start, run.output):
        return warm
    with contextlib.suppress(OocError):  # It is missing, or damaged and so not worth keeping.
        model = stack.enter_context(load_model(run.output))
        model.verify()
        return model
    return warm if warm is not None and Record.of(warm.header).is_of(run.store) else None


def _ratio(first: int, second: int) -> float:
    return max(first, second) / max(min(first, second), 1)
