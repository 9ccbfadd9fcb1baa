"""Solves for each penalty in turn, each from the last one's weights, and scores the results."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from ooc.model.saved import SavedModel
from ooc.objectives.job import Start
from ooc.options.train import TrainOptions, penalty_flags
from ooc.penalties.base import Penalty
from ooc.prediction.evaluation import Scores, evaluate, fit_threshold
from ooc.solvers.protocol import Stopping
from ooc.training.checkpoint import Checkpoint
from ooc.training.monitor import TrainingMonitor
from ooc.training.result import Fit
from ooc.training.validation import ValidationSet, segment_bytes, spare_memory, stored_rows
from ooc.training.warm_start import matched_weights
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.progress import Progress

if TYPE_CHECKING:
    from ooc.training.engine import Engine
    from ooc_ingest.store import Store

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


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Runs models over the training or validation rows."""

    store: Store
    valid_fraction: float
    validation: ValidationSet | None
    budget: Budget

    def threshold(self, model: SavedModel) -> float:
        """The ranking hinge only orders the labels, so where to cut the order is fitted afterwards."""
        if not (model.header.loss.fits_threshold and model.header.multilabel):
            return 0.0
        with spare_memory(self.budget, segment_bytes(self.store)) as memory:
            return fit_threshold(model, stored_rows(self.store, self.valid_fraction, held_out=False), memory)

    def evaluate(self, model: SavedModel) -> Scores:
        """On the validation rows, or without any on the training rows."""
        if self.validation is not None:
            with spare_memory(self.budget) as memory:
                return evaluate(model, self.validation, memory)
        with spare_memory(self.budget, segment_bytes(self.store)) as memory:
            return evaluate(model, stored_rows(self.store, 0.0, held_out=False), memory)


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
    work: Counter[str] = dataclasses.field(default_factory=Counter)

    def run(self) -> None:
        options, fits = self.options, self.checkpoint.fits
        started, time_left = time.monotonic(), options.max_time
        while True:
            stopping = Stopping(tol=options.tol, gap=options.gap, max_iter=options.max_iter, max_time=time_left)
            fits.append(self._fit(len(fits), stopping))
            if options.path:
                self.progress.note(
                    f"Penalty {len(fits)} of {options.path}, {penalty_flags(fits[-1].penalty)}: "
                    f"{fits[-1].nonzeros:,} weights, score {fits[-1].score:.4f}"
                )
            if options.max_time is not None:
                time_left = options.max_time - (time.monotonic() - started)
            if len(fits) == len(self.penalties) or (time_left is not None and time_left <= 0):
                return
            self.checkpoint.record_finished()

    def _fit(self, step: int, stopping: Stopping) -> Fit:
        save = functools.partial(self.checkpoint.save, step)
        with self.monitor.solving(step, save) as observer:
            solution = self.engine.solve(
                Penalty(**self.penalties[step]), stopping, self._start(step), observer, self.checkpoint.folder(step)
            )
            save(solution.weights())
        for name in ("epochs", "iterations", "evaluations", "bytes_read"):
            self.work[name] += int(getattr(solution, name))
        with self.checkpoint.model(step) as model:
            threshold = self.scorer.threshold(model)
        with self.checkpoint.model(step, threshold) as model:
            score = self.scorer.evaluate(model).main_score if self.options.validates else None
        return Fit(
            penalty=self.penalties[step],
            objective=float(solution.objective),
            lower_bound=float(solution.lower_bound),
            gap=float(solution.gap),
            converged=bool(solution.converged),
            stop_reason=solution.stop_reason,
            nonzeros=model.nonzeros,
            features_kept=int(solution.features_kept),
            working_columns=int(solution.working_columns),
            threshold=threshold,
            score=score,
        )

    def _start(self, step: int) -> Start | None:
        if self.checkpoint.has(step):
            return functools.partial(self.checkpoint.weights, step)
        if self.warm is not None and step == self._warm_step(self.warm):
            return functools.partial(matched_weights, self.warm, self.engine.job.header)
        return functools.partial(self.checkpoint.weights, step - 1) if step else None

    def _warm_step(self, warm: SavedModel) -> int:
        """On a path, the earlier model starts the penalty that is nearest to its own."""
        own = sum(warm.header.training.get("penalty", {}).values())
        if not own or len(self.penalties) == 1:
            return 0
        return int(np.argmin([abs(math.log(sum(penalty.values()) / own)) for penalty in self.penalties]))
