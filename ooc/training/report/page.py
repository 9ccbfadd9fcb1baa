"""--report: one HTML page that loads nothing and runs nothing. All text goes through `_text`."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from ooc import __version__
from ooc.options.train import TrainOptions, penalty_flags
from ooc.training.report.charts import Axis, line_chart
from ooc.training.report.summary import Changes, ModelSummary, Weight
from ooc.training.result import TrainResult
from ooc_ingest.base.durable import replace_file
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.sizes import format_size

_LABEL_ROWS = 200
_LONGEST_TEXT = 120
_STYLE = """
:root { color-scheme: light dark; --ink: #1c2330; --soft: #5d6675; --line: #dde1e8; --page: #fff; --card: #f4f6f9 }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e6e9ef; --soft: #9aa4b5; --line: #333b49; --page: #14181f; --card: #1e242e } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--page); max-width: 1040px;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: 0 } h2 { font-size: 1.2rem; margin: 2.2rem 0 .4rem }
p { margin: .3rem 0 .8rem; color: var(--soft) }
.status { color: var(--ink); background: var(--card); border-left: 4px solid #2e9e5b; padding: .6rem .9rem }
.status.warning { border-color: #d9a400 } .status.refused { border-color: #d64545 }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(210px, 1fr)); gap: .6rem }
dl div { background: var(--card); padding: .5rem .8rem; border-radius: 6px }
dt { color: var(--soft); font-size: .85rem } dd { margin: 0; font-weight: 600 }
.grid { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 1rem 2rem;
  align-items: start }
figure { margin: 0; max-width: 560px } figcaption b { display: block }
figcaption span { margin-right: 1rem; font-size: .85rem; color: var(--soft) }
figcaption i { display: inline-block; width: 14px; height: 3px; margin-right: 5px; vertical-align: middle;
  background: currentColor }
.s0 { color: #2f7ed8 } .s1 { color: #e07b28 } .s2 { color: #8a8f98 }
svg text { fill: var(--soft); font-size: 12px } svg line { stroke: var(--line) } circle { fill: currentColor }
polyline { fill: none; stroke: currentColor; stroke-width: 2; stroke-linejoin: round }
.table { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; border-bottom: 1px solid var(--line); text-align: left; vertical-align: top }
th { color: var(--soft); font-weight: 500; white-space: nowrap } td:first-child { min-width: 7em }
.number { text-align: right; white-space: nowrap }
code { background: var(--card); padding: 0 .3em; border-radius: 3px; white-space: pre-wrap; unicode-bidi: isolate }
"""


class _Markup(str):
    """HTML that is already escaped."""


def write_report(
    options: TrainOptions, result: TrainResult, summary: ModelSummary, history: list[dict[str, Any]], budget: int
) -> None:
    assert options.report is not None
    sections = [
        _heading(options, result, summary, budget),
        _convergence(result, history, budget),
        _path(result),
        _quality(result, summary.scores),
        _strongest(summary),
        "" if summary.changes is None else _changes(result, summary.changes, summary.rows),
    ]
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{_text(result.model)}: training report</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(filter(None, sections))
        + "\n</body></html>\n"
    )
    try:
        with replace_file(options.report) as file:
            file.write(page.encode())
    except StorageError as error:
        outcome = "was written" if result.published else "was refused by --min-score"
        raise StorageError(f"{error} The new model {outcome}; the report is missing.") from None


def _text(value: object) -> str:
    if isinstance(value, _Markup):
        return value
    text = str(value)
    return escape(printable(text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"))


def _code(names: Iterable[str]) -> _Markup:
    return _Markup(" ".join(f"<code>{_text(name)}</code>" for name in names))


def _table(head: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """The columns after the first `left` hold numbers."""

    def line(tag: str, cells: Sequence[object]) -> str:
        starts = [f"<{tag}>"] * left + [f'<{tag} class="number">'] * (len(cells) - left)
        return "".join(f"{start}{_text(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))

    body = "".join(f"<tr>{line('td', row)}</tr>\n" for row in rows)
    return f'<div class="table"><table><tr>{line("th", head)}</tr>\n{body}</table></div>' if body else ""


def _cards(facts: dict[str, str]) -> str:
    cards = (f"<div><dt>{_text(name)}</dt><dd>{_text(fact)}</dd></div>" for name, fact in facts.items())
    return f"<dl>{''.join(cards)}</dl>"


def _weights(weights: list[Weight], heading: str) -> str:
    rows = [(_code([feature]), label, f"{value:+.4g}") for feature, label, value in weights]
    return _table(("Feature", "Label", heading), rows, left=2)


def _heading(options: TrainOptions, result: TrainResult, summary: ModelSummary, budget: int) -> str:
    if not result.published:
        style, status = (
            "refused",
            f"Refused: {result.metric} is below --min-score {options.min_score}. Nothing was replaced.",
        )
    elif not result.converged:
        style, status = "warning", "Stopped before converging. The best model so far was written."
    else:
        style, status = "good", "Converged, and the model was written."
    start = "Resumed from a checkpoint" if result.resumed else "Warm start" if result.warm_started else "Cold start"
    facts = {} if result.metric is None else {f"Validation {result.metric}": f"{result.score:.4f}"}
    facts |= {
        "Penalty": penalty_flags(result.penalty),
        "Objective": f"{result.objective:.9g}",
        "Certified gap": f"{result.gap:.2g}",
        "Rows in the store": f"{summary.rows:,}",
        "Non-zero weights": f"{result.nonzeros:,} of {result.parameters:,}",
        "Features kept": f"{result.features_kept:,} of {result.features:,}",
        "Columns in the working set": f"{result.working_columns / max(result.features, 1):.1%}",
        "Iterations": f"{result.iterations:,} in {result.epochs:,} epochs",
        "Time": f"{result.seconds:,.1f} s",
        "Bytes read": format_size(result.bytes_read),
        "Peak memory": f"{format_size(result.peak_memory_bytes)} of {format_size(budget)}",
    }
    return (
        f"<h1>{_text(result.model)}</h1><p>A {result.kind} model, by {result.solver}. {start}. "
        f"ooc {__version__}, {_text(time.strftime('%Y-%m-%d %H:%M %Z'))}.</p>"
        f'<p class="status {style}">{_text(status)}</p>{_cards(facts)}'
    )


def _convergence(result: TrainResult, history: list[dict[str, Any]], budget: int) -> str:
    rows = [row for row in history if row["objective"]]
    lowest: dict[int, float] = {}
    for row in rows:
        step = row.get("path_step", 0)
        lowest[step] = min(lowest.get(step, row["objective"]), row["objective"])
    distances = [(row["count"], row["objective"] / lowest[row.get("path_step", 0)] - 1) for row in rows]
    gaps = [(row["count"], 1 - row["lower_bound"] / row["objective"]) for row in rows if row["lower_bound"]]

    def column(name: str) -> list[tuple[float, float | None]]:
        return [(row["count"], row[name]) for row in history]

    iterations, sizes = Axis("iteration"), Axis(binary=True, text=format_size)
    charts = [
        line_chart(
            "Convergence, relative",
            iterations,
            Axis(logarithmic=True),
            {"above the last objective": distances, "certified gap": gaps},
        ),
        line_chart(
            "Working set",
            iterations,
            Axis(),
            {
                "weights in it": column("working_set"),
                "non-zero": column("nonzeros"),
                "columns": column("working_columns"),
            },
        ),
        line_chart(
            "Bytes read", iterations, sizes, {"in one iteration": [point for point in column("bytes_read") if point[1]]}
        ),
        line_chart(
            "Memory",
            iterations,
            sizes,
            {
                "resident": column("resident"),
                "peak": column("peak"),
                "budget": [(row["count"], budget) for row in history],
            },
        ),
    ]
    over = " Iterations count on over the path's penalties." if result.path else ""
    return (
        f"<h2>The run</h2><p>The gap is a proof, and trails the true distance from the optimum.{over}</p>"
        f'<div class="grid">{"".join(charts)}</div>'
    )


def _path(result: TrainResult) -> str:
    if not result.path:
        return ""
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
    table = _table(("Penalty", "Non-zeros", "Features", str(result.metric)), rows)
    return f'<h2>The path</h2><div class="grid">{chart}{table}</div>'


def _quality(result: TrainResult, scores: dict[str, Any]) -> str:
    where = (
        "validation rows."
        if result.metric
        else "training rows, which flatters the model. Use --valid for a fair score."
    )
    ranked = sorted(scores["per_label"].items(), key=lambda item: -item[1]["support"])
    cut = f" The {_LABEL_ROWS} most frequent of {len(ranked):,} labels are listed." if len(ranked) > _LABEL_ROWS else ""
    rows = [
        (label, *(f"{row[name]:.3f}" for name in ("precision", "recall", "f1")), f"{row['support']:,}")
        for label, row in ranked[:_LABEL_ROWS]
    ]
    return (
        f"<h2>Quality</h2><p>On {scores['rows']:,} {where}{cut}</p>"
        + _cards({name: f"{value:.4f}" for name, value in scores.items() if isinstance(value, float)})
        + _table(("Chunk type" if "chunk_f1" in scores else "Label", "Precision", "Recall", "F1", "Support"), rows)
    )


def _strongest(summary: ModelSummary) -> str:
    rows = [(label, _code(feature for feature, _, _ in weights)) for label, weights in summary.by_label.items()]
    tables = _weights(summary.strongest, "Weight") + _table(("Label", "What speaks for it, strongest first"), rows, 2)
    return (
        "<h2>The strongest features</h2><p>Weights are for unscaled values.</p>"
        f'<div class="grid">{tables or "<p>Every weight is zero.</p>"}</div>'
    )


def _changes(result: TrainResult, changes: Changes, rows: int) -> str:
    earlier = changes.training
    compared = [("Non-zero weights", f"{changes.nonzeros:,}", f"{result.nonzeros:,}")]
    if "rows" in earlier and "penalty" in earlier:
        compared.append(("Rows in the store", f"{earlier['rows']:,}", f"{rows:,}"))
        compared.append(("Penalty", penalty_flags(earlier["penalty"]), penalty_flags(result.penalty)))
    if changes.score is not None:
        compared.append((f"{result.metric} on this validation data", f"{changes.score:.4f}", f"{result.score:.4f}"))
    tables = _table(("", "Before", "Now"), compared) + _weights(changes.largest, "Largest change")
    labels = "".join(
        f"<p>{len(names):,} {what}: {_code(names[:50])}</p>"
        for what, names in (("new among the labels", changes.new_labels), ("gone from the labels", changes.lost_labels))
        if names
    )
    return (
        f"<h2>Since the warm-start model</h2><p>{changes.added:,} weights are new, {changes.removed:,} became zero "
        f"and {changes.kept:,} are in both.</p>{labels}"
        f'<div class="grid">{tables}</div>'
    )
