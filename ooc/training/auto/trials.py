"""Training one candidate roughly, perhaps on a sample, and scoring it on the held-out rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from ooc.methods.protocol import Iteration, Stopping
from ooc.model.file import no_names, write_model
from ooc.model.saved import load_model
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.prediction.evaluation import Scores, fit_threshold
from ooc.training.auto.candidates import tolerance
from ooc.training.defaults import completed
from ooc.training.engine import Engine
from ooc.training.scoring import Scorer
from ooc_ingest.base import clock
from ooc_ingest.base.progress import Progress

_LOOSEST = 0.05
_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Trial:
    options: TrainOptions
    merit: float  # what candidates are compared by
    noise: float  # a difference in merit that chance may well explain
    seconds: float
    path: Path  # of its model
    cut_short: bool  # by the time limit, so its score says little


class Trials:
    """Rows whose draw is below `left_out` are not trained on. The scorer's held-out rows are among them."""

    def __init__(
        self, make_engine: Callable[[TrainOptions], Engine], scorer: Scorer, scratch: Path, progress: Progress
    ) -> None:
        self._make_engine, self._scorer, self._folder, self._progress = (
            make_engine,
            scorer,
            scratch / "trials",
            progress,
        )
        self._stack = ExitStack()
        self._latest: tuple[TrainOptions, Engine] | None = None
        self.left_out = scorer.valid_fraction
        self.done: list[Trial] = []

    def close(self) -> None:
        self._release()

    def run(self, options: TrainOptions, seconds: float | None) -> Trial:
        began, path = clock.now(), self._folder / str(len(self.done))
        engine, stage = self._engine(options), f"Trying setting {len(self.done) + 1}"

        def observe(iteration: Iteration) -> None:
            self._progress.update(stage, iteration.iteration, None, "iterations")

        stopping = Stopping(self._tolerance(options), None, _MOST_ITERATIONS, seconds)
        solution = engine.solve(Penalty(**options.penalty), stopping, None, observe, self._folder / f"{path.name}.work")
        header = replace(engine.job.header, extra=solution.extra or {})
        write_model(path, header, solution.weights(), no_names, solution.parts(), durable=False)
        cut_short = seconds is not None and not solution.converged and clock.now() - began >= seconds
        del solution
        with load_model(path) as model:
            scores = self._scorer.evaluate(model)
        merit = _merit(scores)
        # Two models err on much the same rows, so their difference has about half the standard error of either.
        noise = 0.5 * math.sqrt(max(merit * (1 - merit), 0.01) / scores.scores.get("sequences", scores.scores["rows"]))
        noise /= 2 if "ndcg_at_5" in scores.scores else 1  # which averages over a row's labels too
        self.done.append(Trial(options, merit, noise, clock.now() - began, path, cut_short))
        return self.done[-1]

    def conclude(self, trial: Trial, threshold: float | None) -> float | None:
        """The threshold for label sets, fitted unless it is given."""
        self._release()
        with load_model(trial.path) as model:
            if model.header.multilabel and threshold is None:
                threshold = self._scorer.on_validation(fit_threshold, model)
                if model.header.has_probabilities and model.header.kind != "label-tree":
                    threshold = (1 + math.tanh(threshold / 2)) / 2  # the sigmoid
                threshold = float(f"{threshold:.3g}")
            return threshold

    def _engine(self, options: TrainOptions) -> Engine:
        """The last one serves again, with the rows that it has loaded, if only the penalty's strength differs."""
        own = replace(options, valid=None, valid_fraction=self.left_out or None, tol=self._tolerance(options), gap=None)
        kind = replace(own, strengths=dict.fromkeys(own.strengths, 1.0))
        if self._latest is None or self._latest[0] != kind:
            self._release()
            self._latest = kind, self._stack.enter_context(self._make_engine(completed(own, self._scorer.store)))
        return self._latest[1]

    def _tolerance(self, options: TrainOptions) -> float:
        return min(tolerance(self._scorer.store, options) * (1 if options.intercept else 30), _LOOSEST)

    def _release(self) -> None:
        self._latest = None
        self._stack.close()


def _merit(scores: Scores) -> float:
    """For sets of labels, how well they are ranked, since the threshold is fitted last."""
    if "ndcg_at_5" in scores.scores:
        return (scores.scores["precision_at_1"] + scores.scores["ndcg_at_5"]) / 2
    return scores.main_score
