"""The search of --auto. It starts from the likeliest setting, and leaves it only for one that is clearly better."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from ooc.options.train import TrainOptions, flags_of
from ooc.training.auto.candidates import (
    mean_weight,
    other_loss,
    rounded,
    scaled_penalty,
    starting_points,
    still_suits,
    tolerance,
    with_user_options,
    work_of,
)
from ooc.training.auto.choice import Choice
from ooc.training.auto.trials import Trial, Trials
from ooc.training.choices import choose_model
from ooc.training.context import Run
from ooc_ingest.base import clock
from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.escaping import shell_words
from ooc_ingest.base.progress import Progress
from ooc_ingest.store import Store

CHOICES = ("model", "scale", "bias", "intercept", "strengths", "prune", "trees", "tree_from", "threshold")
_KEPT = ("class_weight", "solver", "tol", "gap", "max_iter", "seed")
_HELD_OUT_ROWS, _FEWEST_HELD_OUT = 5000, 500
_LEAST_TO_SCORE = 10
_LEAST_WORK = 60_000_000  # that the trials may take, however quick the last fit is
_LEAST_RATE = 5_000_000  # of work a second, on a slow machine
_LEAST_SHARE = 0.05
_LEAST_SAMPLE_ROWS = 10_000
_STEP, _MOST_STEPS = 3.0, 6  # of the penalty
_TREES = 3
_SOLVING_SHARE = 0.85  # of --max-time; the rest is for writing the model


def held_out_share(store: Store) -> float:
    """A tenth, but enough rows to tell settings apart and no more. It is 0 where too few would be held out."""
    examples = store.sequences or store.rows
    share = max(min(0.1, _HELD_OUT_ROWS / examples), min(0.2, _FEWEST_HELD_OUT / examples))
    # Equal rows are held out together, so only a count is sure.
    held = sum(int((segment.targets().draws < share).sum()) for segment in store.segments)
    return share if _LEAST_TO_SCORE <= held < store.rows / 2 else 0.0


def choose(run: Run) -> Choice:
    """The options that were given, and under --auto the best that were found for the others."""
    store, given = run.store, run.given
    if not given.auto:
        return Choice(given, run.scorer(given.valid_fraction or 0.0))
    choose_model(store, given.model)  # refuses a store that no choice could mend
    deadline = None if given.max_time is None else run.started + _SOLVING_SHARE * given.max_time
    scorer = run.scorer(given.valid_fraction or held_out_share(store))
    if given.min_score is not None and scorer.validation is None:
        raise UsageError(f"--min-score needs rows to score on, and {store.path} has too few. Add --valid FILE.")
    earlier = None if run.warm is None else run.warm.header.training.get("choices")
    with closing(Trials(run.engine, scorer, run.scratch, run.progress)) as trials:
        options, stand_in, tried = _search(
            store, given, earlier, trials if scorer.validation else None, deadline, run.progress
        )
    changed = [name for name in _KEPT if getattr(options, name) != getattr(TrainOptions, name)]
    flags = flags_of(options, [*CHOICES, *changed])
    run.progress.note(f"Chose {shell_words(*flags)}")
    if stand_in is None and given.min_score is not None and given.valid is None:  # the last fit must be scored
        options = replace(options, valid_fraction=scorer.valid_fraction)
    return Choice(options, scorer, deadline, flags, tried, stand_in)


def _search(
    store: Store,
    given: TrainOptions,
    earlier: dict[str, Any] | None,
    trials: Trials | None,
    deadline: float | None,
    progress: Progress,
) -> tuple[TrainOptions, Path | None, list[dict[str, Any]]]:
    """`earlier` are the CHOICES of the warm-start model. Without `trials` there are too few rows to hold any out."""
    candidates = starting_points(store, given)
    if earlier is not None and still_suits(store, given, earlier):
        candidates.insert(0, with_user_options(given, earlier | {"threshold": None, "trees": None}))
    if trials is None:
        progress.note("There are too few rows to hold any out, so the likeliest setting is taken untried.")
        return _for_every_row(store, _pruned(store, candidates[0], given), given, 1), None, []
    search = _Search(store, given, trials, deadline, progress)
    best = search.run(candidates)
    threshold = given.threshold if best.cut_short else trials.conclude(best, given.threshold)
    if best.cut_short:
        progress.warn("--max-time is too short to try any setting, so the likeliest is taken.")
    if best.options.model == "label-tree" and given.valid is None:  # the last fit holds out rows to fit its own
        threshold = given.threshold
    tried = [
        {
            "flags": flags_of(trial.options, CHOICES),
            "score": trial.merit,
            "seconds": trial.seconds,
            "kept": trial is best,
        }
        for trial in trials.done
    ]
    options = _for_every_row(store, replace(best.options, threshold=threshold), given, search.affordable_trees(best))
    return options, None if best.cut_short else best.path, tried


def _pruned(store: Store, options: TrainOptions, given: TrainOptions) -> TrainOptions:
    """Leave out the weights that move no score by much. A stronger penalty makes all of them smaller."""
    if given.prune is not None or options.scale == "standard" or set(options.strengths) != {"l2"}:
        return replace(options, prune=given.prune)
    size = {"label-tree": 0.1, "ovr-hinge": 0.01}.get(options.model, 0.02)
    return replace(options, prune=rounded(size / max(options.strengths["l2"] / mean_weight(store), 1.0) ** 0.5, 1))


def _for_every_row(store: Store, options: TrainOptions, given: TrainOptions, trees: int) -> TrainOptions:
    if options.model == "label-tree":
        options = replace(options, trees=given.trees or trees)
    tol = given.tol if "tol" in given.named else tolerance(store, options)
    return replace(options, auto=False, refit=False, valid_fraction=None, min_score=None, tol=tol)


class _Search:
    """Trials together take about the work of the last fit. That is counted, not timed, so runs choose alike."""

    def __init__(
        self, store: Store, given: TrainOptions, trials: Trials, deadline: float | None, progress: Progress
    ) -> None:
        self._store, self._given, self._trials, self._deadline, self._progress = (
            store,
            given,
            trials,
            deadline,
            progress,
        )
        self._tried: list[TrainOptions] = []
        self._work_left = self._share = 0.0

    def run(self, candidates: list[TrainOptions]) -> Trial:
        first = candidates[0]
        work = work_of(self._store, _for_every_row(self._store, first, self._given, _TREES))
        self._work_left = max(_LEAST_WORK, work / 3)
        share = max(self._work_left / 3 / work_of(self._store, first), _LEAST_SAMPLE_ROWS / self._store.rows)
        if self._deadline is not None:
            share = min(share, max(self._trial_seconds() * _LEAST_RATE / work_of(self._store, first), _LEAST_SHARE))
        self._trials.left_out = max(self._trials.left_out, 1 - share)
        self._share = 1 - self._trials.left_out
        self.best = self._run(first)
        for options in candidates[1:]:
            self._try(options)
        self._tune_penalty()
        if (other := other_loss(self._store, self.best.options, self._given)) and self._try(other):
            self._tune_penalty()
        return self.best

    def affordable_trees(self, trial: Trial) -> int:
        if self._deadline is None:
            return _TREES
        return min(max(int((self._deadline - clock.now()) / self._last_fit_seconds(trial)), 1), _TREES)

    def _tune_penalty(self) -> None:
        """Step while the score rises, which may take some steps to show clearly. A step that fails ends that way.

        Nearby penalties score alike, and the best of several would lead by luck, so here a change must be clearer.
        """
        for factor in () if self._given.strengths else (1 / _STEP, _STEP):
            start = latest = self.best
            for _ in range(_MOST_STEPS):
                self._try(scaled_penalty(latest.options, factor), 2)
                if self._trials.done[-1] is latest or not self._is_progress(self._trials.done[-1], latest):
                    break
                latest = self._trials.done[-1]
            if self.best is not start:
                return

    def _is_progress(self, trial: Trial, before: Trial) -> bool:
        return trial.options.model == before.options.model and trial.merit > before.merit + before.noise / 4

    def _try(self, options: TrainOptions, lead: float = 1) -> bool:
        """Whether the setting was tried and is the new best, which takes a `lead` in units of the noise."""
        if _pruned(self._store, options, self._given) in self._tried or not self._can_afford(options):
            return False
        try:
            trial = self._run(options)
        except BudgetError:
            return False
        if better := not trial.cut_short and trial.merit > self.best.merit + lead * self.best.noise:
            self.best = trial
        return better

    def _run(self, options: TrainOptions) -> Trial:
        options = _pruned(self._store, options, self._given)
        self._tried.append(options)
        self._work_left -= work_of(self._store, options) * self._share
        seconds = None if self._deadline is None else self._trial_seconds()
        trial = self._trials.run(replace(options, trees=None), seconds)
        self._progress.note(f"Tried {' '.join(flags_of(options, CHOICES))}: {trial.merit:.4f}")
        return trial

    def _can_afford(self, options: TrainOptions) -> bool:
        if self.best.cut_short:
            return False
        if self._deadline is not None:
            needed = max(trial.seconds for trial in self._trials.done) + self._last_fit_seconds(self.best)
            if clock.now() + needed > self._deadline:
                return False
        return work_of(self._store, replace(options, trees=None)) * self._share <= self._work_left

    def _trial_seconds(self) -> float:
        return max((self._deadline or 0.0) - clock.now(), 0.0) / 4

    def _last_fit_seconds(self, trial: Trial) -> float:
        return 1.5 * trial.seconds / self._share
