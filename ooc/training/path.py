"""Solves for each penalty in turn, each from the last one's weights, and scores the results."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ooc.methods.job import Start
from ooc.methods.protocol import Stopping
from ooc.model.inspection import count_features
from ooc.model.saved import SavedModel
from ooc.options.train import TrainOptions, penalty_flags
from ooc.penalties.base import Penalty
from ooc.training.auto.trials import write_solution
from ooc.training.checkpoint import Checkpoint
from ooc.training.metric import signed
from ooc.training.monitor import TrainingMonitor
from ooc.training.result import Fit
from ooc.training.scoring import Scorer
from ooc.training.warm_start import starting_weights
from ooc_ingest.base import clock
from ooc_ingest.base.progress import Progress, begin_stage

if TYPE_CHECKING:
    from ooc.training.engine import Engine

_DEFAULT_RANGE = 1000.0


def path_penalties(options: TrainOptions, largest_factor: float) -> list[dict[str, float]]:
    """Equal ratios down from the largest useful penalty, which itself gives the empty model and is left out.

    They end at the penalty named. Without one, or if it is too large, they end at a thousandth of the largest, or lower
    to reach the default.
    """
    assert options.path is not None
    top = largest_factor if largest_factor > 0 else 1.0
    bottom = 1.0 if options.strengths and top > 1.0 else min(top / _DEFAULT_RANGE, 1.0)
    factors = np.geomspace(top, bottom, options.path + 1)[1:].tolist()
    # Four digits, so that the penalty in the table, given as a flag, is the very one that was trained.
    return [
        {
            name: strength if factor == 1 else float(f"{strength * factor:.4g}")
            for name, strength in options.penalty.items()
        }
        for factor in factors
    ]


@dataclasses.dataclass
class PathSolver:
    """Adds a fit to the checkpoint for each penalty that it lacks. `work` sums what this run's solves did."""

    engine: Engine
    penalties: list[dict[str, float]]
    options: TrainOptions
    checkpoint: Checkpoint
    warm: SavedModel | None
    scorer: Scorer
    monitor: TrainingMonitor
    progress: Progress
    deadline: float | None  # of --max-time, by `clock.now`
    work: Counter[str]
    early: Path | None = None  # the last solve's model before the late rows joined it

    def run(self) -> None:
        options, fits = self.options, self.checkpoint.fits
        while len(fits) < len(self.penalties):
            fits.append(
                self._scored(len(fits), self._solve(len(fits), self.penalties[len(fits)], self._start(len(fits))))
            )
            if options.path:
                self.progress.note(
                    f"Penalty {len(fits)} of {options.path}, {penalty_flags(fits[-1].penalty)}: "
                    f"{fits[-1].nonzeros:,} weights, score {fits[-1].score:.4f}"
                )
            if self.deadline is not None and clock.now() >= self.deadline:
                return
            if len(fits) < len(self.penalties) or options.refit:
                self.checkpoint.record_finished()

    def refit(self, best: int) -> Fit:
        """Solve the best step's penalty again, as a step after the last. Its score stays that of the held-out rows."""
        step, chosen = len(self.penalties), self.checkpoint.fits[best]
        start = self._weights_of(step if self.checkpoint.has(step) else best)
        return dataclasses.replace(self._solve(step, chosen.penalty, start), score=chosen.score)

    def _solve(self, step: int, penalty: dict[str, float], start: Any) -> Fit:
        options = self.options
        time_left = None if self.deadline is None else max(self.deadline - clock.now(), 0.0)
        stopping = Stopping(tol=options.tol, gap=options.gap, max_iter=options.max_iter, max_time=time_left)
        with self.monitor.solving(step, functools.partial(self.checkpoint.save, step)) as observer:
            solution = self.engine.solve(Penalty(**penalty), stopping, start, observer, self.checkpoint.folder(step))
            begin_stage(self.progress, "Saving the weights")
            if solution.early is not None:
                self.early = self.engine.job.scratch / "early"
                write_solution(self.early, self.engine.job.header, solution.early)
            self.checkpoint.finish(step, solution)
        for name in ("epochs", "iterations", "evaluations", "bytes_read"):
            self.work[name] += int(getattr(solution, name))
        with self.checkpoint.model(step) as model:
            nonzeros = model.nonzeros
            features = count_features(model) if options.prune and model.file.entries else solution.features_kept
        return Fit(
            penalty=penalty,
            objective=float(solution.objective),
            lower_bound=float(solution.lower_bound),
            gap=float(solution.gap),
            converged=bool(solution.converged),
            stop_reason=solution.stop_reason,
            nonzeros=nonzeros,
            features_kept=int(features),
            working_columns=int(solution.working_columns),
            is_estimate=bool(solution.is_estimate),
        )

    def _scored(self, step: int, fit: Fit) -> Fit:
        with self.checkpoint.model(step) as model:
            if not self.options.path:
                return dataclasses.replace(fit, threshold=self.scorer.score_threshold(model))
            score = self.scorer.score(model)
        return dataclasses.replace(fit, score=score, merit=signed(self.scorer.metric, score))

    def _start(self, step: int) -> Start | SavedModel | None:
        """A step starts from its own checkpoint, or else from the warm start or the step before it."""
        if self.checkpoint.has(step):
            return self._weights_of(step)
        header = self.engine.job.header
        if self.warm is not None and step == self._warm_step(self.warm):
            if self.engine.method.starts_from_model:
                return self.warm if self.warm.header.kind == header.kind else None
            return functools.partial(starting_weights, self.warm, self.engine.job)
        return self._weights_of(step - 1) if step else None

    def _weights_of(self, step: int) -> Start | SavedModel:
        if self.engine.method.starts_from_model:
            return self.checkpoint.model(step)
        return functools.partial(self.checkpoint.weights, step)

    def _warm_step(self, warm: SavedModel) -> int:
        """On a path, the earlier model starts the penalty that is nearest to its own."""
        own = sum(warm.header.training.get("penalty", {}).values())
        if not own or len(self.penalties) == 1:
            return 0
        return int(np.argmin([abs(math.log(sum(penalty.values()) / own)) for penalty in self.penalties]))
