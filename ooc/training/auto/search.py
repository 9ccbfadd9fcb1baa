"""The search of --auto. It starts from the likeliest setting, changes one thing at a time, and keeps what is better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from ooc.data.concentration import MOST_PAIRS
from ooc.model.saved import load_model
from ooc.options.train import ROW_SCALES, TrainOptions, flags_of
from ooc.registry import LABEL_TREE
from ooc.training.auto.candidates import mean_weight, other_loss, rounded, scaled_penalty
from ooc.training.auto.choice import CHOICES
from ooc.training.auto.cost import Costs
from ooc.training.auto.features import (
    can_drop_features,
    family_kinds,
    likely_crosses,
    text_columns,
    with_fewer_features,
    within_memory,
)
from ooc.training.auto.merit import MOST_SCORED_ROWS, Judge, Merit
from ooc.training.auto.trials import RoughFitter, RoughModel
from ooc.training.context import Run
from ooc.training.metric import signed
from ooc.training.pruning import write_pruned
from ooc_ingest.base import clock
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.escaping import shell_words

_LEAST_WORK = 160_000_000  # that the trials may take, however quick the last fit is
_SHARE_OF_LAST_FIT = 0.125
_TRIALS = 9  # that the sample is sized for
_USUAL_SAMPLE_ROWS, _LEAST_SAMPLE_ROWS = 8000, 1000
_MOST_TRIAL_WORK = 120_000_000  # up to which a sample has the usual rows
_LEAST_RATE = 10_000_000  # of work a second, on a slow machine
_SCORING_WORK = 12  # for a held-out non-zero
_MOST_STEPS = 6  # in one direction
_NEGLIGIBLE = 0.001  # a loss of merit that a much smaller model or a much quicker fit is worth
_LEAD_OF_ANOTHER_TREE = 0.02  # on a sample, whose clusters of labels are not those that the whole store would give
_SMALL_MODEL = 5_000_000  # weights, which are not worth pruning further
_MOST_OF_ALL_CROSSES = 45


@dataclass(frozen=True)
class Trial:
    options: TrainOptions
    model: RoughModel
    merit: Merit


def usual_prune(options: TrainOptions, run: Run, costs: Costs) -> TrainOptions:
    """Leave out the weights that move no score by much. A stronger penalty or longer rows make all of them smaller."""
    if run.given.prune is not None or options.scale == "standard" or set(options.strengths) != {"l2"}:
        return replace(options, prune=run.given.prune)
    size = {LABEL_TREE: 0.1, "ovr-hinge": 0.01}.get(options.model, 0.02)
    strength = max(options.strengths["l2"] / mean_weight(run.store), 1.0)
    length = 1.0
    if options.model == LABEL_TREE and not costs.is_huge_tree(options):
        length = max(costs.size(options).nonzeros / run.store.rows / 16, 1.0)
    return replace(options, prune=rounded(size / strength**0.5 / length ** (1 / 3), 1))


class Search:
    """A small store's trials take a few seconds, and a large one's about an eighth of the work of the last fit."""

    best: Trial

    def __init__(self, run: Run, held_out: float, costs: Costs, deadline: float | None) -> None:
        self._run, self._given, self._held_out, self._costs, self._deadline = run, run.given, held_out, costs, deadline
        self._work_left, self._least_trials = 0.0, 3
        self.trials: list[Trial] = []

    def run(self, candidates: list[TrainOptions], last_fit_work: float) -> Trial:
        self._work_left = max(_LEAST_WORK, _SHARE_OF_LAST_FIT * last_fit_work)
        with RoughFitter(self._run, self._held_out, self._sample_share(candidates[0])) as self._fitter:
            self.scorer = self._run.scorer(self._held_out)
            self._judge = Judge(self.scorer, is_logistic=all(options.model == "logistic" for options in candidates))
            self._keep(self._first_trial(candidates[0]))
            for options in candidates[1:]:
                reshapes_tree = self.is_on_sample and options.tree_from != self.best.options.tree_from
                self._try(options, least_lead=_LEAD_OF_ANOTHER_TREE if reshapes_tree else None)
            self._try_concentration()
            self._least_trials = len(self.trials) + 2  # the penalty matters most, so it is tuned at any cost
            self._tune_penalty()
            if self._tune_derived():
                self._tune_penalty()
            self._weigh_families()
            if (other := other_loss(self._run.store, self.best.options, self._given)) and self._try(other):
                self._tune_penalty()
            self._fitter.release()
            self._tune_pruning()
        del self._judge  # which holds rows
        return self.best

    @property
    def is_on_sample(self) -> bool:
        return self._fitter.is_sample

    @property
    def _least_lead(self) -> float:
        """What suits a sample may not suit the whole store, so a slight gain there is no evidence."""
        return 2 * _NEGLIGIBLE if self.is_on_sample else 0.0

    def last_fit_seconds(self) -> float:
        return 1.5 * self.best.model.seconds / self._fitter.share

    def _sample_share(self, first: TrainOptions) -> float:
        work = self._costs.work(replace(first, trees=None))
        rows = self._run.store.rows
        usual = min(_USUAL_SAMPLE_ROWS / rows, _MOST_TRIAL_WORK / work)
        share = max(self._work_left / _TRIALS / work, usual, _LEAST_SAMPLE_ROWS / rows)
        if (seconds := self._trial_seconds()) is not None:
            share = min(share, max(seconds * _LEAST_RATE / work, _LEAST_SAMPLE_ROWS / rows))
        return share

    def _first_trial(self, options: TrainOptions) -> Trial:
        while True:
            try:
                return self._trial(usual_prune(options, self._run, self._costs))
            except BudgetError:
                if not can_drop_features(options, self._given, self._costs):
                    raise
                options = with_fewer_features(options)

    def _try_concentration(self) -> None:
        """It needs several rows of each label, and a store small enough that most of its rows are counted."""
        options = self.best.options
        pairs = self._run.dataset.pair_count(self._costs.size(options).nonzeros)
        is_open = self._given.scale is None and options.scale == "tfidf"
        if is_open and (options.min_count or 1) > 1 and pairs <= 2 * MOST_PAIRS and options.model != LABEL_TREE:
            self._least_trials = len(self.trials) + 1
            self._try(replace(options, scale="tfdc"), -0.5)  # more often better than worse

    def _tune_penalty(self) -> None:
        if self._given.strengths:
            return
        if self.best.options.model in (LABEL_TREE, "chain"):
            factors = 1 / 3, 3.0
        elif self.best.options.scale in ROW_SCALES:  # rows of length 1, whose best penalty varies little
            factors = 2.0, 0.5
        else:
            factors = 3.0, 1 / 3
        for factor in factors:
            if self._walk(partial(scaled_penalty, factor=factor)):
                return

    def _tune_derived(self) -> bool:
        """Try fewer bins, and crosses. Returns whether the features have changed."""
        start = self.best
        if self._given.cross is None and self._given.scale is None and not self._run.store.sequences:
            clear, every = likely_crosses(self._run.store, self.scorer.valid_fraction)
            if clear:
                self._least_trials = len(self.trials) + 1  # what the counts have shown is worth a trial at any cost
                self._try(replace(self.best.options, cross=clear), 0.0)
            if len(clear) < len(every) <= _MOST_OF_ALL_CROSSES:
                self._try(replace(self.best.options, cross=every), 0.0)
        if self._given.bins is None and self.best.options.bins and self.best.options.scale not in ROW_SCALES:
            self._try(replace(self.best.options, bins=None), -0.5)  # the plainer model, unless bins have some effect
        return self.best is not start

    def _weigh_families(self) -> None:
        if self._given.feature_weight is not None or self.best.options.scale not in ROW_SCALES:
            return
        store = self._run.store
        kinds = family_kinds(store) | ({"bins"} if self.best.options.bins else set())
        if "words" not in kinds:
            return
        columns = [name for name in text_columns(store) if "=" not in name and name not in kinds]
        if "chars" in kinds and self.is_on_sample:  # most of the work, so they must earn their place
            self._try(_weighted(self.best.options, "chars", 0.0), least_lead=-2 * _NEGLIGIBLE)
        names = [kind for kind in ("categories", "bins") if kind in kinds] + columns[1:]
        for name in names + [kind for kind in ("chars", "positions", "pairs") if kind in kinds]:
            # The best of so many would lead by luck, so a change must be clearer here.
            if not self._walk(partial(_weighted, name=name, factor=2.0), errors=2.0):
                self._walk(partial(_weighted, name=name, factor=0.4), errors=2.0)

    def _tune_pruning(self) -> None:
        """Pruned copies of the best trial are scored, with no further fit."""
        whole = self.best
        if self._given.prune is not None or not whole.options.prune or whole.options.scale not in ROW_SCALES:
            return
        for _ in range(_MOST_STEPS):
            best = self.best
            if best.model.cut_short or best.model.nonzeros / self._fitter.share < _SMALL_MODEL:
                return
            options = replace(best.options, prune=rounded(2 * (best.options.prune or 0.0)))
            path = best.model.path.with_suffix(f".{len(self.trials)}")
            with load_model(best.model.path) as model:
                nonzeros = write_pruned(path, model, options.prune or 0.0)
            pruned = replace(best.model, path=path, nonzeros=nonzeros)
            trial = self._listed(Trial(options, pruned, self._merit_of_file(pruned)))
            if whole.merit.value - trial.merit.value > _NEGLIGIBLE:
                return
            self.best = trial

    def _walk(self, step: Callable[[TrainOptions], TrainOptions], errors: float = 1.0) -> bool:
        """Take steps while the merit rises, which may take a few to show clearly. Returns whether it rose at all."""
        start = latest = self.best
        for _ in range(_MOST_STEPS):
            count = len(self.trials)
            self._try(step(latest.options), errors)
            if len(self.trials) == count:
                break
            lead, error = self.trials[-1].merit.lead_over(latest.merit)
            if lead <= max(errors * error, self._least_lead) / 2:
                break
            latest = self.trials[-1]
        return latest is not start

    def _try(self, options: TrainOptions, errors: float = 1.0, least_lead: float | None = None) -> bool:
        """Whether the setting is the new best: by a lead of `errors` standard errors, or else of `least_lead`."""
        if (trial := self._trial_if_affordable(options)) is None:
            return False
        lead, error = trial.merit.lead_over(self.best.merit)
        needed = errors * error if errors <= 0 else max(errors * error, self._least_lead)
        if lead > (needed if least_lead is None else least_lead):
            self._keep(trial)
        return self.best is trial

    def _keep(self, latest: Trial) -> None:
        self._fitter.save(latest.model)
        self.best = latest

    def _trial_if_affordable(self, options: TrainOptions) -> Trial | None:
        """None too if it was tried already, or can't finish in the memory or the time that there is."""
        options = within_memory(options, self._given, self._costs, self._run.budget)
        options = usual_prune(options, self._run, self._costs)
        if any(options == trial.options for trial in self.trials) or not self._can_afford(options):
            return None
        try:
            trial = self._trial(options)
        except BudgetError:
            return None
        return None if trial.model.cut_short else trial

    def _trial(self, options: TrainOptions) -> Trial:
        self._work_left -= self._work(options)
        stage = f"Trying setting {len(self.trials) + 1}"
        if self._deadline is not None:  # writing the model is part of the time that a trial foretells
            rough = self._fitter.fit(options, stage, self._trial_seconds())
            return self._listed(Trial(options, rough, self._merit_of_file(rough)))
        rough = self._fitter.solve(options, stage)
        assert self._fitter.solved is not None
        merit = self._judge.of_solution(*self._fitter.solved) or self._merit_of_file(rough)
        return self._listed(Trial(options, rough, merit))

    def _merit_of_file(self, rough: RoughModel) -> Merit:
        self._fitter.save(rough)
        with load_model(rough.path) as model:
            return self._judge.of_model(model)

    def _listed(self, trial: Trial) -> Trial:
        for other in self.trials:  # only the best trial's model is used again
            if other is not self.best:
                other.model.path.unlink(missing_ok=True)
        self.trials.append(trial)
        self._run.progress.note(f"Tried {shell_words(*flags_of(trial.options, CHOICES))}: {trial.merit.score:.4f}")
        return trial

    def _work(self, options: TrainOptions) -> float:
        assert self.scorer.validation is not None
        scored_share = min(self.scorer.validation.rows, MOST_SCORED_ROWS) / self._run.store.rows
        scoring = _SCORING_WORK * self._costs.size(options).nonzeros * scored_share
        return self._costs.work(replace(options, trees=None)) * self._fitter.share + scoring

    def _can_afford(self, options: TrainOptions) -> bool:
        is_perfect = signed(self.scorer.metric, self.best.merit.score) > 1 - 1e-9 and not self._run.store.multilabel
        if self.best.model.cut_short or is_perfect:
            return False
        if self._deadline is not None:
            needed = max(trial.model.seconds for trial in self.trials) + self.last_fit_seconds()
            if clock.now() + needed > self._deadline:
                return False
        return self._work(options) <= self._work_left or len(self.trials) < self._least_trials

    def _trial_seconds(self) -> float | None:
        return None if self._deadline is None else max(self._deadline - clock.now(), 0.0) / 4


def _weighted(options: TrainOptions, name: str, factor: float) -> TrainOptions:
    """With a family's or a column's weight multiplied. One that has become slight is left out."""
    weights = dict(options.feature_weight or {})
    weight = rounded(weights.get(name, 1.0) * factor)
    return replace(options, feature_weight=weights | {name: weight if weight > 0.15 else 0.0})
