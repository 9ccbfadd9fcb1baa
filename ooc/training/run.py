"""One training run: choose the options, fit, calibrate, judge the new model, and publish it or refuse it."""

from __future__ import annotations

from dataclasses import replace

from ooc.options.train import FilePath, TrainOptions
from ooc.training.assessment import assess
from ooc.training.auto.choosing import choose
from ooc.training.context import open_run
from ooc.training.fitting import fit_model
from ooc.training.judging import reason_to_refuse
from ooc.training.publishing import publish
from ooc.training.result import TrainResult
from ooc.training.update import retraining
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.progress import Progress


def run_training(
    store: FilePath, output: FilePath, options: TrainOptions, budget: Budget, threads: int, progress: Progress
) -> TrainResult:
    """Train on a store and atomically replace the model at `output`, or raise ModelRefused."""
    with open_run(store, output, options, budget, threads, progress) as run, retraining(run) as night:
        if unchanged := night.unchanged_result():
            return unchanged
        choice = night.kept_choice() or choose(night.run)
        fitted = fit_model(night.for_last_fit(), choice)
        assessment = night.carried_assessment(fitted) or assess(night.run, choice, fitted)
        refusal = night.refusal(choice, fitted, assessment) or reason_to_refuse(run, fitted, assessment)
        assessment = night.recorded(fitted, assessment)
        with night.publishing(refusal):
            return publish(replace(run, dataset=night.run.dataset), choice, fitted, assessment, refusal)
