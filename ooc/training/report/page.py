"""--report: one HTML page that loads nothing and runs nothing. Its markup is in page.html.jinja."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

from ooc import __version__
from ooc.options.train import TrainOptions, penalty_flags
from ooc.training.report.charts import Axis, Chart, line_chart
from ooc.training.report.summary import Changes, ModelSummary, Weight
from ooc.training.result import TrainResult
from ooc_ingest.base.durable import replace_file
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.sizes import format_size

_LABEL_ROWS = 200
_LONGEST_TEXT = 120


def write_report(
    options: TrainOptions, result: TrainResult, summary: ModelSummary, history: list[dict[str, Any]], budget: int
) -> None:
    assert options.report is not None
    page = _template().render(
        result=result,
        version=__version__,
        time=time.strftime("%Y-%m-%d %H:%M %Z"),
        min_score=options.min_score,
        facts=_facts(result, summary, budget),
        header=summary.header,
        charts=_charts(history, budget)[2 * (result.kind == "label-tree") :],  # its nodes share no one solve
        chosen=[f"--{flag}" for flag in " ".join(["", *(result.chosen or ())]).split(" --")[1:]],
        trials=[_trial(trial) for trial in result.trials or ()],
        branches=[(branch.labels, branch.features, f"{branch.size:,}") for branch in summary.branches],
        strongest=_weights(summary.strongest),
        by_label=[(label, [feature for feature, _, _ in weights]) for label, weights in summary.by_label.items()],
        changes=summary.changes,
        **_quality(summary.scores),
        **(_path(result) if result.path else {}),
        **(_changes(result, summary.changes, summary.rows) if summary.changes else {}),
    )
    try:
        with replace_file(options.report) as file:
            file.write(page.encode())
    except StorageError as error:
        outcome = "was written" if result.published else "was refused by --min-score"
        raise StorageError(f"{error} The new model {outcome}; the report is missing.") from None


def _template() -> Any:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "")
    environment = jinja2.Environment(loader=loader, autoescape=True, finalize=_shown, trim_blocks=True)
    environment.filters["commas"] = "{:,}".format
    return environment.get_template("page.html.jinja")


def _shown(value: Any) -> Any:
    """Text is cut short and loses its control characters, before it is escaped. A macro's markup is left alone."""
    if hasattr(value, "__html__") or not isinstance(value, str):
        return value
    return printable(value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "…")


def _weights(weights: Iterable[Weight]) -> list[tuple[list[str], str, str]]:
    return [([feature], label, f"{value:+.4g}") for feature, label, value in weights]


def _trial(trial: dict[str, Any]) -> tuple[str, str, str]:
    return " ".join(trial["flags"]) + " (best)" * trial["kept"], f"{trial['score']:.4f}", f"{trial['seconds']:.2f} s"


def _facts(result: TrainResult, summary: ModelSummary, budget: int) -> dict[str, str]:
    facts = {} if result.metric is None else {f"Validation {result.metric}": f"{result.score:.4f}"}
    if result.kind == "label-tree":
        facts["Label trees"] = (
            f"{len(summary.header.extra['roots'])}, of {summary.header.extra['nodes']:,} nodes in all"
        )
    return facts | {
        "Penalty": penalty_flags(result.penalty),
        "Objective": f"{result.objective:.9g}",
        "Certified gap": f"{result.gap:.2g}",
        "Rows in the store": f"{summary.rows:,}",
        "Non-zero weights": f"{result.nonzeros:,}" + f" of {result.parameters:,}" * (result.kind != "label-tree"),
        "Features kept": f"{result.features_kept:,} of {result.features:,}",
        "Columns in the working set": f"{result.working_columns / max(result.features, 1):.1%}",
        "Iterations": f"{result.iterations:,} in {result.epochs:,} epochs",
        "Time": f"{result.seconds:,.1f} s",
        "Bytes read": format_size(result.bytes_read),
        "Peak memory": f"{format_size(result.peak_memory_bytes)} of {format_size(budget)}",
    }


def _charts(history: list[dict[str, Any]], budget: int) -> list[Chart | None]:
    rows = [row for row in history if row["objective"]]
    lowest: dict[int, float] = {}
    for row in rows:
        step = row.get("path_step", 0)
        lowest[step] = min(lowest.get(step, row["objective"]), row["objective"])
    distances = [(row["count"], row["objective"] / lowest[row.get("path_step", 0)] - 1) for row in rows]
    gaps = [(row["count"], 1 - row["lower_bound"] / row["objective"]) for row in rows if row["lower_bound"]]

    def column(name: str) -> list[tuple[float, float | None]]:
        return [(row["count"], row[name]) for row in history]

    x, sizes = Axis("iteration"), Axis(binary=True, text=format_size)
    convergence = {"above the last objective": distances, "certified gap": gaps}
    weights = {"weights in it": column("working_set"), "non-zero": column("nonzeros")}
    memory = {"resident": column("resident"), "peak": column("peak")}
    return [
        line_chart("Convergence, relative", x, Axis(logarithmic=True), convergence),
        line_chart("Working set", x, Axis(), weights | {"columns": column("working_columns")}),
        line_chart("Bytes read", x, sizes, {"in one iteration": [point for point in column("bytes_read") if point[1]]}),
        line_chart("Memory", x, sizes, memory | {"budget": [(row["count"], budget) for row in history]}),
    ]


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


def _quality(scores: dict[str, Any]) -> dict[str, Any]:
    ranked = sorted(scores["per_label"].items(), key=lambda item: -item[1]["support"])
    rows = [
        (label, *(f"{row[name]:.3f}" for name in ("precision", "recall", "f1")), f"{row['support']:,}")
        for label, row in ranked[:_LABEL_ROWS]
    ]
    quality = {name: f"{value:.4f}" for name, value in scores.items() if isinstance(value, float)}
    return {"scores": scores, "quality": quality, "per_label": rows}


def _changes(result: TrainResult, changes: Changes, rows: int) -> dict[str, Any]:
    earlier = changes.training
    compared = [("Non-zero weights", f"{changes.nonzeros:,}", f"{result.nonzeros:,}")]
    if "rows" in earlier and "penalty" in earlier:
        compared.append(("Rows in the store", f"{earlier['rows']:,}", f"{rows:,}"))
        compared.append(("Penalty", penalty_flags(earlier["penalty"]), penalty_flags(result.penalty)))
    if changes.score is not None:
        compared.append((f"{result.metric} on this validation data", f"{changes.score:.4f}", f"{result.score:.4f}"))
    return {"compared": compared, "largest": _weights(changes.largest)}
