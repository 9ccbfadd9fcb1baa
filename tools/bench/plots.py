"""Draw the cases' curves: python -m tools.bench.plots FOLDER RESULT.json... Needs only matplotlib."""

import json
import sys
from collections import defaultdict
from itertools import accumulate, cycle
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

OURS = ("#0072b2", "#56b4e9", "#332288")  # blues; these and the others are told apart by colour-blind readers
OTHERS = ("#d55e00", "#009e73", "#e69f00", "#cc79a7")
FLOOR = 1e-6  # The optima are known no better than this.
PANEL_INCHES = (4.6, 3.4)
Curves = list[dict[str, Any]]


def styles(curves: Curves) -> list[dict[str, Any]]:
    ours, others = cycle(OURS), cycle(OTHERS)
    return [
        {"label": curve["method"], "color": next(ours), "linewidth": 2}
        if curve["method"].startswith("ooc")
        else {
            "label": curve["method"],
            "color": next(others),
            "linewidth": 1.3,
            "marker": "." * (len(curve["points"]) < 40),
        }
        for curve in curves
    ]


def column(curve: dict[str, Any], name: str) -> list[float]:
    return [point[name] for point in curve["points"]]


def distances(axes: Any, curves: Curves) -> None:
    """The best point so far, so that a method that doesn't always descend is shown at its best."""
    top = FLOOR
    for curve, style in zip(curves, styles(curves), strict=True):
        curve["points"].sort(key=lambda point: point["seconds"])  # LIBLINEAR's points are separate runs.
        best = [
            max(objective / curve["optimum"] - 1, FLOOR) for objective in accumulate(column(curve, "objective"), min)
        ]
        axes.loglog(column(curve, "seconds"), best, **style)
        top = max(top, best[0])
    axes.set(xlabel="seconds", ylabel="relative distance from the optimum")
    axes.set_ylim(top=min(2 * top, 100))


def nonzeros(axes: Any, curves: Curves) -> None:
    for curve, style in zip(curves, styles(curves), strict=True):
        axes.loglog(column(curve, "seconds"), [max(count, 1) for count in column(curve, "nonzeros")], **style)
    axes.set(xlabel="seconds", ylabel="non-zero weights")


def bytes_read(axes: Any, curves: Curves) -> None:
    for curve, style in zip(curves, styles(curves), strict=True):
        axes.plot([count / 2**20 for count in column(curve, "bytes_read")], **style | {"linewidth": 1.3})
    axes.set(xlabel="iteration", ylabel="MB of columns read", ylim=(0, None))


def save(panels: list[tuple[str, Any, Curves]], path: Path, shared_legend: bool) -> None:
    across = len(panels) if len(panels) <= 3 else (len(panels) + 1) // 2
    down = -(-len(panels) // across)
    figure = Figure((PANEL_INCHES[0] * across + 2 * shared_legend, PANEL_INCHES[1] * down), layout="constrained")
    for place, (title, draw, curves) in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, place, title=title)
        draw(axes, curves)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        if not shared_legend:
            axes.legend(frameon=False)
    if shared_legend:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def main(folder: Path, results: list[Path]) -> None:
    figures: dict[str, Curves] = defaultdict(list)
    for curve in (curve for path in results for curve in json.loads(path.read_text())["curves"]):
        figures[curve["figure"]].append(curve)
    folder.mkdir(parents=True, exist_ok=True)
    for prefix, name, draw in (("peer-", "peers", distances), ("bytes-", "bytes", bytes_read)):
        chosen = [figure for figure in figures if figure.startswith(prefix)]
        if panels := [(figure.removeprefix(prefix), draw, figures.pop(figure)) for figure in chosen]:
            save(panels, folder / f"{name}.png", shared_legend=False)
    for task, curves in figures.items():
        dense = task.endswith("-l2")
        drawn = [distances] if dense else [distances, nonzeros]
        save([(task, draw, curves) for draw in drawn], folder / f"methods-{task}.png", shared_legend=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), [Path(path) for path in sys.argv[2:]])
