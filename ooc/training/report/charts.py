"""The geometry of line charts, which the report draws as inline SVG, with no script and no plotting library."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 456, 12, 208  # of the plot, in the template's view box


def short_number(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.4g}" if abs(value) >= 1e-3 or not value else f"{value:.0e}".replace("e-0", "e-")


@dataclass(frozen=True)
class Axis:
    label: str = ""
    logarithmic: bool = False
    from_zero: bool = True
    binary: bool = False  # ticks at powers of two, for bytes
    text: Callable[[float], str] = short_number

    def shows(self, value: float | None) -> bool:
        return value is not None and math.isfinite(value) and (value > 0 or not self.logarithmic)

    def ticks(self, values: list[float]) -> list[float]:
        """Round values, at least two, of which the first and last enclose all the others."""
        low, high = min(values), max(values)
        if self.logarithmic:
            first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
            stride = max(math.ceil((last - first) / 6), 1)
            return [10.0**power for power in range(first, max(last, first + 1) + stride, stride)]
        low = min(low, 0) if self.from_zero else low
        rough = ((high - low) or abs(high) or 1) / 5
        if self.binary:
            step = 2.0 ** math.ceil(math.log2(rough))
        else:
            unit = 10.0 ** math.floor(math.log10(rough))
            step = next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough)
        first = math.floor(low / step)
        return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]

    def placer(self, ticks: list[float], start: float, end: float) -> Callable[[float], float]:
        warp = math.log10 if self.logarithmic else float
        low, high = warp(ticks[0]), warp(ticks[-1])
        return lambda value: round(start + (end - start) * (warp(value) - low) / (high - low), 1)


class Chart(NamedTuple):
    title: str
    x_label: str
    x_ticks: list[tuple[float, str]]  # each one's place and text
    y_ticks: list[tuple[float, str]]
    lines: dict[str, list[tuple[float, float]]]


def line_chart(
    title: str, x: Axis, y: Axis, series: Mapping[str, Iterable[tuple[float, float | None]]]
) -> Chart | None:
    """A line for each series. Points that an axis can't show are left out, and a chart with none too."""
    lines = {
        name: [(a, b) for a, b in points if b is not None and x.shows(a) and y.shows(b)]
        for name, points in series.items()
    }
    everything = [point for points in lines.values() for point in points]
    if not everything:
        return None
    x_ticks, y_ticks = x.ticks([a for a, _ in everything]), y.ticks([b for _, b in everything])
    across, up = x.placer(x_ticks, _LEFT, _RIGHT), y.placer(y_ticks, _BOTTOM, _TOP)
    placed = {name: [(across(a), up(b)) for a, b in points] for name, points in lines.items()}
    x_marks, y_marks = [(across(at), x.text(at)) for at in x_ticks], [(up(at), y.text(at)) for at in y_ticks]
    return Chart(title, x.label, x_marks, y_marks, placed)
