"""The end of a run: the model's file, the warnings, the result and the report."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from ooc import __version__
from ooc.model.file import write_model
from ooc.model.saved import SavedModel
from ooc.model.scaling import with_constant_name
from ooc.options.train import penalty_flags
from ooc.training.assessment import Assessment
from ooc.training.auto.choice import CHOICES, Choice, chosen_flags
from ooc.training.context import Run
from ooc.training.destinations import check_model_path
from ooc.training.fitting import Fitted, can_start_from
from ooc.training.report.page import write_report
from ooc.training.report.summary import ModelSummary, summarise_model
from ooc.training.result import ModelRefused, Refusal, TrainResult
from ooc.training.suspects import FEW_NONZEROS, Suspects, find_suspects, write_suspects
from ooc_ingest.base import clock
from ooc_ingest.base.errors import BudgetError, DataError
from ooc_ingest.base.progress import begin_stage
from ooc_ingest.base.system import peak_resident_bytes

_ROUNDED_FROM = 250_000  # weights. Pruning has moved a large model's weights further than rounding them does


def publish(run: Run, choice: Choice, fitted: Fitted, assessment: Assessment, refusal: Refusal | None) -> TrainResult:
    """Replace the model at the output. With a refusal, leave it and raise ModelRefused."""
    with fitted.model() as model:
        model.header = assessment.header
        summary = None if run.given.report is None else _summary(run, choice, model, assessment)
        if run.warm is not None:
            run.warm.close()  # it may be the output, and Windows can't replace an open file
        if refusal is None:
            check_model_path(run.output)
            header = replace(
                model.header, training=model.header.training | _provenance(run, choice, fitted, assessment)
            )
            names = with_constant_name(run.dataset.names, header)
            rounded = bool(fitted.options.prune) and model.nonzeros > _ROUNDED_FROM
            begin_stage(run.progress, "Writing the model")
            write_model(run.output, header, model.blocks(), names, model.parts(), rounded=rounded)
    fitted.checkpoint.remove()
    _warn(run, fitted)
    suspects = _suspects(run, fitted, assessment)
    result = _result(run, choice, fitted, assessment, refusal)
    if summary is not None:
        write_report(run, result, summary, suspects, fitted.job.method)
    if refusal is not None:
        outcome = f"{run.output} is left as it was" if os.path.exists(run.output) else "No model was written"
        raise ModelRefused(f"{refusal.reason}. {outcome}. {refusal.remedy}", result)
    return result


def unchanged_result(run: Run, model: SavedModel, fit: dict[str, Any]) -> TrainResult:
    """Of a run that leaves the model at the output as it is. `fit` has the fields that its header lacks."""
    training = model.header.training
    recorded = ("solver", "penalty", "objective", "lower_bound", "gap", "converged", "metric", "score", "chosen")
    fields: dict[str, Any] = fit | {name: training.get(name) for name in recorded}
    return TrainResult(
        model=os.fsdecode(run.output),
        published=True,
        kind=model.header.kind,
        nonzeros=model.nonzeros,
        features=run.store.features,
        epochs=0,
        iterations=0,
        evaluations=0,
        bytes_read=0,
        resumed=False,
        warm_started=True,
        path=[],
        seconds=clock.now() - run.started,
        peak_memory_bytes=peak_resident_bytes(),
        updated=True,
        previous_score=training.get("score"),
        **fields,
    )


def _summary(run: Run, choice: Choice, model: SavedModel, assessment: Assessment) -> ModelSummary | None:
    try:
        return summarise_model(model, run.warm, choice.scorer, run.dataset, assessment.scores)
    except BudgetError as error:  # no reason to lose the model
        run.progress.warn(f"{run.given.report} is not written. {error}")
        return None


def _suspects(run: Run, fitted: Fitted, assessment: Assessment) -> Suspects | None:
    """They cost about as much as the fit, so a report has them unasked only where that is little."""
    given, header = run.given, assessment.header
    is_cheap = run.store.nonzeros <= FEW_NONZEROS and not (given.update or given.max_time)
    if given.suspects is None and not (given.report is not None and is_cheap):
        return None
    try:
        suspects = find_suspects(run, fitted.options, header)
    except (BudgetError, DataError) as error:  # the model is written already
        run.progress.warn(f"no wrong labels were looked for. {error}")
        return None
    if given.suspects is not None:
        write_suspects(run, header, suspects)
    return suspects


def _warn(run: Run, fitted: Fitted) -> None:
    options, fit, warn = fitted.options, fitted.fit, run.progress.warn
    solved = len(fitted.checkpoint.fits)
    if solved < len(fitted.penalties):
        warn(f"--max-time ended the path after {solved} of its {len(fitted.penalties)} penalties.")
    elif solved > 1 and fitted.best == solved - 1:
        run.progress.note("The smallest penalty scored best. Name a smaller one, and the path goes down to it.")
    if not fit.converged:
        warn(f"stopped before converging ({fit.stop_reason}), with the best model so far. --warm-start can go on.")
    elif not fit.nonzeros and options.prune:
        warn(f"no weight is above --prune {options.prune:g}. Lower that, or the penalty.")
    elif not fit.nonzeros:
        warn(f"every weight is zero at {penalty_flags(fit.penalty)}. Lower the penalty, or leave it to be chosen.")


def _flags(run: Run, fitted: Fitted, assessment: Assessment) -> list[str]:
    """The flags don't name --valid, so a threshold that was fitted there is among them."""
    if run.valid_sources and assessment.header.multilabel:
        return chosen_flags(replace(fitted.options, threshold=assessment.header.calibration.threshold))
    return chosen_flags(fitted.options)


