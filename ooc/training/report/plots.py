"""What the report plots: the score over the nights, how far probabilities can be trusted, and the solver's work."""

from __future__ import annotations

from typing import Any

import numpy as np

from ooc.methods.base import Method
from ooc.model.header import ModelHeader
from ooc.training.report.charts import Axis, Chart, line_chart
from ooc_ingest.base.sizes import format_size

_FEWEST_ROWS = 5  # behind a point
_ANSWERS = {"labels": "labels", "ancestors": "with --back-off", "chunks": "chunks"}


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def score_history(history: list[dict[str, Any]]) -> Chart | None:
    """Of the runs that were judged by the same metric as the last."""
    if len(history) < 2:
        return None
    metric = history[-1]["metric"]
    scores = [(number, run["score"]) for number, run in enumerate(history) if run["metric"] == metric]
    dates = Axis(text=lambda place: history[int(place)]["date"][5:] if place in range(len(history)) else "")
    return line_chart("The score, run by run", dates, Axis(from_zero=False), {str(metric): scores})


def reliability(sums: np.ndarray) -> Chart | None:
    """`sums` are a ReliabilityTally's."""
    rows, expected, right = sums[:, sums[0] >= min(_FEWEST_ROWS, sums[0].max())]
    if not rows.any():
        return None
    points = zip((expected / rows).tolist(), (right / rows).tolist(), strict=True)
    axes = Axis("the best label's probability", text=_percent), Axis(text=_percent)
    return line_chart("Reliability: how often it is right", *axes, {"this model": points, "ideal": [(0, 0), (1, 1)]})


def coverage(header: ModelHeader) -> Chart | None:
    """The curves that --precision reads. A set of labels has any number of answers a row."""
    calibrator, series = header.calibration, {}
    for kind, curve in calibrator.curves.items():
        answered, right = np.array(curve)
        answered, first = np.unique(answered, return_index=True)
        precision = right[first] / np.maximum(answered, 1e-9)
        shown = (answered >= _FEWEST_ROWS) & (precision >= (0.25 if header.multilabel else 0))
        whole = calibrator.rows if header.multilabel else answered.max()
        series[_ANSWERS[kind]] = zip((answered[shown] / whole).tolist(), precision[shown].tolist(), strict=True)
    x = Axis("labels given a row") if header.multilabel else Axis("share that is answered", text=_percent)
    return line_chart("Precision against coverage", x, Axis(from_zero=False, text=_percent), series)


def solver_charts(history: list[dict[str, Any]], method: Method, budget: int) -> list[Chart | None]:
    """Only those that mean something for the method. A label tree's nodes share no one solve, so it has none."""
    if method.starts_from_model:
        return []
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
    charts = [line_chart("Convergence, relative", x, Axis(logarithmic=True), convergence)]
    if method.reads_columns and method.keeps_few_weights:  # its working set changes, and its reads and memory with it
        weights = {"weights in it": column("working_set"), "non-zero": column("nonzeros")}
        reads = [point for point in column("bytes_read") if point[1]]
        memory = {"resident": column("resident"), "peak": column("peak")}
        charts += [
            line_chart("Working set", x, Axis(), weights | {"columns": column("working_columns")}),
            line_chart("Bytes read", x, sizes, {"in one iteration": reads}),
            line_chart("Memory", x, sizes, memory | {"budget": [(row["count"], budget) for row in history]}),
        ]
    return charts
