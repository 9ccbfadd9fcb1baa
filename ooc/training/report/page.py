"""--report: one HTML page that loads nothing and runs nothing. Its markup is in page.html.jinja."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

from ooc import __version__
from ooc.methods.base import Method
from ooc.model.header import ModelHeader
from ooc.options.train import penalty_flags
from ooc.training.context import Run
from ooc.training.report import plots
from ooc.training.report.charts import Axis, Chart, line_chart
from ooc.training.report.summary import Changes, ModelSummary, Weight
from ooc.training.result import TrainResult
from ooc.training.suspects import Suspects, suspect_cells
from ooc_ingest.base.durable import replace_file
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.sizes import format_size

_LABEL_ROWS, _SUSPECT_ROWS = 200, 20
_LONGEST_TEXT = 120


def write_report(
    run: Run, result: TrainResult, summary: ModelSummary, suspects: Suspects | None, method: Method
) -> None:
    assert run.given.report is not None
    header = summary.header
    page = _template().render(
        result=result,
        version=__version__,
        time=time.strftime("%Y-%m-%d %H:%M %Z"),
        header=header,
        night=header.training.get("changes"),
        night_facts=_night_facts(result, summary),
        history_chart=plots.score_history(header.training.get("retraining", {}).get("history", [])),
        is_held_out=summary.is_held_out,
        probability_charts=_probability_charts(summary),
        suspects=None if suspects is None else _suspects(run, header, suspects),
        suspect_count=0 if suspects is None else len(suspects.rows),
        suspect_column="Row" if run.store.recipe.key is None else "Key",
        chosen=_flags(result.chosen or []),
        trials=[_trial(trial) for trial in result.trials or ()],
        branches=[(branch.labels, branch.features, f"{branch.size:,}") for branch in summary.branches],
        strongest=_weights(summary.strongest),
        by_label=[(label, [feature for feature, _, _ in weights]) for label, weights in summary.by_label.items()],
        changes=summary.changes,
        facts=_facts(result, summary, run.budget.stated),
        solver_charts=plots.solver_charts(run.monitor.history, method, run.budget.stated),
        **({} if summary.scores is None else _quality(summary.scores.scores, result)),
        **(_path(result) if result.path else {}),
        **(_changes(result, summary.changes) if summary.changes else {}),
    )
    try:
        with replace_file(run.given.report) as file:
            file.write(page.encode())
    except StorageError as error:
        outcome = "was written" if result.published else "was refused"
        raise StorageError(f"{error} The new model {outcome}; the report is missing.") from None


def _template() -> Any:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "")
    environment = jinja2.Environment(loader=loader, autoescape=True, finalize=_shown, trim_blocks=True)
    environment.filters["commas"] = "{:,}".format
    environment.filters["whole"] = lambda text: environment.filters["escape"](printable(text))  # not cut short
    return environment.get_template("page.html.jinja")


def _shown(value: Any) -> Any:
    """Text is cut short and loses its control characters, before it is escaped. A macro's markup is left alone."""
    if hasattr(value, "__html__") or not isinstance(value, str):
        return value
    return printable(value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "…")


def _weights(weights: Iterable[Weight]) -> list[tuple[list[str], str, str]]:
    return [([feature], label, f"{value:+.4g}") for feature, label, value in weights]


def _flags(words: list[str]) -> list[str]:
    """Each flag with its value."""
    return [f"--{flag}" for flag in " ".join(["", *words]).split(" --")[1:]]


def _trial(trial: dict[str, Any]) -> tuple[list[str], str, str]:
    score = f"{trial['score']:.4f}" + (" (best)" if trial["kept"] else "")
    return _flags(trial["flags"]), score, f"{trial['seconds']:.2f} s"


