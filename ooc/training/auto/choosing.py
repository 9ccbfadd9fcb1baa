"""--auto: holding rows out, searching, and settling the last fit."""

from __future__ import annotations

from dataclasses import replace

from ooc.options.train import TrainOptions, flags_of
from ooc.registry import LABEL_TREE
from ooc.training.auto.candidates import starting_points, still_suits, with_user_options
from ooc.training.auto.choice import CHOICES, Choice, chosen_flags
from ooc.training.auto.cost import Costs
from ooc.training.auto.features import within_memory, without_costly_characters
from ooc.training.auto.search import Search, Trial, usual_prune
from ooc.training.choices import choose_model
from ooc.training.context import Run
from ooc.training.metric import metric_for
from ooc.training.validation import held_out_share
from ooc_ingest.base import clock
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import shell_words

_SPARED_SHARE = 0.05  # of the rows, which a costly last fit can do without, in order to be scored itself
_SOLVING_SHARE = 0.85  # of --max-time; the rest is for writing the model
_TREES = 3
_MOST_FOREST_WORK = 500_000_000  # further trees add a point or so, which is not worth a long wait


def choose(run: Run) -> Choice:
    """The options that were given, and under --auto the best that were found for the others."""
    store, given = run.store, run.given
    if not given.auto:
        return Choice(given, run.scorer(given.valid_fraction or 0.0))
    choose_model(store, given.model)  # refuses a store that no choice could mend
    deadline = None if given.max_time is None else run.started + _SOLVING_SHARE * given.max_time
    held_out = 0.0 if run.valid_sources else given.valid_fraction or held_out_share(store, metric_for(store, given))
    costs = Costs(run.dataset)
    candidates = _candidates(run, costs)
    if not (held_out or run.valid_sources):
        if given.min_score is not None:
            raise UsageError(f"--min-score needs rows to score on, and {store.path} has too few. Add --valid FILE.")
        run.progress.note("There are too few rows to hold any out, so the likeliest setting is taken untried.")
        options = _for_last_fit(usual_prune(candidates[0], run, costs), given, costs, 1)
        return Choice(options, run.scorer(0.0), deadline, is_tuned=True, trials=[])

    search = Search(run, held_out, costs, deadline)
    best = search.run(candidates, costs.work(replace(candidates[0], trees=_affordable_trees(candidates[0], costs))))
    trees = _affordable_trees(best.options, costs)
    spare_time = _TREES + 1.0  # in last fits
    if deadline is not None:
        spare_time = (deadline - clock.now()) / search.last_fit_seconds()
        trees = min(max(int(spare_time), 1), trees)
    if best.model.cut_short:
        run.progress.warn("--max-time is too short to try any setting, so the likeliest is taken.")
    options = _for_last_fit(best.options, given, costs, trees)
    if held_out:
        # A tree scores itself as it grows. Another model must be fitted twice if the trials had only a sample.
        needs_second_fit = search.is_on_sample and options.model != LABEL_TREE
        may_stop_early = best.model.cut_short or spare_time < (3 if needs_second_fit else 1.5)
        leaves_out = may_stop_early or (needs_second_fit and held_out <= _SPARED_SHARE)
        options = replace(options, valid_fraction=held_out, refit=given.refit or not leaves_out)
    run.progress.note(f"Chose {shell_words(*chosen_flags(options))}")
    return Choice(
        options=options,
        scorer=search.scorer,
        deadline=deadline,
        is_tuned=True,
        trials=[_listed(trial, trial is best) for trial in search.trials],
        stand_in=None if search.is_on_sample or best.model.cut_short else best.model.path,
    )


def _candidates(run: Run, costs: Costs) -> list[TrainOptions]:
    """The warm start's choices come first, and so stay unless others are clearly better."""
    store, given = run.store, run.given
    candidates = starting_points(store, given, costs)
    candidates = [without_costly_characters(options, given, costs) for options in candidates]
    earlier = None if run.warm is None else run.warm.header.training.get("choices")
    if run.warm is not None and earlier and run.warm.header.recipe == store.recipe:
        earlier = {name: earlier.get(name) for name in CHOICES} | {"trees": None}
        if still_suits(store, given, earlier):
            candidates.insert(0, with_user_options(store, given, earlier))
    return [within_memory(options, given, costs, run.budget) for options in candidates]


def _affordable_trees(options: TrainOptions, costs: Costs) -> int:
    return min(max(int(_MOST_FOREST_WORK / costs.work(replace(options, trees=1))), 1), _TREES)


def _for_last_fit(options: TrainOptions, given: TrainOptions, costs: Costs, trees: int) -> TrainOptions:
    if options.model == LABEL_TREE:
        options = replace(options, trees=given.trees or trees)
    tol = given.tol if "tol" in given.named else costs.tolerance(options)
    return replace(options, auto=False, refit=False, valid_fraction=None, min_score=None, metric=None, tol=tol)


def _listed(trial: Trial, kept: bool) -> dict[str, object]:
    flags = flags_of(trial.options, CHOICES)
    return {"flags": flags, "score": trial.merit.score, "seconds": trial.model.seconds, "kept": kept}
