"""Dates, times and durations in a table's cells."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from ooc_ingest.features.labels import normal_time
from ooc_ingest.formats.tables.cells import Cells, Spans, encode

_EPOCH = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)
_DAY = 86_400
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")  # from 1970-01-01
_MILLISECONDS = re.compile(r"-?[0-9]{11,14}")  # since 1970, as pandas writes JSON unless it is told otherwise
_SECONDS = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)"
_PRINTED_DURATION = re.compile(rf"(-?[0-9]{{1,9}}) days?(?:,? \+?([0-9]{{1,2}}):([0-9]{{2}}):{_SECONDS})?")
_ISO_DURATION = re.compile(rf"P(-?[0-9]{{1,9}})DT([0-9]{{1,2}})H([0-9]{{1,2}})M{_SECONDS}S")


def normal_date(cell: str) -> str:
    return normal_time(str(np.datetime64(int(cell), "ms"))) if _MILLISECONDS.fullmatch(cell) else cell


def seconds_of(cell: str) -> float | None:
    """A duration as pandas writes it to CSV, `1 days 02:30:00`, or to JSON, `P1DT2H30M0S`."""
    match = _PRINTED_DURATION.fullmatch(cell) or _ISO_DURATION.fullmatch(cell)
    if match is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return days * _DAY + hours * 3600 + minutes * 60 + seconds


def time_parts(cells: Cells) -> list[Cells]:
    """Times as the categories `year 2024`, `month 03`, `day 04`, `Monday` and `hour 09`, in UTC if they have a zone.

    Midnight is a date alone, and has no hour. A cell that is no time stays as it is.
    """
    strings, _, (codes,) = encode([cells])
    seconds = np.array(list(map(_epoch_seconds, strings.tolist())), np.float64)[codes]
    is_time = ~np.isnan(seconds)
    times = Cells(cells.rows, cells.fields, seconds).where(is_time)
    days, of_day = np.divmod(times.values.astype(np.int64), _DAY)
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    day = days - months.astype("datetime64[D]").astype(np.int64)
    return [
        cells.where(~is_time),
        times._replace(values=_named("year", years + _EPOCH.year)),
        times._replace(values=_named("month", month + 1)),
        times._replace(values=_named("day", day + 1)),
        times._replace(values=Spans.of(_WEEKDAYS)[days % 7]),
        times._replace(values=_named("hour", of_day // 3600)).where(of_day > 0),
    ]


def _named(unit: str, numbers: np.ndarray) -> Spans:
    used, codes = np.unique(numbers, return_inverse=True)
    return Spans.of([f"{unit} {number:02}" for number in used.tolist()])[codes]


def _epoch_seconds(cell: str) -> int | None:
    cell = cell.strip().removesuffix(" UTC")
    if cell[4:5] != "-":
        return int(cell) // 1000 if _MILLISECONDS.fullmatch(cell) else None
    try:
        moment = datetime.fromisoformat(cell)
        return ((moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment) - _EPOCH) // _SECOND
    except (ValueError, OverflowError):
        return None