def _night_facts(result: TrainResult, summary: ModelSummary) -> dict[str, str]:
    """What has changed since the model before."""
    if (changes := summary.header.training.get("changes")) is None:
        return {}
    facts = {}
    if result.score is not None:
        before = "" if result.previous_score is None else f"{result.previous_score:.4f} → "
        facts[str(result.metric)] = f"{before}{result.score:.4f}"
    before = "" if changes["previous_rows"] is None else f"{changes['previous_rows']:,} → "
    facts["Rows"] = f"{before}{summary.rows:,}"
    facts["Added, changed and deleted"] = "{added_rows:,}, {replaced_rows:,} and {deleted_rows:,}".format_map(changes)
    facts["Labels"] = f"{len(summary.header.labels):,}: {changes['new_labels']:,} new, {changes['lost_labels']:,} gone"
    return facts


def _probability_charts(summary: ModelSummary) -> list[Chart]:
    reliability = summary.scores.reliability if summary.scores is not None and summary.is_held_out else None
    charts = [None if reliability is None else plots.reliability(reliability), plots.coverage(summary.header)]
    return [chart for chart in charts if chart is not None]


def _suspects(run: Run, header: ModelHeader, suspects: Suspects) -> list[tuple[str, ...]]:
    rows = zip(*suspect_cells(run.store, header, suspects.first(_SUSPECT_ROWS)), strict=True)
    return [(str(row), label, predicted, f"{probability:.4f}") for row, label, predicted, probability in rows]


def _facts(result: TrainResult, summary: ModelSummary, budget: int) -> dict[str, str]:
    facts, weights = {}, f"{result.nonzeros:,} of {result.parameters:,}"
    if summary.header.is_label_tree:
        extra, weights = summary.header.extra, f"{result.nonzeros:,}"
        facts["Label trees"] = f"{len(extra['roots'])}, of {extra['nodes']:,} nodes in all"
    return facts | {
        "Penalty": penalty_flags(result.penalty),
        "Objective": f"{result.objective:.9g}",
        "Certified gap": f"{result.gap:.2g}",
        "Rows in the store": f"{summary.rows:,}",
        "Non-zero weights": weights,
        "Features kept": f"{result.features_kept:,} of {result.features:,}",
        "Iterations": f"{result.iterations:,} in {result.epochs:,} epochs",
        "Time": f"{result.seconds:,.1f} s",
        "Bytes read": format_size(result.bytes_read),
        "Peak memory": f"{format_size(result.peak_memory_bytes)} of {format_size(budget)}",
    }


def _path(result: TrainResult) -> dict[str, Any]:
    term = next(name for name, strength in result.penalty.items() if strength)
    points = [(fit["penalty"][term], fit["score"]) for fit in result.path]
    best = [(result.penalty[term], result.score)]
    axes = Axis(f"--{term}", logarithmic=True), Axis(from_zero=False)
    chart = line_chart("Validation score", *axes, {str(result.metric): points, "best": best})
    rows = [
        (
            penalty_flags(fit["penalty"]) + (" (best)" if fit["kept"] else ""),
            f"{fit['nonzeros']:,}",
            f"{fit['features_kept']:,}",
            f"{fit['score']:.4f}",
        )
        for fit in result.path
    ]
    return {"path_chart": chart, "path": rows}


def _quality(scores: dict[str, Any], result: TrainResult) -> dict[str, Any]:
    ranked = sorted(scores["per_label"].items(), key=lambda item: -item[1]["support"])
    per_label = [
        (label, *(f"{row[name]:.3f}" for name in ("precision", "recall", "f1")), f"{row['support']:,.0f}")
        for label, row in ranked[:_LABEL_ROWS]
    ]
    names = sorted((name for name in scores if isinstance(scores[name], float)), key=lambda name: name != result.metric)
    confusions = [(pair["label"], pair["predicted"], f"{pair['count']:,.0f}") for pair in scores.get("confusions", [])]
    quality = {name: f"{scores[name]:.4f}" for name in names}
    return {"scores": scores, "quality": quality, "per_label": per_label, "confusions": confusions}


def _changes(result: TrainResult, changes: Changes) -> dict[str, Any]:
    compared = [("Non-zero weights", f"{changes.nonzeros:,}", f"{result.nonzeros:,}")]
    if "penalty" in changes.training:
        compared.append(("Penalty", penalty_flags(changes.training["penalty"]), penalty_flags(result.penalty)))
    return {"compared": compared, "largest": _weights(changes.largest)}
