"""Dates, times and durations in a table's cells."""

from __future__ import annotations

import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta

import numpy as np

from ooc_ingest.features.labels import normal_time
from ooc_ingest.formats.tables.cells import Cells, Spans, encode

_EPOCH = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)
_DAY = 86_400
_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")  # from 1970-01-01
_MILLISECONDS = re.compile(r"-?[0-9]{11,13}")  # since 1970, as pandas writes JSON unless it is told otherwise
_LOCAL_DATE = re.compile(r"[0-9]{1,4}[-/. ]\w{1,3}[-/. ][0-9]|\w{3} [0-9]{1,2}, ")
_DATE_FORMATS = (
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d.%m.%Y",
    "%Y/%m/%d",
    "%d %b %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_SECONDS = r"([0-9]{1,9}(?:\.[0-9]{1,9})?)"
_PRINTED_DURATION = re.compile(rf"(-?[0-9]{{1,9}}) days?(?:,? \+?([0-9]{{1,2}}):([0-9]{{2}}):{_SECONDS})?")
_ISO_DURATION = re.compile(rf"P(-?[0-9]{{1,9}})DT([0-9]{{1,2}})H([0-9]{{1,2}})M{_SECONDS}S")


def normal_date(cell: str) -> str:
    is_epoch = 11 <= len(cell) <= 14 and cell.isascii() and cell.removeprefix("-").isdigit()
    return normal_time(str(np.datetime64(int(cell), "ms"))) if is_epoch else cell


def seconds_of(cell: str) -> float | None:
    """A duration as pandas writes it to CSV, `1 days 02:30:00`, or to JSON, `P1DT2H30M0S`."""
    match = _PRINTED_DURATION.fullmatch(cell) or _ISO_DURATION.fullmatch(cell)
    if match is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return days * _DAY + hours * 3600 + minutes * 60 + seconds


def time_format(cells: Collection[str]) -> str | None:
    """The one format for `strptime` that all the cells have. None if there is none, or if day and month may swap."""
    if not cells or not all(_LOCAL_DATE.match(cell) for cell in cells):
        return None
    formats = (date + clock for date in _DATE_FORMATS for clock in _CLOCK_FORMATS)
    fitting = [form for form in formats if all(epoch_seconds(cell, form) is not None for cell in cells)]
    return fitting[0] if len(fitting) == 1 else None


def time_parts(cells: Cells, form: str | None) -> list[Cells]:
    """Times as the categories `year 2024`, `month 03`, `day 04`, `Monday` and `hour 09`, in UTC if they have a zone.

    Midnight is a date alone, and has no hour. A cell that is no time stays as it is.
    """
    strings, _, (codes,) = encode([cells])
    seconds = np.array([epoch_seconds(cell, form) for cell in strings.tolist()], np.float64)[codes]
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


def parts_of(seconds: int) -> list[str]:
    """What `time_parts` gives for one time."""
    moment = _EPOCH + seconds * _SECOND
    parts = [
        f"year {moment.year:02}",
        f"month {moment.month:02}",
        f"day {moment.day:02}",
        _WEEKDAYS[seconds // _DAY % 7],
    ]
    return [*parts, f"hour {moment.hour:02}"] if seconds % _DAY else parts


def _named(unit: str, numbers: np.ndarray) -> Spans:
    used, codes = np.unique(numbers, return_inverse=True)
    return Spans.of([f"{unit} {number:02}" for number in used.tolist()])[codes]


def epoch_seconds(cell: str, form: str | None) -> int | None:
    """Of a time that is written as ISO has it, in milliseconds, or in this format."""
    cell = cell.strip().removesuffix(" UTC")
    try:
        if cell[4:5] == "-" and cell[:4].isdecimal():
            moment = datetime.fromisoformat(cell)
        elif _MILLISECONDS.fullmatch(cell):
            return int(cell) // 1000
        elif form is None:
            return None
        else:
            moment = datetime.strptime(cell, form)
        return ((moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment) - _EPOCH) // _SECOND
    except (ValueError, OverflowError):
        return None