def _provenance(run: Run, choice: Choice, fitted: Fitted, assessment: Assessment) -> dict[str, Any]:
    """How the model was made, for its header. Options that are off are left out."""
    fields = fitted.options.deciding() | {
        "solver": fitted.job.solver,
        "metric": assessment.metric,
        "score": assessment.score,
        "version": __version__,
        "rows": run.store.rows,
        "store": run.store.fingerprint,
    }
    if choice.is_tuned:
        fields["chosen"] = _flags(run, fitted, assessment)
        fields["choices"] = {name: getattr(fitted.options, name) for name in CHOICES}
    fields = {name: value for name, value in fields.items() if value is not None and value is not False}
    outcome = ("penalty", "objective", "lower_bound", "gap", "converged")
    return fields | {name: getattr(fitted.fit, name) for name in outcome}


def _result(run: Run, choice: Choice, fitted: Fitted, assessment: Assessment, refusal: Refusal | None) -> TrainResult:
    fits, fit, changes = fitted.checkpoint.fits, fitted.fit, assessment.header.training.get("changes", {})
    columns = ("penalty", "objective", "converged", "nonzeros", "features_kept", "score")
    path = [
        {name: getattr(other, name) for name in columns} | {"kept": step == fitted.best}
        for step, other in enumerate(fits)
    ]
    return TrainResult(
        model=os.fsdecode(run.output),
        published=refusal is None,
        kind=assessment.header.kind,
        solver=fitted.job.solver,
        penalty=fit.penalty,
        objective=fit.objective,
        lower_bound=fit.lower_bound,
        gap=fit.gap,
        gap_is_estimate=fit.is_estimate,
        converged=fit.converged and len(fits) == len(fitted.penalties),
        parameters=int(fitted.job.parameters),
        nonzeros=fit.nonzeros,
        features=run.store.features,
        features_kept=min(fit.features_kept, run.store.features),
        working_columns=min(fit.working_columns, run.store.features),  # less the constant
        epochs=run.work["epochs"],
        iterations=run.work["iterations"],
        evaluations=run.work["evaluations"],
        bytes_read=run.work["bytes_read"],
        resumed=fitted.checkpoint.resumed,
        warm_started=run.warm is not None and can_start_from(run.warm, fitted.job),
        metric=assessment.metric,
        score=assessment.score,
        score_error=assessment.score_error,
        score_is_running_mean=assessment.is_carried,
        path=path if fitted.options.path else [],
        seconds=clock.now() - run.started,
        peak_memory_bytes=peak_resident_bytes() + (0 if run.cluster is None else run.cluster.local_peaks()),
        chosen=_flags(run, fitted, assessment) if choice.is_tuned else None,
        trials=choice.trials,
        refused=None if refusal is None else refusal.reason,
        updated=changes.get("updated", False),
        previous_score=changes.get("previous_score"),
    )
